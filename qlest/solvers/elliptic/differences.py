"""F(x, y, u, u_x, u_y, u_xx, u_xy, u_yy) = 0 on one grid: its residuals and their sparse Jacobian.

The differences are central and of second order, with a divergence taken over the faces of each node's cell
(LeVeque 2007, Finite Difference Methods for Ordinary and Partial Differential Equations, 2.15 and 3).

A state is shaped (unknowns, slots in x, slots in y), and each slot has one equation. Where a condition
holds the slope across a side, the node keeps its PDE and the condition goes to the slope's slot.
Elsewhere the condition takes the node's place, and the slope follows from the values beside it. A corner
between two such sides takes the mean of their conditions.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qlest.formula.compiler import ArrayFunction, for_arrays
from qlest.formula.derivative import derivative, jacobian
from qlest.formula.tree import ZERO, Expr, symbols
from qlest.model.pde.elliptic import Elliptic, Law, at_places
from qlest.model.pde.reader import FAR
from qlest.model.pde.structure import support
from qlest.numerics.arrays import Array, Mask
from qlest.solvers.elliptic.axis import Axis, Site
from qlest.solvers.elliptic.features import jump_surfaces

SIDES = tuple(product((0, 1), (0, 1)))  # (axis, end)
Sites = tuple[Site, Site]
_NODES: Sites = ("nodes", "nodes")
_SAMPLES = (np.arange(6) + 0.5) / 6  # in each half of a cell that a jump runs through
_BESIDE = 1e-11  # of a coordinate: where a condition is read on either side of a jump


class Linearised(NamedTuple):
    """Values, flattened, and if they were asked for their derivatives by the flattened state."""

    values: Array
    jacobian: Any


@lru_cache(maxsize=256)
def compiled(expr: Expr, variables: tuple[str, ...]) -> tuple[list[str], ArrayFunction]:
    """What a formula holds besides the variables, and a function that gives it and its slope by each."""
    names = [name for name in symbols(expr) if name not in variables]
    return names, for_arrays([expr, *jacobian([expr], names)[0]], *variables, *names)


def on_side(axis: int, end: Any, along: Any = slice(None)) -> tuple[Any, Any]:
    """A pair in the order of the axes."""
    return (along, end) if axis else (end, along)


class Differences:
    """With `smoothed`, a formula that jumps within a cell counts by its mean there, which keeps the error
    of second order. Without, it is read at the node, as in a textbook.
    """

    def __init__(self, problem: Elliptic, axes: Sequence[Axis], smoothed: bool) -> None:
        self.problem, self.axes, self.smoothed = problem, tuple(axes), smoothed
        self.shape = len(problem.equations), axes[0].slots, axes[1].slots
        self._products: dict[Any, Any] = {}

    def residual(self, state: Array) -> Array:
        parts = self._parts(state.reshape(self.shape), False)
        return self._choice @ np.concatenate([part.values for part in parts])

    def jacobian(self, state: Array) -> Any:
        return self._choice @ sparse.vstack(
            [part.jacobian for part in self._parts(state.reshape(self.shape), True)]
        )

    def state(self, values: Array) -> Array:
        """From the values at the nodes, with slopes to match."""
        state = np.pad(values, ((0, 0), (1, 1), (1, 1)))
        for slots in state:
            slots[:, [0, -1]] = -(self.axes[1].closure @ slots.T).T
            slots[[0, -1]] = -(self.axes[0].closure @ slots)
        return state

    @cached_property
    def keeps_equation(self) -> Mask:
        """Whether each slot's equation is a PDE."""
        kept = np.pad(np.ones(np.subtract(self.shape, (0, 2, 2)), bool), ((0, 0), (1, 1), (1, 1)))
        for (axis, end, k), fixes in self._fixes_value.items():
            kept[k, 1:-1, 1:-1][on_side(axis, -end)] &= ~fixes
        return kept

    def undefined(self, state: Array) -> tuple[Law, float, float] | None:
        """The first formula that has no finite value, and where."""
        bad = np.flatnonzero(~np.isfinite(self.residual(state)))
        if not len(bad):
            return None
        k, i, j = (int(n) for n in np.unravel_index(bad[0], self.shape))
        parts = list(self._parts(state.reshape(self.shape), False))
        values = np.concatenate([part.values for part in parts])
        row = next(row for row in self._choice[bad[:1]].indices if not np.isfinite(values[row]))
        which = np.cumsum([len(part.values) for part in parts]).searchsorted(row, side="right") % 7
        laws = [self.problem.conditions[axis, end, k] for axis, end in SIDES]
        law = laws[which - 1] if 1 <= which <= len(SIDES) else self.problem.equations[k]
        x, y = (np.pad(axis.nodes, 1, "edge")[n] for axis, n in zip(self.axes, (i, j), strict=True))
        return law, x, y

    def _parts(self, state: Array, linearise: bool) -> Iterator[Linearised]:
        """For each unknown, all that its slots choose from: its PDE, four conditions and two closures."""
        x, y = self.axes
        for k, equation in enumerate(self.problem.equations):
            yield self._formula(equation.residual, _NODES, state, linearise)
            for axis, end in SIDES:
                law = self.problem.conditions[axis, end, k]
                yield self._formula(law.residual, on_side(axis, law.near, "nodes"), state, linearise)
            yield self._linear(
                "x closure", k, x.closure, sparse.eye_array(y.slots, format="csr"), state, linearise
            )
            yield self._linear("y closure", k, x.operator("nodes", 0), y.closure, state, linearise)

    @cached_property
    def _fixes_value(self) -> dict[tuple[int, int, int], Mask]:
        """For each side and unknown, the nodes at which no condition holds its slope."""
        fields, conditions = self.problem.fields, self.problem.conditions
        found = {key: np.ones(len(self.axes[1 - key[0]].nodes), bool) for key in conditions}
        for (axis, _, _), law in conditions.items():
            for name in symbols(law.residual):
                unknown, by = fields.split(name.removesuffix(FAR)) or ("", ())
                if self.problem.variables[axis] in by:
                    factor = self._along(axis, derivative(law.residual, name), beside=self.smoothed)
                    found[axis, law.near ^ name.endswith(FAR), fields.unknowns.index(unknown)] &= factor == 0
        return found

    def _along(self, axis: int, expr: Expr, beside: bool = False) -> Array:
        """Zero at the nodes where a condition's coefficient is; with `beside`, on either side of them."""
        cells = np.array(self.axes[1 - axis].cells("nodes"))
        points = _beside(cells) if beside else self.axes[1 - axis].nodes
        values = at_places(
            self.problem.fields, support(expr, self.problem.variables), *on_side(axis, 0.0, points)
        )
        return np.abs(values).min(axis=0) if beside else values

    @cached_property
    def _choice(self) -> Any:
        """The matrix that picks each slot's equation from the parts."""
        slots = np.arange(np.prod(self.shape)).reshape(self.shape)
        entries, taken = [], 0

        def part(*shape: int) -> Any:
            nonlocal taken
            taken += (size := int(np.prod(shape)))
            return np.arange(taken - size, taken).reshape(shape)

        for k, own in enumerate(slots):
            nodes, kept = own[1:-1, 1:-1], self.keeps_equation[k, 1:-1, 1:-1]
            entries.append((nodes[kept], part(*nodes.shape)[kept], np.ones(kept.sum())))
            laws = {(axis, end): part(nodes.shape[1 - axis]) for axis, end in SIDES}
            closures = part(2, own.shape[1]), part(nodes.shape[0], 2)
            for (axis, end), rows in laws.items():
                fixes, side = self._fixes_value[axis, end, k], on_side(axis, -end)
                entries.append((nodes[side][fixes], rows[fixes], self._weights(axis, end, k)[fixes]))
                chosen = closures[axis][side].copy()
                np.copyto(
                    chosen if axis else chosen[1:-1], rows, where=kept[side] & ~self._is_implied(axis, end, k)
                )
                entries.append(((own[1:-1] if axis else own)[side], chosen, np.ones(len(chosen))))
        rows, columns, weights = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((weights, (rows, columns)), shape=(slots.size, taken))

    def _is_implied(self, axis: int, end: int, k: int) -> Mask:
        """Periodic both ways, the four corners are equal by three conditions, and the fourth says nothing."""
        unknown, conditions = self.problem.fields.unknowns[k], self.problem.conditions
        joins = {
            side for side in SIDES if set(symbols(conditions[*side, k].residual)) == {unknown, unknown + FAR}
        }
        implied = np.zeros(len(self.axes[1 - axis].nodes), bool)
        implied[-1] = axis == 1 and (1, end) in joins and not joins.isdisjoint(SIDES[:2])
        return implied

    def _weights(self, axis: int, end: int, k: int) -> Array:
        """What makes a condition read `u - value`, so that two can be averaged at a corner."""
        residual, unknowns = self.problem.conditions[axis, end, k].residual, self.problem.fields.unknowns
        factors = [derivative(residual, name) for name in (unknowns[k], *unknowns)]
        factor = self._along(axis, next((f for f in factors if f is not ZERO), ZERO))
        return 1 / np.where(np.isfinite(factor) & (factor != 0), factor, 1.0)

    def _linear(self, key: Any, k: int, x: Any, y: Any, state: Array, linearise: bool) -> Linearised:
        """An operator along each axis, applied to one unknown."""
        if linearise and (key, k) not in self._products:
            own = sparse.kron(x, y, format="csr")
            shifted = own.data, own.indices + k * own.shape[1], own.indptr
            self._products[key, k] = sparse.csr_array(shifted, shape=(own.shape[0], state.size))
        return Linearised((y @ (x @ state[k]).T).T.ravel(), self._products[key, k] if linearise else None)

    def _symbol(self, name: str, sites: Sites, state: Array, linearise: bool) -> Linearised:
        fields, variables = self.problem.fields, self.problem.variables
        if term := fields.terms.get(name):
            axis = variables.index(term.variable)
            flux = self._formula(
                fields.expanded(term.argument), on_side(axis, "faces", "nodes"), state, linearise
            )
            if name not in self._products:
                pair = on_side(
                    axis, self.axes[axis].divergence(term.power), sparse.eye_array(self.shape[2 - axis] - 2)
                )
                self._products[name] = sparse.kron(*pair, format="csr")
            outflow = self._products[name]
            return Linearised(outflow @ flux.values, outflow @ flux.jacobian if linearise else None)
        if name.endswith(FAR):
            other: dict[Site, Site] = {0: 1, 1: 0, "nodes": "nodes"}
            sites = other[sites[0]], other[sites[1]]
        unknown, by = fields.split(name.removesuffix(FAR)) or ("", ())
        x, y = (a.operator(site, by.count(v)) for a, site, v in zip(self.axes, sites, variables, strict=True))
        return self._linear((sites, by), fields.unknowns.index(unknown), x, y, state, linearise)

    def _formula(self, expr: Expr, sites: Sites, state: Array, linearise: bool) -> Linearised:
        names, function = compiled(expr, self.problem.variables)
        held = [self._symbol(name, sites, state, linearise) for name in names]
        x, y = np.meshgrid(*(a.cells(s)[1] for a, s in zip(self.axes, sites, strict=True)), indexing="ij")
        found = function(x.ravel(), y.ravel(), *(each.values for each in held))
        if self.smoothed and jump_surfaces(expr, self.problem.variables):
            self._smooth(found, expr, sites, [each.values for each in held])
        if not linearise:
            return Linearised(found[0], None)
        # An infinite slope, as of sqrt(u) at 0, is left out; Newton's method checks its own progress.
        factors = np.where(np.isfinite(found[1:]), found[1:], 0.0)
        terms = (
            sparse.diags_array(factor) @ each.jacobian for factor, each in zip(factors, held, strict=True)
        )
        return Linearised(found[0], sum(terms, sparse.csr_array((x.size, state.size))))

    def _smooth(self, found: Array, expr: Expr, sites: Sites, held: list[Array]) -> None:
        """Put the mean over its cell in place of each value that a jump passes by."""
        fields, variables = self.problem.fields, self.problem.variables
        names, function = compiled(expr, variables)
        cells = [np.array(a.cells(site)) for a, site in zip(self.axes, sites, strict=True)]
        across = [v for v, site in zip(variables, sites, strict=True) if site in (0, 1)]
        x, y = cells = [_beside(each) for each in cells] if across else cells  # a side's jumps are on nodes
        signs = np.sign(
            for_arrays(jump_surfaces(expr, variables), *variables)(x[:, None, :, None], y[:, None])
        )
        i, j = np.nonzero((signs != signs[:, 1:2, 1:2]).any(axis=(0, 1, 2)))
        (x, x_weights), (y, y_weights) = _samples(cells[0][:, i]), _samples(cells[1][:, j])
        cut = i * cells[1].shape[1] + j
        values = function(x[:, None], y, *(each[cut] for each in held))
        weights = x_weights[:, None] * y_weights
        if across:  # where a given value meets a given flux, the value holds
            slopes = [across[0] in (fields.split(name) or ("", ()))[1] for name in names]
            is_flux = values[1:][np.array(slopes, bool)].any(axis=0)
            weights = weights * (is_flux.all(axis=(0, 1)) | ~is_flux)
        found[:, cut] = (values * weights).sum(axis=(1, 2)) / weights.sum(axis=(0, 1))


def _beside(cells: Array) -> Array:
    """The cells, shrunk about their points until they just clear rounding."""
    widths = np.where(cells[2] > cells[0], cells[2] - cells[0], 1.0)
    return cells[1] + _BESIDE * np.abs(cells).max() * (cells - cells[1]) / widths


def _samples(cells: Array) -> tuple[Array, Array]:
    """Points in both halves of each cell, and their weights, shaped (points, cells)."""
    halves = np.diff(cells, axis=0)
    points = (cells[:2, None] + _SAMPLES[:, None] * halves[:, None]).reshape(2 * len(_SAMPLES), -1)
    # A cell at an end has one half, and an end itself has none.
    points = np.where(np.repeat(halves > 0, len(_SAMPLES), axis=0), points, (cells[0] + cells[2]) / 2)
    weights = np.repeat(np.where(halves.any(axis=0), halves, 1.0), len(_SAMPLES), axis=0)
    return points, weights / weights.sum(axis=0)
