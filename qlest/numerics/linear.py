"""Structured linear systems, on LAPACK and SuperLU. SciPy is imported on first use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array, Indices

# Solves for one right-hand side, or for a column each.
Solve = Callable[[Array], Array]
# Up to this size, thousands of dense solves cost less than importing SciPy.
_SMALL = 32


class SingularError(SolverError):
    """A matrix has no inverse, or holds a number that is not finite."""


def singular() -> SingularError:
    """The error for a matrix with no inverse."""
    return SingularError("the linearised equations are singular", "Check the model and the starting values.")


def solve_dense(matrix: Array, right: Array) -> Array:
    """Raises SingularError."""
    try:
        return np.linalg.solve(matrix, right).astype(float, copy=False)
    except np.linalg.LinAlgError:
        raise singular() from None


def solve_tridiagonal(lower: Array, diagonal: Array, upper: Array, right: Array) -> Array:
    """`lower` and `upper` are one shorter than `diagonal`."""
    if (n := len(diagonal)) <= _SMALL:
        matrix = np.zeros(n * n)
        matrix[n :: n + 1], matrix[:: n + 1], matrix[1 :: n + 1] = lower, diagonal, upper
        return solve_dense(matrix.reshape(n, n), right)
    from scipy.linalg.lapack import dgtsv

    *_, solution, info = dgtsv(lower, diagonal, upper, right)
    if info:
        raise singular()
    return solution


def factor_dense(matrix: Array) -> Solve:
    """For small matrices, where solving afresh costs less than importing SciPy."""
    return lambda right: solve_dense(matrix, right)


def independent_rows(matrix: Array, weights: Array, count: int) -> list[int]:
    """So many rows that are as far from dependent as may be, with a preference for those of large weight."""
    left = matrix * (weights / (np.linalg.norm(matrix, axis=1) + 1e-300))[:, None]
    chosen: list[int] = []
    for _ in range(count):
        lengths = np.linalg.norm(left, axis=1)
        lengths[lengths < 1e-12 * weights] = 0.0
        lengths[chosen] = -1.0
        chosen.append(best := int(lengths.argmax()))
        if lengths[best] > 0:
            left -= np.outer(left @ left[best], left[best] / lengths[best] ** 2)
    return chosen


class Band:
    """Where the entries of a banded matrix go, worked out once for all matrices of one pattern.

    `rows` and `columns` broadcast to the shape of the values. Entries at one place are summed, and
    those outside the matrix are dropped. `below` and `above` count the diagonals beside the main one.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < size)
        offsets = (rows - columns) * inside
        self.size, self.below, self.above = size, int(offsets.max(initial=0)), -int(offsets.min(initial=0))
        self._height = 2 * self.below + self.above + 1  # the first `below` rows are room for the pivoting
        places = columns * self._height + (self.below + self.above + offsets)
        self._places = np.where(inside, places, size * self._height).ravel()

    def packed(self, values: Array) -> Array:
        """The array whose element [above + i - j, j] is the entry (i, j)."""
        return self._stored(values)[self.below :]

    def factor(self, values: Array) -> Solve:
        """LU factors of the matrix with these entries."""
        from scipy.linalg.lapack import dgbtrf, dgbtrs

        factors, pivots, info = dgbtrf(self._stored(values), self.below, self.above, overwrite_ab=True)
        if info:
            raise singular()
        return lambda right: dgbtrs(factors, self.below, self.above, right, pivots)[0]

    def _stored(self, values: Array) -> Array:
        sums: Any = np.bincount(self._places, values.ravel(), self.size * self._height + 1)
        return sums[:-1].reshape(self.size, self._height).T


def sparse_rows(columns: Any, weights: Any, width: int) -> Any:
    """The sparse matrix with these weights in these columns. Both broadcast to (rows, entries)."""
    from scipy.sparse import csr_array

    columns, weights = np.broadcast_arrays(columns, weights)
    starts = columns.shape[1] * np.arange(len(columns) + 1)
    matrix = csr_array((weights.astype(float).ravel(), columns.flatten(), starts), (len(columns), width))
    matrix.eliminate_zeros()
    return matrix


def factor_sparse(matrix: Any, ordering: str = "COLAMD") -> Solve:
    """LU factors, by SuperLU."""
    from scipy.sparse.linalg import splu

    matrix = matrix.tocsc()
    if not np.isfinite(matrix.data).all():
        raise singular()
    try:
        return splu(matrix, permc_spec=ordering).solve
    except RuntimeError:
        raise singular() from None
