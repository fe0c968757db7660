"""The tables of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.losses import LOSSES
from qlest.estimation.objective import Attempt
from qlest.estimation.problem import Problem
from qlest.estimation.uncertainty import Uncertainty
from qlest.numerics.arrays import Array, Indices
from qlest.programs.common.derived import on_missing
from qlest.programs.fit.accuracy import Leeway
from qlest.programs.fit.deck import Fit
from qlest.report.layout import listed
from qlest.report.marks import path
from qlest.report.result import Table

FEW_PARAMETERS = 20  # more are reported by experiment


def parameter_table(attempt: Attempt, found: Uncertainty) -> dict[str, Any]:
    """On a log scale the interval is that of the logarithm. No interval reaches past a bound."""
    space, estimates = attempt.objective.problem.space, attempt.state.parameters
    half = found.reach * found.errors
    lower, upper = (np.clip(space.parameters(attempt.x + h), space.lower, space.upper) for h in (-half, half))
    errors = found.errors * space.slopes(estimates)
    return {"name": space.names, "estimate": estimates, "std_error": errors, "lower": lower, "upper": upper}


def listed_parameters(problem: Problem) -> Indices:
    """Those that get a column of their own. Among many, each experiment's own would swamp the rest."""
    is_own = problem.is_own[problem.declared_as]
    return np.flatnonzero(~is_own | (len(is_own) <= FEW_PARAMETERS))


def correlation_table(problem: Problem, found: Uncertainty) -> Table:
    """Among the listed parameters."""
    which = listed_parameters(problem)
    names = [problem.space.names[j] for j in which]
    return _with_labels({"name": names}, dict(zip(names, found.correlations(which), strict=True)))


def iteration_table(attempt: Attempt) -> Table:
    """A row for the start, and for each step that gained something."""
    problem, (sums, points) = attempt.objective.problem, zip(*attempt.path, strict=True)
    columns = {problem.space.names[j]: np.array([p[j] for p in points]) for j in listed_parameters(problem)}
    return _with_labels({"iteration": np.arange(len(sums)), "ssr": sums}, columns)


def derived_table(spec: Fit, leeway: Leeway, warnings: list[str]) -> tuple[dict[str, Any], Array]:
    """By the delta method; and the standard errors for residuals of unit variance."""
    attempt, found, rows = leeway.attempt, leeway.found, spec.derived.rows
    try:
        values, gradients = spec.derived(attempt.objective, attempt.state, True, bool(found.free.any()))
    except SolverError as error:
        raise SolverError(
            f"the derived quantities cannot be worked out: {error.cause}", error.remedy
        ) from None
    units = np.where(np.isnan(values), np.nan, leeway.unit_errors(gradients))
    errors = np.where(units > 0, found.sigma * units, np.nan)
    missing: dict[str, list[str]] = {}
    for row in compress(rows, np.isnan(values)):
        missing.setdefault(row.name, []).append(row.label)
    warnings += on_missing(spec.derived.derivers[0].quantities, missing)
    if lost := [row.label for row in compress(rows, np.isnan(units) & ~np.isnan(values))]:
        warnings.append(path(f"The data do not determine {listed(lost)}: other values fit as well."))
    table = {"name": [row.label for row in rows], "estimate": values, "std_error": errors}
    return table | {"lower": values - found.reach * errors, "upper": values + found.reach * errors}, units


def _with_labels(
    ours: Mapping[str, Any], theirs: Mapping[str, Any], ours_first: bool = True
) -> dict[str, Any]:
    """The user's names keep their spelling; ours give way, with a dot that no name can hold."""
    ours = {f"{name}." if name in theirs else name: column for name, column in ours.items()}
    return {**ours, **theirs} if ours_first else {**theirs, **ours}


def sigma_table(attempt: Attempt, found: Uncertainty) -> Table:
    """A row for each column whose sigma is estimated."""
    problem = attempt.objective.problem
    # Like the residual deviation, each allows for the parameters that were fitted.
    allowance = 1.0 if attempt.objective.robust_sigmas is not None or not problem.iterations else found.sigma
    names = [name for name in problem.columns if name in problem.estimated]
    return {"column": names, "sigma": attempt.state.sigmas[problem.is_estimated] * allowance}


def residual_table(attempt: Attempt) -> Table:
    """A row for each reading. The residual is the reading minus the fit."""
    problem, fitted = attempt.objective.problem, attempt.state.fitted
    points = stacked(
        [each.name for each in problem.experiments],
        [
            {v: x[each.readings.rows] for v, x in each.readings.sample.points.items()}
            for each in problem.experiments
        ],
        [len(each.readings.rows) for each in problem.experiments],
    )
    columns: dict[str, Any] = {
        "column": np.array(problem.columns)[problem.column_of],
        "observed": problem.values,
    }
    plain, z = problem.sides == 0, attempt.state.misfit.z
    if not plain.all():
        columns["censored"] = np.array(["<", "", ">"])[problem.sides.astype(int) + 1]
    columns |= {"fitted": fitted, "residual": np.where(plain, problem.values - fitted, np.nan)}
    if problem.is_standardised:
        columns["weighted"] = np.where(plain, z, np.nan)
    elif (problem.weights != 1).any() or problem.distributions:
        columns["weighted"] = z * attempt.state.sigmas[problem.column_of]
    if attempt.objective.robust_sigmas is not None:
        columns["weight"] = LOSSES[problem.loss](z).weight
    return _with_labels(columns, points, ours_first=False)


def stacked(
    names: Sequence[str], parts: Sequence[Mapping[str, Array]], lengths: Sequence[int]
) -> dict[str, Any]:
    """The experiments' tables, one below the other."""
    headers = dict.fromkeys(header for part in parts for header in part)
    columns = {
        header: np.concatenate(
            [part.get(header, np.full(n, np.nan)) for part, n in zip(parts, lengths, strict=True)]
        )
        for header in headers
    }
    return _with_labels({"experiment": np.repeat(names, lengths)}, columns) if any(names) else columns
