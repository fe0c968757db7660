"""`bvp` on a half line and on the whole line."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import exp, sqrt
from pytest import approx
from scipy.special import erfc
from support import failed, run, solved

from qlest.errors import DeckError
from qlest.estimation.forward.model import Sample

LINE = "-inf", "inf"
LAYER = "f(0) = 0; f'(0) = 0; f'(inf) = 1"


def deck(equations, conditions, span=(0, "inf"), **keys):
    model = {"equations": equations.split("; "), "conditions": conditions.split("; ")}
    return {"program": "bvp", "domain": {"x": list(span)}, **model, **keys}


EXACT = {
    "exponential": (deck("y'' = y", "y(0) = 1; y(inf) = 0"), lambda x: exp(-x)),
    "to the left": (deck("y'' = y", "y(0) = 1; y'(-inf) = 0", ("-inf", 0)), exp),
    "Gaussian": (deck("y'' + 2*x*y' = 0", "y(0) = 1; y(infinity) = 0"), erfc),
    "algebraic": (deck("y'' + 2/x*y' = 0", "y(1) = 1; y(inf) = 0", (1, "inf")), lambda x: 1 / x),
    "nonlinear": (deck("y'' = 6*y^2", "y(0) = 1; y(inf) = 0"), lambda x: (1 + x) ** -2),
    "printed far out": (
        deck("y'' = 6*y^2", "y(0) = 1; y(inf) = 0", output={"x": [0, 1e4]}),
        lambda x: (1 + x) ** -2,
    ),
    "a distant source": (
        deck("y'' = -exp(-(x - 100)^2)", "y(0) = 0; y'(inf) = 0"),
        lambda x: sqrt(np.pi) * x,
    ),
    "the variable at infinity": (
        deck("y'' + 2/x*y' = 0; q = x^2*y'", "y(1) = 1; q(inf) = -1", (1, "inf")),
        lambda x: 1 / x,
    ),
    "a front of unknown speed": (
        deck(
            "y'' + c*y' + y*(1 - y)*(y - 0.25) = 0",
            "y(-inf) = 1; y(0) = 0.5; y(inf) = 0",
            LINE,
            parameters={"c": 0.1},
        ),
        lambda x: 1 / (1 + exp(x / sqrt(2))),
    ),
}


@pytest.mark.parametrize(("problem", "exact"), EXACT.values(), ids=EXACT)
def test_exact_solutions_to_six_digits(problem, exact):
    section = solved(problem)
    x, y = (section.tables["solution"][name] for name in "xy")
    assert y == approx(exact(x), abs=1e-6 * np.abs(y).max())
    assert section.values["estimated_error"] <= 1e-6
    assert not section.warnings


@pytest.mark.parametrize(
    ("problem", "name", "value"),
    [
        (deck("2*f''' + f*f'' = 0", LAYER), "f''", 0.332057336),
        (deck("f''' + f*f'' - 0.195*(1 - f'^2) = 0", LAYER), "f''", 0.055172),  # the attached flow
        (deck("y'' = y^1.5/sqrt(x)", "y(0) = 1; y(inf) = 0"), "y'", -1.588071023),
    ],
    ids=["Blasius", "Falkner-Skan", "Thomas-Fermi"],
)
def test_classic_slopes(problem, name, value):
    assert solved(problem).tables["solution"][name][0] == approx(value, abs=2e-6)


@settings(max_examples=6)
@given(st.integers(-12, 12))
def test_the_unit_of_length_does_not_matter(power):
    """The Gouy-Chapman layer."""
    section = solved(deck("L^2*y'' = sinh(y)", "y(0) = 4; y(inf) = 0", constants={"L": 10.0**power}))
    x, y = section.tables["solution"]["x"] / 10.0**power, section.tables["solution"]["y"]
    assert y == approx(4 * np.arctanh(np.tanh(1) * exp(-x)), abs=4e-6)
    assert 1 <= x[-1] <= 10


@pytest.mark.parametrize(("start", "level"), [(-0.45, 1), (-0.12, 2), (-0.06, 3)])
def test_a_start_picks_a_level_of_hydrogen(start, level):
    atom = deck("-y''/2 - y/x = E*y", "y(0) = 0; y(inf) = 0; y'(0) = 1", parameters={"E": start})
    assert solved(atom).tables["parameters"]["estimate"] == approx([-0.5 / level**2])


@pytest.mark.parametrize(
    "problem",
    [
        deck("y'' = 0", "y(0) = 1; y(inf) = 0"),
        deck("y'' + y'/x = 0", "y(1) = 1; y(inf) = 0", (1, "inf")),
        deck("y'' = y^3", "y(0) = 1; y(inf) = 1"),
    ],
)
def test_a_condition_that_no_solution_meets_at_infinity_is_a_failure(problem):
    assert "keeps changing as the infinite domain is cut" in failed(problem).message


def test_a_named_method_is_refused():
    with pytest.raises(DeckError, match="needs a finite domain"):
        run(EXACT["exponential"][0] | {"method": "shooting"})


def test_a_fit_has_exact_sensitivities_and_a_state_that_other_processes_can_take():
    data = {"columns": ["x", "y"], "rows": [[1, 0.4], [2, 0.1]]}
    fit = EXACT["exponential"][0] | {"program": "fit", "equations": "y'' = m^2*y", "data": data}
    (forward,) = (
        run(fit | {"parameters": {"m": 1}, "iterations": 0}).specs[0].problem.experiments[0].model.forwards
    )
    x = np.array([0.5, 3, 40])
    sample = Sample({"x": x}, ("y",))
    near = pickle.loads(pickle.dumps(forward.predict(sample, np.array([1.0]), None, 1e-6).state))
    found = forward.predict(sample, np.array([0.3]), near, 1e-6)
    assert found.sensitivities[:, 0, 0] == approx(-x * exp(-0.3 * x), abs=1e-6)
