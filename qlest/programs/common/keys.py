"""The keys that the general programs share, and their reading."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qlest.deck.kinds import Choice, Either, Formula, Group, Integer, Key, ListOf, MapOf, Number, Record
from qlest.deck.tables import InputOf
from qlest.errors import DeckError, counted, suggest
from qlest.formula.functions import Lookup
from qlest.formula.names import as_numbers, as_symbols, definition_order, read_formula, read_number
from qlest.formula.parser import NAME, Source, parse
from qlest.formula.tree import Expr, symbols, walk
from qlest.model.scope import Scope, is_infinity
from qlest.numerics.arrays import Array

if TYPE_CHECKING:
    from qlest.deck.data.reader import Table

MAX_ROWS = 2_000_000
DEFAULT_POINTS = 11
_FARTHEST = 1e200

DOMAIN = Key(
    "domain",
    MapOf(ListOf(Formula(), least=2, most=2)),
    "Each independent variable with its start and end: {t: [0, 5]}.",
    required=True,
)
EQUATIONS = Key(
    "equations",
    ListOf(Formula()),
    "As in a textbook. A bare new name on the left defines a quantity.",
    required=True,
)
CONDITIONS = Key("conditions", ListOf(Formula()), "Such as y(0) = 1 or x(0) - x'(0)/P = 1.", required=True)
CONSTANTS = Key(
    "constants",
    MapOf(Formula()),
    "Known numbers, or formulas of other constants and of parameters.",
    merge=True,
)
INPUTS = Key(
    "inputs",
    MapOf(InputOf()),
    "Tabulated forcing, a table each, interpolated linearly or held, and called as P(t).",
)
GUESS = Key("guess", MapOf(Formula()), "Curves to start from: {y: cos(4*x)}.")
TOLERANCE = Key(
    "tolerance", Number(least=1e-15, most=0.1), "The error allowed, relative to each variable's size."
)
PARAMETER = Either(
    Formula(),
    Record(
        Key("start", Formula(), "The first estimate.", required=True),
        Key("min", Formula(), "A lower bound."),
        Key("max", Formula(), "An upper bound."),
        Key(
            "scale",
            Choice("linear", "log"),
            "`log` for a positive number known only roughly.",
            default="linear",
        ),
    ),
)
PARAMETERS = Key(
    "parameters", MapOf(PARAMETER), "Unknown numbers, each with a start, or with these keys.", merge=True
)
EVEN_POINTS = Record(
    Key("step", Formula(), "The distance between points."),
    Key("count", Integer(least=2, most=MAX_ROWS), "Or their number."),
    Key("from", Formula(), "The first point; by default the start of the domain."),
    Key("to", Formula(), "The last point; by default its end."),
)
POINTS = Either(ListOf(Formula(), most=MAX_ROWS), EVEN_POINTS)
OUTPUT = Key("output", MapOf(POINTS), "Where to print: {t: [0, 1, 5]}, or evenly, with these keys.")


class Parameter(NamedTuple):
    name: str
    start: float
    lower: float = -math.inf
    upper: float = math.inf
    log: bool = False


Span = tuple[float, float]
SpanReader = Callable[[str, Sequence[Source], Mapping[str, float]], Span]


def read_limits(name: str, ends: Sequence[Source], constants: Mapping[str, float]) -> Span:
    """A variable's two ends under `domain`. They may be equal, or infinite."""
    start, end = (_limit(source, constants) for source in ends)
    if start == end and math.isinf(start):
        raise ends[1].error("both limits are the same infinity", "Write [-inf, inf] for the whole line.")
    return start, end


def _limit(source: Source, constants: Mapping[str, float]) -> float:
    text = source.text.strip().replace("−", "-")
    if is_infinity(text.lstrip("+-. "), constants):
        return -math.inf if text.startswith("-") else math.inf
    limit = read_number(source, constants)
    if abs(limit) > _FARTHEST:
        raise source.error("the limit is too large", "Write inf, or scale the variable.")
    return limit


def read_span(name: str, ends: Sequence[Source], constants: Mapping[str, float]) -> Span:
    """Two distinct ends, which may be infinite."""
    start, end = read_limits(name, ends, constants)
    if math.isfinite(end - start) and abs(end - start) <= 1e-12 * max(abs(start), abs(end), 1e-100):
        remedy = "Correct the ends, or shift and scale the variable."
        raise DeckError(f"`{name}` starts and ends at the same point", remedy, ends[1].place)
    return start, end


def read_finite_span(name: str, ends: Sequence[Source], constants: Mapping[str, float]) -> Span:
    """Two distinct, finite ends."""
    span = read_span(name, ends, constants)
    for source, end in zip(ends, span, strict=True):
        if math.isinf(end):
            raise source.error(
                "the domain must be finite", "End it far enough out that the answer no longer changes."
            )
    return span


def read_scope(
    values: Mapping[str, Any],
    variables: int | None = None,
    span: SpanReader = read_finite_span,
    fixing: Collection[str] = (),
) -> Scope:
    """`domain`, `constants`, the names of `parameters`, and `inputs`. The domain must have so many
    `variables`, and `span` reads the ends of each. The constants in `fixing` may have a parameter's name.
    """
    groups = {key: values.get(key) for key in ("domain", "constants", "parameters", "inputs")}
    owners: dict[str, str] = {}
    for key, group in groups.items():
        for name in group or ():
            assert group
            if name.endswith("'"):
                raise group.error(name, f"`{name}` cannot be a name under `{key}`", "Leave out the prime.")
            if owners.setdefault(name, key) != key and not (key == "parameters" and name in fixing):
                remedy = f"Remove one; in a later section, write `{name}: null` under the other."
                raise group.error(name, f"`{name}` is under both `{owners[name]}` and `{key}`", remedy)
    parameters = tuple(groups["parameters"] or ())
    constants, stand_ins = _constants(groups["constants"] or {}, parameters)
    ends_of, origin = dict(groups["domain"] or {}), None
    if len(ends_of) == 1 and "data" in values:
        ((variable, (first, last)),) = ends_of.items()
        if (name := first.text.strip()) in parameters and name not in fixing:
            ends_of[variable], origin = (_earliest(values["parameters"], name, last, constants), last), name
        elif parameters and (name := _common_point(values["conditions"] or ())) in parameters:
            origin = name
    domain = {name: span(name, ends, constants) for name, ends in ends_of.items()}
    if variables is not None and len(domain) != variables and groups["domain"] is not None:
        remedy = "`ivp` and `bvp` take one; `pde` and `elliptic` take two."
        raise DeckError(
            f"`domain` has {counted(len(domain), 'variable')}, not {variables}",
            remedy,
            groups["domain"].start,
        )
    inputs = {
        name: _lookup(name, table, holds, domain) for name, (table, holds) in (groups["inputs"] or {}).items()
    }
    return Scope(domain, constants, parameters, inputs, stand_ins, origin)


def _common_point(conditions: Sequence[Source | Group]) -> str:
    """The name at which they all give a value, as in y(t0) = 1; or "" if there is none."""
    found = [
        re.match(rf"\s*{NAME}'*\(\s*({NAME})\s*\)\s*=", getattr(each, "text", "")) for each in conditions
    ]
    points = {match[1] if match else "" for match in found}
    return points.pop() if len(points) == 1 else ""


def _earliest(declared: Group, name: str, end: Source, constants: Mapping[str, float]) -> Source:
    """For a start that is a parameter: its `min`, or else as long before its start as the end is after."""
    parameter = read_parameter(declared, Parameter(name, math.nan), constants)
    length = read_number(end, constants) - parameter.start
    if length <= 0:
        raise declared.error(
            name, f"`{name}` does not start before the end of the domain", "Start it earlier."
        )
    earliest = parameter.lower if math.isfinite(parameter.lower) else parameter.start - length
    return Source(repr(earliest), declared.place(name))


def _constants(
    sources: Mapping[str, Source], parameters: Sequence[str]
) -> tuple[dict[str, float], dict[str, Expr]]:
    """Those that are numbers, and those that involve a parameter. They may come in any order."""
    parsed = {name: (parse(source), source) for name, source in sources.items()}
    numbers: dict[str, float] = {}
    names = as_symbols(*parameters)
    for name in definition_order(parsed):
        if names and not names.keys().isdisjoint((name, *symbols(parsed[name][0]))):
            used = {other: numbers[other] for other in symbols(parsed[name][0]) if other in numbers}
            names[name] = read_formula(sources[name], as_numbers(used) | names)
        else:
            numbers[name] = read_number(sources[name], numbers)
    return (
        {name: numbers[name] for name in sources if name in numbers},
        {name: names[name] for name in sources if name not in numbers},
    )


def with_constants(scope: Scope, declared: Mapping[str, Source], own: Mapping[str, Source]) -> Scope:
    """The scope with its `own` constants, and with new values for the `declared` ones that use those."""
    parsed = {name: (parse(source), source) for name, source in {**declared, **own}.items()}
    names = {name: expr for name, expr in scope.names().items() if name not in scope.domain}
    changed: dict[str, Expr] = {}
    for name in definition_order(parsed):
        expr, source = parsed[name]
        if name in own and name not in names:
            raise source.error(f"`{name}` is not a constant", suggest(name, names))
        if name in own or not changed.keys().isdisjoint(symbols(expr)):
            names[name] = changed[name] = read_formula(source, names)
    return replace(scope, stand_ins={**scope.stand_ins, **changed})


def _lookup(name: str, table: Table, holds: bool, domain: Mapping[str, Any]) -> Lookup:
    """The input's table against a variable of the domain, or its two columns in order."""
    folded = {header.casefold() for header in table.headers}
    variable = next((v for v in domain if v.casefold() in folded), next(reversed(list(domain)), "t"))
    columns = table.read_pair(variable, name)
    x, y = columns.values[variable], columns.values[name]
    for row in np.flatnonzero(np.isnan(x) & ~np.isnan(y))[:1]:
        raise DeckError(f"a value of `{name}` has no point to belong to", "Fill it in.", columns.place(row))
    rows = np.flatnonzero(~np.isnan(y))
    if len(rows) < 2:
        raise DeckError(
            f"the input `{name}` has {counted(len(rows), 'value')}", "Give at least two.", table.place
        )
    rows = rows[::-1] if x[rows[0]] > x[rows[-1]] else rows
    for row in rows[1:][np.diff(x[rows]) < 0][:1]:
        remedy = "Sort the rows. For a jump, repeat a point."
        raise DeckError(f"the points of the input `{name}` are out of order", remedy, columns.place(row))
    x, y = x[rows], y[rows]
    if holds:  # a step at each change; the last value holds to the end of the domain
        changes = np.flatnonzero(np.diff(y)) + 1
        last = max([x[-1], *filter(math.isfinite, domain.get(variable, ()))])
        x, y = np.r_[x[0], x[changes].repeat(2), last], y[np.r_[0, changes]].repeat(2)
    return Lookup(name, tuple(x.tolist()), tuple(y.tolist()))


def read_parameters(declared: Group | None, constants: Mapping[str, float]) -> tuple[Parameter, ...]:
    if not declared:
        return ()
    return tuple(read_parameter(declared, Parameter(name, math.nan), constants) for name in declared)


def read_parameter(declared: Group, default: Parameter, constants: Mapping[str, float]) -> Parameter:
    """The one with the name of the `default`, which supplies whatever the deck does not state."""
    name, given = default.name, declared[default.name]
    if isinstance(given, Source):
        parameter = default._replace(start=read_number(given, constants))
    else:
        parameter = Parameter(
            name,
            read_number(given["start"], constants) if given["start"] else default.start,
            _bound(given["min"], constants, -math.inf) if given["min"] else default.lower,
            _bound(given["max"], constants, math.inf) if given["max"] else default.upper,
            given["scale"] == "log" if given.given("scale") else default.log,
        )
    if parameter.lower >= parameter.upper:
        raise declared.error(
            name, f"`{name}` has no room between min and max", "To fix it, move it to `constants`."
        )
    if not parameter.lower <= parameter.start <= parameter.upper:
        raise declared.error(name, f"`{name}` starts outside its bounds", "Start it between min and max.")
    if parameter.log and parameter.start <= 0:
        raise declared.error(
            name, f"`{name}` is on a log scale but does not start above 0", "Give it a positive start."
        )
    return parameter


def _bound(source: Source, constants: Mapping[str, float], unbounded: float) -> float:
    if source.text.replace(".", "").lstrip("+").lower() == str(unbounded):
        return unbounded
    return read_number(source, constants)


def read_output(output: Group | None, scope: Scope) -> dict[str, Array]:
    """The points that the deck lists for each variable, as it lists them. A variable that it omits is
    absent.
    """
    found = {}
    for variable, given in (output or {}).items():
        assert output
        if variable not in scope.domain:
            raise output.error(
                variable, f"`{variable}` is not a variable of the domain", suggest(variable, scope.domain)
            )
        if isinstance(given, Group):
            found[variable] = even_points(given, scope, variable)
        else:
            found[variable] = np.array([_point(source, scope, variable) for source in given])
    return found


def default_points(span: tuple[float, float], count: int = DEFAULT_POINTS) -> Array:
    return _tidied(np.linspace(*span, count), *span)


def even_points(given: Group, scope: Scope, variable: str, with_end: bool = True) -> Array:
    """The value of an EVEN_POINTS key. `with_end` adds the last point if the steps fall short of it."""
    first, last = (
        _point(given[key], scope, variable) if given[key] else end
        for key, end in zip(("from", "to"), scope.domain[variable], strict=True)
    )
    if math.isinf(last - first):
        key = "from" if math.isinf(first) else "to"
        raise given.error(key, "even points cannot reach infinity", f"Say where they stop, with `{key}`.")
    if given.given("step") and given.given("count"):
        raise given.error("count", "`step` and `count` are both given", "Keep one.")
    if not given.given("step"):
        return default_points((first, last), given["count"] or DEFAULT_POINTS)
    step = abs(read_number(given["step"], scope.constants))
    if abs(last - first) >= MAX_ROWS * step:
        raise given.error(
            "step", f"this step gives more than the limit of {MAX_ROWS} points", "Take a longer one."
        )
    steps = abs(last - first) / step
    points = first + math.copysign(step, last - first) * np.arange(math.floor(steps + 1e-9) + 1)
    lands = steps - math.floor(steps + 1e-9) <= 1e-9
    if with_end and not lands:
        points = np.append(points, last)
    return _tidied(points, first, last if lands or with_end else points[-1])


def _tidied(points: Array, first: float, last: float) -> Array:
    """0.3 for 0.30000000000000004, and the ends exactly."""
    decimals = 14 - math.ceil(math.log10(max(abs(first), abs(last), 1e-200)))
    rounded = np.round(points, decimals) if abs(decimals) <= 22 else points
    points = np.where(np.abs(rounded - points) <= 1e-15 * max(abs(first), abs(last)), rounded, points)
    points[0], points[-1] = first, last
    return points


def _point(source: Source, scope: Scope, variable: str) -> float:
    if is_infinity(source.text.lstrip("+-−. "), scope.constants):
        raise source.error("a point to print must be finite", "Give a point far out instead.")
    point = scope.inside(variable, read_number(source, scope.constants))
    if point is None:
        raise source.error(
            f"the point is outside the domain, {scope.extent(variable)}", "Correct it, or widen `domain`."
        )
    return point


def refuse_short_inputs(formulas: Sequence[Expr], scope: Scope, inputs: Group | None) -> None:
    """An input that is called with a variable of the domain must cover that variable, or it would be
    made up.
    """
    for expr in walk(formulas):
        if (
            expr.op == "lookup"
            and expr.args[0].op == "symbol"
            and expr.args[0].value in scope.domain
            and inputs
        ):
            table, variable = expr.value, expr.args[0].value
            low, high = sorted(scope.domain[variable])
            if math.isinf(high - low):
                raise inputs.error(
                    table.name, "a table cannot cover an infinite domain", "Give finite limits."
                )
            slack = 1e-9 * (high - low)
            if table.x[0] > low + slack or table.x[-1] < high - slack:
                cause = (
                    f"the input `{table.name}` covers {table.x[0]:.10g} to {table.x[-1]:.10g}, but the "
                    f"domain is {scope.extent(variable)}"
                )
                raise inputs.error(
                    table.name, cause, "Add a row at each end of the domain, or shorten the domain."
                )
