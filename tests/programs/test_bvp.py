"""`bvp` by its default method. T2 to T35 are from Cash and Mazzia's test set."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import cos, cosh, exp, log, pi, sin, sqrt
from scipy.optimize import brentq
from scipy.special import erf, jn_zeros, mathieu_a
from support import failed, run, solved

from qlest.errors import DeckError


def deck(equations, conditions, span=(0, 1), **keys):
    model = {"equations": equations.split("; "), "conditions": conditions.split("; ")}
    return {"program": "bvp", "domain": {"x": list(span)}, **model, "output": {"x": {"count": 1001}}, **keys}


def table(*args, **keys):
    return solved(deck(*args, **keys)).tables["solution"]


def bratu(low, high):
    theta = brentq(lambda theta: theta - sqrt(2) * cosh(theta / 4), low, high)
    return lambda x: 2 * log(cosh(theta / 4) / cosh((x - 0.5) * theta / 2))


def dead_core(edge, power):
    return lambda x: (np.maximum(x - edge, 0) / (1 - edge)) ** power


def two_layers(joint, value):
    return lambda x: np.interp(x, [0, joint, 1], [0, value, 1])


ENDS, CENTRE, BOTH = "y(0) = 0; y(1) = 1", "y'(0) = 0; y(1) = 1", (-1, 1)
BRATU = "y'' + exp(y) = 0", "y(0) = 0; y(1) = 0"
EXACT = {
    "centre": (deck("y'' + y'/x = -8", "y'(0) = 0; y(0.2) = 5", (0, 0.2)), lambda r: 5 + 2 * (0.04 - r**2)),
    "T2": (deck("1e-3*y'' = y'", ENDS), lambda x: exp((x - 1) / 1e-3)),
    "T10": (deck("1e-6*y'' + x*y' = 0", "y(-1) = -1; y(1) = 1", BOTH), lambda x: erf(x / sqrt(2e-6))),
    "T17": (
        deck("y'' = -3e-6*y/(1e-6 + x^2)^2", "y(-1) = -y(1); y(1) = 1/sqrt(1 + 1e-6)", BOTH),
        lambda x: x / sqrt(1e-6 + x**2),
    ),
    "T20": (
        deck("1e-3*y'' + y'^2 = 1", "y(0) = 0.745; y(1) = 0.255"),
        lambda x: 1e-3 * np.logaddexp((x - 0.745) / 1e-3, (0.745 - x) / 1e-3),
    ),
    "waves": (deck("y'' = -40000*y", "y(0) = 0; y(1) = sin(200)"), lambda x: sin(200 * x)),
    "Bratu, lower": (deck(*BRATU), bratu(0, 4)),
    "Bratu, upper": (deck(*BRATU, guess={"y": 3}), bratu(4, 20)),
    "Lane-Emden": (
        deck("y'' + 2/x*y' + y^5 = 0", "y'(0) = 0; y(1) = sqrt(3/4)"),
        lambda x: (1 + x**2 / 3) ** -0.5,
    ),
    "backwards": (deck("y'' = y", "y(1) = exp(1); y'(0) = 1", (1, 0)), exp),
    "three points": (deck("y''' = 6", "y(0) = 0; y(0.5) = y(1)/8; y'(0.2)^3 = 0.12^3"), lambda x: x**3),
    "periodic": (deck("y' + y = cos(x)", "y(0) = y(2*pi)", (0, 2 * pi)), lambda x: (cos(x) + sin(x)) / 2),
    "narrow source": (
        deck("y' = exp(-((x - 0.3137)/1e-5)^2)/1e-5", "y(0) = 0"),
        lambda x: sqrt(pi) * (x > 0.3137),
    ),
    "composite wall": (deck("(k*y')' = 0; k = if(x < 0.3, 1, 7)", ENDS), two_layers(0.3, 0.75)),
    "coated sphere": (
        deck("(x^2*k*y')' = -6*x^2; k = if(x < 0.5, 1, 10)", "y'(0) = 0; y(1) = 0"),
        lambda x: np.where(x < 0.5, 0.325 - x**2, (1 - x**2) / 10),
    ),
    "partition": (
        deck("(D*K*u')' = 0; y = K*u; D = if(x < 0.5, 1, 8); K = if(x < 0.5, 1, 0.25)", ENDS),
        lambda x: np.where(x < 0.5, 16 * x / 3, (1 + 2 * x) / 3),
    ),
    "a mean of zero": (deck("y'' = cos(pi*x)", "y'(0) = 0; integral(y) = 0"), lambda x: -cos(pi * x) / pi**2),
    "a given flow": (
        deck("y'' = G", "y(0) = 0; y(1) = 0; integral(y) = 1", (1, 0), parameters={"G": 1}),
        lambda x: 6 * x * (1 - x),
    ),
    "a defined integral": (
        deck("y'' = 0; I = integral(if(x < 0.5, y, 0))", "y(0) = 0; I = 1"),
        lambda x: 8 * x,
    ),
    "an integral in an equation": (
        deck("y' = 2*exp(-y)/integral(exp(y))", "y(0) = 0"),
        lambda x: log(1 + (sqrt(5) - 1) * x),
    ),
    "an unknown called integral": (
        deck("integral' = 1; y' = integral", "integral(1) = 1; y(0) = 0"),
        lambda x: x * x / 2,
    ),
    "switch in y": (deck("y' = q/if(y > 0.5, 2, 1); q' = 0", ENDS), two_layers(1 / 3, 0.5)),
    "strong switch in y": (deck("(if(y > 0.5 and x > 0, 99, 1)*y')' = 0", ENDS), two_layers(0.01, 0.5)),
    "corner in y": (
        deck("y'' + abs(y) = 0", "y(0) = 0; y(4) = -2", (0, 4), guess={"y": "2*sin(x)"}),
        lambda x: np.where(x < pi, sin(x), -np.sinh(x - pi)) * 2 / np.sinh(4 - pi),
    ),
    "dead core, order 0": (deck("y'' = if(y > 0, 8, 0)", CENTRE), dead_core(0.5, 2)),
    "dead core, order 1/2": (deck("y'' = 48*sqrt(y)", CENTRE), dead_core(0.5, 4)),
}


@pytest.mark.parametrize("name", EXACT)
def test_exact_solutions_to_six_digits(name):
    given, exact = EXACT[name]
    section = solved(given)
    found = section.tables["solution"]
    assert found["y"] == pytest.approx(exact(found["x"]), abs=1e-6 * np.abs(found["y"]).max())
    assert section.values["estimated_error"] <= 1e-6
    assert section.values["condition_residual"] < 1e-7


@settings(max_examples=15)
@given(st.integers(-15, 15), st.integers(-9, 9))
def test_units_do_not_matter(size, length):
    constants = {"Y": 10.0**size, "L": 10.0**length}
    found = table("L^2*y'' = 6*y^2/Y", "y(0) = Y; y(L) = Y/4", (0, "L"), constants=constants)
    assert found["y"] / constants["Y"] == pytest.approx((1 + found["x"] / constants["L"]) ** -2, rel=1e-6)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-11])
def test_the_estimate_bounds_the_error(tolerance):
    given, exact = EXACT["T2"]
    section = solved(given | {"tolerance": tolerance})
    found = section.tables["solution"]
    assert np.abs(found["y"] - exact(found["x"])).max() <= section.values["estimated_error"] <= tolerance


def test_troesch_keeps_its_first_integral():
    found = table("y'' = 20*sinh(20*y)", ENDS)
    expected = sqrt(found["y'"][0] ** 2 + 4 * np.sinh(10 * found["y"]) ** 2)
    assert found["y'"] == pytest.approx(expected, rel=1e-5, abs=1e-9)


def test_a_thin_shock_is_reached_by_continuation():
    """T24. On its two sides the speeds multiply to 1, by Prandtl's relation."""
    equation = "1e-5*(1 + x^2)*y*y'' - (1.2 - 2e-5*x)*y*y' + y'/y + 2*x/(1 + x^2)*(1 - 0.2*y^2) = 0"
    section = solved(deck(equation, "y(0) = 0.9129; y(1) = 0.375"))
    y = section.tables["solution"]["y"]
    shock = np.diff(y).argmin()
    assert section.values["continuation"]
    assert y[shock - 1] * y[shock + 2] == pytest.approx(1 / 1.2, rel=0.01)


@pytest.mark.parametrize(
    ("given", "slope"),
    [
        (deck("2*y''' + y*y'' = 0", "y(0) = 0; y'(0) = 0; y'(20) = 1", (0, 20)), ("y''", 0.332057336)),
        (deck("y''' + y*y'' + 1 = y'^2", "y(0) = 0; y'(0) = 0; y'(9) = 1", (0, 9)), ("y''", 1.232587657)),
        (deck("y'' = y^1.5/sqrt(x)", "y(0) = 1; y(100) = 0", (0, 100)), ("y'", -1.588071023)),
    ],
    ids=["Blasius", "Hiemenz", "Thomas-Fermi"],
)
def test_classic_slopes(given, slope):
    assert solved(given).tables["solution"][slope[0]][0] == pytest.approx(slope[1], rel=1e-6)


@pytest.mark.parametrize(
    ("given", "start", "expected"),
    [
        (deck("y'' + p*y = 0", "y(0) = 0; y(1) = 0; y'(0) = 1"), 85, 9 * pi**2),
        (deck("y'' + y'/x + p*y = 0", "y'(0) = 0; y(1) = 0; y(0) = 1"), 3, jn_zeros(0, 1)[0] ** 2),
        (deck("y'' = (10*cos(2*x) - p)*y", "y'(0) = 0; y'(pi) = 0; y(0) = 1", (0, pi)), 15, mathieu_a(4, 5)),
        (deck("y'' = if(x < p, 4, 0)", "y(0) = 0; y'(0) = 0; y(1) = 1"), 0.5, 1 - sqrt(0.5)),
        (
            deck("y'' + p*y' + y*(1 - y)*(y - 0.25) = 0", "y(-30) = 1; y(0) = 0.5; y(30) = 0", (-30, 30)),
            0.1,
            sqrt(2) / 4,
        ),
    ],
    ids=["third mode", "Bessel", "Mathieu", "free boundary", "speed of a front"],
)
def test_unknown_parameters(given, start, expected):
    found = solved(given | {"parameters": {"p": start}}).tables["parameters"]
    assert found["estimate"][0] == pytest.approx(expected, rel=1e-6)


def test_a_limit_cycle_has_the_period_that_marching_finds():
    """FitzHugh's nerve, on which damped steps stall."""
    equations = "y' = 3*T*(y + z - y^3/3 - 1.3); z' = -T*(y - 0.7 + 0.8*z)/3"
    guess = {"y": "sin(2*pi*x)", "z": "cos(2*pi*x)"}
    cycle = solved(
        deck(equations, "y(0) = y(1); z(0) = z(1); z'(0) = 1", parameters={"T": 6.28}, guess=guess)
    )
    y, z = (cycle.tables["solution"][name] for name in "yz")
    constants = {"T": cycle.tables["parameters"]["estimate"][0].item()}
    marched = table(equations, f"y(0) = {y[0]}; z(0) = {z[0]}", program="ivp", constants=constants)
    assert np.ptp(y) > 3
    assert marched["y"] == pytest.approx(y, abs=1e-5)


def test_a_quantity_that_is_0_over_0_at_the_centre_takes_its_limit():
    assert table("y'' + g = -8; g = y'/x", CENTRE)["g"][0] == pytest.approx(-4)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (deck("y'' = -y", "y(0) = 0; y(2*pi) = 0", (0, 2 * pi)), "not unique"),
        (deck("y'' = cos(pi*x)", "y'(0) = 0; y'(1) = 0"), "not unique"),
        (deck("u'' = 0", "u'(0) = 0; u'(50) = 1", (0, 50)), "no solution: "),
        (deck("y'' = -y", "y(0) = 0; y(pi) = 1", (0, pi)), "no solution: "),
        (deck("0.01*y'' = x*y' - y", "y(-1) = 1; y(1) = 2", BOTH), "exponentially small terms"),  # T35
        (deck("0.01*y'' = y*y'", "y(-1) = 1; y(1) = -1", BOTH), "exponentially small terms"),
        (deck("y'' + 5*exp(y) = 0", BRATU[1]), "turn back at about 70%"),  # 3.5138/5
        (deck("y'' = 1/x^2", "y(-1) = 0; y(1) = 0", BOTH), "mesh limit reached"),
        (deck("y'' = -1e14*y", ENDS), "mesh limit reached"),
        (deck("y'' + y'/x = -8", ENDS), "the condition must be y'(0) = 0"),
        (deck("y'' = log(y)", "y(0) = -1; y(1) = -1"), "on the first guess, `y'' = log(y)`"),
        (deck("y'' = sqrt(y)", "y(0) = 1; y(1) = -1"), "has no finite value"),
        (deck("y'' = if(y > 0.5, 1, -1)", "y'(0) = 0; y'(1) = 3"), "switch of an `if`"),
        (deck("y' = p", ENDS, parameters={"p": {"start": 3, "min": 2}}), "outside its bounds"),
    ],
)
def test_failures_say_why_and_print_no_solution(given, said):
    section = failed(given)
    assert said in section.message
    assert not section.tables


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (deck("y'' = y", "y(0) = 1"), "needs 2 conditions"),
        (deck("y'' = y", "y(0) = 1; y(inf) = 0"), "`domain` may end at inf"),
        (deck("y'' = -p*y", BRATU[1], parameters={"p": 9}), "fix the size of the mode: y'(0) = 1"),
        (deck("y' = 0", "y(0) = 1; y(p) = 0", parameters={"p": 1}), "For an unknown length"),
        (deck("y' = 0", ENDS, parameters={"p": 1}), "no equation or condition uses `p`"),
        (deck(*BRATU, guess={"u": 1}), "`u` is not an unknown"),
        (deck(*BRATU, guess={"y": "integral(x)"}), "no function `integral`"),
        (deck("y' = 0", "integral(y, x) = 1"), "takes one argument"),
        (deck("y'' = 0", f"{ENDS}; y(0.5) = 2*y(0.5)"), "partition coefficient"),
        (deck("y'' = 0", f"{ENDS}; y(0.5-) = 2*y(0.5+)"), "partition coefficient"),
        (deck("(K*(y/K)')' = 0; K = if(x < 0.5, 1, 2)", ENDS), "partition coefficient"),
    ],
)
def test_deck_mistakes(given, said):
    with pytest.raises(DeckError) as caught:
        run(given)
    assert said in str(caught.value)


@pytest.mark.parametrize(("start", "mode"), [(8, 1), (35, 2), (85, 3)])
def test_a_start_picks_a_normalised_mode(start, mode):
    section = solved(deck("y'' = -p*y", f"{BRATU[1]}; integral(y^2) = 1", parameters={"p": start}))
    found = section.tables["solution"]
    assert list(found) == ["x", "y", "y'"]
    assert np.abs(found["y"]) == pytest.approx(sqrt(2) * np.abs(sin(mode * pi * found["x"])), abs=1e-6)


def test_integrals_nest_and_hold_any_derivative():
    found = table("y' = 2*x; variance = integral((y - integral(y))^2); energy = integral(y'^2)", "y(0) = 0")
    assert [found["variance"][0], found["energy"][0]] == pytest.approx([4 / 45, 4 / 3])


@pytest.mark.parametrize(
    ("equations", "conditions", "shear"),
    [
        ("f''' + f*f'' - 0.18*(1 - f'^2) = 0", "f'(15) = 1", 0.12864),  # Hartree 1937
        (
            "f''' + 3*f*f'' - 2*f'^2 + T = 0; T'' + 2.16*f*T' = 0",
            "f'(15) = 0; T(0) = 1; T(15) = 0",
            0.6760,
        ),  # Ostrach 1953
    ],
)
def test_of_several_boundary_layers_the_one_without_reversed_flow_is_given(equations, conditions, shear):
    section = solved(deck(equations, f"f(0) = 0; f'(0) = 0; {conditions}", (0, 15)))
    assert section.tables["solution"]["f''"][0] == pytest.approx(shear, abs=5e-5)
    assert "more than one solution" in section.warnings[0]


def test_a_trivial_solution_is_pointed_out():
    assert "trivial" in solved(deck("y'' + 15*sin(y) = 0", "y(0) = 0; y(1) = 0")).warnings[0]
