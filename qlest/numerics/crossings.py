"""Where functions of one variable change sign."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qlest.numerics.arrays import EPSILON, Array

_SAMPLES = np.linspace(0, 1, 9)
_ZOOM = np.linspace(0, 1, 65)
_MAX_ZOOMS = 10  # 64^10 exceeds the precision
_MAX_DIP_ZOOMS = 12
_CROWD = np.outer([-1, 1], 0.25 ** np.arange(4, 20)).ravel()


class Crossing(NamedTuple):
    """The first point with a new sign is `bracket[column]`.

    Evaluating the whole bracket again gives the very same numbers; one point alone may round differently.
    """

    bracket: Array
    column: int
    functions: tuple[int, ...]
    secant: float  # the share of the way from the point before at which a straight line would cross

    @property
    def at(self) -> float:
        return float(self.bracket[self.column])


def first_crossing(values_at: Callable[..., Array], knots: Array, signs: Any) -> Crossing | None:
    """The first point after the first knot, and up to the last, at which a row of `values_at(points)`
    differs from its sign. Between two knots, each row should be about as smooth as a polynomial.
    """
    points = knots[:-1, None] + (knots[1:] - knots[:-1])[:, None] * _SAMPLES
    points[:, -1] = knots[1:]
    values = values_at(points.ravel()).reshape(len(signs), *points.shape)
    suspect = _changed(values, signs[:, None, None]).any(axis=(0, 2)) | _dips(values).any(axis=(0, 2))
    for i in np.flatnonzero(suspect):
        if found := _sampled_change(values_at, knots[i], knots[i + 1], signs, _MAX_DIP_ZOOMS):
            return _narrowed(values_at, found, signs)
    return None


def _narrowed(values_at: Callable[..., Array], found: Crossing, signs: Array) -> Crossing:
    for _ in range(_MAX_ZOOMS):
        low, high = found.bracket[found.column - 1], found.at
        if high - low <= 2 * EPSILON * high:
            break
        # Points that crowd round the secant's zero double the digits of a smooth crossing.
        shares = np.sort(np.concatenate([_ZOOM, (found.secant + _CROWD).clip(0, 1)]))
        points = _spread(low, high, shares)
        found = _change(points, values_at(points), signs) or found
    return found


def _spread(low: float, high: float, shares: Array) -> Array:
    points = low + (high - low) * shares
    points[-1] = high
    return points


def _change(points: Array, values: Array, signs: Array) -> Crossing | None:
    changed = _changed(values, signs[:, None])
    if not changed.any():
        return None
    column = int(changed.any(axis=0).argmax())
    functions = np.flatnonzero(changed[:, column]).tolist()
    before, after = np.abs(values[functions[0], column : column + 2]).tolist()
    secant = before / (before + after) if 0 < before + after < np.inf else 0.5
    return Crossing(points, column + 1, tuple(functions), secant)


def _changed(values: Array, signs: Array) -> Any:
    """For each sample but the first. A NaN is no change."""
    return np.abs(np.sign(values[..., 1:]) - signs) > 0


def _dips(values: Array) -> Any:
    """Two crossings between neighbouring samples would cancel. They can hide only where a function is
    nearer to zero than its curvature.
    """
    size = np.abs(values)
    left, middle, right = size[..., :-2], size[..., 1:-1], size[..., 2:]
    bend = left - 2 * middle + right
    return (np.minimum(np.minimum(left, right), middle) < bend / 4) & (np.abs(right - left) < 2 * bend)


def _sampled_change(
    values_at: Callable[..., Array], start: float, end: float, signs: Array, zooms: int
) -> Crossing | None:
    points = _spread(start, end, _SAMPLES)
    values = values_at(points)
    found = _change(points, values, signs)
    size, dips = np.abs(values), _dips(values)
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
    found = passages(function, grid, np.zeros(1), len(grid))
    assert found is not None
    return found


def passages(function: Callable[[Array], Array], grid: Array, levels: Array, most: int) -> Array | None:
    """Likewise where it reaches or leaves any of the ascending levels. None if there are more than `most`."""
    values = function(grid)
    first = levels.searchsorted(np.minimum(values[:-1], values[1:]), side="left")
    counts = levels.searchsorted(np.maximum(values[:-1], values[1:]), side="right") - first
    counts[values[:-1] == values[1:]] = 0
    if counts.sum() > 2 * most:  # a level on a point of the grid is counted on both sides of it
        return None
    cells = np.repeat(np.arange(len(counts)), counts)
    rows = np.arange(len(cells))
    level = levels[first[cells] + rows - (counts.cumsum() - counts)[cells]]
    low, high, left = grid[cells], grid[cells + 1], np.sign(values[cells] - level)
    for _ in range(_MAX_ZOOMS if len(cells) else 0):
        points = low[:, None] + (high - low)[:, None] * _ZOOM
        points[:, -1] = high
        column = np.maximum((np.sign(function(points) - level[:, None]) != left[:, None]).argmax(axis=1), 1)
        low, high = points[rows, column - 1], points[rows, column]
    # A function that is exactly on a level at a grid point passes it there, not an instant later.
    found = np.unique(np.where(left == 0, low, high))
    return found if len(found) <= most else None
