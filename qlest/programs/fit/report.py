"""The text report of a fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from qlest.estimation.objective import Attempt
from qlest.estimation.search import GIVEN
from qlest.estimation.uncertainty import interval_freedom
from qlest.numerics.arrays import Indices, Mask
from qlest.programs.fit.deck import Fit
from qlest.programs.fit.tables import FEW_PARAMETERS, listed_parameters
from qlest.report.layout import (
    MISSING,
    block,
    bound,
    denoised,
    fixed,
    general,
    labelled,
    listed,
    scientific,
    table_lines,
    wrapped,
)
from qlest.report.marks import PATH, Within, path, within
from qlest.report.result import Table

MAX_PRINTED_ROWS = 1000
_MAX_PRINTED_ITERATIONS = 24
_HEADINGS = {"std_error": "std error", "lower": "95% from", "upper": "95% to"}
_LONG_TABLES = {
    "residuals": "DATA AND FIT",
    "solution": "SOLUTION",
    "band": "95% BAND",
    "prediction": "95% OF NEW READINGS",
}
_QUANTILES = {"least": 0, "quartile 1": 0.25, "median": 0.5, "quartile 3": 0.75, "greatest": 1}

Marks = Mapping[str, Mapping[str, Within]]  # by table, and then by column


def failure_lines(spec: Fit, attempt: Attempt, history: Table) -> Iterator[str]:
    """What there is to say of any fit, even one that failed."""
    yield from spec.echo
    yield from path(block("DATA", (line for note in spec.notes for line in wrapped(note, "  "))))
    if spec.problem.iterations:
        yield from path(block("ITERATIONS", _iteration_lines(attempt, history)))


def report_lines(
    spec: Fit, attempt: Attempt, values: Mapping[str, Any], tables: Mapping[str, Table], marks: Marks
) -> Iterator[str]:
    """The whole report of a fit that succeeded."""
    problem = spec.problem
    yield from failure_lines(spec, attempt, tables["iterations"])
    exact = values["ssr"] <= _least_sum(attempt)
    shown = listed_parameters(problem)
    if problem.iterations:
        yield from _estimate_lines("ESTIMATES", tables["parameters"], marks["parameters"], shown, exact)
    elif problem.space.names:
        starts: Table = {"name": problem.space.names, "start": problem.space.start}
        yield from block("PARAMETERS, AS GIVEN AND NOT FITTED", table_lines(starts))
    rows = np.arange(len(spec.derived.rows))
    is_own = np.array([row.label != row.name and len(rows) > FEW_PARAMETERS for row in spec.derived.rows])
    if "derived" in tables:
        yield from _estimate_lines("DERIVED", tables["derived"], marks["derived"], rows[~is_own], exact)
    if own := _own_rows(spec, shown, is_own):
        yield from _by_experiment(spec, own, tables, marks)
    if len(shown) > 1 and "correlations" in tables:
        formats = dict.fromkeys((problem.space.names[j] for j in shown), lambda v: fixed(v, 3, 6))
        yield from block(
            "CORRELATIONS", table_lines(tables["correlations"], formats, within=marks["correlations"])
        )
    yield from block("FIT", labelled(_summary(spec, attempt, values, exact, marks["values"])))
    if "sigma" in tables:
        yield from block(
            "ESTIMATED NOISE",
            table_lines(tables["sigma"], {"sigma": lambda v: scientific(v, 3)}, within=marks["values"]),
        )
    yield from path(block("METHOD", _method_lines(spec, values)))
    for name, heading in _LONG_TABLES.items():
        if name in tables:
            yield from block(heading, _long_table_lines(spec, name, tables[name], marks[name]))


def _rows_of(marks: Mapping[str, Within], count: int, rows: Indices | slice) -> dict[str, Within]:
    return {k: m._replace(absolute=np.broadcast_to(m.absolute, count)[rows]) for k, m in marks.items()}


def _estimate_lines(
    heading: str, table: Table, marks: Mapping[str, Within], rows: Indices, exact: bool
) -> Iterator[str]:
    """These rows of the parameters, or of the derived quantities; then any other intervals."""
    if not len(rows):
        return
    columns = {_heading(key): np.asarray(column)[rows] for key, column in table.items()}
    held = {_heading(key): mark for key, mark in _rows_of(marks, np.size(table["name"]), rows).items()}
    held |= {"std error": PATH} if exact else {}
    first = {key: columns.pop(key) for key in ("name", "estimate", *_HEADINGS.values())}
    errors = {"std error": (lambda v: bound(v, 1e-300)) if exact else lambda v: scientific(v, 2)}
    yield from block(heading, table_lines(first, errors, within=held))
    if columns:
        formats = dict.fromkeys(columns, lambda v: scientific(v, 3))
        others = "OTHER 95% INTERVALS" + f", {heading}" * (heading != "ESTIMATES")
        yield from block(others, table_lines({"name": first["name"], **columns}, formats, within=held))


def _own_rows(spec: Fit, shown: Indices, is_own: Mask) -> dict[str, tuple[str, Indices]]:
    """For each name that was left out for having a value in each of many experiments: its table and rows."""
    problem, found = spec.problem, {}
    if problem.iterations and len(shown) < len(problem.space.names):
        for j in np.flatnonzero(problem.is_own):
            found[problem.declared[j]] = "parameters", np.flatnonzero(problem.declared_as == j)
    names = np.array([row.name for row in spec.derived.rows])
    for name in dict.fromkeys(names[is_own].tolist() if len(names) else ()):
        found[name] = "derived", np.flatnonzero(names == name)
    return found


def _by_experiment(
    spec: Fit, own: Mapping[str, tuple[str, Indices]], tables: Mapping[str, Table], marks: Marks
) -> Iterator[str]:
    """A line for each experiment, after a summary of them all."""
    columns: dict[str, Any] = {"experiment ": [each.name for each in spec.problem.experiments]}
    held, formats = {}, {}
    for name, (table, rows) in own.items():
        allowed = _rows_of(marks[table], np.size(tables[table]["name"]), rows)
        for key, header in ("estimate", name), ("std_error", f"{name} error"):
            columns[header], held[header] = np.asarray(tables[table][key])[rows], allowed[key]
        formats[f"{name} error"] = lambda v: scientific(v, 2)
    known = [columns[name][~np.isnan(columns[name])] for name in own]
    quantiles = np.array([np.quantile(x if len(x) else np.nan, list(_QUANTILES.values())) for x in known])
    summary = {"name": list(own), **dict(zip(_QUANTILES, quantiles.T, strict=True))}
    digits = dict.fromkeys(_QUANTILES, lambda v: scientific(v, 3))
    yield from path(block("OVER THE EXPERIMENTS", table_lines(summary, digits)))
    yield from block("BY EXPERIMENT", table_lines(columns, formats, within=held))
    sources = listed([f"`--table {table}`" for table in dict.fromkeys(table for table, _ in own.values())])
    yield path(f"  For the intervals, use `--format csv` with {sources}.")


def _method_lines(spec: Fit, values: Mapping[str, Any]) -> Iterator[str]:
    problem = spec.problem
    likelihood = "; ".join(spec.likelihood) + "."
    if problem.loss != "squares":
        likelihood = f"none, since the {problem.loss} loss is minimised. But for outliers, {likelihood}"
    likelihood += " A censored reading counts by its chance of lying beyond its limit." * bool(
        problem.sides.any()
    )
    likelihood += " With priors, the estimates are the posterior mode." * bool(len(problem.priors.places))
    yield from wrapped(likelihood, "  likelihood  ")
    if problem.iterations:
        basis = "the information of the linearised model"
        if problem.is_noise_known:
            errors = f"from {basis}, with the noise taken as known. Intervals use the normal distribution."
        else:
            freedom = interval_freedom(problem, values["degrees_of_freedom"])
            basis = "Huber's formula" if problem.loss != "squares" else f"{basis}, scaled by the residuals"
            errors = f"from {basis}. Intervals use Student's t on {freedom} degrees of freedom."
        errors += " Derived quantities follow by the delta method." * bool(spec.derived.rows)
        yield from wrapped(errors, "  errors      ")
    kind = "the estimates, in standard errors" if problem.is_exact else "the solution, relative to its size"
    share = 10 * problem.tolerance if problem.is_exact else problem.tolerance
    yield f"  tolerance   {general(share)} for {kind}."


def _heading(key: str) -> str:
    return _HEADINGS.get(key) or key.replace("_lower", " from").replace("_upper", " to")


def _least_sum(attempt: Attempt) -> float:
    """A sum of squares below this is the error of the solution, and not of the data."""
    problem = attempt.objective.problem
    sizes = problem.weights * np.where(problem.is_logarithmic, 1.0, problem.transformed)
    return float(np.sum((max(problem.tolerance / 10, 1e-9) * sizes) ** 2))


def _iteration_lines(attempt: Attempt, history: Table) -> Iterator[str]:
    if attempt.origin != GIVEN:
        yield from wrapped(f"From {attempt.origin}.", "  ")
    least, (label, ssr, *_) = _least_sum(attempt), history
    sums = np.asarray(history[ssr])
    if not attempt.objective.problem.is_least_squares and (sums[1:] > 1.001 * sums[:-1] + least).any():
        yield "  It is the likelihood that improves, and ssr may rise."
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
    name += " of logarithms" * bool(problem.is_logarithmic.all())
    name = "deviance" if problem.is_count.all() else name
    yield name, path(bound(_least_sum(attempt), 1e-300)) if exact else held("ssr", scientific(values["ssr"]))
    yield "values used", values["values_used"]
    yield "degrees of freedom", held("degrees_of_freedom", str(values["degrees_of_freedom"]))
    if problem.is_least_squares and problem.loss == "squares" and not exact:
        label = f"{kind}residual deviation"
        yield (
            path(label) if marks["residual_sd"] == PATH else label,
            held("residual_sd", scientific(values["residual_sd"], 3)),
        )
    unbounded = exact and not problem.is_noise_known  # the likelihood grows as the estimated sigma shrinks
    for key, label in {
        "aic": "AIC",
        "aicc": "AICc",
        "bic": "BIC",
        "log_likelihood": "log-likelihood",
    }.items():
        yield label, path(MISSING) if unbounded else held(key, fixed(values[key], 2))
    if spec.starts > 1:
        yield path("starts that reached it"), f"{values['starts_agreeing']} of {values['starts']}"


def _long_table_lines(spec: Fit, name: str, table: Table, marks: Mapping[str, Within]) -> Iterator[str]:
    problem = spec.problem
    variables = {variable for each in problem.experiments for variable in each.model.variables}
    columns = {header: np.asarray(column) for header, column in table.items()}
    count = len(next(iter(columns.values())))
    formats: dict[str, Callable[[Any], str]] = dict.fromkeys(
        variables, lambda v: general(v, 10).replace("INF", "∞")
    )
    noise = max(problem.tolerance / 1000, 1e-12)  # digits below this share differ between machines
    if name == "residuals":
        marks = {f"{header}." if header in variables else header: mark for header, mark in marks.items()}
        fitted, residual, weighted, weight = (
            f"{header}." if header in variables else header
            for header in ("fitted", "residual", "weighted", "weight")
        )
        if "censored" in columns and "censored" not in variables:
            columns["censored"] = np.where(columns["censored"] == "", "=", columns["censored"])
        floors = noise * problem.sizes(problem.values)[problem.column_of]
        columns[fitted] = denoised(columns[fitted], floors)
        columns[residual] = denoised(columns[residual], 100 * floors)
        formats |= {residual: lambda v: scientific(v, 2), weight: lambda v: fixed(v, 2)}
        formats[weighted] = formats[weight if problem.is_standardised else residual]
    else:
        for header, column in columns.items():
            if column.dtype.kind == "f" and header not in variables and not problem.is_exact:
                columns[header] = denoised(column, noise * np.abs(np.nan_to_num(column)).max())
    keys = len(variables) + bool(problem.experiments[0].name)
    shown = {header: column[:MAX_PRINTED_ROWS] for header, column in columns.items()}
    yield from table_lines(shown, formats, keys, _rows_of(marks, count, slice(MAX_PRINTED_ROWS)))
    if count > MAX_PRINTED_ROWS:
        yield f"  And {count - MAX_PRINTED_ROWS} more rows; `--format csv --table {name}` gives them all."
