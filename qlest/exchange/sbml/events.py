"""SBML's events and constraints as a deck's events."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from qlest.errors import quoted
from qlest.exchange.algebra import TIME, build, literal, replaced, value_of
from qlest.exchange.model import Amount, ImportedEvent, assignment
from qlest.exchange.sbml.file import SbmlFile
from qlest.exchange.sbml.mathml import MathReader
from qlest.formula.tree import Expr, node, symbol, symbols, walk

# A row at an event's time is taken after it, but `t > 5` is still false at 5.
_JUST_AFTER = 1e-9
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}


@dataclass(frozen=True)
class EventContext:
    """What events need to know of the rest of the model."""

    file: SbmlFile
    math: MathReader
    amounts: Mapping[str, Amount]
    diluted: Mapping[str, str]  # the compartment of each concentration that has a rate rule
    expanded: Callable[[Expr], Expr]  # writes a formula in unknowns and constants alone
    first_value: Callable[[Expr], float | None]  # of a formula, if it is known
    changing: frozenset[str]


def live_events(file: SbmlFile) -> list[Any]:
    """Those with a trigger; level 3 lets the others be, and never fire."""
    return [e for e in file.model.getListOfEvents() if e.isSetTrigger() and e.getTrigger().isSetMath()]


def read_events(setting: EventContext) -> Iterator[ImportedEvent]:
    """In order of priority. Events with one trigger fire together, so they become one."""
    by_trigger: dict[Expr, list[Any]] = {}
    for event in sorted(live_events(setting.file), key=lambda event: -_priority(event, setting)):
        delay = event.getDelay()
        if delay is not None and delay.isSetMath() and value_of(setting.math.value(delay)) != 0:
            raise setting.file.unsupported(event, f"the delay of {_label(event)}", "Remove it.")
        trigger = setting.math.truth(event.getTrigger())
        mirrored = node(_MIRRORED[trigger.op], *trigger.args[::-1]) if trigger.op in _MIRRORED else trigger
        by_trigger.setdefault(mirrored if mirrored in by_trigger else trigger, []).append(event)
    for trigger, events in by_trigger.items():
        at = _fixed_time(trigger, setting)
        remark = ", ".join(filter(None, (event.getId() for event in events)))
        yield from _at_the_start(events, trigger, setting, remark)
        event = ImportedEvent(_joint_changes(events, trigger, setting), remark=remark)
        if at is not None:
            yield replace(event, at=at)
        elif setting.changing.intersection(symbols(setting.expanded(trigger))):
            yield replace(event, when=trigger)


def _at_the_start(
    events: list[Any], trigger: Expr, setting: EventContext, remark: str
) -> Iterator[ImportedEvent]:
    """A deck's `when` fires neither if it holds from the start nor if the start lies on its edge."""
    holds = value_of(trigger, {"t": 0})
    eager = [event for event in events if not event.getTrigger().getInitialValue()] if holds != 0 else []
    strict = [part for part in walk([trigger]) if part.op in ("<", ">")]
    on_edge = any(setting.first_value(node("-", *part.args)) == 0 for part in strict)
    leaving = (
        events if on_edge and setting.first_value(trigger) == 0 and not _fixed_time(trigger, setting) else []
    )
    for time, due in (0, eager), (_JUST_AFTER, leaving):
        if changes := _joint_changes(due, trigger, setting):
            if not value_of(trigger, {"t": time}):
                changes = {name: build("if", trigger, new, symbol(name)) for name, new in changes.items()}
            yield ImportedEvent(changes, at=literal(time), remark=f"{remark} at the start".lstrip())


def read_constraints(setting: EventContext) -> Iterator[ImportedEvent]:
    """A model's results are void once a constraint fails, so the run ends there."""
    for constraint in setting.file.model.getListOfConstraints():
        if constraint.isSetMath():
            holds = setting.math.truth(constraint)
            if not setting.changing.intersection(symbols(setting.expanded(holds))):
                raise setting.file.unsupported(constraint, "a constraint on constants alone", "Remove it.")
            yield ImportedEvent({}, when=node("not", holds), stop=True, remark="a constraint fails")


def _label(event: Any) -> str:
    return f"the event {quoted(event.getId())}" if event.getId() else "an event"


def _priority(event: Any, setting: EventContext) -> float:
    if not (event.isSetPriority() and event.getPriority().isSetMath()):
        return 0
    priority = value_of(setting.math.value(event.getPriority()))
    if priority is None:
        what = f"the priority of {_label(event)}, which is a formula,"
        raise setting.file.unsupported(event, what, "Make it a number.")
    return priority


def _fixed_time(trigger: Expr, setting: EventContext) -> Expr | None:
    """When a trigger such as `t >= 5` or `t > t_on` turns true."""
    if trigger.op in _MIRRORED and trigger.args[1] is TIME:
        trigger = node(_MIRRORED[trigger.op], *trigger.args[::-1])
    if trigger.op not in (">", ">=", "==") or trigger.args[0] is not TIME:
        return None
    limit = setting.expanded(trigger.args[1])
    if (time := value_of(limit)) is not None:
        time = float(f"{time * (1 + _JUST_AFTER):.12g}") if trigger.op == ">" else time
        return literal(time) if 0 < time < float("inf") else None
    # With t_on = 0, `t >= t_on` holds from the start, and must not fire as `at` would.
    if trigger.op == ">" and setting.changing.isdisjoint(symbols(limit)):
        return build("*", literal(1 + _JUST_AFTER), limit)
    return None


def _joint_changes(events: list[Any], trigger: Expr, setting: EventContext) -> dict[str, Expr]:
    """The new values after all these events, in terms of the values before the first."""
    joint: dict[str, Expr] = {}
    for event in events:
        if not event.getTrigger().getPersistent() and joint.keys() & set(symbols(setting.expanded(trigger))):
            what = f"{_label(event)}, which is not persistent and which another may call off,"
            raise setting.file.unsupported(event, what, "Merge the two.")
        own = dict(_changes(event, setting))
        if not event.getUseValuesFromTriggerTime():
            own = {name: _after(value, joint, setting) for name, value in own.items()}
        joint |= own
    for species, compartment in setting.diluted.items():  # a sudden change of size keeps the amount
        size = symbol(compartment)
        if (new_size := _after(size, joint, setting)) is not size:
            joint[species] = build("/", build("*", joint.get(species, symbol(species)), size), new_size)
    return joint


def _after(value: Expr, changes: Mapping[str, Expr], setting: EventContext) -> Expr:
    expanded = setting.expanded(value)
    if changes.keys().isdisjoint(symbols(expanded)):
        return value
    return replaced(expanded, {symbol(name): new for name, new in changes.items()})


def _changes(event: Any, setting: EventContext) -> Iterator[tuple[str, Expr]]:
    for each in event.getListOfEventAssignments():
        if each.isSetMath():
            name = setting.math.names[each.getVariable()]
            yield assignment(name, setting.math.value(each), setting.amounts)
