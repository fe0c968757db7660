"""One linear pass along the steps of a march: its derivatives by the parameters, and a Newton correction.

Along a known curve, the sensitivities S of F(t, y, y', p) = 0 obey F_y S + F_y' S' + F_p = 0. The
coefficients of many steps are evaluated at once, and each step's collocation equations are solved for all
parameters with one banded factorisation. That differentiates the march exactly, with its steps held (Bock
1981). With F in the place of F_p, the same pass moves a nearby curve onto the solution, which is
quasilinearization (Bellman and Kalaba 1965). So a fit need not march again for each small change.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.banded import stage_factors
from qlest.numerics.radau import DIFFERENTIATION, NODES, RadauStep, cubic_weights
from qlest.solvers.marching.driver import slack
from qlest.solvers.pde.events import Events, Jump
from qlest.solvers.pde.probes import Recorder
from qlest.solvers.pde.semidiscrete import Semidiscrete

_BACKWARD = np.linalg.inv(np.vander(NODES))[-1]
_BLOCK = 3000  # unknowns times steps that are evaluated at once; more would leave the cache


class Path(NamedTuple):
    """Steps between the elapsed times `knots`. `start` (copies, n) and `stages` (steps, 3, copies, n) have
    y, and then its derivative by each parameter.
    """

    knots: Array
    start: Array
    stages: Array

    @property
    def beginnings(self) -> Array:
        """Of each step."""
        return np.concatenate([self.start[None], self.stages[:-1, 2]])

    def holds(self, times: Array, breakpoints: Sequence[float]) -> bool:
        """Whether it can be read at these ascending times. No cubic spans the jump at a breakpoint."""
        steps = self.knots.searchsorted(times[times > 0]) - 1
        within = times[times > 0] < self.knots[(steps + 1).clip(max=len(self.knots) - 1)]
        return times[-1] <= self.knots[-1] and not (within & np.isin(self.knots[steps], breakpoints)).any()

    def moved(self, change: Array) -> Path:
        """To first order, for this change of the parameters."""
        start, stages = self.start.copy(), self.stages.copy()
        start[0] += change @ start[1:]
        stages[:, :, 0] += change @ stages[:, :, 1:]
        return Path(self.knots, start, stages)

    def with_more_steps(self, times: float, breakpoints: Sequence[float]) -> Path:
        """The same curve in so many times the steps, which still end at the elapsed `breakpoints`."""
        ends = np.flatnonzero(np.isin(self.knots, breakpoints))
        places = [np.linspace(a, b, math.ceil(times * (b - a)) + 1)[1:] for a, b in pairwise(ends)]
        knots = np.interp(np.concatenate([[0], *places]), np.arange(len(self.knots)), self.knots)
        at = (knots[:-1, None] + np.diff(knots)[:, None] * NODES).ravel()
        at[2::3] = knots[1:]
        old = self.knots.searchsorted(at) - 1
        weights, y = cubic_weights((at - self.knots[old]) / np.diff(self.knots)[old]), self.beginnings
        # No cubic spans the jump at a breakpoint, so the stages are continued backward there.
        y[ends[:-1]] = np.einsum("s,kscn->kcn", _BACKWARD, self.stages[ends[:-1]])
        stages = y[old] + np.einsum("ks,kscn->kcn", weights, (self.stages - y[:, None])[old])
        return Path(knots, self.start, stages.reshape(-1, 3, *self.start.shape))

    def record(self, recorder: Recorder) -> None:
        """Show it the steps that hold its times."""
        for k in np.unique((self.knots[1:-1]).searchsorted(recorder.times)):
            y = self.stages[k - 1, 2] if k else self.start
            step = RadauStep(self.knots[k], self.knots[k + 1], y, self.stages[k] - y)
            if not k:
                recorder.take_start(self.start, step)
            recorder.take(step)


def corrected(system: Semidiscrete, path: Path) -> tuple[Path, Array]:
    """The path after one step of Newton's method, and the largest change of each state."""
    start = system.start()
    changes = np.vstack([start[0] - path.start[0], start[1:]])
    stages = _pass(system, path.knots, path.beginnings[:, 0], path.stages[:, :, 0], changes)
    largest = np.abs(stages[:, :, 0]).reshape(-1, system.fields).max(axis=0)
    stages[:, :, 0] += path.stages[:, :, 0]
    return Path(path.knots, start, stages), largest


def differentiated(
    system: Semidiscrete, events: Events, history: Sequence[RadauStep | Jump], recorder: Recorder
) -> Path | None:
    """Shows the recorder a march on one mesh, with its sensitivities. Without events, that is one Path."""
    start, delays, paths = system.start(), None, []
    for kind, group in groupby(history, type):
        run: list[Any] = list(group)
        if kind is Jump:
            delays = events.delays(system, run[0], start[1:])
            changes = start[1:] + delays[:, None] * run[0].rate
            for jump in run:
                changes = events.carried(system, jump, changes, delays)
            start = np.vstack([events.after(system, jump), changes])
            recorder.go_back(jump.t - slack(system.time(jump.t), jump.t))
            continue
        if delays is not None:
            start[1:] -= delays[:, None] * run[0].at(np.array([run[0].t]))[1][0]
        t, end, y, increments = map(np.array, zip(*run, strict=True))
        knots, y, marched = np.append(t, end[-1]), y[:, 0], (y[:, None] + increments)[:, :, 0]
        stages = _pass(system, knots, y, marched, np.vstack([0 * y[0], start[1:]]))
        stages[:, :, 0] = marched
        paths.append(Path(knots, start, stages))
        paths[-1].record(recorder)
        start = stages[-1, 2]
    return None if events.events else paths[0]


def _pass(system: Semidiscrete, knots: Array, y: Array, stages: Array, changes: Array) -> Array:
    """The changes at the `stages` (steps, 3, n) of the steps from y, shaped (steps, 3, copies, n).

    Copy 0 is Newton's correction. `changes` are those at the start.
    """
    size, count = system.numbering.size, 1 + _BLOCK // system.numbering.size
    found, lengths = np.empty((len(y), len(changes), size, 3)), np.diff(knots)
    for first in range(0, len(y), count):
        block = slice(first, first + count)
        slopes = DIFFERENTIATION / lengths[block, None, None]
        # Short of the step's end, beyond which the model may jump.
        times = knots[:-1][block, None] + lengths[block, None] * (1 - 1e-9) * NODES
        rates = slopes @ (stages[block] - y[block, None])
        stack, forcing = system.differentiated(
            times.ravel(), stages[block].reshape(-1, 1, size), rates.reshape(-1, 1, size)
        )
        forcing = forcing.reshape(-1, 3, len(changes), size).transpose(0, 2, 3, 1)
        pulls, masses = slopes.sum(axis=2), stack.masses()
        for k, solve in enumerate(stage_factors(stack, slopes)):
            own = slice(3 * k, 3 * k + 3)
            held = stack.at(own).inertia(changes) if masses is None else masses[own, None] * changes
            right = (held.transpose(1, 2, 0) * pulls[k] - forcing[k]).reshape(len(changes), -1)
            found[first + k] = solve(right).reshape(-1, size, 3)
            changes = found[first + k, :, :, 2]
    return np.ascontiguousarray(found.transpose(0, 3, 1, 2))
