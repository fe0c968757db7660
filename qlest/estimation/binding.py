"""One model for many experiments: the constants in which they differ are parameters of it, and are bound."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass

import numpy as np

from qlest.formula.compiler import for_point
from qlest.formula.derivative import sparse_jacobian
from qlest.formula.tree import Expr, symbols
from qlest.numerics.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Binding:
    """From the parameters that the deck declares to those of the model, which begin with them.

    The model's are `numbers` where that is not NaN. At the `slots` they are `formulas` of the declared
    parameters `used`, whose places are `sources`; `entries` are the derivatives of those that are not zero.
    """

    numbers: Array
    slots: Indices
    formulas: tuple[Expr, ...]
    used: tuple[str, ...]
    sources: Indices
    entries: Mapping[tuple[int, int], Expr]

    def __call__(self, declared: Array) -> Array:
        bound = self.numbers.copy()
        bound[: len(declared)] = np.where(np.isnan(bound[: len(declared)]), declared, bound[: len(declared)])
        if self.formulas:
            bound[self.slots] = for_point(self.formulas, self.used)(declared[self.sources])
        return bound

    def needed(self, parameters: Sequence[str], names: Set[str]) -> set[str]:
        """The declared parameters behind these `names`, given the model's `parameters`."""
        direct = {name for name, number in zip(parameters, self.numbers, strict=True) if np.isnan(number)}
        formulas = {parameters[j]: expr for j, expr in zip(self.slots.tolist(), self.formulas, strict=True)}
        behind = symbols(*(expr for name, expr in formulas.items() if name in names))
        return (direct - formulas.keys()).intersection(names).union(behind)

    def chained(self, derivatives: Array, declared: Array) -> Array:
        """Derivatives by the model's parameters, along the last axis, as derivatives by the declared."""
        is_direct = np.isnan(self.numbers)
        is_direct[self.slots] = False
        found = np.where(is_direct[: len(declared)], derivatives[..., : len(declared)], 0.0)
        if self.entries:
            slopes = for_point(list(self.entries.values()), self.used)(declared[self.sources])
            for (i, j), slope in zip(self.entries, slopes, strict=True):
                found[..., self.sources[j]] += slope * derivatives[..., self.slots[i]]
        return found


def binding(parameters: tuple[str, ...], values: Mapping[str, Expr]) -> Binding:
    """For a model with these parameters, of which some are given `values` in the declared ones."""
    numbers = np.full(len(parameters), np.nan)
    formulas = {}
    for name, expr in values.items():
        if expr.op == "number":
            numbers[parameters.index(name)] = expr.value
        else:
            formulas[parameters.index(name)] = expr
    exprs = tuple(formulas.values())
    used = tuple(symbols(*exprs))
    slots, sources = np.array(list(formulas), int), np.array([parameters.index(n) for n in used], int)
    return Binding(numbers, slots, exprs, used, sources, sparse_jacobian(exprs, used))
