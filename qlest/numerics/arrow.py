"""Block-arrow matrices: the Jacobian of many blocks of residuals that share only a few unknowns.

| A1          S1 |    Each block has its own unknowns, with the columns A, and a part S in the shared ones.
|     A2      S2 |    Least squares eliminates each block's own unknowns by its own small factorisation,
|         A3  S3 |    and leaves a problem in the shared ones (Björck 1996, Numerical Methods for Least
                      Squares Problems, 6.3). Work and memory grow in proportion to the blocks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlest.numerics.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Arrow:
    """Row i has the entries `values[i]` in the columns `places[blocks[i]]`, and is otherwise zero.

    The places that are `own` differ from block to block, and the others are the same in all. A place equal to
    `width` is of a column that was left out. The operators are those of an array, as far as they go.
    """

    values: Array
    blocks: Indices
    places: Indices
    own: Mask
    width: int

    __array_ufunc__ = None  # so that `vector @ self` comes here

    @cached_property
    def columns(self) -> Indices:
        """Of each of the values."""
        return self.places[self.blocks]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.width

    def __len__(self) -> int:
        return len(self.values)

    def __matmul__(self, vector: Array | Mask) -> Array:
        return np.einsum("ij,ij->i", self.values, np.append(vector, 0.0)[self.columns])

    def __rmatmul__(self, vector: Array | Mask) -> Array:
        return self._column_sums(self.values * vector[:, None])

    def __mul__(self, factors: Array | float) -> Arrow:
        """By a number, by a factor for each column, or by a column of factors for the rows."""
        if np.ndim(factors) == 1:
            factors = np.append(factors, 0.0)[self.columns]
        return replace(self, values=self.values * factors)

    def __abs__(self) -> Arrow:
        return replace(self, values=np.abs(self.values))

    def __getitem__(self, index: slice | tuple[slice, Mask]) -> Arrow:
        """A span of rows; or all rows, and the columns that a mask keeps."""
        if isinstance(index, slice):
            return replace(self, values=self.values[index], blocks=self.blocks[index])
        kept = np.append(index[1], False)
        width = int(kept.sum())
        places = np.where(kept, np.cumsum(kept) - 1, width)[self.places]
        return Arrow(np.where(kept[self.columns], self.values, 0.0), self.blocks, places, self.own, width)

    def any(self) -> bool:
        return bool(self.values.any())

    def sum(self) -> float:
        return float(self.values.sum())

    def column_lengths(self) -> Array:
        peaks = np.zeros(self.width + 1)
        np.maximum.at(peaks, self.columns, np.abs(self.values))
        scaled = self.values / np.where(peaks > 0, peaks, 1.0)[self.columns]
        return peaks[:-1] * np.sqrt(self._column_sums(scaled**2))

    def _column_sums(self, entries: Array) -> Array:
        return np.bincount(self.columns.ravel(), entries.ravel(), self.width + 1)[:-1].astype(float)


Matrix = Array | Arrow


def stacked_rows(parts: Sequence[Any]) -> Any:
    """Matrices of one kind and one width, each below the one before."""
    if not isinstance(parts[0], Arrow):
        return np.vstack(parts)
    values, blocks = (
        np.vstack([each.values for each in parts]),
        np.concatenate([each.blocks for each in parts]),
    )
    return replace(parts[0], values=values, blocks=blocks)


def triangle(matrix: Array) -> Array:
    """R of its QR factorisation; of each, for a stack of matrices."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


class Eliminated(NamedTuple):
    """An orthogonal transformation of |r + J s|^2, with G blocks of k own unknowns, and n shared ones:

        the sum over the blocks of |singular * (Vt @ own) + B @ shared + q|^2, plus |rest @ shared + rest_q|^2

    and a constant. A singular value that counts as zero is zero, and so is the rest of its row.
    """

    singular: Array  # (G, k)
    Vt: Array  # (G, k, k)
    B: Array  # (G, k, n)
    q: Array  # (G, k)
    rest: Array  # (at most n + 1, n)
    rest_q: Array
    own_places: Indices  # (G, k)
    shared_places: Indices  # (n,)
    width: int

    @property
    def inverses(self) -> Array:
        """Of the singular values; zero where they are."""
        return np.divide(1, self.singular, out=np.zeros_like(self.singular), where=self.singular > 0)

    @property
    def coupling(self) -> Array:
        """(G, k, n): how far each block's own unknowns fall as a shared one rises, to make up for it."""
        return self.Vt.swapaxes(1, 2) @ (self.inverses[:, :, None] * self.B)

    def split(self, vectors: Array) -> tuple[Array, Array]:
        """The own and the shared parts, of vectors along the last axis."""
        padded = np.concatenate([vectors, np.zeros((*vectors.shape[:-1], 1))], axis=-1)
        return padded[..., self.own_places], padded[..., self.shared_places]

    def joined(self, own: Array, shared: Array) -> Array:
        vector = np.zeros(self.width + 1)
        vector[self.own_places], vector[self.shared_places] = own, shared
        return vector[:-1]


def eliminated(J: Arrow, r: Array, tolerance: float) -> Eliminated:
    """A block's own directions in which J is below `tolerance` count as zero."""
    k, (count, d) = int(J.own.sum()), J.places.shape
    rows = np.column_stack([J.values[:, J.own], J.values[:, ~J.own], r])
    order, sizes = np.argsort(J.blocks, kind="stable"), np.bincount(J.blocks, minlength=count)
    firsts, triangles = np.cumsum(sizes) - sizes, np.zeros((count, d + 1, d + 1))
    for size in np.unique(sizes[sizes > 0]).tolist():  # blocks of one size are factored in one call
        alike = np.flatnonzero(sizes == size)
        triangles[alike, :size] = triangle(rows[order[firsts[alike, None] + np.arange(size)]])
    U, singular, Vt = np.linalg.svd(triangles[:, :k, :k])
    right, seen = U.swapaxes(1, 2) @ triangles[:, :k, k:], singular > tolerance
    rest = triangle(np.vstack([right[~seen], triangles[:, k:, k:].reshape(-1, d + 1 - k)]))
    right[~seen] = 0.0
    places = J.places[:, J.own], J.places[0, ~J.own]
    return Eliminated(
        singular * seen, Vt, right[..., :-1], right[..., -1], rest[:, :-1], rest[:, -1], *places, J.width
    )


def shared_directions(found: Eliminated) -> tuple[Array, Array, Array, Array]:
    """A singular value decomposition for the shared unknowns, with the own ones making up for them:
    `rest @ V = U * singular` and `dual @ V = I`. A column of V, with what the own unknowns do, has length 1.
    """
    n = len(found.shared_places)
    metric = triangle(np.vstack([np.eye(n), found.coupling.reshape(found.q.size, n)]))
    inverse = np.linalg.inv(metric)
    U, singular, Vt = np.linalg.svd(found.rest @ inverse, full_matrices=False)
    return U, singular, inverse @ Vt.T, Vt @ metric


def reduced(J: Arrow, r: Array, tolerance: float) -> tuple[Arrow, Array]:
    """R and q, with a row for each direction in which J is above `tolerance`, so that |r + J s|^2 is
    |q + R s|^2 and a constant.
    """
    found = eliminated(J, r, tolerance)
    U, singular, _, dual = shared_directions(found)
    seen, kept = found.singular > 0, singular > tolerance
    values = np.zeros((seen.sum() + kept.sum(), len(J.own)))
    values[: seen.sum(), J.own] = (found.singular[:, :, None] * found.Vt)[seen]
    values[:, ~J.own] = np.vstack([found.B[seen], singular[kept, None] * dual[kept]])
    blocks = np.append(np.nonzero(seen)[0], np.zeros(kept.sum(), dtype=int))
    return replace(J, values=values, blocks=blocks), np.append(found.q[seen], found.rest_q @ U[:, kept])


class Damped:
    """Solves with J'J + λI, on the directions that are seen."""

    def __init__(self, found: Eliminated, damping: float, tolerance: float) -> None:
        self.found = found
        squares = np.where(found.singular > 0, found.singular**2 + damping, np.inf)
        self.inverses, self.pulls = 1 / squares, (found.singular / squares)[:, :, None] * found.B
        left = np.sqrt(damping / squares)[:, :, None] * found.B  # what the damping leaves of a block's rows
        rows = np.vstack([found.rest, left.reshape(found.q.size, len(found.shared_places))])
        _, singular, self.Vt = np.linalg.svd(rows, full_matrices=False)
        self.squares = np.where(singular > tolerance, singular**2 + damping, np.inf)

    def __call__(self, vector: Array) -> Array:
        own, shared = self.found.split(vector)
        turned = np.einsum("gij,gj->gi", self.found.Vt, own)
        shared = (self.Vt @ (shared - np.einsum("gi,gin->n", turned, self.pulls)) / self.squares) @ self.Vt
        turned = self.inverses * turned - self.pulls @ shared
        return self.found.joined(np.einsum("gi,gij->gj", turned, self.found.Vt), shared)
