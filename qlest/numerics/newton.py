"""Newton's method: plain, by differences as in NOLEQ3 (Kjær 1965), and damped."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.numerics.linear import SingularError, Solve, solve_dense

_MAX_FULL_STEPS, _MAX_DAMPED_STEPS = 40, 100


class Root(NamedTuple):
    x: Array
    iterations: int


class NoConvergenceError(SolverError):
    """`last` is the latest iterate."""

    def __init__(self, cause: str, last: Array) -> None:
        super().__init__(cause, "Start nearer the solution, or check that there is one.")
        self.last = last


def newton(
    correction: Callable[[Array], Array],
    start: Array,
    tolerance: float | Array,
    relative: float = 0.0,
    max_iterations: int = 50,
    apply_last: bool = True,
) -> Root:
    """Add `correction(x)` to x until every correction is within tolerance + relative*|x|.

    The caller forms the correction, -J(x)^-1 f(x), with whatever linear solver suits J.
    """
    x = start
    for iteration in range(1, max_iterations + 1):
        step = correction(x)
        if not np.isfinite(step).all():
            raise NoConvergenceError("Newton's method reached a point where the equations are not defined", x)
        if (np.abs(step) <= tolerance + relative * np.abs(x)).all():
            return Root(x + step if apply_last else x, iteration)
        x = x + step
    raise NoConvergenceError(f"Newton's method did not converge in {max_iterations} iterations", x)


def difference_newton(
    residual: Callable[[Array], Array],
    start: Array,
    increments: Array,
    tolerances: Array,
    step_limit: float,
    max_cycles: int = 50,
) -> Root:
    """NOLEQ3: each cycle evaluates x, then x with each unknown in turn raised by its increment.

    A correction of more than `step_limit` increments is scaled down as a whole. The last one,
    which is within the tolerances, is not applied.
    """

    def correction(x: Array) -> Array:
        base = residual(x)
        changes = np.array([residual(x + raised) - base for raised in np.diag(increments)]).T
        in_increments = solve_dense(changes, -base)
        return increments * in_increments / max(1.0, np.abs(in_increments).max() / step_limit)

    # A correction that was cut must never pass for a small one.
    allowed = np.minimum(tolerances, 0.99 * step_limit * np.abs(increments))
    return newton(correction, start, allowed, max_iterations=max_cycles, apply_last=False)


def damped_newton(
    residual: Callable[[Array], Array],
    factor: Callable[[Array], Solve],
    start: Array,
    sizes: Callable[[Array], Array | float],
    tolerance: float,
    max_iterations: int = 40,
    least_damping: float = 1e-4,
) -> Root:
    """Newton's method with Deuflhard's natural monotonicity test, which no scaling of the equations affects.

    `factor(x)` factors the Jacobian. A step is accepted if the correction that the same factors
    give at its end is shorter. Corrections are measured against `sizes(x)`, and the iteration ends
    when the largest is below `tolerance`.
    """
    x, values, damping = start, residual(start), 1.0
    for iteration in range(1, max_iterations + 1):
        solve = factor(x)
        step = solve(-values)
        if not np.isfinite(step).all():
            raise NoConvergenceError("Newton's method reached a point where the equations are not defined", x)
        if np.abs(step / sizes(x)).max() <= tolerance:
            return Root(x + step, iteration)
        while True:
            trial = x + damping * step
            scale = np.maximum(sizes(x), sizes(trial))
            values = residual(trial)
            follow_up = solve(-values) / scale
            length, remaining = np.linalg.norm(step / scale), np.linalg.norm(follow_up)
            # The damping that a quadratic model of this step's nonlinearity would choose.
            bend = np.linalg.norm(follow_up - (1 - damping) * step / scale)
            best = float(0.5 * length * damping**2 / bend) if 0 < bend < np.inf else float(bend == 0)
            if remaining <= (1 - damping / 4) * length:
                break
            damping = max(min(best, damping / 2), damping / 10)
            if damping < least_damping:
                raise NoConvergenceError("Newton's method stalled", x)
        x = trial
        if damping == 1 and np.abs(follow_up).max() <= tolerance:
            return Root(x + follow_up * scale, iteration)
        damping = 1.0 if remaining < length / 2 else min(1.0, max(2 * best, damping), 10 * damping)
    raise NoConvergenceError(f"Newton's method did not converge in {max_iterations} iterations", x)


def full_or_damped_newton(
    residual: Callable[[Array], Array],
    factor: Callable[[Array], Solve],
    start: Array,
    sizes: Callable[[Array], Array],
    tolerance: float,
) -> Array:
    """Full steps, as in the course notes; if they fail, damped ones from the same start."""
    z = start
    with suppress(SingularError):
        for _ in range(_MAX_FULL_STEPS):
            step = factor(z)(-residual(z))
            z = z + step
            if not np.isfinite(z).all():
                break
            if (np.abs(step) <= tolerance * sizes(z)).all():
                return z
    return damped_newton(residual, factor, start, sizes, tolerance, _MAX_DAMPED_STEPS).x
