"""An initial-value problem as the driver sees it: smooth regimes, and the events between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np

from qlest.formula.compiler import ArrayFunction, PointFunction, for_arrays, for_point
from qlest.formula.tree import Expr, symbol
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array
from qlest.solvers.ivp.diagnosis import off_the_start
from qlest.solvers.ivp.regimes import Regime, rounding_of, switching
from qlest.solvers.marching.automatic import Automatic, Standstill
from qlest.solvers.marching.driver import MOST_TIME_ERROR, Dynamics, Motion, Piece, Trigger
from qlest.solvers.marching.integrator import Clock, Step
from qlest.solvers.marching.leg import Leg, Watch
from qlest.solvers.marching.ode import Accuracy

_MAX_PULSES = 200  # a solution that passes more is swinging through them, and feels them by itself


@dataclass
class Segment:
    """A smooth part of a solution, from (t, y) to (end, arrival), and what happened at its end.

    `cause` is the surface whose crossing ended it, if one did. `changes` are the events that fired then, each
    with the state before it. `steps` are there if the segment had to be watched, each with its end.
    """

    regime: Regime
    clock: Clock
    t: float
    y: Array
    end: float
    arrival: Array
    cause: Expr | None = None
    changes: list[tuple[int, Array]] = field(default_factory=list)
    steps: list[tuple[Step, float]] = field(default_factory=list)

    def states(self, times: Array) -> Array:
        """From the `steps`, at times that are in the order of the march."""
        elapsed = self.clock.elapsed(times)
        cuts = elapsed.searchsorted([end for _, end in self.steps[:-1]], side="right")
        parts = zip(self.steps, np.split(elapsed, cuts), strict=True)
        return np.concatenate([step.states(part) for (step, _), part in parts if len(part)])


class _Events:
    """The compiled formulas of a problem's events."""

    def __init__(self, problem: InitialValueProblem) -> None:
        self.problem, self.system = problem, problem.system
        self.triggers = [Trigger(e.direction if e.surface else None, e.stops) for e in problem.events]
        self.surfaces = [event.surface for event in problem.events if event.surface]

    @cached_property
    def watch(self) -> ArrayFunction:
        sides = [f"side@{i}" for i in range(len(self.surfaces))]
        moved = [
            g + symbol(s) * rounding_of(self.system, g) for g, s in zip(self.surfaces, sides, strict=True)
        ]
        return for_arrays(moved, *self.system.arguments, sides)

    @cached_property
    def motions(self) -> dict[int, PointFunction]:
        system, found = self.system, {}
        for number, event in enumerate(self.problem.events):
            if event.surface:
                rate = system.along(event.surface)
                motion = rate, system.along(rate), rounding_of(system, event.surface)
                found[number] = for_point(motion, *system.arguments)
        return found

    @cached_property
    def changes(self) -> list[PointFunction]:
        return [for_point(event.after, *self.system.arguments) for event in self.problem.events]


_events = lru_cache(maxsize=32)(_Events)


class SystemDynamics(Dynamics):
    """For one simulation. If `recorded`, it keeps the `segments`; the first has no length."""

    def __init__(
        self,
        problem: InitialValueProblem,
        parameters: list[float],
        accuracy: Accuracy,
        y: Array,
        recorded: bool,
    ) -> None:
        self.system, self.parameters, self.accuracy = problem.system, parameters, accuracy
        self.switching, self.events = switching(problem.system), _events(problem)
        self.variable, self.tolerance, self.triggers = (
            self.system.variable,
            accuracy.relative,
            self.events.triggers,
        )
        self.first_slide: float | None = None
        self.segments: list[Segment] = []
        self._recorded, self._spent = recorded, 0
        self._integrator: Automatic | None = None
        self._skipped_to: Array | None = None
        self._near: list[int] = []  # the switching surfaces that the state lies on
        self._pulses_passed = self._pulses_watched = 0
        start = self.system.span[0]
        self._regime = Regime(
            self.switching.free, parameters + self.switching.modes(start, start, y, parameters)
        )
        self._begin(Clock(start), start, y)

    @property
    def evaluations(self) -> int:
        return self._spent + (self._integrator.system.evaluations if self._integrator else 0)

    def horizon(self, t: float, y: Array, stop: float) -> float:
        if t != self.system.span[0] or np.isfinite(self._regime.ode().rates(t, y)).all():
            return stop
        offset, self._skipped_to = off_the_start(self.system, y, self.parameters, self.tolerance, stop)
        return stop if offset == t else offset

    def piece(self, t: float, y: Array, stop: float) -> Piece:
        if self._skipped_to is not None:
            return Piece(Standstill(t, stop))
        self._spent, self._regime = self.evaluations, self._regime_at(t, y, stop)
        allowed = self.accuracy.max_evaluations - self._spent
        self._integrator = Automatic(
            self._regime.ode(), self.accuracy._replace(max_evaluations=allowed), t, stop
        )
        self._begin(self._integrator.clock, t, y)
        pulses = self.switching.pulses if self._pulses_passed < _MAX_PULSES else []
        watch, self._pulses_watched = self._watch([*pulses, *self._regime.field.watched]), len(pulses)
        keeps_steps = self._recorded and (watch or self.events.surfaces or self.switching.pulses)
        return Piece(self._integrator, watch, self._keep if keeps_steps else None, len(pulses))

    def _regime_at(self, t: float, y: Array, stop: float) -> Regime:
        modes = self.switching.modes(t, (t + stop) / 2, y, self.parameters)
        regime = Regime(self.switching.free, self.parameters + modes)
        if near := [*self._near, *(i for i in self.switching.moving if modes[i] == 0)]:
            regime = regime.with_slides(near, t, y)
        if regime.mixed and self.first_slide is None:
            start, end = self.system.span
            self.first_slide = start if abs(t - start) < MOST_TIME_ERROR * abs(end - start) else t
        return regime

    def _watch(self, exprs: Sequence[Expr]) -> Watch | None:
        if not exprs:
            return None
        function, known = self.switching.on_arrays(exprs), np.array(self._regime.known)
        return lambda t, y: function(t, y, known)

    def _begin(self, clock: Clock, t: float, y: Array) -> None:
        if self._recorded:
            self.segments.append(Segment(self._regime, clock, t, y, t, y))

    def _keep(self, step: Step, end: float) -> None:
        self.segments[-1].steps.append((step, end))

    def arrived(self, leg: Leg, events: Sequence[int]) -> Array:
        if self._skipped_to is not None:
            y, self._skipped_to = self._skipped_to, None
            return y
        moving, pulses = self.switching.moving, self._pulses_watched
        crossed = [moving[i - pulses] for i in leg.crossed if 0 <= i - pulses < len(moving)]
        self._near = [*self._regime.field.sliding, *crossed]
        self._pulses_passed += any(i < pulses for i in leg.crossed)
        if self._recorded:
            causes = [self.switching.frozen.surfaces[i] for i in crossed]
            causes += [
                surface for number in events if (surface := self.events.problem.events[number].surface)
            ]
            segment = self.segments[-1]
            segment.end, segment.arrival, segment.cause = leg.t, leg.y, next(iter(causes), None)
        return leg.y

    def surfaces(self, times: Array, states: Array, sides: Array | None = None) -> Array:
        if sides is None:
            return for_arrays(self.events.surfaces, *self.system.arguments)(
                times, states, np.array(self.parameters)
            )
        return self.events.watch(times, states, np.array(self.parameters), sides)

    def motion(self, event: int, t: float, y: Array) -> Motion:
        return Motion(*self.events.motions[event](t, y, self.parameters))

    def changed(self, event: int, t: float, y: Array) -> Array:
        after = np.array(self.events.changes[event](t, y, self.parameters))
        self._near = self._near if (after == y).all() else []
        if self._recorded:
            self.segments[-1].changes.append((event, y))
        return after
