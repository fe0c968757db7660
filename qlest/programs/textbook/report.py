"""The report of a named method."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlest.errors import counted
from qlest.model.system import System
from qlest.numerics.arrays import Array
from qlest.numerics.refinement import richardson
from qlest.programs.common.ode_report import (
    PLOT_POINTS,
    curve_panels,
    error_table,
    solution_table,
    undefined_warnings,
)
from qlest.programs.textbook.keys import Method
from qlest.programs.textbook.refinement import ROUGH, Measured, Reference, observed_orders
from qlest.report.layout import (
    NOISE,
    block,
    bound,
    denoised,
    fixed,
    general,
    labelled,
    scientific,
    table_lines,
)
from qlest.report.marks import Within, within
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome, Table
from qlest.solvers.marching.driver import Firing
from qlest.solvers.textbook.integrator import March, MersonAttempt

# More digits than the answer deserves: they are for checking the method's own arithmetic.
DECIMALS = 8
MAX_TRACED_ATTEMPTS = 2000
_PILED_UP = 100  # tolerances
_MAX_MARKED_NODES = 65
_SAME_TIME = 1e-9  # relative
_NAMES = {
    "euler": "explicit Euler",
    "implicit-euler": "implicit Euler",
    "rk4": "classical Runge-Kutta",
    "gill": "Runge-Kutta-Gill",
    "merson": "Runge-Kutta-Merson",
    "finite-difference": "central differences",
}


@dataclass(frozen=True)
class Printout:
    """What is to be printed, and of which model."""

    system: System
    output: Array
    echo: tuple[str, ...]


def digits(value: float) -> str:
    """A number as the named methods print it."""
    return scientific(value, DECIMALS, DECIMALS + 7)


def rounded(column: Any, noise: Array) -> Array:
    """With zeros for the digits that are only rounding, as in a small difference of large numbers."""
    unit = 10 ** np.ceil(np.log10(np.fmax(noise, 1e-290)))
    return np.where(np.abs(column) < 10**DECIMALS * unit, np.round(column / unit) * unit, column)


def lines_of(table: Table, keys: int = 1) -> Iterator[str]:
    """A table whose `keys` first columns are counts or coordinates."""
    formats: dict[str, Any] = {name: digits for name, c in table.items() if np.asarray(c).dtype.kind == "f"}
    return table_lines(table, formats | dict.fromkeys(list(table)[:keys], lambda x: general(x, 10)), keys)


def state_table(system: System, points: Array, rows: Array, like: Array | None = None) -> dict[str, Array]:
    """The states alone, without what rounding leaves of a zero among these rows, or rows `like` them."""
    rows = rows[:, : len(system.states)]
    rows = denoised(rows, NOISE * np.median(np.abs(rows if like is None else like), axis=0))
    return dict(zip((system.variable, *system.states), (points, *rows.T), strict=True))


def stacked(label: str, tables: Sequence[Mapping[str, Array]], first: int = 1) -> dict[str, Any]:
    """Tables with the same columns, one below the other and numbered."""
    numbers = np.repeat(np.arange(len(tables)) + first, [len(next(iter(t.values()))) for t in tables])
    return {label: numbers} | {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def march_facts(method: Method, system: System, march: March) -> list[tuple[str, object]]:
    """The counts that step control reports."""
    if not method.control:
        return []
    facts: list[tuple[str, object]] = [
        ("Steps accepted", len(march.path.nodes) - 1),
        ("Evaluations", march.evaluations),
    ]
    if len(system.states) > 1:
        facts.append(("Evaluations, counting each equation", march.evaluations * len(system.states)))
    return facts


def stage_table(system: System, attempts: Sequence[MersonAttempt]) -> dict[str, Any]:
    """A row for each evaluation of Merson's method. A stage that was outside has no slopes."""
    staged = [
        (n, a.verdict, stage) for n, a in enumerate(attempts[:MAX_TRACED_ATTEMPTS], 1) for stage in a.stages
    ]
    states = np.array([stage.y for *_, stage in staged])
    slopes = np.array([np.where(stage.outside, np.nan, stage.slopes) for *_, stage in staged])
    return {
        "attempt no.": np.array([number for number, *_ in staged]),
        "attempt result": np.array([verdict for _, verdict, _ in staged]),
        system.variable: np.array([stage.x for *_, stage in staged]),
        **dict(zip(system.states, np.where(np.isfinite(states), states, np.nan).T, strict=True)),
        **{f"d{y}/d{system.variable}": column for y, column in zip(system.states, slopes.T, strict=True)},
    }


def stage_lines(system: System, attempts: Sequence[MersonAttempt]) -> Iterator[str]:
    """The trace of Merson's method."""
    columns = list(stage_table(system, attempts).items())[2:]
    widths = [max(len(name), DECIMALS + 7) + 2 for name, _ in columns]
    yield from block("STAGES", ["".join(name.rjust(w) for (name, _), w in zip(columns, widths, strict=True))])
    rows = zip(*(column for _, column in columns), strict=True)
    for number, attempt in enumerate(attempts[:MAX_TRACED_ATTEMPTS], 1):
        yield f"  Attempt {number}, {attempt.verdict}"
        for _, row in zip(attempt.stages, rows, strict=False):
            yield "".join(digits(value).rjust(width) for value, width in zip(row, widths, strict=True))
    if len(attempts) > MAX_TRACED_ATTEMPTS:
        yield f"  The trace ends at the limit of {MAX_TRACED_ATTEMPTS} attempts."


def outcome(printout: Printout, method: Method, runs: Sequence[Measured]) -> Outcome:
    """The last run is the result; the others show its convergence."""
    system, output = printout.system, printout.output
    steps, answer, reference, error = runs[-1]
    tables = dict(answer.tables) | ({"refinement": _refinement_table(runs)} if len(runs) > 1 else {})

    def opening() -> Iterator[str]:
        yield from printout.echo
        name = (
            _NAMES[method.scheme] if method.name != "shooting" else f"shooting with {_NAMES[method.scheme]}"
        )
        facts = [("Method", name), *([("Steps", steps)] if steps else []), *answer.facts]
        yield from block("METHOD", labelled(facts))
        yield from answer.trace()
        if len(runs) > 1:
            yield from block("REFINEMENT", _refinement_lines(runs))

    path, parameters = answer.path, answer.parameters
    if answer.failure or path is None or reference is None:
        return Outcome(tables=tables, text=opening, failure=answer.failure)
    if answer.stop is not None:
        ahead = np.abs(output - system.span[0]) < (1 - _SAME_TIME) * abs(answer.stop - system.span[0])
        output = np.append(output[ahead], answer.stop)
    rows, better = path.at(output), _extrapolated(method, runs, output)
    tables = {"solution": (solution := solution_table(system, output, rows, parameters))} | tables
    estimates: dict[str, Any] = {"name": system.scope.parameters, "estimate": parameters}
    if len(parameters):
        tables["parameters"] = estimates | {"std_error": parameters * np.nan}
    if better:
        tables["extrapolated"] = solution_table(system, output, *better)
    fired = np.array([f.t for f in answer.firings]), np.array([f.y for f in answer.firings])
    numbers = {"event": np.array([firing.event + 1 for firing in answer.firings])}
    if answer.firings:
        tables["events"] = solution_table(system, *fired) | numbers

    def text() -> Iterator[str]:
        yield from opening()
        if len(parameters):
            yield from block("PARAMETERS", table_lines(estimates, {"estimate": digits}))
        yield from block("SOLUTION", lines_of(_shown(system, output, rows, parameters, reference)))
        if path.interpolates(output):
            how = "linearly" if path.slopes is None else "by cubics"
            yield f"  Points between nodes are interpolated {how}."
        if answer.firings:
            yield from block("EVENTS", lines_of(_shown(system, *fired, parameters, reference) | numbers))
        figures = [
            ("Error against the default method, relative to each variable's size", _error(error, reference))
        ]
        if better:
            lines = lines_of(_shown(system, output, *better, reference))
            yield from block(f"EXTRAPOLATED FROM {runs[-2].steps} AND {steps} STEPS", lines)
            figures.append(("The same, of the extrapolation", _error(reference.error(*better), reference)))
        yield from block("ACCURACY", labelled(figures))

    return Outcome(
        values={"estimated_error": error, "steps": len(path.nodes) - 1, **answer.values},
        tables=tables,
        text=text,
        panels=lambda: _panels(printout, runs[-1]),
        warnings=[
            *answer.warnings,
            *_warnings(method, error, reference),
            *_event_warnings(answer.firings, reference),
            *undefined_warnings(solution),
        ],
    )


def _extrapolated(method: Method, runs: Sequence[Measured], output: Array) -> tuple[Array, Array] | None:
    """Richardson's estimate for a step of zero, from the last two of the listed `steps`."""
    if len(method.steps) < 2:
        return None
    coarse, fine = runs[-2].answer, runs[-1].answer
    if (
        coarse.failure
        or coarse.path is None
        or fine.path is None
        or coarse.stop is not None
        or fine.stop is not None
    ):
        return None
    gain = (method.steps[-1] / method.steps[-2]) ** method.order
    rows = richardson(coarse.path.at(output), fine.path.at(output), gain)
    return rows, richardson(coarse.parameters, fine.parameters, gain)


def _shown(
    system: System, points: Array, rows: Array, parameters: Array, reference: Reference
) -> dict[str, Array]:
    """The solution without the digits that are only rounding."""
    table = solution_table(system, points, rows, parameters)
    noise = error_table(system, points, rows, NOISE / 10 * (rows * 0 + reference.sizes), parameters)
    return table | {name: rounded(table[name], noise[name]) for name in list(table)[1:]}


def _error(error: float, reference: Reference | None) -> str:
    if reference is None:
        return "failed"
    if reference.doubt:
        return "unknown"
    if not error > reference.floor:
        return bound(reference.floor)
    # The default method is the yardstick here, and its own error may tip the second digit.
    return within(scientific(error, 1), Within(reference.floor, 0.05))


def _refinement_table(runs: Sequence[Measured]) -> Table:
    return {
        "steps": [run.steps or 0 for run in runs],
        "error": [run.error for run in runs],
        "order": observed_orders(runs),
    }


def _refinement_lines(runs: Sequence[Measured]) -> Iterator[str]:
    table = {**_refinement_table(runs), "error": [_error(run.error, run.reference) for run in runs]}
    return table_lines(table, {"order": lambda order: fixed(order, 1)})


def _warnings(method: Method, error: float, reference: Reference) -> Iterator[str]:
    if reference.doubt:
        yield f"This is the method's answer, and may have no good digit: {reference.doubt}."
    elif error > ROUGH:
        yield "This is the method's answer, but it has no good digit as a solution. Take more `steps`."
    elif method.tolerance_is_stated and not method.control and error > max(method.tolerance, reference.floor):
        yield f"The error is above the tolerance of {general(method.tolerance)}. Take more `steps`."
    elif error <= reference.floor:
        if method.tolerance < reference.floor / 2 and not method.steps:
            yield f"The default method cannot confirm an error as small as {general(method.tolerance)}."
    elif method.control and not any(method.control.tolerances) and error > _PILED_UP * method.tolerance:
        yield "The errors of the steps have grown to far more than the tolerance of one. Tighten it."


def _event_warnings(firings: Sequence[Firing], reference: Reference) -> Iterator[str]:
    if len(firings) != len(reference.firings) and not reference.doubt:
        ours = counted(len(firings), "event")
        yield f"The method finds {ours}, and the default method {len(reference.firings)}."


def _panels(printout: Printout, run: Measured) -> list[Panel]:
    """The curves that the printed points are read from, with the nodes if they are few."""
    system, path, parameters = printout.system, run.answer.path, run.answer.parameters
    assert path
    points = np.union1d(
        np.linspace(path.nodes[0], path.nodes[-1], PLOT_POINTS), path.nodes[:: len(path.nodes) // 5000 + 1]
    )
    panels = curve_panels(solution_table(system, points, path.at(points), parameters))
    if len(path.nodes) > _MAX_MARKED_NODES or panels[0].ordered:
        return panels
    nodes = solution_table(system, path.nodes, path.rows, parameters)
    return [
        panel._replace(series=[*panel.series, Series("nodes", path.nodes, nodes[panel.y_label], "points")])
        for panel in panels
    ]
