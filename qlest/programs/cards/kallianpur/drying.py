"""Kallianpur 1978, Part II: the diffusivity of drying concrete, from readings of its humidity.

The iteration is that of `fit`: the thesis's superposition, on the logarithms, with bounds and step control.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.forward.model import ForwardModel
from qlest.estimation.problem import Problem
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.cards.kallianpur.crank_nicolson import CrankNicolson
from qlest.programs.cards.kallianpur.drying_deck import KEYS, Drying, read
from qlest.programs.fit import program as fit
from qlest.report.layout import block, fixed, general, in_rows, labelled, table_lines
from qlest.report.marks import BOTH_RUNS, Within, path, within
from qlest.report.result import Outcome, Table

_PER_LINE = 9
_STARTS = 6  # for a fit that ends on a bound, where a sharp law on a coarse mesh has false minima
_ROUGH = 0.01  # of an estimate: the change with half the steps that brings a warning, if it is significant
_WRONG = 0.05  # of the largest reading: the change of a fitted value that makes the fit no result


def solve(spec: Drying, context: Context[Drying]) -> Outcome:
    """A fit that fails keeps its listing."""
    problem = spec.fit.problem
    found, scheme = fit.solve(spec.fit, context), problem.experiments[0].model.forward_of(CrankNicolson)
    if scheme and not found.failure and _is_on_a_bound(problem, found):
        found = fit.solve(replace(spec.fit, starts=_STARTS), context)
    if spec.prints_basis:
        found = replace(found, tables={**found.tables, "basis": _basis(problem, found.tables["iterations"])})
    if scheme and not found.failure:
        found = _with_half_the_steps(problem, scheme, found)
    if found.failure:
        return replace(found, text=lambda: _listing(found.tables, problem))
    values = dict(found.values)
    if spec.ambient is not None:
        beta, error = (np.asarray(found.tables["parameters"][key])[1] for key in ("estimate", "std_error"))
        values["critical_humidity"] = 1 - (1 - spec.ambient) / beta
        values["critical_humidity_std_error"] = (1 - spec.ambient) / beta**2 * error
    return replace(found, values=values, text=lambda: _report(spec, found.tables, values, found.within))


def _is_on_a_bound(problem: Problem, found: Outcome) -> bool:
    bounds = [problem.space.lower, problem.space.upper]
    return bool(np.isclose(found.tables["parameters"]["estimate"], bounds, rtol=1e-9, atol=0).any())


def _at_readings(problem: Problem, forward: ForwardModel, parameters: Array) -> tuple[Array, Array]:
    """The model's values, and their sensitivities."""
    readings = problem.experiments[0].readings
    found = forward.predict(readings.sample, parameters, None, problem.tolerance)
    return found.values[readings.rows, readings.columns], found.sensitivities[readings.rows, readings.columns]


def _basis(problem: Problem, history: Table) -> Table:
    """For each iteration and reading: the field that it linearises about, the particular solution, the
    homogeneous one of each parameter, and their superposition with the iteration's estimates.
    """
    (_, model, readings), names = problem.experiments[0], problem.space.names
    points, places = (
        np.column_stack([history[name] for name in names]),
        [x[readings.rows] for x in readings.sample.points.values()],
    )
    parts = []
    for before, after in zip(points, points[1:] if len(points) > 1 else points, strict=False):
        field, homogeneous = _at_readings(problem, model.forwards[0], before)
        particular = field - homogeneous @ before
        parts.append([*places, field, particular, *homogeneous.T, particular + homogeneous @ after])
    headings = "x", "t", "field", "particular", *names, "superposed"
    numbers = np.repeat(np.arange(1, len(parts) + 1), len(readings.rows))
    return {"iteration": numbers, **dict(zip(headings, np.hstack(parts), strict=True))}


def _with_half_the_steps(problem: Problem, scheme: CrankNicolson, found: Outcome) -> Outcome:
    """The outcome, with what one linear step on a finer grid says of its own."""
    estimates, errors = (np.asarray(found.tables["parameters"][key]) for key in ("estimate", "std_error"))
    finer, sensitivities = _at_readings(problem, scheme.halved(), estimates)
    changes = finer - np.asarray(found.tables["residuals"]["fitted"])
    largest, remedy = (
        float(np.abs(changes).max()),
        "Shorten the `time_steps` and raise `intervals`, or use `method: auto`.",
    )
    if largest > _WRONG * np.abs(problem.values).max():
        failure = SolverError(f"half the steps would change a fitted value by {general(largest, 2)}", remedy)
        return Outcome(
            tables={k: t for k, t in found.tables.items() if k in ("iterations", "basis")}, failure=failure
        )
    free = ~np.isnan(errors)
    moves = np.zeros(len(free))
    moves[free] = np.abs(np.linalg.lstsq(sensitivities[:, free], changes, rcond=None)[0])
    shares, warnings = np.where(moves > errors, moves / np.abs(estimates), 0.0), [*found.warnings]
    if shares.max() > _ROUGH:
        name = problem.space.names[shares.argmax()]
        warnings.append(
            f"Half the steps would change {name} by about {general(100 * shares.max(), 2)}%. {remedy}"
        )
    return replace(found, values={**found.values, "grid_change": largest}, warnings=warnings)


def _lines(values: Any) -> Iterator[str]:
    return in_rows([" " + fixed(value, 4, 9) for value in values], _PER_LINE)


def _listing(tables: Mapping[str, Table], problem: Problem) -> Iterator[str]:
    """The original's lines in its formats, under headings, which it had none of."""
    rows = np.column_stack([tables["iterations"][name] for name in problem.space.names])
    names = ", ".join(problem.space.names).upper()
    yield from block(f"STARTING {names}", ["".join(" " + fixed(value, 4, 8) for value in rows[0])])
    yield from block("DATA", _lines(problem.values))
    lines = [f"{n:4d}" + "".join(" " + fixed(v, 4, 11) for v in row) for n, row in enumerate(rows[1:], 1)]
    if "basis" in tables:
        basis = {
            name: np.reshape(column, (-1, len(problem.values))) for name, column in tables["basis"].items()
        }
        yield from block(
            "START FIELD",
            (within(line, Within(BOTH_RUNS * problem.tolerance)) for line in _lines(basis["field"][0])),
        )
        for n, line in enumerate(lines):
            solutions = [
                row for name in ("particular", *problem.space.names) for row in _lines(basis[name][n])
            ]
            heading = f"ITERATION {n + 1}: PARTICULAR SOLUTION, HOMOGENEOUS SOLUTIONS, ESTIMATES AND FIT"
            yield from path(block(heading, [*solutions, line, *_lines(basis["superposed"][n])]))
    yield from path(block(f"ITERATION, {names}", lines))


def _report(
    spec: Drying,
    tables: Mapping[str, Table],
    values: Mapping[str, Any],
    marks: Mapping[str, Mapping[str, Within]],
) -> Iterator[str]:
    yield from _listing(tables, spec.fit.problem)
    fitted = np.asarray(tables["residuals"]["fitted"])
    allowed = Within(marks["residuals"]["fitted"].absolute.max())
    yield from block("FIT", (within(row, allowed) for row in _lines(fitted)))
    residuals = tables["residuals"]
    readings = {"x": residuals["x"], "t": residuals["t"], "data": residuals["observed"], "fit": fitted}
    yield from block("READINGS", _table(readings, {"fit": allowed}))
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
        yield from block("SOLUTION", _table(table, marks["solution"]))


def _table(table: Table, marks: Mapping[str, Within]) -> Iterator[str]:
    formats = dict.fromkeys(table, lambda v: fixed(v, 4, 8)) | dict.fromkeys("xt", general)
    return table_lines(table, formats, keys=2, within=marks)


PROGRAM = Program(
    about="Kallianpur 1978, Part II: alpha, beta and gamma of the Bažant-Najjar diffusivity of concrete, "
    "from readings of the humidity in a drying slab.",
    keys=KEYS,
    read=read,
    solve=solve,
    path_is_result=lambda spec: False,
)
