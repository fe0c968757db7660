"""Initial values that the conditions fix, and the first readings contradict."""

from __future__ import annotations

import math

import numpy as np

from qlest.estimation.losses import robust_sigma
from qlest.estimation.objective import Attempt
from qlest.numerics.arrays import Array

_CLEAR = 5.0  # times the scatter
_OF_THE_RANGE = 0.1  # a smaller miss than this share of the readings' range harms no estimate much
_FACTOR = 3.0  # likewise for the ratio of the two
_EARLY = 6  # so many of the first readings show their own scatter


def contradicted_starts(attempt: Attempt) -> list[int]:
    """The readings at the start of the domain that the model misses by far, and that no parameter moves."""
    problem, state = attempt.objective.problem, attempt.state
    wrong = []
    for (_, model, readings), column, span in problem.series:
        variable = model.needs.get(column, model.variables)[-1:]
        if model.is_exact or not variable or problem.sides[span].any():
            continue
        own = readings.rows[readings.columns == readings.sample.quantities.index(column)]
        points, start = readings.sample.points[variable[0]][own], model.scope.domain[variable[0]][0]
        order = span.start + np.argsort(np.abs(points - start), kind="stable")
        first = order[: int((points == start).sum())]
        if len(first) and len(order) >= len(first) + 3:
            later = order[len(first) :]
            values, fitted = problem.values[order], state.fitted[first]
            scatter = max(robust_sigma(state.misfit.z[later], len(problem.declared)), problem.is_noise_known)
            far = np.abs(state.misfit.z[first]).min() > _CLEAR * scatter
            far &= np.abs(values[: len(first)] - fitted).min() > _OF_THE_RANGE * np.ptp(values)
            if far or _is_off_by_a_factor(fitted[0], values[len(first) - 1 :][:_EARLY]):
                wrong.append(int(first[0]))
    rows = np.arange(len(attempt.at.residuals))
    return [i for i in wrong if not ((rows == i) @ attempt.at.jacobian).any()]


def _is_off_by_a_factor(fitted: float, early: Array) -> bool:
    """Where a quantity grows by decades, its start can be far out and yet miss by less than the later
    scatter. The early readings' own roughness, in their logarithms, shows that.
    """
    if not (early / fitted > 0).all() or not fitted:
        return False
    logs = np.log(early / fitted)
    roughness = math.sqrt(np.mean(np.diff(logs, 2) ** 2) / 6)
    return bool(abs(logs[0]) > max(math.log(_FACTOR), _CLEAR * roughness))
