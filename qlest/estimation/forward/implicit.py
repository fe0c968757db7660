"""Steady models: algebraic equations g(x, u, p) = 0, solved for x at each row u of the data.

The sensitivities follow from the implicit function theorem, as -g_x^-1 g_p.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from qlest.errors import SolverError, quoted, suggest
from qlest.estimation.forward.model import ForwardModel, Model, Observer, Prediction, Sample
from qlest.formula.compiler import ArrayFunction, for_arrays, for_point
from qlest.formula.derivative import flat_jacobian
from qlest.formula.names import read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import ONE, Expr, symbol, symbols
from qlest.model.equations import read_algebraic
from qlest.model.scope import Scope
from qlest.model.system import AlgebraicSystem
from qlest.numerics.arrays import EPSILON, Array, Deferred, Mask
from qlest.numerics.linear import solve_dense
from qlest.solvers.roots import equations

_TOLERANCE, _RESTARTS = 1e-8, 4
_ITERATIONS, _OTHER_STARTS = 20, 8


@dataclass(frozen=True, eq=False)
class ImplicitForward(ForwardModel):
    """`guess` has a formula for each unknown, in the variables and parameters."""

    system: AlgebraicSystem
    variables: tuple[str, ...]
    parameters: tuple[str, ...]
    guess: tuple[Expr, ...]

    @cached_property
    def _observers(self) -> dict[tuple[str, ...], Observer]:
        return {}

    def _compiled(self, by: tuple[str, ...] | None) -> ArrayFunction:
        """The residuals, or their derivatives."""
        exprs = self.system.residuals if by is None else flat_jacobian(self.system.residuals, by)
        return for_arrays(exprs, self.variables, self.system.unknowns, self.parameters)

    def _slopes(self, by: tuple[str, ...], points: Array, x: Array, parameters: Array) -> Array:
        return self._compiled(by)(points, x.T, parameters).T.reshape(*x.shape, len(by))

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        system = self.system
        if sample.quantities not in self._observers:
            exprs = [system.defined.get(name, symbol(name)) for name in sample.quantities]
            self._observers[sample.quantities] = Observer(
                exprs, self.variables, system.unknowns, self.parameters
            )
        observer = self._observers[sample.quantities]
        points = np.reshape([sample.points[name] for name in self.variables], (-1, len(sample)))
        x = self._roots(points, parameters, near)

        def differentiate() -> Array:
            by_unknowns, by_parameters = (
                self._slopes(by, points, x, parameters) for by in (system.unknowns, self.parameters)
            )
            return observer(points, x, -solve_dense(by_unknowns, by_parameters), parameters)[1]

        return Prediction(
            observer.values(points, x, parameters), Deferred(differentiate), 1e3 * EPSILON, 1e-10, (points, x)
        )

    @np.errstate(all="ignore")
    def _roots(self, points: Array, parameters: Array, near: tuple[Array, Array] | None) -> Array:
        """From the guess; or, to stay on one branch, from the roots at the nearest of the `near` points."""
        system, guess = self.system, for_arrays(self.guess, self.variables, self.parameters)
        start = np.broadcast_to(guess(points, parameters).T, (points.shape[1], len(self.guess)))
        start = near[1][_nearest(near[0], points)] if near else start
        x = self._together(points, start, parameters, start > 0)
        if np.isnan(x).any():
            x = np.where(np.isnan(x), self._together(points, start, parameters, False), x)
        solver = equations(system.residuals, system.unknowns, (*self.variables, *self.parameters))
        quantities = for_point(
            [*map(symbol, system.unknowns), *system.defined.values()],
            system.unknowns,
            self.variables,
            self.parameters,
        )
        is_blind = not near and set(self.guess) == {ONE}
        for row in range(len(x)) if is_blind else np.flatnonzero(np.isnan(x[:, 0])).tolist():
            known = [*points[:, row].tolist(), *parameters.tolist()]

            def negatives(root: Array, row: int = row) -> int:
                return sum(not value >= 0 for value in quantities(root, points[:, row], parameters))

            if np.isnan(x[row, 0]):  # a trial of the fit's is not worth a search far and wide
                root = next(solver.near(start[row], known), None) if near else solver.first(start[row], known)
                x[row] = root.x if root else self._no_root(points[:, row])
            if is_blind and negatives(x[row]):  # as in `steady`, the root with the fewest is taken
                others = [*solver.near(x[row - 1], known)] if row else []
                if not others or negatives(others[0].x):
                    others += solver.far(start[row], known, _OTHER_STARTS)
                best = min([x[row], *(root.x for root in others)], key=negatives)
                x[row], is_blind = best, not negatives(best)
        return x

    def _no_root(self, point: Array) -> NoReturn:
        source = self.system.sources[0]
        where = ", ".join(f"{name} = {at:.6G}" for name, at in zip(self.variables, point, strict=True))
        cause = f"no root of {quoted(source.text)} was found at {where or 'these parameters'}"
        raise SolverError(cause, "Give a `guess`, or better starts.", source.place)

    def _together(self, points: Array, x: Array, parameters: Array, positive: Mask | bool) -> Array:
        """Full Newton steps on all rows at once. A row that they do not settle is NaN."""
        residuals = self._compiled(None)
        done: Any = np.zeros(len(x), dtype=bool)
        with suppress(SolverError):
            for _ in range(_ITERATIONS):
                matrices = self._slopes(self.system.unknowns, points, x, parameters)
                step = -solve_dense(matrices, residuals(points, x.T, parameters).T[..., None])[..., 0]
                done = (np.abs(step) <= 1e-9 * np.abs(x)).all(axis=1) & np.isfinite(matrices).all(axis=(1, 2))
                x = np.where(positive & (x + step <= 0), x / 100, x + step)
                if done.all():
                    break
        return np.where(done[:, None], x, np.nan)


def _nearest(known: Array, points: Array) -> Any:
    """For each column of the points, the number of the nearest among the known ones."""
    if np.array_equal(known, points, equal_nan=True):
        return np.arange(points.shape[1])
    from scipy.spatial import KDTree

    widths = np.nan_to_num(np.ptp(known, axis=1, keepdims=True)) + 1e-300
    known, points = (np.nan_to_num(each / widths).clip(-1e100, 1e100).T for each in (known, points))
    return KDTree(known).query(points)[1]


def implicit_model(
    sources: Sequence[Source], scope: Scope, columns: Collection[str], guess: Mapping[str, Source]
) -> Model:
    """The variables are those of the domain, if there is one, and the data `columns`."""
    declared = replace(scope, parameters=(*scope.parameters, *columns))
    system, variables = read_algebraic(sources, declared, guess), (*scope.domain, *columns)
    quantities = (*system.unknowns, *system.defined)
    for name in guess.keys() - quantities:
        raise guess[name].error(f"`{name}` is not an unknown of the equations", suggest(name, quantities))
    names = declared.names()
    starts = [
        read_formula(guess[name], names, scope.callables()) if name in guess else ONE
        for name in system.unknowns
    ]
    formulas = (*system.residuals, *system.defined.values())
    needs = dict.fromkeys(quantities, tuple(v for v in variables if v in symbols(*formulas, *starts)))
    forward = ImplicitForward(system, variables, scope.parameters, tuple(starts))
    return Model(
        scope, variables, quantities, (forward,), formulas, _TOLERANCE, _RESTARTS, needs, is_exact=True
    )
