"""Boundary-value models on an infinite domain, whose cut moves with the parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qlest.estimation.forward.model import Prediction, Sample
from qlest.estimation.forward.ode import OdeForward
from qlest.numerics.arrays import Array, Deferred
from qlest.solvers.bvp.adaptive import Work
from qlest.solvers.bvp.boundary_value import solve_boundary_value
from qlest.solvers.bvp.guess import compiled_guess, like
from qlest.solvers.bvp.problem import boundary_problem

_TIGHTEST = 1e-10
_WORK = 3e5


@dataclass(frozen=True, eq=False)
class TruncatedForward(OdeForward):
    """Each set of parameters is solved as `bvp` would. The factors on the last cut give the sensitivities."""

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        error, x = max(tolerance / 10, _TIGHTEST), self.times(sample)
        problem = boundary_problem(self.system, self.conditions, free=False)
        guess = near or compiled_guess(self.system, self.guess)
        solution = solve_boundary_value(problem, parameters, guess, error, Work(_WORK), x[np.isfinite(x)])
        curve, equations = solution.fine.curve, solution.fine.equations
        x = x.clip(curve.mesh[0], curve.mesh[-1])
        # A rounded switch adds a parameter of its own.
        by_parameter = equations.factor(equations.vector(curve)).sensitivities().at(x)[..., : len(parameters)]
        values, sensitivities = self.observe(sample, curve.at(x), by_parameter, parameters)
        return Prediction(values, Deferred(sensitivities), error, 10 * error, like(solution))
