"""A whole run of a named scheme, watched for instability.

Stability is judged before the first step and again as the solution changes. A run that was ever unstable is
compared with the method of lines on the same grid, since a blow-up need not have overflowed by the end.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.solvers.textbook.schemes.lines import Lines
from qlest.solvers.textbook.schemes.stability import stable_limit
from qlest.solvers.textbook.schemes.stencil import Explicit
from qlest.solvers.textbook.schemes.stepping import DIFFERENCING, LINES, Step, integrated, stepper

CHECKS = 50  # in the course of a run
ASTRAY = 0.25  # of a state's range: an unstable run that is this far from a stable one has blown up
_SLACK = 1e-9  # a step on the limit itself is stable
_REFERENCE_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Plan:
    """`steps` in time; the method of lines has a `tolerance` instead."""

    form: Explicit
    scheme: str
    x: Array
    steps: int
    tolerance: float

    @property
    def step(self) -> float:
        start, end = self.form.problem.span
        return (end - start) / self.steps

    def time(self, level: int) -> float:
        start, end = self.form.problem.span
        return start + (end - start) * level / self.steps


class Breach(NamedTuple):
    """The first check that found the step above the limit, and the limit then."""

    t: float
    limit: float


class SchemeRun(NamedTuple):
    """`profiles` are shaped (times, nodes, states), and there are none after a `failure`."""

    profiles: Array
    limit: float
    breach: Breach | None = None
    failure: SolverError | None = None


def run(plan: Plan, times: Array, warn: Callable[[Breach], None]) -> SchemeRun:
    """`times` are distinct and in the order of the march. `warn` hears of a breach before the first step."""
    grid = cache(partial(Lines, plan.form, plan.x))
    lines, (start, _) = grid(DIFFERENCING[plan.scheme]), plan.form.problem.span
    _require_inflow(lines)
    if plan.scheme == LINES:
        rows = list(integrated(lines, np.append(start, times[times != start]), plan.tolerance))
        return SchemeRun(_profiles(lines, np.array(rows[-len(times) :])), math.inf)
    judge = partial(stable_limit, plan.scheme, lines, grid("central"))
    h, y = abs(plan.step), lines.start()
    limits = [judge(start, y)]
    if h > limits[0].step * (1 + _SLACK):
        warn(Breach(start, limits[0].step))
    # A time between two levels is read from the straight line between them.
    places = np.round((times - start) / plan.step, 7)
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    checks = np.unique(np.linspace(0, plan.steps, CHECKS + 1).round().astype(int))
    levels = np.unique(np.r_[below, above, checks])
    step, failure, kept = stepper(plan.scheme, lines, partial(grid, "forward"), plan.step), None, [y]
    try:
        kept.extend(_levels(plan, step, y, levels))
    except SolverError as error:
        failure = error
    states, checked = np.array(kept), np.flatnonzero(np.isin(levels[: len(kept)], checks))
    moments = np.array([plan.time(level) for level in levels[: len(kept)]])
    for i in checked[1:]:
        if not np.isfinite(states[i]).all() or h > limits[-1].step * (1 + _SLACK):
            break
        limits.append(judge(moments[i], states[i]))
    limit = min(each.step for each in limits)
    breach = Breach(moments[checked[len(limits) - 1]], limit) if h > limit * (1 + _SLACK) else None
    is_suspect = breach or h * max(each.growth for each in limits) > 1 or not np.isfinite(states).all()
    if is_suspect and (breach or not failure):
        failure = _blow_up(grid("central"), moments, states, bool(breach)) or failure
    if failure:
        return SchemeRun(np.empty(0), limit, breach, failure)
    share = (places - below)[:, None]
    found = (1 - share) * states[levels.searchsorted(below)] + share * states[levels.searchsorted(above)]
    return SchemeRun(_profiles(lines, found), limit, breach)


def _require_inflow(lines: Lines) -> None:
    """Whether a lone unknown flows in at an end without a condition may show only in its starting values."""
    problem = lines.form.problem
    if lines.periodic or len(lines.states) > 1:
        return
    blocks = problem.sign * lines.blocks(problem.span[0], lines.start())[:, 0, :, 0]
    for end, edge in enumerate(lines.form.boundaries.edges):
        if not edge.served and blocks[-end, 2 - 2 * end] < -1e-9 * np.abs(blocks).max():
            cause = f"`{lines.states[0]}` flows in at {problem.space} = {problem.edges[end]:g}"
            raise SolverError(f"{cause}, where it has no condition", "Give its value there.", problem.place)


def _levels(plan: Plan, step: Step, y: Array, levels: NDArray[np.int_]) -> Iterator[Array]:
    """y at each level after the first, up to one at which it is not finite."""
    t = plan.time(0)
    start, length, steps = t, plan.form.problem.span[1] - t, plan.steps
    for first, last in pairwise(levels.tolist()):
        for level in range(first + 1, last + 1):
            before, t = t, start + length * level / steps
            y = step(before, t, y)
        yield y
        if not np.isfinite(y).all():
            return


def _blow_up(central: Lines, times: Array, states: Array, is_unstable: bool) -> SolverError | None:
    """The failure of a run that strays from the method of lines, or has no finite value."""
    reference: list[Array] = []
    try:
        reference.extend(integrated(central, times, _REFERENCE_TOLERANCE))
    except SolverError as error:
        if not is_unstable:
            return SolverError(f"the solution itself breaks down on this grid: {error.cause}", error.remedy)
    shape = len(times), *central.shape
    stable, found = np.full(shape, np.nan), states.reshape(shape)
    stable[: len(reference)] = np.reshape(reference, (-1, *central.shape))
    low, high = np.nanmin(stable, axis=(0, 1)), np.nanmax(stable, axis=(0, 1))
    ranges = np.maximum(high - low, 1e-6 * np.maximum(high, -low))
    allowed = ASTRAY * ranges + 1e-12 * ranges.max()
    # A scheme that only smears the solution is inaccurate, but stays within its bounds.
    is_within = (low - allowed / 5 <= found) & (found <= high + allowed / 5)
    astray = ~(is_within | (np.abs(found - stable) <= allowed))
    astray[len(reference) :] = True
    if not astray.any():
        return None
    # No time is given: where rounding seeds the growth, it varies between machines.
    return SolverError(
        "the scheme has blown up",
        "Take a stable step or another scheme, or remove `method` and `steps` to have the error controlled.",
    )


def _profiles(lines: Lines, rows: Array) -> Array:
    profiles = rows.reshape(len(rows), *lines.shape)
    return np.concatenate([profiles, profiles[:, :1]], axis=1) if lines.periodic else profiles
