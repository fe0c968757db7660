"""Amounts that are marched as states of their own, such as an enthalpy.

The chain rule turns (H(u))_t into H'(u) u_t, which loses a jump of H altogether, and a narrow peak of H'
whenever a step passes over it. Marching H beside u conserves it whatever the step (Voller and Swaminathan
1991, Numer. Heat Transfer B 19; Celia, Bouloutas and Zarba 1990, Water Resour. Res. 26).
"""

from __future__ import annotations

from dataclasses import replace

from qlest.formula.derivative import derivative
from qlest.formula.tree import ONE, ZERO, Expr, substitute, symbol, symbols, walk
from qlest.model.elimination import nonlinear_in
from qlest.model.pde.antiderivative import abrupt_integral
from qlest.model.pde.evolution import Evolution, at_start
from qlest.model.pde.fields import Term, is_root, is_rough

_STEPS = ("tanh", "erf", "erfc", "atan", "lookup")


def with_stores(problem: Evolution) -> Evolution:
    """With a state for each bracket (...)_t that may change abruptly, and for each such capacity."""
    fields, equations = problem.fields, list(problem.model.equations)
    for unknown, i in problem.equations.items():
        if problem.orders[unknown] == 1 and (residual := _as_enthalpy(problem, unknown)):
            equations[i] = equations[i]._replace(left=residual, right=ZERO)
    model = replace(problem.model, equations=tuple(equations))
    stores, initial = {}, dict(problem.initial)
    for name in symbols(*model.residuals):
        term = fields.terms.get(name)
        if term and (term.kind, term.variable) == ("div", problem.time) and _is_abrupt(term.argument):
            stores[f"store#{name}"] = name
            initial[f"store#{name}"] = at_start(fields, term.argument, initial, problem.time, problem.span[0])
    return replace(problem, model=model, initial=initial, stores=stores)


def is_latent(amount: Expr) -> bool:
    """Whether a store changes as a latent heat does. One with a root, such as an isotherm, is gentler."""
    return not any(map(is_root, walk([amount])))


def _is_abrupt(amount: Expr) -> bool:
    return is_rough(amount) or any(part.op in _STEPS for part in walk([amount]))


def _as_enthalpy(problem: Evolution, unknown: str) -> Expr | None:
    """The residual of c(u) u_t = div(F) + ..., or of u_t = div(F)/c(u) + ..., with (H(u))_t for c(u) u_t.
    None unless c jumps or peaks.
    """
    fields, rate = problem.fields, problem.highest(unknown)
    residual = problem.model.residuals[problem.equations[unknown]]
    fluxes = [n for n in symbols(residual) if (t := fields.as_term(n, problem.space)) and t.kind == "div"]
    fluxes.sort(key=lambda name: -problem.space_order(symbol(name)))
    if nonlinear_in(residual, [rate, *fluxes[:1]]):
        return None
    divisor = -derivative(residual, fluxes[0]) if fluxes else ONE
    divisor, taken = (divisor, fluxes[:1]) if unknown in symbols(divisor) else (ONE, [])
    parts = abrupt_integral(derivative(residual, rate) / divisor, unknown)
    if not parts or not {problem.space, *problem.scope.parameters}.issuperset(symbols(*parts.values())):
        return None
    enthalpy = sum((factor * shape for shape, factor in parts.items()), ZERO)
    rest = substitute([residual], dict.fromkeys([rate, *taken], ZERO))[0] / divisor
    return fields.term(Term("div", enthalpy, problem.time)) + rest - sum(map(symbol, taken), ZERO)
