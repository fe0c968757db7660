"""Integrating an initial-value problem from one switch or event to the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_arrays, for_point
from qlest.formula.tree import Expr, substitute
from qlest.model.initial_value import InitialValueProblem, starting_state
from qlest.model.switches import landmarks, shoulders
from qlest.numerics.arrays import Array
from qlest.solvers.ivp.diagnosis import explained, off_the_start
from qlest.solvers.ivp.marching import Accuracy, Leg, MarchError, march
from qlest.solvers.ivp.regimes import Regime, jumps_of, rounding_of

MAX_CROSSINGS = 20_000
# Shares of the time elapsed. An event that fires again within the first is only leaving its own surface;
# within the second, its firings are piling up towards a point that the solution never gets past.
_ECHO, _PILE_UP = 1e-12, 1e-9
# Switches pile up too, if so many of them add less than this share to the time elapsed.
_BURST, _BURST_PROGRESS = 100, 1e-6
# A computed time is uncertain by so many step tolerances, but at most this share of the time elapsed.
_BLUR, _MOST_BLUR = 30, 1e-7
_MAX_PULSES = 200  # a solution that passes more is swinging through them, and feels them by itself


class Firing(NamedTuple):
    event: int
    t: float
    y: Array  # just after it


@dataclass
class Trajectory:
    """`rows` has the state at each requested time that was reached, before a stop or a failure."""

    rows: Array
    firings: list[Firing] = field(default_factory=list)
    stopped: bool = False
    first_slide: float | None = None
    evaluations: int = 0
    failure: SolverError | None = None


def simulate(
    problem: InitialValueProblem,
    times: Array,
    accuracy: Accuracy,
    parameters: Sequence[float] | Array = (),
    block: int | None = None,
) -> Trajectory:
    """The states at `times`, which are in the domain and in its order. A time at an event is taken
    after it.
    """
    walker = _Walker(problem, times, accuracy, [float(value) for value in parameters], block)
    try:
        walker.run()
    except MarchError as error:
        walker.result.failure = explained(error, problem.system, walker.parameters)
    except SolverError as error:
        walker.result.failure = error
    walker.result.rows = walker.result.rows[: walker.done]
    return walker.result


@lru_cache(maxsize=8)
def schedule(
    problem: InitialValueProblem, parameters: tuple[float, ...] = ()
) -> list[tuple[float, list[int]]]:
    """The points to restart at, from the start of the domain to its end, each with the events due there."""
    system = problem.system
    start, end = system.span
    surfaces = [event.surface for event in problem.events if event.surface]
    formulas = substitute(
        [*system.written, *surfaces], dict(zip(system.scope.parameters, parameters, strict=True))
    )
    switches, peaks = landmarks(formulas, system.variable, system.span)
    marks = np.concatenate([switches, peaks, shoulders(formulas, system.variable, system.span, peaks)])
    stops: list[tuple[float, int]] = [(t, -1) for t in [start, *marks.tolist(), end]]
    for number, event in enumerate(problem.events):
        instants = (
            system.scope.inside(system.variable, t)
            for t in for_point(event.times, system.scope.parameters)(parameters)
        )
        stops += [(t, number) for t in instants if t is not None]
    merged: list[tuple[float, list[int]]] = []
    for t, number in sorted(stops, key=lambda stop: abs(stop[0] - start)):
        if not merged or abs(t - merged[-1][0]) > _slack(t, merged[-1][0]):
            merged.append((t, []))
        if number >= 0:
            merged[-1][1].append(number)
    merged[-1] = end, merged[-1][1]
    return [(t, sorted(due)) for t, due in merged]


@lru_cache(maxsize=64)
def _motion(problem: InitialValueProblem, number: int) -> tuple[Expr, Expr, Expr]:
    """The first two derivatives of an event's surface along the solution, and its rounding."""
    system, surface = problem.system, problem.events[number].surface
    assert surface
    rate = system.along(surface)
    return rate, system.along(rate), rounding_of(system, surface)


def _slack(*times: float) -> float:
    return 8e-16 * max(map(abs, times))


class _Walker:
    """The changing state of one simulation."""

    def __init__(
        self,
        problem: InitialValueProblem,
        times: Array,
        accuracy: Accuracy,
        parameters: list[float],
        block: int | None,
    ) -> None:
        self.problem, self.system, self.accuracy = problem, problem.system, accuracy
        self.parameters, self.block = parameters, block
        self.t, end = self.system.span
        self.length, self.sign = abs(end - self.t), np.sign(end - self.t)
        self.times, self.done = times, 0
        self.ahead = self.sign * times  # ascending
        self.y = np.empty(0)
        self.result = Trajectory(np.empty((len(times), len(self.system.states))))
        self.triggers = [n for n, event in enumerate(problem.events) if event.surface]
        self.surfaces = [event.surface for event in problem.events if event.surface]
        self.latest: dict[int, Firing] = {}  # of each event; the start stands in for the first
        self.near: list[int] = []  # the switching surfaces that the state lies on
        self.crossings = self.pulses_passed = 0
        self.burst_began = self.t

    def run(self) -> None:
        self.y = starting_state(self.problem, self.parameters)
        self.latest = {number: Firing(number, self.t, self.y) for number in self.triggers}
        for number, (stop, due) in enumerate(schedule(self.problem, tuple(self.parameters))):
            if number == 1:
                self.t, self.y = off_the_start(
                    self.system, self.y, self.parameters, self.accuracy.relative, stop
                )
            while number and self.t != stop and not self.result.stopped:
                self.advance(stop)
            if stop == self.system.span[1] and not self.result.stopped:
                self.fire(self.imminent())
            if not self.result.stopped:
                self.fire(due)
            self.record_here()
            if self.result.stopped:
                return

    @property
    def elapsed(self) -> float:
        return abs(self.t - self.system.span[0])

    @property
    def blur(self) -> float:
        """Times this close to a computed one cannot be told from it."""
        return min(_BLUR * self.accuracy.relative, _MOST_BLUR) * self.elapsed

    def record_here(self) -> None:
        reached = max(
            self.done, int(self.ahead.searchsorted(self.sign * self.t + _slack(self.t), side="right"))
        )
        self.result.rows[self.done : reached], self.done = self.y, reached

    def take(self, leg: Leg) -> None:
        self.result.rows[self.done : self.done + len(leg.rows)] = leg.rows
        self.done += len(leg.rows)
        self.result.evaluations += leg.evaluations
        self.t, self.y = leg.t, leg.y

    def advance(self, stop: float) -> None:
        """One smooth leg: to the stop, or to the first crossing before it."""
        self.record_here()
        regime = self.regime(stop)
        _, moving, pulses = jumps_of(self.system)
        before = self.signs()
        triggers = [
            g + side * rounding_of(self.system, g)
            for g, side in zip(self.surfaces, np.nan_to_num(before).tolist(), strict=True)
        ]
        others = [*triggers, *(pulses if self.pulses_passed < _MAX_PULSES else ())]
        try:
            leg = self.leg(regime, others, stop)
            for _ in ("centre", "shoulder"):
                if not any(len(self.surfaces) <= i < len(others) for i in leg.crossed):
                    break
                # The step across may not have felt the pulse. One that ends on it must.
                self.pulses_passed += 1
                self.result.evaluations += leg.evaluations
                leg = self.leg(regime, others, leg.t)
        except MarchError as error:
            self.take(error.leg)
            # The equations need no value beyond a stop, as y^1.5 has none beyond y = 0.
            if not (stops := [n for n in self.imminent() if self.problem.events[n].stops]):
                raise
            self.fire(stops)
            return
        self.take(leg)
        crossed = [moving[k] for i in leg.crossed if 0 <= (k := i - len(others)) < len(moving)]
        self.near = [*regime.sliding, *crossed]
        if leg.crossed:
            self.count_crossing()
        if due := self.triggered(before):
            # A row that only the error of the event's time puts before it is taken after it.
            self.done = min(self.done, int(self.ahead.searchsorted(self.sign * self.t - self.blur)))
            arriving = self.y
            self.fire(due)
            for number in () if self.result.stopped else due:
                self.check_rebound(number, arriving)

    def check_rebound(self, number: int, arriving: Array) -> None:
        """A rebound too small to resolve would be lost, and the solution would fall through the surface."""
        motion = for_point(_motion(self.problem, number), *self.system.arguments)
        before = motion(self.t, arriving, self.parameters)[0]
        rate, pull, rounding = motion(self.t, self.y, self.parameters)
        if before * rate < 0 and self.sign * rate * pull < 0:
            flight = 2 * abs(rate / pull)
            if flight < _BURST_PROGRESS * self.elapsed or abs(rate) * flight < 16 * rounding:
                raise self.piled_up(number)

    def piled_up(self, number: int) -> SolverError:
        cause = f"event {number + 1} fires ever faster as {self.where()} is approached"
        return SolverError(cause, "End the domain before then, or add an event that stops the run.")

    def leg(self, regime: Regime, others: Sequence[Expr], stop: float) -> Leg:
        """With rows for the printed times before the stop."""
        last = max(self.done, int(self.ahead.searchsorted(self.sign * stop - _slack(stop))))
        times = np.append(self.times[self.done : last], stop)
        accuracy = self.accuracy._replace(
            max_evaluations=self.accuracy.max_evaluations - self.result.evaluations
        )
        leg = march(regime.smooth(self.block), self.t, self.y, times, accuracy, regime.watched(others))
        return leg._replace(rows=leg.rows[: len(times) - 1])

    def count_crossing(self) -> None:
        self.crossings += 1
        if self.crossings > MAX_CROSSINGS:
            cause = f"the model has switched more than the limit of {MAX_CROSSINGS} times by {self.where()}"
            raise SolverError(cause, "Shorten the domain, or smooth the switch, as with tanh.")
        if self.crossings % _BURST == 0:
            if abs(self.t - self.burst_began) < _BURST_PROGRESS * self.elapsed:
                raise SolverError(
                    f"the model switches ever faster as {self.where()} is approached",
                    "End the domain before then, or smooth the switch, as with tanh.",
                )
            self.burst_began = self.t

    def regime(self, stop: float) -> Regime:
        found, moving, _ = jumps_of(self.system)
        modes: list[float] = []
        if found.surfaces:
            # A switch in time alone is read in the middle of the leg, clear of rounding at its ends.
            at = np.array([self.t, (self.t + stop) / 2])
            values = for_arrays(found.surfaces, *self.system.arguments)(
                at, self.y[:, None], np.array(self.parameters)
            )
            modes = [float(np.sign(row[i not in moving])) for i, row in enumerate(values.tolist())]
        near = [*self.near, *(i for i in moving if modes[i] == 0)]
        regime = Regime(self.system, self.parameters, modes).with_slides(near, self.t, self.y)
        if regime.mixed and self.result.first_slide is None:
            at_once = self.elapsed < _MOST_BLUR * self.length
            self.result.first_slide = self.system.span[0] if at_once else self.t
        return regime

    def signs(self) -> Array:
        if not self.surfaces:
            return np.empty(0)
        values = for_arrays(self.surfaces, *self.system.arguments)
        return np.sign(values(np.array([self.t]), self.y[:, None], np.array(self.parameters)))[:, 0]

    def triggered(self, before: Array, by_event: bool = False) -> list[int]:
        """The events whose surfaces have been reached or passed since they had these signs."""
        due = []
        for number, old, new in zip(self.triggers, before, self.signs(), strict=True):
            direction = self.problem.events[number].direction
            if old == new or abs(old) != 1 or direction == old:
                continue
            latest = self.latest[number]
            first = latest.t == self.system.span[0]
            if (by_event and first) or not self.is_echo(latest):
                if abs(self.t - latest.t) < _PILE_UP * self.elapsed:
                    raise self.piled_up(number)
                due.append(number)
        return due

    def is_echo(self, firing: Firing) -> bool:
        """Whether no more than rounding lies between that firing and now."""
        since = abs(self.t - firing.t)
        unmoved = np.abs(self.y - firing.y).max() <= _PILE_UP * np.abs(firing.y).max()
        if since <= _ECHO * (self.length if unmoved else self.elapsed) + _slack(self.t):
            return True
        motion = for_point(_motion(self.problem, firing.event), *self.system.arguments)
        rates = [motion(t, y, self.parameters) for t, y in ((firing.t, firing.y), (self.t, self.y))]
        return bool(0 < max(abs(rate) for rate, _, _ in rates) * since < 4 * rates[1][2])

    def imminent(self) -> list[int]:
        """The events that are so close ahead that only the error of the solution keeps them from firing."""
        if not self.surfaces:
            return []
        formulas = [*self.surfaces, *map(self.system.along, self.surfaces)]
        values = for_point(formulas, *self.system.arguments)(self.t, self.y, self.parameters)
        return [
            number
            for number, gap, rate in zip(self.triggers, values, values[len(self.surfaces) :], strict=False)
            if 0 < abs(gap) <= -np.sign(gap) * self.sign * rate * self.blur
            and self.problem.events[number].direction != np.sign(gap)
            and abs(self.t - self.latest[number].t) > self.blur
        ]

    def fire(self, due: Sequence[int]) -> None:
        pending = list(due)
        for number in pending:  # grows if one event throws the state across another's surface
            event, before = self.problem.events[number], self.signs()
            after = np.array(for_point(event.after, *self.system.arguments)(self.t, self.y, self.parameters))
            if not np.isfinite(after).all():
                raise SolverError(
                    f"event {number + 1} sets a value that is not finite at {self.where()}",
                    "Check its `set`.",
                )
            self.near = self.near if (after == self.y).all() else []
            self.y, self.latest[number] = after, Firing(number, self.t, after)
            self.result.firings.append(self.latest[number])
            if event.stops:
                self.result.stopped = True
                return
            pending += [
                n
                for n in self.triggered(before, True)
                if n not in pending and self.problem.events[n].direction
            ]

    def where(self) -> str:
        return f"{self.system.variable} = {self.t:.6G}"
