"""A boundary-value problem, as the collocation solver sees it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qlest.numerics.arrays import Array


@dataclass(frozen=True)
class BoundaryProblem:
    """y' = f(x, y, p) for n states and m parameters, with conditions g(y(points), p) = 0.

    `rates(x, y, p)` takes y shaped (n, *x.shape) and gives f in that shape; `slopes` gives the
    derivatives by y and then by p, shaped (n, n + m, *x.shape). `conditions(values, p)` takes the
    states at each point in turn, flat; `condition_slopes` gives its derivatives by those and by p.
    """

    rates: Callable[[Array, Array, Array], Array]
    slopes: Callable[[Array, Array, Array], Array]
    conditions: Callable[[Array, Array], Array]
    condition_slopes: Callable[[Array, Array], Array]
    points: Array
    involved: NDArray[np.bool_]  # (conditions, points): whether a condition holds a state at a point
    fixed: Array  # ascending points that every mesh keeps: the ends, `points`, and switches
    free: tuple[int, ...] = ()  # the parameters to solve for; there is an extra condition for each
    chains: tuple[tuple[int, int], ...] = ()  # (i, j) where state j is just the derivative of state i
    linear: bool = False
    # Like `rates`, for what they divide by. Newton's method must not jump a pole, as of y/(K + y).
    divisors: Callable[[Array, Array, Array], Array] | None = None
    # Like `rates`, for the arguments of rounded switches in units of their widths: the mesh resolves them.
    switches: Callable[[Array, Array, Array], Array] | None = None

    @property
    def length(self) -> float:
        return float(self.fixed[-1] - self.fixed[0])
