"""y' = f(x, y, p) with conditions at any points: the way in to the solver.

`collocation` solves on one mesh, `adaptive` finds and confirms the mesh, and `strategies` finds a start.
Problems with moving switches or an infinite domain are limits of those: see `sharpening` and `truncation`.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from qlest.numerics.arrays import Array
from qlest.solvers.bvp.adaptive import Solution, Work
from qlest.solvers.bvp.guess import Guess, Start, first_guess
from qlest.solvers.bvp.problem import BoundaryProblem
from qlest.solvers.bvp.sharpening import with_switches
from qlest.solvers.bvp.smoothing import smoothed
from qlest.solvers.bvp.strategies import by_strategies, principal
from qlest.solvers.bvp.truncation import on_infinite_domain


def solve_boundary_value(
    problem: BoundaryProblem,
    parameters: Array,
    given: Guess,
    tolerance: float,
    work: Work,
    points: ArrayLike = (),
) -> Solution:
    """A confirmed solution, or a SolverError that says why there is none.

    An infinite domain is cut beyond the `points` at which the solution will be read.
    """
    solve = partial(_on_finite_domain, tolerance=tolerance, work=work)
    if math.isfinite(problem.length):
        return solve(problem, parameters, given)
    return on_infinite_domain(problem, parameters, given, tolerance, np.array(points), solve)


def _on_finite_domain(
    problem: BoundaryProblem, parameters: Array, given: Guess, tolerance: float, work: Work
) -> Solution:
    start = Start(problem, parameters, given, first_guess(problem, parameters, given), work)
    if smoothed(problem.system).switches:
        return with_switches(start, tolerance)
    found = by_strategies(start, tolerance)
    return found if given.picks else principal(start, found, tolerance)
