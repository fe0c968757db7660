"""The linear model |r + J s|^2 of a sum of squares, and its best step within a radius and within bounds.

Columns of J are scaled by their own lengths (Moré 1978), so nothing here depends on units. J is an array,
or a block-arrow matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import EPSILON, Array, Mask
from qlest.numerics.arrow import Arrow, Damped, Matrix, eliminated, reduced
from qlest.numerics.linear import Solve

_RADIUS_SLACK = 1.1
_MAX_DAMPING_ITERATIONS = 30
_LARGE = 5000  # entries

# A damping λ, to the step that minimises |q + R s|^2 + λ|s|^2, and a function that solves with R'R + λI.
_Steps = Callable[[float], tuple[Array, Solve]]


class LinearModel(NamedTuple):
    """|r + J s|^2 = |q + R s|^2 + a constant. A step s must lie between `below` and `above`."""

    R: Matrix
    q: Array
    R_inverse: Array | None  # on the directions that were kept; that of a block-arrow matrix would be full
    below: Array
    above: Array
    lengths: Array  # of the columns of J
    gradient: Array  # J'r, and zero for an unknown that a bound holds back
    free: Mask
    offset: float  # the length of the part of r that the free unknowns could remove

    def gain(self, step: Array) -> float:
        """The fall in the sum of squares that the model predicts."""
        change = self.R @ step
        return float(-change @ (2 * self.q + change))


class TrialStep(NamedTuple):
    """`solve` maps J'r to minus the step of the unknowns that met no bound, at the damping used."""

    s: Array
    damped: bool
    solve: Solve


def column_lengths(matrix: Matrix) -> Array:
    """Safe where the squares would overflow or vanish."""
    if isinstance(matrix, Arrow):
        return matrix.column_lengths()
    squares = np.einsum("ij,ij->j", matrix, matrix)
    if squares.min(initial=1) > 1e-200 and squares.max(initial=1) < 1e200:
        return np.sqrt(squares)
    peaks = np.abs(matrix).max(axis=0, initial=0)
    scaled = matrix / np.where(peaks > 0, peaks, 1.0)
    return peaks * np.sqrt(np.einsum("ij,ij->j", scaled, scaled))


def linear_model(r: Array, J: Matrix, below: Array, above: Array, rank_tolerance: float) -> LinearModel:
    """Directions in which J, with columns of unit length, is below `rank_tolerance` are dropped."""
    lengths, gradient = column_lengths(J), r @ J
    held = ((below >= 0) & (gradient >= 0)) | ((above <= 0) & (gradient <= 0))
    free = (lengths > 0) & ~held
    R: Matrix
    if isinstance(J, Arrow):
        R, q = reduced(J * (free / np.maximum(lengths, 1e-300)), r, rank_tolerance)
        R, inverse = R * (free * lengths), None
    else:
        scaled = J[:, free] / lengths[free]
        if J.size > _LARGE:  # its triangular factor says as much, and U is then small
            both = np.asarray(np.linalg.qr(np.column_stack([scaled, r]), mode="r"))
            scaled, r = both[:, :-1], both[:, -1]
        U, singular, Vt = np.linalg.svd(scaled, full_matrices=False)
        rank = int((singular > rank_tolerance).sum())
        R, inverse, q = np.zeros((rank, len(lengths))), np.zeros((len(lengths), rank)), r @ U[:, :rank]
        R[:, free] = singular[:rank, None] * Vt[:rank] * lengths[free]
        inverse[free] = Vt[:rank].T / singular[:rank] / lengths[free, None]
    return LinearModel(R, q, inverse, below, above, lengths, gradient * free, free, float(np.sqrt(q @ q)))


def bounded_step(model: LinearModel, scale: Array, radius: float) -> TrialStep:
    """A step with |scale * s| of about `radius` at most. An unknown that meets a bound stays on it."""
    if (inverse := model.R_inverse) is not None and len(model.q) == np.count_nonzero(model.free):
        s = -(inverse @ model.q)  # most steps are this one, which needs no second decomposition
        if (
            np.linalg.norm(scale * s) <= _RADIUS_SLACK * radius
            and ((model.below <= s) & (s <= model.above)).all()
        ):
            return TrialStep(s, False, lambda vector: inverse @ (vector @ inverse))
    free, s, damped = model.free.copy(), np.zeros(len(scale)), False
    while free.any():
        R, q = model.R[:, free] * (1 / scale[free]), model.q + model.R @ (s * ~free)
        step, solve, damped = _within(_arrow_steps(R, q) if isinstance(R, Arrow) else _steps(R, q), radius)
        target = s.copy()
        target[free] = step / scale[free]
        edge = np.clip(target, model.below, model.above)
        crossing = edge != target
        if not crossing.any():
            return TrialStep(target, damped, _unscaled(solve, free, scale))
        shares = np.where(crossing, (edge - s) / np.where(crossing, target - s, 1.0), np.inf)
        first = ~(shares > shares.min())
        s = np.where(first, edge, s + shares.min() * (target - s))
        free &= ~first
    return TrialStep(s, damped, np.zeros_like)


def _steps(R: Array, q: Array) -> _Steps:
    U, singular, Vt = np.linalg.svd(R, full_matrices=False)
    kept = singular > EPSILON * singular[0]
    squares, Vt, pull = singular[kept] ** 2, Vt[kept], singular[kept] * (q @ U[:, kept])
    return lambda damping: (-(pull / (squares + damping)) @ Vt, lambda b: (Vt @ b / (squares + damping)) @ Vt)


def _arrow_steps(R: Arrow, q: Array) -> _Steps:
    tolerance = 100 * EPSILON * np.abs(R.values).max(initial=0)
    found, gradient = eliminated(R, q, tolerance), q @ R

    def step(damping: float) -> tuple[Array, Solve]:
        solve = Damped(found, damping, tolerance)
        return -solve(gradient), solve

    return step


def _within(steps: _Steps, radius: float) -> tuple[Array, Solve, bool]:
    """The least damping that brings the step within the radius, by Newton's method on 1/length."""
    damping = 0.0
    for _ in range(_MAX_DAMPING_ITERATIONS):
        step, solve = steps(damping)
        length = float(np.linalg.norm(step / radius))
        if not length > _RADIUS_SLACK:
            break
        direction = step / radius / length
        damping += (length - 1) / float(direction @ solve(direction))
    return step, solve, damping > 0


def _unscaled(solve: Solve, free: Mask, scale: Array) -> Solve:
    def for_all(vector: Array) -> Array:
        found = np.zeros(len(free))
        found[free] = solve(vector[free] / scale[free]) / scale[free]
        return found

    return for_all
