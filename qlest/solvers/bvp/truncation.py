"""A problem on a half line or the whole line, as the limit of ones that are cut off ever further out.

Conditions at infinity are imposed at the cut (Fox 1957, The Numerical Solution of Two-Point Boundary
Problems, 4). The cut is doubled until the solution stops changing on all of the shorter domain. Near the
origin alone would not do: there y'' = 0 with y(0) = 1 settles to 1, whatever is asked at infinity.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qlest.errors import SolverError
from qlest.formula.tree import substitute
from qlest.model.conditions import at_point
from qlest.numerics.arrays import Array
from qlest.numerics.refinement import Estimate, UnsettledError, refine
from qlest.solvers.bvp.adaptive import ACCEPTABLE, Solution, gap
from qlest.solvers.bvp.guess import Guess, first_guess, inner_points, like
from qlest.solvers.bvp.mesh import MeshLimitError, state_jacobians
from qlest.solvers.bvp.problem import BoundaryProblem

_FIRST_DECAY = 5.0  # the logarithm of the factor by which the fastest mode decays within the first cut
_DECADES, _MOST_DOUBLINGS = 15, 50  # that the first cut may lie from 1, and the last from the first
_PATIENCE = 16  # doublings that change the solution by as much as its size
_GAIN = 1e3  # the most that one doubling is trusted to divide the error by
# Breakpoints are sought this many first cuts away. More than so many are a wave's, which has no last one.
_FAR, _MOST_BREAKPOINTS = 1e6, 100

# (a problem on a finite domain, its parameters, a guess) -> its solution
FiniteSolver = Callable[[BoundaryProblem, Array, Guess], Solution]


def cut_off(problem: BoundaryProblem, length: float) -> BoundaryProblem:
    """With each infinite end this far beyond the last finite point of the domain or a condition."""
    system, conditions = problem.system, problem.conditions
    finite = [x for x in (*system.span, *conditions.points) if math.isfinite(x)] or [0.0]
    cuts = {-math.inf: min(finite) - length, math.inf: max(finite) + length}
    start, end, *points = (cuts.get(x, x) for x in (*system.span, *conditions.points))
    places = {at_point(system.variable, i): x for i, x in enumerate(points)}
    return replace(
        problem,
        system=replace(system, scope=replace(system.scope, domain={system.variable: (start, end)})),
        conditions=replace(
            conditions, points=tuple(points), residuals=tuple(substitute(conditions.residuals, places))
        ),
    )


def first_cut(problem: BoundaryProblem, parameters: Array, given: Guess) -> float:
    """The shortest round length in which the equations, linearised about the guess, show their decay.

    It depends on no unit. A shorter one could change the mode of an eigenvalue problem, and a much longer
    one would make the first guess a poor one.
    """
    outwards = 1 if math.inf in problem.system.span else -1

    def is_long(length: float) -> bool:
        cut = cut_off(problem, length)
        matrices = state_jacobians(cut, first_guess(cut, parameters, given), parameters, inner_points(cut))
        decays = -outwards * np.linalg.eigvals(matrices).real
        return decays.max(axis=1, initial=0).mean() * cut.length >= _FIRST_DECAY

    longer = [digit * 10.0**power for power in range(_DECADES) for digit in (2, 5, 10)]
    if not is_long(1.0):
        return next(filter(is_long, longer), 1.0)
    return next((2 / scale for scale in longer if not is_long(1 / scale)), 1.0)


def on_infinite_domain(
    problem: BoundaryProblem,
    parameters: Array,
    given: Guess,
    tolerance: float,
    points: Array,
    solve: FiniteSolver,
) -> Solution:
    """The solution at a cut that lies beyond the `points`, and beyond every feature of the formulas."""
    length, patience = first_cut(problem, parameters, given), _PATIENCE
    with suppress(SolverError):
        features = np.concatenate(cut_off(problem, _FAR * length).breakpoints)
        points = np.append(points, features if len(features) <= _MOST_BREAKPOINTS else [])

    def longer(estimate: Estimate[Solution]) -> list[Solution] | None:
        nonlocal length, patience
        length, patience, last = 2 * length, patience - (1 < estimate.error < math.inf), estimate.levels[-1]
        if not patience:
            return None
        cut = cut_off(problem, length)
        guess = replace(_stretched(last, cut_off(problem, length / 4), cut), picks=given.picks)
        return [*estimate.levels, solve(cut, last.fine.curve.parameters, guess)]

    def compare(short: Solution, long: Solution) -> float:
        mesh = long.fine.curve.mesh
        return (
            gap(short.fine, long.fine).size
            if ((mesh[0] <= points) & (points <= mesh[-1])).all()
            else math.inf
        )

    try:
        first = solve(cut_off(problem, length), parameters, given)
        limit = refine([first], longer, compare, tolerance, _GAIN, ACCEPTABLE, max_rounds=_MOST_DOUBLINGS)
    except SolverError as error:
        if isinstance(error, UnsettledError) or (isinstance(error, MeshLimitError) and patience < _PATIENCE):
            raise SolverError(
                "no solution was found: it keeps changing as the infinite domain is cut further out",
                "Check that a solution can meet the conditions at infinity. One that keeps oscillating, or "
                "settles as slowly as a logarithm, needs a finite `domain`.",
            ) from None
        extent = cut_off(problem, length).system.scope.extent(problem.system.variable)
        raise SolverError(
            f"with the domain cut to {extent}, {error.cause}", error.remedy, error.place
        ) from None
    found = limit.levels[-1]
    return found._replace(error=max(found.error, limit.error), by_continuation=first.by_continuation)


def _stretched(solution: Solution, core: BoundaryProblem, longer: BoundaryProblem) -> Guess:
    """The solution as it is on the `core`, with its tails drawn out to the ends of the `longer` problem."""
    near, (first, last) = like(solution), core.fixed[[0, -1]]
    old, new = ([ends[0], first, last, ends[-1]] for ends in (solution.fine.curve.mesh, longer.fixed))
    return Guess(lambda x: near(np.interp(x, new, old)), mesh=near.mesh.clip(first, last))
