"""What a Jacobian and its residuals say about the estimates."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.numerics.arrays import Array
from qlest.numerics.trust_region import column_lengths

CONFIDENCE = 0.95


def quantile(freedom: float) -> float:
    """How many standard errors make half the interval: Student's t, which is normal at infinity."""
    from scipy.special import ndtri, stdtrit

    tail = (1 + CONFIDENCE) / 2
    return float(ndtri(tail) if freedom == math.inf else stdtrit(freedom, tail))


class Spread(NamedTuple):
    """The inverse of J'J is `root @ root.T`, on the directions that J determines.

    `blind` has a column for each direction that it does not. Both are in the units of the unknowns.
    """

    root: Array
    blind: Array
    lengths: Array  # of the columns of J
    tolerance: float

    @property
    def rank(self) -> int:
        return self.root.shape[1]

    def determines(self, gradients: Array) -> NDArray[np.bool_]:
        """For each function of the unknowns, given by its gradient, whether J fixes its value."""
        sizes = column_lengths((gradients / self.lengths).T)
        return column_lengths((gradients @ self.blind).T) <= max(100 * self.tolerance, 1e-6) * sizes

    def blind_among(self, chosen: NDArray[np.bool_]) -> tuple[Array, Array]:
        """The blind directions in these unknowns, each in units of its influence; and those units."""
        return self.blind[chosen] * self.lengths[chosen, None], self.lengths[chosen]

    def solve(self, right: Array) -> Array:
        """The inverse of J'J, times a vector."""
        return self.root @ (right @ self.root)

    def deviations(self, gradients: Array) -> Array:
        """The standard deviation of each such function, or NaN."""
        return np.where(self.determines(gradients), column_lengths((gradients @ self.root).T), np.nan)


def spread(J: Array, tolerance: float) -> Spread:
    """Directions in which J, with columns of unit length, is below `tolerance` are not determined."""
    lengths = column_lengths(J)
    lengths = np.where(lengths > 1e-150, lengths, 1.0)
    square = np.pad(J / lengths, ((0, max(J.shape[1] - len(J), 0)), (0, 0)))
    _, singular, Vt = np.linalg.svd(square, full_matrices=False)
    seen, V = singular > tolerance, Vt.T / lengths[:, None]
    return Spread(V[:, seen] / singular[seen], V[:, ~seen], lengths, tolerance)


def serial_correlation(residuals: Array) -> float:
    """Between neighbours, from the Durbin-Watson ratio. For noise it is 0 with a deviation of 1/sqrt(n)."""
    total, count = residuals @ residuals, len(residuals)
    if count < 3 or not total > 0:
        return 0.0
    return float(1 - np.sum(np.diff(residuals) ** 2) / (2 * total) * count / (count - 1))
