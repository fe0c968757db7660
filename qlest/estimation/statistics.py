"""What a Jacobian and its residuals say about the estimates."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.arrow import Arrow, Damped, Eliminated, Matrix, eliminated, shared_directions
from qlest.numerics.trust_region import column_lengths

CONFIDENCE = 0.95


def quantile(freedom: float) -> float:
    """How many standard errors make half the interval: Student's t, which is normal at infinity."""
    from scipy.special import ndtri, stdtrit

    tail = (1 + CONFIDENCE) / 2
    return float(ndtri(tail) if freedom == math.inf else stdtrit(freedom, tail))


@dataclass(frozen=True, eq=False)
class Covariance:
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

    def parts(self, gradients: Matrix) -> tuple[Array, Array]:
        """The gradients, a row each, times `root` and times `blind`."""
        assert not isinstance(gradients, Arrow)
        return gradients @ self.root, gradients @ self.blind

    def deviations(self, gradients: Matrix) -> Array:
        """The standard deviation of functions of the unknowns; NaN if J does not fix their value."""
        seen, unseen = self.parts(gradients)
        scaled = gradients * (1 / self.lengths)
        sizes = column_lengths((scaled.values if isinstance(scaled, Arrow) else scaled).T)
        is_fixed = column_lengths(unseen.T) <= max(100 * self.tolerance, 1e-6) * sizes
        return np.where(is_fixed, column_lengths(seen.T), np.nan)

    def solve(self, right: Array) -> Array:
        """The inverse of J'J, times a vector."""
        return self.root @ (right @ self.root)


@dataclass(frozen=True, eq=False)
class _ArrowCovariance(Covariance):
    """`root` and `blind` are for the shared unknowns, once the blocks' own are eliminated. Like `blocks`,
    they are in units in which each column of J has length 1.
    """

    blocks: Eliminated
    coupling: Array

    @property
    def rank(self) -> int:
        return self.root.shape[1] + int(np.count_nonzero(self.blocks.singular))

    def parts(self, gradients: Matrix) -> tuple[Array, Array]:
        """Of block-arrow gradients, only the columns of each row's own block are given, and the shared."""
        scaled, blocks = gradients * (1 / self.lengths), self.blocks
        if isinstance(scaled, Arrow):
            own, shared, which = (
                scaled.values[:, None, scaled.own],
                scaled.values[:, ~scaled.own],
                scaled.blocks[:, None],
            )
        else:
            (own, shared), which = blocks.split(scaled), np.arange(len(blocks.q))[None]
        shared = shared - (own[:, :, None] @ self.coupling[which]).sum(axis=(1, 2))
        turned, singular = (blocks.Vt[which] @ own[..., None])[..., 0], blocks.singular[which]
        seen, unseen = turned / np.where(singular > 0, singular, np.inf), turned * (singular == 0)
        return (
            np.hstack([seen.reshape(len(own), own[:1].size), shared @ self.root]),
            np.hstack([unseen.reshape(len(own), own[:1].size), shared @ self.blind]),
        )

    def solve(self, right: Array) -> Array:
        return Damped(self.blocks, 0.0, self.tolerance)(right / self.lengths) / self.lengths


def spread(J: Matrix, tolerance: float) -> Covariance:
    """Directions in which J, with columns of unit length, is below `tolerance` are not determined."""
    lengths = column_lengths(J)
    lengths = np.where(lengths > 1e-150, lengths, 1.0)
    if isinstance(J, Arrow):
        blocks = eliminated(J * (1 / lengths), np.zeros(len(J)), tolerance)
        _, singular, V, _ = shared_directions(blocks)
        seen = singular > tolerance
        return _ArrowCovariance(
            V[:, seen] / singular[seen], V[:, ~seen], lengths, tolerance, blocks, blocks.coupling
        )
    square = np.pad(J / lengths, ((0, max(J.shape[1] - len(J), 0)), (0, 0)))
    _, singular, Vt = np.linalg.svd(square, full_matrices=False)
    seen, V = singular > tolerance, Vt.T / lengths[:, None]
    return Covariance(V[:, seen] / singular[seen], V[:, ~seen], lengths, tolerance)


def serial_correlation(residuals: Array) -> float:
    """Between neighbours, from the Durbin-Watson ratio. For noise it is 0 with a deviation of 1/sqrt(n)."""
    total, count = residuals @ residuals, len(residuals)
    if count < 3 or not total > 0:
        return 0.0
    return float(1 - np.sum(np.diff(residuals) ** 2) / (2 * total) * count / (count - 1))
