"""Linear least squares, one group of readings after another.

This is Hwang's (1970) estimator for separate readings, in information form (Bierman 1977, Factorization
Methods for Discrete Sequential Estimation). Its weighting matrix q is never integrated or subtracted
from, which is where his overflows and a Kalman filter loses definiteness.

The unknowns u are measured in units of a square root of q at the start, so that q begins as the identity,
and each reading a'u = b adds a a' to the inverse of q.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import Array, Indices

_MOST_GAIN = 1e8  # of information; beyond it, the identity that it is added to would lose half its digits


class Updates(NamedTuple):
    """For m groups and n unknowns: `u` (m, n); `roots` (m, n, n), with q = root root'; and `costs` (m),
    the least of |u|^2 + |A u - b|^2.
    """

    u: Array
    roots: Array
    costs: Array


def updates(A: Array, b: Array, counts: Indices) -> Updates | None:
    """The estimates from the first `counts[i]` rows of A u = b, each of unit variance.

    None if those rows say so much more than was known that the caller must start afresh from them.
    """
    if not np.sum(A * A) < _MOST_GAIN or not np.isfinite(b @ b):
        return None

    def summed(terms: Array) -> Array:
        return np.concatenate([np.zeros((1, *terms.shape[1:])), terms.cumsum(axis=0)])[counts]

    information = np.eye(A.shape[1]) + summed(A[:, :, None] * A[:, None, :])
    roots = np.linalg.inv(np.linalg.cholesky(information)).transpose(0, 2, 1)
    pull = np.einsum("mi,mij->mj", summed(A * b[:, None]), roots)
    costs = np.maximum(summed(b * b) - np.sum(pull**2, axis=1), 0)
    return Updates(np.einsum("mij,mj->mi", roots, pull), roots, costs)
