"""The limit on a whole deck's results. Each section keeps to its own limits, but sections multiply."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from qlest.deck.kinds import Group
from qlest.errors import DeckError, Place
from qlest.formula.names import read_constants, read_number
from qlest.report.result import Outcome

MAX_VALUES = 50_000_000  # in all tables of all sections: about a gigabyte of text


def refuse_long_output(sections: Iterable[Group]) -> None:
    """Refuse, before anything is solved, a deck whose `output` asks for too much."""
    total = 0
    for values in sections:
        total += _values_asked(values)
        refuse_past_limit(total, values.place("output"))


def values_in(outcome: Outcome) -> int:
    """The cells of its tables."""
    return sum(np.size(column) for table in outcome.tables.values() for column in table.values())


def refuse_past_limit(total: int, place: Place) -> None:
    """`total` counts the values of every section so far."""
    if total > MAX_VALUES:
        cause = f"with this section, the results pass the limit of {MAX_VALUES} values"
        raise DeckError(
            cause, "Ask for fewer points, or make the sections the cases of a `qlest batch`.", place
        )


def _values_asked(values: Group) -> int:
    """At least so many: a column for each variable and equation, at each point of each experiment."""
    output, equations = values.get("output"), values.get("equations")
    if not isinstance(output, Group) or not equations:
        return 0
    experiments = len(values.get("experiments") or ()) or 1
    if values.get("group") and values.get("data"):
        experiments = len(values["data"].split(values["group"], values.place("group")))
    rows = math.prod(_points(variable, values) for variable in output)
    return experiments * rows * (len(output) + len(equations))


def _points(variable: str, values: Group) -> int:
    from qlest.programs.common.keys import MAX_ROWS  # which the card programs need not load

    given = values["output"][variable]
    if not isinstance(given, Group):
        return len(given)
    with suppress(DeckError, ArithmeticError, ValueError):  # the program says what is wrong with these
        if given["step"]:
            constants = read_constants(values["constants"] or {})
            ends = (values["domain"] or {}).get(variable, (None, None))
            first, last = (given[key] or end for key, end in zip(("from", "to"), ends, strict=True))
            if first and last:
                span = read_number(last, constants) - read_number(first, constants)
                steps = int(abs(span / read_number(given["step"], constants)))
                return steps if steps < MAX_ROWS else 1  # too many for one section, as the program will say
    return given["count"] or 1
