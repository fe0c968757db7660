"""Events: changes of state, or a stop, at set times or when a formula crosses zero."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qlest.errors import suggest
from qlest.formula.parser import Source, parse, parse_condition
from qlest.formula.tree import COMPARISONS, ZERO, Expr, call, depends_on, rewrite, substitute, symbol, symbols
from qlest.model.equations import plain_notation
from qlest.model.notation import hidden
from qlest.model.scope import Scope
from qlest.model.system import System

_DIRECTIONS = {"==": 0, ">": 1, ">=": 1, "<": -1, "<=": -1}
EDGE = 1e-100  # the size of a truth's surface where the two sides of a comparison are just equal


class EventRules(NamedTuple):
    """What makes an event fire, beyond a crossing."""

    is_exact: bool = False  # it fires each time that its condition turns true, even twice in one instant
    persistent: bool = True  # it fires even if its condition has turned false again while it waited its turn
    initially: bool = False  # it fires at the start too, if its condition holds there


PLAIN = EventRules()


@dataclass(frozen=True, eq=False)
class Event:
    """It fires at `times`, or when `surface` passes zero: rising (1), falling (-1) or either way (0)."""

    times: tuple[Expr, ...]  # in the parameters alone
    surface: Expr | None
    direction: int
    after: tuple[Expr, ...]  # each state's new value, from the old values
    stops: bool
    recalling: tuple[Expr, ...] = ()  # `after`, if that uses before(): with the `earlier_names`
    priority: Expr = ZERO  # of those that are due at one instant, the highest fires first
    rules: EventRules = PLAIN


def earlier_names(states: Sequence[str]) -> tuple[str, ...]:
    """The names of the states as they were when an event fell due."""
    return tuple(f"{state}@before" for state in states)


def read_event(
    system: System,
    times: Sequence[Source],
    when: Source | None,
    changes: Mapping[str, Source],
    stops: bool,
    priority: Source | None = None,
    rules: EventRules = PLAIN,
) -> Event:
    states = system.states

    def before(args: list[Expr], source: Source) -> Expr:
        if len(args) != 1:
            raise source.error("`before` takes one argument", "Write before(y).")
        return substitute(args, dict(zip(states, map(symbol, earlier_names(states)), strict=True)))[0]

    def formula(source: Source, **functions: Callable[[list[Expr], Source], Expr]) -> Expr:
        source = plain_notation(source, system.scope)
        return system.formula(parse(source), source, functions)

    values = {state: symbol(state) for state in states}
    for name, source in changes.items():
        state = hidden(name) if hidden(name) in values else name
        if state in system.defined or (name in system.implicit):
            raise source.error(f"`{name}` follows from the equations", "Set what it depends on.")
        if state not in values:
            cause = f"an event can set only an unknown or a constant, and `{name}` is not one"
            raise source.error(cause, suggest(name, [*system.marched, *system.scope.constants]))
        values[state] = formula(source, before=before)
    instants = tuple(map(formula, times))
    for instant, source in zip(instants, times, strict=True):
        if depends_on(instant, (system.variable, *states)):
            raise source.error(
                "`at` takes fixed times", "For a time that depends on the solution, use `when`."
            )
    surface, direction = _surface(when, system, rules.is_exact) if when else (None, 0)
    recalling = tuple(values.values())
    after = tuple(substitute(recalling, dict(zip(earlier_names(states), map(symbol, states), strict=True))))
    rank = formula(priority) if priority else ZERO
    recalling = () if recalling == after else recalling
    return Event(instants, surface, direction, after, stops, recalling, rank, rules)


def _surface(source: Source, system: System, is_exact: bool) -> tuple[Expr, int]:
    source, scope = plain_notation(source, system.scope), system.scope
    return read_trigger(source, system.formula, lambda gap: system.along(gap) is not ZERO, scope, is_exact)


def read_trigger(
    source: Source,
    meaning: Callable[[Expr, Source], Expr],
    moves: Callable[[Expr], bool],
    scope: Scope,
    is_exact: bool = False,
) -> tuple[Expr, int]:
    """The surface and direction of a `when`. An equality, or one comparison of things that move, is
    crossed. Any other condition turns true, and so does any that `is_exact`.
    """

    def surface(old: Expr, args: list[Expr]) -> Expr:
        if old.op in COMPARISONS:
            return _truth(old.op, gap(old), moves(gap(old)))
        if old.op == "not":
            return -args[0]
        return call("min" if old.op == "and" else "max", *args) if old.op in ("and", "or") else old

    def gap(comparison: Expr) -> Expr:
        left, right = (meaning(side, source) for side in comparison.args)
        return left - right

    condition = parse_condition(source)
    is_moving = condition.op in _DIRECTIONS and moves(gap(condition))
    if (condition.op == "==" and (is_moving or not is_exact)) or (is_moving and not is_exact):
        found, direction = gap(condition), _DIRECTIONS[condition.op]
    else:
        found, direction = rewrite([condition], surface)[0], 1
    if set(symbols(found)) <= set(scope.parameters) and not is_exact:
        raise source.error("nothing in the comparison changes", "Compare an unknown or the variable.")
    return found, direction


def _truth(op: str, gap: Expr, moves: bool) -> Expr:
    """Above zero where `gap op 0` holds and below it elsewhere, even where the gap rests at zero. One that
    moves keeps its slope there, and is the least of an `and` as it turns.
    """
    if op in ("==", "!=") or not moves:
        return call("if", call(op, gap, 0), 1, -1)
    return _DIRECTIONS[op] * gap + call("if", call("==", gap, 0), EDGE if "=" in op else -EDGE, 0)
