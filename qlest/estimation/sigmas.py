"""Standard deviations that change with the fit: formulas of the fitted value and of parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlest.formula.compiler import for_arrays
from qlest.formula.derivative import derivative, jacobian
from qlest.formula.tree import ZERO, Expr, symbols
from qlest.numerics.arrays import Array, Indices

FITTED = "fitted."  # the model's value in a formula; no name of the user's holds a dot


def varies(formula: Expr, parameters: Sequence[str]) -> bool:
    """Whether a sigma changes during the fit."""
    return any(name == FITTED or name in parameters for name in symbols(formula))


@dataclass(frozen=True, eq=False)
class VaryingSigma:
    """One formula, and all the `readings` that share it, by their places in the problem.

    `covariates` are the data columns in it. `parameters` gives, for each parameter in it, its place in
    the model's list, and then each reading's place in the problem's.
    """

    formula: Expr
    readings: Indices
    covariates: Mapping[str, Array]
    parameters: Mapping[str, tuple[int, Indices]]

    def values(self, fitted: Array, parameters: Array) -> Array:
        """Sigma at each of its readings, given the fitted values of all."""
        return self._evaluated([self.formula], fitted, parameters)[0]

    def derivatives(self, fitted: Array, parameters: Array, sensitivities: Array) -> Array:
        """Of sigma by each of the model's parameters, given those of all the fitted values."""
        (row,) = jacobian([self.formula], [FITTED, *self.parameters])
        by_fitted, *direct = self._evaluated(row, fitted, parameters)
        own = sensitivities[self.readings]
        # A root of the fitted value has no slope where that is pinned at zero, but nor does it move.
        total = np.where(own != 0, by_fitted[:, None] * own, 0.0)
        for (column, _), entries in zip(self.parameters.values(), direct, strict=True):
            total[:, column] += entries
        return total

    @cached_property
    def bends(self) -> dict[str, Expr]:
        """The second derivative by each parameter in which sigma is not linear."""
        found = {name: derivative(derivative(self.formula, name), name) for name in self.parameters}
        return {name: expr for name, expr in found.items() if expr is not ZERO}

    def curvatures(self, fitted: Array, parameters: Array, pulls: Array) -> Array:
        """For each of the problem's parameters, the sum over the readings of `pulls` times its bend."""
        total, bends = np.zeros(len(parameters)), self._evaluated([*self.bends.values()], fitted, parameters)
        for name, bend in zip(self.bends, bends, strict=True):
            total += np.bincount(self.parameters[name][1], pulls * bend, len(total))
        return total

    def _evaluated(self, exprs: Sequence[Expr], fitted: Array, parameters: Array) -> Array:
        own = [parameters[places] for _, places in self.parameters.values()]
        compiled = for_arrays(exprs, [FITTED, *self.covariates, *self.parameters])
        return compiled(np.array([fitted[self.readings], *self.covariates.values(), *own]))
