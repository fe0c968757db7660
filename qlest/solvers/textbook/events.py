"""Equal steps under the driver of events. A step is cut at each one, so that the method keeps its order."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array
from qlest.solvers.ivp.dynamics import SystemDynamics
from qlest.solvers.ivp.simulation import schedule
from qlest.solvers.marching.driver import Piece, Trajectory, drive
from qlest.solvers.marching.integrator import Alarm, Clock, MarchError
from qlest.solvers.marching.leg import Leg
from qlest.solvers.marching.ode import Accuracy
from qlest.solvers.textbook.stepping import SAME_NODE, StepFunction


class _PartialSteps(NamedTuple):
    """Within a step, the method's solution is what a shorter step gives."""

    knots: Array
    to: Callable[[float], Array]

    def states(self, times: Array) -> Array:
        return np.array([self.to(elapsed) for elapsed in times.tolist()])


class _EqualSteps(SystemDynamics):
    """A problem's events, and an integrator that steps from node to node. It sees no switch."""

    def __init__(self, problem: InitialValueProblem, step: StepFunction, grid: Array, y: Array) -> None:
        super().__init__(problem, [], Accuracy(SAME_NODE / 1e3, 0.0), y, recorded=False)
        self.clock, self.step = Clock(float(grid[0]), float(np.sign(grid[-1] - grid[0]))), step
        self.grid, self.stop = self.clock.elapsed(grid), self.clock.origin
        self.nodes, self.rows = [self.clock.origin], [y]

    def horizon(self, t: float, y: Array, stop: float) -> float:
        return stop

    def piece(self, t: float, y: Array, stop: float) -> Piece:
        self.stop = stop
        return Piece(self)

    def steps(
        self, start: float, y: Array, end: float, samples: Array, alarm: Alarm | None
    ) -> Iterator[_PartialSteps]:
        clock, near = self.clock, SAME_NODE * self.grid[1]
        inner = self.grid[slice(*self.grid.searchsorted([start + near, end - near]))]
        for a, b in pairwise([start, *inner.tolist(), end]):
            # From the last node, since a crossing that fires no event does not cut the step.
            to = partial(self._step_to, self.nodes[-1], self.rows[-1])
            if not np.isfinite(y := to(b)).all():
                raise MarchError("a step has no finite value")
            # The driver need not see the others. The first may leave a surface and come back to it.
            if a == start or b == end or (alarm and alarm(b, y)):
                yield _PartialSteps(np.array([a, b]), to)
            self._reach(clock.time(b), y)

    def _step_to(self, t: float, y: Array, elapsed: float) -> Array:
        h = self.clock.time(elapsed) - t
        return self.step(t, y, h) if h else y

    def arrived(self, leg: Leg, events: Sequence[int]) -> Array:
        return self._reach(leg.t, leg.y) if leg.t == self.stop else leg.y

    def surfaces(self, times: Array, states: Array, sides: Array | None = None) -> Array:
        """With no margin for rounding, so that an event on a node stays there."""
        return super().surfaces(times, states)

    def changed(self, event: int, t: float, y: Array, earlier: Array) -> Array:
        if t != self.nodes[-1]:
            self._reach(t, y)
        return self._reach(t, super().changed(event, t, y, earlier))

    def at_rest(self, event: int, t: float, arriving: Array, y: Array) -> None:
        return None

    def _reach(self, t: float, y: Array) -> Array:
        self.nodes.append(t)
        self.rows.append(y)
        return y


def through_events(
    problem: InitialValueProblem, step: StepFunction, grid: Array, start: Array
) -> tuple[Array, Array, Trajectory]:
    """The nodes, a row for each, and what happened. An event's time is a node twice, before and after."""
    method, (first, *inner, last) = _EqualSteps(problem, step, grid, start), schedule(problem)
    run = drive(method, start, [first, *(restart for restart in inner if restart.due), last], np.empty(0))
    if run.failure and not isinstance(run.failure, MarchError):
        raise SolverError(f"under this method {run.failure.cause}", "Take more `steps`.")
    return np.array(method.nodes), np.array(method.rows), run
