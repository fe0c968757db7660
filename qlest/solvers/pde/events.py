"""A model's events on a mesh: when they fire, and what they do to the state and to its sensitivities.

If an event's time moves with the parameters at the rate w, sensitivities S become R (S + y' w) - y' w, with
y' before and after it, and R the derivative of the change (Galán, Feehery and Barton 1999, Appl. Numer.
Math. 31).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from qlest.formula.compiler import for_point
from qlest.formula.derivative import derivative
from qlest.formula.tree import substitute, symbol
from qlest.numerics.arrays import Array, Mask
from qlest.solvers.pde.jumps import TINY
from qlest.solvers.pde.kernel import Kernel
from qlest.solvers.pde.semidiscrete import Discretisation, Semidiscrete, change_of

_MARGIN = 1e-9  # of the largest gap so far


class Jump(NamedTuple):
    """A firing at the elapsed time `t`, with y and y' just before it, each shaped (1, n)."""

    event: int
    t: float
    y: Array
    rate: Array


class Events:
    """The formulas of the events, for any mesh."""

    def __init__(self, scheme: Discretisation) -> None:
        self.scheme, self.events = scheme, scheme.problem.events
        stencils, problem = scheme.stencils, scheme.problem
        self._gaps = {n: stencils.exactly(e.surface) for n, e in enumerate(self.events) if e.surface}
        self._surfaces = scheme.kernel(list(self._gaps.values()))
        self._after = []
        for event in self.events:
            after = {name: stencils.both_sides(stencils.exactly(e)) for name, e in event.after.items()}
            for state, name in problem.stores.items():
                amount = problem.fields.terms[name].argument
                if (changed := substitute([amount], event.after)[0]) is not amount:
                    old, new = (stencils.both_sides(stencils.stored(e)) for e in (amount, changed))
                    after[state] = symbol(state) + new - old
            self._after.append([after.get(state, symbol(state)) for state in scheme.states])
        self._kernel = cache(self._made)

    def _made(self, event: int, with_changes: bool, surface: bool = False) -> Kernel:
        return self.scheme.kernel(
            [self._gaps[event]] if surface else self._after[event], with_changes, [self.scheme.problem.time]
        )

    def timetable(self, parameters: Array) -> Iterator[tuple[float, int]]:
        """Each set time, with its event."""
        names = self.scheme.problem.scope.parameters
        for number, event in enumerate(self.events):
            for time in event.times:
                yield time.value if time.op == "number" else for_point([time], names)(parameters)[0], number

    def surfaces(self, system: Semidiscrete, elapsed: Array, y: Array) -> Array:
        """Shaped (events with a `when`, times), for y shaped (times, n)."""
        found = system.bound(self._surfaces)(*system.arguments(elapsed, y[:, None], y[:, None]))
        return np.array([gap[:, 0, 0] for gap in found])

    def after(self, system: Semidiscrete, jump: Jump) -> Array:
        """The state, shaped (1, n)."""
        arguments = system.arguments(np.array([jump.t]), jump.y[None], jump.rate[None])
        return system.numbering.joined(system.bound(self._kernel(jump.event, False))(*arguments), 1)

    def delays(self, system: Semidiscrete, jump: Jump, changes: Array) -> Array:
        """How much later it fires, per unit of each parameter. `changes` (parameters, n) are those of y."""
        event, names = self.events[jump.event], self.scheme.problem.scope.parameters
        if not event.surface:
            values = np.array([system.known[name] for name in names])
            rows = [for_point([t, *(derivative(t, p) for p in names)], names)(values) for t in event.times]
            return system.sign * np.array(min(rows, key=lambda row: abs(row[0] - system.time(jump.t)))[1:])
        # One more direction: along the march.
        directions = np.eye(len(names) + 1)
        kernel = self._kernel(jump.event, True, True)
        (slopes,) = self._changes(kernel, system, jump, np.vstack([changes, jump.rate]), directions[-1])
        slopes = np.broadcast_to(slopes, (1, len(directions), slopes.shape[-1]))[0, :, 0]
        return -slopes[:-1] / slopes[-1]

    def carried(self, system: Semidiscrete, jump: Jump, changes: Array, delays: Array) -> Array:
        """The changes of y at the moving instant, from those before the event to those after it."""
        found = self._changes(self._kernel(jump.event, True), system, jump, changes, delays)
        return system.numbering.joined(found, len(changes))

    def _changes(
        self, kernel: Kernel, system: Semidiscrete, jump: Jump, changes: Array, delays: Array
    ) -> list[Array]:
        problem, y = self.scheme.problem, np.vstack([jump.y, changes])[None]
        known = dict(
            zip(map(change_of, problem.scope.parameters), np.eye(len(delays))[:, :, None], strict=False)
        )
        known[change_of(problem.time)] = system.sign * delays[:, None]
        found = system.bound(kernel, known)(*system.arguments(np.array([jump.t]), y, y))
        return found[len(found) // 2 :]


class Latches:
    """Keeps an event from firing twice at one crossing. `directions` are those of the events with a `when`.

    A restart may nudge the state back over the surface, so that surface is muted for one step. The state may
    also come to rest on it, so it must then go back by a margin before the event can fire again.
    """

    def __init__(self, directions: Sequence[int]) -> None:
        self._not_yet = -TINY * np.array(directions, float)[:, None]
        self._largest, self._margins = np.zeros((2, len(directions)))
        self.muted: list[int] = []

    def seen(self, gaps: Array, is_start: Mask, sides: Array | None) -> Array:
        """The gaps (surfaces, times), as the driver should see them. It watches a step with `sides`."""
        self._largest = np.fmax(self._largest, np.abs(gaps).max(axis=1))
        # A crossing may end exactly on another surface, which is not beyond it.
        gaps = np.where((gaps == 0) & ~is_start, self._not_yet, gaps) + self._margins[:, None]
        if sides is not None:
            gaps[self.muted] = sides[self.muted, None]
        return gaps

    def fired(self, surface: int | None, before: Array, after: Array) -> None:
        """An event has fired, and changed the gaps so. One with set times has no `surface`."""
        self._margins[:] = 0
        if surface is not None and before[surface] == after[surface]:
            self._margins[surface] = _MARGIN * self._largest[surface] * np.sign(before[surface])
            self.muted.append(surface)
