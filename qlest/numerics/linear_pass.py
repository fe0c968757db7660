"""S' = J(t) S + F(t) on a given mesh, by three-stage Radau IIA (Hairer and Wanner 1996, section IV.8).

S is (n, p). The equation is linear and its coefficients are known beforehand, so the
intervals are independent: each has a propagator Phi and a forcing G, and S[k+1] = Phi[k] S[k] + G[k]. With
D the matrix that differentiates the collocation cubic, an interval's stages Z solve

    sum_j D[i, j] (Z[j] - S[k]) = h (J[i] Z[i] + F[i]),    i = 1, 2, 3,    S[k+1] = Z[3].

Order five and L-stable, so stiffness asks for no finer mesh than the solution itself does. A large sparse
system solves for its stages interval by interval instead, since its propagators would be dense.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import Array, Indices
from qlest.numerics.linear import singular
from qlest.numerics.radau import DIFFERENTIATION as D
from qlest.numerics.sparse import Pattern

_MOST_DENSE = 50  # states; up to there, no sparse factors are faster
_BLOCK = 50_000  # numbers in one stack of matrices, so that it stays in the processor's cache
_FROM_THE_START, _FILL = D.sum(axis=1), np.outer(D[1:, 0], D[0, 1:])[:, :, None, None, None]

Linear = Callable[[Array], Array]


class AtNodes(NamedTuple):
    """A sparse matrix at the three nodes of each interval: `values` are shaped (entries, intervals, 3)."""

    rows: Indices
    columns: Indices
    values: Array

    def dense(self, intervals: slice, h: Array, shape: tuple[int, int]) -> Array:
        """Times h, shaped (3, intervals, *shape)."""
        matrices = np.zeros((3, len(h), *shape))
        matrices[:, :, self.rows, self.columns] = (self.values[:, intervals] * h[:, None]).T
        return matrices


def linear_pass(
    h: Array,
    J: AtNodes,
    F: AtNodes,
    S: Array,
    wanted: Indices,
    jumps: Mapping[int, Linear],
) -> Array:
    """From S at point 0, across intervals of the widths `h`, to S at the ascending `wanted` points.

    `jumps[k]` changes S on its arrival at point k.
    """
    found, slots = np.empty((len(wanted), *S.shape)), {k: slot for slot, k in enumerate(wanted.tolist())}
    advances = (_sparse if _is_sparse_faster(J, *S.shape) else _stacked)(h, J, F, *S.shape)
    stay: tuple[Linear, Array | float] = np.asarray, 0.0
    for k, (propagate, forcing) in enumerate(chain([stay], advances)):
        S = propagate(S) + forcing
        if k in jumps:
            S = jumps[k](S)
        if k in slots:
            found[slots[k]] = S
    return found


def _is_sparse_faster(J: AtNodes, n: int, p: int) -> bool:
    """By the times for an interval, in nanoseconds, that were measured on reaction networks."""
    if n <= _MOST_DENSE:
        return False
    entries = _stage_pattern(J.rows.tobytes(), J.columns.tobytes(), n).fill * (3 * n) ** 2
    return entries * (40 + p) < n**2 * (60 + 0.4 * n + 0.2 * p)


def _stacked(h: Array, J: AtNodes, F: AtNodes, n: int, p: int) -> Iterator[tuple[Linear, Array | float]]:
    count = max(_BLOCK // (n * max(n, p)), 1)
    for first in range(0, len(h), count):
        block = slice(first, first + count)
        W = _last_row_of_inverse(J.dense(block, h[block], (n, n)))
        Phi = (_FROM_THE_START @ W.reshape(3, -1)).reshape(-1, n, n)
        G = (W @ F.dense(block, h[block], (n, p))).sum(axis=0)
        yield from zip([each.dot for each in Phi], G, strict=True)


def _last_row_of_inverse(hJ: Array) -> Array:
    """The three blocks that give the last stage. Off its diagonal the stage matrix has only multiples of
    the identity, so eliminating by blocks takes a third of the time of factoring it whole.
    """
    blocks, W = D[:, :, None, None, None] * np.eye(hJ.shape[-1]), np.empty_like(hJ)
    try:
        P = np.linalg.inv(blocks[0, 0] - hJ[0])
        (a, b), (c, d) = blocks[1:, 1:] - _FILL * P
        T = c @ np.linalg.inv(a - hJ[1])
        W[2] = np.linalg.inv(d - hJ[2] - T @ b)
    except np.linalg.LinAlgError:
        raise singular() from None
    W[1] = -(W[2] @ T)
    W[0] = (-D[1, 0] * W[1] - D[2, 0] * W[2]) @ P
    return W


def _sparse(h: Array, J: AtNodes, F: AtNodes, n: int, p: int) -> Iterator[tuple[Linear, Array | float]]:
    pattern, inertia = _stage_pattern(J.rows.tobytes(), J.columns.tobytes(), n), np.repeat(-D.ravel(), n)

    def advance(k: int, S: Array) -> Array:
        right = _FROM_THE_START[:, None] * S.T[:, None]
        right[F.columns, :, F.rows] += h[k] * F.values[:, k]
        solve = pattern.factor(np.append(inertia, h[k] * J.values[:, k]), 0.0)
        return solve(right.reshape(p, 3 * n))[:, 2 * n :].T

    return ((partial(advance, k), 0.0) for k in range(len(h)))


@lru_cache(maxsize=64)
def _stage_pattern(rows: bytes, columns: bytes, n: int) -> Pattern:
    """The entries of D for each state, and then those of J at each stage."""
    i, j, state = (axis.ravel() for axis in np.indices((3, 3, n)))
    J_rows, J_columns = (np.frombuffer(each, int)[:, None] + n * np.arange(3) for each in (rows, columns))
    return Pattern(np.append(n * i + state, J_rows), np.append(n * j + state, J_columns), 3 * n)
