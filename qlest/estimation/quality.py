"""How well a fit follows each series of readings."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.estimation.objective import Attempt
from qlest.estimation.problem import Problem
from qlest.estimation.statistics import serial_correlation, spread
from qlest.numerics.arrays import Array
from qlest.numerics.trust_region import column_lengths

_CLEAR = 3.0  # standard deviations; noise alone then shows a pattern in one series of 700
_FEW_SERIES = 10  # among more, a pattern must be clearer, or chance would always give one
_FEWEST_FOR_A_PATTERN = 10
_ENOUGH_TO_RULE_ONE_OUT = 40
# Shares of the readings' variation that a fit misses.
_TINY, _DOUBTFUL, _POOR, MOSTLY_MISSED = 1e-3, 0.05, 0.1, 0.5
_FADING = 0.3  # standard deviations of one residual
_IDLE = 1e-6  # a parameter whose whole value moves the fit by this share of the residuals is idle


class Quality(NamedTuple):
    experiment: str
    column: str
    readings: int
    missed: float  # the weighted sum of squares
    variation: float  # the same, about the readings' own mean
    correlation: float  # of neighbouring residuals; 0 if they are no more than the model's own error
    excess: float  # of `missed`, over what the readings' own roughness allows to be noise
    clear: float  # how many standard deviations of the correlation make a pattern
    replicated: float = 0.0  # the part of `missed` that lies between replicates at a series' one point

    @property
    def is_correlated(self) -> bool:
        clear = max(self.clear / math.sqrt(self.readings), 0.2)
        return self.readings >= _FEWEST_FOR_A_PATTERN and self.correlation > clear

    @property
    def has_pattern(self) -> bool:
        return self.is_correlated or self.excess > self.missed / 2

    @property
    def systematic(self) -> float:
        """How much of what is missed may be more than noise. The correlation is about its share."""
        # A short series that is mostly missed may hide a pattern too fast for its readings to show.
        enough = _FEWEST_FOR_A_PATTERN if 2 * self.missed < self.variation else _ENOUGH_TO_RULE_ONE_OUT
        if self.readings < enough or self.replicated:
            return max(self.missed - self.replicated, 0.0)
        share = min(max(2 * (self.correlation - 0.5 / math.sqrt(self.readings)), 0), 1)
        return max(share * self.missed, self.excess)


def qualities(attempt: Attempt) -> list[Quality]:
    """Residuals are taken in the order of the readings, which is that of their points."""
    problem, at = attempt.objective.problem, attempt.at
    weights = attempt.state.misfit.weights
    clear = math.sqrt(_CLEAR**2 + 2 * math.log(max(len(problem.series) / _FEW_SERIES, 1)))
    # Where each experiment has one point, as in a dose response, the variation lies between them.
    lone = _at_one_point(problem)
    shares = np.where(lone & (problem.sides == 0), (weights / weights.max()) ** 2, 0.0)
    levels = problem.by_column(shares * problem.transformed) / np.maximum(problem.by_column(shares), 1e-300)
    found = []
    for experiment, column, span in problem.series:
        rows = span.start + np.flatnonzero(problem.sides[span] == 0)  # a censored reading has no residual
        if not len(rows):
            continue
        residuals, values, own = at.residuals[rows], problem.transformed[rows], weights[rows]
        own_squares = (own / own.max()) ** 2
        centred = own * (values - own_squares @ values / own_squares.sum())
        missed = float(residuals @ residuals)
        resolved = missed > (100 * at.noise) ** 2
        correlation = serial_correlation(residuals) if resolved else 0.0
        excess = max(missed - _most_noise(values, own), 0.0) if resolved else 0.0
        variation = float(centred @ centred)
        quality = Quality(experiment.name, column, len(values), missed, variation, correlation, excess, clear)
        if lone[span.start]:
            centred = own * (values - levels[problem.column_of[span.start]])
            quality = quality._replace(variation=float(centred @ centred), replicated=variation)
        found.append(quality)
    return found


def _at_one_point(problem: Problem) -> NDArray[np.bool_]:
    """For each reading, whether all those of its series were taken at the same point."""
    lone = np.zeros(len(problem.values), dtype=bool)
    rows = np.concatenate([each.readings.rows for each in problem.experiments])
    for experiment, _, span in problem.series:
        points = [x[rows[span]] for x in experiment.readings.sample.points.values()]
        lone[span] = bool(points) and all((x == x[0]).all() for x in points)
    return lone


def shared_patterns(found: list[Quality]) -> list[str]:
    """The columns whose series are too short to show a pattern each, and show one together."""
    pairs: dict[str, list[tuple[int, float]]] = {}
    for each in found:
        if 3 <= each.readings < _FEWEST_FOR_A_PATTERN:
            pairs.setdefault(each.column, []).append((each.readings - 1, each.correlation))
    pooled = []
    for column, own in pairs.items():
        count = sum(n for n, _ in own)
        correlation = sum(n * r for n, r in own) / count
        pooled.append(Quality("", column, count, 0.0, 0.0, correlation, 0.0, _CLEAR))
    return [each.column for each in pooled if each.is_correlated]


def _most_noise(values: Array, weights: Array) -> float:
    """A limit on the noise's sum of squares, from second differences of the readings alone. It exposes
    a model that oscillates between the readings, whose residuals pass for noise.
    """
    if len(values) < _FEWEST_FOR_A_PATTERN:
        return math.inf
    deviations = np.sqrt(np.convolve((weights.max() / weights) ** 2, [1, 4, 1], "valid")) / weights.max()
    mean_square = float(np.mean((np.diff(values, 2) / deviations) ** 2))
    return len(values) * mean_square * (1 + 2 * _CLEAR / math.sqrt(len(values)))


def unexplained(found: list[Quality]) -> float:
    """The share of the readings' variation that the fit misses, leaving out what is plainly noise."""
    missed = sum(each.systematic for each in found)
    variation = sum(each.variation for each in found)
    return missed / variation if variation else float(np.sign(missed))


class Doubt(IntEnum):
    """The evidence that a descent has ended in a wrong valley."""

    NONE = 0
    SOME = 1  # the residuals follow a pattern or are not small, or a parameter has all but lost its effect
    DEGENERATE = 2  # it did not settle, or settled on a plateau or a saddle
    MISSES_MUCH = 3
    LOST = 4


def doubt_about(attempt: Attempt) -> Doubt:
    found, at = qualities(attempt), attempt.at
    share = unexplained(found)
    if share > MOSTLY_MISSED:
        return Doubt.LOST
    if attempt.ending == "converged" and _is_only_noise(attempt, found):
        return Doubt.NONE
    if share > _POOR:
        return Doubt.MISSES_MUCH
    if attempt.ending != "converged" or idle(attempt).any():
        return Doubt.DEGENERATE
    if spread(at.jacobian, max(at.rank_tolerance, 1e-7)).rank < len(attempt.x):
        return Doubt.DEGENERATE
    # A rate that heads for infinity stops at the edge of its plateau, where it has next to no effect.
    is_fading = idle(attempt, _FADING / math.sqrt(len(at.residuals))).any()
    if is_fading and attempt.is_level and not attempt.objective.problem.is_exact:
        return Doubt.DEGENERATE
    is_patterned = any(each.has_pattern for each in found)
    return Doubt.SOME if share > _DOUBTFUL or is_patterned or is_fading else Doubt.NONE


def _is_only_noise(attempt: Attempt, found: list[Quality]) -> bool:
    """Whether the residuals leave nothing for a dear search to gain: they are tiny and have no pattern, or
    are as large as a known `sigma` says. Far smaller ones show that to be a guess.
    """
    problem, count = attempt.objective.problem, sum(each.readings for each in found)
    missed, variation = sum(each.missed for each in found), sum(each.variation for each in found)
    is_tiny = missed < _TINY * variation and not any(each.has_pattern for each in found)
    is_expected = problem.is_noise_known and count / 4 < missed < count + _CLEAR * math.sqrt(2 * count)
    return (is_tiny or is_expected) and not problem.is_exact


def is_stranded(attempt: Attempt) -> bool:
    """Whether it sits on a plateau while the readings plainly hold more."""
    found = qualities(attempt)
    return (
        any(each.has_pattern for each in found) and unexplained(found) > _POOR and bool(idle(attempt).any())
    )


def idle(attempt: Attempt, share: float = _IDLE) -> NDArray[np.bool_]:
    """The parameters whose whole value, or start, makes next to no difference to the fit."""
    at, space = attempt.at, attempt.objective.problem.space
    sizes = np.where(space.log, 1.0, np.maximum(np.abs(attempt.x), np.abs(space.start)))
    return (column_lengths(at.jacobian) * sizes < share * at.size) & (sizes > 0)
