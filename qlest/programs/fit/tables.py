"""The tables of a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlest.errors import SolverError, counted
from qlest.estimation.forward.model import Sample
from qlest.estimation.losses import LOSSES
from qlest.estimation.objective import Attempt
from qlest.estimation.uncertainty import Uncertainty
from qlest.numerics.arrays import Array
from qlest.programs.fit.accuracy import Leeway
from qlest.programs.fit.deck import Fit
from qlest.report.marks import Within
from qlest.report.result import Table


def parameter_table(attempt: Attempt, found: Uncertainty) -> dict[str, Any]:
    """On a log scale the interval is that of the logarithm. No interval reaches past a bound."""
    space, estimates = attempt.objective.problem.space, attempt.state.parameters
    half = found.reach * found.errors
    lower, upper = (np.clip(space.parameters(attempt.x + h), space.lower, space.upper) for h in (-half, half))
    errors = found.errors * space.slopes(estimates)
    return {"name": space.names, "estimate": estimates, "std_error": errors, "lower": lower, "upper": upper}


def correlation_table(names: Sequence[str], found: Uncertainty) -> Table:
    return _with_labels({"name": names}, dict(zip(names, found.correlations, strict=True)))


def iteration_table(attempt: Attempt) -> Table:
    sums, points = zip(*attempt.path, strict=True)
    columns = dict(zip(attempt.objective.problem.space.names, np.transpose(points), strict=True))
    return _with_labels({"iteration": np.arange(len(sums)), "ssr": sums}, columns)


def _with_labels(
    ours: Mapping[str, Any], theirs: Mapping[str, Any], ours_first: bool = True
) -> dict[str, Any]:
    """The user's names keep their spelling; ours give way, with a dot that no name can hold."""
    ours = {f"{name}." if name in theirs else name: column for name, column in ours.items()}
    return {**ours, **theirs} if ours_first else {**theirs, **ours}


def sigma_table(attempt: Attempt, found: Uncertainty) -> Table:
    problem = attempt.objective.problem
    # Like the residual deviation, each allows for the parameters that were fitted.
    allowance = 1.0 if attempt.objective.robust_sigmas is not None else found.sigma
    names = [name for name in problem.columns if name in problem.estimated]
    return {"column": names, "sigma": attempt.state.sigmas[problem.is_estimated] * allowance}


def residual_table(attempt: Attempt) -> Table:
    """A row for each reading. The residual is the reading minus the fit."""
    problem, fitted = attempt.objective.problem, attempt.state.fitted
    points = _stacked(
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
    columns |= {"fitted": fitted, "residual": problem.values - fitted}
    z = attempt.state.misfit.z
    if problem.known_sigma or (problem.weights != 1).any():
        columns["weighted"] = z if problem.known_sigma else problem.weights * columns["residual"]
    if attempt.objective.robust_sigmas is not None:
        columns["weight"] = LOSSES[problem.loss](z).weight
    return _with_labels(columns, points, ours_first=False)


def _stacked(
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


class Curves(NamedTuple):
    """`values` and `half`, half the width of the band, are shaped (rows, quantities). There is a band only
    if one is wanted."""

    values: Array
    half: Array | None
    gradients: Array  # by x, a row for each value


def fitted_curves(attempt: Attempt, found: Uncertainty, number: int, sample: Sample, band: bool) -> Curves:
    """Of the experiment with this number."""
    objective, state = attempt.objective, attempt.state
    prediction = objective.forwards[number].predict(
        sample, state.parameters, state.nears[number], objective.tolerance
    )
    values = np.where(np.isfinite(prediction.values), prediction.values, np.nan)
    gradients = prediction.sensitivities * objective.problem.space.slopes(state.parameters)
    gradients = gradients.reshape(-1, len(state.parameters))
    half = found.reach * found.errors_of(gradients).reshape(values.shape) if band else None
    return Curves(values, half, gradients)


def _confirmed(attempt: Attempt, number: int, sample: Sample, values: Array, warnings: list[str]) -> Array:
    objective, state = attempt.objective, attempt.state
    better = objective.forwards[number].confirmed(
        sample, state.parameters, state.nears[number], objective.problem.tolerance
    )
    if better is None:
        return values
    for name, lost in zip(sample.quantities, (np.isnan(better) & ~np.isnan(values)).T, strict=True):
        if lost.any():
            where = counted(int(lost.sum()), "output point")
            warnings.append(
                f"`{name}` is left out at {where}, where it does not settle as the mesh is refined."
            )
    return better


def curve_tables(
    spec: Fit, accuracy: Leeway, warnings: list[str]
) -> tuple[dict[str, Table], dict[str, Within]]:
    """`solution`, and `band` if it was asked for; and what their columns are good to."""
    attempt, found = accuracy.attempt, accuracy.found
    solutions, bands, unit_errors = [], [], []
    for number, sample in enumerate(spec.outputs):
        try:
            values, half, gradients = fitted_curves(attempt, found, number, sample, spec.band)
            errors = accuracy.unit_errors(gradients).reshape(values.shape)
            values = _confirmed(attempt, number, sample, values, warnings)
        except SolverError as error:
            warnings.append(f"The fitted model cannot be solved at all the output points: {error.cause}.")
            values = half = errors = np.full((len(sample), len(sample.quantities)), math.nan)
        solutions.append({**sample.points, **dict(zip(sample.quantities, values.T, strict=True))})
        unit_errors.append(dict(zip(sample.quantities, errors.T, strict=True)))
        bands.append(dict(sample.points))
        for name, value, width in (
            zip(sample.quantities, values.T, half.T, strict=True) if half is not None else ()
        ):
            bands[-1] |= {f"{name} lower": value - width, f"{name} upper": value + width}
    names, lengths = (
        [each.name for each in spec.problem.experiments],
        [len(sample) for sample in spec.outputs],
    )
    tables: dict[str, Table] = {"solution": _stacked(names, solutions, lengths)}
    tables |= {"band": _stacked(names, bands, lengths)} if spec.band else {}
    errors_by_name = _stacked((), unit_errors, lengths)
    return tables, accuracy.curves(tables["solution"], errors_by_name, tables.get("band", {}))
