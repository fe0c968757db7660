"""What the errors of a PDE's time steps are measured against: the size of each field."""

from __future__ import annotations

import math

import numpy as np

from qlest.numerics.arrays import EPSILON, Array

_DECAY_FOLLOWED = 1e-3  # a field that dies away keeps its relative accuracy down to this share
_LEAST_RANGE = 1e-3  # of a field's magnitude
_LEAST_RIPPLE = 1e-11  # likewise: the least error that is asked for in a ripple
_FOLDS = 2.5  # times the fourth root of the tolerance: the most e-folds of growth in a step
_SUSTAINED = 0.9  # of the exponent a step before; that of a power of t falls faster


def field_sizes(low: Array, high: Array) -> Array:
    """What errors are measured against: the range, so that an offset such as 273 K does not hide them."""
    magnitude = np.maximum(-low, high)
    return np.minimum(np.maximum(high - low, _LEAST_RANGE * magnitude), magnitude)


class FieldScale:
    """Radau's ErrorScale, where unknown i belongs to field i % fields. `expected` has the size that each
    field is expected to reach, or zeros.
    """

    def __init__(self, y: Array, tolerance: float, expected: Array) -> None:
        self.tolerance, self.expected, self.fields = tolerance, expected, len(expected)
        self.low, self.high = self._extremes(y)
        # A ripple on the starting profile may grow into a pattern, so it is followed to digits of its own.
        magnitudes = np.maximum(-self.low, self.high)
        self._least = np.where(self.high > self.low, _LEAST_RIPPLE * magnitudes, math.inf)
        self.noise = np.full(self.fields, 1e-290)
        self._speeds, self._exponents = [0.0] * self.fields, [math.inf] * self.fields

    @property
    def sizes(self) -> Array:
        """Of each field so far, but not below what rounding leaves of it."""
        return np.maximum(field_sizes(self.low, self.high), self.noise / self.tolerance)

    def _extremes(self, y: Array) -> tuple[Array, Array]:
        by_field = np.ascontiguousarray(y.reshape(-1, self.fields).T)
        return by_field.min(axis=1), by_field.max(axis=1)

    def weights(self, y: Array, lenient: bool = False) -> Array:
        low, high = self._extremes(y)
        lowest, highest = np.minimum(self.low, low), np.maximum(self.high, high)
        reached = field_sizes(lowest, highest)
        size = np.maximum(reached, self.expected)
        size = np.minimum(size, np.maximum(np.maximum(-low, high), _DECAY_FOLLOWED * size))
        allowed = np.minimum(self.tolerance * size, self.tolerance * (highest - lowest) + self._least)
        if lenient:
            allowed = np.where(reached > 2 * field_sizes(self.low, self.high), 1e3 * size, allowed)
        return 1 / np.maximum(allowed, self.noise)

    def reach(self, y: Array, afresh: bool = False) -> None:
        low, high = self._extremes(y)
        self.low, self.high = (
            (low, high) if afresh else (np.minimum(self.low, low), np.maximum(self.high, high))
        )

    def allow_for(self, rounding: Array) -> None:
        if self.fields > 1:
            self.noise = np.maximum(self._extremes(rounding)[1], 1e-290)

    def growth(self, h: float, rate: Array, first: bool) -> float:
        """Keeps the steps short while a field grows exponentially. The errors in a seed are far below any
        tolerance, but grow with it, and a long step would damp it altogether.
        """
        if first:
            self._speeds, self._exponents = [0.0] * self.fields, [math.inf] * self.fields
        magnitudes, factor = np.maximum(-self.low, self.high), math.inf
        for i, before in enumerate(self._speeds):
            speed = float(np.abs(rate[i :: self.fields]).max())
            grows = speed > before and h * before > 1e3 * EPSILON * magnitudes[i] + 1e-290
            exponent = math.log(speed / before) / h if grows else math.inf
            if _SUSTAINED * self._exponents[i] < exponent < math.inf:
                factor = min(factor, max(_FOLDS * self.tolerance**0.25 / (exponent * h), 0.5))
            self._speeds[i], self._exponents[i] = speed, exponent
        return factor
