"""An initial-value problem as the driver sees it: smooth regimes, and the events between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qlest.formula.compiler import ArrayFunction, PointFunction, for_arrays, for_point
from qlest.formula.tree import Expr, depends_on, symbol, symbols
from qlest.model.attached import attached
from qlest.model.events import earlier_names
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array
from qlest.solvers.ivp.consistency import consistency
from qlest.solvers.ivp.diagnosis import off_the_start
from qlest.solvers.ivp.modes import folds
from qlest.solvers.ivp.regimes import Contact, Regime, rounding_of, switching
from qlest.solvers.ivp.settling import is_settled
from qlest.solvers.marching.automatic import Automatic, Standstill
from qlest.solvers.marching.delayed import Delayed, History
from qlest.solvers.marching.driver import MOST_TIME_ERROR, Dynamics, Motion, Piece, Trigger
from qlest.solvers.marching.integrator import Clock, Step
from qlest.solvers.marching.leg import Leg, Watch
from qlest.solvers.marching.ode import Accuracy, Ode

_MAX_PULSES = 200  # a solution that passes more is swinging through them, and feels them by itself
_AFTER = 1e-14  # relative: how long after a switch the algebraic equations are solved anew
_TO_SETTLE = 300_000  # evaluations, beyond ten times those that the domain took


@dataclass
class Segment:
    """A smooth part of a solution, from (t, y) to (end, arrival), and what happened at its end.

    `cause` is the surface whose crossing ended it, if one did. `changes` are the events that fired then, each
    with the state before it and the one in which it fell due. `rests` are the formulas that then ended a
    series of rebounds, each with the state before. `steps` are there if the segment had to be watched or the
    system is large, each with its end.
    """

    regime: Regime
    clock: Clock
    t: float
    y: Array
    end: float
    arrival: Array
    cause: Expr | None = None
    changes: list[tuple[int, Array, Array]] = field(default_factory=list)
    rests: list[tuple[tuple[Expr, ...], Array]] = field(default_factory=list)
    steps: list[tuple[Step, float]] = field(default_factory=list)
    history: History | None = None  # of the whole solution, in the first segment of one with delays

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
        self.triggers = [
            Trigger(e.direction if e.surface else None, e.stops, e.rules) for e in problem.events
        ]
        self.watched = [number for number, event in enumerate(problem.events) if event.surface]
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
    def priorities(self) -> list[PointFunction]:
        return [for_point([event.priority], *self.system.arguments) for event in self.problem.events]

    @cached_property
    def _changes(self) -> list[PointFunction]:
        variable, states, parameters = self.system.arguments
        return [
            for_point(event.recalling or event.after, variable, states, parameters, earlier_names(states))
            for event in self.problem.events
        ]

    def after(self, event: int, t: float, y: Array, earlier: Array, parameters: list[float]) -> Array:
        return np.array(self._changes[event](t, y, parameters, earlier))


_events = attached(_Events)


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
        self.first_fold: float | None = None
        self.segments: list[Segment] = []
        self.recorded, self._spent = recorded, 0
        self._integrator: Automatic | Delayed | None = None
        self._skipped_to: Array | None = None
        self._near: list[int] = []  # the switching surfaces that the state lies on
        self._pulses_passed = self._pulses_watched = 0
        start = self.system.span[0]
        self._regime = Regime(
            self.switching.free, parameters + self.switching.modes(start, start, y, parameters)
        )
        self._consistency = consistency(self.system) if self.system.invariants else None
        self._resting: dict[int, float] = {}  # the events on whose surfaces it lies, and from which side
        self._begin(Clock(start), start, y)
        self.prepare(y)

    def prepare(self, y: Array) -> None:
        """For a subclass, given the first state."""

    @property
    def evaluations(self) -> int:
        return self._spent + (self._integrator.system.evaluations if self._integrator else 0)

    def horizon(self, t: float, y: Array, stop: float) -> float:
        if self.system.implicit:
            return self._off_a_singular_root(t, y, stop)
        if t != self.system.span[0] or np.isfinite(self._regime.ode().rates(t, y)).all():
            return stop
        offset, self._skipped_to = off_the_start(self.system, y, self.parameters, self.tolerance, stop)
        return stop if offset == t else offset

    def _off_a_singular_root(self, t: float, y: Array, stop: float) -> float:
        """From rest, q|q| = h gives q an infinite rate. A short step of the other states gets it going."""
        size, offset = len(self.system.marched), self.tolerance * (stop - t)
        rates = self._regime_at(t, y, stop).ode().rates
        if np.isfinite(rates(t, y)).all() or t + offset == t:
            return stop
        moved = y.copy()
        moved[:size] += offset * np.nan_to_num(rates(t + offset / 2, y), posinf=0, neginf=0)
        if not np.isfinite(rates(t + offset, moved := self._restored(t + offset, moved))).all():
            return stop
        self._skipped_to = moved
        return t + offset

    def piece(self, t: float, y: Array, stop: float) -> Piece:
        if self._skipped_to is not None:
            return Piece(Standstill(t, stop))
        self._spent, self._regime = self.evaluations, self._regime_at(t, y, stop)
        allowed = self.accuracy.max_evaluations - self._spent
        ode = self._regime.ode()
        if self._consistency:
            ode = ode._replace(project=lambda t, y: self.without_drift(np.array([t]), y[None])[0])
            ode = (
                ode._replace(undifferentiated=self._regime.undifferentiated)
                if self.system.is_semi_explicit
                else ode
            )
        self._integrator = self.integrator(ode, self.accuracy._replace(max_evaluations=allowed), t, stop)
        self._begin(self._integrator.clock, t, y)
        pulses = self.switching.pulses if self._pulses_passed < _MAX_PULSES else []
        watch, self._pulses_watched = self._watch([*pulses, *self._regime.field.watched]), len(pulses)
        # The steps of a large system spare it another march for each new set of times.
        keeps_steps = self.recorded and (
            watch or self.events.surfaces or self.switching.pulses or self.system.pasts or ode.sparse
        )
        return Piece(self._integrator, watch, self._keep if keeps_steps else None, len(pulses))

    def integrator(self, ode: Ode, accuracy: Accuracy, t: float, stop: float) -> Automatic | Delayed:
        """For one leg."""
        return Automatic(ode, accuracy, t, stop)

    def without_drift(self, times: Array, states: Array) -> Array:
        """The states, a row for each time, on the system's invariants."""
        if not self._consistency:
            return states
        return self._consistency.without_drift(times, states, self.parameters, self.accuracy)

    def _restored(self, t: float, y: Array) -> Array:
        if not self._consistency or not np.isfinite(y).all():
            return y
        start, end = self.system.span
        after = t + np.sign(end - start) * _AFTER * max(abs(t), abs(start)) if t != end else t
        return self._consistency.restored(after, y, self.parameters)

    def _regime_at(self, t: float, y: Array, stop: float) -> Regime:
        modes = self.switching.modes(t, (t + stop) / 2, y, self.parameters)
        regime = Regime(self.switching.free, self.parameters + modes)
        if near := [*self._near, *(i for i in self.switching.moving if modes[i] == 0)]:
            regime = regime.with_slides(near, t, y)
        if regime.mixed and self.first_slide is None:
            start, end = self.system.span
            self.first_slide = start if abs(t - start) < MOST_TIME_ERROR * abs(end - start) else t
        for event, side in list(self._resting.items()):
            contact = regime.field.contact(self.events.problem.events[event])
            if side * self.switching.at_point([contact.pull])(t, y, regime.known)[0] > 0:
                regime = regime._replace(field=contact.field)
            else:
                del self._resting[event]
        return regime

    def _watch(self, exprs: Sequence[Expr]) -> Watch | None:
        if not exprs:
            return None
        function, known = self.switching.on_arrays(exprs), np.array(self._regime.known)
        return lambda t, y: function(t, y, known)

    def _begin(self, clock: Clock, t: float, y: Array) -> None:
        if self.recorded:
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
        if leg.crossed and self.system.implicit and self.first_fold is None:
            slopes = folds(self.system.invariants, self.system.implicit)
            self.first_fold = next(
                (leg.t for i in leg.crossed if i < pulses and self.switching.pulses[i] in slopes), None
            )
        if self.recorded:
            causes = [self.switching.frozen.surfaces[i] for i in crossed]
            causes += [
                surface for number in events if (surface := self.events.problem.events[number].surface)
            ]
            segment = self.segments[-1]
            segment.end, segment.arrival, segment.cause = leg.t, leg.y, next(iter(causes), None)
        return self._restored(leg.t, leg.y)

    def surfaces(self, times: Array, states: Array, sides: Array | None = None) -> Array:
        parameters = np.array(self.parameters)
        if sides is None:
            values = for_arrays(self.events.surfaces, *self.system.arguments)(times, states, parameters)
        else:
            values = self.events.watch(times, states, parameters, sides)
        for event in self._resting:
            values[self.events.watched.index(event)] = np.nan
        return values

    def motion(self, event: int, t: float, y: Array) -> Motion:
        return Motion(*self.events.motions[event](t, y, self.parameters))

    def priority(self, event: int, t: float, y: Array) -> float:
        return self.events.priorities[event](t, y, self.parameters)[0]

    def changed(self, event: int, t: float, y: Array, earlier: Array) -> Array:
        after = self.events.after(event, t, y, earlier, self.parameters)
        self._near = self._near if (after == y).all() else []
        if self.recorded:
            self.segments[-1].changes.append((event, y, earlier))
        for other in list(self._resting):  # which this may have knocked off its surface
            if self.motion(other, t, after).rate != self.motion(other, t, y).rate or self._moves(
                other, y, after
            ):
                del self._resting[other]
        return self._restored(t, after)

    def _moves(self, event: int, y: Array, after: Array) -> bool:
        moved = [state for state, a, b in zip(self.system.states, y, after, strict=True) if a != b]
        return depends_on(self.events.surfaces[self.events.watched.index(event)], moved)

    def _contact(self, event: int) -> Contact:
        return self.switching.free.contact(self.events.problem.events[event])

    def at_rest(self, event: int, t: float, arriving: Array, y: Array) -> Array | None:
        contact = self._contact(event)
        resting = np.array(self.switching.at_point(contact.stopped)(t, y, self._regime.known))
        # An event that counts or brakes would go on changing the state, infinitely often.
        again = np.abs(self.events.after(event, t, resting, resting, self.parameters) - resting)
        pushed = [
            s for s, new in zip(self.system.states, contact.stopped, strict=True) if new is not symbol(s)
        ]
        is_stacked = any(set(symbols(self._contact(other).speed)) & set(pushed) for other in self._resting)
        if is_stacked or not (again <= 1e-3 * np.abs(y - arriving) + 1e-14 * np.abs(y)).all():
            return None
        self._resting[event] = side = int(np.sign(self.motion(event, t, arriving).rate * self._direction))
        # It lies just beyond the surface, and lifting off is no new crossing.
        self.triggers = [
            old._replace(direction=side) if n == event else old for n, old in enumerate(self.triggers)
        ]
        if self.recorded:
            self.segments[-1].rests.append((contact.stopped, y))
        return resting

    @property
    def _direction(self) -> float:
        start, end = self.system.span
        return 1.0 if end >= start else -1.0

    def is_settled(self, t: float, y: Array) -> bool:
        start, size = self.system.span[0], len(self.system.marched)
        most = min(self.accuracy.max_evaluations, 10 * self.evaluations + _TO_SETTLE)
        self.accuracy, ode = self.accuracy._replace(max_evaluations=most), self._regime.ode()
        assert ode.jacobian
        allowed = 10 * (self.accuracy.relative * np.abs(y) + self.accuracy.absolute)
        matrix = np.nan_to_num(ode.jacobian(t, y)[:size], posinf=0, neginf=0)
        for k, past in enumerate(self.system.pasts, size):
            if abs(y[k] - y[past.state]) > allowed[past.state]:
                return False
            matrix[:, past.state] += matrix[:, k]
        # Rates that depend on the time must stay small too.
        later = np.array([ode.rates(start + share * (t - start), y) for share in (1, 1.7, 31, 1e4)]).T
        return is_settled(
            self._direction * later,
            self._direction * matrix[:, :size],
            y[:size],
            allowed[:size],
            abs(t - start),
        )
