"""Textbook equations become the right first-order system."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qlest.errors import DeckError, Place
from qlest.formula.compiler import for_point
from qlest.formula.parser import Source
from qlest.formula.tree import number, symbol
from qlest.model.breakpoints import breakpoints
from qlest.model.elimination import solve_linear
from qlest.model.equations import read_system
from qlest.model.scope import Scope


def system(text, span=(0.0, 1.0)):
    sources = [Source(line, Place("deck.yaml", i)) for i, line in enumerate(text.split("; "), 1)]
    return read_system(sources, Scope({"t": span}, {"k": 3.0}))


def rates(text, t, *y):
    found = system(text)
    return dict(zip(found.states, for_point(found.rates, *found.arguments)(t, y, ()), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "y'' = -k*y",
        "-k*y = y''",
        "y''/k + y = 0",
        "y''(t) + k*y(t) = 0",
        "d2y/dt2 = -k*y",
        "d^2y/dt^2 = -k*y",
        "d²y/dt² = -k*y",
        "d/dt(dy/dt) = -k*y",
        "d(y')/dt = -k*y",
        "y″ = −k·y",
        "y'' = F; F = -k*x; x = y",
        "y'' = -k*y; v = y'",
    ],
)
def test_every_notation_gives_the_same_system(text):
    assert rates(text, 0.5, 2, 7) == {"y": 7, "y'": pytest.approx(-6)}


def test_a_bracket_is_differentiated_through_definitions():
    assert rates("(V*C)' = 1; V = 1 + t^2", 2.0, 3) == {"C": pytest.approx((1 - 4 * 3) / 5)}


def test_a_definition_beside_its_own_equation_is_an_equation():
    assert rates("v = x'; v' = -x", 0, 5, 2) == {"v": -2, "x": 5}


@pytest.mark.parametrize("t", [0, 0.4, np.pi / 2])
def test_coupled_derivatives_are_solved_for_wherever_a_pivot_vanishes(t):
    found = rates("cos(t)*x' - sin(t)*y' = 1; sin(t)*x' + cos(t)*y' = 0", t, 0, 0)
    assert found == pytest.approx({"x": np.cos(t), "y": -np.sin(t)})


@given(st.integers(0, 1000), st.integers(1, 5))
def test_elimination_agrees_with_lapack(seed, n):
    rng = np.random.default_rng(seed)
    matrix = rng.permutation(np.where(rng.random((n, n)) < 0.5, rng.random((n, n)), 0) + n * np.eye(n))
    right, names = rng.random(n), [f"x{j}" for j in range(n)]
    residuals = [
        sum((a * symbol(name) for a, name in zip(row.tolist(), names, strict=True)), number(-b))
        for row, b in zip(matrix, right, strict=True)
    ]
    found = [value.value for value, _ in solve_linear(residuals, names)]
    assert found == pytest.approx(np.linalg.solve(matrix, right))


def test_a_flux_with_a_switch_becomes_an_unknown():
    found = system("(c*T')' = 1; c = if(t < 0.5, 1, 2)")
    assert (found.states, list(found.defined)) == (("T", "flux"), ["T'", "c"])
    assert system("(flux*T')' = 1; flux = if(t < 0.5, 1, 2)").states == ("T", "flux2")
    assert system("(c*T')' = 1; c = 1 + t").states == ("T", "T'")


def test_a_corner_may_be_differentiated():
    assert rates("(V*y)' = 0; V = if(t < 0.5, 1 + t, 1.5)", 0.25, 5) == {"y": -4}
    assert rates("(if(y < 2, y, 2*y - 2))' = 3", 0, 5) == {"y": 1.5}
    assert rates("(if(y^2 < 1, y^5, y))' = 3", 0, 5) == {"y": 3}
    assert rates("(if(y > 2*t, exp(y), exp(t*2)) + y)' = 4", -1, 0) == {"y": 2}


@pytest.mark.parametrize(
    ("text", "line", "said"),
    [
        ("x' = 1; y' = -r*y", 2, "`r` is not declared"),
        ("y' = a; a = b; b = a", 2, "1 equation (`a = b`) for no unknown"),
        ("y'^2 = y", 1, "not linear in its highest derivative"),
        ("y' = 1; y' = y", 2, "2 equations (`y' = 1`, `y' = y`) for 1 unknown (y)"),
        ("y' = x'", 1, "1 equation (`y' = x'`) for 2 unknowns (y, x)"),
        ("x' + y' = 1; 2*x' + 2*y' = 2", 2, "cannot be solved for y'"),
        ("y' = z*w; y + z = 1", 1, "for 3 unknowns (y, z, w)"),
        ("y' = a; a = 1; a = 2", 3, "1 equation (`a = 2`) for no unknown"),
        ("k' = 1", 1, "declared as a number"),
        ("y' = y(1 - y)", 1, "Write products with `*`"),
        ("y' = y'(t - 1)", 1, "neutral"),
        ("y' = u; u = y + u(t - 1)", 2, "defined by its own past"),
        ("y' = z; z^3 + z = y(t - 1)", 2, "a delayed value is in an implicit"),
        ("dy/dx = y", 1, "the variable of the domain is `t`"),
        ("y' = 1 = 2", 1, "one `=`"),
        ("y" + "'" * 13 + " = 0", 1, "above the limit"),
        ("(V*y)' = 0; V = if(t < 0.5, 1, 2)", 1, "something that jumps"),
        ("(exp(-9000/y)*if(t < 0.5, 1, 2))' = 3", 1, "something that jumps"),
        ("(if(y^2 < 2, y, y + 5))' = 3", 1, "something that jumps"),
        ("(if(y*x < t, y, 2*y))' = 3; x' = 1", 1, "something that jumps"),
        ("(y + mod(t, 0.3))' = 3", 1, "something that jumps"),
        ("(if(y < 2, y, y + 5))' = 3", 1, "something that jumps"),
        ("y' = r; r = u'; u = sign(t - 0.5)", 2, "something that jumps"),
    ],
)
def test_mistakes_are_reported_by_line(text, line, said):
    with pytest.raises(DeckError) as caught:
        system(text)
    assert said in str(caught.value)
    assert caught.value.line == line


@pytest.mark.parametrize(
    ("rate", "switches", "peaks"),
    [
        ("if(1 < t and t < 1.05, 1, 0)", [1, 1.05], []),
        ("abs(t - 3) + max(t*t, 4)", [2, 3], []),
        ("if(sin(t) > 0, y, 0)", np.pi * np.arange(1, 4), []),
        ("if((t - 5)*(t - 5) < 1e-12, 1, 0)", [5 - 1e-6, 5 + 1e-6], []),
        ("exp(-((t - 7)/1e-5)^2)", [], [7]),
        ("if(y > t, 1, 0)", [], []),
    ],
)
def test_switches_and_pulses_are_read_from_the_formulas(rate, switches, peaks):
    found = breakpoints(system(f"y' = {rate}", (0, 10)).written, "t", (0, 10))
    assert found.switches == pytest.approx(switches, abs=1e-11)
    assert sorted(set(found.peaks.round(9))) == peaks
