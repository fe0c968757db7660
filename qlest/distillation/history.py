"""A column run through its phases, confirmed at a second tolerance, with its balances.

The check marches to the very times at which the first run's phases ended. So the two are not levels that
could be solved apart and compared, as `numerics.refinement` wants.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.distillation.balances import Flows
from qlest.distillation.dynamics import ColumnOde
from qlest.distillation.equilibrium import splits
from qlest.distillation.plant import Column
from qlest.distillation.schedule import Ending, Goal, Phase, PhaseStates, follow, measure
from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.solvers.marching.leg import integrate

_CURVE_POINTS = 400  # at most, in each phase, for the plot and the checks
_MOST_STEPS = 15  # between printed times that are left to choice
# The tolerances of a step, as shares of the error allowed: for the check, and for the result.
_CHECK, _RESULT = 1e-1, 1e-3
_SURELY_GAINED = 10  # the result's tolerance is a hundredth of the check's; its error is surely a tenth

# A phase's start -> the times since then that are to be printed, or None for a few round ones.
Printed = Callable[[float], Array | None]


class TimeSeries(NamedTuple):
    """By time. `x`, `temperature` and `holdup` are the still's and the drum's, along their second axis."""

    t: Array
    printed: NDArray[np.bool_]
    x: Array
    temperature: Array
    holdup: Array
    boilup: Array
    reflux: Array
    distillate: Array
    bottoms: Array
    duty: Array
    cooling: Array
    collected: Array


@dataclass(frozen=True, eq=False)
class PhaseResult:
    """What became of one phase. Amounts are by component; heats are 0 at constant molar flow."""

    phase: Phase
    ending: Ending
    curves: TimeSeries
    profile: Flows  # at the end
    nearest: tuple[float, ...]  # for each goal, the value most in its favour before it counts
    fed: Array
    bottoms: Array
    heats: Array  # supplied, removed, carried off by the products, brought by the feed, stored, and lost
    splits: bool
    error: float  # as the check estimates it, in amounts as shares of their vessel's holdup

    @property
    def duration(self) -> float:
        return float(self.curves.t[-1] - self.curves.t[0])

    @property
    def cut(self) -> Array:
        return self.curves.collected[-1]

    @property
    def has_cut(self) -> bool:
        """Whether more was collected than rounding could account for."""
        return bool(self.cut.sum() > 1e-12 * self.profile.holdup.sum())

    @property
    def held(self) -> Array:
        return self.profile.held

    @property
    def completed(self) -> bool:
        if self.ending == "dwindled":
            return self.phase.is_open
        return isinstance(self.ending, Goal) or self.ending in ("time", "steady")


def simulate(
    column: Column, phases: Sequence[Phase], held: Array, printed: Printed, tolerance: float
) -> list[PhaseResult]:
    """Up to the first phase that is not completed. If the check misses the tolerance, both are tightened."""
    for tightening in 1.0, 1e-2:
        results = _results(column, phases, held, printed, tightening * tolerance)
        if all(result.error <= tolerance for result in results if result.completed):
            break
    return results


def _results(
    column: Column, phases: Sequence[Phase], held: Array, printed: Printed, tolerance: float
) -> list[PhaseResult]:
    results: list[PhaseResult] = []
    start, checked = 0.0, held
    for phase in phases:
        dynamics = ColumnOde(column, phase.operation, held.shape[1])
        wanted = printed(start)
        run = follow(dynamics, phase, held, np.zeros(0) if wanted is None else wanted, _RESULT * tolerance)
        run, shown = _thinned(run, wanted)
        streams = dynamics.flows(run.states)
        if (cold := streams.vapour.min(axis=-1) < 0).any():
            run = run.up_to(run.times[cold.argmax()], "no vapour")
            streams = dynamics.flows(run.states)
        error, checked = _check(dynamics, run, checked, _CHECK * tolerance)
        curves = _curves(dynamics, run, streams, start, shown)
        results.append(_result(dynamics, phase, run, curves, streams, error))
        if not results[-1].completed:
            break
        start, held = start + run.times[-1], dynamics.amounts(run.states[-1])[1:-1]
    return results


def _thinned(run: PhaseStates, wanted: Array | None) -> tuple[PhaseStates, Array]:
    """Without the times that crowd its start, and which of the rest are to be printed."""
    times, span = run.times, run.times[-1]
    if span == 0:
        return run, times
    if wanted is None:
        decade = 10.0 ** math.floor(math.log10(span / _MOST_STEPS))
        step = next(
            decade * size for size in (1, 2, 5, 10) if decade * size * _MOST_STEPS >= span * (1 - 1e-9)
        )
        wanted = times[np.abs(times / step - np.round(times / step)) < 1e-9 * times / step]
    kept = np.isin(times, wanted)
    kept[np.unique(np.floor(_CURVE_POINTS * times / span), return_index=True)[1]] = True
    kept &= (times > 1e-9 * span) & (times < (1 - 1e-9) * span)
    kept[[0, -1]] = True
    return PhaseStates(times[kept], run.states[kept], run.ending), wanted


def _check(dynamics: ColumnOde, run: PhaseStates, held: Array, relative: float) -> tuple[float, Array]:
    """March to the same times at a looser tolerance. Gives the error, and the amounts at the end."""
    if len(run.times) == 1 or isinstance(run.ending, SolverError) or run.ending in ("dry", "never"):
        return 0.0, held
    try:
        leg = integrate(
            dynamics.system(), 0.0, dynamics.state(held), run.times[1:], dynamics.accuracy(relative)
        )
    except SolverError:
        return np.inf, held
    ours, theirs = (dynamics.amounts(states)[:, 1:-1] for states in (run.states[1:], leg.rows))
    scale = np.maximum(ours.sum(axis=-1), dynamics.column.holdup)
    return float((np.abs(ours - theirs).max(axis=-1) / scale).max()) / _SURELY_GAINED, theirs[-1]


def _curves(dynamics: ColumnOde, run: PhaseStates, streams: Flows, start: float, shown: Array) -> TimeSeries:
    printed = np.isin(run.times, shown)
    printed[[0, -1]] = True
    nothing = np.full(len(printed), np.nan)
    return TimeSeries(
        start + run.times,
        printed,
        x=streams.x[:, [0, -1]],
        temperature=streams.temperature[:, [0, -1]],
        holdup=streams.holdup[:, [0, -1]],
        boilup=streams.vapour[:, 0].copy(),
        reflux=streams.liquid[:, -1].copy(),
        distillate=streams.distillate,
        bottoms=streams.liquid[:, 0].copy(),
        duty=streams.heat.duty if streams.heat else nothing,
        cooling=streams.heat.cooling if streams.heat else nothing,
        collected=dynamics.amounts(run.states)[:, -1].copy(),
    )


def _result(
    dynamics: ColumnOde, phase: Phase, run: PhaseStates, curves: TimeSeries, streams: Flows, error: float
) -> PhaseResult:
    feed, duration, last = phase.operation.feed, run.times[-1], run.states[-1]
    stored = streams.heat.stored if streams.heat else np.zeros(1)
    lost = np.sum(dynamics.column.heat_loss) * duration
    brought = feed.rate * feed.enthalpy * duration if feed else 0.0
    values = [measure(dynamics, goal, run.states) for goal in phase.goals]
    return PhaseResult(
        phase,
        run.ending,
        curves,
        dynamics.flows(last.copy()),
        tuple(
            float(v.max() if goal.rising != goal.must_cross else v.min())
            for goal, v in zip(phase.goals, values, strict=True)
        ),
        fed=feed.rate * duration * feed.composition if feed else np.zeros(dynamics.components),
        bottoms=dynamics.amounts(last)[0].copy(),
        heats=np.array([*dynamics.heat_totals(last), brought, stored[-1] - stored[0], lost]),
        splits=splits(dynamics.column.equilibrium, streams.x[::10], dynamics.column.pressure),
        error=error,
    )
