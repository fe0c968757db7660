"""Boundary-value models whose switches move, as an unknown interface or the edge of a dead core does."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlest.estimation.forward.differences import by_differences
from qlest.estimation.forward.model import Prediction, Sample
from qlest.estimation.forward.ode import OdeForward
from qlest.formula.tree import substitute
from qlest.numerics.arrays import Array, Deferred
from qlest.solvers.bvp.adaptive import Solution, Work
from qlest.solvers.bvp.boundary_value import solve_boundary_value
from qlest.solvers.bvp.guess import Guess, compiled_guess, like
from qlest.solvers.bvp.problem import boundary_problem

_TIGHTENING = 1e-2  # differences need more digits than values
_TIGHTEST = 1e-8
_WORK = 3e5


@dataclass(frozen=True, eq=False)
class SwitchedForward(OdeForward):
    """Each set of parameters is solved as `bvp` would, which finds the switches, and then differenced."""

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        error, x = max(_TIGHTENING * tolerance, _TIGHTEST), self.times(sample)
        solution = self._solved(parameters, near or compiled_guess(self.system, self.guess), error, x)
        near, sizes = like(solution), solution.fine.sizes
        response, rank_tolerance = by_differences(
            lambda moved: like(self._solved(moved, near, error, x))(x), parameters, near(x), sizes, error
        )
        values, sensitivities = self.observe(sample, near(x), response, parameters)
        return Prediction(values, Deferred(sensitivities), error, rank_tolerance, near)

    def _solved(self, parameters: Array, guess: Guess, tolerance: float, x: Array) -> Solution:
        system, conditions = self.system, self.conditions
        values = dict(zip(system.scope.parameters, parameters.tolist(), strict=True))
        rates, written, residuals = (
            tuple(substitute(exprs, values)) for exprs in (system.rates, system.written, conditions.residuals)
        )
        known = replace(system, scope=replace(system.scope, parameters=()), rates=rates, written=written)
        problem = boundary_problem(known, replace(conditions, residuals=residuals), False)
        return solve_boundary_value(problem, np.empty(0), guess, tolerance, Work(_WORK), x[np.isfinite(x)])
