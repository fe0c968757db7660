"""One phase of a schedule: what can end it, and the march to that end."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from qlest.distillation.balances import drawn_share
from qlest.distillation.dynamics import TRACE, ColumnOde
from qlest.distillation.plant import Operation, PurityControl
from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.solvers.marching.automatic import Automatic
from qlest.solvers.marching.driver import Dynamics, Piece, Restart, Trigger, drive
from qlest.solvers.marching.integrator import MarchError
from qlest.solvers.marching.leg import integrate

DRY = 1e-6  # of a vessel's nominal holdup
LARGEST_RATIO = 1000.0  # under purity control the distillate only tends to 0; at this reflux ratio it has
# A phase with no time is followed for this many times what the vapour needs to turn the holdup over.
_HORIZON = 1e5
_RUNGS = (*range(100, 250, 2), *range(250, 1000, 10))  # in each decade of time
_SETTLING = 1e-10  # a tolerance at which `steady` can be told from the integrator's error
# A controller's reflux ratio counts once its reset has come this near, and so not in a passing swing.
_RESET_NEARNESS = 0.5
_CLEARANCE = 1e-9  # by which a quantity must pass a value before its return can count, and not by rounding
# From a column that is all but at rest, LSODA can miss the stiffness and creep. A march that locates events
# restarts now and then, which cures that, and takes over after so many evaluations.
_UNWATCHED_WORK = 8000
_LOOK_EVERY = 8  # evaluations


class Goal(NamedTuple):
    """`quantity` is a mole fraction in the `distillate`, `cut` or `still`, or one of `amount`,
    `still_amount` and `reflux_ratio`.
    """

    quantity: str
    value: float
    rising: bool
    component: int = 0

    @property
    def must_cross(self) -> bool:
        """Whether a start beyond the value is passed over, as when a purity has first to build up."""
        return self.quantity == "reflux_ratio" or (self.quantity in ("distillate", "cut") and not self.rising)


@dataclass(frozen=True)
class Phase:
    """It ends at the first that is met of `duration`, `steady` and `goals`."""

    name: str
    operation: Operation
    duration: float | None
    steady: float | None
    goals: tuple[Goal, ...]

    @property
    def is_open(self) -> bool:
        return not (self.duration or self.steady or self.goals)


Ending = Goal | SolverError | Literal["time", "steady", "dry", "dwindled", "never", "no vapour"]


class PhaseStates(NamedTuple):
    """States at times since the phase began. The last is where it ended."""

    times: Array
    states: Array
    ending: Ending

    def up_to(self, time: float, ending: Ending) -> PhaseStates:
        kept = self.times <= time
        return PhaseStates(self.times[kept], self.states[kept], ending)


def follow(dynamics: ColumnOde, phase: Phase, held: Array, wanted: Array, relative: float) -> PhaseStates:
    """The phase from end to end, at the `wanted` times and on a ladder of round ones.

    The ladder has the same relative spacing throughout, so it suits whatever the duration turns out to be.
    """
    turnover = dynamics.column.holdup.sum() / dynamics.column.flow_scale
    limit = phase.duration or 0.0
    if phase.steady or not phase.duration:
        limit = max(limit, 10.0 ** math.ceil(math.log10(_HORIZON * turnover)))
    powers = range(math.floor(math.log10(min(turnover / _HORIZON, (phase.duration or limit) / 100))), 99)
    ladder = np.array([float(f"{rung}e{p - 2}") for p in powers if 10.0**p < limit for rung in _RUNGS])
    times = np.unique(np.r_[0.0, ladder, wanted, phase.duration or limit, limit])
    relative = min(relative, _SETTLING) if phase.steady else relative
    run = _advance(dynamics, phase, dynamics.state(held), times[times <= limit], relative)
    if run.ending == "time" and phase.steady:
        settled = _settling_time(dynamics, run, phase.steady)
        run = run.up_to(settled, "steady") if settled <= limit / 2 else run._replace(ending="never")
    if phase.duration and run.times[-1] > phase.duration:
        return run.up_to(phase.duration, "time")
    return run._replace(ending="never") if run.ending == "time" and not phase.duration else run


def _advance(dynamics: ColumnOde, phase: Phase, state: Array, times: Array, relative: float) -> PhaseStates:
    """March through `times`, which start at 0, until a goal is met or a vessel is dry."""
    if dynamics.flows(state).vapour.min() < 0:
        return PhaseStates(times[:1], state[None], "no vapour")
    margins = _margins(dynamics, phase, state[None])[:, 0]
    for goal, margin in zip(phase.goals, margins, strict=False):
        if margin <= _CLEARANCE * goal.value and not goal.must_cross:
            return PhaseStates(times[:1], state[None], goal)
    # An end that starts at its value, or beyond, counts only once its margin has risen clear of 0.
    can_wait = np.array([*(goal.must_cross for goal in phase.goals), False, True])
    ends = _Ends(dynamics, phase, relative, 2 * _CLEARANCE * (can_wait & (margins < _CLEARANCE)))
    early = _before_any_end(ends, state, times)
    if len(early) == len(times):
        return PhaseStates(times, early, "time")
    later = times[len(early) - 1 :]
    run = drive(ends, early[-1], [Restart(later[0]), Restart(later[-1])], later)
    rows = np.vstack([early[:-1], run.rows])
    if not (run.stopped or run.failure):
        return PhaseStates(times, rows, "time")
    endings: list[Ending] = [*phase.goals, "dry", "dwindled"]
    ending = run.failure or endings[run.firings[-1].event]
    if isinstance(run.failure, MarchError):
        t, state = run.failure.leg.t, run.failure.leg.y
    else:
        _, t, state = run.firings[-1]
    count = min(len(rows), int(times.searchsorted(t)))
    return PhaseStates(np.append(times[:count], t), np.vstack([rows[:count], state]), ending)


def _before_any_end(ends: _Ends, state: Array, times: Array) -> Array:
    """The states at the first of the times, at half the cost of a march that locates events.

    This march cannot be broken off without losing its rows. So once an end has passed, the state is frozen.
    """
    ode, frozen_from, calls = ends.ode.system(), math.inf, itertools.count(1)
    were_clear = ends.surfaces(times[:1], state[:, None]) > 0
    assert ode.jacobian
    jacobian = ode.jacobian

    def rates(t: float, y: Array) -> Array:
        nonlocal frozen_from, were_clear
        if t > frozen_from:
            return np.zeros(len(y))
        if (call := next(calls)) % _LOOK_EVERY == 0:
            are_clear = ends.surfaces(np.array([t]), y[:, None]) > 0
            if (were_clear > are_clear).any() or call > _UNWATCHED_WORK:
                frozen_from = t
            were_clear = are_clear
        return ode.rates(t, y)

    freezing = ode._replace(rates=rates, jacobian=lambda t, y: jacobian(t, y) * (t <= frozen_from))
    try:
        rows = integrate(freezing, 0.0, state, times, ends.ode.accuracy(ends.tolerance)).rows
    except MarchError as error:
        rows = error.leg.rows
    rows = rows[: max(int(times.searchsorted(frozen_from)), 1)]
    clear = ends.surfaces(times[: len(rows)], rows.T) > 0
    passed = np.flatnonzero((clear[:, :-1] > clear[:, 1:]).any(axis=0))
    if len(rows) == len(times) and not len(passed):
        return rows
    # An end may lie on a round time, and the driver would pass over one at the very start of its march.
    return rows[: max(passed[0] if len(passed) else len(rows) - 1, 1)]


class _Ends(Dynamics):
    """A phase as the driver sees it: one smooth system, with an event for each of the `_margins`."""

    def __init__(self, ode: ColumnOde, phase: Phase, relative: float, clearances: Array) -> None:
        self.ode, self.phase, self.tolerance, self.clearances = ode, phase, relative, clearances
        self.triggers = [Trigger(direction=-1, stops=True)] * len(clearances)

    def piece(self, t: float, y: Array, stop: float) -> Piece:
        return Piece(Automatic(self.ode.system(), self.ode.accuracy(self.tolerance), t, stop))

    def surfaces(self, times: Array, states: Array, sides: Array | None = None) -> Array:
        return _margins(self.ode, self.phase, states.T) - self.clearances[:, None]

    def changed(self, event: int, t: float, y: Array, earlier: Array) -> Array:
        return y


def _settling_time(dynamics: ColumnOde, run: PhaseStates, nearness: float) -> float:
    """When the column has come near its final state, which small rates alone would not show.

    It is rounded up to two digits, so that the integrator's error does not move the rest of the schedule.
    """
    held = dynamics.amounts(run.states)[:, 1:-1]
    x = held / held.sum(axis=-1, keepdims=True)
    moving = (np.abs(x - x[-1]) > nearness * np.maximum(x[-1], TRACE)).any(axis=(1, 2))
    later = run.times[np.flatnonzero(moving)[-1] + 1 :] if moving.any() else run.times
    return next((float(t) for t in later if float(f"{t:.1e}") == t), math.inf)


def measure(dynamics: ColumnOde, goal: Goal, states: Array) -> Array:
    """The quantity that a goal is about, in each state."""
    amounts = dynamics.amounts(states)
    column, vessels = dynamics.column, amounts[..., 1:-1, :]
    drum, cut = amounts[..., -2, :], amounts[..., -1, :]
    if goal.quantity == "amount":
        return cut.sum(axis=-1)
    if goal.quantity == "still_amount":
        return column.liquid_holdup(vessels)[..., 0]
    if goal.quantity == "still":
        return column.liquids(vessels, slice(1))[0][..., 0, goal.component]
    x = drum / drum.sum(axis=-1, keepdims=True)
    if goal.quantity == "reflux_ratio":
        reset = dynamics.reset(states)
        share = drawn_share(dynamics.operation, x, reset)
        return 1 / np.maximum(np.maximum(share, _RESET_NEARNESS * reset), 1e-9) - 1
    # An empty receiver is about to take the drum's composition.
    liquid = cut + 1e-12 * column.holdup[0] * x if goal.quantity == "cut" else drum
    return liquid[..., goal.component] / liquid.sum(axis=-1)


def fullness(dynamics: ColumnOde, states: Array) -> Array:
    """Each vessel's holdup as a share of its nominal one."""
    return dynamics.column.liquid_holdup(dynamics.amounts(states)[..., 1:-1, :]) / dynamics.column.holdup


def _margins(dynamics: ColumnOde, phase: Phase, states: Array) -> Array:
    """For each goal, for running dry and for dwindling: a number that is positive until that happens."""
    margins = [
        (measure(dynamics, goal, states) - goal.value) * (-1 if goal.rising else 1) for goal in phase.goals
    ]
    margins.append(fullness(dynamics, states).min(axis=-1) - DRY)
    controlled = isinstance(phase.operation.reflux, PurityControl)
    margins.append(dynamics.reset(states) - 1 / (1 + LARGEST_RATIO) if controlled else np.ones(len(states)))
    return np.array(margins)
