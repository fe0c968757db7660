"""What a fit asks of a model: its quantities at some points, and their derivatives by the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from qlest.formula.compiler import for_arrays
from qlest.formula.derivative import sparse_jacobian
from qlest.formula.tree import Expr, symbol
from qlest.model.scope import Scope
from qlest.numerics.arrays import Array, Deferred

_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Sample:
    """`points` has a column for each variable. Its rows come in any order and may repeat.

    A variable is NaN in a row whose quantities do not need it, as the position is for a spatial mean.
    """

    points: Mapping[str, Array]
    quantities: tuple[str, ...]

    def __len__(self) -> int:
        return max(map(len, self.points.values()), default=1)


class Prediction(NamedTuple):
    """`values` are shaped (rows, quantities) and their `sensitivities` (rows, quantities, parameters)."""

    values: Array
    differentiate: Deferred
    noise: float  # how much the values may jitter between nearby parameters, relative to their size
    rank_tolerance: float  # sensitivities that agree this closely cannot be told apart
    state: Any = None  # comes back as `near`: a mesh, say, or the sizes of the states
    defects: tuple[Array, Array] | None = None  # residuals of the forward model's own, and their Jacobian

    @property
    def sensitivities(self) -> Array:
        return self.differentiate()


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """One way to compute a model. It pickles as its fields alone, so it may cache what it compiles."""

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        """`near` is None, or its own state from nearby parameters, perhaps for another sample.

        A tolerance tighter than that of `near` must give a finer mesh or shorter steps, because that is
        how an optimum is confirmed. Raises SolverError where the model has no solution.
        """
        raise NotImplementedError

    is_surest: ClassVar[bool] = False  # where it fails or stalls, no other does better

    def suits(self, sample: Sample) -> bool:
        """If not, any other forward model is tried first."""
        return True

    def confirmed(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Array | None:
        """Better values than `predict` gives, where those are only as fine as the data need. One that
        cannot be had to about the tolerance is NaN.
        """
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


Kind = TypeVar("Kind", bound=ForwardModel)


@dataclass(frozen=True, eq=False)
class Model:
    """One experiment's model. `forwards` are in order of preference; a later one takes over from a stall."""

    scope: Scope
    variables: tuple[str, ...]
    quantities: tuple[str, ...]  # the columns of the solution; any of them can be measured
    forwards: tuple[ForwardModel, ...]
    formulas: tuple[Expr, ...]  # all of them, to tell which parameters are used
    tolerance: float  # the default
    restarts: int  # how many other starts are worth their cost, when a fit looks poor
    needs: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # if not all the variables
    is_exact: bool = False
    warnings: tuple[str, ...] = ()  # on the model as it is written

    def forwards_for(self, sample: Sample) -> list[ForwardModel]:
        """Those that are worth trying, in order."""
        ordered = sorted(self.forwards, key=lambda forward: not forward.suits(sample))
        return ordered[:1] if ordered[0].is_surest else ordered

    def forward_of(self, kind: type[Kind]) -> Kind | None:
        return next((each for each in self.forwards if isinstance(each, kind)), None)


class Observer:
    """Formulas in the variables, states and parameters, with their total derivatives by the parameters."""

    def __init__(
        self,
        exprs: Sequence[Expr],
        variables: Sequence[str],
        states: Sequence[str],
        parameters: Sequence[str],
    ) -> None:
        # Most often they are just the states, and there is nothing to compile.
        numbers = {symbol(name): i for i, name in enumerate(states)}
        self.plain = (
            np.array([numbers[e] for e in exprs], dtype=int) if numbers.keys() >= set(exprs) else None
        )
        if self.plain is not None:
            return
        entries = sparse_jacobian(exprs, (*states, *parameters))
        self.places, self.count = list(entries), len(exprs)
        self.compiled = for_arrays([*exprs, *entries.values()], variables, states, parameters)

    def values(self, points: Array, y: Array, parameters: Array) -> Array:
        """Shaped (rows, formulas)."""
        if self.plain is not None:
            return y[:, self.plain]
        return self.compiled(points, y.T, parameters)[: self.count].T

    def __call__(self, points: Array, y: Array, S: Array, parameters: Array) -> tuple[Array, Array]:
        """Shapes: points (variables, rows), y (rows, states), S (rows, states, anything).

        The last columns of `S` are those of the parameters.
        """
        if self.plain is not None:
            return y[:, self.plain], S[:, self.plain]
        rows, states, columns = S.shape
        found = self.compiled(points, y.T, parameters)
        sensitivities = np.zeros((rows, self.count, columns))
        for (i, j), entry in zip(self.places, found[self.count :], strict=True):
            if j < states:
                sensitivities[:, i] += entry[:, None] * S[:, j]
            else:
                sensitivities[:, i, j - states - len(parameters)] += entry
        values = found[: self.count].T
        if not np.isfinite(sensitivities.sum()):
            sensitivities[~np.isfinite(sensitivities) & self._unmoved(values, points, y, S, parameters)] = 0.0
        return values, sensitivities

    def _unmoved(
        self, values: Array, points: Array, y: Array, S: Array, parameters: Array
    ) -> NDArray[np.bool_]:
        """Where a nudge changes nothing. The chain rule gives 0 times infinity for 1/(1 + (K/c)^n) at
        c = 0, or for a logistic curve far from its middle, though the slope there is plainly zero.
        """
        columns = S.shape[2]
        unmoved = np.empty((*values.shape, columns), dtype=bool)
        for column, direction in enumerate(np.eye(columns)[:, columns - len(parameters) :]):
            h = _NUDGE * (abs(direction @ parameters) or 1.0)
            nudged = self.compiled(points, (y + h * S[:, :, column]).T, parameters + h * direction)
            unmoved[:, :, column] = values == nudged[: self.count].T
        return unmoved
