"""Explicit Runge-Kutta methods with a fixed step."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple


class Tableau(NamedTuple):
    """Butcher's coefficients: a row of `a` for each stage, and the weights `b`."""

    order: int
    a: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]


_ROOT_HALF = math.sqrt(0.5)

EULER = Tableau(1, ((),), (1,))
RK4 = Tableau(4, ((), (1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
GILL = Tableau(
    4,
    ((), (1 / 2,), (_ROOT_HALF - 1 / 2, 1 - _ROOT_HALF), (0, -_ROOT_HALF, 1 + _ROOT_HALF)),
    (1 / 6, (1 - _ROOT_HALF) / 3, (1 + _ROOT_HALF) / 3, 1 / 6),
)


def runge_kutta_step(tableau: Tableau, rates: Callable[[Any, Any], Any], t: Any, y: Any, h: Any) -> Any:
    """y at t + h, for y' = rates(t, y). `y` and the rates are arrays of any one shape."""
    slopes: list[Any] = []
    for row in tableau.a:
        slopes.append(rates(t + sum(row) * h, moved(y, h, row, slopes)))
    return moved(y, h, tableau.b, slopes)


def moved(y: Any, h: Any, weights: tuple[float, ...], slopes: list[Any]) -> Any:
    """y plus h times the weighted slopes."""
    terms = [weight * slope for weight, slope in zip(weights, slopes, strict=True) if weight]
    return y + h * sum(terms[1:], terms[0]) if terms else y
