"""The invariant-imbedding estimator for a continuous record (Hwang 1970, chapters 4 and 5).

    e' = f(e) + q Hᵀ (z - H e),    q' = J q + q Jᵀ - q Hᵀ H q,    J = df/de.

e holds the n states and parameters, z the measured values of its first entries, which H picks, and
q (n, n) is the weighting matrix. As in the thesis, both equations are integrated together by
classical Runge-Kutta with z held at the left end of each step. That is unstable if q is large;
`sequential` has the form for separate readings, and has no such limit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.runge_kutta import RK4, runge_kutta_step


class FilterPath(NamedTuple):
    """`e` (points, n) and `q` (points, n, n). They stop short if the integration broke down."""

    e: Array
    q: Array


def estimate(
    model: Callable[[Array], Sequence[float]], grid: Array, z: Array, e: Array, q: Array, substeps: int = 1
) -> FilterPath:
    """`model(e)` gives the rows of [J, f], end to end. `z` is (points, measured), NaN where not measured."""
    n = len(e)

    def rates(picked: Array, held: Array, _: float, both: Array) -> Array:
        # `both` is [q, e], so that one product corrects both.
        q, linearised = both[:, :n], np.array(model(both[:, n])).reshape(n, n + 1)
        spread = linearised[:, :n].dot(q)
        linearised[:, :n] = spread + spread.T
        return linearised - q.dot(picked * both - held)

    picks = np.zeros((len(grid), n, 1))
    picks[:, : z.shape[1], 0] = ~np.isnan(z)
    path = [np.column_stack([q, e])]
    for h, picked, values in zip((np.diff(grid) / substeps).tolist(), picks, np.nan_to_num(z), strict=False):
        both, held = path[-1], np.zeros((n, n + 1))
        held[: len(values), n] = values
        for _ in range(substeps):
            both = runge_kutta_step(RK4, partial(rates, picked, held), 0.0, both, h)
        if not (np.isfinite(both).all() and both.diagonal().min() >= 0):
            break
        path.append(both)
    whole = np.array(path)
    return FilterPath(whole[..., n], whole[..., :n])
