"""The one driver: from breakpoint to breakpoint, through events, to rows of output or a limit.

It knows a model only as `Dynamics`, so ODEs, DAEs, delay equations and PDEs all march here.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.model.events import EDGE, PLAIN, EventRules
from qlest.numerics.arrays import Array
from qlest.solvers.marching.integrator import Integrator, MarchError
from qlest.solvers.marching.leg import Leg, Observe, Watch, march

MAX_CROSSINGS = 20_000
_MOST_AT_ONCE = 1000  # times that one event may fire in one instant
# Shares of the time elapsed. An event that fires again within the first is only leaving its own surface;
# within the second, its firings are piling up towards a point that the solution never gets past.
_ECHO, _PILE_UP = 1e-12, 1e-9
# Switches pile up too, if so many of them add less than this share to the time elapsed.
_BURST, _BURST_PROGRESS = 100, 1e-6
# An event whose change has shrunk to this share of its largest, and of the state, no longer holds it back.
_SPENT = 1e-7
# On the way to a steady state, each leg multiplies the time elapsed by the first, up to the second in all.
_FURTHER, _FARTHEST = 10.0, 1e30
# A computed time is uncertain by so many step tolerances, but at most this share of the time elapsed.
_TIME_ERROR, MOST_TIME_ERROR = 30, 1e-7


class Trigger(NamedTuple):
    """An event, as the driver sees it. With a `direction` it fires when its surface passes zero: rising (1),
    falling (-1) or either way (0). With None it fires at the breakpoints that list it.
    """

    direction: int | None
    stops: bool
    rules: EventRules = PLAIN


class Restart(NamedTuple):
    """A breakpoint, and the events that are due there."""

    t: float
    due: Sequence[int] = ()


class Piece(NamedTuple):
    """How to march while the model stays smooth. See `march` for `watch`, `observe` and `pulses`."""

    integrator: Integrator
    watch: Watch | None = None
    observe: Observe | None = None
    pulses: int = 0  # the first so many watched functions


class Motion(NamedTuple):
    """The first two derivatives of an event's surface along the solution, and the rounding of its value."""

    rate: float = 0.0
    pull: float = 0.0
    rounding: float = 0.0


class Dynamics:
    """What the driver asks of a model. One without events needs only `piece`."""

    variable = "t"
    tolerance = 0.0  # of a step, relative
    triggers: Sequence[Trigger] = ()

    def horizon(self, t: float, y: Array, stop: float) -> float:
        """Where the next leg must end: at the breakpoint `stop`, or at one that the march has revealed."""
        return stop

    def piece(self, t: float, y: Array, stop: float) -> Piece:
        """For the leg from (t, y) to `stop`."""
        raise NotImplementedError

    def arrived(self, leg: Leg, events: Sequence[int]) -> Array:
        """The state to go on from. `leg.crossed` numbers the piece's own functions, and `events` are those
        whose surfaces were crossed with them.
        """
        return leg.y

    def surfaces(self, times: Array, states: Array, sides: Array | None = None) -> Array:
        """A Watch on the events that have a direction. With `sides`, the signs that they have now, each may
        be moved so that it changes sign only beyond its own rounding.
        """
        raise NotImplementedError

    def motion(self, event: int, t: float, y: Array) -> Motion:
        """Zeros where they are not known."""
        return Motion()

    def priority(self, event: int, t: float, y: Array) -> float:
        """Of the events that are due, the highest fires first; of equals, the one that fell due first."""
        return 0.0

    def changed(self, event: int, t: float, y: Array, earlier: Array) -> Array:
        """The state after an event, which fell due in the `earlier` state."""
        raise NotImplementedError

    def at_rest(self, event: int, t: float, arriving: Array, y: Array) -> Array | None:
        """The state in which rebounds that pile up come to an end, if the model can go on from there."""
        return None

    def is_settled(self, t: float, y: Array) -> bool:
        """Whether the state will stay as it is for ever. Asked only if an infinite time is."""
        raise NotImplementedError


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
    failure: SolverError | None = None


def drive(dynamics: Dynamics, y: Array, breakpoints: Sequence[Restart], times: Array) -> Trajectory:
    """From y at the first breakpoint to the last. `times` are in that order too, and one at an event is
    taken after it. An infinite one is the steady state beyond the last. A failure ends the trajectory, and is
    not raised.
    """
    driver = _Driver(dynamics, y, breakpoints, times)
    try:
        driver.run()
    except SolverError as error:
        driver.result.failure = error
    driver.result.rows = driver.result.rows[: driver.done]
    return driver.result


def unsettled() -> SolverError:
    """The error for a steady state that is never reached."""
    cause = "the solution does not settle to a steady state"
    return SolverError(cause, "Look for an oscillation, or for a quantity that goes on accumulating.")


def slack(*times: float) -> float:
    """How far apart these times may be and still differ only by rounding."""
    return 8e-16 * max(map(abs, times))


class _Driver:
    """The changing state of one march."""

    def __init__(self, dynamics: Dynamics, y: Array, breakpoints: Sequence[Restart], times: Array) -> None:
        self.dynamics, self.breakpoints = dynamics, breakpoints
        self.start, end = breakpoints[0].t, breakpoints[-1].t
        self.t, self.y = self.start, y
        self.length, self.sign = abs(end - self.start), 1.0 if end >= self.start else -1.0
        self.times, self.done = times, 0
        self.ahead = self.sign * times  # ascending
        self.result = Trajectory(np.empty((len(times), len(y))))
        self.watched = [n for n, trigger in enumerate(dynamics.triggers) if trigger.direction is not None]
        # Of each event; the start stands in for the first.
        self.latest = {number: Firing(number, self.t, y) for number in self.watched}
        self.largest_changes = dict.fromkeys(self.watched, 0.0)
        self.crossings, self.burst_began = 0, self.start

    def run(self) -> None:
        for stop, due in self.breakpoints:
            while self.t != stop and not self.result.stopped:
                self.advance(self.dynamics.horizon(self.t, self.y, stop))
            if stop == self.breakpoints[-1].t and not self.result.stopped:
                self.fire(self.imminent())
            if not self.result.stopped:
                self.fire(due)
            if stop == self.start and not self.result.stopped:
                self.fire(self.holding_at_the_start())
            self.record_here()
            if self.result.stopped:
                return
        if self.done < len(self.times) and np.isinf(self.times[-1]):
            self.settle()

    def settle(self) -> None:
        """Go on, ever further, until nothing changes any more."""
        while not self.result.stopped and not self.dynamics.is_settled(self.t, self.y):
            if self.elapsed > _FARTHEST * self.length:
                raise unsettled()
            stop = self.start + _FURTHER * (self.t - self.start)
            try:
                while self.t != stop and not self.result.stopped:
                    self.advance(self.dynamics.horizon(self.t, self.y, stop))
            except SolverError:
                raise unsettled() from None
        self.result.rows[self.done :], self.done = self.y, len(self.times)

    @property
    def elapsed(self) -> float:
        return abs(self.t - self.start)

    @property
    def time_error(self) -> float:
        """Times this close to a computed one cannot be told from it."""
        return min(_TIME_ERROR * self.dynamics.tolerance, MOST_TIME_ERROR) * self.elapsed

    def record_here(self) -> None:
        reached = max(
            self.done, int(self.ahead.searchsorted(self.sign * self.t + slack(self.t), side="right"))
        )
        if reached > self.done:
            self.result.rows[self.done : reached], self.done = self.y, reached

    def advance(self, stop: float) -> None:
        """One smooth leg: to the stop, or to the first crossing before it."""
        self.record_here()
        recorded = self.done
        piece, before, count = self.dynamics.piece(self.t, self.y, stop), self.signs(), len(self.watched)
        last = max(self.done, int(self.ahead.searchsorted(self.sign * stop - slack(stop))))
        times = np.concatenate([self.times[self.done : last], [stop]])
        pulses = range(count, count + piece.pulses)
        try:
            leg = march(
                piece.integrator, self.t, self.y, times, self.watch(piece, before), piece.observe, pulses
            )
        except MarchError as error:
            self.take(error.leg, last)
            # The equations need no value beyond a stop, as y^1.5 has none beyond y = 0.
            if not (stops := [n for n in self.imminent() if self.dynamics.triggers[n].stops]):
                raise
            self.fire(stops)
            return
        own = leg._replace(crossed=tuple(i - count for i in leg.crossed if i >= count))
        self.take(leg, last)
        self.y = self.dynamics.arrived(own, [self.watched[i] for i in leg.crossed if i < count])
        if leg.crossed:
            self.count_crossing()
        if due := self.triggered(before):
            # A row that only the error of the event's time puts before it is taken after it. But an exact
            # condition, such as t > 5, was plainly false where the leg began.
            self.done = min(self.done, int(self.ahead.searchsorted(self.sign * self.t - self.time_error)))
            if all(self.dynamics.triggers[number].rules.is_exact for number in due):
                self.done = max(self.done, recorded)
            arriving = self.y
            self.fire(due)
            for number in () if self.result.stopped else due:
                self.check_rebound(number, arriving)

    def watch(self, piece: Piece, signs: Array) -> Watch | None:
        """On the events' surfaces, and then the piece's own functions."""
        if not self.watched:
            return piece.watch
        surfaces: Callable[..., Array] = self.dynamics.surfaces
        sides, own = np.nan_to_num(signs), piece.watch
        if own is None:
            return lambda t, y: surfaces(t, y, sides)
        return lambda t, y: np.concatenate([surfaces(t, y, sides), own(t, y)])

    def take(self, leg: Leg, last: int) -> None:
        rows = leg.rows[: last - self.done]
        if len(rows):
            self.result.rows[self.done : self.done + len(rows)] = rows
        self.t, self.y, self.done = leg.t, leg.y, self.done + len(rows)

    def check_rebound(self, number: int, arriving: Array) -> None:
        """A rebound too small to resolve would be lost, and the solution would fall through the surface."""
        before = self.dynamics.motion(number, self.t, arriving).rate
        rate, pull, rounding = self.dynamics.motion(number, self.t, self.y)
        if before * rate < 0 and self.sign * rate * pull < 0:
            flight = 2 * abs(rate / pull)
            if flight < _BURST_PROGRESS * self.elapsed or abs(rate) * flight < 16 * rounding:
                if (resting := self.dynamics.at_rest(number, self.t, arriving, self.y)) is None:
                    raise self.piled_up(number)
                self.y = resting
                self.latest[number] = Firing(number, self.t, resting)

    def piled_up(self, number: int) -> SolverError:
        cause = f"event {number + 1} fires ever faster as {self.where()} is approached"
        return SolverError(cause, "End the domain before then, or add an event that stops the run.")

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

    def gaps(self) -> Array:
        """The values of the events' surfaces."""
        if not self.watched:
            return np.empty(0)
        return self.dynamics.surfaces(np.array([self.t]), self.y[:, None])[:, 0]

    def signs(self) -> Array:
        return np.sign(self.gaps())

    def triggered(self, before: Array, by_event: bool = False) -> list[int]:
        """The events whose surfaces have been reached or passed since they had these signs."""
        due = []
        for number, old, new in zip(self.watched, before, self.signs(), strict=True):
            if old == new or new != new or abs(old) != 1 or self.dynamics.triggers[number].direction == old:
                continue
            latest = self.latest[number]
            if self.dynamics.triggers[number].rules.is_exact and self.dynamics.triggers[number].direction:
                due.append(number)
            elif (by_event and latest.t == self.start) or not self.is_echo(latest):
                if abs(self.t - latest.t) < _PILE_UP * self.elapsed:
                    raise self.piled_up(number)
                due.append(number)
        return due

    def is_echo(self, firing: Firing) -> bool:
        """Whether no more than rounding lies between that firing and now."""
        since = abs(self.t - firing.t)
        alike = self.y.shape == firing.y.shape  # a PDE may have moved to another mesh
        unmoved = alike and np.abs(self.y - firing.y).max() <= _PILE_UP * np.abs(firing.y).max()
        if since <= _ECHO * (self.length if unmoved else self.elapsed) + slack(self.t):
            return True
        then, now = (self.dynamics.motion(firing.event, *point) for point in (firing[1:], (self.t, self.y)))
        return bool(0 < max(abs(then.rate), abs(now.rate)) * since < 4 * now.rounding)

    def imminent(self) -> list[int]:
        """The events that are so close ahead that only the error of the solution keeps them from firing."""
        due = []
        for number, gap in zip(self.watched, self.gaps(), strict=True):
            closing = -np.sign(gap) * self.sign * self.dynamics.motion(number, self.t, self.y).rate
            if (
                EDGE < abs(gap) <= closing * self.time_error
                and self.dynamics.triggers[number].direction != np.sign(gap)
                and abs(self.t - self.latest[number].t) > self.time_error
            ):
                due.append(number)
        return due

    def holding_at_the_start(self) -> list[int]:
        """The events that are to fire there, unless another has set them off."""
        triggers, fired = self.dynamics.triggers, {firing.event for firing in self.result.firings}
        return [n for n in self.watched if triggers[n].rules.initially and n not in fired and self.holds(n)]

    def holds(self, number: int) -> bool:
        """Whether the condition of an exact event does."""
        gap = self.gaps()[self.watched.index(number)]
        return bool(gap > 0 if self.dynamics.triggers[number].direction else gap == 0)

    def fire(self, due: Sequence[int]) -> None:
        """These events, and those that they set off by throwing the state across a surface."""
        dynamics, triggers = self.dynamics, self.dynamics.triggers
        waiting, turns = [(number, self.y) for number in due], Counter(due)
        while waiting:
            ranks = [dynamics.priority(number, self.t, self.y) for number, _ in waiting]
            number, earlier = waiting.pop(int(np.argmax(ranks)))
            before, after = self.gaps(), dynamics.changed(number, self.t, self.y, earlier)
            self.y = self.y if self.is_spent(number, after) else after
            if not np.isfinite(self.y).all():
                cause = f"event {number + 1} sets a value that is not finite at {self.where()}"
                raise SolverError(cause, "Check its `set`.")
            self.latest[number] = Firing(number, self.t, self.y)
            self.result.firings.append(self.latest[number])
            if triggers[number].stops:
                self.result.stopped = True
                return
            gaps = zip(self.watched, before, self.gaps(), strict=True)
            off = {
                n for n, old, new in gaps if not (triggers[n].rules.persistent or old == new or self.holds(n))
            }
            waiting = [each for each in waiting if each[0] not in off]
            for n in self.triggered(np.sign(before), True):
                if self.holds(n) if triggers[n].rules.is_exact else triggers[n].direction and n not in turns:
                    waiting.append((n, self.y))
                    turns[n] += 1
                if triggers[n].rules.is_exact and turns[n] > _MOST_AT_ONCE:
                    cause = f"event {n + 1} is set off again and again at {self.where()}"
                    raise SolverError(cause, "Look for events that undo each other.")

    def is_spent(self, number: int, after: Array) -> bool:
        """Whether resets that pile up have reached their limit, in which the event changes nothing. Rebounds
        never do: they reverse a velocity, however small.
        """
        if number not in self.largest_changes or after.shape != self.y.shape:
            return False
        change = np.abs(after - self.y)
        largest = self.largest_changes[number] = max(self.largest_changes[number], change.max())
        return bool((change <= _SPENT * np.minimum(np.abs(self.y), largest)).all())

    def where(self) -> str:
        return f"{self.dynamics.variable} = {self.t:.6G}"
