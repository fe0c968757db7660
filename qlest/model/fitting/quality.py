"""How well a fit follows each series of readings."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qlest.model.fitting.objective import Attempt
from qlest.numerics.statistics import serial_correlation

_CLEAR = 3.0  # standard deviations; noise alone then shows a pattern in one series of 700
_FEWEST_FOR_A_PATTERN = 10
_ENOUGH_TO_RULE_ONE_OUT = 40


class Quality(NamedTuple):
    experiment: str
    column: str
    count: int
    missed: float  # the weighted sum of squares
    variation: float  # the same, about the readings' own mean
    correlation: float  # of neighbouring residuals; 0 if they are no more than the model's own error

    @property
    def has_pattern(self) -> bool:
        return self.count >= _FEWEST_FOR_A_PATTERN and self.correlation > max(
            _CLEAR / math.sqrt(self.count), 0.2
        )

    @property
    def is_noise(self) -> bool:
        return self.count >= _ENOUGH_TO_RULE_ONE_OUT and self.correlation < max(
            1.5 / math.sqrt(self.count), 0.05
        )


def qualities(attempt: Attempt) -> list[Quality]:
    """Residuals are taken in the order of the readings, which is that of their points."""
    problem, at = attempt.objective.problem, attempt.at
    weights = problem.weights / attempt.state.sigmas[problem.column_of]
    found = []
    for experiment, column, span in problem.series:
        residuals, values, own = at.residuals[span], problem.values[span], weights[span]
        own_squares = (own / own.max()) ** 2
        centred = own * (values - own_squares @ values / own_squares.sum())
        missed = float(residuals @ residuals)
        resolved = missed > (100 * at.noise) ** 2
        correlation = serial_correlation(residuals) if resolved else 0.0
        found.append(
            Quality(experiment.name, column, len(values), missed, float(centred @ centred), correlation)
        )
    return found


def unexplained(found: list[Quality]) -> float:
    """The share of the readings' variation that the fit misses, leaving out what is plainly noise."""
    missed = sum(each.missed for each in found if not each.is_noise)
    variation = sum(each.variation for each in found)
    return missed / variation if variation else float(np.sign(missed))
