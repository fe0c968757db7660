"""A system and its conditions, compiled for the collocation solver."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from qlest.errors import Place, SolverError
from qlest.formula.compiler import for_arrays, for_point
from qlest.formula.derivative import jacobian
from qlest.formula.tree import COMPARISONS, NAN, Expr, call, depends_on, symbol, symbols, walk
from qlest.model.breakpoints import Breakpoints, breakpoints
from qlest.model.conditions import Conditions, at_point
from qlest.model.system import System
from qlest.numerics.arrays import Array
from qlest.solvers.bvp.adaptive import Work
from qlest.solvers.bvp.curve import Curve
from qlest.solvers.bvp.guess import Guess, polynomial_guess
from qlest.solvers.bvp.mesh import halved
from qlest.solvers.bvp.problem import BoundaryProblem
from qlest.solvers.bvp.sharpening import sharpened
from qlest.solvers.bvp.smoothing import smoothed
from qlest.solvers.bvp.solver import (
    ACCEPTABLE,
    Solution,
    UndefinedGuessError,
    solve_boundary_problem,
)
from qlest.solvers.ivp.diagnosis import undefined

_MAX_GRADED_PEAKS = 40
_BRIEF_WORK = 2e4  # about 150 iterations on a coarse mesh
_FIRST_WIDTH = 0.1  # of the size of what a switch compares


@lru_cache(maxsize=32)
def breakpoints_of(system: System) -> Breakpoints:
    return breakpoints(system.written, system.variable, system.span)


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
    switches, slack = breakpoints_of(system).switches, system.scope.slack(system.variable)
    switches = switches[np.diff(switches, prepend=-np.inf) > slack]
    return np.union1d(required, switches[np.abs(switches[:, None] - required).min(axis=1) > slack])


def pulse_peaks(system: System) -> Array:
    peaks = breakpoints_of(system).peaks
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
    work = work or Work()
    try:
        if smoothed(system).switches:
            return _with_switches(system, problem, parameters, guess, tolerance, work)
        return solve_boundary_problem(problem, parameters, guess, pulse_peaks(system), tolerance, work)
    except UndefinedGuessError as error:
        found = undefined(system, error.x, error.y, parameters) or error
        place = Place(found.file, found.line) if found.file else None
        raise SolverError(f"on the first guess, {found.cause}", error.remedy, place) from None


def _with_switches(
    system: System, problem: BoundaryProblem, parameters: Array, guess: Guess, tolerance: float, work: Work
) -> Solution:
    """The problem as it stands, if its solution keeps to one side of every switch; else by sharpening."""
    jumps = smoothed(system).jumps
    as_written = partial(solve_boundary_problem, problem, parameters, guess, pulse_peaks(system), tolerance)
    direct, brief = None, Work(limit=_BRIEF_WORK)
    with suppress(SolverError):
        direct = as_written(brief)
    work.iterations, work.spent = work.iterations + brief.iterations, work.spent + brief.spent
    if direct:
        curve = direct.confirmed.fine.curve
        if not any(s.min() < 0 < s.max() for s in _sides(system, curve, roots=False)):
            return direct
        parameters, guess = curve.parameters, curve.at
    try:
        found = _sharpened(system, problem, parameters, guess, tolerance, work)
        # A root was continued as zero, which is sound only if its argument came no further than zero.
        roots = _sides(system, found.confirmed.fine.curve, roots=True)
        if all(s.min() >= -ACCEPTABLE * s.max() for s in roots):
            return found
    except SolverError:
        if jumps:
            cause = "no solution was found: none remains as the switch of an `if` or `sign` is made sharp"
            remedy = "Give a `guess`, or round the switch off, as in a + (b - a)*(1 + tanh((y - c)/0.01))/2."
            raise SolverError(cause, remedy) from None
    return direct if direct and not jumps else as_written(work)


def _sides(system: System, curve: Curve, roots: bool) -> Array:
    """How far the curve is above each root's zero, or each other switch, at points all along it."""
    surfaces = [s.left - s.right for s in smoothed(system).switches if s.root == roots]
    x = halved(halved(curve.mesh))[1:-1]
    return for_arrays(surfaces, *system.arguments)(x, curve.at(x).T, curve.parameters)


def _sharpened(
    system: System, problem: BoundaryProblem, parameters: Array, guess: Guess, tolerance: float, work: Work
) -> Solution:
    rates, switches, _ = smoothed(system)
    states, names = system.states, system.scope.parameters
    arguments = *system.arguments, [switch.width for switch in switches]
    slopes = [entry for row in jacobian(rates, (*states, *names)) for entry in row]
    in_widths = [(s.left - s.right) / symbol(s.width) for s in switches]
    rates_at, slopes_at, switches_at = (for_arrays(e, *arguments) for e in (rates, slopes, in_widths))
    x = np.linspace(*system.span, 41)[1:-1]
    sizes = for_arrays([call("abs", s.left) + call("abs", s.right) for s in switches], *system.arguments)(
        x, polynomial_guess(problem, parameters, guess, 0.0)(x).T, parameters
    )
    sizes = np.max(sizes, axis=1, where=np.isfinite(sizes), initial=0)
    widest = _FIRST_WIDTH * np.where(sizes > 0, sizes, 1.0)

    def rounded(share: float) -> BoundaryProblem:
        widths = share * widest
        return replace(
            problem,
            rates=lambda x, y, p: rates_at(x, y, p, widths),
            slopes=lambda x, y, p: slopes_at(x, y, p, widths).reshape(len(states), -1, *x.shape),
            switches=lambda x, y, p: switches_at(x, y, p, widths),
            linear=False,
        )

    first = solve_boundary_problem(rounded(1.0), parameters, guess, pulse_peaks(system), 1e-4, work)
    return Solution(sharpened(rounded, first.confirmed.coarse, tolerance, work), work.iterations, True)
