"""The difference schemes of the 1976 wet-press report (Han and Chang; programs by Nelson), for

    du/dt = A(u) (du/dw)² + B(u) d²u/dw²,    du/dw = 0 at the first node,    u given at the last.

With d = u[i+1] - u[i-1], s = u[i+1] - 2 u[i] + u[i-1], F = A d²/4 + B s and lam = dt/dw², a step adds
lam F (EXPL) or lam (F_old + F_new)/2 (CN1 to CN3). Both are of second order in w.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.numerics.linear import solve_tridiagonal
from qlest.numerics.newton import full_step_newton

# u -> A and B, then dA/du and dB/du for Crank-Nicolson; a row each.
Coefficients = Callable[[Array], Array]

STABILITY_LIMIT = 0.5  # of lam B


class UnstableError(SolverError):
    """The explicit step is too long."""


def explicit_step(coefficients: Coefficients, u: Array, end: float, lam: float) -> Array:
    """The next profile, whose last value is `end`. First order in time."""
    a, b = coefficients(u[:-1])
    if lam * b.max() > STABILITY_LIMIT:
        raise UnstableError(f"the explicit step is unstable: lambda*B is above {STABILITY_LIMIT}")
    d, s = _differences(u)
    return np.concatenate((u[:-1] + lam * (a * d * d / 4 + b * s), (end,)))


def crank_nicolson_step(
    coefficients: Coefficients, u: Array, end: float, lam: float, tolerance: float, max_iterations: int
) -> tuple[Array, int]:
    """The next profile and its count of Newton iterations. Second order in time.

    The iteration starts from `u`, and ends once the squared relative corrections sum to less than
    `tolerance`: each is held to an equal share of it.
    """
    old = u[:-1]
    at_old = coefficients(old)
    d, s = _differences(u)
    known = 2 * old + lam * (at_old[0] * d * d / 4 + at_old[1] * s)
    trial = np.concatenate((old, (end,)))

    def correction(new: Array) -> Array:
        a, b, a_slope, b_slope = lam * (at_old if new is old else coefficients(new))
        trial[:-1] = new
        d, s = _differences(trial)
        squares, drift = d * d / 4, a * d / 2
        lower, upper = b - drift, b + drift
        upper[0] += lower[0]  # the node before the first mirrors the second
        diagonal = a_slope * squares + b_slope * s - 2 * (b + 1)
        return solve_tridiagonal(lower[1:], diagonal, upper[:-1], 2 * new - known - a * squares - b * s)

    share = math.sqrt(tolerance / len(old))
    root = full_step_newton(correction, old, lambda new: share * np.abs(new), max_iterations)
    trial[:-1] = root.x + root.correction
    return trial, root.iterations


def _differences(u: Array) -> tuple[Array, Array]:
    """d and s at every node but the last."""
    ahead = u[1:] - u[:-1]
    behind = np.concatenate((-ahead[:1], ahead[:-1]))
    return ahead + behind, ahead - behind
