"""The schemes' steps in time. With f for the differences in space and h for the step:

ftfs, ftcs        new = u + h f(u), with first derivatives forward or central
lax-friedrichs    the same, with the mean of a node's neighbours in place of its value
leapfrog          new = previous + 2 h f(u), after a first step by ftfs
btbs              new = u + h f(new), with first derivatives backward
crank-nicolson    new = u + h (f(u) + f(new))/2
method-of-lines   u' = f(u), by an integrator that controls its error
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from qlest.errors import SolverError
from qlest.model.breakpoints import breakpoints
from qlest.numerics.arrays import EPSILON, Array
from qlest.numerics.linear import Band, Solve
from qlest.numerics.newton import full_step_newton
from qlest.solvers.marching.automatic import Automatic
from qlest.solvers.marching.driver import Dynamics, Piece, Restart, drive
from qlest.solvers.marching.integrator import MarchError
from qlest.solvers.marching.ode import Accuracy, Ode
from qlest.solvers.textbook.schemes.lines import Lines
from qlest.solvers.textbook.schemes.stencil import Differencing

LINES = "method-of-lines"
DIFFERENCING: dict[str, Differencing] = {
    "ftfs": "forward",
    "btbs": "backward",
    "ftcs": "central",
    "leapfrog": "central",
    "lax-friedrichs": "averaged",
    "crank-nicolson": "central",
    LINES: "central",
}
_NEW_SHARE = {"btbs": 1.0, "crank-nicolson": 0.5}
_NEWTON_TOLERANCE, _NEWTON_STEPS = 1e-9, 40
_UNDERFLOW = 1e-300  # near which a decaying solution loses its digits

# (the time before, the time after, y before) -> y after
Step = Callable[[float, float, Array], Array]


def stepper(scheme: str, lines: Lines, forward: Callable[[], Lines], h: float) -> Step:
    """The steps must be taken in turn. `forward` gives the same grid with forward differences."""
    if scheme in _NEW_SHARE:
        return _Implicit(lines, h, _NEW_SHARE[scheme])
    if scheme == "leapfrog":
        return _leapfrog(lines, forward(), h)
    if scheme == "lax-friedrichs":
        inner = slice(None) if lines.periodic else slice(1, -1)

        def averaged(t: float, later: float, y: Array) -> Array:
            means = y.reshape(lines.shape).copy()
            means[inner] = means[lines.neighbours[inner, ::2]].mean(axis=1)
            return lines.imposed(later, means.ravel() + h * lines.rates(t, y))

        return averaged
    return lambda t, later, y: lines.imposed(later, y + h * lines.rates(t, y))


def _leapfrog(lines: Lines, forward: Lines, h: float) -> Step:
    previous: Array | None = None
    # A one-sided difference at an outlet would be unstable with a leap, so an end takes a plain step.
    width = lines.shape[1]
    ends = np.r_[:width, -width:0][: 0 if lines.periodic else None]
    lengths = np.full(lines.shape, 2 * h).ravel()
    lengths[ends] = h

    def step(t: float, later: float, y: Array) -> Array:
        nonlocal previous
        if previous is None:
            new = y + h * forward.rates(t, y)
        else:
            previous[ends] = y[ends]
            new = previous + lengths * lines.rates(t, y)
        previous = y.copy()
        return lines.imposed(later, new)

    return step


class _Implicit:
    """Newton's method on each step's equations. A linear problem is factored once."""

    def __init__(self, lines: Lines, h: float, new_share: float) -> None:
        self.lines, self.old, self.new = lines, h * (1 - new_share), h * new_share
        self.order, _ = lines.band_order
        rank = np.argsort(self.order).reshape(lines.shape)
        rows, columns = np.broadcast_arrays(rank[:, :, None, None], rank[lines.neighbours][:, None])
        self.diagonal = rows == columns
        if not lines.periodic:  # an end does not use the neighbour that wraps round
            columns = columns.copy()
            columns[0, :, 0] = columns[-1, :, -1] = -1
        self.band = Band(rows, columns, len(self.order))
        self.solve: Solve | None = None

    def __call__(self, t: float, later: float, y: Array) -> Array:
        lines = self.lines
        known = y + self.old * lines.rates(t, y) if self.old else y

        def correction(grid: Array) -> Array:
            new = grid.ravel()
            residual = new - known - self.new * lines.rates(later, new)
            residual[lines.given] = 0.0
            if self.solve is None or not lines.is_linear:
                self.solve = self.band.factor(self.diagonal - self.new * lines.blocks(later, new))
            better = new.copy()
            better[self.order] -= self.solve(residual[self.order])
            return (lines.imposed(later, better) - new).reshape(lines.shape)

        def allowed(new: Array) -> Array:
            sizes = np.maximum(np.abs(new), np.abs(y).reshape(lines.shape)).max(axis=0)
            return _NEWTON_TOLERANCE * sizes + EPSILON * sizes.max() + _UNDERFLOW

        try:
            last = full_step_newton(
                correction, lines.imposed(later, y.copy()).reshape(lines.shape), allowed, _NEWTON_STEPS
            )
        except SolverError:
            cause = f"Newton's method cannot solve the step to {lines.form.problem.time} = {later:.6g}"
            remedy = "Take more steps in time, or check that the solution stays finite."
            raise SolverError(cause, remedy) from None
        return (last.x + last.correction).ravel()


@dataclass
class _Smooth(Dynamics):
    ode: Ode
    accuracy: Accuracy

    def piece(self, t: float, y: Array, stop: float) -> Piece:
        return Piece(Automatic(self.ode, self.accuracy, t, stop))


def integrated(lines: Lines, times: Array, tolerance: float) -> Iterator[Array]:
    """The method of lines: y at each of the times, which begin with the start."""
    problem, (order, side) = lines.form.problem, lines.band_order
    back, y = np.argsort(order), lines.start()
    yield y

    def rates(t: float, ordered: Array) -> Array:
        return lines.rates(t, lines.imposed(t, ordered[back]))[order]

    # A leg ends wherever a formula switches or peaks, so that no pulse is stepped over.
    stops = np.concatenate(breakpoints(problem.model.formulas, problem.time, (times[0], times[-1])))
    every = problem.sign * np.unique(problem.sign * np.append(times, stops))
    restarts = [Restart(t) for t in every[np.isin(every, [*stops, times[0], times[-1]])].tolist()]
    accuracy = Accuracy(tolerance, (1e-2 * tolerance * _sizes(lines, y, every))[order])
    run = drive(_Smooth(Ode(rates, None, (side, side)), accuracy), y[order], restarts, times[1:])
    yield from (lines.imposed(t, row[back]) for t, row in zip(times[1:], run.rows, strict=False))
    if isinstance(run.failure, MarchError):
        cause = f"{run.failure.cause} at {problem.time} = {run.failure.leg.t:.4g}"
        raise SolverError(cause, "Check that the solution stays finite, and the formulas defined.")
    if run.failure:
        raise run.failure


def _sizes(lines: Lines, y: Array, times: Array) -> Array:
    """Of each state, from its start and its ends; failing those, from what its rate could add."""
    sampled = times[:: 1 + len(times) // 200]
    states = np.array([lines.imposed(t, y.copy()) for t in sampled])
    rates = np.array([lines.rates(t, state) for t, state in zip(sampled, states, strict=True)])
    sizes, gains = (np.fmax.reduce(np.abs(a).reshape(-1, lines.shape[1])) for a in (states, rates))
    sizes = np.where(sizes > 0, sizes, 1e-4 * gains * np.ptp(times))
    return np.tile(np.where(sizes > 0, sizes, 1e-4 * sizes.max() or 1e-12), lines.shape[0])
