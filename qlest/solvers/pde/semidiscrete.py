"""A PDE model as F(t, y, y') = 0 on a mesh, with its exact Jacobian and sensitivities.

The march counts `elapsed` time from zero, upward whichever way the model's time runs. The unknowns are in
node order, with the mesh folded in two if its ends are joined, so that the Jacobian is always a band.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlest.formula.switches import jumps
from qlest.formula.tree import ZERO, Expr, symbol
from qlest.model.pde.boundaries import read_boundaries
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.stores import is_latent
from qlest.model.pde.transport import coefficient, undiffused
from qlest.numerics.arrays import Array
from qlest.numerics.banded import Colouring, Coupling, Pencil
from qlest.numerics.grading import Mesh, curvature
from qlest.solvers.pde.jumps import STEP_TOLERANCE, TINY, size_of
from qlest.solvers.pde.kernel import Evaluate, Kernel
from qlest.solvers.pde.metrics import Metrics
from qlest.solvers.pde.stencils import Stencils, rate_of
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
    with_history: bool = False
    with_balance: bool = False
    moves: tuple[tuple[float, Mesh], ...] = ()
    least_steps: int = 1  # between two breakpoints


class Discretisation:
    """All that does not depend on the mesh."""

    def __init__(self, problem: Evolution) -> None:
        self.problem, self.states = problem, problem.states
        self.boundaries = read_boundaries(problem)
        self.stencils = Stencils(problem, self.boundaries)
        self.graph, self.rows = self.stencils.graph, rows(self.stencils)
        self._latest: list[tuple[Metrics, Numbering, Colouring]] = []
        self.rates = [rate_of(state) for state in self.states]
        self.residuals = [row.residual for row in self.rows]
        needed = self.graph.needed(self.residuals)
        self.totals = {name: args[0] for name, (operator, args) in needed.items() if operator == "total"}

    def laid_on(self, mesh: Mesh) -> tuple[Metrics, Numbering, Colouring]:
        """What depends on the mesh alone. A fit comes back to the same two meshes again and again."""
        for parts in self._latest:
            if parts[0].mesh is mesh:
                return parts
        numbering = Numbering(self, len(mesh.x))
        parts = (
            Metrics(mesh, self.boundaries.periodic),
            numbering,
            Colouring(numbering.size, *self.bandwidths),
        )
        self._latest = [*self._latest[-1:], parts]
        return parts

    def kernel(self, outputs: Sequence[Expr], with_changes: bool = False, also: Sequence[str] = ()) -> Kernel:
        """A function of the time, the states and their rates. With changes, of theirs too, and it gives
        those of the outputs after the outputs. The parameters change as well, and the names in `also`.
        """
        moving = [*self.states, *self.rates]
        if with_changes:
            rates = changes([*moving, *self.problem.scope.parameters, *also])
            outputs = [*outputs, *self.graph.tangents(outputs, rates)]
            moving += map(change_of, moving.copy())
        return Kernel(self.graph, outputs, [self.problem.time, *moving])

    @cached_property
    def has_switch(self) -> bool:
        """Whether a coefficient jumps with an unknown."""
        fields = self.problem.fields
        switching = (jump.argument for jump in jumps(fields.reached(self.problem.model.residuals)))
        return bool({name for name, _ in fields.held(*switching)} - set(fields.discrete))

    @cached_property
    def may_jump(self) -> bool:
        """Whether the solution can have a shock, or a front at which a coefficient switches."""
        return self.has_switch or any(map(is_latent, self.problem.amounts)) or bool(undiffused(self.problem))

    @cached_property
    def changes_phase(self) -> bool:
        """Whether a diffusivity jumps with its own unknown."""
        problem = self.problem
        return any(
            (u, ()) in problem.fields.held(jump.argument)
            for u in problem.fields.unknowns
            for jump in jumps([coefficient(problem, u, u, 2)])
        )

    @cached_property
    def plain(self) -> Kernel:
        return self.kernel(self.residuals)

    @cached_property
    def start(self) -> Kernel:
        profiles = [starting_profile(self.stencils, state) for state in self.states]
        slopes = self.graph.tangents(profiles, changes(self.problem.scope.parameters))
        return Kernel(self.graph, [*profiles, *slopes], [])

    @cached_property
    def _jacobians(self) -> list[Expr]:
        """Of the rows and the terms of each total: by the states, by their rates, and by the totals."""
        outputs, held = [*self.residuals, *self.totals.values()], dict.fromkeys(self.totals, ZERO)
        seeds = changes(self.states)
        directions = held | seeds, held | dict(zip(self.rates, seeds.values(), strict=True))
        return [
            e for rates in (*directions, changes(list(held))) for e in self.graph.tangents(outputs, rates)
        ]

    @cached_property
    def derivatives(self) -> Kernel:
        return self.kernel(self._jacobians)

    @cached_property
    def all_derivatives(self) -> Kernel:
        """The rows themselves, and their derivatives by the parameters, come first."""
        by_parameters = self.graph.tangents(self.residuals, changes(self.problem.scope.parameters))
        return self.kernel([*self.residuals, *by_parameters, *self._jacobians])

    @cached_property
    def bandwidths(self) -> tuple[int, int]:
        numbering = Numbering(self, _PATTERN_NODES)
        units = numbering.split(np.eye(numbering.size)[None])
        kernel = self.kernel([*self.residuals, *self.totals.values()])
        reached = kernel.reach(_PATTERN_NODES, [np.zeros(()), *units, *units], self.totals)
        columns, equations = np.nonzero(numbering.assembled(reached, numbering.size))
        offsets = [0, *(columns - equations)]
        for terms in reached[len(self.rows) :]:
            if terms.ndim and terms.shape[-1] > 1:
                columns, equations = np.nonzero(numbering.as_first_field(terms, numbering.size))
                offsets += list(columns - equations)
        return max(-min(offsets), 1), max(*offsets, 1)


class Numbering:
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

    def joined(self, profiles: Sequence[Array], *leading: int) -> Array:
        y = np.empty((*leading, self.size))
        for place, profile in zip(self.states, profiles, strict=True):
            y[place] = profile
        return y

    def assembled(self, values: Sequence[Array], *leading: int) -> Array:
        residuals = np.empty((*leading, self.size))
        for place, value in zip(self.rows, values, strict=False):
            residuals[place] = value
        return residuals

    def as_first_field(self, values: Array, *leading: int) -> Array:
        return self.joined([values, *[np.zeros(())] * (len(self.states) - 1)], *leading)


class Semidiscrete:
    """The model on one mesh, at one value of its parameters."""

    def __init__(self, scheme: Discretisation, settings: Settings, parameters: Array) -> None:
        problem, mesh = scheme.problem, settings.mesh
        self.scheme, self.mesh, self.fields = scheme, mesh, len(scheme.states)
        self.metrics, self.numbering, self._colouring = scheme.laid_on(mesh)
        self.origin, self.sign = problem.span[0], problem.sign
        names = problem.scope.parameters
        self._bound: dict[Kernel, Evaluate] = {}
        self.known: dict[str, Any] = dict(zip(names, parameters, strict=True))
        self.known |= _unit_changes(names)
        self.known |= {STEP_TOLERANCE: settings.tolerance} | dict.fromkeys(map(size_of, scheme.states), 0.0)
        sizes = settings.sizes
        if sizes is None:  # a first guess, for a march that only finds them
            sizes = np.array(
                [np.abs(profile).max() or 1.0 for profile in self.numbering.split(self.start()[0])]
            )
        self.known |= dict(zip(map(size_of, scheme.states), sizes, strict=True))
        seeds = zip(map(change_of, scheme.states), self.numbering.split(self._colouring.seeds), strict=True)
        self.known |= dict(seeds) | _unit_changes(list(scheme.totals))

    def bound(self, kernel: Kernel, more: dict[str, Any] | None = None) -> Evaluate:
        """The kernel on this mesh. `more` adds to the known symbols, or overrules them."""
        if not more and kernel in self._bound:
            return self._bound[kernel]
        known = self.known | (more or {})
        found = kernel.bind(
            len(self.mesh.x), lambda name: known[name] if name in known else self.metrics(name)
        )
        return found if more else self._bound.setdefault(kernel, found)

    def time(self, elapsed: Any) -> Any:
        return self.origin + self.sign * elapsed

    def arguments(self, elapsed: Array, y: Array, rate: Array) -> list[Array]:
        """For a kernel of the scheme, from arrays shaped (times, copies, n)."""
        split, t = self.numbering.split, self.time(elapsed)[:, None, None]
        if y.shape[1] == 1:
            return [t, *split(y), *split(rate)]
        return [t, *split(y[:, :1]), *split(rate[:, :1]), *split(y[:, 1:]), *split(rate[:, 1:])]

    def start(self) -> Array:
        """y, and then its derivative by each parameter."""
        values, count = self.bound(self.scheme.start, self.known)(), len(self.scheme.problem.scope.parameters)
        profiles, slopes = values[: self.fields], values[self.fields :]
        return np.vstack([self.numbering.joined(profiles, 1), self.numbering.joined(slopes, count)])

    def transferred(self, other: Semidiscrete, y: Array) -> Array:
        """The state from another mesh. What interpolation loses of a field is put back where it bends."""
        nodes, (weights, _) = other.mesh.stencils(self.mesh.x)
        ours, theirs = (each.metrics.measure(self.scheme.problem.model.power) for each in (self, other))
        profiles = []
        for old in other.numbering.split(y):
            new = (old[:, nodes] * weights).sum(axis=-1)
            doubt = curvature(self.mesh.x, new[0]) * self.metrics.measure(0) ** 2 + TINY
            profiles.append(new + np.outer(old @ theirs - new @ ours, doubt / (doubt @ ours)))
        return self.numbering.joined(profiles, len(y))

    def residual(self, t: Array, y: Array, rate: Array) -> Array:
        """For arrays shaped (times, 1, n)."""
        return self.numbering.assembled(self.bound(self.scheme.plain)(*self.arguments(t, y, rate)), len(t), 1)

    def linearised(self, t: float, y: Array, rate: Array) -> Pencil:
        return self.pencils(np.array([t]), y[None, None], rate[None, None]).at(0)

    def pencils(self, t: Array, y: Array, rate: Array) -> Pencil:
        """A stack of them, for the arguments of `residual`."""
        return self._stacked(self.bound(self.scheme.derivatives)(*self.arguments(t, y, rate)), len(t))

    def differentiated(self, t: Array, y: Array, rate: Array) -> tuple[Pencil, Array]:
        """The pencils; and F with its derivatives by the parameters, shaped (times, 1 + parameters, n)."""
        values, rows = (
            self.bound(self.scheme.all_derivatives)(*self.arguments(t, y, rate)),
            len(self.scheme.rows),
        )
        by_parameters = self.numbering.assembled(
            values[rows:], len(t), len(self.scheme.problem.scope.parameters)
        )
        forcing = np.hstack([self.numbering.assembled(values, len(t), 1), by_parameters])
        return self._stacked(values[2 * rows :], len(t)), forcing

    def _stacked(self, values: Sequence[Array], times: int) -> Pencil:
        numbering, colouring, count = self.numbering, self._colouring, len(self.scheme.rows)
        shape = times, colouring.count
        share = len(values) // 3
        by_value, by_rate, by_total = values[:share], values[share : 2 * share], values[2 * share :]
        bands = [colouring.band(numbering.assembled(slopes, *shape)) for slopes in (by_value, by_rate)]
        if not self.scheme.totals:
            return Pencil(bands[0], bands[1], colouring.below)
        gradients = (
            np.stack([colouring.column_sums(numbering.as_first_field(v, *shape)) for v in slopes[count:]], 1)
            for slopes in (by_value, by_rate)
        )
        effects = numbering.assembled(by_total, times, len(self.scheme.totals))
        coupling = Coupling(np.nan_to_num(effects, posinf=0, neginf=0), *gradients)
        return Pencil(bands[0], bands[1], colouring.below, coupling)


def _unit_changes(names: Sequence[str]) -> dict[str, Array]:
    """Each name changes in a direction of its own."""
    return dict(zip(map(change_of, names), np.eye(len(names))[:, :, None], strict=True))
