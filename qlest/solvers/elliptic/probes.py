"""Unknowns and defined quantities at any points, from the values on a grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlest.formula.tree import Expr, symbol, symbols
from qlest.model.pde.elliptic import Elliptic
from qlest.model.pde.fields import Fields, Term
from qlest.numerics.arrays import Array
from qlest.solvers.elliptic.axis import Axis
from qlest.solvers.elliptic.differences import compiled, on_side
from qlest.solvers.elliptic.newton import magnitudes

WIDTH = 6  # nodes of an interpolation that adds little to the error of an extrapolated solution
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Reading(NamedTuple):
    """`values` are shaped (x, y). `reach` is how far they would move if each unknown did by its own size."""

    values: Array
    reach: Array


def quantities(problem: Elliptic) -> dict[str, Expr]:
    """The unknowns, then the defined quantities."""
    return {name: symbol(name) for name in problem.fields.unknowns} | dict(problem.model.defined)


def varies_with(fields: Fields, expr: Expr) -> set[str]:
    """The variables that a formula depends on."""
    found: set[str] = set()
    for name in symbols(expr):
        if (term := fields.terms.get(name)) is None:
            found |= {name} if name in fields.scope.domain else set(fields.scope.domain)
        elif term.kind in ("div", "value"):
            found |= varies_with(fields, term.argument) - {term.variable * (term.kind == "value")}
    return found


def sizes(values: Array) -> Array:
    """What each unknown's error is measured against: its largest value, or its range if that is less."""
    largest = magnitudes(values)
    return np.clip(np.ptp(values, axis=(1, 2)), 1e-3 * largest, largest)


@dataclass(frozen=True, eq=False)
class Surface:
    """With `plain`, values are interpolated linearly and derivatives are the usual differences."""

    problem: Elliptic
    axes: Sequence[Axis]
    values: Array
    plain: bool = False

    def read(self, expr: Expr, points: Sequence[Array]) -> Reading:
        """At every pair of the points along x and along y."""
        names, function = compiled(self.problem.fields.expanded(expr), self.problem.variables)
        held = [self._symbol(name, points) for name in names]
        # On a break, a formula must take the side that the interpolation takes.
        x, y = (
            p + 1e-12 * np.abs(axis.nodes).max() * np.isin(p, axis.breaks)
            for axis, p in zip(self.axes, points, strict=True)
        )
        values, *slopes = function(x[:, None], y, *(each.values for each in held))
        reaches = (np.abs(slope) * each.reach for slope, each in zip(slopes, held, strict=True))
        return Reading(values, sum(reaches, np.zeros_like(values)))

    def _symbol(self, name: str, points: Sequence[Array]) -> Reading:
        fields, variables = self.problem.fields, self.problem.variables
        if (term := fields.terms.get(name)) and term.kind == "value":
            fixed = variables.index(term.variable)
            return self.read(term.argument, on_side(fixed, np.array([term.at]), points[1 - fixed]))
        if term:
            return self._total(term)
        unknown, by = fields.split(name) or ("", ())
        k = fields.unknowns.index(unknown)
        values, reach = self.values[k], sizes(self.values)[k]
        for axis, variable, along in zip(self.axes, variables, points, strict=True):
            order = by.count(variable)
            values = (axis.interpolation(along, order, 2 + (order > 0) if self.plain else WIDTH) @ values).T
            reach /= (axis.nodes[-1] - axis.nodes[0]) ** order
        return Reading(values, reach)

    def _total(self, term: Term) -> Reading:
        """A mean or an integral: over the rectangle, or along the line on which its argument is taken."""
        fields = self.problem.fields
        inner = [fields.terms.get(name) for name in symbols(*fields.reached([term.argument]))]
        fixed = {t.variable for t in inner if t and t.kind == "value"} - varies_with(fields, term.argument)
        points, weights = [], []
        for axis, variable in zip(self.axes, self.problem.variables, strict=True):
            steps = np.diff(axis.nodes)
            at = (axis.nodes[:-1, None] + steps[:, None] * _GAUSS).ravel()
            weight = np.repeat(steps / 2, 2) * at ** (term.power * (variable == term.variable))
            points.append(at[:1] if variable in fixed else at)
            weights.append(np.ones(1) if variable in fixed else weight)
        x, y = (w / w.sum() if term.kind == "mean" else w for w in weights)
        values, reach = self.read(term.argument, points)
        return Reading(x @ values @ y, x @ reach @ y)
