"""Jacobians by central differences, for equations that have no formulas to differentiate.

Unknowns that share no equation move together (Curtis, Powell and Reid 1974, J. Inst. Math. Appl. 13).
All moves are made in one call, so the equations must take any leading axes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qlest.numerics.arrays import Array


def difference_blocks(equations: Callable[[Array], Array], z: Array, steps: Array, ahead: int) -> Array:
    """For unknowns shaped (rows, width), where a row's equations reach `ahead` rows each way.

    Block [k, r] holds the derivatives of row r's equations by the unknowns of row r + ahead - k.
    """
    rows, width = z.shape
    period = 2 * ahead + 1
    row = np.arange(rows)
    moves = np.zeros((period, width, rows, width))
    moves[row % period, :, row, :] = steps[:, :, None] * np.eye(width)
    raised, lowered = equations(np.stack([z + moves, z - moves]))
    neighbour = row + np.arange(ahead, -ahead - 1, -1)[:, None]
    changes = (raised - lowered)[neighbour % period, :, row, :] / (2 * steps[neighbour % rows, :, None])
    return changes.swapaxes(-1, -2)


def difference_jacobian(equations: Callable[[Array], Array], x: Array, steps: Array | float) -> Array:
    """The dense case: shaped (equations, unknowns), for a vector x."""
    return difference_blocks(equations, x[None], np.broadcast_to(steps, (1, len(x))), 0)[0, 0]
