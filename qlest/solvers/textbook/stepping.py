"""Marching y' = f(t, y) in equal steps, and reading values between the steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import EPSILON, Array, Indices
from qlest.numerics.linear import SingularError, Solve, solve_dense
from qlest.numerics.newton import NoConvergenceError, full_step_newton, newton

Rates = Callable[[float, Array], Array]
StepFunction = Callable[[float, Array, float], Array]  # (t, y, h) -> y at t + h

_NEWTON_TOLERANCE = 1e-10
_MAX_FULL_STEPS, _MAX_DAMPED_STEPS = 40, 100
# Newton's corrections to a variable are not measured against less than this share of the largest.
_LEAST_SIZE = 1e-6
SAME_NODE = 1e-9  # of a step


@dataclass(frozen=True)
class NodalSolution:
    """A solution at its nodes, which may run either way. `rows` and `slopes` are shaped (nodes, states)."""

    nodes: Array
    rows: Array
    slopes: Array | None = None

    def at(self, x: Array) -> Array:
        """Linear between the nodes; with `slopes`, cubic, which keeps the order of a fourth-order method."""
        if len(self.nodes) == 1:
            return np.repeat(self.rows, len(x), axis=0)
        i, share = located(self.nodes, x)
        s, before, after = share[:, None], self.rows[i], self.rows[i + 1]
        line = (1 - s) * before + s * after
        if self.slopes is None:
            return line
        h, rise = (self.nodes[i + 1] - self.nodes[i])[:, None], after - before
        bend = s * (1 - s) * ((1 - s) * (h * self.slopes[i] - rise) - s * (h * self.slopes[i + 1] - rise))
        return line + np.where(np.isfinite(bend), bend, 0)

    def reached(self, x: Array) -> Array:
        """Those of the points that are not beyond the last node."""
        return x[np.abs(x - self.nodes[0]) <= abs(self.nodes[-1] - self.nodes[0]) * (1 + 1e-12)]

    def interpolates(self, x: Array) -> bool:
        return len(self.nodes) > 1 and bool((located(self.nodes, x)[1] % 1).any())


def located(nodes: Array, x: Array) -> tuple[Indices, Array]:
    """For each point, the interval that holds it and its share of the way across.

    A repeated node is a jump, and a point on it lies after it.
    """
    sign = np.sign(nodes[-1] - nodes[0])
    i = (sign * nodes[1:-1]).searchsorted(sign * x + 8 * EPSILON * np.abs(x), side="right")
    widths = nodes[i + 1] - nodes[i]
    share = np.divide(x - nodes[i], widths, out=np.ones(len(x)), where=widths != 0)
    return i, np.where(np.abs(share - share.round()) < SAME_NODE, share.round(), share)


def marched(step: StepFunction, nodes: Array, start: Array) -> Array:
    """The state at each node, up to the last at which it is finite."""
    rows = np.empty((len(nodes), len(start)))
    rows[0] = y = start
    h = float(nodes[-1] - nodes[0]) / (len(nodes) - 1)
    for i, t in enumerate(nodes[:-1].tolist(), 1):
        rows[i] = y = step(t, y, h)
        if not np.isfinite(y).all():
            return rows[:i]
    return rows


def full_or_damped_newton(
    residual: Callable[[Array], Array],
    factor: Callable[[Array], Solve],
    start: Array,
    sizes: Callable[[Array], Array],
    tolerance: float,
) -> Array:
    """Full steps, as in the course notes; if they fail, damped ones from the same start."""
    try:
        last = full_step_newton(
            lambda z: factor(z)(-residual(z)), start, lambda z: tolerance * sizes(z), _MAX_FULL_STEPS
        )
    except (NoConvergenceError, SingularError):
        return newton(residual, factor, start, sizes, tolerance, _MAX_DAMPED_STEPS).x
    return last.x + last.correction


def implicit_euler_step(rates: Rates, jacobian: Rates, t: float, y: Array, h: float) -> Array:
    """The w that solves w = y + h f(t + h, w), by Newton's method from y. NaN if that fails."""

    def factor(w: Array) -> Solve:
        slopes = jacobian(t + h, w)
        # A root has an infinite slope at zero, where it would hold the iteration still.
        return partial(solve_dense, np.eye(len(y)) - h * np.where(np.isfinite(slopes), slopes, 0))

    def sizes(w: Array) -> Array:
        size = np.maximum(np.abs(w), np.abs(y))
        return size + _LEAST_SIZE * size.max() + 1e-300

    def residual(w: Array) -> Array:
        return w - y - h * rates(t + h, w)

    try:
        return full_or_damped_newton(residual, factor, y, sizes, _NEWTON_TOLERANCE)
    except SolverError:
        return np.full_like(y, np.nan)
