"""Steady models: algebraic equations g(x, u, p) = 0, solved for x at each row u of the data.

The sensitivities follow from the implicit function theorem, as -g_x^-1 g_p.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qlest.errors import SolverError, quoted, suggest
from qlest.estimation.forward.model import ForwardModel, Model, Observer, Prediction, Sample
from qlest.formula.compiler import ArrayFunction, for_arrays
from qlest.formula.derivative import flat_jacobian
from qlest.formula.names import read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import ONE, Expr, symbol, symbols
from qlest.model.equations import read_algebraic
from qlest.model.scope import Scope
from qlest.model.system import AlgebraicSystem
from qlest.numerics.arrays import EPSILON, Array, Deferred
from qlest.numerics.linear import Solve, solve_dense
from qlest.numerics.newton import newton
from qlest.solvers.roots import equations

_TOLERANCE, _RESTARTS = 1e-8, 12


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
        x = self._roots(points, parameters)

        def differentiate() -> Array:
            by_unknowns, by_parameters = (
                self._slopes(by, points, x, parameters) for by in (system.unknowns, self.parameters)
            )
            return observer(points, x, -solve_dense(by_unknowns, by_parameters), parameters)[1]

        return Prediction(
            observer.values(points, x, parameters), Deferred(differentiate), 1e3 * EPSILON, 1e-10
        )

    @np.errstate(all="ignore")
    def _roots(self, points: Array, parameters: Array) -> Array:
        """Always from the guess, so that the branch does not depend on the way that the fit has come."""
        system, residuals = self.system, self._compiled(None)
        start = for_arrays(self.guess, self.variables, self.parameters)(points, parameters).T
        start, x = start.reshape(-1, len(self.guess)), np.full((points.shape[1], len(self.guess)), np.nan)

        def factor(x: Array) -> Solve:
            matrices = self._slopes(system.unknowns, points, x, parameters)
            return lambda right: solve_dense(matrices, right[..., None])[..., 0]

        def misses(x: Array) -> Array:
            return residuals(points, x.T, parameters).T

        for positive in None, start > 0:  # all rows at once, as is usually possible
            with suppress(SolverError):
                x = newton(misses, factor, start, lambda x: np.abs(x) + 1e-300, 1e-9, positive=positive).x
            if (x * start >= 0).all():
                break
        solver = equations(system.residuals, system.unknowns, (*self.variables, *self.parameters))
        for row in np.flatnonzero(~(x * start >= 0).all(axis=1)):
            if (root := solver.first(start[row], [*points[:, row].tolist(), *parameters.tolist()])) is None:
                where = ", ".join(
                    f"{name} = {at:.6G}" for name, at in zip(self.variables, points[:, row], strict=True)
                )
                cause = (
                    f"no root of {quoted(system.sources[0].text)} was found at {where or 'these parameters'}"
                )
                raise SolverError(cause, "Give a `guess`, or better starts.", system.sources[0].place)
            x[row] = root.x
        return x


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
