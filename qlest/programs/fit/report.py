"""The text report of a fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from qlest.estimation.objective import Attempt
from qlest.estimation.search import GIVEN
from qlest.programs.fit.deck import Fit
from qlest.report.layout import (
    MISSING,
    block,
    bound,
    denoised,
    fixed,
    general,
    labelled,
    scientific,
    table_lines,
    wrapped,
)
from qlest.report.marks import PATH, Within, path, within
from qlest.report.result import Table

MAX_PRINTED_ROWS = 1000
_MAX_PRINTED_ITERATIONS = 24
_HEADINGS = {"std_error": "std error", "lower": "95% from", "upper": "95% to"}

Marks = Mapping[str, Mapping[str, Within]]  # by table, and then by column


def failure_lines(spec: Fit, attempt: Attempt, history: Table) -> Iterator[str]:
    yield from spec.echo
    yield from path(block("DATA", (line for note in spec.notes for line in wrapped(note, "  "))))
    yield from path(block("ITERATIONS", _iteration_lines(attempt, history)))


def report_lines(
    spec: Fit, attempt: Attempt, values: Mapping[str, Any], tables: Mapping[str, Table], marks: Marks
) -> Iterator[str]:
    yield from failure_lines(spec, attempt, tables["iterations"])
    exact = values["ssr"] <= _least_sum(attempt)
    parameters = dict(tables["parameters"])
    first = {_heading(key): parameters.pop(key) for key in ("name", "estimate", *_HEADINGS)}
    errors = {"std error": (lambda v: bound(v, 1e-300)) if exact else lambda v: scientific(v, 2)}
    held = {_heading(key): allowed for key, allowed in marks["parameters"].items()}
    held |= {"std error": PATH} if exact else {}
    yield from block("ESTIMATES", table_lines(first, errors, within=held))
    if parameters:
        others = {_heading(key): column for key, column in parameters.items()}
        formats = dict.fromkeys(others, lambda v: scientific(v, 3))
        yield from block(
            "OTHER 95% INTERVALS", table_lines({"name": first["name"], **others}, formats, within=held)
        )
    if len(spec.problem.space.names) > 1:
        formats = dict.fromkeys(spec.problem.space.names, lambda v: fixed(v, 3, 6))
        yield from block(
            "CORRELATIONS", table_lines(tables["correlations"], formats, within=marks["correlations"])
        )
    yield from block("FIT", labelled(_summary(spec, attempt, values, exact, marks["values"])))
    if "sigma" in tables:
        yield from block(
            "ESTIMATED NOISE",
            table_lines(tables["sigma"], {"sigma": lambda v: scientific(v, 3)}, within=marks["values"]),
        )
    for name, heading in (("residuals", "DATA AND FIT"), ("solution", "SOLUTION"), ("band", "95% BAND")):
        if name in tables:
            yield from block(heading, _long_table_lines(spec, name, tables[name], marks[name]))


def _heading(key: str) -> str:
    return _HEADINGS.get(key) or key.replace("_lower", " from").replace("_upper", " to")


def _least_sum(attempt: Attempt) -> float:
    """A sum of squares below this is the error of the solution, and not of the data."""
    problem = attempt.objective.problem
    return float(np.sum((max(problem.tolerance / 10, 1e-9) * problem.weights * problem.values) ** 2))


def _iteration_lines(attempt: Attempt, history: Table) -> Iterator[str]:
    if attempt.origin != GIVEN:
        yield from wrapped(f"From {attempt.origin}.", "  ")
    least, (label, ssr, *_) = _least_sum(attempt), history
    sums = np.asarray(history[ssr])
    if attempt.objective.problem.estimated and (sums[1:] > 1.001 * sums[:-1] + least).any():
        yield "  With sigmas estimated, it is the likelihood that improves, and ssr may rise."
    count, half = len(attempt.path), _MAX_PRINTED_ITERATIONS // 2
    shown = np.union1d(np.arange(min(half, count)), np.arange(max(count - half, 0), count))
    columns = {name: np.asarray(column)[shown] for name, column in history.items()}
    formats: dict[str, Callable[[Any], str]] = dict.fromkeys(history, lambda v: scientific(v, 3, 10))
    formats |= {label: str, ssr: lambda v: scientific(v) if v > least else bound(least, 1e-300)}
    yield from table_lines(columns, formats)


def _summary(
    spec: Fit, attempt: Attempt, values: Mapping[str, Any], exact: bool, marks: Mapping[str, Within]
) -> Iterator[tuple[str, object]]:
    def held(key: str, text: str) -> str:
        return within(text, marks[key]) if key in marks else text

    problem = spec.problem
    kind = "weighted " if (problem.weights != 1).any() else ""
    name = f"{kind}sum of squares" if problem.loss == "squares" else f"{kind}sum of the {problem.loss} loss"
    yield name, path(bound(_least_sum(attempt), 1e-300)) if exact else held("ssr", scientific(values["ssr"]))
    yield "values used", values["values_used"]
    yield "degrees of freedom", held("degrees_of_freedom", str(values["degrees_of_freedom"]))
    if not problem.estimated and problem.loss == "squares" and not exact:
        label = f"{kind}residual deviation"
        yield (
            path(label) if marks["residual_sd"] == PATH else label,
            held("residual_sd", scientific(values["residual_sd"], 3)),
        )
    yield "AIC", path(MISSING) if exact else held("aic", fixed(values["aic"], 2))
    if spec.starts > 1:
        yield path("starts that reached it"), f"{values['starts_agreeing']} of {values['starts']}"


def _long_table_lines(spec: Fit, name: str, table: Table, marks: Mapping[str, Within]) -> Iterator[str]:
    problem = spec.problem
    variables = {variable for each in problem.experiments for variable in each.model.variables}
    columns = {header: np.asarray(column) for header, column in table.items()}
    count = len(next(iter(columns.values())))
    formats: dict[str, Callable[[Any], str]] = dict.fromkeys(variables, lambda v: general(v, 10))
    noise = max(problem.tolerance / 1000, 1e-12)  # digits below this share differ between machines
    if name == "residuals":
        marks = {f"{header}." if header in variables else header: mark for header, mark in marks.items()}
        fitted, residual, weighted, weight = (
            f"{header}." if header in variables else header
            for header in ("fitted", "residual", "weighted", "weight")
        )
        floors = noise * problem.sizes(problem.values)[problem.column_of]
        columns[fitted] = denoised(columns[fitted], floors)
        columns[residual] = denoised(columns[residual], 100 * floors)
        formats |= {residual: lambda v: scientific(v, 2), weight: lambda v: fixed(v, 2)}
        formats[weighted] = formats[weight if problem.known_sigma else residual]
    else:
        for header, column in columns.items():
            if column.dtype.kind == "f" and header not in variables and not problem.is_exact:
                columns[header] = denoised(column, noise * np.abs(np.nan_to_num(column)).max())
    keys = len(variables) + bool(problem.experiments[0].name)
    shown = {header: column[:MAX_PRINTED_ROWS] for header, column in columns.items()}
    held = {
        header: mark._replace(absolute=np.broadcast_to(mark.absolute, count)[:MAX_PRINTED_ROWS])
        for header, mark in marks.items()
    }
    yield from table_lines(shown, formats, keys, held)
    if count > MAX_PRINTED_ROWS:
        yield f"  And {count - MAX_PRINTED_ROWS} more rows; `--format csv --table {name}` gives them all."
