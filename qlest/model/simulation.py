"""Integrating an initial-value problem from one switch or event to the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_arrays, for_point
from qlest.formula.tree import substitute
from qlest.model.diagnosis import explained, start_offset
from qlest.model.initial_value import InitialValueProblem, starting_state
from qlest.model.regimes import Regime, jumps_of
from qlest.model.switches import landmarks
from qlest.numerics.arrays import Array
from qlest.numerics.marching import Accuracy, Leg, MarchError, march

MAX_CROSSINGS = 20_000
# Shares of the domain. An event that fires again within the first is only leaving its own surface;
# within the second, its firings are piling up towards a point that the solution never gets past.
_ECHO, _PILE_UP = 1e-12, 1e-9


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
        walker.take(error.leg)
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
    marks = np.concatenate(landmarks(formulas, system.variable, system.span))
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
        self.fired_at = dict.fromkeys(self.triggers, self.t)
        self.near: list[int] = []  # the switching surfaces that the state lies on
        self.crossings = 0

    def run(self) -> None:
        self.y = starting_state(self.problem, self.parameters)
        for number, (stop, due) in enumerate(schedule(self.problem, tuple(self.parameters))):
            if number == 1:
                self.t += start_offset(self.system, self.y, self.parameters, self.accuracy.relative, stop)
            while number and self.t != stop and not self.result.stopped:
                self.advance(stop)
            if not self.result.stopped:
                self.fire(due)
            self.record_here()
            if self.result.stopped:
                return

    def record_here(self) -> None:
        reached = max(
            self.done, int(self.ahead.searchsorted(self.sign * self.t + _slack(self.t), side="right"))
        )
        self.result.rows[self.done : reached], self.done = self.y, reached

    def take(self, leg: Leg, wanted: int | None = None) -> None:
        rows = leg.rows[:wanted]
        self.result.rows[self.done : self.done + len(rows)] = rows
        self.done += len(rows)
        self.result.evaluations += leg.evaluations
        self.t, self.y = leg.t, leg.y

    def advance(self, stop: float) -> None:
        """One smooth leg: to the stop, or to the first crossing before it."""
        self.record_here()
        regime = self.regime(stop)
        last = max(self.done, int(self.ahead.searchsorted(self.sign * stop - _slack(stop))))
        times = np.append(self.times[self.done : last], stop)
        accuracy = self.accuracy._replace(
            max_evaluations=self.accuracy.max_evaluations - self.result.evaluations
        )
        before = self.signs()
        leg = march(regime.smooth(self.block), self.t, self.y, times, accuracy, regime.watched(self.surfaces))
        self.take(leg, len(times) - 1)
        moving = jumps_of(self.system).moving
        crossed = [moving[k] for i in leg.crossed if 0 <= (k := i - len(self.surfaces)) < len(moving)]
        self.near = [*regime.sliding, *crossed]
        self.crossings += bool(leg.crossed)
        if self.crossings > MAX_CROSSINGS:
            cause = f"the model has switched more than the limit of {MAX_CROSSINGS} times by {self.where()}"
            raise SolverError(cause, "Shorten the domain, or smooth the switch, as with tanh.")
        self.fire(self.triggered(before))

    def regime(self, stop: float) -> Regime:
        found, moving = jumps_of(self.system)
        modes: list[float] = []
        if found.surfaces:
            # A switch in time alone is read in the middle of the leg, clear of rounding at its ends.
            at = np.array([self.t, (self.t + stop) / 2])
            values = for_arrays(found.surfaces, *self.system.arguments)(
                at, self.y[:, None], np.array(self.parameters)
            )
            modes = [float(np.sign(row[i not in moving])) for i, row in enumerate(values.tolist())]
        regime = Regime(self.system, self.parameters, modes).with_slides(self.near, self.t, self.y)
        if regime.sliding and self.result.first_slide is None:
            self.result.first_slide = self.t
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
            since = abs(self.t - self.fired_at[number]) / self.length
            first = self.fired_at[number] == self.system.span[0]
            if since > _ECHO or (by_event and first):
                if since < _PILE_UP and not first:
                    cause = f"event {number + 1} fires ever faster as {self.where()} is approached"
                    raise SolverError(
                        cause, "End the domain before then, or add an event that stops the run."
                    )
                due.append(number)
        return due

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
            self.y, self.fired_at[number] = after, self.t
            self.result.firings.append(Firing(number, self.t, after))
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
