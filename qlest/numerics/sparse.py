"""Many sparse matrices of one pattern, shift * I - A, factored by SuperLU (Demmel and others 1999).

Finding an order that keeps the factors sparse costs several times as much as the factoring, so it is done
once. The pivots are on the diagonal, unless one is zero. They then keep to that order and do not depend on
the units of the unknowns, and the shift of an implicit step keeps them large enough.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qlest.numerics.arrays import Array, Indices
from qlest.numerics.linear import Solve, singular


class Pattern:
    """The places of the entries of A; those at one place are summed. `fill` is the share of the matrix that
    its factors take.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        self.rows, self.columns, self.size = rows, columns, size
        self._lay_out(np.arange(size))
        trial = _factors(self._matrix(np.ones(len(rows)), len(rows) + 1.0), "MMD_AT_PLUS_A")
        self._lay_out(trial.perm_c.astype(int))
        self.fill = trial.nnz / size**2

    def _lay_out(self, position: Indices) -> None:
        """By columns, with unknown i at `position[i]`."""
        n, self._position, self._order = self.size, position, position.argsort()
        keys = np.append(n * position[self.columns] + position[self.rows], (n + 1) * np.arange(n))
        keys, places = np.unique(keys, return_inverse=True)
        self._places, self._diagonal = places[:-n], places[-n:]
        self._structure = (keys % n).astype(np.intc), keys.searchsorted(n * np.arange(n + 1)).astype(np.intc)

    def _matrix(self, entries: Array, shift: complex) -> Any:
        from scipy.sparse import csc_array

        data = np.bincount(self._places, -entries, len(self._structure[0])).astype(type(shift), copy=False)
        data[self._diagonal] += shift
        return csc_array((data, *self._structure), (self.size, self.size))

    def factor(self, entries: Array, shift: complex) -> Solve:
        """Of shift * I - A, for one right-hand side or a row each. Raises SingularError."""
        factors = _factors(self._matrix(entries, shift), "NATURAL")
        return lambda right: factors.solve(right.take(self._order, -1).T).T.take(self._position, -1)


def _factors(matrix: Any, ordering: str) -> Any:
    from scipy.sparse.linalg import splu

    try:  # few columns of a network are alike, so it does not pay to gather them into blocks
        return splu(matrix, ordering, 0.0, relax=1, panel_size=1, options={"SymmetricMode": True})
    except RuntimeError:
        raise singular() from None


class SparsePencil(NamedTuple):
    """shift * I - J: the Linearisation of y' = f(t, y)."""

    pattern: Pattern
    entries: Array

    def inertia(self, rate: Array) -> Array:
        return rate

    def magnitudes(self, y: Array) -> Array:
        terms = np.abs(self.entries * y[self.pattern.columns])
        return np.bincount(self.pattern.rows, terms, self.pattern.size).astype(float)

    def factor(self, shift: complex) -> Solve:
        return self.pattern.factor(self.entries, shift)
