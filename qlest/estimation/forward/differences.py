"""Derivatives by differences, for jumps that move: no derivative of a formula can see those."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array

_FAINT, _LEAP = 1e-3, 10.0  # times the change that a difference is meant to make
_LENGTHENINGS = 3


def by_differences(
    solve: Callable[[Array], Array], parameters: Array, rows: Array, sizes: Array, error: float
) -> tuple[Array, float]:
    """The response of `rows`, which is `solve(parameters)`, along a last axis; and its relative error.

    `sizes` are those of the columns, and `error` is that of a solution beside them.
    """
    change = 3 * error ** (1 / 3)  # balances the error of the formula against that of the solution

    def moved(j: int, by: float) -> Array:
        with suppress(SolverError):
            return solve(parameters + by * (np.arange(len(parameters)) == j)) - rows
        return rows * np.nan

    def size(difference: Array) -> float:
        """Beside the change that a difference is meant to make."""
        return float(np.abs(difference / sizes).max()) / change

    response = np.empty((*rows.shape, len(parameters)))
    for j, value in enumerate(parameters):
        first = h = change * (abs(value) or 1e-3)
        up = moved(j, h)
        # A parameter near zero says nothing about the step that it needs. But a longer step that
        # changes things out of all proportion has left a plateau, and is no slope.
        for _ in range(_LENGTHENINGS):
            if not size(up) < _FAINT or not size(further := moved(j, h / _FAINT)) < _LEAP:
                break
            h, up = h / _FAINT, further
        down = -moved(j, -h)
        if h != first and not size(down) < _LEAP:
            up = down = up * (size(up) >= _FAINT)
        response[:, :, j] = _slope(up, down, sizes, change) / h
    return response, max(10 * change**2, 1e-6)


def _slope(forward: Array, backward: Array, sizes: Array, change: float) -> Array:
    """The mean of two differences, or the smaller where the other spans a jump or has no value."""
    apart = ~(np.abs(forward - backward) <= 30 * change * sizes)
    smaller = np.where((np.abs(forward) < np.abs(backward)) | np.isnan(backward), forward, backward)
    return np.where(apart, smaller, (forward + backward) / 2)
