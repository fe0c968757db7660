"""Equations as in a textbook, reduced to a first-order System."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from qlest.errors import DeckError
from qlest.formula.derivative import directional
from qlest.formula.names import RESERVED, as_symbols, definition_order, is_function, resolve, ring_of
from qlest.formula.parser import Source, parse_equation
from qlest.formula.tree import ONE, ZERO, Expr, node, rewrite, substitute, symbol, symbols, walk
from qlest.model.delays import Delays
from qlest.model.fluxes import JUMP_REMEDY, has_jump, with_fluxes
from qlest.model.matching import require_match
from qlest.model.notation import (
    MAX_ORDER,
    hidden,
    is_primed,
    primed,
    split_primes,
    with_primes,
    without_arguments,
    written_names,
)
from qlest.model.reduction import Reduction, Row
from qlest.model.scope import Scope
from qlest.model.system import AlgebraicSystem, Constraints, System, declared_names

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


def read_system(
    sources: Sequence[Source],
    scope: Scope,
    switched: Sequence[str] = (),
    guessed: Collection[str] = (),
    history: Mapping[str, Source] | None = None,
    held_at: float | None = None,
) -> System:
    """`switched` are the constants that events set. A ring of definitions is solved for a `guessed` name.

    Equations that lead to a steady state have their variable `held_at` one value, and so no delays.
    """
    parsed = _parsed(sources, scope) if held_at is None else _without_delays(_parsed(sources, scope), scope)
    definitions, equations = _sorted_by_kind(parsed, scope, guessed)
    with_flux, slopes = _with_flux_equations(equations, definitions, scope)
    reduced = partial(
        _reduced,
        definitions=definitions,
        scope=scope,
        switched=switched,
        history=history or {},
        held_at=held_at,
    )
    if len(with_flux) == len(equations):
        return reduced(equations)
    try:
        system = reduced(with_flux)
    except DeckError:
        return reduced(equations)  # which names the jump, or any other mistake
    shown = {name: found for name in slopes if name not in system.states and (found := system.quantity(name))}
    return replace(system, defined={**shown, **system.defined})


def read_algebraic(sources: Sequence[Source], scope: Scope, guessed: Collection[str]) -> AlgebraicSystem:
    """Equations with no derivative. Every name that is not declared or defined is an unknown."""
    definitions, equations = _sorted_by_kind(parse_equations(sources), scope, guessed)
    unknowns = _undeclared(equations, definitions, scope)
    names = scope.names() | as_symbols(*unknowns)
    for name in definition_order({name: (e.right, e.source) for name, e in definitions.items()}):
        names[name] = resolve(definitions[name].right, definitions[name].source, names, scope.callables())
    residuals = [resolve(node("-", e.left, e.right), e.source, names, scope.callables()) for e in equations]
    origins = tuple(equation.source for equation in equations)
    require_match([[name for name in symbols(r) if name in unknowns] for r in residuals], origins, unknowns)
    defined = {name: names[name] for name in definitions}
    return AlgebraicSystem(scope, tuple(unknowns), tuple(residuals), origins, defined)


def solved_for(
    sources: Sequence[Source], scope: Scope, guessed: Collection[str]
) -> tuple[int, list[str], list[str]]:
    """Of equations with no derivative: how many are no plain definitions; the names that stand alone on the
    left of those; and all names that are not declared or defined.
    """
    definitions, equations = _sorted_by_kind(parse_equations(sources), scope, guessed)
    names = list(_undeclared(equations, definitions, scope))
    return len(equations), [name for name in names if any(e.left is symbol(name) for e in equations)], names


def has_derivative(sources: Sequence[Source], scope: Scope) -> bool:
    """Of anything but an input, by the one variable of the domain."""
    sides = [side for e in parse_equations([plain_notation(s, scope) for s in sources]) for side in e[:2]]
    return is_primed(sides, scope.inputs)


def _parsed(sources: Sequence[Source], scope: Scope) -> list[Equation]:
    """With y for y(t)."""
    (variable,) = scope.domain
    equations = parse_equations([plain_notation(source, scope) for source in sources])
    if not any(expr.op == "apply" for expr in walk(side for e in equations for side in e[:2])):
        return equations
    functions = {base for e in equations for base, order in written_names(e.left, e.right) if order}
    functions |= {base for e in equations for base, _ in written_names(e.left) if not is_function(base)}
    functions = {name for name in functions if name not in scope}
    return [
        Equation(
            without_arguments(left, variable, functions),
            without_arguments(right, variable, functions),
            source,
        )
        for left, right, source in equations
    ]


def _without_delays(equations: Sequence[Equation], scope: Scope) -> list[Equation]:
    """With y for y(t - tau)."""
    own = {split_primes(name)[0] for e in equations for name in symbols(e.left, e.right)}

    def present(old: Expr, args: list[Expr]) -> Expr:
        base = split_primes(old.value)[0] if old.op == "apply" else ""
        is_delayed = base in own and base not in scope and not is_function(base)
        return symbol(old.value) if is_delayed else node(old.op, *args, value=old.value)

    return [
        Equation(rewrite([e.left], present)[0], rewrite([e.right], present)[0], e.source) for e in equations
    ]


def _with_flux_equations(
    differential: Sequence[Equation], definitions: Mapping[str, Equation], scope: Scope
) -> tuple[list[Equation], list[str]]:
    """The equations with one more for each flux, and the derivatives that the fluxes take the place of."""
    sides = [side for e in differential for side in (e.left, e.right)]
    if not any(expr.op == "prime" for expr in walk(sides)):
        return list(differential), []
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


def _reduced(
    equations: Sequence[Equation],
    definitions: Mapping[str, Equation],
    scope: Scope,
    switched: Sequence[str],
    history: Mapping[str, Source],
    held_at: float | None,
) -> System:
    (variable,) = scope.domain
    unknowns, delays = _unknowns(equations, definitions, scope), Delays(scope)
    if len(equations) > len(unknowns):
        _refuse_other_variables(equations, scope)
        unknowns |= {k: s for k, s in _undeclared(equations, definitions, scope).items() if k not in unknowns}
    # The symbol of a parameter goes on standing for its first value.
    aliases = {name: hidden(name) if name in scope.parameters else name for name in switched}
    names = (
        declared_names(scope, variable) | as_symbols(*unknowns) | {k: symbol(v) for k, v in aliases.items()}
    )
    rows, defined = _resolved(equations, definitions, unknowns, names, delays)
    if held_at is not None:
        rows = [Row(substitute([expr], {variable: held_at})[0], source) for expr, source in rows]
    discrete = {alias: scope.names()[name] for name, alias in aliases.items()}
    reduction = Reduction(rows, unknowns, variable, list(discrete))
    if not reduction.states and not discrete:  # the solvers need a state to march
        discrete[hidden("idle")] = ONE
    moving = [reduction.rate(state) for state in reduction.states]
    moving += [Row(ZERO, [*equations, *definitions.values()][0].source)] * len(discrete)
    rates, origins = zip(*moving, strict=True)
    if len(rates) > MAX_STATES:
        raise origins[-1].error(f"the system is larger than the limit of {MAX_STATES} states", "Reduce it.")
    shown = {name: reduction.solved[name].expr for name in unknowns if name in reduction.solved}
    constraints = None
    if shown or reduction.invariants:
        constraints = Constraints(
            tuple(row.expr for row in reduction.invariants),
            tuple(row.source for row in reduction.invariants),
            tuple(reduction.implicit),
            reduction.mass() if reduction.invariants else {},
        )
    shown |= {name: symbol(alias) for name, alias in aliases.items() if alias != name}
    states = (*reduction.states, *discrete)
    system = System(
        scope, variable, states, rates, origins, shown, tuple(reduction.written()), discrete, constraints
    )
    higher = {name: found for name in symbols(*defined.values()) if (found := system.quantity(name))}
    in_states = dict(zip(defined, substitute(list(defined.values()), higher), strict=True))
    return delays.resolved(replace(system, defined=shown | in_states), history)


def _sorted_by_kind(
    equations: Sequence[Equation], scope: Scope, guessed: Collection[str]
) -> tuple[dict[str, Equation], list[Equation]]:
    """The definitions by name, and the equations that are to be solved."""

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
    while ring := ring_of({name: equation.right for name, equation in definitions.items()}):
        differential.append(definitions.pop(next((name for name in ring if name in guessed), ring[0])))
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


def _undeclared(
    equations: Sequence[Equation], definitions: Mapping[str, Equation], scope: Scope
) -> dict[str, Source]:
    """The names that nothing declares or defines, each with the first equation that has it."""
    found: dict[str, Source] = {}
    for left, right, source in (*equations, *definitions.values()):
        for base, _ in map(split_primes, symbols(left, right)):
            if base not in scope and base not in definitions and base not in RESERVED:
                found.setdefault(base, source)
    return found


def _refuse_other_variables(equations: Sequence[Equation], scope: Scope) -> None:
    """Or dy/dx would be a quotient of two algebraic unknowns."""
    (variable,) = scope.domain
    for left, right, source in equations:
        for above, below in (expr.args for expr in walk([left, right]) if expr.op == "/"):
            names = [*symbols(above)[-1:], *symbols(below)[:1]]
            if sum(name[0] == "d" and name[1:] != "" and name not in scope for name in names) == 2:
                cause = (
                    f"the derivative is by `{names[1][1:]}`, but the variable of the domain is `{variable}`"
                )
                raise source.error(cause, "Use one name in both.")


def _unknown_remedy(name: str) -> str:
    return f"Rename one of the two. A starting value is a condition, as in {name}(0) = 1."


def _resolved(
    differential: Sequence[Equation],
    definitions: Mapping[str, Equation],
    unknowns: Mapping[str, Source],
    names: dict[str, Expr],
    delays: Delays,
) -> tuple[list[Row], dict[str, Expr]]:
    """The residuals and the defined quantities, in the unknowns and their derivatives."""
    scope, sides = delays.scope, [side for e in (*differential, *definitions.values()) for side in e[:2]]
    (variable,) = scope.domain
    callables = scope.callables() | {
        name: partial(delays.mark, name)
        for name in (expr.value for expr in walk(sides) if expr.op == "apply")
        if split_primes(name)[0] in unknowns
        or (split_primes(name)[0] in definitions and not is_function(name))
    }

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
            if not {mark for mark, _ in delays.marks.values()}.isdisjoint(symbols(inner)):
                raise source.error("a delayed value is differentiated", "Give it an equation of its own.")
            if differential_equation and has_jump(inner, scope):
                raise source.error("something that jumps is differentiated", JUMP_REMEDY)
            return directional([inner], {variable: ONE, **moving})[0]

        for name in symbols(expr):
            base, order = split_primes(name)
            for k in range(1, order + 1) if base in names else ():
                names[primed(base, k)] = prime(names[primed(base, k - 1)])
        return resolve(expr, source, names, callables, prime)

    order = definition_order({name: (e.right, e.source) for name, e in definitions.items()})
    used = {base for e in differential if order for base, _ in written_names(e.left, e.right)}
    for name in reversed(order):
        used |= {base for base, _ in written_names(definitions[name].right)} if name in used else set()
    for name in order:
        names[name] = meaning(definitions[name].right, definitions[name].source, name in used)
    rows = [Row(meaning(e.left, e.source) - meaning(e.right, e.source), e.source) for e in differential]
    return rows, {name: names[name] for name in definitions}
