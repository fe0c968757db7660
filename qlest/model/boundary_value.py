"""A system and its conditions, compiled for the collocation solver."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from qlest.errors import Place, SolverError
from qlest.formula.compiler import for_arrays, for_point
from qlest.formula.derivative import jacobian
from qlest.formula.tree import COMPARISONS, NAN, Expr, symbols, walk
from qlest.model.conditions import Conditions, at_point
from qlest.model.diagnosis import undefined
from qlest.model.switches import Landmarks, depends_on, landmarks
from qlest.model.system import System
from qlest.numerics.arrays import Array
from qlest.numerics.collocation.adaptive import Work
from qlest.numerics.collocation.guess import Guess
from qlest.numerics.collocation.problem import BoundaryProblem
from qlest.numerics.collocation.solver import Solution, UndefinedGuessError, solve_boundary_problem

_MAX_GRADED_PEAKS = 40


@lru_cache(maxsize=32)
def landmarks_of(system: System) -> Landmarks:
    return landmarks(system.written, system.variable, system.span)


@lru_cache(maxsize=32)
def boundary_problem(system: System, conditions: Conditions, free: bool) -> BoundaryProblem:
    """With `free`, the parameters are unknowns that the conditions fix."""
    states, parameters, at_points = system.states, system.scope.parameters, conditions.symbols(system)
    slopes = [entry for row in jacobian(system.rates, (*states, *parameters)) for entry in row]
    condition_slopes = [
        entry for row in jacobian(conditions.residuals, (*at_points, *parameters)) for entry in row
    ]
    slopes_at = for_arrays(slopes, *system.arguments)
    residuals, gradients = (
        for_point(exprs, at_points, parameters) for exprs in (conditions.residuals, condition_slopes)
    )
    used = [set(symbols(residual)) for residual in conditions.residuals]
    points = range(len(conditions.points))
    unknowns = {*states, *at_points, *(parameters if free else ())}
    jumps = [
        expr for expr in walk([*system.rates, *conditions.residuals]) if expr.op in (*COMPARISONS, "sign")
    ]
    divisors = [
        expr.args[1]
        for expr in walk(system.rates)
        if expr.op == "/" and depends_on(expr.args[1], states) and not jumps
    ]
    return BoundaryProblem(
        rates=for_arrays(system.rates, *system.arguments),
        slopes=lambda x, y, p: slopes_at(x, y, p).reshape(len(states), -1, *x.shape),
        conditions=lambda y, p: np.array(residuals(y, p)),
        condition_slopes=lambda y, p: np.array(gradients(y, p)).reshape(len(used), -1),
        points=np.array(conditions.points),
        involved=np.array(
            [[any(at_point(state, i) in names for state in states) for i in points] for names in used]
        ),
        fixed=_fixed_points(system, conditions),
        free=tuple(range(len(parameters))) if free else (),
        chains=tuple(
            (i, states.index(rate.value))
            for i, rate in enumerate(system.rates)
            if _is_other_state(rate, i, states)
        ),
        linear=unknowns.isdisjoint(symbols(*slopes, *condition_slopes, *jumps)),
        divisors=for_arrays(divisors, *system.arguments) if divisors else None,
    )


def _is_other_state(rate: Expr, row: int, states: Sequence[str]) -> bool:
    # Only a later state counts, so that y1' = y2, y2' = y1 is a chain and not a loop.
    return rate.op == "symbol" and rate.value in states[row + 1 :]


def _fixed_points(system: System, conditions: Conditions) -> Array:
    required = np.union1d(system.span, conditions.points)
    switches, slack = landmarks_of(system).switches, system.scope.slack(system.variable)
    switches = switches[np.diff(switches, prepend=-np.inf) > slack]
    return np.union1d(required, switches[np.abs(switches[:, None] - required).min(axis=1) > slack])


def pulse_peaks(system: System) -> Array:
    peaks = landmarks_of(system).peaks
    return peaks if len(peaks) <= _MAX_GRADED_PEAKS else np.empty(0)


def compiled_guess(system: System, guess: Sequence[Expr | None]) -> Guess:
    """The user's curves, with NaN for the states that have none."""
    curves = for_arrays([curve or NAN for curve in guess], system.variable)
    return lambda x: curves(x).T


def solve_boundary_value(
    system: System,
    problem: BoundaryProblem,
    parameters: Array,
    guess: Guess,
    tolerance: float,
    work: Work | None = None,
) -> Solution:
    try:
        return solve_boundary_problem(problem, parameters, guess, pulse_peaks(system), tolerance, work)
    except UndefinedGuessError as error:
        found = undefined(system, error.x, error.y, parameters) or error
        place = Place(found.file, found.line) if found.file else None
        raise SolverError(f"on the first guess, {found.cause}", error.remedy, place) from None
