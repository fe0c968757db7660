"""Conditions at points: y(0) = 1, x(0) - x'(0)/P = 1, y1(0.5) = 17*y2(0.8)."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from qlest.errors import DeckError, Place, counted, suggest
from qlest.formula.functions import FUNCTIONS
from qlest.formula.names import is_function, resolve
from qlest.formula.parser import Source, parse_equation
from qlest.formula.tree import ZERO, Expr, node, number, rewrite, substitute, symbol, symbols, walk
from qlest.model.equations import plain_notation
from qlest.model.notation import split_primes
from qlest.model.scope import integral, is_infinity
from qlest.model.system import System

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

    def symbols(self, system: System) -> list[str]:
        """Every state at the first point, then at the second, and so on."""
        return [at_point(state, i) for i in range(len(self.points)) for state in system.states]

    def are_initial(self, system: System) -> bool:
        return self.points == system.span[:1]


def read_conditions(
    sources: Sequence[Source], system: System, place: Place, free: Sequence[str] = ()
) -> Conditions:
    """There must be one for each state, and one for each of the `free` parameters that they are to fix."""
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
            is_integral = any(expr.op == "integral" for expr in walk([residual]))
            if not is_integral and not any("@" in name or name in free for name in symbols(residual)):
                example = f"{system.states[0]}({system.span[0]:g}) = 1"
                raise source.error("the condition holds no unknown", f"Write one such as {example}.")
            if residual in residuals:
                raise source.error("the condition is repeated", "Replace it with the one that is missing.")
            residuals.append(residual)
            origins.append(source)
    conditions = Conditions(tuple(points), tuple(residuals), tuple(origins))
    if len(residuals) != len(system.states) + len(free):
        raise _wrong_count(conditions, system, free, place)
    return conditions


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
    for name in symbols(side):
        if name == system.variable or system.quantity(name):
            constant = system.defined.get(name)
            if constant is None or not set(symbols(constant)) <= set(scope.parameters):
                remedy = f"Give the point in brackets, as in {system.states[0]}({system.span[0]:g})."
                raise source.error(f"`{name}` has no value without a point", remedy)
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
    return resolve(side, source, scope.names() | dict(system.defined), callables)


def _evaluated(quantity: Expr, system: System, points: list[float], args: list[Expr], source: Source) -> Expr:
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
    needed = [*system.states, *free]
    given = len(conditions.residuals)
    cause = (
        f"the model needs {counted(len(needed), 'condition')}, for {', '.join(needed[:12])}, but has {given}"
    )
    if given > len(needed):
        remedy = "Remove one, or in a `bvp` declare an unknown constant under `parameters`."
        inner = [point for point in conditions.points if point not in system.span]
        return DeckError(cause, f"{remedy} {_layers(system)}" if inner else remedy, place)
    used = {name.partition("@")[0] for name in symbols(*conditions.residuals)}
    absent = [state for state in system.states if state not in used]
    state = max(absent, key=lambda name: -split_primes(name)[1]) if absent else system.states[0]
    example = f"{state}({system.span[0]:g})"
    if free and given >= len(system.states):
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
