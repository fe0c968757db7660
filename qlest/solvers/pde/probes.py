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
from qlest.model.pde.evolution import Evolution, with_initial
from qlest.model.pde.fields import is_root
from qlest.numerics.arrays import Array
from qlest.numerics.radau import RadauStep
from qlest.solvers.pde.jumps import clamped
from qlest.solvers.pde.semidiscrete import Discretisation, Semidiscrete, change_of, changes
from qlest.solvers.pde.tape import Graph, Tape

_EXACT_POSITION = "position#"
_BATCH = 200_000  # values of the unknowns that are interpolated in time at once


class Points(NamedTuple):
    x: Array
    t: Array


def quantities(problem: Evolution) -> dict[str, Expr]:
    """The columns of a solution: each unknown, its lower derivatives, and what the model defines."""
    names = []
    for unknown, order in problem.orders.items():
        names += [problem.fields.name(unknown, *[problem.time] * k) for k in range(max(order, 1))]
        if problem.space_order(problem.residual(unknown), of=unknown) > 1:
            names.append(problem.fields.name(unknown, problem.space))
    return {name: symbol(name) for name in names} | dict(problem.model.defined)


def is_uniform(problem: Evolution, expr: Expr) -> bool:
    """Whether a quantity is the same everywhere in space, as a mean or a stirred bath is."""
    lumped = {u for u, order in problem.orders.items() if order}
    starts = [(problem.fields.split(state), profile) for state, profile in problem.initial.items()]
    lumped -= {held[0] for held, profile in starts if held and problem.space in symbols(profile)}
    while varying := {u for u in lumped if _varies(problem, problem.residual(u), lumped)}:
        lumped -= varying
    # With nothing else to show, they are shown as profiles.
    return not _varies(problem, expr, lumped if len(lumped) < len(problem.orders) else set())


def _varies(problem: Evolution, expr: Expr, lumped: set[str]) -> bool:
    fields, expr = problem.fields, problem.fields.expanded(expr)
    profiles = [n for n in symbols(expr) if n in fields.terms and fields.terms[n].variable == problem.time]
    spread = [name for name, by in fields.held(expr) if name not in lumped or problem.space in by]
    return bool(spread or profiles or problem.space in symbols(expr))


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
        self.profiles = scheme.tape(profiles, with_changes=True)

    @cached_property
    def formulas(self) -> Tape:
        problem, graph = self.scheme.problem, Graph()
        given = {s: e for s, e in problem.initial.items() if problem.orders.get(s, 1)}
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
        return Tape(graph, [*exprs, *slopes], inputs)


class Readings:
    """The probes at some points, filled in as the steps of a march pass them.

    Without sensitivities, the one change that is followed is a smooth disturbance of each state by its
    own size. What that does to a quantity is the scale of its errors, even if the quantity itself is nil.
    """

    def __init__(self, probes: Probes, system: Semidiscrete, points: Points, sizes: Array) -> None:
        self.probes, self.points = probes, points
        elapsed = system.sign * (points.t - system.origin)
        self._order = np.argsort(elapsed, kind="stable")
        self.times, firsts = np.unique(elapsed[self._order], return_index=True)
        self._firsts = np.append(firsts, len(elapsed))
        self._places, self._place = np.unique(points.x, return_inverse=True)
        self._parts = np.full((len(probes.parts), max(system.copies, 2), len(elapsed)), np.nan)
        self._done, self._sizes = 0, sizes
        self.move_to(system)

    def move_to(self, system: Semidiscrete) -> None:
        self.system, self._profiles = system, system.bound(self.probes.profiles)
        self._nodes, *self._weights = system.mesh.cubic(self._places)
        ramp = (system.mesh.x - system.mesh.x[-1]) / np.ptp(system.mesh.x)
        shapes = [size * np.exp(ramp * (1 + i % 3 / 2)) for i, size in enumerate(self._sizes)]
        self._disturbance = system.layout.joined(shapes, 1)

    def take_start(self, given: Array, step: RadauStep) -> None:
        """As the conditions give it, before the edges are imposed. Algebraic unknowns are as solved."""
        if self.times[0] == 0:
            y, rate = step.at(self.times[:1])
            problem = self.system.scheme.problem
            for state, place in zip(problem.states, self.system.layout.states, strict=True):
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
        if y.shape[1] == 1:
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
            self._parts[i][:, rows] = np.einsum("pkc,pk->cp", around, self._weights[is_slope][where])
        self._done = stop

    def values(self) -> Array:
        """Shaped (quantities, 1 + changes, points)."""
        x, count = self.points.x, len(self.probes.names)
        inside = (x > self.system.mesh.x[0]) & (x < self.system.mesh.x[-1])
        beside = np.where(inside, self.system.metrics.beside(x), x)
        found = self.system.bound(self.probes.formulas)(
            beside, x, self.points.t, *self._parts[:, 0], *self._parts[:, 1:]
        )
        values = np.empty((count, *self._parts.shape[1:]))
        for i in range(count):
            values[i, 0], values[i, 1:] = found[i], found[count + i]
        return values
