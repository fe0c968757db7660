"""Jacobians that are banded but for a few dense couplings: found by colouring, and factored.

A band is kept by rows: band[i, k] is the entry (i, i + k - below). That is LAPACK's storage of the
transpose, whose pivots do not depend on the units in which each equation is written.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.linear import Solve, singular


class Colouring:
    """Columns a bandwidth apart share no row, so one directional derivative gives them all."""

    def __init__(self, size: int, below: int, above: int) -> None:
        self.below, self.count = below, below + above + 1
        rows = np.arange(size)
        self.seeds = (rows % self.count == np.arange(self.count)[:, None]).astype(float)
        self._columns = rows[:, None] + np.arange(self.count) - below
        self._places = self._columns % self.count * size + rows[:, None]

    def band(self, derivatives: Array) -> Array:
        """From the derivatives along the `seeds`. A slope that is not finite counts as none."""
        band = derivatives.reshape(*derivatives.shape[:-2], -1).take(self._places, axis=-1)
        return band if np.isfinite(band.sum()) else np.nan_to_num(band, posinf=0, neginf=0)

    def column_sums(self, derivatives: Array) -> Array:
        """Of the matrices that have these derivatives, shaped (times, seeds, n)."""
        columns = self._columns.clip(0, len(self._columns) - 1).ravel()
        return np.array([np.bincount(columns, band.ravel()) for band in self.band(derivatives)])


class Coupling(NamedTuple):
    """Scalars such as a mean. Each has a row in these: its effect on F, and its gradients by y and y'."""

    effects: Array
    by_value: Array
    by_rate: Array


class Pencil(NamedTuple):
    """dF/dy + shift * dF/dy'."""

    by_value: Array
    by_rate: Array
    below: int
    coupling: Coupling | None = None

    def inertia(self, rate: Array) -> Array:
        """dF/dy' times a vector; or, for a stack, each of them times each of several."""
        product = self._times(self.by_rate, rate)
        if not self.coupling:
            return product
        return product + rate @ self.coupling.by_rate.swapaxes(-1, -2) @ self.coupling.effects

    def masses(self) -> Array | None:
        """The diagonal of dF/dy', if that is all of it."""
        diagonal = self.by_rate[..., self.below]
        is_all = np.count_nonzero(diagonal) == np.count_nonzero(self.by_rate)
        return diagonal if is_all and not (self.coupling and self.coupling.by_rate.any()) else None

    def magnitudes(self, y: Array) -> Array:
        """The size of the terms in each row of F, which its rounding is in proportion to."""
        return self._times(np.abs(self.by_value), np.abs(y))

    def _times(self, band: Array, vector: Array) -> Array:
        (size, width), padded = band.shape[-2:], np.zeros((*vector.shape[:-1], sum(band.shape[-2:]) - 1))
        padded[..., self.below : self.below + size] = vector
        windows = np.ndarray((*vector.shape, width), float, padded, 0, (*padded.strides, padded.itemsize))
        return np.einsum("ik,ik->i" if band.ndim == 2 else "sik,pik->spi", band, windows)

    def factor(self, shift: complex) -> Solve:
        """A solver for right-hand sides shaped (count, n)."""
        solve = _factor(self.by_value + shift * self.by_rate, self.below)
        if not self.coupling:
            return solve
        effects, by_value, by_rate = self.coupling
        return _coupled(solve, effects, by_value + shift * by_rate)

    def at(self, time: int | slice) -> Pencil:
        """Part of a stack of pencils, in which every array has a leading axis of times."""
        coupling = self.coupling and Coupling(*(part[time] for part in self.coupling))
        return Pencil(self.by_value[time], self.by_rate[time], self.below, coupling)


def stage_factors(stack: Pencil, slopes: Array) -> Iterator[Solve]:
    """Factors of the exact Jacobian of each step's collocation equations.

    `stack` has a pencil for each stage of each step, and `slopes` (steps, stages, stages) give y' at the
    stages from y there. Unknown i of stage s is numbered i * stages + s, so that the matrix is a band.
    """
    steps, stages, _ = slopes.shape
    by_value, by_rate = (band.reshape(steps, stages, *band.shape[1:]) for band in stack[:2])
    size, width = by_value.shape[2:]
    massive = np.flatnonzero(by_rate.any(axis=(0, 1, 2)))
    below = stages * stack.below + (stages - 1) * (0 in massive)
    total = below + stages * (width - 1 - stack.below) + (stages - 1) * (width - 1 in massive) + 1
    band, first = np.zeros((steps, size, stages, total)), below - stages * stack.below
    for s in range(stages):
        band[:, :, s, first : first + stages * width : stages] = by_value[:, s]
        for d in massive:
            own = first + stages * d - s
            band[:, :, s, own : own + stages] += by_rate[:, s, :, d, None] * slopes[:, None, s]
    same = np.eye(stages)
    for k, rows in enumerate(band.reshape(steps, -1, total)):
        solve = _factor(rows, below)
        if stack.coupling:
            effects, by_y, by_slope = (part[k * stages : (k + 1) * stages] for part in stack.coupling)
            effects, by_y, by_slope = (
                (part[..., None] * mix[:, None, None]).reshape(-1, len(rows))
                for part, mix in ((effects, same), (by_y, same), (by_slope, slopes[k]))
            )
            solve = _coupled(solve, effects, by_y + by_slope)
        yield solve


def _coupled(solve: Solve, effects: Array, gradients: Array) -> Solve:
    """With effects.T @ gradients added to the matrix, by Woodbury's identity."""
    responses = solve(effects)
    try:
        spread = np.linalg.solve(np.eye(len(responses)) + responses @ gradients.T, responses)
    except np.linalg.LinAlgError:
        raise singular() from None

    def coupled(right: Array) -> Array:
        local = solve(right)
        return local - (local @ gradients.T) @ spread

    return coupled


def _factor(band: Any, below: int) -> Solve:
    from scipy.linalg import lapack

    kind, above = "z" if band.dtype.kind == "c" else "d", band.shape[1] - 1 - below
    if below == above == 1:
        *factors, info = getattr(lapack, kind + "gttrf")(band[:-1, 2], band[:, 1], band[1:, 0])
        substitute, transposed = getattr(lapack, kind + "gttrs"), "T"
        if info:
            raise singular()
        return lambda right: substitute(*factors, right.T, transposed)[0].T
    stored = np.zeros((len(band), above + band.shape[1]), band.dtype)
    stored[:, above:] = band
    lu, pivots, info = getattr(lapack, kind + "gbtrf")(stored.T, above, below, overwrite_ab=True)
    substitute = getattr(lapack, kind + "gbtrs")
    if info:
        raise singular()
    return lambda right: substitute(lu, above, below, right.T, pivots, trans=1)[0].T
