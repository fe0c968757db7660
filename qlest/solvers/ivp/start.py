"""The state from which an initial-value problem starts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qlest.errors import SolverError, quoted
from qlest.formula.compiler import for_point
from qlest.model.conditions import Conditions, plain_values
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array
from qlest.solvers.roots import equations

_TYPED_DIGITS = 1e-3  # how nearly a condition that the others imply must hold, relative to its terms


def starting_state(problem: InitialValueProblem, parameters: Sequence[float] | Array = ()) -> Array:
    """Nonlinear conditions are solved from the guess. A steady start is not looked for here."""
    system, conditions = problem.system, problem.implicit
    state = np.array(for_point(problem.start, system.scope.parameters)(parameters))
    if conditions is None:
        if not np.isfinite(state).all():
            raise SolverError("a starting value is not finite", "Check `conditions` for these parameters.")
        return state
    names, plain = conditions.symbols(system), plain_values(conditions.residuals)
    given = np.array([name in plain for name in names])
    stated = {residual for _, residual in plain.values()}
    root = equations(
        tuple(residual for residual in conditions.residuals if residual not in stated),
        tuple(name for name in names if name not in plain),
        (*(name for name in names if name in plain), *system.scope.parameters),
    ).first(state[~given], [*state[given].tolist(), *parameters])
    if root is None:
        remedy = "Write each as a plain starting value, or give a `guess` near the root that you mean."
        if system.invariants:
            remedy = "Check that they suit the algebraic equations, and give a `guess` near the root."
        raise SolverError("the initial conditions could not be solved", remedy, conditions.sources[0].place)
    state[~given] = root.x
    return state


def refuse_contradictions(
    problem: InitialValueProblem, conditions: Conditions, parameters: Sequence[float] | Array = ()
) -> None:
    """Raises DeckError if a condition that the model does not need is not met."""
    if not conditions.surplus or conditions.steady:
        return
    try:
        system, state = problem.system, starting_state(problem, parameters)
    except SolverError:  # which the solver will report
        return
    residuals, names = tuple(residual for residual, _ in conditions.surplus), conditions.symbols(system)
    surplus, values = equations(residuals, tuple(names), system.scope.parameters), list(parameters)
    sizes = np.abs(surplus.jacobian(state, values)) @ (np.abs(state) + 1e-9 * np.abs(state).max())
    for (_, source), miss, size in zip(conditions.surplus, surplus.values(state, values), sizes, strict=True):
        if not abs(miss) <= _TYPED_DIGITS * size + 1e-14:
            cause = f"{quoted(source.text)} is missed by {abs(miss):.6G}, given the rest of the model"
            raise source.error(cause, "An algebraic unknown needs no condition; `guess` picks its root.")
