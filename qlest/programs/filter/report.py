"""The report and the plot of a filter."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.estimation.filtering.record import Observations
from qlest.numerics.arrays import Array
from qlest.programs.fit.deck import Fit
from qlest.report.layout import block, denoised, general, labelled, scientific, table_lines, wrapped
from qlest.report.marks import BOTH_RUNS, Within, path
from qlest.report.panels import Panel, Series

MAX_PRINTED_ROWS = 500
_UPDATE_ERROR = 0.1  # standard errors: how far a row may be from a fit of the readings so far
_PAIRS_ACROSS = 3  # of a value and its error
_MOST_UNMEASURED_PANELS = 6
_SETTLING = 0.25  # the share of a record in which an estimate may run off its plot


class FilterTables(NamedTuple):
    """Two tables with the same columns, and which rows lie past the last reading."""

    values: dict[str, Array]
    errors: dict[str, Array]
    forecast: NDArray[np.bool_]


def report_lines(
    fit: Fit,
    record: Observations,
    priors: Mapping[str, float],
    history: FilterTables,
    parameters: Mapping[str, Any],
    marks: Mapping[str, Within],
) -> Iterator[str]:
    """The model, the estimates in time, the forecast, and the last estimates."""
    yield from fit.echo
    yield from path(block("DATA", (line for note in fit.notes for line in wrapped(note, "  "))))
    space, quantities = record.problem.space, record.model.quantities
    if priors:
        starts = dict(zip(space.names, space.start, strict=True))
        pairs = ((name, f"{general(starts[name])} +/- {general(sd)}") for name, sd in priors.items())
        yield from block("PRIOR", labelled(pairs))
    past, future = np.flatnonzero(~history.forecast), np.flatnonzero(history.forecast)
    if len(past):
        yield from block("PARAMETERS, FROM THE READINGS SO FAR", _lines(record, history, space.names, past))
        if any(np.isnan(history.errors[name][past]).any() for name in space.names):
            yield path(
                "  A value with no standard error is not an estimate: the readings so far do not fix it."
            )
        yield from block("STATES, FROM THE READINGS SO FAR", _lines(record, history, quantities, past))
    final = {key: parameters[key] for key in ("name", "estimate")}
    final |= {"std error": _shown(record, parameters["std_error"], np.abs(parameters["estimate"]))}
    final |= {"95% from": parameters["lower"], "95% to": parameters["upper"]}
    heading = f"ESTIMATES AT THE LAST READING, {record.variable} = {general(record.times[-1], 10)}"
    held = dict(
        zip(list(final)[1:], map(marks.__getitem__, ("estimate", "std_error", "lower", "upper")), strict=True)
    )
    yield from block(heading, table_lines(final, {"std error": lambda v: scientific(v, 2)}, within=held))
    if len(future):
        yield from block("FORECAST", _lines(record, history, quantities, future))


def _shown(record: Observations, errors: Array, sizes: Any) -> Array:
    """Errors from the scatter of exact data are those of the solver, and differ between machines."""
    absolute = record.problem.known_sigma and not record.problem.estimated
    return denoised(errors, (1e-12 if absolute else record.problem.tolerance) * sizes)


def _marks(values: Array, errors: Array, tolerance: float) -> tuple[Within, Within]:
    """For a column and its errors. In steps of four, so that most rows of a golden share a tolerance."""
    noise = BOTH_RUNS * tolerance * np.abs(values[np.isfinite(errors + values)]).max(initial=0)
    moves = 4.0 ** np.round(np.log(_UPDATE_ERROR * errors + 1e-300) / np.log(4))
    unknown = np.where(np.isnan(errors), np.inf, noise)
    return Within(np.fmax(moves, unknown)), Within(unknown, _UPDATE_ERROR)


def _lines(
    record: Observations, history: FilterTables, names: Sequence[str], rows: NDArray[np.intp]
) -> Iterator[str]:
    count = len(rows)
    rows = rows[np.linspace(0, count - 1, min(count, MAX_PRINTED_ROWS)).round().astype(int)]
    for first in range(0, len(names), _PAIRS_ACROSS):
        table = {record.variable: history.values[record.variable][rows]}
        formats: dict[str, Callable[[Any], str]] = {record.variable: lambda v: general(v, 10)}
        marks = {}
        for name in names[first : first + _PAIRS_ACROSS]:
            values, beside = history.values[name][rows], f"+/- {name}"
            table[name] = values
            table[beside] = _shown(record, history.errors[name][rows], np.nan_to_num(np.abs(values)))
            formats |= {name: lambda v: scientific(v, 3, 11), beside: lambda v: scientific(v, 1)}
            marks[name], marks[beside] = _marks(values, history.errors[name][rows], record.problem.tolerance)
        yield from [""] * bool(first)
        yield from table_lines(table, formats, within=marks)
    if count > len(rows):
        yield f"  These are {len(rows)} of {count} rows; `--format csv` gives them all."


def history_panels(record: Observations, history: FilterTables) -> list[Panel]:
    """Each measured quantity with its readings, a few other quantities, and each parameter."""
    readings, t = record.readings, history.values[record.variable]
    measured, parameters = readings.sample.quantities, record.problem.space.names
    others = [name for name in record.model.quantities if name not in measured][:_MOST_UNMEASURED_PANELS]
    past = np.flatnonzero(~history.forecast)
    future = slice(past[-1], None)
    panels = []
    for name in (*measured, *others, *parameters):
        y, half = history.values[name], 2 * history.errors[name]
        y = np.where(np.isnan(half), np.nan, y) if np.isfinite(half).any() else y
        own = readings.columns == (measured.index(name) if name in measured else -1)
        low, high = _limits(y, half, past[int(_SETTLING * len(past))], readings.values[own])
        rows = past if name in parameters else slice(None)
        lower, upper = (np.clip(y + sign * half, low, high)[rows] for sign in (-1, 1))
        y = np.where((y < low) | (y > high), np.nan, y)
        series = [
            Series("estimate", t[past], y[past], group=name),
            Series("± 2 std errors", t[rows], lower, "band", upper, name),
        ]
        if name not in parameters and history.forecast.any():
            series.append(Series("forecast", t[future], y[future], "dashed", group=name))
        if own.any():
            series.append(
                Series("data", record.reading_times[own], readings.values[own], "points", group=name)
            )
        panels.append(Panel(record.variable, name, series))
    return panels


def _limits(y: Array, half: Array, settled: int, data: Array) -> tuple[float, float]:
    """The first estimates can be so wild that they would flatten all the rest."""
    late = np.concatenate([y[settled:], data])
    late, widths = late[np.isfinite(late)], half[settled:][np.isfinite(half[settled:])]
    if not len(late):
        return -np.inf, np.inf
    margin = np.ptp(late) / 2 + (max(3 * np.median(widths), 1.5 * widths[-1]) if len(widths) else 0)
    return (late.min() - margin, late.max() + margin) if margin else (-np.inf, np.inf)
