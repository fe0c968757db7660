"""A PDE model as an evolution: which variable is marched in, which equation moves which unknown, and
where each starts.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

from qlest.errors import DeckError, Place
from qlest.formula.derivative import derivative
from qlest.formula.parser import Source
from qlest.formula.tree import ZERO, Expr, substitute, symbols
from qlest.model.elimination import nonlinear_in
from qlest.model.pde.fields import Fields
from qlest.model.pde.reader import Condition, PdeModel, read_model
from qlest.model.scope import Scope

Choice = TypeVar("Choice", bound=Hashable)
_TIMES = ("t", "time")


class FieldEvent(NamedTuple):
    """It fires at `times`, or when `surface` passes zero: rising (1), falling (-1) or either way (0)."""

    times: tuple[Expr, ...]  # in the parameters alone
    surface: Expr | None
    direction: int
    after: Mapping[str, Expr]  # the new values of some states, from the old ones
    stops: bool


class Unbounded(NamedTuple):
    """A domain with an infinite end. `cut(reach)` is the model with each such end that far from `origin`."""

    scope: Scope
    origin: float
    cut: Callable[[float], Evolution]


@dataclass(frozen=True, eq=False)
class Evolution:
    """`equations` gives the index of each unknown's own equation, and `orders` its order in time: 0 for
    one that follows the others at once. `initial` has a formula in space for each of the `states`.
    """

    model: PdeModel
    time: str
    space: str
    span: tuple[float, float]  # in the direction of the march
    equations: Mapping[str, int]
    orders: Mapping[str, int]
    initial: Mapping[str, Expr]
    place: Place  # of the conditions
    # Further states: the brackets of terms (...)_t that the chain rule gets wrong at a jump or a root.
    stores: Mapping[str, str] = field(default_factory=dict)
    events: tuple[FieldEvent, ...] = ()
    unbounded: Unbounded | None = None  # of which this is one cut

    @property
    def fields(self) -> Fields:
        return self.model.fields

    @property
    def scope(self) -> Scope:
        return self.model.fields.scope

    @property
    def states(self) -> list[str]:
        """Each unknown, and its time derivatives below the highest."""
        return list(self.initial)

    @property
    def sign(self) -> float:
        return 1.0 if self.span[1] > self.span[0] else -1.0

    @property
    def edges(self) -> tuple[float, float]:
        """The ends of space, ascending."""
        low, high = sorted(self.scope.domain[self.space])
        return low, high

    @property
    def amounts(self) -> list[Expr]:
        """What each of the stores holds."""
        return [self.fields.terms[name].argument for name in self.stores.values()]

    @property
    def formulas(self) -> list[Expr]:
        """Those of the model and of its events."""
        timing = [expr for e in self.events for expr in (*e.times, e.surface, *e.after.values()) if expr]
        return [
            *self.model.formulas,
            *self.fields.reached(timing),
            *map(self.initial.__getitem__, self.fields.discrete),
        ]

    def edge_name(self, end: int) -> str:
        """The lower or the upper end of space, as the deck has it."""
        return f"{sorted((self.unbounded or self).scope.domain[self.space])[end]:g}"

    def source(self, unknown: str) -> Source:
        return self.model.equations[self.equations[unknown]].source

    def residual(self, unknown: str) -> Expr:
        """Of the unknown's own equation, with brackets differentiated in time written out."""
        residual = self.model.residuals[self.equations[unknown]]
        return self.fields.expanded(residual, lambda term: term.variable == self.time)

    def highest(self, unknown: str) -> str:
        """The symbol of the highest time derivative."""
        return self.fields.name(unknown, *[self.time] * self.orders[unknown])

    def space_order(self, *exprs: Expr, of: str | None = None) -> int:
        """The highest derivative in space, of one unknown or of any."""
        held = self.fields.held(*map(self.fields.expanded, exprs))
        return max((by.count(self.space) for name, by in held if of in (None, name)), default=0)


def read_evolution(
    equations: Sequence[Source],
    conditions: Sequence[Source],
    scope: Scope,
    geometry: str,
    place: Place,
    discrete: Mapping[str, Source] = {},
) -> Evolution:
    """`place` is that of the conditions, for one that is missing. Events set the `discrete` constants."""
    first, second = scope.domain
    read = partial(read_model, equations, conditions, scope, geometry, discrete=discrete)
    model, time, space = read(first), second, first
    if _claim(model, first) > _claim(model, second) or model.fields.terms:
        other = read(second) if model.fields.terms or discrete else model
        if _claim(other, first) > _claim(model, second):
            model, time, space = other, first, second
    orders = _orders(model, time)
    starts = [condition for condition in model.conditions if condition.variable == time]
    if not any(orders.values()) or (space in _TIMES and not any(_orders(model, space).values())):
        missing = space if any(orders.values()) else time
        remedy = f"Write one such as {model.fields.unknowns[0]}_{missing} = ...; a steady profile is a `bvp`."
        raise equations[0].error(f"no equation has a derivative in {missing}", remedy)
    for condition in starts:
        if condition.end is None or condition.end != starts[0].end:
            remedy = f"Give those in {time} at its start only. With all four sides given, use `elliptic`."
            raise condition.source.error(f"there are conditions at both ends of {time}", remedy)
    start, end = scope.domain[time][:: -1 if starts and starts[0].end else 1]
    if model.power and min(scope.domain[space]) < 0:
        raise DeckError(f"the radius {space} is negative", "Start its `domain` at 0 or above.", place)
    known = {name: scope.names()[name] for name in discrete}
    initial = _initial(model.fields, starts, orders, time, start, place, known)
    return Evolution(model, time, space, (start, end), _owners(model, orders, time), orders, initial, place)


def _orders(model: PdeModel, variable: str) -> dict[str, int]:
    held = model.fields.held(*map(model.fields.expanded, model.residuals))
    return {
        unknown: max((by.count(variable) for name, by in held if name == unknown), default=0)
        for unknown in model.fields.unknowns
    }


def _claim(model: PdeModel, variable: str) -> tuple[bool, ...]:
    """How well a variable would serve as time. The conditions decide first, so that u_xx = u_t is read
    as it is meant.
    """
    ends = [condition.end for condition in model.conditions if condition.variable == variable]
    needed = sum(order for u, order in _orders(model, variable).items() if u not in model.fields.discrete)
    one_end = len(set(ends)) <= 1 and None not in ends
    left = model.fields.held(*(model.fields.expanded(equation.left) for equation in model.equations))
    diffuses = max(_orders(model, variable).values()) > max(
        order
        for other in model.fields.scope.domain
        if other != variable
        for order in _orders(model, other).values()
    )
    on_left = any(variable in by for u, by in left if u not in model.fields.discrete)
    return needed > 0, one_end, not diffuses, on_left, variable in _TIMES, len(ends) >= needed


def matched(choices: Sequence[Sequence[Choice]]) -> list[Choice | None]:
    """A different one of its choices for as many as possible, each taking its earliest that is free."""
    holders: dict[Choice, int] = {}

    def seat(i: int, tried: set[Choice]) -> bool:
        for choice in sorted(choices[i], key=holders.__contains__):
            if choice not in tried:
                tried.add(choice)
                if choice not in holders or seat(holders[choice], tried):
                    holders[choice] = i
                    return True
        return False

    for i in range(len(choices)):
        seat(i, set())
    seats = {i: choice for choice, i in holders.items()}
    return [seats.get(i) for i in range(len(choices))]


def _owners(model: PdeModel, orders: Mapping[str, int], time: str) -> dict[str, int]:
    fields, choices = model.fields, []
    for residual in model.residuals:
        held = fields.held(fields.expanded(residual))
        tops = [(name, by) for name, by in held if by.count(time) == orders[name]]
        tops.sort(key=lambda top: (not orders[top[0]], -len(top[1])))
        choices.append([name for name, _ in tops])
    owners = matched(choices)
    for owner, equation in zip(owners, model.equations, strict=True):
        if owner is None:
            remedy = f"Give each unknown one equation, which holds its highest derivative in {time}."
            raise equation.source.error("this equation has no unknown of its own to determine", remedy)
    return {unknown: owners.index(unknown) for unknown in fields.unknowns}


def _initial(
    fields: Fields,
    starts: Sequence[Condition],
    orders: Mapping[str, int],
    time: str,
    at: float,
    place: Place,
    known: Mapping[str, Expr],
) -> dict[str, Expr]:
    """Each condition gives one state, from those already known. An unknown of order 0 needs none."""
    states = {fields.name(u, *[time] * k): u for u, order in orders.items() for k in range(max(order, 1))}
    found, pending = dict(known), list(starts)
    while pending:
        for condition in pending:
            residual = with_initial(fields, condition.residual, found, time)
            names = [name for name in symbols(residual) if fields.split(name) or name in fields.terms]
            if len(names) == 1 and names[0] in states and not nonlinear_in(residual, names):
                found[names[0]] = -substitute([residual], {names[0]: ZERO})[0] / derivative(
                    residual, names[0]
                )
                pending.remove(condition)
                break
        else:
            wanted = ", ".join(_example(fields, name, time, at) for name in states)
            remedy = f"Give one formula for each of {wanted}, and no more."
            raise pending[0].source.error("this condition does not give a new starting value", remedy)
    for name, unknown in states.items():
        if name not in found and orders[unknown]:
            remedy = f"Add a condition such as {_example(fields, name, time, at)} = 0."
            raise DeckError(f"`{name}` has no starting value", remedy, place)
    return {name: found.get(name, ZERO) for name in states}


def with_initial(fields: Fields, expr: Expr, initial: Mapping[str, Expr], time: str) -> Expr:
    """The formula with the starting profiles, and their derivatives in space, in place of the states."""
    values = {}
    for unknown, by in fields.held(expr):
        profile = initial.get(fields.name(unknown, *(v for v in by if v == time)))
        if profile is not None:
            for variable in (v for v in by if v != time):
                profile = derivative(profile, variable)
            values[fields.name(unknown, *by)] = profile
    return substitute([expr], values)[0]


def at_start(fields: Fields, expr: Expr, initial: Mapping[str, Expr], time: str, start: float) -> Expr:
    """The formula's own starting profile."""
    expr = fields.expanded(expr)
    terms = {name: fields.terms[name] for name in symbols(expr) if name in fields.terms}
    values = {
        name: fields.term(term._replace(argument=at_start(fields, term.argument, initial, time, start)))
        for name, term in terms.items()
    }
    return substitute([with_initial(fields, expr, initial, time)], {time: start, **values})[0]


def _example(fields: Fields, name: str, time: str, at: float) -> str:
    return f"{name}({', '.join(f'{at:g}' if v == time else v for v in fields.scope.domain)})"
