"""The derivatives of a march by the parameters, from one linear pass along its steps.

Along a known solution of F(t, y, y', p) = 0, the sensitivities S obey F_y S + F_y' S' + F_p = 0. The
coefficients of many steps are evaluated at once, and each step's collocation equations are solved for all
parameters with one banded factorisation. That differentiates the march exactly, with its steps held
(internal differentiation: Bock 1981; the linearisation: Bellman and Kalaba 1965).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.banded import stage_factors
from qlest.numerics.radau import DIFFERENTIATION, NODES, RadauStep
from qlest.solvers.marching.driver import slack
from qlest.solvers.pde.events import Jump
from qlest.solvers.pde.march import Marched, Marcher
from qlest.solvers.pde.probes import Points, Probes, Recorder
from qlest.solvers.pde.semidiscrete import Semidiscrete

_BLOCK = 10_000  # unknowns times steps that are evaluated at once; more would leave the cache


def sensitivities(marcher: Marcher, probes: Probes, points: Points, marched: Marched) -> Array:
    """Shaped (quantities, parameters, points), for a march on one mesh that has kept its history."""
    system, events = marched.system, marcher.events
    recorder, start = Recorder(probes, system, points), system.start()
    changes, delays, has_begun = start[1:], None, False
    for kind, group in groupby(marched.history, type):
        run: list = list(group)  # type: ignore[type-arg]
        if kind is Jump:
            delays = events.delays(system, run[0], changes)
            changes = changes + delays[:, None] * run[0].rate
            for jump in run:
                changes = events.carried(system, jump, changes, delays)
            recorder.go_back(jump.t - slack(system.time(jump.t), jump.t))
            start = np.vstack([events.after(system, jump), changes])
            continue
        if delays is not None:
            changes = changes - delays[:, None] * run[0].at(np.array([run[0].t]))[1][0]
        for step in _differentiated(system, run, changes):
            if not has_begun:
                recorder.take_start(start, step)
            recorder.take(step)
            has_begun = True
        changes = (step.y + step.increments[2])[1:]
    return recorder.values()[:, 1:]


def _differentiated(system: Semidiscrete, steps: Sequence[RadauStep], changes: Array) -> Iterator[RadauStep]:
    """The steps with their sensitivities as further copies, which are `changes` at first."""
    size, count = system.numbering.size, 1 + _BLOCK // system.numbering.size
    for block in (steps[first : first + count] for first in range(0, len(steps), count)):
        t, end, y, increments = map(np.array, zip(*block, strict=True))
        slopes = DIFFERENTIATION / (end - t)[:, None, None]
        # Short of the step's end, beyond which the model may jump.
        times = t[:, None] + (end - t)[:, None] * (1 - 1e-7) * NODES
        stages, rates = y[:, None] + increments, slopes @ increments[:, :, 0]
        stack, forcing = system.differentiated(
            times.ravel(), stages.reshape(-1, 1, size), rates.reshape(-1, 1, size)
        )
        forcing = forcing.reshape(len(block), 3, -1, size)
        for k, (step, solve) in enumerate(zip(block, stage_factors(stack, slopes), strict=True)):
            held = stack.at(slice(3 * k, 3 * k + 3)).inertia(changes)
            right = slopes[k].sum(axis=1)[:, None, None] * held - forcing[k]
            found = solve(right.transpose(1, 2, 0).reshape(len(changes), -1)).reshape(-1, size, 3)
            moved = found.transpose(2, 0, 1) - changes
            yield step._replace(
                y=np.vstack([step.y, changes]), increments=np.hstack([step.increments, moved])
            )
            changes = found[:, :, 2]
