"""A model against its readings at the given parameters, with nothing fitted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.objective import Attempt, Objective, State, Waypoint
from qlest.estimation.problem import Problem
from qlest.estimation.search import GIVEN

_TIGHTENING, _TIGHTEST = 1e-2, 1e-13
_SMALL_VALUES = 1e-3  # the share by which even a value far below its peak may change, where that matters


def at_the_start(problem: Problem) -> Attempt:
    """By the first forward model that can be solved there. Raises SolverError if none can."""
    for forwards in problem.forward_choices:
        try:
            return _confirmed(Objective(problem, forwards, problem.tolerance))
        except SolverError as error:
            failure = error
    raise SolverError(f"at the starting values, {failure.cause}", failure.remedy)


def _agree(problem: Problem, coarse: State, fine: State) -> bool:
    """Beside the size of each column; and value by value where the noise is in proportion to the value."""
    sizes = problem.sizes(np.maximum(np.abs(coarse.fitted), np.abs(problem.values)))
    logged = problem.is_logarithmic & (problem.sides == 0)
    ratios = np.append(
        fine.misfit.varying / coarse.misfit.varying, fine.fitted[logged] / coarse.fitted[logged]
    )
    return bool(
        (problem.sizes(fine.fitted - coarse.fitted) <= 3 * problem.tolerance * sizes).all()
        and (np.abs(ratios - 1) <= _SMALL_VALUES).all()
    )


def _confirmed(objective: Objective) -> Attempt:
    """Solved ever more finely, until the values stay where they were."""
    problem = objective.problem
    x = problem.space.x(problem.space.start)
    at = objective(x, None)
    while not problem.is_exact:
        objective = replace(objective, tolerance=objective.tolerance * _TIGHTENING)
        coarse, at = at.state, objective(x, at)
        if _agree(problem, coarse, at.state):
            break
        if objective.tolerance < _TIGHTEST:
            remedy = "The model may be chaotic or unstable. Shorten the domain, or loosen `tolerance`."
            raise SolverError("the solution keeps changing as it is computed more finely", remedy)
    return Attempt(
        objective,
        x,
        at,
        "converged",
        None,
        None,
        False,
        1,
        (Waypoint(at.state.ssr, at.state.parameters),),
        GIVEN,
    )
