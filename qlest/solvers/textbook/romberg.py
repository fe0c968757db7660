"""Romberg integration, as in SIMPS2 (Kjær 1965).

Level k is the trapezoidal rule on 2^k intervals, extrapolated k times. The levels end when an
estimate differs from the one before by less than the tolerance times its size.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import EPSILON, Array
from qlest.numerics.refinement import richardson

# SIMPS2's test can never pass for an integral of zero, so a change of this many roundings passes too.
_ROUNDINGS = 8


class Levels(NamedTuple):
    """The trapezoidal sum and the extrapolated estimate of levels 0, 1, 2 and so on."""

    trapezoids: list[float]
    estimates: list[float]
    converged: bool


def romberg(f: Callable[[Array], Array], a: float, b: float, tolerance: float, max_level: int) -> Levels:
    """The integral of a vectorised f from a to b."""
    values = f(np.array([a, b]))
    row = [(b - a) * math.fsum(values / 2)]
    trapezoids, estimates = [row[0]], [row[0]]
    for level in range(1, max_level + 1):
        h = (b - a) / 2**level
        values = f(a + h * np.arange(1, 2**level, 2))
        coarser, row = row, [row[0] / 2 + math.fsum(h * values)]
        for k, entry in enumerate(coarser, 1):
            row.append(richardson(entry, row[-1], 4**k))
        trapezoids.append(row[0])
        estimates.append(row[-1])
        rounding = _ROUNDINGS * EPSILON * np.abs(h * values).sum()
        # Three points agree by chance too easily, so level 1 is never the last.
        if level > 1 and abs(row[-1] - coarser[-1]) <= max(tolerance * abs(row[-1]), rounding):
            return Levels(trapezoids, estimates, True)
    return Levels(trapezoids, estimates, False)
