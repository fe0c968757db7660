"""One smooth leg under any integrator: its rows of output, and the first crossing of a watched function."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.crossings import Crossing, first_crossing
from qlest.solvers.marching.automatic import Automatic
from qlest.solvers.marching.integrator import Alarm, Clock, Integrator, MarchError, Step
from qlest.solvers.marching.ode import Accuracy, Ode

# A watched function can vary while the state does not, so it is looked at in this many parts of a leg.
_WATCHED_PARTS = 32
_RETAKES = 2  # one for a pulse's centre, and one for its shoulder

# (times[m], states[n, m]) -> values[k, m]
Watch = Callable[[Array, Array], Array]
# Is shown each step, and the time on the integrator's clock up to which it holds.
Observe = Callable[[Step, float], object]


class Leg(NamedTuple):
    """`rows` has y at each of the requested times that was reached; the leg ended at (t, y).

    `crossed` lists the watched functions that ended it early. They already have their new sign at (t, y).
    """

    rows: Array
    t: float
    y: Array
    crossed: tuple[int, ...] = ()


def integrate(
    ode: Ode, t: float, y: Array, times: Array, accuracy: Accuracy, watch: Watch | None = None
) -> Leg:
    """`march` under the default integrator."""
    return march(Automatic(ode, accuracy, t, times[-1]), t, y, times, watch)


@np.errstate(all="ignore")
def march(
    integrator: Integrator,
    t: float,
    y: Array,
    times: Array,
    watch: Watch | None = None,
    observe: Observe | None = None,
    pulses: range = range(0),
) -> Leg:
    """Integrate through `times`, which lead away from t, forwards or backwards, and never past the last.

    With `watch`, the leg ends where one of its functions first loses the sign that it has at (t, y). Those
    numbered in `pulses` mark something that a step across it may not have felt; one that ends on it must,
    so that step is taken again. A MarchError carries the part that was done as its `leg`.
    """
    clock = integrator.clock
    samples, now = clock.elapsed(times), float(clock.elapsed(t))
    end, retakes = float(samples[-1]), 0
    rows = np.empty((len(times), len(y)))
    done = int(samples.searchsorted(now, side="right"))
    rows[:done] = y
    look = _Lookout(watch, clock, t, y, np.linspace(now, end, _WATCHED_PARTS + 1)) if watch else None
    alarm: Alarm | None = look.alarm if look else (lambda t, y: False) if observe else None
    steps = integrator.steps(now, y, end, samples[done:-1], alarm)
    crossed: tuple[int, ...] = ()
    try:
        while not crossed and now < end:
            if (step := next(steps, None)) is None:  # a step that was taken again fell just short
                steps = integrator.steps(now, y, end, samples[done:-1], alarm)
                continue
            found = look.crossing(step) if look else None
            if found and retakes < _RETAKES and any(i in pulses for i in found.functions):
                retakes += 1
                steps = integrator.steps(now, y, found.at, samples[done:-1], alarm)
                continue
            if found:
                now, y, crossed = found.at, step.states(found.bracket)[found.column], found.functions
            else:
                now, y = float(step.knots[-1]), step.states(step.knots[-1:])[0]
            reached = int(samples.searchsorted(now, side="left" if crossed else "right"))
            if reached > done:
                rows[done:reached], done = step.states(samples[done:reached]), reached
            if observe:
                observe(step, now)
    except MarchError as error:
        error.leg = Leg(rows[:done], clock.time(now), y)
        raise
    return Leg(rows[:done], float(times[-1]) if now == end else clock.time(now), y, crossed)


class _Lookout:
    def __init__(self, watch: Watch, clock: Clock, t: float, y: Array, parts: Array) -> None:
        self.watch, self.clock, self.parts = watch, clock, parts
        self.signs = np.sign(watch(np.array([t]), y[:, None]))[:, 0]

    def alarm(self, elapsed: float, y: Array) -> bool:
        values = self.watch(np.array([self.clock.time(elapsed)]), y[:, None])[:, 0]
        return bool((np.abs(np.sign(values) - self.signs) > 0).any())

    def crossing(self, step: Step) -> Crossing | None:
        knots = step.knots
        inner = self.parts[(self.parts > knots[0]) & (self.parts < knots[-1])]
        return first_crossing(
            lambda at: self.watch(self.clock.time(at), step.states(at).T),
            np.union1d(knots, inner) if len(inner) else knots,
            self.signs,
        )
