"""Whether a solution has reached its steady state.

Small rates prove nothing, since the state may be creeping a long way. So it must also stay where it is
under implicit Euler steps of any length that rounding allows.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qlest.numerics.arrays import EPSILON, Array
from qlest.numerics.linear import SingularError, solve_dense

_LENGTHS = (1e4, 1e8, 1e12)  # in units of the fastest time scale


def is_settled(rates: Array, jacobian: Array, y: Array, allowed: Array, elapsed: float) -> bool:
    """`rates` are shaped (states, any), and each column must pass. `allowed` is each state's error."""
    rounding = 16 * EPSILON * np.abs(jacobian) @ np.abs(y)
    for h in _steps(jacobian, elapsed):
        try:
            inverse = solve_dense(np.eye(len(y)) / h - jacobian, np.eye(len(y)))
        except SingularError:  # rounding does not allow a step so long
            continue
        if not (np.abs(inverse @ rates).max(axis=1) <= allowed + np.abs(inverse) @ rounding).all():
            return False
    return True


def _steps(jacobian: Array, elapsed: float) -> Iterator[float]:
    """The first shows most unrest, and so mostly spares a large system its eigenvalues."""
    yield 100 * elapsed
    fastest = max(np.abs(np.linalg.eigvals(jacobian)).max(), 1 / elapsed)
    yield from (length / fastest for length in _LENGTHS)
