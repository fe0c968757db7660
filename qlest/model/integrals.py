"""`integral(f)` over the domain, as states of a boundary-value problem.

A running integral s has s' = f, and starts at zero. Its total is a constant state, equal to s at the far end
(Ascher and Russell 1981, SIAM Review 23). Until then the integral is a leaf of the formulas that hold it.
"""

from __future__ import annotations

from dataclasses import replace

from qlest.formula.tree import ZERO, Expr, rewrite, substitute, symbol, symbols, walk
from qlest.model.conditions import Conditions, at_point
from qlest.model.system import System

_TOTAL = "~integral"


def with_integrals(system: System, conditions: Conditions) -> tuple[System, Conditions]:
    """The same model, with two more conditions and two hidden states for each integral."""
    formulas = [*system.rates, *system.defined.values(), *conditions.residuals]
    integral = next((expr for expr in walk(formulas) if expr.op == "integral"), None)
    if integral is None:
        return system, conditions
    if system.pasts:
        raise system.pasts[0].source.error("a model with a delay cannot hold an integral", "Use `derived`.")
    running, total = (f"{name}{len(system.states)}" for name in ("~running", _TOTAL))
    points = (*conditions.points, *(end for end in system.span if end not in conditions.points))
    low, high = (points.index(end) for end in sorted(system.span))

    def replaced(exprs: list[Expr], name: str) -> tuple[Expr, ...]:
        return tuple(rewrite(exprs, lambda old, _: symbol(name) if old is integral else None))

    # An integrand read among the equations may hold a highest derivative.
    higher = {name: found for name in symbols(integral.value) if (found := system.quantity(name))}
    (integrand,) = substitute([integral.value], higher)
    source, at_end = system.sources[-1], at_point(running, high)
    system = replace(
        system,
        states=(*system.states, running, total),
        rates=replaced([*system.rates, integrand, ZERO], total),
        sources=(*system.sources, source, source),
        defined=dict(zip(system.defined, replaced([*system.defined.values()], total), strict=True)),
        written=replaced([*system.written, integrand], total),
    )
    own = symbol(at_point(running, low)), symbol(at_end) - symbol(at_point(total, high))
    residuals = replaced([*conditions.residuals, *own], at_point(total, high))
    return with_integrals(system, Conditions(points, residuals, (*conditions.sources, source, source)))


def totals(system: System) -> list[int]:
    """The states that are the totals of integrals. Each follows its running integral."""
    return [i for i, state in enumerate(system.states) if state.startswith(_TOTAL)]
