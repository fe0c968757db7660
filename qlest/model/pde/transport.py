"""What carries each unknown, read from the equations: storage, diffusion and the speeds of waves."""

from __future__ import annotations

from functools import partial, reduce

from qlest.formula.derivative import derivative
from qlest.formula.tree import ZERO, Expr, call, substitute, symbols
from qlest.model.pde.evolution import Evolution


def storage(problem: Evolution, unknown: str) -> Expr:
    """What multiplies the highest time derivative in the unknown's own equation."""
    if not problem.orders[unknown]:
        return ZERO
    highest = problem.highest(unknown)
    return substitute([derivative(problem.residual(unknown), highest)], {highest: 1.0})[0]


def coefficient(problem: Evolution, unknown: str, of: str, order: int) -> Expr:
    """What multiplies a space derivative `of` an unknown in the equation of another, or its own."""
    fields = problem.fields
    return derivative(fields.expanded(problem.residual(unknown)), fields.name(of, *[problem.space] * order))


def drift(problem: Evolution, unknown: str, of: str) -> Expr:
    """The coefficient of a first derivative, without the part that only comes of writing out diffusion."""
    fields, residual = problem.fields, problem.residual(unknown)
    found = derivative(residual, fields.name(of, problem.space))
    for name in symbols(residual):
        if (term := fields.terms.get(name)) and term.kind == "div":
            found += derivative(residual, name) * derivative(fields.expanded(term.argument), of)
    if problem.space_order(residual, of=of) < 2:
        return found
    slopes = [fields.name(name, *by) for name, by in fields.held(found) if name == of and by]
    return substitute([found], dict.fromkeys(slopes, ZERO))[0]


def velocities(problem: Evolution) -> dict[tuple[str, str], Expr]:
    """The entries of A in u_t + A u_x = ..., in the direction of the march, that are not zero."""
    moving = [name for name, order in problem.orders.items() if order == 1]
    found = {}
    for unknown in moving:
        held = {name for name, _ in problem.fields.held(problem.fields.expanded(problem.residual(unknown)))}
        if (capacity := storage(problem, unknown)) is not ZERO:
            for other in filter(held.__contains__, moving):
                found[unknown, other] = problem.sign * drift(problem, unknown, other) / capacity
    return {pair: speed for pair, speed in found.items() if speed is not ZERO}


def wave_speeds(problem: Evolution) -> dict[str, Expr]:
    """For each unknown that travels, about the speed of its fastest wave, in any units."""
    matrix, own = velocities(problem), {}
    partners = {
        u: [v for v in problem.orders if (u, v) in matrix and (v, u) in matrix] for u in problem.orders
    }
    for u, others in partners.items():
        mutual = sum((call("abs", matrix[u, v] * matrix[v, u]) for v in others if v != u), ZERO)
        own[u] = call("abs", matrix.get((u, u), ZERO)) + call("sqrt", mutual)
    speeds = {
        u: reduce(partial(call, "max"), (own[v] for v in others if v != u), own[u])
        for u, others in partners.items()
    }
    for u, order in problem.orders.items():
        if order == 2 and storage(problem, u) is not ZERO and problem.space_order(problem.residual(u)) == 2:
            speeds[u] = call("sqrt", call("abs", coefficient(problem, u, u, 2) / storage(problem, u)))
    return {u: speed for u, speed in speeds.items() if speed is not ZERO}


def undiffused(problem: Evolution) -> dict[str, Expr]:
    """The speeds of the waves that no diffusion smooths."""
    return {
        u: speed
        for u, speed in wave_speeds(problem).items()
        if problem.space_order(problem.residual(u), of=u) <= problem.orders[u]
    }
