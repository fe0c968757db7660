"""Standard deviations that change with the fit: formulas of the model's values and of parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlest.formula.compiler import for_arrays
from qlest.formula.derivative import derivative, jacobian
from qlest.formula.tree import ZERO, Expr, symbols
from qlest.numerics.arrays import Array, Indices

# In a formula, the model's value of the reading; or, before a name, that quantity's at the same point.
FITTED = "fitted."  # no name of the user's holds a dot


def consulted(formula: Expr) -> list[str]:
    """The quantities that a sigma names, as in fitted(B)."""
    return [
        name.removeprefix(FITTED) for name in symbols(formula) if name.startswith(FITTED) and name != FITTED
    ]


def varies(formula: Expr, parameters: Sequence[str]) -> bool:
    """Whether a sigma changes during the fit."""
    return any(name.startswith(FITTED) or name in parameters for name in symbols(formula))


@dataclass(frozen=True, eq=False)
class VaryingSigma:
    """One formula, and all the `readings` that share it, by their places in the problem.

    `fitted` gives, for each value of the model in it, each reading's place among the problem's predicted
    values. `covariates` are the data columns in it. `parameters` gives, for each parameter in it, its place
    in the model's list, and then each reading's place in the problem's.
    """

    formula: Expr
    readings: Indices
    fitted: Mapping[str, Indices]
    covariates: Mapping[str, Array]
    parameters: Mapping[str, tuple[int, Indices]]

    def values(self, predicted: Array, parameters: Array) -> Array:
        """Sigma at each of its readings."""
        return self._evaluated([self.formula], predicted, parameters)[0]

    def derivatives(self, predicted: Array, parameters: Array, sensitivities: Array) -> Array:
        """Of sigma by each of the model's parameters, given those of all the predicted values."""
        (row,) = jacobian([self.formula], [*self.fitted, *self.parameters])
        slopes = self._evaluated(row, predicted, parameters)
        total = np.zeros((len(self.readings), sensitivities.shape[1]))
        for places, slope in zip(self.fitted.values(), slopes, strict=False):
            own = sensitivities[places]
            # A root of a fitted value has no slope where that is pinned at zero, but nor does it move.
            total += np.where(own != 0, slope[:, None] * own, 0.0)
        for (column, _), slope in zip(self.parameters.values(), slopes[len(self.fitted) :], strict=True):
            total[:, column] += slope
        return total

    @cached_property
    def bends(self) -> dict[str, Expr]:
        """The second derivative by each parameter in which sigma is not linear."""
        found = {name: derivative(derivative(self.formula, name), name) for name in self.parameters}
        return {name: expr for name, expr in found.items() if expr is not ZERO}

    def curvatures(self, predicted: Array, parameters: Array, pulls: Array) -> Array:
        """For each of the problem's parameters, the sum over the readings of `pulls` times its bend."""
        total, bends = (
            np.zeros(len(parameters)),
            self._evaluated([*self.bends.values()], predicted, parameters),
        )
        for name, bend in zip(self.bends, bends, strict=True):
            total += np.bincount(self.parameters[name][1], pulls * bend, len(total))
        return total

    def _evaluated(self, exprs: Sequence[Expr], predicted: Array, parameters: Array) -> Array:
        fitted = [predicted[places] for places in self.fitted.values()]
        own = [parameters[places] for _, places in self.parameters.values()]
        compiled = for_arrays(exprs, [*self.fitted, *self.covariates, *self.parameters])
        return compiled(np.array([*fitted, *self.covariates.values(), *own]))
