"""Events: changes of state, or a stop, at set times or when a formula crosses zero."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from qlest.errors import suggest
from qlest.formula.parser import Source, parse, parse_condition
from qlest.formula.tree import COMPARISONS, ZERO, Expr, call, depends_on, rewrite, symbol, symbols
from qlest.model.equations import plain_notation
from qlest.model.notation import hidden
from qlest.model.scope import Scope
from qlest.model.system import System

_DIRECTIONS = {"==": 0, ">": 1, ">=": 1, "<": -1, "<=": -1}


@dataclass(frozen=True, eq=False)
class Event:
    """It fires at `times`, or when `surface` passes zero: rising (1), falling (-1) or either way (0)."""

    times: tuple[Expr, ...]  # in the parameters alone
    surface: Expr | None
    direction: int
    after: tuple[Expr, ...]  # each state's new value, from the old values
    stops: bool


def read_event(
    system: System, times: Sequence[Source], when: Source | None, changes: Mapping[str, Source], stops: bool
) -> Event:
    def formula(source: Source) -> Expr:
        source = plain_notation(source, system.scope)
        return system.formula(parse(source), source)

    after = {state: symbol(state) for state in system.states}
    for name, source in changes.items():
        state = hidden(name) if hidden(name) in after else name
        if state in system.defined or (name in system.implicit):
            raise source.error(f"`{name}` follows from the equations", "Set what it depends on.")
        if state not in after:
            cause = f"an event can set only an unknown or a constant, and `{name}` is not one"
            raise source.error(cause, suggest(name, [*system.marched, *system.scope.constants]))
        after[state] = formula(source)
    instants = tuple(map(formula, times))
    for instant, source in zip(instants, times, strict=True):
        if depends_on(instant, (system.variable, *system.states)):
            raise source.error(
                "`at` takes fixed times", "For a time that depends on the solution, use `when`."
            )
    surface, direction = _surface(plain_notation(when, system.scope), system) if when else (None, 0)
    return Event(instants, surface, direction, tuple(after.values()), stops)


def _surface(source: Source, system: System) -> tuple[Expr, int]:
    return read_trigger(source, system.formula, lambda gap: system.along(gap) is not ZERO, system.scope)


def read_trigger(
    source: Source, meaning: Callable[[Expr, Source], Expr], moves: Callable[[Expr], bool], scope: Scope
) -> tuple[Expr, int]:
    """The surface and direction of a `when`. An equality, or one comparison of things that move, is
    crossed. Any other condition turns true.
    """

    def surface(old: Expr, args: list[Expr]) -> Expr:
        if old.op in COMPARISONS:
            return _truth(old.op, gap(old))
        if old.op == "not":
            return -args[0]
        return call("min" if old.op == "and" else "max", *args) if old.op in ("and", "or") else old

    def gap(comparison: Expr) -> Expr:
        left, right = (meaning(side, source) for side in comparison.args)
        return left - right

    condition = parse_condition(source)
    if condition.op == "==" or (condition.op in _DIRECTIONS and moves(gap(condition))):
        found, direction = gap(condition), _DIRECTIONS[condition.op]
    else:
        found, direction = rewrite([condition], surface)[0], 1
    if set(symbols(found)) <= set(scope.parameters):
        raise source.error("nothing in the comparison changes", "Compare an unknown or the variable.")
    return found, direction


def _truth(op: str, gap: Expr) -> Expr:
    """Above zero where `gap op 0` holds and below it elsewhere, even where the gap rests at zero."""
    if op in ("==", "!="):
        return call("if", call(op, gap, 0), 1, -1)
    return call("if", call("==", gap, 0), 1 if "=" in op else -1, _DIRECTIONS[op] * gap)
