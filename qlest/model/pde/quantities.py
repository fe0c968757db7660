"""What a PDE model has to show, and which of that is the same everywhere in space."""

from __future__ import annotations

from qlest.formula.tree import Expr, symbol, symbols
from qlest.model.pde.evolution import Evolution


def quantities(problem: Evolution) -> dict[str, Expr]:
    """The columns of a solution: each unknown, its lower derivatives, and what the model defines."""
    names = []
    for unknown, order in problem.orders.items():
        names += [problem.fields.name(unknown, *[problem.time] * k) for k in range(max(order, 1))]
        if problem.space_order(problem.residual(unknown), of=unknown) > 1:
            names.append(problem.fields.name(unknown, problem.space))
    return {name: symbol(name) for name in names} | dict(problem.model.defined)


def is_uniform(problem: Evolution, expr: Expr) -> bool:
    """Whether a quantity is the same everywhere in space, as a mean or a stirred bath is."""
    lumped = {u for u, order in problem.orders.items() if order}
    starts = [(problem.fields.split(state), profile) for state, profile in problem.initial.items()]
    lumped -= {held[0] for held, profile in starts if held and problem.space in symbols(profile)}
    formulas = [(u, problem.residual(u)) for u in lumped]
    formulas += [(name, after) for event in problem.events for name, after in event.after.items()]
    while varying := {u for u, formula in formulas if u in lumped and _varies(problem, formula, lumped)}:
        lumped -= varying
    # With nothing else to show, they are shown as profiles.
    return not _varies(problem, expr, lumped if len(lumped) < len(problem.orders) else set())


def _varies(problem: Evolution, expr: Expr, lumped: set[str]) -> bool:
    fields, expr = problem.fields, problem.fields.expanded(expr)
    profiles = [n for n in symbols(expr) if n in fields.terms and fields.terms[n].variable == problem.time]
    spread = [name for name, by in fields.held(expr) if name not in lumped or problem.space in by]
    return bool(spread or profiles or problem.space in symbols(expr))
