"""One entry of `experiments`, or one group of the data, laid over the deck's own keys."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

from qlest.deck.kinds import Group
from qlest.errors import DeckError, counted, quoted, suggest
from qlest.formula.parser import NAME, Source, normal_name
from qlest.formula.tree import Expr
from qlest.model.equations import parse_equations
from qlest.model.scope import Scope
from qlest.programs.common import keys
from qlest.programs.common.ode_deck import is_steady_start, read_ode_system
from qlest.programs.common.ode_report import as_typed
from qlest.programs.fit.keys import MAX_GROUPS
from qlest.report.layout import general, listed, printable

_MOST_SLIPS = 5


def grouped(values: Group) -> list[Group]:
    """An entry like those of `experiments` for each value of the `group` column.

    A column that has one value in every group becomes a constant, if the model names it.
    """
    place = values.place("group")
    tables = values["data"].split(values["group"], place)
    if not 0 < len(tables) <= MAX_GROUPS:
        cause = f"the column {quoted(values['group'])} has {counted(len(tables), 'value')}"
        raise values.error("group", cause, f"Name the column that tells up to {MAX_GROUPS} subjects apart.")
    names = _possible_constants(values)
    numbers = {label: table.constants(names) for label, table in tables.items()}
    steady = [name for name in names if all(name in own for own in numbers.values())]
    # To plain formulas any column is a variable, and one that is not declared may be an algebraic unknown.
    declared = [name for name in names if name in (values["constants"] or ()) and values["conditions"]]
    for name in _columns_among(declared, values):
        for label in (label for label, own in numbers.items() if name not in own):
            cause = f"the model uses the column `{name}`, which has no single value for {quoted(label)}"
            remedy = "Give it one number in each group. What changes with time goes under `inputs`."
            raise values.error("group", cause, remedy)
    entries = []
    for label, table in tables.items():
        constants = {name: Source(repr(numbers[label][name]), place) for name in steady}
        own = {"name": label, "data": table}
        own |= {"constants": Group(constants, dict.fromkeys(steady, place), place)} if steady else {}
        entries.append(
            Group({"constants": None, "conditions": None, **own}, dict.fromkeys(own, place), place)
        )
    return entries


def with_advice_on_columns(values: Group, error: DeckError) -> DeckError:
    """A model whose names do not add up may have met the rule by which a column becomes a constant."""
    is_short, is_unmatched = "is not declared" in error.cause, "do not match the unknowns" in error.cause
    if not (values.given("data") and values["conditions"] and (is_short or is_unmatched)):
        return error
    names = [
        name for name in _possible_constants(values) if is_unmatched or f"`{name}` is not" in error.cause
    ]
    if not _columns_among(names, values):
        return error
    if values["group"]:
        advice = "A column is taken as a constant just if it has one value in each group and no `guess`."
    else:
        advice = "To take a constant from the data, give as `group` the column that tells the runs apart."
    return DeckError(error.cause, f"{error.remedy} {advice}", error.place)


def _columns_among(names: Sequence[str], values: Group) -> list[str]:
    """The other columns of a long table hold no readings, so they count as unused."""
    found, unused = values["data"].find(names) if names else ([], ())
    return [name for name in names if name in found or name in unused]


def on_groups(names: Sequence[str], empty: Sequence[str]) -> Iterator[str]:
    """A slip in one cell makes a group of its own, and nothing else would show it."""
    if empty:
        yield f"There are no readings for {listed(empty)}, which the fit leaves out."
    alike: dict[str, list[str]] = {}
    for name in names:
        folded = "".join(normal_name(name).casefold().split()).rstrip(".")
        alike.setdefault(folded, []).append(f"`{name}`")
    for spellings in islice((each for each in alike.values() if len(each) > 1), _MOST_SLIPS):
        yield f"{listed(spellings)} are fitted as separate groups. If they are one, spell them alike."


def _possible_constants(values: Group) -> list[str]:
    """The names in the model's formulas that are not its variables, parameters or quantities."""
    with_formulas = "equations", "conditions", "events", "history", "domain", "constants", "derived"
    parts = [values[key] for key in with_formulas]
    words = [found for source in _sources(parts) for found in re.findall(rf"({NAME})( ?[(']|)", source.text)]
    taken = {
        *(values["domain"] or ()),
        *values["parameters"],
        *(values["guess"] or ()),
        *(word for word, call in words if call),
    }
    taken |= {source.text.partition("=")[0].strip() for source in values["equations"]} - {
        *(values["constants"] or ())
    }
    return list(dict.fromkeys(word for word, _ in words if word not in taken))


def overlaid(values: Group, given: Group) -> tuple[Group, Scope]:
    """The deck's keys with the experiment's in their place, and the names that they declare."""
    own: dict[str, Any] = {key: given[key] for key in given if given.given(key) and key in values}
    for key in {"constants", "inputs"} & own.keys():
        both = [group for group in (values[key], given[key]) if group]
        places = {name: group.place(name) for group in both for name in group}
        own[key] = Group({name: group[name] for group in both for name in group}, places, given.place(key))
    scope = keys.read_scope({**values, **own}, span=keys.read_span, fixing=given["constants"] or ())
    if "conditions" in own:
        own["conditions"] = _merged_conditions(values, own, scope)
    places = {
        key: (given if key in own else values).place(key) for key in values if key in own or values.given(key)
    }
    return Group({**values, **own}, places, given.start), scope


def _merged_conditions(values: Group, own: Mapping[str, Any], scope: Scope) -> tuple[Source | Group, ...]:
    """The experiment's conditions alone if they are complete; else with the deck's on other left sides."""

    def left(condition: Any) -> Expr | None:
        return None if is_steady_start(condition) else parse_equations([condition])[0].left

    restated = [left(each) for each in own["conditions"]]
    kept = [each for each in values["conditions"] or () if left(each) not in restated]
    if kept and any(restated) and len(scope.domain) == 1:
        is_complete = sum(map(bool, restated)) >= read_ode_system({**values, **own}, scope).freedom
        kept = [each for each in kept if not is_complete or is_steady_start(each)]
    return (*own["conditions"], *kept)


def differences(given: Group, scope: Scope) -> str:
    """What the experiment states for itself, in brackets, for the report."""
    parts = []
    for name, source in (given["constants"] or {}).items():
        value = general(scope.constants[name], 10) if name in scope.constants else printable(source.text)
        parts.append(f"{name} = {value}")
    parts += map(as_typed, given["conditions"] or ())
    return f" ({', '.join(parts)})" if parts else ""


def on_unused_constants(values: Group) -> Iterator[str]:
    """A misspelt constant would leave the deck's own value in force, and nothing else would show it."""
    own = dict.fromkeys(name for given in values["experiments"] or () for name in given["constants"] or ())
    shared = [*(values["constants"] or ()), *values["parameters"]]
    if strangers := [name for name in own if name not in shared]:
        used = words_in(values)
        for name in strangers:
            if name not in used:
                advice = suggest(name, shared, "Check its spelling.")
                yield f"An experiment sets the constant {name}, which nothing uses. {advice}"


def words_in(value: object) -> set[str]:
    """Those of all the formulas in a deck's value."""
    return {word for source in _sources(value) for word in re.findall(r"\w+", source.text)}


def _sources(value: object) -> Iterator[Source]:
    if isinstance(value, Source):
        yield value
    elif isinstance(value, Group | tuple | list):
        for part in value.values() if isinstance(value, Group) else value:
            yield from _sources(part)
