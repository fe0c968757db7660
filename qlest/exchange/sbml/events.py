"""SBML's events and constraints as a deck's events.

`whenever` has SBML's rules for what happens at one instant. The plainer `at`, and values without before(),
are written where no other event can make a difference.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from qlest.errors import quoted
from qlest.exchange.algebra import TIME, build, literal, replaced, value_of
from qlest.exchange.model import Amount, ImportedEvent, assignment
from qlest.exchange.sbml.file import SbmlFile
from qlest.exchange.sbml.mathml import MathReader
from qlest.formula.tree import ZERO, Expr, node, symbol, symbols, walk

# A row at an event's time is taken after it, but `t > 5` is still false at 5.
_JUST_AFTER = 1e-9
_MIRRORED = {"<": ">", "<=": ">=", "==": "=="}


@dataclass(frozen=True)
class EventContext:
    """What events need to know of the rest of the model."""

    file: SbmlFile
    math: MathReader
    amounts: Mapping[str, Amount]
    diluted: Mapping[str, str]  # the compartment of each concentration that has a rate rule
    expanded: Callable[[Expr], Expr]  # writes a formula in unknowns and constants alone
    changing: frozenset[str]

    def reads(self, *exprs: Expr) -> frozenset[str]:
        """What the formulas depend on, of all that changes. A `rateOf` may depend on anything."""
        expanded = [self.expanded(expr) for expr in exprs]
        has_rate = any(part.op == "prime" for part in walk(expanded))
        return self.changing if has_rate else self.changing.intersection(symbols(*expanded))


def live_events(file: SbmlFile) -> list[Any]:
    """Those with a trigger; level 3 lets the others be, and never fire."""
    return [e for e in file.model.getListOfEvents() if e.isSetTrigger() and e.getTrigger().isSetMath()]


def read_events(setting: EventContext) -> Iterator[ImportedEvent]:
    """In the order of the file, which is also their order where SBML leaves that open."""
    elements = live_events(setting.file)
    events = [_event(element, setting) for element in elements]
    times = [_fixed_time(event.whenever, setting) for event in events]
    uses = [setting.reads(*event.formulas).union(event.changes) for event in events]
    users = Counter(name for names in uses for name in names)
    # Events at different fixed times never meet. Otherwise any two may.
    instants = times if all(times) else [None] * len(events)
    writers = Counter(
        (at, name) for at, event in zip(instants, events, strict=True) for name in event.changes
    )
    for element, event, time, used, instant in zip(elements, events, times, uses, instants, strict=True):
        disturbed = {name for name in used if writers[instant, name] > (name in event.changes)}
        is_contested = not disturbed.isdisjoint(setting.reads(event.whenever or ZERO))
        if element.getUseValuesFromTriggerTime():  # if it can be set off twice, it can disturb itself
            event = replace(event, changes=_changes(element, setting, used if is_contested else disturbed))
        event = replace(event, persistent=event.persistent or not is_contested)
        if time and (instant or not (disturbed or any(users[name] > 1 for name in event.changes))):
            event = replace(event, at=time, whenever=None, initially=False)
        yield event


def on_ties(events: Sequence[ImportedEvent], setting: EventContext) -> Iterator[str]:
    """A remark, if events of one stated priority can affect each other."""
    ranked = [event for event in events if event.priority is not None]
    writers = Counter((event.priority, name) for event in ranked for name in event.changes)
    for event in ranked:
        used = setting.reads(*event.formulas).union(event.changes)
        if any(writers[event.priority, name] > (name in event.changes) for name in used):
            yield "Events of equal priority fire in the order of the file, and not at random as in SBML."
            return


def read_constraints(setting: EventContext) -> Iterator[ImportedEvent]:
    """A model's results are void once a constraint fails, so the run ends there."""
    for constraint in setting.file.model.getListOfConstraints():
        if constraint.isSetMath():
            fails = node("not", setting.math.truth(constraint))
            yield ImportedEvent({}, whenever=fails, initially=True, stop=True, remark="a constraint fails")


def _event(element: Any, setting: EventContext) -> ImportedEvent:
    trigger, delay, priority = element.getTrigger(), element.getDelay(), element.getPriority()
    label = f"the event {quoted(element.getId())}" if element.getId() else "an event"
    if delay is not None and delay.isSetMath() and value_of(setting.math.value(delay)) != 0:
        raise setting.file.unsupported(element, f"the delay of {label}", "Remove it.")
    condition = setting.math.truth(trigger)
    # Alone, an equality is found as a crossing. Among other conditions it would be stepped over.
    if any(part.op == "==" and setting.reads(part) > {"t"} for part in walk([condition])[:-1]):
        what = f"the trigger of {label}, which joins other conditions to an equality of time and a variable,"
        raise setting.file.unsupported(element, what, "Write that equality with >=.")
    return ImportedEvent(
        _changes(element, setting, frozenset()),
        whenever=condition,
        priority=setting.math.value(priority) if priority is not None and priority.isSetMath() else None,
        initially=not trigger.getInitialValue(),
        persistent=trigger.getPersistent(),
        remark=element.getId(),
    )


def _fixed_time(trigger: Expr | None, setting: EventContext) -> Expr | None:
    """When a trigger such as `t >= 5` turns true, if that is after the start."""
    if trigger and trigger.op in _MIRRORED and trigger.args[1] is TIME:
        trigger = node(_MIRRORED[trigger.op], *trigger.args[::-1])
    if not trigger or trigger.op not in (">", ">=", "==") or trigger.args[0] is not TIME:
        return None
    time = value_of(setting.expanded(trigger.args[1]))
    if time is None or not 0 < time < float("inf"):
        return None
    return literal(float(f"{time * (1 + _JUST_AFTER):.12g}") if trigger.op == ">" else time)


def _changes(element: Any, setting: EventContext, recalled: Collection[str]) -> dict[str, Expr]:
    """A value that depends on one of `recalled` is taken from when the event fell due."""
    changes: dict[str, Expr] = {}
    for each in (each for each in element.getListOfEventAssignments() if each.isSetMath()):
        value = setting.math.value(each)
        value = value if setting.reads(value).isdisjoint(recalled) else node("apply", value, value="before")
        changes.update([assignment(setting.math.names[each.getVariable()], value, setting.amounts)])
    after = {symbol(name): value for name, value in changes.items()}
    for species, compartment in setting.diluted.items():  # a sudden change of size keeps the amount
        size = symbol(compartment)
        if not setting.reads(size).isdisjoint(changes):
            amount = build("*", changes.get(species, symbol(species)), size)
            changes[species] = build("/", amount, replaced(setting.expanded(size), after))
    return changes
