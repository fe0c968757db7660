"""The data cards of Kallianpur's drying program (1978, Part II), and the fitting problem that they state."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlest.deck.data.reader import Columns
from qlest.deck.kinds import Choice, Either, Formula, Group, Integer, Key, ListOf, Number, Record
from qlest.deck.tables import TableOf
from qlest.errors import DeckError, counted
from qlest.estimation.forward.model import Model
from qlest.estimation.outputs import Derivation
from qlest.estimation.problem import DEFAULT_ITERATIONS, Experiment, Problem, Space
from qlest.formula.names import as_symbols, read_formula, read_number
from qlest.formula.parser import Source
from qlest.formula.tree import ONE
from qlest.model.pde.evolution import read_evolution
from qlest.model.scope import Scope
from qlest.numerics.arrays import Array
from qlest.programs.cards.kallianpur.crank_nicolson import CrankNicolson
from qlest.programs.common import keys
from qlest.programs.common.keys import Parameter
from qlest.programs.fit.deck import Fit
from qlest.programs.fit.measurements import read_measurements
from qlest.programs.fit.noise import Noise
from qlest.programs.fit.points import output_sample
from qlest.report.layout import general

# Bažant and Najjar's diffusivity, as a share of its value at saturation. Y is the scaled humidity.
LAW = "alpha + (1 - alpha)/(1 + (beta*(1 - Y))^gamma)"
# Beyond these bounds the step in C is too faint or too sharp for readings to place.
SHAPE = (
    Parameter("alpha", 0.1, 0.005, 0.9, log=True),
    Parameter("beta", 2.3, 1.05, 10.0, log=True),
    Parameter("gamma", 8.0, 2.0, 40.0, log=True),
)
PHYSICAL = ("ambient", "half_thickness", "diffusivity")
# The grid of `crank-nicolson`, unless one is given. Steps are shares of the time to the last reading.
INTERVALS, TIME_STEPS = 32, ((20, 1 / 3000), (40, 1 / 250), (40, 1 / 48))
MAX_STEPS, MAX_CELLS = 20_000, 2_000_000  # cells are steps times intervals
_TOLERANCE = 1e-4
_RESTARTS = 6
_END_SLACK = 1e-5  # steps of six digits may end this far, relatively, from the last reading

# These three have a default start, so a bound may be given alone.
_SHAPE_PARAMETER = Either(
    Formula(),
    Record(*(key._replace(required=False) for key in keys.PARAMETER.nested_keys())),
)
KEYS = (
    Key(
        "method",
        Choice("auto", "crank-nicolson", aliases={"cn": "crank-nicolson"}),
        "`auto` controls its error. `crank-nicolson` is the thesis's method, corrected, on your own grid.",
        default="auto",
    ),
    Key(
        "intervals",
        Integer(least=4, most=20_000),
        f"Card 1, as a space step: an even mesh. By default refined; {INTERVALS} for `crank-nicolson`.",
    ),
    keys.TOLERANCE._replace(help="Card 1: the error allowed in the humidity, relative to its range."),
    Key("initial", Number(above=0, most=1), "Cards 1 and 7: the uniform Y, or humidity, at the start.", 1.0),
    Key(
        "data",
        TableOf(),
        "Cards 2 to 4: the depth `x` below the surface, the time `t`, and `Y`; with `ambient`, `humidity`.",
        required=True,
    ),
    Key("iterations", Integer(least=1, most=10_000), "Card 5, INN: the most iterations."),
    Key(
        "time_steps",
        ListOf(ListOf(Number(above=0), least=2, most=2), most=MAX_STEPS),
        "Cards 2, 5 and 6, for `crank-nicolson`: blocks of [count, step], as in [[20, 0.001], [40, 0.012]].",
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
    Key(
        "report",
        Choice("short", "full"),
        "`full` adds the original's lines for the start field and each iteration's basis solutions.",
        default="short",
    ),
)


@dataclass(frozen=True)
class Drying:
    fit: Fit
    ambient: float | None
    prints_solution: bool
    prints_basis: bool


def read(values: Group) -> Drying:
    """Raises DeckError for anything that can be known without solving."""
    declared = values["parameters"]
    starts = {name: given for name, given in (declared or {}).items() if given}
    _check_physical(values, starts)
    defaults = [*SHAPE, *[Parameter("diffusivity", math.nan, log=True)] * ("diffusivity" in starts)]
    parameters = [
        keys.read_parameter(declared, each, {}) if each.name in starts else each for each in defaults
    ]
    names, *numbers = zip(*parameters, strict=True)
    reading = "Y" if values["ambient"] is None else "humidity"
    last = _check_data(values, values["data"].read(("x", "t"), ("Y", "humidity")), reading)
    times = (values["output"] or {}).get("t", ())  # may lie beyond the data, as a forecast
    asked = [read_number(t, {}) for t in filter(None, [times["to"]] if isinstance(times, Group) else times)]
    scope = Scope(
        {"x": (0.0, values["half_thickness"] or 1.0), "t": (0.0, max([last, *asked]))},
        {key: values[key] for key in ("ambient", "diffusivity") if values.given(key)},
        names,
    )
    model = (
        _controlled(values, scope, reading) if values["method"] == "auto" else _thesis(values, scope, last)
    )
    readings, _ = read_measurements(values["data"], model, Noise(None, None, None), scope)
    if len(readings.values) < len(names) and not values["sigma"]:
        cause = f"{counted(len(readings.values), 'value')} cannot determine {len(names)} parameters"
        raise values.error("data", cause, "Add data, or give `sigma`.")
    problem = Problem(
        Space(names, *map(np.array, numbers)),
        (Experiment("", model, replace(readings, weights=readings.weights / (values["sigma"] or 1.0))),),
        values["tolerance"] or model.tolerance,
        known_sigma=values.given("sigma"),
        iterations=values["iterations"] or DEFAULT_ITERATIONS,
    )
    output = output_sample(values["output"], model, readings.sample)
    fit = Fit(
        problem, (output,), Derivation((), ()), iterations=values["iterations"], warnings=model.warnings
    )
    return Drying(fit, values["ambient"], values.given("output"), values["report"] == "full")


def _controlled(values: Group, scope: Scope, reading: str) -> Model:
    """The model for the general solver of PDEs."""
    from qlest.estimation.forward.pde import pde_model  # the thesis's method never needs it

    if values["time_steps"]:
        remedy = "Write `method: crank-nicolson`, or remove it: `auto` chooses its own steps."
        raise values.error("time_steps", "`time_steps` is for the thesis's method", remedy)
    equations = ["Y_t = div(C*Y_x)", f"C = {LAW}"]
    if reading == "humidity":
        equations[0] = "humidity_t = div(diffusivity*C*humidity_x)"
        equations.append("Y = (humidity - ambient)/(1 - ambient)")
    conditions = [
        f"{reading}(x, 0) = {values['initial']!r}",
        f"{reading}(0, t) = {values['ambient'] or 0.0!r}",
        f"{reading}_x({scope.domain['x'][1]!r}, t) = 0",
    ]
    place = values.place("data")
    stated = ([Source(text, place) for text in texts] for texts in (equations, conditions))
    return pde_model(read_evolution(next(stated), next(stated), scope, "slab", place), values["intervals"])


def _thesis(values: Group, scope: Scope, last: float) -> Model:
    """The model for the thesis's own method, which always works in Y."""
    names, ambient = scope.names() | as_symbols("Y"), values["ambient"] or 0.0
    c, y = read_formula(Source(LAW, values.place("method")), names), names["Y"]
    quantities = (
        {"humidity": ambient + (1 - ambient) * y, "C": c, "Y": y}
        if values.given("ambient")
        else {"Y": y, "C": c}
    )
    diffusivity, intervals = names.get("diffusivity", ONE) * c, values["intervals"] or INTERVALS
    times = _levels(values, last, scope.domain["t"][1], min(MAX_STEPS, MAX_CELLS // intervals))
    initial = (values["initial"] - ambient) / (1 - ambient)
    forward = CrankNicolson(
        diffusivity, quantities, scope.parameters, initial, scope.domain["x"][1], intervals, times
    )
    return Model(scope, ("x", "t"), tuple(quantities), (forward,), (diffusivity,), _TOLERANCE, _RESTARTS)


def _levels(values: Group, last: float, end: float, most: int) -> Array:
    """The times of the levels. After the `last` reading, a forecast keeps the last step up to its `end`."""
    counts, steps = np.array(values["time_steps"] or [(count, share * last) for count, share in TIME_STEPS]).T
    if (counts != counts.round()).any():
        raise values.error(
            "time_steps", "a count of steps is not a whole number", "Write each block as [count, step]."
        )
    if (covered := counts @ steps) < last * (1 - _END_SLACK):
        cause = f"the time steps end at t = {general(covered)}, before the last reading at {general(last)}"
        raise values.error("time_steps", cause, "Add steps; they are in the unit of the data's `t`.")
    counts[-1] += np.ceil(max(end * (1 - _END_SLACK) - covered, 0) / steps[-1])
    if counts.sum() > most:
        cause = f"the run would take more than the limit of {most} time steps on this mesh"
        raise values.error(
            "time_steps", cause, "Take longer `time_steps` or fewer `intervals`, or use `method: auto`."
        )
    return np.append(0.0, np.repeat(steps, counts.astype(int)).cumsum())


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
