"""The fitted curves and their bands, for the tables and the plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError, counted
from qlest.estimation.forward.model import Sample
from qlest.estimation.objective import Attempt
from qlest.estimation.outputs import by_x, predicted
from qlest.estimation.prediction import prediction_interval
from qlest.numerics.arrays import Array
from qlest.programs.fit.accuracy import Leeway
from qlest.programs.fit.deck import Fit
from qlest.programs.fit.tables import stacked
from qlest.report.layout import listed
from qlest.report.marks import Within, path
from qlest.report.result import Table

Limits = Mapping[str, tuple[Array, Array]]  # the lower and upper end, by quantity
_BLOCK = 1_000_000  # numbers


class Curves(NamedTuple):
    """Each maps quantities to their columns. `bands` has those that the deck asks for, by table."""

    values: Mapping[str, Array]
    unit_errors: Mapping[str, Array]  # see `Leeway`
    bands: Mapping[str, Limits]


def fitted_curves(
    spec: Fit, leeway: Leeway, number: int, sample: Sample, warnings: list[str] | None = None
) -> Curves:
    """Of the experiment with this number. For a table, which takes `warnings`, the values are confirmed,
    and are NaN if the model cannot be solved.
    """
    attempt, found = leeway.attempt, leeway.found
    try:
        is_fitted = bool(found.free.any())
        values, sensitivities = predicted(attempt.objective, attempt.state, number, sample, is_fitted)
        units = _unit_errors(leeway, number, sensitivities) if is_fitted else np.zeros(values.shape)
        values = values if warnings is None else _confirmed(attempt, number, sample, values, warnings)
    except SolverError as error:
        if warnings is None:
            raise
        warnings.append(f"The fitted model cannot be solved at all the output points: {error.cause}.")
        values = units = np.full((len(sample), len(sample.quantities)), np.nan)
    columns, unit_errors = (dict(zip(sample.quantities, x.T, strict=True)) for x in (values, units))
    bands: dict[str, Limits] = {}
    if spec.band:
        halves = {name: found.reach * found.sigma * unit for name, unit in unit_errors.items()}
        bands["band"] = {name: (y - halves[name], y + halves[name]) for name, y in columns.items()}
    if spec.prediction:
        bands["prediction"] = {
            name: prediction_interval(
                attempt, found, number, sample, name, columns, found.sigma * unit_errors[name]
            )
            for name in columns
            if name in spec.problem.columns
        }
    return Curves(columns, unit_errors, bands)


def _unit_errors(leeway: Leeway, number: int, sensitivities: Array) -> Array:
    """Some rows at a time, since a large model has hundreds of quantities and of parameters."""
    attempt, rows = leeway.attempt, sensitivities.reshape(-1, sensitivities.shape[-1])
    blocks = np.array_split(rows, 1 + rows.size // _BLOCK)
    units = [
        leeway.unit_errors(by_x(attempt.objective.problem, attempt.state, each, number)) for each in blocks
    ]
    return np.concatenate(units).reshape(sensitivities.shape[:-1])


def _confirmed(attempt: Attempt, number: int, sample: Sample, values: Array, warnings: list[str]) -> Array:
    objective, state = attempt.objective, attempt.state
    own, tolerance = objective.problem.own(state.parameters, number), objective.problem.tolerance
    better = objective.forwards[number].confirmed(sample, own, state.nears[number], tolerance)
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
    spec: Fit, leeway: Leeway, warnings: list[str]
) -> tuple[dict[str, Table], dict[str, dict[str, Within]]]:
    """`solution`, and any bands; and for each, what its columns are good to."""
    curves = [fitted_curves(spec, leeway, i, sample, warnings) for i, sample in enumerate(spec.outputs)]
    names, lengths = [each.name for each in spec.problem.experiments], list(map(len, spec.outputs))

    def table(parts: list[Mapping[str, Array]]) -> Table:
        pairs = zip(spec.outputs, parts, strict=True)
        return stacked(names, [{**sample.points, **part} for sample, part in pairs], lengths)

    tables = {"solution": table([each.values for each in curves])}
    tables |= {kind: table([_ends(each.bands[kind]) for each in curves]) for kind in curves[0].bands}
    if spec.prediction and (unknown := _without_noise(spec, curves)):
        warnings.append(
            path(
                f"A new reading of {listed(unknown)} has no interval where its `sigma` or weight depends on "
                "a column of the data that is not known there."
            )
        )
    units = stacked((), [each.unit_errors for each in curves], lengths)
    return tables, {kind: leeway.curves(tables["solution"], units, own) for kind, own in tables.items()}


def _ends(band: Limits) -> dict[str, Array]:
    return {
        f"{name} {end}": y
        for name, pair in band.items()
        for end, y in zip(("lower", "upper"), pair, strict=True)
    }


def _without_noise(spec: Fit, curves: list[Curves]) -> list[str]:
    lost = (
        name
        for experiment, each in zip(spec.problem.experiments, curves, strict=True)
        for name in experiment.readings.sample.quantities
        if (np.isnan(each.bands["prediction"][name][0]) & ~np.isnan(each.bands["band"][name][0])).any()
    )
    return list(dict.fromkeys(lost))
