"""Where functions of one variable change sign."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qlest.numerics.arrays import EPSILON, Array

_SAMPLES = np.linspace(0, 1, 17)
_ZOOM = np.linspace(0, 1, 65)
_MAX_ZOOMS = 10  # 64^10 exceeds the precision
_MAX_DIP_ZOOMS = 8


class Crossing(NamedTuple):
    """The first point with a new sign is `bracket[column]`.

    Evaluating the whole bracket again gives the very same numbers; one point alone may round differently.
    """

    bracket: Array
    column: int
    functions: tuple[int, ...]

    @property
    def at(self) -> float:
        return float(self.bracket[self.column])


def first_crossing(values_at: Callable[..., Array], start: float, end: float, signs: Any) -> Crossing | None:
    """The first point in (start, end] at which a row of `values_at(points)` differs from its sign."""
    found = _sampled_change(values_at, start, end, signs, _MAX_DIP_ZOOMS)
    for _ in range(_MAX_ZOOMS if found else 0):
        assert found
        low, high = found.bracket[found.column - 1], found.at
        if high - low <= 2 * EPSILON * end:
            break
        points = _spread(low, high, _ZOOM)
        found = _change(points, values_at(points), signs) or found
    return found


def _spread(low: float, high: float, shares: Array) -> Array:
    points = low + (high - low) * shares
    points[-1] = high
    return points


def _change(points: Array, values: Array, signs: Array) -> Crossing | None:
    changed = (np.sign(values[:, 1:]) != signs[:, None]) & ~np.isnan(values[:, 1:] + signs[:, None])
    if not changed.any():
        return None
    column = int(changed.any(axis=0).argmax())
    return Crossing(points, column + 1, tuple(np.flatnonzero(changed[:, column]).tolist()))


def _sampled_change(
    values_at: Callable[..., Array], start: float, end: float, signs: Array, zooms: int
) -> Crossing | None:
    points = _spread(start, end, _SAMPLES)
    values = values_at(points)
    found = _change(points, values, signs)
    # Two crossings between neighbouring samples would cancel. They can hide only where a function
    # is nearer to zero than its curvature, so look closer there.
    size = np.abs(values)
    bend = size[:, :-2] - 2 * size[:, 1:-1] + size[:, 2:]
    nearest = np.minimum(np.minimum(size[:, :-2], size[:, 2:]), size[:, 1:-1])
    dips = (nearest < bend / 4) & (np.abs(size[:, 2:] - size[:, :-2]) < 2 * bend)
    if zooms and dips.any():
        columns = np.flatnonzero(dips.any(axis=0)[: max(found.column - 2, 0) if found else None])
        # Deeper down, only the likeliest dip is followed, so that rounding noise cannot multiply the work.
        for column in (
            columns if zooms == _MAX_DIP_ZOOMS else columns[np.argsort(size[:, columns + 1].min(axis=0))[:1]]
        ):
            if hidden := _sampled_change(values_at, points[column], points[column + 2], signs, zooms - 1):
                return hidden
    return found


def sign_changes(function: Callable[[Array], Array], grid: Array) -> Array:
    """Every point at which a vectorised function changes sign between points of an ascending grid."""
    signs = np.sign(function(grid))
    cells = np.flatnonzero((signs[1:] != signs[:-1]) & ~np.isnan(signs[1:] + signs[:-1]))
    low, high, left = grid[cells], grid[cells + 1], signs[cells]
    rows = np.arange(len(cells))
    for _ in range(_MAX_ZOOMS if len(cells) else 0):
        points = low[:, None] + (high - low)[:, None] * _ZOOM
        points[:, -1] = high
        column = np.maximum((np.sign(function(points)) != left[:, None]).argmax(axis=1), 1)
        low, high = points[rows, column - 1], points[rows, column]
    # A function that is exactly zero at a grid point changes sign there, not an instant later.
    return np.unique(np.where(left == 0, low, high))
