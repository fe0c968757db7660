import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import sici
from support import cli, failed, measured_order, run, solved

from qlest.errors import DeckError


def deck(integrand, start, end, **keys):
    return {"program": "integral", "domain": {"x": [start, end]}, "integrand": integrand, **keys}


@pytest.mark.parametrize(
    ("integrand", "start", "end", "exact"),
    [
        ("x^2", 1, 0, -1 / 3),
        ("log(x)", 0, 1, -1),
        ("x^-0.99", 0, 1, 100),
        ("(1 - x)^-0.9", 0, 1, 10),
        ("1/sqrt(1 - x^2)", -1, 1, math.pi),
        ("1/sqrt(abs(x - 2))", 1, 3, 4),
        ("log(sin(x))", 0, "pi", -math.pi * math.log(2)),
        ("if(0.5 < x and x < 0.5001, 1, 0)", 0, 1, 1e-4),
        ("exp(-1e9*x)", 0, 1, 1e-9),
        ("exp(-x/1e9)", 0, "inf", 1e9),
        ("exp(-(x - 1000)^2)", "-inf", "inf", math.sqrt(math.pi)),
        ("x^-1.01", 1, "inf", 100),
        ("sin(1000*x)^2", 0, "pi", math.pi / 2),
        # Formulas that cancel to nothing near zero, and overflow far out.
        ("x^3/(exp(x) - 1)", 0, "inf", math.pi**4 / 15),
        ("x^4*exp(x)/(exp(x) - 1)^2", 0, "inf", 4 * math.pi**4 / 15),
        ("(1 - cos(x))/x^2", 0, 1, sici(1)[0] - 1 + math.cos(1)),
    ],
)
def test_hard_integrals_are_right_and_their_estimate_is_no_boast(integrand, start, end, exact):
    values = solved(deck(integrand, start, end)).values
    assert values["estimated_error"] < 1e-6
    assert values["integral"] == pytest.approx(exact, rel=max(values["estimated_error"], 1e-12), abs=0)


@given(st.floats(-0.9, 5), st.floats(-8, 8))
def test_gamma_integrals_at_any_scale(power, decades):
    constants = {"p": power, "L": 10**decades}
    found = solved(deck("(x/L)^p*exp(-x/L)", 0, "inf", constants=constants)).values["integral"]
    assert found == pytest.approx(10**decades * math.gamma(power + 1), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("integrand", "start", "end", "words"),
    [
        ("x^-1.5", 0, 1, "diverges near x = 0"),
        ("1/x", -1, 1, "diverges near x = 0"),
        ("tan(x)", 0, 2, "diverges near x = 1.5708"),
        ("x", "-inf", "inf", "diverges as x goes to -∞"),
        ("1/(x*log(x))", 2, "inf", "does not settle"),
        ("sqrt(x)", -1, 1, "has no finite value"),
        ("sqrt(x - 1e-6)", 0, 1, "has no finite value"),
    ],
)
def test_an_integral_that_does_not_exist_has_no_value(integrand, start, end, words):
    section = failed(deck(integrand, start, end))
    assert words in section.message
    assert not section.values


@pytest.mark.parametrize("method", ["auto", "romberg"])
def test_an_integral_of_zero_prints_as_zero(method):
    assert " 0.000000" in run(deck("sin(x)", 0, "2*pi", method=method)).text()
    assert solved(deck("x", 1, 1, method=method)).values["integral"] == 0


def test_a_table_is_integrated_exactly():
    table = {"P": {"columns": ["x", "P"], "rows": [[0, 0], [1, 2], [1, 5], [3, 1]]}}
    assert solved(deck("P(x)", 0, 3, inputs=table)).values["integral"] == pytest.approx(7, rel=1e-13)


def test_trapezoids_are_of_second_order_and_each_level_gains_two_degrees():
    levels = solved(deck("x^7", 0, 1, method="romberg")).tables["levels"]
    assert np.abs(levels["estimate"][:3] - 1 / 8).min() > 1e-4
    assert levels["estimate"][3] == pytest.approx(1 / 8, rel=1e-14)
    levels = solved(deck("exp(x)", 0, 1, method="romberg", tolerance=1e-12)).tables["levels"]
    order = measured_order(1 / levels["intervals"], levels["trapezoid"] - (math.e - 1))
    assert order == pytest.approx(2, abs=0.02)


def test_romberg_is_not_believed_when_its_points_agree_by_chance():
    assert "on a wrong value" in failed(deck("cos(2*x)^2", 0, "4*pi", method="romberg")).message


def test_romberg_exits_3_when_its_levels_run_out():
    text = "domain: {x: [0, 1]}\nintegrand: sqrt(x)\nmethod: romberg\nlevels: 4"
    result = cli("integral", "-", stdin=text)
    assert result.exit_code == 3
    assert "NO RESULT" in result.stdout


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"levels": 5}, "does not apply"),
        ({"method": "romberg", "domain": {"x": [0, "inf"]}}, "finite limits"),
        ({"domain": {"x": ["inf", "inf"]}}, "same infinity"),
        ({"domain": {"x": [0, 1], "y": [0, 1]}}, "one variable"),
        ({"integrand": "k*x"}, "not declared"),
    ],
)
def test_mistakes_are_refused_before_solving(keys, words):
    with pytest.raises(DeckError, match=words):
        run(deck("x", 0, 1) | keys)
