"""A fitting problem: parameters, experiments and their readings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.estimation.forward.model import Feed, Model, Sample
from qlest.numerics.arrays import Array, Indices

_LOG_RANGE = 690.0  # exp of more would overflow


class Space(NamedTuple):
    """The parameters. The iteration moves x, which is the logarithm of those on a `log` scale."""

    names: tuple[str, ...]
    start: Array
    lower: Array
    upper: Array
    log: NDArray[np.bool_]

    def x(self, parameters: Array) -> Array:
        logarithms = np.log(np.maximum(parameters, 1e-320))
        return np.where(self.log, np.clip(logarithms, -_LOG_RANGE, _LOG_RANGE), parameters)

    def parameters(self, x: Array) -> Array:
        if not self.log.any():
            return x
        return np.clip(np.where(self.log, np.exp(np.minimum(x, _LOG_RANGE)), x), self.lower, self.upper)

    def slopes(self, parameters: Array) -> Array:
        """Of each parameter by its x."""
        return np.where(self.log, parameters, 1.0)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Of x."""
        return self.x(self.lower), self.x(self.upper)


@dataclass(frozen=True, eq=False)
class Readings:
    """Reading i is of `sample.quantities[columns[i]]` at row `rows[i]`; its residual is multiplied by
    `weights[i]`, which is 1/sigma or the root of the user's weight. A column's readings are together.
    """

    sample: Sample
    rows: Indices
    columns: Indices
    values: Array
    weights: Array

    def thinned(self, stride: int) -> Readings:
        """Every so-many-th reading of each column, and the first few, where things change fastest."""
        rank = np.arange(len(self.values)) - self.columns.searchsorted(self.columns)
        kept = (rank % stride == 0) | (rank < 50)
        used, rows = np.unique(self.rows[kept], return_inverse=True)
        sample = replace(self.sample, points={name: x[used] for name, x in self.sample.points.items()})
        return Readings(sample, rows, self.columns[kept], self.values[kept], self.weights[kept])


class Experiment(NamedTuple):
    name: str
    model: Model
    readings: Readings


@dataclass(frozen=True, eq=False)
class Problem:
    """With `known_sigma` the weights are absolute, but for the columns whose sigma is `estimated`."""

    space: Space
    experiments: tuple[Experiment, ...]
    tolerance: float
    known_sigma: bool = False
    estimated: frozenset[str] = frozenset()
    loss: str = "squares"

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The measured quantities."""
        return tuple(dict.fromkeys(q for each in self.experiments for q in each.readings.sample.quantities))

    @cached_property
    def column_of(self) -> Indices:
        """For each reading of each experiment in turn, its place in `columns`."""
        places = (
            np.array([self.columns.index(name) for name in readings.sample.quantities])[readings.columns]
            for _, _, readings in self.experiments
        )
        return np.concatenate(list(places))

    @cached_property
    def values(self) -> Array:
        return np.concatenate([each.readings.values for each in self.experiments])

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([each.readings.weights for each in self.experiments])

    @cached_property
    def series(self) -> list[tuple[Experiment, str, slice]]:
        """Each column of each experiment, with the span of its readings."""
        found, first = [], 0
        for experiment in self.experiments:
            counts = np.bincount(experiment.readings.columns).tolist()
            for name, count in zip(experiment.readings.sample.quantities, counts, strict=True):
                found.append((experiment, name, slice(first, first + count)))
                first += count
        return found

    @cached_property
    def is_estimated(self) -> NDArray[np.bool_]:
        """For each column."""
        return np.array([name in self.estimated for name in self.columns])

    @property
    def is_exact(self) -> bool:
        """Whether the model is plain formulas, which are cheap and have no error to confirm."""
        return all(each.model.is_exact for each in self.experiments)

    @cached_property
    def feed_choices(self) -> list[tuple[Feed, ...]]:
        """Each experiment's first feed; then its second, or its last again; and so on."""
        choices = [each.model.feeds for each in self.experiments]
        return [tuple(own[min(i, len(own) - 1)] for own in choices) for i in range(max(map(len, choices)))]

    def sizes(self, numbers: Array) -> Array:
        """The root mean square over each column's readings."""
        return np.sqrt(self.by_column(numbers**2) / np.bincount(self.column_of))

    def by_column(self, numbers: Array) -> Array:
        """The sums, over each column's readings."""
        return np.bincount(self.column_of, numbers, len(self.columns)).astype(float)

    def with_readings(self, readings: Sequence[Readings]) -> Problem:
        pairs = zip(self.experiments, readings, strict=True)
        return replace(self, experiments=tuple(each._replace(readings=new) for each, new in pairs))

    def with_numbers(self, values: Array, weights: Array) -> Problem:
        """The same problem with other values and weights, for every reading in turn."""
        cuts = np.cumsum([len(each.readings.values) for each in self.experiments])[:-1]
        parts = zip(self.experiments, np.split(values, cuts), np.split(weights, cuts), strict=True)
        return self.with_readings([replace(each.readings, values=v, weights=w) for each, v, w in parts])
