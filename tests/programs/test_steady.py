"""`steady`, against known roots and eigenvalues."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from support import failed, run, solved

from qlest.errors import DeckError

BINDING = "A' = C - 2*A*B; B' = -(2*B*A - C); V*C' = V*(2*A*B - C)"


def deck(equations, **keys):
    return {"program": "steady", "equations": equations.split("; "), **keys}


@pytest.mark.parametrize(
    ("equations", "guess", "root"),
    [
        ("x = cos(x)", None, 0.7390851332),
        ("x*tan(x) = 1", {"x": 3.3}, 3.425618459),
        ("x^2 = 1e-40", None, 1e-20),
        ("log(x) = 60", None, np.exp(60)),
        ("x^2 - 2*x + 1 = 0", {"x": 3}, 1),
        ("x + 3 = 0", None, -3),
        ("y = 2; x = y^2", None, 4),
        ("1e4*x*y = 1; exp(-x) + exp(-y) = 1.0001", {"x": 0, "y": 1}, 1.098159329e-5),  # Powell 1970
        ("x + ((5 - y)*y - 2)*y = 13; x + ((y + 1)*y - 14)*y = 29", {"x": 0.5, "y": -2}, 5),  # a false valley
        ("x*OH = 1e-14; x*Ac = 1.75e-5*HAc; HAc + Ac = 0.05; x + 0.05 = OH + Ac", None, 1.870601317e-9),
    ],
)
def test_roots(equations, guess, root):
    assert solved(deck(equations, guess=guess)).tables["solution"]["x"] == approx([root], rel=1e-6, abs=0)


@pytest.mark.parametrize(("a", "b"), np.random.default_rng(0).integers(-25, 25, (4, 2)).tolist())
def test_the_root_does_not_depend_on_the_units(a, b):
    found = solved(deck(f"(x/1e{a})^2 + y/1e{b} = 11; x/1e{a}*y/1e{b} = 0.1*(y/1e{b})^3 + 5.2")).tables[
        "roots"
    ]
    assert np.abs(found["x"] / 10.0**a - 3).min() < 1e-6


def test_without_a_guess_the_root_with_no_negative_quantity_is_taken():
    """Three equilibria, from Cutlip and Shacham's ten problems."""
    balances = "A = 1.5 - D - Z; Y = X + Z; B = 1.5 - D - Y; C = D - Y"
    found = solved(deck(f"{balances}; C*D/(A*B) = 1.06; X*Y/(B*C) = 2.63; Z/(A*X) = 5")).tables["solution"]
    assert found["D"] == approx([0.7053], abs=1e-4)


def test_other_roots_are_listed():
    section = solved(deck("x^3 - 6*x^2 + 11*x = 6", guess={"x": 2.1}))
    assert section.tables["solution"]["x"] == approx([2])
    assert sorted(section.tables["roots"]["x"]) == approx([1, 2, 3])
    assert "more than one root: 3" in section.warnings[0]


@pytest.mark.parametrize(
    "equations",
    ["x^2 + 1 = 0", "1/(x - 2) = 0", "sign(x - 1.5) = 0.5", "0.1*x + 0.2*y = 0.3; 0.3*x + 0.6*y = 0.9"],
)
def test_a_pole_a_jump_or_a_line_of_roots_is_no_answer(equations):
    assert "no isolated root" in failed(deck(equations)).message


def test_totals_are_conserved_and_left_out_of_the_stability():
    section = solved(deck(BINDING, conditions=["A(0) = 1", "B(0) = 2", "C(0) = 0"], constants={"V": 1e-12}))
    C = (7 - 17**0.5) / 4
    assert [section.tables["solution"][name][0] for name in "ABC"] == approx([1 - C, 2 - C, C], rel=1e-12)
    assert section.tables["eigenvalues"]["real"] == approx([-(17**0.5)])
    assert section.values["stability"] == "stable"


@pytest.mark.parametrize(
    ("equations", "keys", "x", "stability"),
    [
        ("dx/dt = x*(1 - x/1000)", {}, 1000, "stable"),
        ("dx/dt = x*(1 - x/1000)", {"guess": {"x": 0}}, 0, "unstable"),
        ("x'' = (1 - x^2)*x' - x + 0.5", {}, 0.5, "unstable"),
        ("x' = x - x*y; y' = x*y - 2*y", {"guess": {"x": 3}}, 2, "marginal"),
        ("x' = 1 - z; z^3 + z = x", {}, 2, "stable"),
        ("x' = if(t > 1, 2, 0) - x", {"domain": {"t": [0, 5]}}, 2, "stable"),
        ("x' = x*(3 - x(t - 2))", {}, 3, None),
        (
            "x' = -2*x*y; y' = 2*x*y - y",
            {"conditions": ["x(0) = 0.99", "y(0) = 0.01"]},
            brentq(lambda x: np.log(x / 0.99) - 2 * (x - 1), 0.01, 0.5),
            "marginal",
        ),
    ],
)
def test_steady_states(equations, keys, x, stability):
    section = solved(deck(equations, **keys))
    assert section.tables["solution"]["x"] == approx([x], rel=1e-6)
    assert section.values.get("stability") == stability


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (deck("x + y = 1"), "1 equation (`x + y = 1`) for 2 unknowns (x, y)"),
        (deck("x^2 = 2", guess={"X": 1}), "Did you mean `x`"),
        (deck("x^2 = 2", conditions="x(0) = 1"), "needs a differential equation"),
        (deck("x' = t - x"), "change with `t`"),
        (deck(BINDING, constants={"V": 1}), "a total of A, B, C is conserved"),
    ],
)
def test_mistakes(given, said):
    with pytest.raises(DeckError) as caught:
        run(given)
    assert said in str(caught.value)
