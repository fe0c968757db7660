"""Kallianpur 1978, Part II: the diffusivity of drying concrete, from readings of its humidity.

The cards are turned into a `fit` deck. The thesis's own scheme is not reproduced: it never converged.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlest.deck.data.reader import Columns
from qlest.deck.kinds import Either, Formula, Group, Integer, Key, Number, Record
from qlest.deck.tables import TableOf
from qlest.errors import DeckError, Place
from qlest.formula.names import read_number
from qlest.formula.parser import Source
from qlest.programs.base import Context, Program
from qlest.programs.common import keys
from qlest.programs.fit import program as fit
from qlest.programs.fit.deck import Fit
from qlest.programs.fit.deck import read as read_fit
from qlest.programs.fit.keys import KEYS as FIT_KEYS
from qlest.report.layout import block, fixed, general, in_rows, labelled, table_lines
from qlest.report.marks import Within, path, within
from qlest.report.result import Outcome, Table

# Bažant and Najjar's diffusivity, as a share of its value at saturation. Y is the scaled humidity.
LAW = "C = alpha + (1 - alpha)/(1 + (beta*(1 - Y))^gamma)"
# Start, lower and upper bound. Beyond these the step in C is too faint or too sharp for readings to place.
DEFAULTS = {"alpha": (0.1, 0.005, 0.9), "beta": (2.3, 1.05, 10.0), "gamma": (8.0, 2.0, 40.0)}
PHYSICAL = ("ambient", "half_thickness", "diffusivity")
_PER_LINE = 9

# These three have a default start, so a bound may be given alone.
_SHAPE_PARAMETER = Either(
    Formula(),
    Record(*(key._replace(required=False) for key in keys.PARAMETER.nested_keys())),
)
KEYS = (
    Key(
        "intervals",
        Integer(least=4, most=20_000),
        "Card 1, as a space step: an even mesh. By default it is refined until the estimates stand still.",
    ),
    keys.TOLERANCE._replace(help="Card 1: the error allowed in the humidity, relative to its range."),
    Key("initial", Number(above=0, most=1), "Cards 1 and 7: the uniform Y, or humidity, at the start.", 1.0),
    Key(
        "data",
        TableOf(),
        "Cards 2 to 4: the depth `x` below the surface, the time `t`, and `Y`; with `ambient`, `humidity`.",
        required=True,
    ),
    Key(
        "parameters",
        Record(
            Key("alpha", _SHAPE_PARAMETER, "The dry diffusivity, as a share of the saturated one."),
            Key("beta", _SHAPE_PARAMETER, "(1 - ambient)/(1 - h), if C is half way down at humidity h."),
            Key("gamma", _SHAPE_PARAMETER, "How sharply it falls there."),
            Key("diffusivity", keys.PARAMETER, "Here instead of at the top level, to fit it too."),
        ),
        "Card 8: the starts, or each with `start`, `min` and `max`.",
        merge=True,
    ),
    Key("ambient", Number(least=0, most=0.99), "New: the air's relative humidity, for physical variables."),
    Key("half_thickness", Number(above=0), "New: from the surface to the centre, or to a sealed face."),
    Key("diffusivity", Number(above=0), "New: at saturation, in the units of x and t, such as mm2/day."),
    Key(
        "sigma", Number(above=0), "New: the standard deviation of a reading. By default, from the residuals."
    ),
    keys.OUTPUT._replace(help="New: where to print the fitted humidity: {x: [0.5, 1], t: [1, 3]}."),
)


@dataclass(frozen=True)
class Drying:
    fit: Fit
    ambient: float | None
    prints_solution: bool


def read(values: Group) -> Drying:
    place, ambient = values.place("data"), values["ambient"]
    starts = {name: given for name, given in (values["parameters"] or {}).items() if given}
    _check_physical(values, starts)
    reading = "Y" if ambient is None else "humidity"
    found = values["data"].read(("x", "t"), ("Y", "humidity"))
    depth, end = values["half_thickness"] or 1.0, _check_data(values, found, reading)
    if ambient is None:
        equations = ["Y_t = div(C*Y_x)", LAW]
    else:
        equations = [
            "humidity_t = div(diffusivity*C*humidity_x)",
            LAW,
            "Y = (humidity - ambient)/(1 - ambient)",
        ]
    conditions = [
        f"{reading}(x, 0) = {values['initial']!r}",
        f"{reading}(0, t) = {ambient or 0.0!r}",
        f"{reading}_x({depth!r}, t) = 0",
    ]
    times = (values["output"] or {}).get("t", ())  # may lie beyond the data, as a forecast
    for source in filter(None, [times["to"]] if isinstance(times, Group) else times):
        end = max(end, read_number(source, {}))
    own = {
        "domain": _group({"x": (0.0, depth), "t": (0.0, end)}, place),
        "equations": tuple(Source(text, place) for text in equations),
        "conditions": tuple(Source(text, place) for text in conditions),
        "constants": _group(
            {key: values[key] for key in ("ambient", "diffusivity") if values.given(key)}, place
        ),
        "parameters": _parameters(starts, values.place("parameters")),
        "sigma": values["sigma"] and Source(repr(values["sigma"]), place),
        **{key: values[key] for key in ("data", "tolerance", "output")},
    }
    spec = read_fit(
        Group({key.name: key.default for key in FIT_KEYS} | own, dict.fromkeys(own, place), place)
    )
    return Drying(_on_even_mesh(spec, values["intervals"]), ambient, values.given("output"))


def _check_physical(values: Group, starts: Mapping[str, Any]) -> None:
    if values.given("diffusivity") and "diffusivity" in starts:
        raise values.error("diffusivity", "`diffusivity` is both known and a parameter", "Keep one.")
    given = [key for key in PHYSICAL if values.given(key) or key in starts]
    if 0 < len(given) < len(PHYSICAL):
        missing = next(key for key in PHYSICAL if key not in given)
        remedy = (
            "Physical variables need all of `ambient`, `half_thickness` and `diffusivity`; scaled ones, none."
        )
        raise values.error(given[0], f"`{given[0]}` is given, but `{missing}` is not", remedy)
    if given and values["initial"] <= values["ambient"]:
        raise values.error(
            "initial", "the slab starts no wetter than the air", "Correct `initial` or `ambient`."
        )


def _check_data(values: Group, found: Columns, reading: str) -> float:
    """Returns the last time."""
    if reading not in found.values:
        remedy = (
            "For a column of `humidity`, give `ambient`, `half_thickness` and `diffusivity`."
            if reading == "Y"
            else "Name the column of relative humidities so, or leave out `ambient` for scaled variables."
        )
        raise values.error("data", f"the data have no column `{reading}`", remedy)
    x, t, depth = found.values["x"], found.values["t"], values["half_thickness"] or 1.0
    to_centre = "Give the depth below the nearer surface" + (
        ", over the half-thickness." * (reading == "Y") or "."
    )
    for wrong, cause, remedy in (
        (np.abs(found.values[reading] - 0.5) > 1, f"`{reading}` is far outside 0 to 1", "Write 85% as 0.85."),
        ((x < 0) | (x > depth * (1 + 1e-10)), f"x is outside 0 to {general(depth)}", to_centre),
        (t < 0, "t is negative", "Count the time from the start of drying."),
    ):
        for row in np.flatnonzero(wrong)[:1]:
            raise DeckError(cause, remedy, found.place(row))
    if not (t > 0).any():
        raise values.error("data", "no reading is from after the start", "Add readings with t above 0.")
    return float(np.nanmax(t))


def _group(numbers: Mapping[str, Any], place: Place) -> Group:
    """As the deck's reader would give these numbers, or pairs of them."""

    def source(value: Any) -> Any:
        return tuple(map(source, value)) if isinstance(value, tuple) else Source(repr(value), place)

    return Group({name: source(value) for name, value in numbers.items()}, {}, place)


def _parameters(starts: Mapping[str, Any], place: Place) -> Group:
    found = {}
    for name in dict.fromkeys([*DEFAULTS, *starts]):
        given = starts.get(name, {})
        given = (
            {"start": given} if isinstance(given, Source) else {k: given[k] for k in given if given.given(k)}
        )
        defaults = _group(dict(zip(("start", "min", "max"), DEFAULTS.get(name, ()), strict=False)), place)
        found[name] = {"min": None, "max": None, "scale": "log", **defaults, **given}
    return Group(found, {}, place)


def _on_even_mesh(spec: Fit, intervals: int | None) -> Fit:
    (experiment,) = spec.problem.experiments
    forward: Any = experiment.model.forwards[0]
    model = (
        replace(experiment.model, forwards=(replace(forward, intervals=intervals),))
        if intervals
        else experiment.model
    )
    return replace(spec, problem=replace(spec.problem, experiments=(experiment._replace(model=model),)))


def solve(spec: Drying, context: Context[Drying]) -> Outcome:
    found = fit.solve(spec.fit, context)
    if found.failure:
        return replace(found, text=lambda: _listing(found.tables, spec.fit.problem.values))
    values = dict(found.values)
    if spec.ambient is not None:
        beta, error = (np.asarray(found.tables["parameters"][key])[1] for key in ("estimate", "std_error"))
        values["critical_humidity"] = 1 - (1 - spec.ambient) / beta
        values["critical_humidity_std_error"] = (1 - spec.ambient) / beta**2 * error
    return replace(found, values=values, text=lambda: _report(spec, found.tables, values, found.within))


def _listing(tables: Mapping[str, Table], data: Any) -> Iterator[str]:
    """The original's lines in its formats, under headings, which it had none of."""
    history = {name: np.asarray(column) for name, column in tables["iterations"].items()}
    rows = np.column_stack([column for name, column in history.items() if name not in ("iteration", "ssr")])
    names = ", ".join(list(history)[2:]).upper()
    yield from block(f"STARTING {names}", ["".join(" " + fixed(value, 4, 8) for value in rows[0])])
    yield from block("DATA", in_rows([fixed(value, 4, 10) for value in data], _PER_LINE))
    lines = (f"{n:4d}" + "".join(" " + fixed(v, 4, 11) for v in row) for n, row in enumerate(rows[1:], 1))
    yield from path(block(f"ITERATION, {names}", lines))


def _report(
    spec: Drying,
    tables: Mapping[str, Table],
    values: Mapping[str, Any],
    marks: Mapping[str, Mapping[str, Within]],
) -> Iterator[str]:
    yield from _listing(tables, spec.fit.problem.values)
    fitted = np.asarray(tables["residuals"]["fitted"])
    allowed = Within(marks["residuals"]["fitted"].absolute.max())
    rows = in_rows([fixed(value, 4, 10) for value in fitted], _PER_LINE)
    yield from block("FIT", (within(row, allowed) for row in rows))
    moves, error_moves = (marks["parameters"][key].absolute for key in ("estimate", "std_error"))
    estimates = {
        key: list(np.asarray(tables["parameters"][key])) for key in ("name", "estimate", "std_error")
    }
    if spec.ambient is not None:
        row = "critical humidity", values["critical_humidity"], values["critical_humidity_std_error"]
        estimates = {key: [*column, cell] for (key, column), cell in zip(estimates.items(), row, strict=True)}
        slope = (1 - spec.ambient) / estimates["estimate"][1] ** 2  # of the critical humidity, by beta
        moves, error_moves = (np.append(each, slope * each[1]) for each in (moves, error_moves))
    held = {"estimate": Within(moves), "std error": Within(error_moves, 0.05)}
    estimates["std error"] = estimates.pop("std_error")
    formats = {"estimate": lambda v: f"{v:#.4G}", "std error": lambda v: f"{v:.1E}" if v == v else ""}
    yield from block("ESTIMATES", table_lines(estimates, formats, within=held))
    misses = np.asarray(tables["residuals"]["residual"])
    yield ""
    yield from labelled(
        [("root mean square residual", within(fixed(float(np.sqrt(np.mean(misses**2))), 4), allowed))]
    )
    if spec.prints_solution:
        table = {name: column for name, column in tables["solution"].items() if not name.endswith("_x")}
        formats = dict.fromkeys(table, lambda v: fixed(v, 4, 8)) | dict.fromkeys("xt", general)
        yield from block("SOLUTION", table_lines(table, formats, keys=2, within=marks["solution"]))


PROGRAM = Program(
    about="Kallianpur 1978, Part II: alpha, beta and gamma of the Bažant-Najjar diffusivity of concrete, "
    "from readings of the humidity in a drying slab.",
    keys=KEYS,
    read=read,
    solve=solve,
    path_is_result=lambda spec: False,
)
