"""Search, confirm, and assemble what a fit reports."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from qlest.errors import SolverError, counted
from qlest.estimation.bootstrap import bootstrap
from qlest.estimation.criteria import criteria
from qlest.estimation.experiments import spread_over
from qlest.estimation.objective import ROUGH_PRECISION, Attempt, descend
from qlest.estimation.optimum import Optimum, optimum
from qlest.estimation.profiles import REFIT_ITERATIONS, ProfileEnd, profiles
from qlest.estimation.search import Search, search
from qlest.estimation.statistics import CONFIDENCE
from qlest.estimation.uncertainty import Uncertainty, uncertainty, unfitted
from qlest.estimation.unfitted import at_the_start
from qlest.estimation.watch import Watch
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.fit import tables as fit_tables
from qlest.programs.fit.accuracy import Leeway
from qlest.programs.fit.comparison import closing
from qlest.programs.fit.curves import curve_tables
from qlest.programs.fit.deck import Fit, read
from qlest.programs.fit.findings import advice, false_minimum, findings
from qlest.programs.fit.keys import KEYS
from qlest.programs.fit.panels import fit_panels
from qlest.programs.fit.report import failure_lines, report_lines
from qlest.report.layout import general, listed
from qlest.report.marks import path
from qlest.report.result import Outcome, Table

_PROFILE_RESTARTS = 4

Intervals = dict[str, Array]  # by method: the two ends, for the parameters and then the derived quantities


def solve(spec: Fit, context: Context[Any]) -> Outcome:
    """A fit that fails keeps its history and its best point. One that is interrupted names that point."""
    watch = Watch(spec.problem.space, context.tell)
    try:
        with spread_over(context.map if context.has_workers else None, differentiate=spec.iterations != 0):
            return _fitted(spec, context, watch)
    except KeyboardInterrupt:
        if watch.parameters is None:
            raise
        point = _point(watch.space.names, watch.parameters, 7)
        raise KeyboardInterrupt(
            f"interrupted, so the fit is unfinished. The best point so far, which is not an estimate, has a "
            f"sum of squares of {general(watch.ssr, 7)}: {point}"
        ) from None


def _point(names: Sequence[str], values: Array, digits: int) -> str:
    return ", ".join(f"{name} = {general(value, digits)}" for name, value in zip(names, values, strict=False))


def _fitted(spec: Fit, context: Context[Any], watch: Watch) -> Outcome:
    if spec.iterations == 0:
        start = at_the_start(spec.problem)
        return _outcome(
            spec, Leeway(start, unfitted(start)), Search(Optimum(start), 1, 1), {}, [*spec.warnings]
        )
    with watch.kept():
        searched = search(spec.problem, spec.starts, spec.seed, context.map)
    best, ends = _profiled(spec, searched.best, context) if spec.profile else (searched.best, [])
    attempt = best.attempt
    if failure := best.failure or _beyond_the_limit(spec, attempt):
        return _failed(spec, attempt, failure)
    found = uncertainty(attempt)
    if failure := false_minimum(attempt, found, searched):
        return _failed(spec, attempt, failure)
    warnings = [*spec.warnings, *findings(best, found, searched, spec.starts)]
    intervals: Intervals = {"profile": _profile_limits(spec, ends, warnings)} if ends else {}
    if spec.bootstrap:
        replicates = bootstrap(attempt, found, spec.derived, spec.bootstrap, spec.seed, context.map)
        intervals["bootstrap"] = _percentiles(spec, replicates, found, warnings)
    leeway = Leeway(attempt, found, best.corner is not None and not found.idle[best.corner])
    return _outcome(spec, leeway, searched, intervals, warnings)


def _outcome(
    spec: Fit, leeway: Leeway, searched: Search, intervals: Intervals, warnings: list[str]
) -> Outcome:
    problem, attempt, found, count = spec.problem, leeway.attempt, leeway.found, len(leeway.attempt.x)
    others = {
        f"{method}_{end}": column
        for method, limits in intervals.items()
        for end, column in zip(("lower", "upper"), limits, strict=True)
    }
    parameters = fit_tables.parameter_table(attempt, found) | {k: c[:count] for k, c in others.items()}
    tables: dict[str, Table] = {"parameters": parameters}
    marks = {"parameters": leeway.parameters(parameters)}
    if spec.derived.rows:
        derived, units = fit_tables.derived_table(spec, leeway, warnings)
        # As for a parameter, refits that leave it where it was would pass for a narrow interval.
        tables["derived"] = derived | {
            k: np.where(np.isnan(units), np.nan, c[count:]) for k, c in others.items()
        }
        marks["derived"] = leeway.derived(tables["derived"], units)
    curves, curve_marks = curve_tables(spec, leeway, warnings)
    tables |= {**curves, "residuals": fit_tables.residual_table(attempt)}
    if problem.iterations:
        tables["correlations"] = fit_tables.correlation_table(problem, found)
        marks["correlations"] = leeway.correlations(fit_tables.listed_parameters(problem))
    tables["iterations"] = fit_tables.iteration_table(attempt)
    if problem.estimated:
        tables["sigma"] = fit_tables.sigma_table(attempt, found)
    values = {
        "ssr": attempt.state.ssr,
        "iterations": len(attempt.path) - 1,
        "values_used": len(problem.values),
        "degrees_of_freedom": found.freedom,
        "residual_sd": math.sqrt(attempt.state.ssr / found.freedom) if found.freedom > 0 else math.nan,
        **criteria(attempt)._asdict(),
        "starts": searched.tried,
        "starts_agreeing": searched.agreeing,
    }
    marks |= {"values": leeway.values(), "residuals": leeway.residuals(), **curve_marks}
    return Outcome(
        values,
        tables,
        lambda: report_lines(spec, attempt, values, tables, marks),
        lambda: fit_panels(spec, leeway),
        warnings,
        within=marks,
    )


def _beyond_the_limit(spec: Fit, attempt: Attempt) -> SolverError | None:
    """No one descent passes the limit, but one may go on from another."""
    if spec.iterations is None or len(attempt.path) - 1 <= spec.iterations:
        return None
    return SolverError(
        f"the fit did not settle in {counted(spec.iterations, 'iteration')}", "Raise `iterations`."
    )


def _profiled(spec: Fit, best: Optimum, context: Context[Any]) -> tuple[Optimum, list[ProfileEnd]]:
    """A profile that runs into a deeper valley has shown that the fit was not done."""
    for _ in range(_PROFILE_RESTARTS):
        attempt = best.attempt
        if best.failure or math.isnan((found := uncertainty(attempt)).sigma):
            return best, []
        ends = profiles(attempt, found, spec.derived, context.map)
        lower = next((end.lower_point for end in ends if end.lower_point is not None), None)
        if lower is None:
            return best, ends
        with suppress(SolverError):
            origin = "a better point, which a profile found"
            best = optimum(descend(attempt.objective, lower, ROUGH_PRECISION, REFIT_ITERATIONS, origin))
    cause = "the profiles keep finding better points, so this is not the optimum"
    return best._replace(failure=SolverError(cause, "Search more widely with `starts`.")), []


def _profile_limits(spec: Fit, ends: list[ProfileEnd], warnings: list[str]) -> Array:
    space = spec.problem.space
    limits, count = np.reshape([end.x for end in ends], (-1, 2)).T, len(space.names)
    limits[:, :count] = space.parameters(limits[:, :count])
    names = [*space.names, *(row.label for row in spec.derived.rows)]
    if unlimited := [name for name, pair in zip(names, limits.T, strict=True) if np.isnan(pair).any()]:
        warnings.append(path(f"The profile found no limit on one side or both for {listed(unlimited)}."))
    return limits


def _percentiles(spec: Fit, replicates: Array, found: Uncertainty, warnings: list[str]) -> Array:
    count, total = len(spec.problem.space.names), len(replicates)
    good = replicates[~np.isnan(replicates[:, :count]).any(axis=1)]
    if len(good) < total:
        warnings.append(
            path(f"{total - len(good)} of the {total} bootstrap refits failed, and are left out.")
        )
    limits, tail = np.full((2, replicates.shape[1]), np.nan), (1 - CONFIDENCE) / 2
    if 2 * len(good) > total:
        # A crossing that some refits never reach lies beyond all the others.
        crossings = {each.name for each in spec.derived.derivers[0].quantities if each.kind == "when"}
        is_late = np.append(np.zeros(count, bool), [row.name in crossings for row in spec.derived.rows]) > 0
        limits = np.quantile(np.where(np.isnan(good) & is_late, np.inf, good), [tail, 1 - tail], axis=0)
    # Refits leave an undetermined parameter where it was, which would pass for a narrow interval.
    limits[:, np.flatnonzero(np.isnan(found.errors) & ~found.held)] = np.nan
    return np.where(np.isfinite(limits), limits, np.nan)


def _failed(spec: Fit, attempt: Attempt, failure: SolverError) -> Outcome:
    point = _point(spec.problem.space.names[:12], attempt.state.parameters, 4)
    if spec.iterations and attempt.ending == "exhausted":
        failure = SolverError(failure.cause, "Raise `iterations`.")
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
    closing=closing,
)
