"""`filter`: a `fit` deck, estimated reading by reading."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlest.deck.kinds import Formula, Group, Key, MapOf
from qlest.errors import counted, suggest
from qlest.estimation.filtering.record import Observations, with_priors
from qlest.estimation.filtering.refits import Refits
from qlest.estimation.filtering.track import track
from qlest.estimation.problem import Problem
from qlest.formula.names import read_number
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.common import keys
from qlest.programs.common.ode_report import PLOT_POINTS
from qlest.programs.filter.report import FilterTables, history_panels, report_lines
from qlest.programs.fit import deck as fit_deck
from qlest.programs.fit.accuracy import Leeway
from qlest.programs.fit.findings import findings
from qlest.programs.fit.keys import KEYS as FIT_KEYS
from qlest.programs.fit.tables import parameter_table
from qlest.report.layout import general
from qlest.report.result import Outcome

MAX_ENTRIES = 20_000_000  # rows times columns times parameters
_IGNORED = ("profile", "bootstrap", "derived", "compare", "iterations")
_HELP = {
    "domain": "The independent variable with its start and end. Past the last reading comes the forecast.",
    "output": "Where to print, if not at the readings and through the forecast: {t: [0, 1, 5]}, or evenly.",
    "band": "For `fit`. A filter always gives standard errors.",
    "method": "`auto` updates the estimates, and linearises afresh whenever it has to.",
} | dict.fromkeys((*_IGNORED, "loss", "experiments", "group", "distribution"), "For `fit` only.")
KEYS = (
    *(key._replace(help=_HELP.get(key.name, key.help)) for key in FIT_KEYS),
    Key(
        "prior",
        MapOf(Formula()),
        "The standard deviation of a parameter's start, if that is known before any reading. Needs `sigma`.",
        merge=True,
    ),
)


@dataclass(frozen=True)
class Filter:
    fit: fit_deck.Fit
    record: Observations
    priors: dict[str, float]
    output: Array
    ignored: tuple[str, ...]


def read(values: Group) -> Filter:
    """Raises DeckError for anything that can be known without solving."""
    for key in filter(values.get, ("experiments", "group")):
        remedy = "Give each its own section, with `data`; or use `program: fit`."
        raise values.error(key, "a filter follows one record, not several `experiments`", remedy)
    if not values["parameters"]:
        raise values.error("parameters", "a filter needs `parameters`", "Give each a start, as in {k: 0.5}.")
    if values["loss"] != "squares":
        raise values.error("loss", "a filter has no robust `loss`", "Remove it, or use `program: fit`.")
    stated = {key: values.place(key) for key in values if values.given(key)}
    fit = fit_deck.read(Group({**values, "iterations": None, "compare": False}, stated, values.start))
    if not replace(fit.problem, estimated=frozenset()).is_least_squares or fit.problem.distributions:
        cause = (
            "a filter takes plain normal readings: none censored, and no `sigma` that changes with the fit"
        )
        raise values.error("data", cause, "Use `program: fit`; or, for a prior, the filter's key `prior`.")
    _, model, readings = fit.problem.experiments[0]
    if len(model.variables) != 1 or np.isnan(readings.sample.points[model.variables[0]]).any():
        cause = f"a filter orders its readings by one variable, and the model has {len(model.variables)}"
        cause = cause if len(model.variables) != 1 else f"a reading has no value of `{model.variables[0]}`"
        raise values.error("equations", cause, "Give every reading one time, or use `program: fit`.")
    if np.isinf(readings.sample.points[model.variables[0]]).any():
        raise values.error("data", "a filter never reaches a reading at infinity", "Use `program: fit`.")
    priors = _priors(values, fit.problem)
    record = Observations(with_priors(fit.problem, priors))
    output = fit.outputs[0].points[record.variable] if values["output"] else _default_points(record)
    count = len(fit.problem.space.names)
    if len(output) * (len(model.quantities) + count) * count > MAX_ENTRIES:
        cause = (
            f"{counted(len(output), 'row')} of this model and its derivatives pass the limit of {MAX_ENTRIES}"
        )
        raise values.error("data", f"{cause} numbers", "Ask for fewer under `output`.")
    return Filter(fit, record, priors, output, tuple(key for key in _IGNORED if values[key]))


def _priors(values: Group, problem: Problem) -> dict[str, float]:
    priors = {}
    for name, source in (values["prior"] or {}).items():
        if name not in problem.space.names:
            raise values["prior"].error(
                name, f"`{name}` is not a parameter", suggest(name, problem.space.names)
            )
        priors[name] = read_number(source, problem.experiments[0].model.scope.constants)
        if not 1e-100 < priors[name] < 1e100:
            raise source.error(
                "a standard deviation must be positive", f"To fix `{name}`, make it a constant."
            )
    if priors and not problem.known_sigma:
        cause = "`prior` cannot be weighed against readings of unknown accuracy"
        raise values.error("prior", cause, "Give `sigma`, the standard deviation of a reading.")
    return priors


def _default_points(record: Observations) -> Array:
    """The readings' times, and even points from the last to the end of the domain."""
    last = float(record.times[-1])
    end = record.model.scope.domain.get(record.variable, (last, last))[1]
    return np.append(record.times, keys.default_points((last, end))[1:] if end != last else [])


def solve(spec: Filter, context: Context[Any]) -> Outcome:
    """Raises SolverError if the whole record cannot be fitted."""
    record, sign = spec.record, spec.record.sign
    refits = Refits(record, spec.fit.starts, spec.fit.seed, context.map)
    seen = sign * np.append(spec.output, record.times)
    drawn = np.append(np.linspace(seen.min(), seen.max(), PLOT_POINTS), sign * record.times[:PLOT_POINTS])
    ahead, places = np.unique(np.append(sign * spec.output, drawn), return_inverse=True)
    found = track(refits, sign * ahead)
    _, attempt, final = refits.final
    names = record.variable, *record.model.quantities, *record.problem.space.names

    def history(rows: Any) -> FilterTables:
        times = sign * ahead[rows]
        tables = (dict(zip(names, [times, *both[rows].T], strict=True)) for both in found[:2])
        return FilterTables(next(tables), next(tables), sign * times > sign * record.times[-1])

    printed, parameters = history(places[: len(spec.output)]), parameter_table(attempt, final)
    marks = Leeway(attempt, final).parameters(parameters)
    warnings = findings(refits.best, final, refits.search, spec.fit.starts)
    warnings += [f"`{key}` is for `fit`, and is not used here." for key in spec.ignored]
    if found.rough_from is not None:
        warnings.append(
            f"From {record.variable} = {general(found.rough_from)} on, the estimates moved too much to be "
            "checked at every reading, so some rows are rough. The last estimates are not affected."
        )
    return Outcome(
        {"ssr": attempt.state.ssr, "values_used": len(record.steps), "last_reading": record.times[-1]},
        {"solution": printed.values, "std_errors": printed.errors, "parameters": parameters},
        lambda: report_lines(spec.fit, record, spec.priors, printed, parameters, marks),
        lambda: history_panels(record, history(slice(None))),
        warnings,
    )


PROGRAM = Program(
    "Estimate parameters and states reading by reading, each time from the readings so far, and forecast "
    "past the last. The deck is that of `fit`.",
    KEYS,
    read,
    solve,
    path_is_result=lambda spec: False,
)
