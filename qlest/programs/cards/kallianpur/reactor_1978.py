"""The order in which the 1978 reactor program does its arithmetic.

Mathematically these three functions equal their counterparts in `quasilinear`, `runge_kutta` and
`superposition`. In six hexadecimal digits the grouping of each sum and product changes the printed
digits, because the first iteration is singular and its result is pure round-off.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qlest.programs.cards.ibm360 import singles


def linearised(curves: Any, parameters: Any) -> Any:
    """The slopes of x' and y' by x, y, R and P, and the constant terms, about the curves u and v."""
    (u, v), (r, p) = curves.T, parameters
    w = u * u
    rows = singles(np.zeros((len(u), 2, 5)))
    rows[:, 0, 1], rows[:, 1, 1] = singles(1), p
    rows[:, 1, 0], rows[:, 1, 2], rows[:, 1, 3] = u * (2 * p * r), w * p, v + w * r
    rows[:, 1, 4] = -(w * (3 * p * r) + v * p)
    return rows


def classical_step(rates: Callable[[Any, Any], Any], t: Any, z: Any, h: Any) -> Any:
    """The thesis calls it Gill's method. The rates do not depend on t."""
    k1 = rates(t, z) * h
    k2 = rates(t, z + k1 * 0.5) * h
    k3 = rates(t, z + k2 * 0.5) * h
    k4 = rates(t, z + k3) * h
    return z + (k1 + (k2 + k3) * 2 + k4) / 6


def normal_equations(sensitivities: Any, target: Any, previous: Any) -> Any:
    """R by Cramer's rule, then P from the first equation. Singular equations give round-off, or raise."""
    ((s22, s23), (_, s33)), (g2, g3) = sensitivities.T @ sensitivities, sensitivities.T @ target
    r = (s33 * g2 - s23 * g3) / (s22 * s33 - s23 * s23)
    return np.array([r, (g2 - s22 * r) / s23])
