"""Search, confirm, and assemble what a fit reports."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.criteria import criteria
from qlest.estimation.intervals import ProfileEnd, bootstrap, profiles
from qlest.estimation.objective import SCOUTING_PRECISION, Attempt, descend
from qlest.estimation.optimum import Optimum, optimum
from qlest.estimation.search import search
from qlest.estimation.statistics import CONFIDENCE
from qlest.estimation.uncertainty import Uncertainty, uncertainty
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.fit import tables as fit_tables
from qlest.programs.fit.accuracy import Leeway
from qlest.programs.fit.deck import Fit, read
from qlest.programs.fit.findings import advice, false_minimum, findings, listed
from qlest.programs.fit.keys import KEYS
from qlest.programs.fit.panels import fit_panels
from qlest.programs.fit.report import failure_lines, report_lines
from qlest.report.layout import general
from qlest.report.marks import path
from qlest.report.result import Outcome, Table

_PROFILE_RESTARTS = 4


def solve(spec: Fit, context: Context[Any]) -> Outcome:
    problem, space = spec.problem, spec.problem.space
    searched = search(problem, spec.starts, spec.seed, context.map)
    best = searched.best
    ends: list[ProfileEnd] = []
    if spec.profile:
        best, ends = _profiled(best, context)
    attempt = best.attempt
    if best.failure:
        return _failed(spec, attempt, best.failure)
    found = uncertainty(attempt)
    if failure := false_minimum(attempt, found, searched):
        return _failed(spec, attempt, failure)
    warnings = [*spec.warnings, *findings(best, found, searched, spec.starts)]
    parameters = fit_tables.parameter_table(attempt, found)
    if ends:
        limits = np.reshape([end.x for end in ends], (-1, 2))
        parameters["profile_lower"], parameters["profile_upper"] = map(space.parameters, limits.T)
        if unlimited := [
            name for name, pair in zip(space.names, limits, strict=True) if np.isnan(pair).any()
        ]:
            warnings.append(path(f"The profile found no limit on one side or both for {listed(unlimited)}."))
    if spec.bootstrap:
        replicates = bootstrap(attempt, found, spec.bootstrap, spec.seed, context.map)
        parameters |= _percentiles(replicates, found, warnings)
    tables: dict[str, Table] = {"parameters": parameters}
    accuracy = Leeway(attempt, found, best.corner is not None and not found.idle[best.corner])
    curves, curve_marks = fit_tables.curve_tables(spec, accuracy, warnings)
    tables |= curves
    tables |= {"residuals": fit_tables.residual_table(attempt)}
    tables |= {"correlations": fit_tables.correlation_table(space.names, found)}
    tables |= {"iterations": fit_tables.iteration_table(attempt)}
    if problem.estimated:
        tables["sigma"] = fit_tables.sigma_table(attempt, found)
    values: Mapping[str, Any] = {
        "ssr": attempt.state.ssr,
        "iterations": len(attempt.path) - 1,
        "values_used": len(problem.values),
        "degrees_of_freedom": found.freedom,
        "residual_sd": math.sqrt(attempt.state.ssr / found.freedom) if found.freedom > 0 else math.nan,
        **criteria(attempt)._asdict(),
        "starts": searched.tried,
        "starts_agreeing": searched.agreeing,
    }
    marks = {
        "parameters": accuracy.parameters(parameters),
        "correlations": accuracy.correlations(),
        "values": accuracy.values(),
        "residuals": accuracy.residuals(),
        **dict.fromkeys(curves, curve_marks),
    }
    return Outcome(
        values,
        tables,
        lambda: report_lines(spec, attempt, values, tables, marks),
        lambda: fit_panels(spec, attempt, found),
        warnings,
        within=marks,
    )


def _profiled(best: Optimum, context: Context[Any]) -> tuple[Optimum, list[ProfileEnd]]:
    """A profile that runs into a deeper valley has shown that the fit was not done."""
    ends: list[ProfileEnd] = []
    for _ in range(_PROFILE_RESTARTS):
        attempt = best.attempt
        if best.failure or math.isnan((found := uncertainty(attempt)).sigma):
            return best, []
        ends = profiles(attempt, found, range(len(attempt.x)), context.map)
        lower = next((end.lower_point for end in ends if end.lower_point is not None), None)
        if lower is None:
            return best, ends
        with suppress(SolverError):
            origin = "a better point, which a profile found"
            best = optimum(descend(attempt.objective, lower, SCOUTING_PRECISION, 200, origin))
    cause = "the profiles keep finding better points, so this is not the optimum"
    return best._replace(failure=SolverError(cause, "Search more widely with `starts`.")), []


def _percentiles(replicates: Array, found: Uncertainty, warnings: list[str]) -> dict[str, Array]:
    good = replicates[~np.isnan(replicates).any(axis=1)]
    if len(good) < len(replicates):
        warnings.append(
            path(
                f"{len(replicates) - len(good)} of the {len(replicates)} bootstrap refits failed, and are "
                "left out."
            )
        )
    limits = np.full((2, replicates.shape[1]), np.nan)
    if 2 * len(good) > len(replicates):
        limits = np.quantile(good, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2], axis=0)
    # Refits leave an undetermined parameter where it was, which would pass for a narrow interval.
    limits[:, np.isnan(found.errors) & ~found.on_bound] = np.nan
    return {"bootstrap_lower": limits[0], "bootstrap_upper": limits[1]}


def _failed(spec: Fit, attempt: Attempt, failure: SolverError) -> Outcome:
    pairs = zip(spec.problem.space.names, attempt.state.parameters, strict=True)
    point = ", ".join(f"{name} = {general(value, 4)}" for name, value in list(pairs)[:12])
    remedy = f"{advice(attempt, failure)} The best point, which is not an estimate: {point}."
    history = fit_tables.iteration_table(attempt)
    tables: dict[str, Table] = {
        "best_point": {"name": spec.problem.space.names, "value": attempt.state.parameters},
        "iterations": history,
    }
    return Outcome(
        {}, tables, lambda: failure_lines(spec, attempt, history), failure=SolverError(failure.cause, remedy)
    )


PROGRAM = Program(
    "Estimate the parameters of differential equations, or of plain formulas, from measurements. The "
    "report says how well the data determine each one.",
    KEYS,
    read,
    solve,
    path_is_result=lambda spec: False,
)
