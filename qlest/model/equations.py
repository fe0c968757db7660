"""Equations as in a textbook, reduced to a first-order System."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from qlest.errors import DeckError, counted
from qlest.formula.derivative import directional
from qlest.formula.names import RESERVED, as_symbols, definition_order, resolve
from qlest.formula.parser import NAME, Source, parse_equation
from qlest.formula.tree import ONE, Expr, substitute, symbol, symbols, walk
from qlest.model.elimination import nonlinear_in, solve_linear
from qlest.model.fluxes import JUMP_REMEDY, has_jump, with_fluxes
from qlest.model.notation import (
    MAX_ORDER,
    primed,
    split_primes,
    with_primes,
    without_arguments,
    written_names,
)
from qlest.model.scope import Scope
from qlest.model.system import System, declared_names

MAX_STATES = 2000
MAX_DIFFERENTIATED = 30_000  # nodes under one prime; each prime can multiply them


class Equation(NamedTuple):
    """Both sides, parsed but not resolved."""

    left: Expr
    right: Expr
    source: Source


def parse_equations(sources: Sequence[Source]) -> list[Equation]:
    equations = []
    for source in sources:
        left, right, *more = parse_equation(source)
        if more:
            raise source.error("an equation has one `=`", "Write each equation on a line of its own.")
        equations.append(Equation(left, right, source))
    return equations


def plain_notation(source: Source, scope: Scope) -> Source:
    """The text with primes for dy/dt, unless `dt` is one of the model's own names."""
    (variable,) = scope.domain
    return source if f"d{variable}" in scope else with_primes(source, variable)


def read_system(sources: Sequence[Source], scope: Scope) -> System:
    (variable,) = scope.domain
    equations = parse_equations([plain_notation(source, scope) for source in sources])
    functions = {base for e in equations for base, order in written_names(e.left, e.right) if order}
    functions |= {
        base for e in equations if e.left.op in ("symbol", "apply") for base, _ in written_names(e.left)[-1:]
    }
    functions = {name for name in functions if name not in scope}
    equations = [
        Equation(
            without_arguments(left, variable, functions),
            without_arguments(right, variable, functions),
            source,
        )
        for left, right, source in equations
    ]
    definitions, differential = _sorted_by_kind(equations, scope)
    with_flux, slopes = _with_flux_equations(differential, definitions, scope)
    if len(with_flux) == len(differential):
        return _reduced(differential, definitions, scope)
    try:
        system = _reduced(with_flux, definitions, scope)
    except DeckError:
        return _reduced(differential, definitions, scope)  # which names the jump, or any other mistake
    shown = {name: found for name in slopes if name not in system.states and (found := system.quantity(name))}
    return replace(system, defined={**shown, **system.defined})


def _with_flux_equations(
    differential: Sequence[Equation], definitions: Mapping[str, Equation], scope: Scope
) -> tuple[list[Equation], list[str]]:
    """The equations with one more for each flux, and the derivatives that the fluxes take the place of."""
    sides = [side for e in differential for side in (e.left, e.right)]
    named, fluxes = with_fluxes(sides, {name: e.right for name, e in definitions.items()}, scope)
    equations, pending = [], dict(fluxes)
    for left, right, old in zip(named[::2], named[1::2], differential, strict=True):
        used = {base for base, _ in written_names(left, right)}
        for bracket, name in reversed(pending.items()):  # one flux may hold another
            used |= {base for base, _ in written_names(bracket)} if name in used else set()
        for bracket in [bracket for bracket, name in pending.items() if name in used]:
            equations.append(Equation(bracket, symbol(pending.pop(bracket)), old.source))
        equations.append(Equation(left, right, old.source))
    return equations, [name for name in symbols(*fluxes) if name.endswith("'")]


def _reduced(differential: Sequence[Equation], definitions: Mapping[str, Equation], scope: Scope) -> System:
    (variable,) = scope.domain
    unknowns = _unknowns(differential, definitions, scope)
    for equation in differential:
        _refuse_algebraic(equation, definitions, scope)
    residuals, defined = _resolved(differential, definitions, unknowns, scope)
    orders = _orders(residuals, differential, unknowns)
    highest = [primed(name, order) for name, order in orders.items()]
    for residual, equation in zip(residuals, differential, strict=True):
        _require_linear(residual, highest, equation.source)
    solved = solve_linear(residuals, highest)
    if solved is None:
        cause = f"the equations cannot be solved for {', '.join(highest[:8])}"
        raise differential[-1].source.error(cause, "Check that no equation repeats what the others say.")
    states, rates, origins = [], [], []
    for (name, order), (rate, row) in zip(orders.items(), solved, strict=True):
        states += [primed(name, k) for k in range(order)]
        rates += [*(symbol(primed(name, k)) for k in range(1, order)), rate]
        origins += [differential[row].source] * order
    if len(states) > MAX_STATES:
        raise origins[-1].error(f"the system is larger than the limit of {MAX_STATES} states", "Reduce it.")
    system = System(scope, variable, tuple(states), tuple(rates), tuple(origins), {}, ())
    higher = {
        name: found for name in symbols(*defined.values(), *residuals) if (found := system.quantity(name))
    }
    in_states = dict(zip(defined, substitute(list(defined.values()), higher), strict=True))
    return System(scope, variable, system.states, system.rates, system.sources, in_states, tuple(residuals))


def _sorted_by_kind(
    equations: Sequence[Equation], scope: Scope
) -> tuple[dict[str, Equation], list[Equation]]:
    """The definitions by name, and the differential equations."""

    def new_name(equation: Equation) -> str | None:
        name = equation.left.value if equation.left.op == "symbol" else None
        return name if name and not name.endswith("'") and name not in scope else None

    orders: dict[str, int] = {}
    for equation in equations:
        for base, order in written_names(equation.left, equation.right) if not new_name(equation) else ():
            orders[base] = max(order, orders.get(base, 0))
    definitions: dict[str, Equation] = {}
    differential = []
    for equation in equations:
        name, right = new_name(equation), written_names(equation.right)
        # Beside v' = -x, the line v = x' is the equation for x. Beside x'' = -x, it defines v.
        differentiates = any(order > orders.get(base, 0) and base not in scope for base, order in right)
        own_derivative = any(base == name and order for base, order in right)
        own_derivative |= any(name in symbols(e) for e in walk([equation.right]) if e.op == "prime")
        if name is None or name in definitions or own_derivative or (orders.get(name) and differentiates):
            differential.append(equation)
        else:
            definitions[name] = equation
    return definitions, differential


def _unknowns(
    differential: Sequence[Equation], definitions: Mapping[str, Equation], scope: Scope
) -> dict[str, Source]:
    """The names that are differentiated, each with the first equation that does so."""
    unknowns: dict[str, Source] = {}
    through: list[tuple[Expr, Source]] = []  # brackets and defined quantities under a prime
    everything = [*differential, *definitions.values()]
    # Names on the left come first, so that the columns are in the order of the equations.
    for side, source in [(e.left, e.source) for e in everything] + [(e.right, e.source) for e in everything]:
        through += [(expr, source) for expr in walk([side]) if expr.op == "prime"]
        for base, order in written_names(side):
            if order > MAX_ORDER:
                raise source.error(f"the order is above the limit of {MAX_ORDER}", "Write a system instead.")
            if order and base in definitions:
                through.append((definitions[base].right, source))
            elif order and base in scope and base not in scope.inputs:
                raise source.error(
                    f"`{base}` is differentiated, but is declared as a number", _unknown_remedy(base)
                )
            elif order and base not in scope:
                unknowns.setdefault(base, source)
    seen: set[str] = set()
    for expr, source in through:  # grows as definitions are followed
        for base in (split_primes(name)[0] for name in symbols(expr)):
            if base in definitions and base not in seen:
                seen.add(base)
                through.append((definitions[base].right, source))
            elif base not in definitions and base not in scope and base not in RESERVED:
                unknowns.setdefault(base, source)
    return unknowns


def _refuse_algebraic(equation: Equation, definitions: Mapping[str, Equation], scope: Scope) -> None:
    """Say so now, or its unknowns would be reported as undeclared constants."""
    names = written_names(equation.left, equation.right)
    if any(order or base in definitions for base, order in names):
        return
    if any(expr.op == "prime" for expr in walk([equation.left, equation.right])):
        return
    (variable,) = scope.domain
    if found := re.search(rf"\bd\S*\s*/\s*d({NAME})", equation.source.text):
        cause = f"the derivative is by `{found[1]}`, but the variable of the domain is `{variable}`"
        raise equation.source.error(cause, "Use one name in both.")
    raise _not_differential(equation)


def _unknown_remedy(name: str) -> str:
    return f"Rename one of the two. A starting value is a condition, as in {name}(0) = 1."


def _resolved(
    differential: Sequence[Equation],
    definitions: Mapping[str, Equation],
    unknowns: Mapping[str, Source],
    scope: Scope,
) -> tuple[list[Expr], dict[str, Expr]]:
    """The residuals and the defined quantities, in the unknowns and their derivatives."""
    (variable,) = scope.domain
    names = declared_names(scope, variable) | as_symbols(*unknowns)
    callables = scope.callables() | dict.fromkeys(unknowns, _refuse_argument)

    def meaning(expr: Expr, source: Source, differential_equation: bool = True) -> Expr:
        def prime(inner: Expr) -> Expr:
            moving = {
                name: symbol(f"{name}'") for name in symbols(inner) if split_primes(name)[0] in unknowns
            }
            if (
                any(split_primes(name)[1] >= MAX_ORDER for name in moving)
                or len(walk([inner])) > MAX_DIFFERENTIATED
            ):
                raise source.error(
                    "the derivative is of too high an order or too large", "Write a system instead."
                )
            if differential_equation and has_jump(inner, scope):
                raise source.error("something that jumps is differentiated", JUMP_REMEDY)
            return directional([inner], {variable: ONE, **moving})[0]

        for name in symbols(expr):
            base, order = split_primes(name)
            for k in range(1, order + 1) if base in names else ():
                names[primed(base, k)] = prime(names[primed(base, k - 1)])
        return resolve(expr, source, names, callables, prime)

    order = definition_order({name: (e.right, e.source) for name, e in definitions.items()})
    used = {base for e in differential for base, _ in written_names(e.left, e.right)}
    for name in reversed(order):
        used |= {base for base, _ in written_names(definitions[name].right)} if name in used else set()
    for name in order:
        names[name] = meaning(definitions[name].right, definitions[name].source, name in used)
    residuals = [meaning(e.left, e.source) - meaning(e.right, e.source) for e in differential]
    return residuals, {name: names[name] for name in definitions}


def _refuse_argument(args: list[Expr], source: Source) -> Expr:
    remedy = "Write products with `*`, and values at a point under `conditions`. Delays are not supported."
    raise source.error("an unknown is given an argument", remedy)


def _orders(
    residuals: Sequence[Expr], differential: Sequence[Equation], unknowns: Mapping[str, Source]
) -> dict[str, int]:
    orders = dict.fromkeys(unknowns, 0)
    for residual, equation in zip(residuals, differential, strict=True):
        found = [(base, order) for base, order in map(split_primes, symbols(residual)) if order]
        if not found:
            raise _not_differential(equation)
        for base, order in found:
            orders[base] = max(orders[base], order)
    for name, order in orders.items():
        if not order:
            raise unknowns[name].error(
                f"no differential equation gives `{name}`", f"Add one for {name}', or declare `{name}`."
            )
    if len(orders) != len(differential):
        listed = ", ".join(list(orders)[:12])
        cause = (
            f"there are {counted(len(differential), 'differential equation')} for "
            f"{counted(len(orders), 'unknown')} ({listed})"
        )
        source = differential[-1].source if len(differential) > len(orders) else list(unknowns.values())[-1]
        raise DeckError(
            cause, "Give one equation for each unknown, and declare every constant.", source.place
        )
    return orders


def _not_differential(equation: Equation) -> DeckError:
    if equation.left.op == "symbol" and not equation.left.value.endswith("'"):
        return equation.source.error(f"`{equation.left.value}` is declared twice", "Keep one of the two.")
    remedy = (
        "To define a quantity, solve for it and put its name alone on the left. If a constant of 0 removes "
        "a term, leave the term out."
    )
    return equation.source.error("this equation has no derivative", remedy)


def _require_linear(residual: Expr, highest: Sequence[str], source: Source) -> None:
    if name := nonlinear_in(residual, highest):
        raise source.error(
            f"the equation is not linear in its highest derivative, {name}", f"Solve it for {name}."
        )
