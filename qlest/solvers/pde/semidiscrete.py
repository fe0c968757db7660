"""A PDE model as F(t, y, y') = 0 on a mesh, with its exact Jacobian and sensitivities.

The march counts `elapsed` time from zero, upward whichever way the model's time runs. The unknowns are in
node order, with the mesh folded in two if its ends are joined, so that the Jacobian is always a band.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlest.formula.tree import ZERO, Expr, symbol
from qlest.model.pde.boundaries import read_boundaries
from qlest.model.pde.evolution import Evolution
from qlest.numerics.arrays import Array
from qlest.numerics.banded import Colouring, Coupling, Pencil
from qlest.numerics.grading import Mesh, curvature
from qlest.solvers.pde.jumps import STEP_TOLERANCE, TINY, size_of
from qlest.solvers.pde.metrics import Metrics
from qlest.solvers.pde.stencils import Stencils, rate_of
from qlest.solvers.pde.tape import Evaluate, Tape
from qlest.solvers.pde.volumes import rows, starting_profile

_PATTERN_NODES = 14  # more than any stencil spans


def change_of(name: str) -> str:
    """The symbol of a quantity's derivative in some direction."""
    return f"change#{name}"


def changes(names: Sequence[str]) -> dict[str, Expr]:
    return {name: symbol(change_of(name)) for name in names}


class Settings(NamedTuple):
    """`tolerance` is that of one step. `sizes` are those that the states reached in an earlier march.
    `moves` are the elapsed times at which another mesh takes over, with that mesh.
    """

    mesh: Mesh
    tolerance: float
    sizes: Array | None
    work_limit: float
    sensitivities: bool = False
    with_balance: bool = False
    moves: tuple[tuple[float, Mesh], ...] = ()


class Discretisation:
    """All that does not depend on the mesh."""

    def __init__(self, problem: Evolution) -> None:
        self.problem, self.states = problem, problem.states
        self.boundaries = read_boundaries(problem)
        self.stencils = Stencils(problem, self.boundaries)
        self.graph, self.rows = self.stencils.graph, rows(self.stencils)
        self.rates = [rate_of(state) for state in self.states]
        self.residuals = [row.residual for row in self.rows]
        needed = self.graph.needed(self.residuals)
        self.totals = {name: args[0] for name, (operator, args) in needed.items() if operator == "total"}

    def tape(self, outputs: Sequence[Expr], with_changes: bool = False) -> Tape:
        """A function of the time, the states and their rates. With changes, of theirs too, and it gives
        those of the outputs after the outputs.
        """
        moving = [*self.states, *self.rates]
        if with_changes:
            rates = changes([*moving, *self.problem.scope.parameters])
            outputs = [*outputs, *self.graph.tangents(outputs, rates)]
            moving += map(change_of, moving.copy())
        return Tape(self.graph, outputs, [self.problem.time, *moving])

    @cached_property
    def plain(self) -> Tape:
        return self.tape(self.residuals)

    @cached_property
    def with_sensitivities(self) -> Tape:
        return self.tape(self.residuals, with_changes=True)

    @cached_property
    def start(self) -> Tape:
        profiles = [starting_profile(self.stencils, state) for state in self.states]
        slopes = self.graph.tangents(profiles, changes(self.problem.scope.parameters))
        return Tape(self.graph, [*profiles, *slopes], [])

    @cached_property
    def derivatives(self) -> Tape:
        """Of the rows and the terms of each total: by the states, by their rates, and by the totals."""
        outputs, held = [*self.residuals, *self.totals.values()], dict.fromkeys(self.totals, ZERO)
        seeds = changes(self.states)
        directions = held | seeds, held | dict(zip(self.rates, seeds.values(), strict=True))
        slopes = [
            e for rates in (*directions, changes(list(held))) for e in self.graph.tangents(outputs, rates)
        ]
        return Tape(self.graph, slopes, [self.problem.time, *self.states, *self.rates])

    @cached_property
    def bandwidths(self) -> tuple[int, int]:
        layout = Layout(self, _PATTERN_NODES)
        units = layout.split(np.eye(layout.size)[None])
        tape = self.tape([*self.residuals, *self.totals.values()])
        reached = tape.reach(_PATTERN_NODES, [np.zeros(()), *units, *units], self.totals)
        columns, equations = np.nonzero(layout.assembled(reached, layout.size))
        offsets = [0, *(columns - equations)]
        for terms in reached[len(self.rows) :]:
            if terms.ndim and terms.shape[-1] > 1:
                columns, equations = np.nonzero(layout.as_first_field(terms, layout.size))
                offsets += list(columns - equations)
        return max(-min(offsets), 1), max(*offsets, 1)


class Layout:
    """Where each state at each node is among the unknowns."""

    def __init__(self, scheme: Discretisation, nodes: int) -> None:
        fields, self.size = len(scheme.states), len(scheme.states) * nodes
        node = np.arange(nodes)
        folded = np.minimum(2 * node, 2 * (nodes - node) - 1)

        def place(state: str, nodes_: slice) -> Any:
            field = scheme.states.index(state)
            if scheme.boundaries.joined:
                return ..., folded[nodes_] * fields + field
            first, stop, _ = nodes_.indices(nodes)
            return ..., slice(first * fields + field, stop * fields, fields)

        self.states = [place(state, slice(None)) for state in scheme.states]
        self.rows = [place(row.state, row.nodes) for row in scheme.rows]

    def split(self, y: Array) -> list[Array]:
        return [y[place] for place in self.states]

    def joined(self, profiles: Sequence[Array], count: int) -> Array:
        y = np.empty((count, self.size))
        for place, profile in zip(self.states, profiles, strict=True):
            y[place] = profile
        return y

    def assembled(self, values: Sequence[Array], count: int) -> Array:
        residuals = np.empty((count, self.size))
        for place, value in zip(self.rows, values, strict=False):
            residuals[place] = value
        return residuals

    def as_first_field(self, values: Array, count: int) -> Array:
        return self.joined([values, *[np.zeros(())] * (len(self.states) - 1)], count)


class Semidiscrete:
    """The model on one mesh, at one value of its parameters."""

    def __init__(self, scheme: Discretisation, settings: Settings, parameters: Array) -> None:
        problem, mesh, sensitivities = scheme.problem, settings.mesh, settings.sensitivities
        self.scheme, self.mesh, self.fields = scheme, mesh, len(scheme.states)
        self.layout, self.metrics = Layout(scheme, len(mesh.x)), Metrics(mesh, scheme.boundaries.periodic)
        self.origin, self.sign = problem.span[0], problem.sign
        names = problem.scope.parameters
        self.copies = 1 + len(names) * sensitivities
        self.known: dict[str, Any] = dict(zip(names, parameters, strict=True))
        self.known |= _unit_changes(names) if sensitivities else dict.fromkeys(map(change_of, names), 0.0)
        self.known |= {STEP_TOLERANCE: settings.tolerance} | dict.fromkeys(map(size_of, scheme.states), 0.0)
        sizes = settings.sizes
        if sizes is None:  # a first guess, for a march that only finds them
            sizes = np.array([np.abs(profile).max() or 1.0 for profile in self.layout.split(self.start()[0])])
        self.known |= dict(zip(map(size_of, scheme.states), sizes, strict=True))
        self._colouring = Colouring(self.layout.size, *scheme.bandwidths)
        self._plain = self.bound(scheme.plain)
        self._full = self.bound(scheme.with_sensitivities) if sensitivities else self._plain
        seeds = zip(map(change_of, scheme.states), self.layout.split(self._colouring.seeds), strict=True)
        self._derivatives = self.bound(scheme.derivatives, dict(seeds) | _unit_changes(list(scheme.totals)))

    def bound(self, tape: Tape, more: dict[str, Any] | None = None) -> Evaluate:
        known = self.known | (more or {})
        return tape.bind(len(self.mesh.x), lambda name: known[name] if name in known else self.metrics(name))

    def time(self, elapsed: Any) -> Any:
        return self.origin + self.sign * elapsed

    def arguments(self, elapsed: Array, y: Array, rate: Array) -> list[Array]:
        """For a tape of the scheme, from arrays shaped (times, copies, n)."""
        split, t = self.layout.split, self.time(elapsed)[:, None, None]
        if y.shape[1] == 1:
            return [t, *split(y), *split(rate)]
        return [t, *split(y[:, :1]), *split(rate[:, :1]), *split(y[:, 1:]), *split(rate[:, 1:])]

    def start(self) -> Array:
        values = self.bound(self.scheme.start)()
        profiles, slopes = values[: self.fields], values[self.fields :]
        return np.vstack([self.layout.joined(profiles, 1), self.layout.joined(slopes, self.copies - 1)])

    def transferred(self, other: Semidiscrete, y: Array) -> Array:
        """The state from another mesh. What interpolation loses of a field is put back where it bends."""
        nodes, weights, _ = other.mesh.cubic(self.mesh.x)
        ours, theirs = (each.metrics.measure(self.scheme.problem.model.power) for each in (self, other))
        profiles = []
        for old in other.layout.split(y):
            new = (old[:, nodes] * weights).sum(axis=-1)
            doubt = curvature(self.mesh.x, new[0]) * self.metrics.measure(0) ** 2 + TINY
            profiles.append(new + np.outer(old @ theirs - new @ ours, doubt / (doubt @ ours)))
        return self.layout.joined(profiles, len(y))

    def residual(self, t: Array, y: Array, rate: Array) -> Array:
        values = (self._full if y.shape[1] > 1 else self._plain)(*self.arguments(t, y, rate))
        residuals = np.empty(y.shape)
        parts = (residuals[:, :1], residuals[:, 1:]) if y.shape[1] > 1 else (residuals,)
        found = iter(values)
        for part in parts:
            for place in self.layout.rows:
                part[place] = next(found)
        return residuals

    def linearised(self, t: float, y: Array, rate: Array) -> Pencil:
        layout, colouring, count = self.layout, self._colouring, len(self.scheme.rows)
        values = self._derivatives(*self.arguments(np.array([t]), y[None, None], rate[None, None]))
        share = len(values) // 3
        by_value, by_rate, by_total = values[:share], values[share : 2 * share], values[2 * share :]
        bands = [colouring.band(layout.assembled(slopes, colouring.count)) for slopes in (by_value, by_rate)]
        if not self.scheme.totals:
            return Pencil(bands[0], bands[1], colouring.below)
        gradients = (
            np.array(
                [colouring.column_sums(layout.as_first_field(v, colouring.count)) for v in slopes[count:]]
            )
            for slopes in (by_value, by_rate)
        )
        effects = np.nan_to_num(layout.assembled(by_total, len(self.scheme.totals)), posinf=0, neginf=0)
        return Pencil(bands[0], bands[1], colouring.below, Coupling(effects, *gradients))


def _unit_changes(names: Sequence[str]) -> dict[str, Array]:
    """Each name changes in a direction of its own."""
    return dict(zip(map(change_of, names), np.eye(len(names))[:, :, None], strict=True))
