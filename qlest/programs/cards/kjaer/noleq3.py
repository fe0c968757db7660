"""NOLEQ3, the root finder of DE-1 and of program d-220 (Kjær 1965, section 3.1.3), for g(s) = 0.

It is Newton's method with forward differences over fixed increments. The book prints every trial, so the
steps are not damped, and a long correction is cut to a number of increments instead. The book does not
list the procedure: its rules are inferred from those trials.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.linear import solve_dense
from qlest.numerics.newton import full_step_newton
from qlest.solvers.textbook.shooting import Aim

MAX_CYCLES = 50
_SHOOTING_LIMIT = 10  # increments that one correction may span in d-220
_SHOOTING_TOLERANCE = 1e-8  # of a start or its increment, unless one is stated


def noleq3(
    residual: Callable[[Array], Array], start: Array, increments: Array, tolerances: Array, step_limit: float
) -> Array:
    """Each cycle evaluates s, then s with each unknown in turn raised by its increment.

    A correction of more than `step_limit` increments is scaled down as a whole. The last one, which is
    within the tolerances, is not applied.
    """

    def correction(s: Array) -> Array:
        base = residual(s)
        changes = np.array([residual(s + raised) - base for raised in np.diag(increments)]).T
        in_increments = solve_dense(changes, -base)
        return increments * in_increments / max(1.0, np.abs(in_increments).max() / step_limit)

    # A correction that was cut must never pass for a small one.
    allowed = np.minimum(tolerances, 0.99 * step_limit * np.abs(increments))
    return full_step_newton(correction, start, lambda _: allowed, MAX_CYCLES).x


def shooting_update(aim: Aim) -> None:
    """NOLEQ3 as an update of `method: shooting`. The first two starts give the increments."""
    increments = aim.second - aim.first
    usual = _SHOOTING_TOLERANCE * np.maximum(np.abs(aim.first), np.abs(increments))
    tolerances = np.where(aim.tolerances > 0, aim.tolerances, usual)
    aim.whole(noleq3(lambda s: aim.whole(s).misses, aim.first, increments, tolerances, _SHOOTING_LIMIT))
