"""Events of a PDE model: changes of its unknowns, or a stop, at set times or when a reading crosses zero."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from qlest.errors import suggest
from qlest.formula.parser import Source, parse
from qlest.formula.tree import Expr, symbols
from qlest.model.events import read_trigger
from qlest.model.pde.boundaries import edge_example
from qlest.model.pde.evolution import Evolution, FieldEvent
from qlest.model.pde.quantities import is_uniform
from qlest.model.pde.subscripts import with_subscripts


class EventText(NamedTuple):
    """An event as the deck gives it."""

    times: Sequence[Source]
    when: Source | None
    changes: Mapping[str, Source]
    stops: bool


def with_events(problem: Evolution, listed: Sequence[EventText]) -> Evolution:
    """The problem with these events. A constant that they set must have been read as a discrete state."""
    problem = replace(problem, events=tuple(_event(problem, text) for text in listed))
    for event, text in zip(problem.events, listed, strict=True):
        if event.surface and text.when and not is_uniform(problem, event.surface):
            u = problem.fields.unknowns[0]
            remedy = f"Compare one number, such as {edge_example(problem, u, 1)} or mean({u})."
            raise text.when.error(f"the comparison differs from one {problem.space} to another", remedy)
        for name in problem.fields.discrete.keys() & event.after.keys():
            if not is_uniform(problem, event.after[name]):
                remedy = f"Give one number, or make `{name}` an unknown with {name}_{problem.time} = 0."
                raise text.changes[name].error(
                    f"the constant `{name}` cannot vary with {problem.space}", remedy
                )
    return problem


def _event(problem: Evolution, text: EventText) -> FieldEvent:
    scope = problem.scope

    def formula(source: Source) -> Expr:
        return _meaning(problem, parse(_in_subscripts(problem, source)), source)

    moving = [state for state in problem.states if problem.orders.get(state, 1)]
    for name, source in text.changes.items():
        if name not in moving:
            cause = f"an event can set only a constant, or an unknown with a derivative in {problem.time}"
            raise source.error(
                f"{cause}, and `{name}` is neither", suggest(name, [*moving, *scope.constants])
            )
    times = tuple(map(formula, text.times))
    for time, source in zip(times, text.times, strict=True):
        if not set(symbols(time)) <= set(scope.parameters):
            raise source.error(
                "`at` takes fixed times", "For a time that depends on the solution, use `when`."
            )
    after = {name: formula(source) for name, source in text.changes.items()}
    surface, direction = _surface(problem, text.when) if text.when else (None, 0)
    return FieldEvent(times, surface, direction, after, text.stops)


def _surface(problem: Evolution, source: Source) -> tuple[Expr, int]:
    still = {*problem.scope.parameters, *problem.fields.discrete}
    meaning, source = partial(_meaning, problem), _in_subscripts(problem, source)
    return read_trigger(source, meaning, lambda gap: not still.issuperset(symbols(gap)), problem.scope)


def _in_subscripts(problem: Evolution, source: Source) -> Source:
    return with_subscripts(source, list(problem.scope.domain), problem.scope.__contains__)


def _meaning(problem: Evolution, expr: Expr, source: Source) -> Expr:
    fields, found = problem.fields, problem.model.meaning(expr, source)
    for unknown, by in fields.held(*map(fields.expanded, fields.reached([found]))):
        if by.count(problem.time) >= max(problem.orders[unknown], 1):
            remedy = "Write that derivative out from the equation."
            raise source.error(f"an event cannot use `{fields.name(unknown, *by)}`", remedy)
    return found
