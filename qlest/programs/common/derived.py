"""The key `derived`: what is wanted of a model beside its curves."""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, get_args

from qlest.deck.kinds import Either, Formula, Group, Key, MapOf, Record
from qlest.errors import DeckError, counted
from qlest.estimation.derived import Derived, DerivedKind, Probe
from qlest.formula.names import Callables, as_symbols, definition_order, read_number, resolve
from qlest.formula.parser import Source, parse, parse_condition, parse_equation
from qlest.formula.switches import jumps
from qlest.formula.tree import Expr, depends_on, node, rewrite, symbol
from qlest.model.events import Event
from qlest.model.scope import Scope, is_infinity
from qlest.model.system import System

MAX_DERIVED = 200
_CURVE_KINDS: tuple[DerivedKind, ...] = get_args(DerivedKind)[1:]
_DIRECTIONS = {"==": 0, ">": 1, ">=": 1, "<": -1, "<=": -1}

DERIVED = Key(
    "derived",
    MapOf(
        Either(
            Formula(),
            Record(
                Key("when", Formula(), "The first time that P = P0/10; or that M > 5 comes true."),
                Key("max", Formula(), "Or the greatest value of this."),
                Key("min", Formula(), "Or its least."),
                Key("integral", Formula(), "Or its integral."),
                Key("from", Formula(), "Where to begin, if not at the start of the domain."),
                Key("to", Formula(), "Where to stop, if not at its end."),
            ),
        )
    ),
    "Further results: a formula such as log(2)/k or P(10), or a map with these keys.",
    merge=True,
)


def has_exact_rates(system: System, events: Sequence[Event]) -> bool:
    """Whether its formulas give its rates everywhere. A delayed value has no such formula, and a solution
    that slides along a switch or rests on a trigger does not follow them.
    """
    slides = any(depends_on(switch.argument, system.states) for switch in jumps(system.written))
    return not (system.pasts or slides or any(event.surface for event in events))


def read_derived(
    values: Mapping[str, Any],
    scope: Scope,
    needs: Mapping[str, Sequence[str]],
    *,
    is_marched: bool,
    exact_rates: bool,
) -> tuple[Derived, ...]:
    """Each after those that it uses. `needs` gives the variables of each of the model's quantities. Only
    a model that `is_marched` can be followed to its steady state, y(inf). Without `exact_rates`, a rate is a
    difference.
    """
    given: Group = values["derived"]
    if not given:
        return ()
    if len(given) > MAX_DERIVED:
        raise DeckError(
            f"`derived` has more than the limit of {MAX_DERIVED} entries", "Keep fewer.", given.start
        )
    fixed = _fixed_definitions(values["equations"], scope)
    variables = {variable for own in needs.values() for variable in own}
    for name in given:
        if name in scope or name in variables or name in needs:
            remedy = f"Call it something else; to report `{name}` itself, write `my_{name}: {name}`."
            raise given.error(name, f"`{name}` is already a name of the model", remedy)
    parsed = {name: _parsed(name, entry) for name, entry in given.items()}
    names = scope.names() | fixed | as_symbols(*variables, *given)
    curves = {name: own for name, own in needs.items() if name not in fixed}
    order = definition_order({name: (expr, source) for name, (_, expr, source, _) in parsed.items()})
    found = tuple(_derived(name, given[name], *parsed[name], names, curves, scope) for name in order)
    for each in found:
        if each.needs_steady_state and not is_marched:
            cause = "only an ODE that is marched from its start has a value at infinity"
            raise given.error(each.name, cause, "Ask for a point far enough out, within `domain`.")
    return tuple(map(_with_exact_rates, found)) if exact_rates else found


def _with_exact_rates(derived: Derived) -> Derived:
    probes = {
        name: probe._replace(quantity=f"{probe.quantity}'", rate=False) if probe.rate else probe
        for name, probe in derived.probes.items()
    }
    return replace(derived, probes=probes)


def _fixed_definitions(equations: Sequence[Source], scope: Scope) -> dict[str, Expr]:
    """The defined quantities, such as ke = CL/V, that are the same at every point."""
    pending = {}
    for source in equations:
        with suppress(DeckError):  # a PDE's notation, which no such definition has
            left, right, *_ = parse_equation(source)
            if left.op == "symbol" and not left.value.endswith("'") and left.value not in scope:
                pending[left.value] = right, source
    names = {name: expr for name, expr in scope.names().items() if name not in scope.domain}
    with suppress(DeckError):  # definitions in a ring are equations to solve
        for name in definition_order(pending):
            with suppress(DeckError):  # it uses a variable or an unknown
                names[name] = resolve(*pending[name], names)
    is_rate = {name for name in pending if name.rpartition("_")[2] in scope.domain}
    return {name: names[name] for name in pending if name in names and name not in is_rate}


def _parsed(name: str, entry: Source | Group) -> tuple[DerivedKind, Expr, Source, int]:
    """The kind, the formula and its source, and the direction of a crossing."""
    if isinstance(entry, Source):
        return "value", parse(entry), entry, 0
    kinds = [kind for kind in _CURVE_KINDS if entry.given(kind)]
    if len(kinds) != 1:
        cause = f"`{name}` needs just one of `when`, `max`, `min` and `integral`"
        raise DeckError(cause, "Give each result a name of its own.", entry.start)
    source = entry[kinds[0]]
    if kinds != ["when"]:
        return kinds[0], parse(source), source, 0
    condition = parse_condition(source)
    if condition.op not in _DIRECTIONS:
        raise source.error("`when` takes one comparison", "Write it as P = P0/10, P < 5 or M > 5.")
    return "when", node("-", *condition.args), source, _DIRECTIONS[condition.op]


def _derived(
    name: str,
    entry: Source | Group,
    kind: DerivedKind,
    expr: Expr,
    source: Source,
    direction: int,
    names: Mapping[str, Expr],
    needs: Mapping[str, Sequence[str]],
    scope: Scope,
) -> Derived:
    probes: dict[str, Probe] = {}

    def probe(written: str, args: list[Expr], source: Source) -> Expr:
        quantity = written if written in needs else written[:-1]
        if len(args) != len(needs[quantity]):
            cause = f"`{written}` takes {counted(len(needs[quantity]), 'argument')}"
            raise source.error(cause, f"Write them in this order: {written}({', '.join(needs[quantity])}).")
        is_steady = any(x is infinity for x in args)
        point = dict(zip(needs[quantity], args, strict=True))
        point = point if is_steady else {v: _inside(x, v, scope, source) for v, x in point.items()}
        if is_steady and quantity != written:
            raise source.error(
                "every rate is zero in a steady state", f"Write {quantity}(inf) for its level."
            )
        own = Probe(quantity, point, quantity != written, is_steady)
        key = next((key for key, other in probes.items() if other == own), f"{written}.{len(probes)}")
        probes[key] = own
        return symbol(key)

    rates = {f"{quantity}'": own for quantity, own in needs.items() if len(own) == 1}
    callable_needs = {**rates, **needs}
    start, end = next(iter(scope.domain.values()), (0.0, 1.0))
    infinity = node("number", value=math.copysign(math.inf, end - start))

    def called(old: Expr, args: list[Expr]) -> Expr:
        if old.op == "symbol" and old.value in callable_needs:
            return node("apply", *map(symbol, callable_needs[old.value]), value=old.value)
        if old.op == "apply" and old.value not in callables:
            _refuse_operator(old.value, len(args), needs, source)
        if old.op == "apply" and old.value in callable_needs:
            args = [infinity if x.op == "symbol" and is_infinity(x.value, names) else x for x in args]
        return node(old.op, *args, value=old.value)

    callables: Callables = {
        **scope.callables(),
        **{written: partial(probe, written) for written in callable_needs},
    }
    formula = resolve(rewrite([expr], called)[0], source, as_symbols(*needs) | dict(names), callables)
    derived = Derived(name, kind, formula, probes, direction=direction)
    variables = dict.fromkeys([*scope.domain, *(v for own in needs.values() for v in own)])
    free = [variable for variable in variables if variable in derived.uses]
    if isinstance(entry, Source):
        if free:
            remedy = "Say where, as in P(10); or ask for a crossing, a peak or an area, as in {max: P}."
            raise source.error(f"this changes with `{free[0]}`, so it is not one number", remedy)
        return derived
    if len(free) != 1:
        cause = f"`{kind}` needs a curve along one variable, and this has {len(free) or 'none'}"
        raise source.error(cause, "Fix all but one, as in u(0.5, t)." if free else "Name a quantity in it.")
    return Derived(name, kind, formula, probes, free[0], _span(entry, free[0], scope, source), direction)


def _refuse_operator(name: str, arguments: int, quantities: Container[str], source: Source) -> None:
    """What equations or the keys of an entry can say, but its formula cannot."""
    if name in _CURVE_KINDS and arguments == 1:
        remedy = f"Give it a name of its own, as in `it: {{{name}: P}}`, which other entries may use."
        raise source.error(f"`{name}` over a curve cannot stand inside a formula", remedy)
    base, _, subscript = name.rpartition("_")
    if name in ("mean", "div") or (base in quantities and subscript.isalpha()):
        remedy = "Name it under `equations`, as in m = mean(u) or rate = u_t, and use that name here."
        raise source.error(f"`{name}` is not among the model's quantities", remedy)


def _inside(x: Expr, variable: str, scope: Scope, source: Source) -> Expr:
    if x.op != "number" or variable not in scope.domain:
        return x
    if (inside := scope.inside(variable, x.value)) is None:
        raise source.error(f"the point is outside the domain, {scope.extent(variable)}", "Widen `domain`.")
    return x + (inside - x.value)


def _span(entry: Group, variable: str, scope: Scope, source: Source) -> tuple[float, float]:
    ends = []
    for key, end in zip(("from", "to"), scope.domain.get(variable, (math.nan, math.nan)), strict=True):
        if entry[key] and is_infinity(entry[key].text.strip(), scope.constants):
            remedy = "Stop far enough out. For an ODE's whole area, add area' = P and ask for area(inf)."
            raise entry[key].error("the range to look over must be finite", remedy)
        if entry[key]:
            given = node("number", value=read_number(entry[key], scope.constants))
            end = _inside(given, variable, scope, entry[key]).value
        ends.append(end)
    if not math.isfinite(ends[1] - ends[0]):
        remedy = f"Add `domain: {{{variable}: [0, 100]}}`, say, or give `from` and `to`."
        remedy = "Say where to stop, with `from` and `to`." if variable in scope.domain else remedy
        raise source.error(f"nothing says over what range of `{variable}` to look", remedy)
    if ends[0] == ends[1]:
        raise source.error("`from` and `to` are the same point", "Correct one.")
    return ends[0], ends[1]


def on_missing(quantities: Sequence[Derived], missing: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """A warning for each quantity that has no value. `missing` lists its rows by its name."""
    for each in quantities:
        if rows := missing.get(each.name):
            names = ", ".join(rows[:5]) + f" and {len(rows) - 5} more" * (len(rows) > 5)
            if each.kind == "when":
                low, high = each.span
                why = f"that does not happen for {each.variable} = {low:.6G} to {high:.6G}. Widen the range."
                why += " What is true from the start does not count." * bool(each.direction)
            else:
                why = "its formula is not defined there, or asks for a point outside the domain."
            yield f"There is no value of {names}: {why}"
