"""Boundary-value models that each set of parameters must solve afresh, as `bvp` would."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlest.estimation.forward.model import Prediction, Sample
from qlest.estimation.forward.ode import OdeForward
from qlest.formula.tree import substitute
from qlest.numerics.arrays import Array, Deferred
from qlest.numerics.differences import difference_jacobian
from qlest.solvers.bvp.adaptive import Solution, Work
from qlest.solvers.bvp.boundary_value import solve_boundary_value
from qlest.solvers.bvp.guess import Guess, compiled_guess, like
from qlest.solvers.bvp.problem import boundary_problem

_WORK = 3e5


@dataclass(frozen=True, eq=False)
class TruncatedForward(OdeForward):
    """On an infinite domain, whose cut moves. The factors on the last cut give the sensitivities."""

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        error, x = max(tolerance / 10, 1e-10), self.times(sample)
        solution = _solved(self, parameters, near, error, x)
        curve, equations = solution.fine.curve, solution.fine.equations
        x = x.clip(curve.mesh[0], curve.mesh[-1])
        # A rounded switch adds a parameter of its own.
        by_parameter = equations.factor(equations.vector(curve)).sensitivities().at(x)[..., : len(parameters)]
        values, sensitivities = self.observe(sample, curve.at(x), by_parameter, parameters)
        return Prediction(values, Deferred(sensitivities), error, 10 * error, like(solution))


@dataclass(frozen=True, eq=False)
class SwitchedForward(OdeForward):
    """With switches that move, as an unknown interface does. No derivative of a formula can see that, so
    the sensitivities are differences.
    """

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        error, x = max(tolerance / 100, 1e-8), self.times(sample)
        near = like(_solved(self._given(parameters), np.empty(0), near, error, x))

        def rows(moved: Array) -> Array:
            return like(_solved(self._given(moved), np.empty(0), near, error, x))(x).ravel()

        if not len(parameters):
            values, none = self.observe(sample, states := near(x), np.empty((*states.shape, 0)), parameters)
            return Prediction(values, Deferred(none), error, error, near)
        # This step balances the error of the difference against that of the solutions.
        share = error ** (1 / 3)
        steps, states = share * np.where(parameters != 0, np.abs(parameters), 1e-3), near(x)
        by_parameter = difference_jacobian(
            lambda moves: np.apply_along_axis(rows, -1, moves), parameters, steps
        )
        values, sensitivities = self.observe(
            sample, states, by_parameter.reshape(*states.shape, -1), parameters
        )
        return Prediction(values, Deferred(sensitivities), error, 100 * share**2, near)

    def _given(self, parameters: Array) -> OdeForward:
        """With numbers for the parameters, so that a switch in the variable has a known place."""
        system, conditions = self.system, self.conditions
        values = dict(zip(system.scope.parameters, parameters.tolist(), strict=True))
        rates, written, residuals = (
            tuple(substitute(exprs, values)) for exprs in (system.rates, system.written, conditions.residuals)
        )
        known = replace(system, scope=replace(system.scope, parameters=()), rates=rates, written=written)
        return replace(self, system=known, conditions=replace(conditions, residuals=residuals))


def _solved(model: OdeForward, parameters: Array, near: Guess | None, tolerance: float, x: Array) -> Solution:
    problem = boundary_problem(model.system, model.conditions, free=False)
    guess = near or compiled_guess(model.system, model.guess)
    return solve_boundary_value(problem, parameters, guess, tolerance, Work(_WORK), x[np.isfinite(x)])
