"""The keys of an ODE model beyond the shared ones: events and guesses, and the cover of its inputs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qlest.deck.kinds import Either, Flag, Formula, Group, Key, ListOf, MapOf, Record
from qlest.errors import DeckError, Place, suggest
from qlest.formula.derivative import derivative
from qlest.formula.names import read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import ONE, ZERO, Expr, substitute, symbol
from qlest.model.conditions import Conditions, read_conditions
from qlest.model.equations import has_derivative, read_system
from qlest.model.events import PLAIN, Event, EventRules, read_event
from qlest.model.scope import Scope
from qlest.model.system import System
from qlest.model.totals import conserved_totals
from qlest.programs.common.keys import POINTS, even_points, refuse_short_inputs, with_constants

_EVENT = (
    Key("at", POINTS, "Its times: a list, or even ones."),
    Key(
        "when",
        Formula(),
        "Or its trigger: y = 0 for any crossing, y > 0 for a rising one, y < 0 for a falling one.",
    ),
    Key("set", MapOf(Formula()), "New values of unknowns or constants, from the old ones: {A: A + 100}."),
    Key("stop", Flag(), "End the run there.", default=False),
)
_RULES = (
    Key(
        "whenever", Formula(), "In place of `when`: a condition, which fires it each time that it turns true."
    ),
    Key("initially", Flag(), "With `whenever`: fire at the start too, if it holds there.", default=False),
    Key("persistent", Flag(), "With `whenever`: false lets an earlier event call it off.", default=True),
    Key("priority", Formula(), "Of the events that are due at one instant, the highest fires first."),
)
FIELD_EVENTS = Key(
    "events",
    ListOf(Record(*_EVENT), least=0),
    "Changes at set times, or when the solution reaches a value. A sample at an event is taken after it.",
)
EVENTS = FIELD_EVENTS._replace(kind=ListOf(Record(*_EVENT, *_RULES), least=0))
CONDITIONS = Key(
    "conditions",
    ListOf(Either(Formula(), Record(Key("steady", MapOf(Formula()), "The constants until the start.")))),
    "Such as y(0) = 1. With `steady`, or {steady: {dose: 0}}, it starts from the steady state they lead to.",
)
HISTORY = Key(
    "history", MapOf(Formula()), "For delays, values before the start: {y: cos(t)}. By default, the first."
)


def read_ode_system(values: Mapping[str, Any], scope: Scope, held_at: float | None = None) -> System:
    """From `equations`, and from the `events`, `guess` and `history` that bear on their reading."""
    sources: Sequence[Source] = values["equations"]
    set_names = dict.fromkeys(name for event in values.get("events") or () for name in event["set"] or ())
    switched = [name for name in set_names if name in scope.names() and name not in scope.domain]
    history = values.get("history") if held_at is None else None
    try:
        system = read_system(sources, scope, switched, values.get("guess") or (), history, held_at)
    except DeckError:
        _require_derivative(values, scope)
        raise
    if system.constraints or len(system.discrete) == len(system.states):
        _require_derivative(values, scope)
    if system.pasts and "history" not in values:
        raise system.pasts[0].source.error("this program takes no delays", "Use `ivp` or `fit`.")
    refuse_short_inputs([*system.written, *system.defined.values()], scope, values.get("inputs"))
    if scope.origin and (system.pasts or system.invariants or held_at is not None):
        cause = "a start that is a parameter goes with no delay, steady start or implicit equation"
        raise system.sources[0].error(
            cause, f"Start at a number, and switch on with if({system.variable} > {scope.origin}, ...)."
        )
    return system.waiting_until(symbol(scope.origin)) if scope.origin else system


def event_times(given: Group, scope: Scope, variable: str) -> Sequence[Source]:
    """The times that an event lists, which are none if it has a `when`."""
    if sum(given.get(key) is not None for key in ("at", "when", "whenever")) != 1:
        raise DeckError("an event needs either `at` or `when`", "Give one trigger.", given.start)
    times = given["at"] or ()
    if not isinstance(times, Group):
        return times
    points = even_points(times, scope, variable, with_end=False)
    return [Source(repr(point), times.start) for point in points.tolist()]


def _require_derivative(values: Mapping[str, Any], scope: Scope) -> None:
    """Conditions show that one was meant."""
    if values.get("conditions") and not has_derivative(values["equations"], scope):
        remedy = f"Write one with a prime, as in y' = -k*y, or as dy/d{next(iter(scope.domain))}."
        raise DeckError("no equation has a derivative", remedy, values["equations"][0].place)


def is_steady_start(condition: Source | Group) -> bool:
    """Whether an item of `conditions` is `steady`, with or without constants."""
    return isinstance(condition, Group) or condition.text.strip().lower() == "steady"


def read_start(values: Group, system: System, guess: Sequence[Expr | None]) -> Conditions:
    """The `conditions` of a model that may start from a steady state, or at the end of its history."""
    listed, place, scope = values["conditions"] or (), values.place("conditions"), system.scope
    plain = [each for each in listed if not is_steady_start(each)]
    if len(plain) == len(listed):
        ends = {
            name: read_formula(s, scope.names(), scope.callables())
            for name, s in (values.get("history") or {}).items()
        }
        return read_conditions(plain, system, place, defaults=_with_slopes(ends, system))
    steady, *more = filter(is_steady_start, listed)
    if more:
        raise DeckError("`steady` is given twice", "Keep one.", place)
    own = steady["steady"] or {} if isinstance(steady, Group) else {}
    before = read_ode_system(values, with_constants(scope, values["constants"] or {}, own), system.span[0])
    if before.states != system.marched:
        raise DeckError("the steady start's constants remove a derivative", "Make them small, not 0.", place)
    return replace(
        read_conditions(plain, system, place, defaults=dict.fromkeys(_differential(system), ONE)),
        steady=(before, read_settling_start(plain, before, place, guess)),
    )


def read_settling_start(
    sources: Sequence[Source], system: System, place: Place, guess: Sequence[Expr | None]
) -> Conditions:
    """Conditions that lead to a steady state. Only the states in a conserved total need one."""
    defaults = {}
    if len(sources) < system.freedom:
        generic = {name: 1 + math.sin(i + 1) / 4 for i, name in enumerate(system.scope.parameters)}
        in_totals = np.count_nonzero(conserved_totals(system, generic), axis=0)
        for state, curve, is_conserved in zip(system.states, guess, in_totals, strict=False):
            if state in _differential(system) and (curve or not is_conserved or system.invariants):
                defaults[state] = curve or (ZERO if state.endswith("'") else ONE)
        if in_totals.any() and len(sources) + len(defaults) < system.freedom:
            names = ", ".join(
                state for state, is_conserved in zip(system.states, in_totals, strict=True) if is_conserved
            )
            cause = f"a total of {names} is conserved, so the steady state depends on how they start"
            raise DeckError(cause, "Give each of them a condition.", place)
    return read_conditions(sources, system, place, defaults=defaults)


def _differential(system: System) -> list[str]:
    implicit = system.implicit
    return [state for state in system.marched if state not in system.discrete and state not in implicit]


def _with_slopes(curves: Mapping[str, Expr], system: System) -> dict[str, Expr]:
    """The curves of states, with one for y' wherever there is one for y."""
    found = {name: curve for name, curve in curves.items() if name in system.states}
    for state, rate in zip(system.states, system.rates, strict=True):
        if state in found and rate.op == "symbol" and rate.value in system.marched:
            found.setdefault(rate.value, derivative(found[state], system.variable))
    return found


def read_events(listed: Sequence[Group] | None, system: System) -> tuple[Event, ...]:
    events = []
    for given in listed or ():
        times = event_times(given, system.scope, system.variable)
        rules = EventRules(bool(given["whenever"]), given["persistent"], given["initially"])
        if rules != PLAIN and not rules.is_exact:
            cause = "`initially` and `persistent` go with `whenever`"
            raise DeckError(cause, "Write the trigger under that key.", given.start)
        when, changes = given["when"] or given["whenever"], given["set"] or {}
        events.append(read_event(system, times, when, changes, given["stop"], given["priority"], rules))
    return tuple(events)


def read_guess(guess: Group | None, system: System, starts: Mapping[str, float]) -> tuple[Expr | None, ...]:
    """A curve or None for each state. A guess for y is one for y' too. Parameters stand for their
    `starts`.
    """
    curves: dict[str, Expr] = {}
    scope = replace(system.scope, integrals=False)
    for name, source in (guess or {}).items():
        assert guess
        if name not in system.states and not (system.constraints and name in system.defined):
            raise guess.error(
                name, f"`{name}` is not an unknown of the equations", suggest(name, system.states)
            )
        curves[name] = substitute([read_formula(source, scope.names(), scope.callables())], starts)[0]
    curves = _with_slopes(dict.fromkeys(system.implicit, ONE) | curves, system)
    return tuple(curves.get(state) for state in system.states)
