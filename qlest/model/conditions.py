"""Conditions at points: y(0) = 1, x(0) - x'(0)/P = 1, y1(0.5) = 17*y2(0.8)."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qlest.errors import DeckError, Place, counted, suggest
from qlest.formula.derivative import derivative, sparse_jacobian
from qlest.formula.functions import FUNCTIONS
from qlest.formula.names import is_function, resolve
from qlest.formula.parser import Source, parse_equation
from qlest.formula.switches import jumps, switches
from qlest.formula.tree import (
    ONE,
    ZERO,
    Expr,
    depends_on,
    node,
    number,
    rewrite,
    substitute,
    symbol,
    symbols,
    walk,
)
from qlest.model.equations import plain_notation
from qlest.model.notation import split_primes
from qlest.model.scope import integral, is_infinity
from qlest.model.system import System
from qlest.numerics.linear import independent_rows

_ONE_SIDED = re.compile(r"[\w.]\s*[-+−⁻⁺]\s*\)")  # as in c(0.5-) = K*c(0.5+)


def at_point(state: str, point: int) -> str:
    """The symbol for a state at one of the conditions' points."""
    return f"{state}@{point}"


@dataclass(frozen=True, eq=False)
class Conditions:
    """Residuals that must vanish, in the parameters and the symbols `at_point(state, i)` for `points[i]`."""

    points: tuple[float, ...]
    residuals: tuple[Expr, ...]
    sources: tuple[Source, ...]
    surplus: tuple[tuple[Expr, Source], ...] = ()  # those that algebraic equations and the others imply
    steady: tuple[System, Conditions] | None = None  # whose steady state is the start, in place of these

    def symbols(self, system: System) -> list[str]:
        """Every state at the first point, then at the second, and so on."""
        return [at_point(state, i) for i in range(len(self.points)) for state in system.states]

    def are_initial(self, system: System) -> bool:
        return self.points == system.span[:1]


def read_conditions(
    sources: Sequence[Source],
    system: System,
    place: Place,
    free: Sequence[str] = (),
    defaults: Mapping[str, Expr] | None = None,
) -> Conditions:
    """There must be one for each state that can start anywhere, and one for each of the `free` parameters
    that they are to fix. If there are too few, states that they do not mention start at their `defaults`.
    """
    points: list[float] = []
    residuals, origins = [], []
    for written in sources:
        source = plain_notation(written, system.scope)
        if _ONE_SIDED.search(source.text):
            raise source.error("a condition cannot be on one side of a point", _layers(system))
        *sides, last = [_resolved(side, source, system, points) for side in parse_equation(source)]
        for side in sides:
            residual = side - last
            if residual.op == "/" and residual.args[1] is ZERO:  # T'(0) = 0, where T' is flux/r
                residual = residual.args[0]
            is_void = not any("@" in name or name in free for name in symbols(residual))
            if is_void and not system.constraints and not any(e.op == "integral" for e in walk([residual])):
                example = f"{system.states[0]}({system.span[0]:g}) = 1"
                raise source.error("the condition holds no unknown", f"Write one such as {example}.")
            if residual in residuals and not system.constraints:
                raise source.error("the condition is repeated", "Replace it with the one that is missing.")
            residuals.append(residual)
            origins.append(source)
    conditions = Conditions(tuple(points), tuple(residuals), tuple(origins))
    if defaults and len(residuals) < system.freedom:
        used = {name.partition("@")[0] for name in symbols(*residuals)}
        absent = [symbol(state) - value for state, value in defaults.items() if state not in used]
        conditions = _with_initial(conditions, system, [(each, Source("", place)) for each in absent])
    spare = len(conditions.residuals) - system.freedom - len(free)
    if spare < 0 or (
        spare and (free or not system.constraints or conditions.points not in ((), system.span[:1]))
    ):
        raise _wrong_count(conditions, system, free, place)
    if conditions.points not in ((), system.span[:1]) and (jumping := jumps(system.invariants)):
        assert system.constraints
        pairs = zip(system.invariants, system.constraints.sources, strict=True)
        source = next(source for invariant, source in pairs if jumping[0].node in walk([invariant]))
        raise source.error(
            "in a boundary-value problem, an algebraic equation cannot jump", "Solve it for its unknown."
        )
    if spare:
        conditions = _without_surplus(conditions, system, spare)
    return _with_initial(conditions, system, _implied(system))


def plain_values(residuals: Sequence[Expr]) -> dict[str, tuple[Expr, Expr]]:
    """For each state at a point that a condition gives outright: its value, and that condition."""
    found: dict[str, tuple[Expr, Expr]] = {}
    for residual in residuals:
        names = [name for name in symbols(residual) if "@" in name]
        if len(names) == 1 and derivative(residual, names[0]) is ONE and not switches([residual]):
            found.setdefault(names[0], (-substitute([residual], {names[0]: 0})[0], residual))
    return found


def _implied(system: System) -> list[tuple[Expr, Source]]:
    """What holds at the start without being said, as residuals in the states."""
    source_of = dict(zip(system.states, system.sources, strict=True))
    found = [(symbol(state) - value, source_of[state]) for state, value in system.discrete.items()]
    found += zip(system.invariants, system.constraints.sources if system.constraints else (), strict=True)
    delayed = zip(system.states[len(system.marched) :], system.pasts, strict=True)
    return found + [(symbol(name) - symbol(system.states[past.state]), past.source) for name, past in delayed]


def _with_initial(conditions: Conditions, system: System, more: Sequence[tuple[Expr, Source]]) -> Conditions:
    if not more:
        return conditions
    points = list(conditions.points)
    residuals = [_evaluated(expr, system, points, [number(system.span[0])], source) for expr, source in more]
    return replace(
        conditions,
        points=tuple(points),
        residuals=(*conditions.residuals, *residuals),
        sources=(*conditions.sources, *(source for _, source in more)),
    )


def _without_surplus(conditions: Conditions, system: System, spare: int) -> Conditions:
    """Keep the initial conditions that best fix the start: those on differential unknowns, if they do."""
    everything = _with_initial(conditions, system, _implied(system)).residuals
    names, plain = [at_point(state, 0) for state in system.states], plain_values(everything)
    near = {
        name: number(1 + math.sin(i + 1) / 4) for i, name in enumerate((*names, *system.scope.parameters))
    }
    plain = {name: given for name, given in plain.items() if name.partition("@")[0] not in system.implicit}
    near |= dict(zip(plain, substitute([value for value, _ in plain.values()], near), strict=True))
    entries, matrix = sparse_jacobian(everything, names), np.zeros((len(everything), len(names)))
    for place, slope in zip(entries, substitute(list(entries.values()), near), strict=True):
        matrix[place] = slope.value if math.isfinite(slope.value) else 0.0
    preferred, count = [residual for _, residual in plain.values()], len(conditions.residuals)
    weights = [1e9 if i >= count else 1e6 if each in preferred else 1.0 for i, each in enumerate(everything)]
    kept = set(independent_rows(matrix, np.array(weights), len(everything) - spare)) & set(range(count))
    kept = set(sorted(kept)[: count - spare])
    pairs = list(zip(conditions.residuals, conditions.sources, strict=True))
    return Conditions(
        conditions.points,
        tuple(residual for i, (residual, _) in enumerate(pairs) if i in kept),
        tuple(source for i, (_, source) in enumerate(pairs) if i in kept),
        tuple(pair for i, pair in enumerate(pairs) if i not in kept and pair[1].text),
    )


def _resolved(side: Expr, source: Source, system: System, points: list[float]) -> Expr:
    scope = system.scope

    def inner(old: Expr, args: list[Expr]) -> Expr | None:
        """What lies within brackets and follows other rules: an integrand, or a point at infinity."""
        if old.op == "apply" and system.quantity(old.value):
            far = [
                name
                for name in symbols(*args)
                if is_infinity(name, scope.names()) and not system.quantity(name)
            ]
            return node("apply", *substitute(args, dict.fromkeys(far, math.inf)), value=old.value)
        if old.op == "apply" and old.value == "integral" and scope.integrals and old.value not in scope:
            return integral([system.formula(arg, source) for arg in old.args], source)
        return node(old.op, *args, value=old.value)

    (side,) = rewrite([side], inner)
    first = dict(system.defined)
    for name in symbols(side):
        if name == system.variable or system.quantity(name):
            constant = system.quantity(name)
            if constant is None or not set(symbols(constant)) <= {*scope.parameters, *system.held}:
                remedy = f"Give the point in brackets, as in {system.states[0]}({system.span[0]:g})."
                raise source.error(f"`{name}` has no value without a point", remedy)
            first[name] = constant
            if depends_on(constant, system.held):
                first[name] = _evaluated(constant, system, points, [number(system.span[0])], source)
    called = [expr.value for expr in walk([side]) if expr.op == "apply"]
    if not all(system.quantity(name) or is_function(name) for name in called):
        called += [*system.states, *system.defined]  # for the error's suggestion
    callables = scope.callables() | {
        name: partial(_evaluated, quantity, system, points)
        for name in dict.fromkeys(called)
        if (quantity := system.quantity(name))
    }
    name = side.value if side.op == "apply" else ""
    if name and name not in callables and name not in scope and not is_function(name):
        remedy = suggest(name, [*system.states, *FUNCTIONS], f"Use one of: {', '.join(system.states[:12])}.")
        raise source.error(f"`{name}` is not an unknown of the equations", remedy)
    return resolve(side, source, scope.names() | first, callables)


def _evaluated(quantity: Expr, system: System, points: list[float], args: list[Expr], source: Source) -> Expr:
    if (origin := system.scope.origin) and args == [symbol(origin)]:
        (quantity,), args = substitute([quantity], {system.variable: args[0]}), [number(system.span[0])]
    if len(args) != 1 or args[0].op != "number":
        remedy = (
            "For an unknown length, scale the variable so that the length is a parameter of the equations."
        )
        raise source.error("the point must be one known number", remedy)
    scope, variable = system.scope, system.variable
    point = scope.inside(variable, args[0].value)
    if point is None:
        cause = f"{args[0].value:.10g} is outside the domain, {scope.extent(variable)}"
        remedy = "In a `bvp`, `domain` may end at inf." * math.isinf(args[0].value)
        raise source.error(cause, remedy or "Correct the point, or widen `domain`.")
    index = next(
        (
            i
            for i, other in enumerate(points)
            if math.isclose(other, point, rel_tol=0, abs_tol=scope.slack(variable))
        ),
        len(points),
    )
    if index == len(points):
        points.append(point)
    there = {name: symbol(at_point(name, index)) for name in symbols(quantity) if name in system.states}
    # At infinity the variable stays a symbol, for the place where the domain will be cut.
    there[variable] = symbol(at_point(variable, index)) if math.isinf(point) else number(point)
    return substitute([quantity], there)[0]


def _wrong_count(conditions: Conditions, system: System, free: Sequence[str], place: Place) -> DeckError:
    determined = (*system.discrete, *system.implicit)
    states = [state for state in system.marched if state not in determined]
    needed, among = [*states, *free], "among" if len(states) > system.freedom else "for"
    given = len(conditions.residuals)
    cause = (
        f"the model needs {counted(system.freedom + len(free), 'condition')}, "
        f"{among} {', '.join(needed[:12]) or 'nothing'}, but has {given}"
    )
    if given > system.freedom + len(free):
        remedy = "Remove one, or in a `bvp` declare an unknown constant under `parameters`."
        inner = [point for point in conditions.points if point not in system.span]
        return DeckError(cause, f"{remedy} {_layers(system)}" if inner else remedy, place)
    used = {name.partition("@")[0] for name in symbols(*conditions.residuals)}
    absent = [state for state in states if state not in used]
    state = max(absent, key=lambda name: -split_primes(name)[1]) if absent else system.states[0]
    example = f"{state}({system.span[0]:g})"
    if free and given >= system.freedom:
        remedy = f"Each parameter needs one more. For an eigenvalue, fix the size of the mode: {example} = 1."
        return DeckError(cause, remedy, place)
    return DeckError(cause, f"Add what is missing, such as {example} = 0.", place)


def _layers(system: System) -> str:
    x = system.variable
    return (
        "Layers need no condition between them: write one equation, such as (D*K*u')' = 0, with c = K*u, "
        f"D = if({x} < a, D1, D2) and likewise the partition coefficient K. The flux and c/K are then "
        "continuous."
    )
