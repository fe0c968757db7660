"""The keys of an ODE model beyond the shared ones: events and guesses, and the cover of its inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from qlest.deck.kinds import Flag, Formula, Group, Key, ListOf, MapOf, Record
from qlest.errors import DeckError, suggest
from qlest.formula.derivative import derivative
from qlest.formula.names import read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import Expr, substitute
from qlest.model.equations import read_system
from qlest.model.events import Event, read_event
from qlest.model.scope import Scope
from qlest.model.system import System
from qlest.programs.common.keys import POINTS, even_points, refuse_short_inputs

EVENTS = Key(
    "events",
    ListOf(
        Record(
            Key("at", POINTS, "Its times: a list, or even ones."),
            Key(
                "when",
                Formula(),
                "Or its trigger: y = 0 for any crossing, y > 0 for a rising one, y < 0 for a falling one.",
            ),
            Key("set", MapOf(Formula()), "New values of unknowns, from the old ones: {A: A + 100}."),
            Key("stop", Flag(), "End the run there.", default=False),
        ),
        least=0,
    ),
    "Changes at set times, or when the solution reaches a value. A sample at an event is taken after it.",
)


def read_ode_system(values: Mapping[str, Any], scope: Scope) -> System:
    sources: Sequence[Source] = values["equations"]
    system = read_system(sources, scope)
    if not system.states:
        cause = "no equation has a derivative"
        raise DeckError(
            cause, f"Write one with a prime, as in y' = -k*y, or as dy/d{system.variable}.", sources[0].place
        )
    refuse_short_inputs([*system.written, *system.defined.values()], scope, values.get("inputs"))
    return system


def event_times(given: Group, scope: Scope, variable: str) -> Sequence[Source]:
    """The times that an event lists, which are none if it has a `when`."""
    if given.given("at") == given.given("when"):
        raise DeckError("an event needs either `at` or `when`", "Give one of the two.", given.start)
    times = given["at"] or ()
    if not isinstance(times, Group):
        return times
    points = even_points(times, scope, variable, with_end=False)
    return [Source(repr(point), times.start) for point in points.tolist()]


def read_events(listed: Sequence[Group] | None, system: System) -> tuple[Event, ...]:
    events = []
    for given in listed or ():
        times = event_times(given, system.scope, system.variable)
        events.append(read_event(system, times, given["when"], given["set"] or {}, given["stop"]))
    return tuple(events)


def read_guess(guess: Group | None, system: System, starts: Mapping[str, float]) -> tuple[Expr | None, ...]:
    """A curve or None for each state. A guess for y is one for y' too. Parameters stand for their
    `starts`.
    """
    curves: dict[str, Expr] = {}
    scope = system.scope
    for name, source in (guess or {}).items():
        assert guess
        if name not in system.states:
            raise guess.error(
                name, f"`{name}` is not an unknown of the equations", suggest(name, system.states)
            )
        curves[name] = substitute([read_formula(source, scope.names(), scope.callables())], starts)[0]
    for state, rate in zip(system.states, system.rates, strict=True):
        if state in curves and rate.op == "symbol" and rate.value in system.states:
            curves.setdefault(rate.value, derivative(curves[state], system.variable))
    return tuple(curves.get(state) for state in system.states)
