"""Piecewise polynomials through samples at Chebyshev points: dense output for any integrator."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import Array, Indices

DEGREE = 7
# Shares of an interval, without its start.
_SHARES = (1 - np.cos(np.pi * np.arange(1, DEGREE + 1) / DEGREE)) / 2
_INTO_COEFFICIENTS = np.linalg.inv(np.vander(2 * _SHARES - 1, increasing=True)) / _SHARES


class Piecewise(NamedTuple):
    """On interval i, at the share s of its width, y = values[i] + s * sum_k coefficients[i, k] (2s - 1)^k.

    That form is exact at the knots, and keeps a constant exactly constant.
    """

    knots: Array
    values: Array
    coefficients: Array

    def states(self, times: Array) -> Array:
        """Shaped (times, states). Beyond the knots, the nearest polynomial goes on."""
        i, _, s = self._located(times)
        powers = s[:, None] * np.vander(2 * s - 1, DEGREE, increasing=True)
        found = self.values[i] + (powers[:, None] @ self.coefficients[i])[:, 0]
        found[times == self.knots[-1]] = self.values[-1]
        return found

    def slopes(self, times: Array) -> Array:
        """The derivative of `states`."""
        i, width, s = self._located(times)
        powers = np.vander(2 * s - 1, DEGREE, increasing=True)
        powers[:, 1:] += 2 * s[:, None] * np.arange(1, DEGREE) * powers[:, :-1]
        return (powers[:, None] @ self.coefficients[i])[:, 0] / width[:, None]

    def _located(self, times: Array) -> tuple[Indices, Array, Array]:
        i = self.knots[1:-1].searchsorted(times, side="right")
        width = self.knots[i + 1] - self.knots[i]
        return i, width, (times - self.knots[i]) / width


def sample_points(knots: Array) -> Array:
    """Where `through` needs the solution: ascending, after the first knot and up to the last."""
    points = knots[:-1, None] + (knots[1:] - knots[:-1])[:, None] * _SHARES
    points[:, -1] = knots[1:]
    return points.ravel()


def through(knots: Array, start: Array, rows: Array) -> Piecewise:
    """From the state at the first knot, and a row for each of the `sample_points`."""
    samples = rows.reshape(len(knots) - 1, DEGREE, -1)
    values = np.concatenate([start[None], samples[:, -1]])
    return Piecewise(knots, values, _INTO_COEFFICIENTS @ (samples - values[:-1, None]))


def resampled(knots: Array, states: Callable[[Array], Array]) -> Piecewise:
    """Any interpolant of at most this degree between the knots."""
    rows = states(np.append(knots[0], sample_points(knots)))
    return through(knots, rows[0], rows[1:])
