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
from qlest.solvers.bvp.adaptive import Work
from qlest.solvers.bvp.boundary_value import solve_boundary_value
from qlest.solvers.bvp.curve import Curve
from qlest.solvers.bvp.guess import compiled_guess, like
from qlest.solvers.bvp.problem import boundary_problem

_TIGHTENING = 1e-2  # differences need more digits than values
_TIGHTEST = 1e-8
_WORK = 3e5


@dataclass(frozen=True, eq=False)
class SwitchedForward(OdeForward):
    """Each set of parameters is solved as `bvp` would, which finds the switches, and then differenced."""

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        error, x = max(_TIGHTENING * tolerance, _TIGHTEST), self.times(sample)
        curve = self._solved(parameters, near, error)
        rows, sizes = curve.at(x), curve.peaks + 1e-300
        response, rank_tolerance = by_differences(
            lambda moved: self._solved(moved, curve, error).at(x), parameters, rows, sizes, error
        )
        values, sensitivities = self.observe(sample, rows, response, parameters)
        return Prediction(values, Deferred(sensitivities), error, rank_tolerance, curve)

    def _solved(self, parameters: Array, near: Curve | None, tolerance: float) -> Curve:
        system, conditions = self.system, self.conditions
        values = dict(zip(system.scope.parameters, parameters.tolist(), strict=True))
        rates, written, residuals = (
            tuple(substitute(exprs, values)) for exprs in (system.rates, system.written, conditions.residuals)
        )
        known = replace(system, scope=replace(system.scope, parameters=()), rates=rates, written=written)
        problem = boundary_problem(known, replace(conditions, residuals=residuals), False)
        guess = like(near) if near else compiled_guess(system, self.guess)
        return solve_boundary_value(problem, np.empty(0), guess, tolerance, Work(_WORK)).fine.curve
