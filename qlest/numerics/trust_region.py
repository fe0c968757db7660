"""The linear model |r + J s|^2 of a sum of squares, and its best step within a radius and within bounds.

Columns of J are scaled by their own lengths (Moré 1978), so nothing here depends on units.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.numerics.arrays import EPSILON, Array

_RADIUS_SLACK = 1.1
_MAX_DAMPING_ITERATIONS = 30


class LinearModel(NamedTuple):
    """|r + J s|^2 = |q + R s|^2 + a constant. A step s must lie between `below` and `above`."""

    R: Array
    q: Array
    R_inverse: Array  # on the directions that were kept
    below: Array
    above: Array
    lengths: Array  # of the columns of J
    gradient: Array  # J'r, and zero for an unknown that a bound holds back
    free: NDArray[np.bool_]
    offset: float  # the length of the part of r that the free unknowns could remove

    def gain(self, step: Array) -> float:
        """The fall in the sum of squares that the model predicts."""
        change = self.R @ step
        return float(-change @ (2 * self.q + change))


class Step(NamedTuple):
    """`inverse` maps J'r to minus the step of the unknowns that met no bound, at the damping used."""

    s: Array
    damped: bool
    inverse: Array


def column_lengths(matrix: Array) -> Array:
    """Safe where the squares would overflow or vanish."""
    peaks = np.abs(matrix).max(axis=0, initial=0)
    scaled = matrix / np.where(peaks > 0, peaks, 1.0)
    return peaks * np.sqrt(np.einsum("ij,ij->j", scaled, scaled))


def linear_model(r: Array, J: Array, below: Array, above: Array, rank_tolerance: float) -> LinearModel:
    """Directions in which J, with columns of unit length, is below `rank_tolerance` are dropped."""
    lengths, gradient = column_lengths(J), r @ J
    held = ((below >= 0) & (gradient >= 0)) | ((above <= 0) & (gradient <= 0))
    free = (lengths > 0) & ~held
    U, singular, Vt = np.linalg.svd(J[:, free] / lengths[free], full_matrices=False)
    rank = int((singular > rank_tolerance).sum())
    R = np.zeros((rank, len(lengths)))
    R[:, free] = singular[:rank, None] * Vt[:rank] * lengths[free]
    inverse = np.zeros((len(lengths), rank))
    inverse[free] = Vt[:rank].T / singular[:rank] / lengths[free, None]
    q = r @ U[:, :rank]
    return LinearModel(R, q, inverse, below, above, lengths, gradient * free, free, float(np.sqrt(q @ q)))


def bounded_step(model: LinearModel, scale: Array, radius: float) -> Step:
    """A step with |scale * s| of about `radius` at most. An unknown that meets a bound stays on it."""
    free, s = model.free.copy(), np.zeros(len(scale))
    inverse, damped = np.zeros((len(s), len(s))), False
    while free.any():
        U, singular, Vt = np.linalg.svd(model.R[:, free] / scale[free], full_matrices=False)
        kept = singular > EPSILON * singular[0]
        singular, V = singular[kept], Vt[kept].T / scale[free, None]
        pull = singular * ((model.q + model.R @ (s * ~free)) @ U[:, kept])
        damping = _damping(singular**2, pull, radius)
        target, damped = s.copy(), damping > 0
        target[free] = -V @ (pull / (singular**2 + damping))
        edge = np.clip(target, model.below, model.above)
        crossing = edge != target
        if not crossing.any():
            inverse[np.ix_(free, free)] = V / (singular**2 + damping) @ V.T
            return Step(target, damped, inverse)
        shares = np.where(crossing, (edge - s) / np.where(crossing, target - s, 1.0), np.inf)
        first = ~(shares > shares.min())
        s = np.where(first, edge, s + shares.min() * (target - s))
        free &= ~first
    return Step(s, damped, inverse)


def _damping(squares: Array, pull: Array, radius: float) -> float:
    """The λ at which |pull / (squares + λ)| falls to the radius, by Newton's method on its reciprocal."""
    damping = 0.0
    for _ in range(_MAX_DAMPING_ITERATIONS):
        parts = pull / (squares + damping) / radius
        length = float(np.sqrt(parts @ parts))
        if not length > _RADIUS_SLACK:
            break
        parts /= length
        damping += (length - 1) / float(parts @ (parts / (squares + damping)))
    return damping
