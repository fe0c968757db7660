"""The plot of a fit: for each measured quantity, its data and curve, and beside that its residuals."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from qlest.errors import SolverError
from qlest.model.fitting.feed import Sample
from qlest.model.fitting.objective import Attempt
from qlest.model.fitting.problem import Experiment
from qlest.model.fitting.uncertainty import Uncertainty
from qlest.numerics.arrays import Array
from qlest.programs.general.fit.deck import Fit
from qlest.programs.general.fit.tables import fitted_curves
from qlest.programs.general.ode_report import PLOT_POINTS
from qlest.report.layout import general
from qlest.report.panels import Panel, Series

_MOST_CURVES = 12  # in one series of readings


def fit_panels(spec: Fit, attempt: Attempt, found: Uncertainty) -> list[Panel]:
    problem, fitted = spec.problem, attempt.state.fitted
    panels = []
    for column in problem.columns:
        own = [(experiment, span) for experiment, name, span in problem.series if name == column]
        along = _abscissa(own[0][0], column)
        shown: list[Series] = []
        misses: list[Series] = []
        for experiment, span in own:
            points = _points(experiment, column)
            x = points[along] if along else fitted[span]
            for label, rows in _groups(experiment, points, along, len(x)):
                group = label or column
                shown.append(
                    Series(label or "data", x[rows], problem.values[span][rows], "points", group=group)
                )
                misses.append(
                    Series("", x[rows], (problem.values - fitted)[span][rows], "points", group=group)
                )
                if not along:
                    ends = [x.min(), x.max()]
                    shown.append(Series("", ends, ends, "dashed", group=group))
                    continue
                at = {name: values[rows][0] for name, values in points.items()}
                with suppress(SolverError):
                    shown += _curve(spec, attempt, found, experiment, column, along, at, label)
        x_label = along or f"fitted {column}"
        panels += [
            Panel(x_label, column, shown),
            Panel(x_label, f"residual of {column}", misses, zero_line=True),
        ]
    return panels


def _points(experiment: Experiment, column: str) -> dict[str, Array]:
    """The variables that the column needs, at each of its readings."""
    model, readings = experiment.model, experiment.readings
    rows = readings.rows[readings.columns == readings.sample.quantities.index(column)]
    return {name: readings.sample.points[name][rows] for name in model.needs.get(column, model.variables)}


def _abscissa(experiment: Experiment, column: str) -> str:
    """The variable with the most values, if the others sort the readings into a few curves."""
    points = _points(experiment, column)
    along = max(reversed(points), key=lambda name: len(np.unique(points[name])), default="")
    others = [x for name, x in points.items() if name != along]
    return "" if others and len(np.unique(np.column_stack(others), axis=0)) > _MOST_CURVES else along


def _groups(
    experiment: Experiment, points: dict[str, Array], along: str, count: int
) -> Iterator[tuple[str, NDArray[np.bool_]]]:
    """A label and the rows, for each curve."""
    others = {name: x for name, x in points.items() if along and name != along}
    if not others:
        yield experiment.name, np.ones(count, dtype=bool)
        return
    table = np.column_stack(list(others.values()))
    for key in np.unique(table, axis=0):
        parts = [f"{name} = {general(value)}" for name, value in zip(others, key, strict=True)]
        yield ", ".join(filter(None, [experiment.name, *parts])), (table == key).all(axis=1)


def _curve(
    spec: Fit,
    attempt: Attempt,
    found: Uncertainty,
    experiment: Experiment,
    column: str,
    along: str,
    at: dict[str, float],
    label: str,
) -> list[Series]:
    number, model = [each.name for each in spec.problem.experiments].index(experiment.name), experiment.model
    seen = np.append(experiment.readings.sample.points[along], spec.outputs[number].points[along])
    x = np.linspace(*model.scope.domain.get(along, (np.nanmin(seen), np.nanmax(seen))), PLOT_POINTS)
    x = np.union1d(x, seen[~np.isnan(seen)][:PLOT_POINTS])
    points = {name: x if name == along else np.full(len(x), at.get(name, np.nan)) for name in model.variables}
    values, half = fitted_curves(attempt, found, number, Sample(points, (column,)), spec.band)
    y, group = values[:, 0], label or column
    series = [Series("" if label else "fit", x, y, group=group)]
    if half is not None:
        series.append(Series("" if label else "95% band", x, y - half[:, 0], "band", y + half[:, 0], group))
    return series
