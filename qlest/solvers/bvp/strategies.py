"""Solving a boundary-value problem unaided: where Newton's method starts, and what to say when all fail."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qlest.errors import SolverError
from qlest.formula.tree import symbol
from qlest.numerics.arrays import Array
from qlest.numerics.grading import halved
from qlest.numerics.linear import SingularError
from qlest.solvers.bvp.adaptive import SingularProblemError, Solution, Solved, Work, confirmed, gap
from qlest.solvers.bvp.collocation import Collocation, irregular
from qlest.solvers.bvp.continuation import TurningPointError, continued
from qlest.solvers.bvp.curve import Curve
from qlest.solvers.bvp.guess import WARM, Start, bent, inner_points, polynomial_guess
from qlest.solvers.bvp.mesh import MeshLimitError
from qlest.solvers.bvp.problem import BoundaryProblem
from qlest.solvers.ivp.diagnosis import undefined

_ROUGH, _PATIENCE = 1e-4, 60  # the tolerance and the iterations of Newton's method on a first mesh
_INVERSE_ITERATIONS = 5
_CHECKING_WORK = 5e4  # for `principal`, in intervals linearised
_SWING = 1e-4  # of a state's peak, on both sides of zero
_DISTINCT = 1e-2  # a gap between solutions, relative to each state's size


def first(start: Start) -> Curve:
    """The guess itself."""
    return start.curve(start.guess)


def zero(start: Start) -> Curve:
    """From zero, the iterates for a saturating rate such as y/(K + y) rise steadily."""
    return start.curve(start.given)


def continuation(start: Start) -> Curve:
    """With the highest derivatives weakened: for thin layers, shocks and strong sources."""
    rows = set(range(len(start.problem.system.states))) - {state for state, _ in start.problem.chains}
    return continued(rows, start, start.work)


def curved(start: Start) -> Curve:
    """On a straight guess a condition can be blind to a parameter, as a chain's length is to its tension.

    Full steps with the parameters held are inverse iteration, which finds the mode nearest to their starts.
    They can also clear a singular point that stalls damped steps, as on the way to a limit cycle.
    """
    curve = start.curve(bent(start.problem, start.parameters, start.guess))
    equations = Collocation(start.problem, curve)
    for _ in range(_INVERSE_ITERATIONS):
        curve = replace(equations.full_step(curve), parameters=start.parameters)
    return curve


def warm(start: Start) -> Curve:
    """Where no condition places a temperature, T^4 has no slope at the first guess of zero."""
    return start.curve(polynomial_guess(start.problem, start.parameters, start.given, WARM))


STRATEGIES: list[Callable[[Start], Curve]] = [first, zero, continuation, curved, warm]


def by_strategies(start: Start, tolerance: float) -> Solution:
    """The first solution that Newton's method reaches from one of the STRATEGIES."""
    problem, work = start.problem, start.work
    failures: list[SolverError] = []
    for strategy in STRATEGIES:
        try:
            solution = confirmed(work.solve(problem, strategy(start), _ROUGH, _PATIENCE), tolerance, work)
            return solution._replace(by_continuation=strategy is continuation)
        except SingularProblemError as error:
            failures.append(_diagnosis(problem, error.curve) if error.curve else _not_unique())
        except SolverError as error:
            if strategy is first:
                _refuse_undefined(start)
            is_singular = isinstance(error, SingularError) and problem.linear
            failures.append(_diagnosis(problem, first(start)) if is_singular else error)
        if problem.linear:
            raise failures[0]
        if work.spent > work.limit:
            break
    telling = (TurningPointError, _VerdictError, MeshLimitError)
    cause = (
        "no solution was found: Newton's method failed from every guess, and so did continuation from "
        "easier problems"
    )
    unexplained = SolverError(cause, "Give a `guess` near the solution, or check that there is one.")
    raise next((each for kind in telling for each in failures if isinstance(each, kind)), unexplained)


def principal(start: Start, found: Solution, tolerance: float) -> Solution:
    """Of several solutions, the one that is meant when no guess says which.

    Newton's method can land on a branch that nobody means, such as a boundary layer with reversed flow. So if
    an unknown swings through zero where the guess did not, the solution that grows out of a short domain is
    sought, and preferred.
    """
    problem, curve = start.problem, found.fine.curve
    if problem.linear or problem.free or found.by_continuation:
        return found
    # The highest derivative swings wherever the one below it has a mere hump.
    highest = {derivative for _, derivative in problem.chains} - {state for state, _ in problem.chains}
    x, rows = found.fine.equations.stages.ravel(), curve.at_stages.reshape(len(curve.peaks), -1).T
    swinging = _swinging(rows) - highest
    if not swinging or swinging <= _swinging(start.guess(x)):
        return found
    work = Work(_CHECKING_WORK)
    try:
        grown = continued(range(curve.nodes.shape[1]), start, work, faithful=True)
        if gap(found.fine, solved := work.solve(problem, grown, _ROUGH)).size < _DISTINCT:
            return found
        other = confirmed(solved, tolerance, work)
    except SolverError:
        return found
    is_distinct = gap(found.fine, other.fine).size >= _DISTINCT
    return other._replace(by_continuation=True, other=curve) if is_distinct else found


def _swinging(rows: Array) -> set[int]:
    low, high = rows.min(axis=0), rows.max(axis=0)
    return set(np.flatnonzero(np.minimum(high, -low) > _SWING * np.maximum(high, -low)).tolist())


def _refuse_undefined(start: Start) -> None:
    x = inner_points(start.problem)
    for point, y in zip(x.tolist(), start.guess(x), strict=True):
        if error := undefined(start.problem.system, point, y, start.parameters):
            remedy = "Give a `guess` on which the equations are defined."
            raise SolverError(f"on the first guess, {error.cause}", remedy, error.place)


class _VerdictError(SolverError):
    """The problem has been shown to have no solution, or many."""


def _diagnosis(problem: BoundaryProblem, curve: Curve) -> SolverError:
    """Nudge the conditions until they are regular. As the nudge fades, only an impossible problem's
    solution grows.
    """
    if problem.linear:
        curve = curve.times(0.0).on(halved(curve.mesh))
    try:
        nudged, fainter = (_nudged(problem, curve, nudge).curve.peaks.max() for nudge in (1e-3, 1e-5))
    except SolverError:
        remedy = "Check that they involve every unknown and parameter."
        return SolverError("the conditions do not determine one solution", remedy)
    if fainter <= 10 * nudged:
        return _not_unique()
    return _VerdictError(
        "no solution: the conditions contradict the equations or each other",
        "Check the conditions: what enters must balance what leaves, and forcing must not be at resonance.",
    )


def _not_unique() -> SolverError:
    remedy = (
        "Replace a condition with one that fixes the level, the amplitude or the place of a front; for an "
        "eigenvalue, add it under `parameters`. If in theory there is just one solution, it hangs on "
        "exponentially small terms: solve half the domain, by symmetry."
    )
    return _VerdictError(
        "the solution is not unique: within rounding, a whole family of curves meets the conditions", remedy
    )


def _nudged(problem: BoundaryProblem, curve: Curve, nudge: float) -> Solved:
    """The solution when each condition also holds a little of every state at its points."""
    units = np.ones(curve.nodes.shape[1])
    for state, derivative in problem.chains:
        units[derivative] = units[state] * problem.length
    here, names = curve.at(problem.points).ravel(), problem.conditions.symbols(problem.system)
    units, jacobian = np.tile(units, len(problem.points)), problem.misses(here, curve.parameters)[1]
    sizes = (np.abs(jacobian[:, : len(here)]) / units).max(axis=1, keepdims=True)
    weights = nudge * sizes * units * problem.involved.repeat(curve.nodes.shape[1], axis=1)
    weights *= irregular(weights.size).reshape(weights.shape)
    moves = [symbol(name) - value for name, value in zip(names, here.tolist(), strict=True)]
    residuals = tuple(
        sum((weight * move for weight, move in zip(row, moves, strict=True)), residual)
        for residual, row in zip(problem.conditions.residuals, weights.tolist(), strict=True)
    )
    nudged = replace(problem, conditions=replace(problem.conditions, residuals=residuals))
    return Work().solve(nudged, curve, 1e-5)
