"""Each strategy, and each safeguard of the solver, with a problem that needs it."""

import numpy as np
import pytest
from numpy import pi
from pytest import approx
from scipy.optimize import brentq
from support import failed, solved

from qlest.solvers.bvp import strategies


def deck(equations, conditions, span=(0, 1), **keys):
    model = {"equations": equations.split("; "), "conditions": conditions.split("; ")}
    return {"program": "bvp", "domain": {"x": list(span)}, **model, **keys}


# The deck, and what must hold of its table.
NEEDS = {
    # Ions in a membrane, whose flux is the same everywhere.
    strategies.zero: (
        deck(
            "1e-3*f'' = n - p; (p' + p*f')' = 0; (n' - n*f')' = 0",
            "f(0) = 0; f(1) = 5; p(0) = 1; p(1) = 0.2; n(0) = 0.5; n(1) = 1",
        ),
        lambda table: np.ptp(table["p'"] + table["p"] * table["f'"]) < 1e-4,
    ),
    # Cash and Mazzia's T30, whose shock joins y = x - 7/6 to y = x + 1/2.
    strategies.continuation: (
        deck("1e-3*y'' + y*y' - y = 0", "y(0) = -7/6; y(1) = 1.5"),
        lambda table: table["y"][[2, 5]] == approx([0.2 - 7 / 6, 1]),
    ),
    # A chain of given length, which leaves its support with the slope -sinh(1/a).
    strategies.curved: (
        deck(
            "y'' = sqrt(1 + y'^2)/a",
            "y(-1) = 0; y(1) = 0; integral(sqrt(1 + y'^2)) = 3",
            (-1, 1),
            parameters={"a": 1},
        ),
        lambda table: table["y'"][0] == approx(-1.5 / brentq(lambda a: a * np.sinh(1 / a) - 1.5, 0.1, 5)),
    ),
    # A heated slab that radiates into space.
    strategies.warm: (
        deck("20*T'' = -1e5", "T'(0) = 0; -20*T'(0.1) = 4e-8*T(0.1)^4", (0, 0.1)),
        lambda table: table["T"][-1] == approx((1e4 / 4e-8) ** 0.25),
    ),
}


@pytest.mark.parametrize("strategy", strategies.STRATEGIES[1:], ids=lambda strategy: strategy.__name__)
def test_each_strategy_solves_what_no_other_does(strategy, monkeypatch):
    given, holds = NEEDS[strategy]
    assert holds(solved(given).tables["solution"])
    monkeypatch.setattr(strategies, "STRATEGIES", [s for s in strategies.STRATEGIES if s is not strategy])
    assert "no solution was found" in failed(given).message


@pytest.mark.parametrize(
    ("equation", "level"), [("y'' = log(y/2)", 2), ("y'' = log(y/(1 - y))", 0.5), ("y'' = log(y - 273)", 274)]
)
def test_the_first_guess_is_one_on_which_the_equations_are_defined(equation, level):
    assert solved(deck(equation, "y'(0) = 0; y'(1) = 0")).tables["solution"]["y"] == approx(level)


def test_the_first_mesh_finds_a_layer_at_a_turning_point():
    table = solved(deck("1e-12*y'' + (x - 0.137)*y' = 0", "y(-1) = -1; y(1) = 1", (-1, 1))).tables["solution"]
    assert table["y"] == approx(np.sign(table["x"] - 0.137))


def test_newton_does_not_jump_a_pole():
    """The substrate runs out, so the first integral gives the slope at the surface."""
    table = solved(deck("y'' = 1000*y/(1e-3 + y)", "y'(0) = 0; y(1) = 1")).tables["solution"]
    assert table["y'"][-1] == approx(np.sqrt(2000 * (1 - 1e-3 * np.log(1001))))


def test_continuation_goes_round_turning_points():
    """A cooled tubular reactor whose only steady state is the ignited one."""
    equations = "r = 0.2*(1 - y)*exp(T); y''/5 - y' + r = 0; T''/5 - T' + 12*r - 2*T = 0"
    section = solved(deck(equations, "y'(0) = 5*y(0); T'(0) = 5*T(0); y'(1) = 0; T'(1) = 0"))
    assert section.values["continuation"]
    assert section.tables["solution"]["y"][-1] > 0.999


def test_continuation_starts_as_weak_as_it_must():
    table = solved(deck("1e-10*y'' + y'^2 = 1", "y(0) = 0.745; y(1) = 0.255")).tables["solution"]
    assert table["y"] == approx(np.abs(table["x"] - 0.745), abs=1e-6)


def test_a_solution_that_vanishes_is_not_refined_for_its_rounding():
    section = solved(deck("y'' = y + y^3", "y(0) = 0; y(1) = 0", guess={"y": "5*sin(pi*x)"}))
    assert not section.tables["solution"]["y"].any()


def test_a_resonance_that_the_first_mesh_misses_is_found():
    """Any multiple of sin(log(x)) is a solution."""
    given = deck("x^2*y'' + x*y' + y = 0", "y(exp(-pi)) = 0; y(1) = 0", (np.exp(-pi), 1))
    assert "not unique" in failed(given).message
