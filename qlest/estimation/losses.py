"""Robust losses of a residual z in standard deviations. Each is z^2 near zero.

The constants make each 95% as efficient as least squares on normal errors (Holland and Welsch 1977).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import Array

_HUBER, _CAUCHY = 1.345, 2.385
_MEDIAN_DEVIATION = 0.6744897501960817  # of a standard normal variable


class Loss(NamedTuple):
    """`weight` is half the slope, over z; `curvature` is half the second derivative."""

    value: Array
    weight: Array
    curvature: Array


def _huber(z: Array) -> Loss:
    inner = np.minimum(np.abs(z), _HUBER)
    return Loss(
        inner * (2 * np.abs(z) - inner),
        _HUBER / np.maximum(np.abs(z), _HUBER),
        (inner < _HUBER).astype(float),
    )


def _cauchy(z: Array) -> Loss:
    u = (z / _CAUCHY) ** 2
    return Loss(_CAUCHY**2 * np.log1p(u), 1 / (1 + u), (1 - u) / (1 + u) ** 2)


LOSSES: dict[str, Callable[[Array], Loss]] = {"huber": _huber, "cauchy": _cauchy}


def robust_sigma(residuals: Array, fitted: int) -> float:
    """From the median size, leaving out as many of the smallest as the `fitted` parameters can null."""
    sizes = np.sort(np.abs(residuals))[max(min(fitted - 1, len(residuals) // 2), 0) :]
    return float(np.median(sizes)) / _MEDIAN_DEVIATION
