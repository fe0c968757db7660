"""Jacobians that are banded but for a few dense couplings: found by colouring, and factored.

A band is kept by rows: band[i, k] is the entry (i, i + k - below). That is LAPACK's storage of the
transpose, whose pivots do not depend on the units in which each equation is written.
"""

from __future__ import annotations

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
        band = derivatives.take(self._places)
        return band if np.isfinite(band.sum()) else np.nan_to_num(band, posinf=0, neginf=0)

    def column_sums(self, derivatives: Array) -> Array:
        sums = np.zeros(len(self._columns))
        np.add.at(sums, self._columns.clip(0, len(sums) - 1), self.band(derivatives))
        return sums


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
        """dF/dy' times a vector."""
        product = self._times(self.by_rate, rate)
        return product + (self.coupling.by_rate @ rate) @ self.coupling.effects if self.coupling else product

    def magnitudes(self, y: Array) -> Array:
        """The size of the terms in each row of F, which its rounding is in proportion to."""
        return self._times(np.abs(self.by_value), np.abs(y))

    def _times(self, band: Array, vector: Array) -> Array:
        padded = np.zeros(len(vector) + band.shape[1] - 1)
        padded[self.below : self.below + len(vector)] = vector
        return np.einsum("ik,ik->i", band, np.ndarray(band.shape, float, padded, 0, padded.strides * 2))

    def factor(self, shift: complex) -> Solve:
        """A solver for right-hand sides shaped (count, n). Couplings enter by Woodbury's identity."""
        solve = _factor(self.by_value + shift * self.by_rate, self.below)
        if not self.coupling:
            return solve
        gradients = (self.coupling.by_value + shift * self.coupling.by_rate).T
        responses = solve(self.coupling.effects)
        try:
            spread = np.linalg.solve(np.eye(len(responses)) + responses @ gradients, responses)
        except np.linalg.LinAlgError:
            raise singular() from None

        def coupled(right: Array) -> Array:
            local = solve(right)
            return local - (local @ gradients) @ spread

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
