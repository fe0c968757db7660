"""Choosing among several solutions, when no guess says which is meant.

Newton's method can land on a branch that nobody means, such as a boundary layer with reversed flow.
The one that is meant nearly always grows out of the solution on a short domain.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.solvers.bvp.adaptive import Work, confirmed, gap
from qlest.solvers.bvp.continuation import continued
from qlest.solvers.bvp.guess import Guess, polynomial_guess
from qlest.solvers.bvp.problem import BoundaryProblem
from qlest.solvers.bvp.solver import ACCEPTABLE, Solution, first_curve_of

_WORK = 5e4  # intervals linearised
_SWING = 1e-4  # of a state's peak, on both sides of zero
_DISTINCT = 1e-2  # a gap between solutions, relative to each state's size


def principal(
    problem: BoundaryProblem, found: Solution, given: Guess, peaks: Array, tolerance: float
) -> Solution | None:
    """The solution that continuation reaches, if it is another one.

    It is looked for only if `found` has an unknown that swings through zero where the guess did not.
    """
    if problem.linear or problem.free or found.by_continuation:
        return None
    curve = found.confirmed.fine.curve
    guess = polynomial_guess(problem, curve.parameters, given, 0.0)
    n = curve.nodes.shape[1]
    # The highest derivative swings wherever the one below it has a mere hump.
    highest = {derivative for _, derivative in problem.chains} - {state for state, _ in problem.chains}
    unexpected = _swings(curve.nodes) & ~_swings(guess(curve.mesh))
    if not unexpected[[state for state in range(n) if state not in highest]].any():
        return None
    work = Work(limit=_WORK)
    try:
        start = continued(
            problem, range(n), partial(first_curve_of, guess, peaks), curve.parameters, work, faithful=True
        )
        solved = work.solve(problem, start, 1e-4)
        if gap(found.confirmed.fine, solved) < _DISTINCT:
            return None
        other = confirmed(problem, solved, tolerance, ACCEPTABLE, work)
    except SolverError:
        return None
    distinct = gap(found.confirmed.fine, other.fine) >= _DISTINCT
    return Solution(other, found.iterations + work.iterations, True) if distinct else None


def _swings(rows: Array) -> NDArray[np.bool_]:
    return np.minimum(rows.max(axis=0), -rows.min(axis=0)) > _SWING * np.abs(rows).max(axis=0)
