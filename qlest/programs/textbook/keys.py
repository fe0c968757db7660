"""The keys of the named methods, and their reading."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

from qlest.deck.kinds import (
    Choice,
    Either,
    Flag,
    Formula,
    Group,
    Integer,
    Key,
    ListOf,
    MapOf,
    Name,
    Number,
    Record,
)
from qlest.errors import DeckError, counted, suggest
from qlest.formula.names import read_number
from qlest.formula.parser import parse_condition
from qlest.model.conditions import Conditions
from qlest.model.equations import plain_notation
from qlest.model.system import System
from qlest.programs.cards.kjaer import noleq3
from qlest.programs.common.grid_steps import StepCount
from qlest.solvers.ivp.confirmation import DEFAULT_TOLERANCE
from qlest.solvers.textbook.integrator import ORDERS, StepControl
from qlest.solvers.textbook.shooting import FOR_ONE_START, UPDATES
from qlest.solvers.textbook.shots import Target, shooting_target

MAX_STEPS = 1_000_000
MAX_VALUES = 4_000_000  # steps times states
MAX_TRACED_STEPS = 10_000
FIRST_ORDER_TOLERANCE = 1e-3  # six digits would take a first-order method a million steps

SHOOTING_UPDATES = UPDATES | {"differences": noleq3.shooting_update}
ALIASES = {"explicit-euler": "euler", "backward-euler": "implicit-euler", "runge-kutta": "rk4"}
_EACH = Either(Number(above=0), MapOf(Number(above=0)))


STEPS = Key(
    "steps",
    ListOf(StepCount(least=1, most=MAX_STEPS), most=20),
    "For a named method: the number of equal steps, or a list of them to compare. Left out, they are "
    "doubled until the error meets `tolerance`.",
)
TRACE = Key(
    "trace", Flag(), "For a named method: print its every step, stage, iterate or trial.", default=False
)
MERSON = Key(
    "merson",
    Record(
        Key(
            "tolerances",
            _EACH,
            "The absolute error allowed in a step, for all or by name; else `tolerance` times the size.",
        ),
        Key("control", Name(), "The one unknown that sets the step, as in RUKU4."),
        Key(
            "outside", Formula(), "Where the equations do not hold, besides where they have no value: y < 0."
        ),
        Key("guard", Flag(), "Halve a step that goes outside; if false, fail instead.", default=True),
        Key("max_outside", Integer(least=0), "End an integration when more attempts than this go outside."),
        Key("restart", Flag(), "Try each interval between printed points whole at first.", default=False),
    ),
    "The step control of `merson`.",
    merge=True,
)
ENDS = Key(
    "ends",
    Choice("ghost-node", "one-sided", aliases={"ghost": "ghost-node"}),
    "For `finite-difference`: how a derivative is taken at an end; `ghost-node` by default.",
)
SHOOTING = Key(
    "shooting",
    Record(
        Key("integrator", Choice(*ORDERS, aliases=ALIASES), "The method of each trial.", default="rk4"),
        Key("update", Choice(*SHOOTING_UPDATES), "How the next trial is chosen.", default="newton"),
        Key(
            "start",
            MapOf(ListOf(Formula(), most=2)),
            "Each unknown start in the first trial, or in the first two: {y': [1, 1.2]}.",
        ),
        Key("miss_tolerance", Number(above=0), "Stop when no condition is missed by more than this."),
        Key("start_tolerance", _EACH, "Stop when the starts are known this closely, all or by name."),
    ),
    "The options of `shooting`.",
    merge=True,
)
_USERS = {
    "steps": (*ORDERS, "finite-difference", "shooting"),
    "trace": (*ORDERS, "finite-difference", "shooting"),
    "merson": ("merson", "shooting"),
    "ends": ("finite-difference",),
    "shooting": ("shooting",),
}


@dataclass(frozen=True)
class Method:
    """`scheme` is the method itself, or the integrator that shooting uses."""

    name: str
    scheme: str
    order: int
    steps: tuple[int, ...]
    tolerance: float
    tolerance_is_stated: bool
    trace: bool
    control: StepControl | None


@dataclass(frozen=True)
class Shooting:
    """`start` has none, one or two values for each unknown of the target."""

    target: Target
    update: str
    start: tuple[tuple[float, ...], ...]
    miss_tolerance: float | None
    start_tolerances: tuple[float | None, ...]


def read_method(values: Group, system: System, printed: int) -> Method | None:
    """None for the default method. `printed` is the number of output points."""
    name = values["method"]
    for key, users in _USERS.items():
        if values.get(key) and name not in users:
            needed = f"Write `method: {users[0]}`" if key not in ("steps", "trace") else "Name a `method`"
            raise _unused(values, key, f"the method `{name}`", needed)
    if name == "auto":
        return None
    scheme = name if name != "shooting" else values["shooting"]["integrator"] if values["shooting"] else "rk4"
    steps, order = values["steps"] or (), ORDERS.get(scheme, 2)
    if values["merson"] and scheme != "merson":
        raise _unused(values, "merson", f"the integrator `{scheme}`", "Write `integrator: merson`")
    if values["merson"] and steps:
        raise _unused(values, "merson", "equal `steps`", "Leave out `steps`")
    _check_steps(values, steps, len(system.states))
    if values["trace"] and printed > MAX_TRACED_STEPS + 1:
        raise values.error(
            "output", f"the limit for a trace is {MAX_TRACED_STEPS + 1} points", "Print fewer."
        )
    tolerance = values["tolerance"] or (FIRST_ORDER_TOLERANCE if order == 1 else DEFAULT_TOLERANCE)
    control = _step_control(values["merson"], system, tolerance) if scheme == "merson" and not steps else None
    return Method(name, scheme, order, steps, tolerance, values.given("tolerance"), values["trace"], control)


def _unused(values: Group, key: str, user: str, remedy: str) -> DeckError:
    remedy = f"{remedy}, or remove it; in a later section, write `{key}: null`."
    return values.error(key, f"`{key}` does not apply to {user}", remedy)


def _check_steps(values: Group, steps: tuple[int, ...], states: int) -> None:
    if any(coarse >= fine for coarse, fine in pairwise(steps)):
        raise values.error("steps", "the numbers of `steps` do not rise", "List them from coarse to fine.")
    if steps[:1] == (1,) and values["method"] == "finite-difference":
        raise values.error("steps", "central differences need at least 2 steps", "Take more.")
    most = min(MAX_TRACED_STEPS if values["trace"] else MAX_STEPS, MAX_VALUES // states)
    if max(steps, default=0) > most:
        limited = "a trace" if values["trace"] else counted(states, "unknown")
        raise values.error("steps", f"the limit for {limited} is {most} steps", "Take fewer.")


def _step_control(given: Group | None, system: System, tolerance: float) -> StepControl:
    if given is None:
        return StepControl(tolerance, (None,) * len(system.states))
    control, outside = given["control"], given["outside"]
    if control and control not in system.states:
        raise given.error("control", f"`{control}` is not an unknown", suggest(control, system.states))
    if not given["guard"] and (outside or given.given("max_outside")):
        raise given.error("guard", "without a guard, nothing can be outside", "Leave out `guard`.")
    if outside:
        source = plain_notation(outside, system.scope)
        outside = system.formula(parse_condition(source), source)
    return StepControl(
        tolerance,
        _for_each(given["tolerances"], system.states, "an unknown"),
        system.states.index(control) if control else None,
        given["guard"],
        outside,
        given["max_outside"],
        given["restart"],
    )


def _for_each(given: Group | float | None, names: tuple[str, ...], noun: str) -> tuple[float | None, ...]:
    if not isinstance(given, Group):
        return (given,) * len(names)
    _refuse_others(given, names, noun)
    return tuple(given.get(name) for name in names)


def _refuse_others(given: Group, names: tuple[str, ...], noun: str) -> None:
    for name in given:
        if name not in names:
            remedy = (
                f"Use {', '.join(names[:20])}." if names else "Remove it: the conditions give every start."
            )
            raise given.error(name, f"`{name}` is not {noun}", remedy)


def read_shooting(given: Group | None, system: System, conditions: Conditions) -> Shooting:
    """The unknown starts, and how to search for them."""
    if given is None:
        target = shooting_target(system, conditions, ())
        return Shooting(target, "newton", ((),) * len(target.unknowns), None, (None,) * len(target.unknowns))
    update, start = given["update"], given["start"]
    target = shooting_target(system, conditions, start or ())
    unknowns = target.unknowns
    if update in FOR_ONE_START and len(unknowns) > 1:
        cause = f"`{update}` finds one start, but {', '.join(unknowns[:12])} are unknown"
        raise given.error("update", cause, "Use `newton` or `differences`.")
    if update == "differences" and given.given("miss_tolerance"):
        raise given.error(
            "miss_tolerance", "`differences` does not test the misses", "Give `start_tolerance`."
        )
    if start:
        _refuse_others(start, unknowns, "an unknown start")
    return Shooting(
        target,
        update,
        tuple(_first_trials(start, name, system.scope.constants) for name in unknowns),
        given["miss_tolerance"],
        _for_each(given["start_tolerance"], unknowns, "an unknown start"),
    )


def _first_trials(start: Group | None, name: str, constants: Mapping[str, float]) -> tuple[float, ...]:
    if not start or name not in start:
        return ()
    trials = tuple(read_number(source, constants) for source in start[name])
    if len(set(trials)) < len(trials):
        raise start.error(name, f"the two trials of `{name}` are the same", "Change one.")
    return trials
