"""Events: changes of state, or a stop, at set times or when a formula crosses zero."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from qlest.errors import suggest
from qlest.formula.parser import Source, parse, parse_condition
from qlest.formula.tree import Expr, depends_on, symbol
from qlest.model.equations import plain_notation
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
        if name not in after:
            remedy = f"To let it change, make it an unknown: add {name}' = 0 and its starting value."
            remedy = remedy if name in system.scope else suggest(name, system.states)
            raise source.error(f"an event can set only an unknown, and `{name}` is not one", remedy)
        after[name] = formula(source)
    instants = tuple(map(formula, times))
    for instant, source in zip(instants, times, strict=True):
        if depends_on(instant, (system.variable, *system.states)):
            raise source.error(
                "`at` takes fixed times", "For a time that depends on the solution, use `when`."
            )
    surface, direction = _surface(plain_notation(when, system.scope), system) if when else (None, 0)
    return Event(instants, surface, direction, tuple(after.values()), stops)


def _surface(source: Source, system: System) -> tuple[Expr, int]:
    condition = parse_condition(source)
    if condition.op not in _DIRECTIONS:
        remedy = "Write y = 0 for any crossing, y > 0 for a rising one, or y < 0 for a falling one."
        raise source.error("`when` takes one comparison", remedy)
    left, right = (system.formula(side, source) for side in condition.args)
    if not depends_on(left - right, (system.variable, *system.states)):
        raise source.error("nothing in the comparison changes", "Compare an unknown or the variable.")
    return left - right, _DIRECTIONS[condition.op]
