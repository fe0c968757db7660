"""Equal steps through events. A step is cut at each one, so that the method keeps its order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_point
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array
from qlest.solvers.ivp.simulation import schedule
from qlest.solvers.marching.driver import MAX_CROSSINGS, Firing
from qlest.solvers.textbook.stepping import Step

_HALVINGS = 50
# Shares of a step: a node this near an event gives way to it, and this far on a surface has been left.
_SAME_NODE, _CLEAR = 1e-9, 1e-7


class Course(NamedTuple):
    """An event's time is a node twice, before and after. The nodes end early at a stop or a failure."""

    nodes: Array
    rows: Array
    firings: list[Firing]
    stopped: bool


def through_events(problem: InitialValueProblem, step: Step, grid: Array, start: Array) -> Course:
    events, arguments, h = problem.events, problem.system.arguments, grid[1] - grid[0]
    triggers = [number for number, event in enumerate(events) if event.surface]
    surfaces = for_point([event.surface for event in events if event.surface], *arguments)
    directions = np.array([events[number].direction for number in triggers])
    nodes, rows = [float(grid[0])], [start]
    firings: list[Firing] = []

    def signs(t: float, y: Array) -> Array:
        return np.sign(surfaces(t, y, ()))

    def passed(before: Array, t: float, y: Array) -> list[int]:
        crossed = (np.abs(before) == 1) & (signs(t, y) != before) & (directions != before)
        return [triggers[i] for i in np.flatnonzero(crossed)]

    def stops_at(due: Sequence[int]) -> bool:
        for number in due:
            rows.append(np.array(for_point(events[number].after, *arguments)(nodes[-1], rows[-1], ())))
            nodes.append(nodes[-1])
            firings.append(Firing(number, nodes[-1], rows[-1]))
            if events[number].stops:
                return True
        if len(firings) > MAX_CROSSINGS + len(timed) * len(events):
            raise SolverError("the events fire ever faster under this method", "Take more `steps`.")
        return False

    timed = {t: due for t, due in schedule(problem) if due}
    for end in _step_ends(grid, list(timed)):
        while (t := nodes[-1]) != end:
            y, left = rows[-1], not firings or firings[-1].t == t
            before = signs(t + _CLEAR * h, step(t, y, _CLEAR * h)) if left else signs(t, y)
            low, high, reached = t, end, step(t, y, end - t)
            for _ in range(_HALVINGS if passed(before, high, reached) else 0):
                middle = (low + high) / 2
                if passed(before, middle, trial := step(t, y, middle - t)):
                    high, reached = middle, trial
                else:
                    low = middle
            if not np.isfinite(reached).all():
                return Course(np.array(nodes), np.array(rows), firings, False)
            nodes.append(high)
            rows.append(reached)
            if stops_at(passed(before, high, reached)):
                return Course(np.array(nodes), np.array(rows), firings, True)
        if stops_at(timed.get(end, [])):
            return Course(np.array(nodes), np.array(rows), firings, True)
    return Course(np.array(nodes), np.array(rows), firings, False)


def _step_ends(grid: Array, times: list[float]) -> list[float]:
    h, ends = grid[1] - grid[0], grid.copy()
    for t in times:
        nearest = round((t - grid[0]) / h)
        if 0 < nearest < len(grid) - 1 and abs(t - grid[nearest]) < _SAME_NODE * abs(h):
            ends[nearest] = t
    return np.union1d(ends, times)[:: 1 if h > 0 else -1].tolist()
