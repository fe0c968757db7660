"""The state from which an initial-value problem starts."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_point
from qlest.formula.derivative import jacobian
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array
from qlest.numerics.linear import Solve, solve_dense
from qlest.numerics.newton import newton


def starting_state(problem: InitialValueProblem, parameters: Sequence[float] | Array = ()) -> Array:
    """Nonlinear conditions are solved by Newton's method, from the guess."""
    system, conditions = problem.system, problem.implicit
    state = np.array(for_point(problem.start, system.scope.parameters)(parameters))
    if conditions is None:
        if not np.isfinite(state).all():
            raise SolverError("a starting value is not finite", "Check `conditions` for these parameters.")
        return state
    names = conditions.symbols(system)
    residual = for_point(conditions.residuals, names, system.scope.parameters)
    entries = [entry for row in jacobian(conditions.residuals, names) for entry in row]
    derivatives = for_point(entries, names, system.scope.parameters)

    def factor(y: Array) -> Solve:
        return partial(solve_dense, np.reshape(derivatives(y, parameters), (len(y), len(y))))

    def sizes(y: Array) -> Array:
        return np.abs(y) + 1e-6 * np.abs(y).max() + 1e-300

    try:
        return newton(lambda y: np.array(residual(y, parameters)), factor, state, sizes, 1e-10, 200).x
    except SolverError:
        remedy = "Write each as a plain starting value, or give a `guess` near the root that you mean."
        raise SolverError(
            "the initial conditions could not be solved", remedy, conditions.sources[0].place
        ) from None
