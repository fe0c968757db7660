"""Newton's method for F(x) = 0, given the residual F and a factorisation of its Jacobian J.

`newton` is the one that the general solvers share. It damps its steps by the natural monotonicity test,
which no scaling of the equations affects (Deuflhard 2004, Newton Methods for Nonlinear Problems, 3.3).
`pseudo_transient` brings a poor start within its reach (Kelley and Keyes 1998, SIAM J. Numer. Anal. 35).
`full_step_newton` is for the documents' iterations, whose every step is printed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array, Mask
from qlest.numerics.linear import Solve

# What a change of each unknown is measured against at x. It broadcasts to x, and `inf` leaves one out.
Sizes = Callable[[Array], Array | float]
Factors = TypeVar("Factors", bound=Solve)

_KEPT_SHARE = 0.01  # of a positive unknown, by a step that would take it to zero or beyond
_NIL = 1e-20  # of its size: a positive unknown below this cannot be told from zero
# Relative to the sizes: what a step in false time aims to change, and the most that it may.
_AIMED_CHANGE, _MOST_CHANGE = 0.3, 0.6
_SHORTENING = 8.0


@dataclass(frozen=True)
class NewtonRoot(Generic[Factors]):
    """`factors` are the last that were made, at most one step before `x`."""

    x: Array
    iterations: int
    factors: Factors


class NoConvergenceError(SolverError):
    """`last` is the latest iterate."""

    def __init__(self, cause: str, last: Array) -> None:
        super().__init__(cause, "Start nearer the solution, or check that there is one.")
        self.last = last


def newton(
    residual: Callable[[Array], Array],
    factor: Callable[[Array], Factors],
    start: Array,
    sizes: Sizes,
    tolerance: float,
    max_iterations: int = 40,
    least_damping: float = 1e-4,
    positive: Mask | None = None,
) -> NewtonRoot[Factors]:
    """Iterate until no correction exceeds `tolerance` times its unknown's size. x may have any shape.

    `factor(x)` gives a function that solves with J(x), or raises SingularError. A step is accepted if the
    correction that the same factors give at its end is shorter; a residual that is not finite shortens it.
    Unknowns marked `positive` must start so, and stay so. With sizes of |x| they may lie decades apart.
    """
    x, values, damping = start, residual(start), 1.0
    for iteration in range(1, max_iterations + 1):
        solve = factor(x)
        step, here = solve(-values), sizes(x)
        if not np.isfinite(step).all():
            raise _undefined(x)
        if _is_small(step, x, here, tolerance, positive):
            return NewtonRoot(_moved(x, step, positive), iteration, solve)
        while True:
            trial = _moved(x, damping * step, positive)
            scale = np.maximum(here, sizes(trial))
            values = residual(trial)
            follow_up = solve(-values)
            # An unknown that is still nil would count its first stirring, by way of u^2 say, as a setback.
            weights = (trial != 0) / scale
            length, remaining = _length(step * weights), _length(follow_up * weights)
            # The damping that a quadratic model of this step's nonlinearity would choose.
            bend = _length((follow_up - (1 - damping) * step) * weights)
            best = 0.5 * length * damping**2 / bend if 0 < bend < math.inf else float(bend == 0)
            if remaining <= (1 - damping / 4) * length or (length == 0 and remaining < math.inf):
                break
            # Across decades the linear model that the test rests on says nothing.
            if positive is not None and remaining < math.inf and (positive & (abs(step) >= x)).any():
                best = 1.0
                break
            damping = max(min(best, damping / 2), damping / 10)
            if damping < least_damping:
                raise NoConvergenceError("Newton's method stalled", x)
        x = trial
        if damping == 1 and _is_small(follow_up, x, scale, tolerance, positive):
            return NewtonRoot(_moved(x, follow_up, positive), iteration, solve)
        damping = 1.0 if remaining < length / 2 else min(1.0, max(2 * best, damping), 10 * damping)
        del solve  # so that two sets of factors are never held at once
    raise _exhausted(max_iterations, x)


def _length(vector: Array) -> float:
    return math.sqrt(np.vdot(vector, vector))


def _moved(x: Array, step: Array, positive: Mask | None) -> Array:
    if positive is None:
        return x + step
    return np.where(positive, np.maximum(x + step, _KEPT_SHARE * x), x + step)


def _is_small(step: Array, x: Array, sizes: Array | float, tolerance: float, positive: Mask | None) -> bool:
    if not np.abs(step / sizes).max() <= tolerance:
        return False
    # Near zero a root is so steep that a small step can be the start of a long climb.
    return positive is None or not (positive & (step > np.maximum(x, _NIL * sizes))).any()


def pseudo_transient(
    residual: Callable[[Array], Array],
    linearise: Callable[[Array], Callable[[float], Solve]],
    start: Array,
    sizes: Sizes,
    time_steps: tuple[float, float],
    max_steps: int = 100,
    positive: Mask | None = None,
    most_lengthening: float = 4.0,
) -> Array:
    """A start for `newton`, by following M x' = -F(x) in implicit Euler steps that lengthen as it settles.

    `linearise(x)(h)` solves with M/h + J(x). The steps grow from the first of `time_steps` to the second.
    The state that is reached is a stable one, and keeps the totals that the motion conserves.
    """
    (h, longest), x, values = time_steps, start, residual(start)
    shortest, factor = h / _SHORTENING, linearise(x)
    for _ in range(max_steps):
        trial = _moved(x, factor(h)(-values), positive)
        change = float(np.abs((trial - x) / np.maximum(sizes(x), sizes(trial))).max())
        after = residual(trial)
        # From zero every step is a large change, however short it is.
        if not np.isfinite(after).all() or (change > _MOST_CHANGE and h > shortest):
            h /= _SHORTENING
            continue
        if h >= longest:
            return trial
        x, values, factor = trial, after, linearise(trial)
        h *= max(_AIMED_CHANGE / max(change, _AIMED_CHANGE / most_lengthening), 1.5)
    raise NoConvergenceError(f"the state did not settle in {max_steps} steps of false time", x)


class Iterate(NamedTuple):
    """The last `correction`, which is within the tolerance, has not been added to `x`."""

    x: Array
    correction: Array
    iterations: int


def full_step_newton(
    correction: Callable[[Array], Array],
    start: Array,
    allowed: Callable[[Array], Array],
    max_iterations: int = 50,
) -> Iterate:
    """Add `correction(x)`, which is -J(x)^-1 F(x), to x until it is within `allowed(x)`."""
    x = start
    for iteration in range(1, max_iterations + 1):
        step = correction(x)
        if not np.isfinite(step).all():
            raise _undefined(x)
        if (np.abs(step) <= allowed(x)).all():
            return Iterate(x, step, iteration)
        x = x + step
    raise _exhausted(max_iterations, x)


def _undefined(x: Array) -> NoConvergenceError:
    return NoConvergenceError("Newton's method reached a point where the equations are not defined", x)


def _exhausted(iterations: int, x: Array) -> NoConvergenceError:
    return NoConvergenceError(f"Newton's method did not converge in {iterations} iterations", x)
