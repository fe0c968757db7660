"""Jacobians of equations that come in rows, each of which depends only on the rows near it.

`blocks[k, r]` holds the derivatives of row r's equations by the unknowns of row r + ahead - k, so that k
runs from `ahead` rows up the column to the farthest row below.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.linear import Band


def without_vapour(blocks: Array, width: int, memory: int) -> Array:
    """Eliminate each row's unknowns after the first `width`, from blocks that reach two rows each way.

    Those unknowns, the vapour, follow from the vapour below and from the next row each way. What a row
    does to the vapour is followed `memory` rows upward and then dropped, which keeps the result banded.
    It is dropped from a stream, not from a balance, so the result still conserves every component.
    """
    own = blocks[2, :, width:, width:]
    direct = -np.linalg.solve(own, blocks[1:4, :, width:, :width])
    passed_up = -np.linalg.solve(own, blocks[3, :, width:, width:])
    vapour = np.zeros((memory + 2, *direct.shape[1:]))
    vapour[:3] = direct[: memory + 2]
    for k in range(1, memory + 2):
        vapour[k, 1:] += passed_up[1:] @ vapour[k - 1, :-1]
    reduced = np.zeros((memory + 5, blocks.shape[1], width, width))
    reduced[:5] = blocks[..., :width, :width]
    for k in range(1, 5):
        reduced[k - 1 : k + memory + 1] += blocks[k, :, :width, width:] @ np.roll(vapour, k - 2, axis=1)
    return reduced


@lru_cache(maxsize=4)
def block_band(count: int, rows: int, width: int, ahead: int) -> Band:
    """Where the entries of `count` blocks to a row lie in the whole matrix."""
    k, row, i, j = np.ogrid[:count, :rows, :width, :width]
    return Band(row * width + i, (row + ahead - k) * width + j, rows * width)
