"""Quantities of a PDE model at any positions and times.

The unknowns, their derivatives and the means are interpolated. Formulas of them are then worked out at the
point itself, so that a printed C(u) is the C of the printed u.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlest.formula.tree import Expr, call, rewrite, substitute, symbol, symbols, walk
from qlest.model.pde.evolution import with_initial
from qlest.model.pde.fields import is_root
from qlest.numerics.arrays import Array
from qlest.numerics.grading import Mesh
from qlest.numerics.radau import RadauStep
from qlest.solvers.pde.jumps import clamped
from qlest.solvers.pde.kernel import Graph, Kernel
from qlest.solvers.pde.semidiscrete import Discretisation, Semidiscrete, change_of, changes

_EXACT_POSITION = "position#"
_MOST_PROFILES = 12
_BATCH = 200_000  # values of the unknowns that are interpolated in time at once


class Points(NamedTuple):
    """Positions and times, in pairs."""

    x: Array
    t: Array


class Profile(NamedTuple):
    """The states at the elapsed time `t`, shaped (states, nodes)."""

    t: float
    mesh: Mesh
    values: Array


class Probes:
    """How to get some quantities from the unknowns of a scheme, and their changes from theirs."""

    def __init__(self, scheme: Discretisation, exprs: Mapping[str, Expr]) -> None:
        problem, fields, stencils = scheme.problem, scheme.problem.fields, scheme.stencils
        self.scheme, self.names = scheme, list(exprs)
        self._exprs = [
            fields.expanded(
                expr, lambda t: t.variable == problem.time or not (t.power or problem.space_order(t.argument))
            )
            for expr in exprs.values()
        ]
        for at, edge in zip(problem.edges, scheme.boundaries.edges, strict=True):
            there = call(
                "and",
                call("==", symbol(_EXACT_POSITION), at),
                call("!=", symbol(problem.time), problem.span[0]),
            )
            given = {name: call("if", there, slope, symbol(name)) for name, slope in edge.slopes.items()}
            self._exprs = substitute(self._exprs, given)
        self.parts = [name for name in symbols(*self._exprs) if fields.split(name) or name in fields.terms]
        self.is_slope, profiles = [], []
        for name in self.parts:
            unknown, by = fields.split(name) or (name, ())
            self.is_slope.append(by.count(problem.space) == 1)
            below = fields.name(unknown, *(v for v in by if v != problem.space))
            profiles.append(stencils.nodes(symbol(below if self.is_slope[-1] else name)))
        self.profiles = scheme.kernel(profiles, with_changes=True)

    @cached_property
    def formulas(self) -> Kernel:
        problem, graph = self.scheme.problem, Graph()
        reset = {name for event in problem.events if event.times for name in event.after}
        given = {s: e for s, e in problem.initial.items() if problem.orders.get(s, 1) and s not in reset}
        at_start = call("==", symbol(problem.time), problem.span[0])
        exact = {}

        def guard(old: Expr, args: list[Expr]) -> Expr | None:
            return clamped(old, args) if old in guarded else None

        # Only the equations' own roots are checked for a negative argument, so only they are guarded.
        guarded = {
            e
            for e in walk(problem.fields.reached(problem.model.residuals))
            if is_root(e) and problem.fields.held(e.args[0])
        }
        for name in self.parts:
            if (profile := with_initial(problem.fields, symbol(name), given, problem.time)) is not symbol(
                name
            ):
                (profile,) = substitute([profile], {problem.space: symbol(_EXACT_POSITION)})
                exact[name] = call(
                    "if", call("and", at_start, call("==", profile, profile)), profile, symbol(name)
                )
        exprs = substitute(rewrite(self._exprs, guard), exact)
        slopes = graph.tangents(exprs, changes([*self.parts, *problem.scope.parameters]))
        inputs = [problem.space, _EXACT_POSITION, problem.time, *self.parts, *map(change_of, self.parts)]
        return Kernel(graph, [*exprs, *slopes], inputs)


class Recorder:
    """The probes at some points, filled in as the steps of a march pass them.

    The steps carry sensitivities, unless the states' `sizes` are given. Then the one change that is followed
    is a smooth disturbance of each state by its own size. What that does to a quantity is the scale of its
    errors, even if the quantity itself is nil. The whole `profiles` at a few of the times are kept too.
    """

    def __init__(
        self, probes: Probes, system: Semidiscrete, points: Points, sizes: Array | None = None
    ) -> None:
        self.probes, self.points, names = probes, points, system.scheme.problem.scope.parameters
        elapsed = system.sign * (points.t - system.origin)
        self._order = np.argsort(elapsed, kind="stable")
        self.times, firsts = np.unique(elapsed[self._order], return_index=True)
        self._firsts = np.append(firsts, len(elapsed))
        self._places, self._place = np.unique(points.x, return_inverse=True)
        copies = 1 + len(names) if sizes is None else 2
        self._parts = np.full((len(probes.parts), copies, len(elapsed)), np.nan)
        self._unmoved = None if sizes is None else dict.fromkeys(map(change_of, names), 0.0)
        later = np.flatnonzero(self.times)[::-1]
        self._kept = set(later[:: 1 + len(later) // _MOST_PROFILES].tolist())
        self.profiles: dict[int, Profile] = {}
        self._done, self._sizes = 0, sizes
        self.move_to(system)

    def move_to(self, system: Semidiscrete) -> None:
        self.system, self._profiles = system, system.bound(self.probes.profiles, self._unmoved)
        self._nodes, self._weights = system.metrics.stencils(self._places)
        if self._sizes is not None:
            ramp = (system.mesh.x - system.mesh.x[-1]) / np.ptp(system.mesh.x)
            shapes = [size * np.exp(ramp * (1 + i % 3 / 2)) for i, size in enumerate(self._sizes)]
            self._disturbance = system.numbering.joined(shapes, 1)

    def go_back(self, t: float) -> None:
        """Points from this elapsed time on are to be read again, after an event."""
        self._done = min(self._done, int(self.times.searchsorted(t)))

    def stop(self, t: float, y: Array, rate: Array) -> None:
        """The march ends here, and all later points are read here."""
        self.points = self.points._replace(t=self.system.time(np.minimum(self._elapsed(), t)))
        self.times = np.minimum(self.times, t)
        while self._done < len(self.times):
            self._store(self._done + 1, y[None], rate[None])

    def _elapsed(self) -> Array:
        return self.system.sign * (self.points.t - self.system.origin)

    def take_start(self, given: Array, step: RadauStep) -> None:
        """As the conditions give it, before the edges are imposed. Algebraic unknowns are as solved."""
        if self.times[0] == step.t == 0:
            y, rate = step.at(self.times[:1])
            problem = self.system.scheme.problem
            for state, place in zip(problem.states, self.system.numbering.states, strict=True):
                if problem.orders.get(state, 1):
                    y[0][place] = given[place]
            self._store(1, y, rate)

    def take(self, step: RadauStep) -> None:
        while self._done < len(self.times) and self.times[self._done] <= step.end:
            passed = int(self.times.searchsorted(step.end, side="right"))
            stop = min(passed, self._done + 1 + _BATCH // step.y.size)
            self._store(stop, *step.at(self.times[self._done : stop]))

    def _store(self, stop: int, y: Array, rate: Array) -> None:
        times, bounds = self.times[self._done : stop], self._firsts[self._done : stop + 1]
        if self._sizes is not None:
            for i in self._kept.intersection(range(self._done, stop)):
                states = np.array(self.system.numbering.split(y[i - self._done, 0]))
                self.profiles[i] = Profile(self.times[i], self.system.mesh, states)
            disturbance = np.broadcast_to(self._disturbance, y.shape)
            y = np.concatenate([y, disturbance], axis=1)
            rate = np.concatenate([rate, disturbance / (self.times[-1] or 1)], axis=1)
        rows = self._order[bounds[0] : bounds[-1]]
        when, where = np.repeat(np.arange(len(times)), np.diff(bounds))[:, None], self._place[rows]
        found, profile = (
            self._profiles(*self.system.arguments(times, y, rate)),
            np.empty((*y.shape[:2], len(self.system.mesh.x))),
        )
        for i, is_slope in enumerate(self.probes.is_slope):
            profile[:, :1], profile[:, 1:] = found[i], found[len(self._parts) + i]
            around = profile[when, :, self._nodes[where]]
            self._parts[i][:, rows] = np.einsum("pkc,pk->cp", around, self._weights[int(is_slope)][where])
        self._done = stop

    def values(self) -> Array:
        """Shaped (quantities, 1 + changes, points)."""
        x, count = self.points.x, len(self.probes.names)
        inside = (x > self.system.mesh.x[0]) & (x < self.system.mesh.x[-1])
        beside = np.where(inside, self.system.metrics.beside(x), x)
        found = self.system.bound(self.probes.formulas, self._unmoved)(
            beside, x, self.points.t, *self._parts[:, 0], *self._parts[:, 1:]
        )
        values = np.empty((count, *self._parts.shape[1:]))
        for i in range(count):
            values[i, 0], values[i, 1:] = found[i], found[count + i]
        return values
