"""The plot of a fit: for each measured quantity, its data and curve, and beside that its residuals."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from qlest.errors import SolverError
from qlest.estimation.forward.model import Sample
from qlest.estimation.objective import Attempt
from qlest.estimation.problem import Experiment
from qlest.estimation.uncertainty import Uncertainty
from qlest.numerics.arrays import Array
from qlest.programs.common.ode_report import PLOT_POINTS
from qlest.programs.fit.deck import Fit
from qlest.programs.fit.tables import Curves, fitted_curves
from qlest.report.layout import general
from qlest.report.panels import Panel, Series

_MOST_CURVES = 12  # in one series of readings
_CROWDED = 0.03  # with half the readings below this share of the largest, an axis is logarithmic


def fit_panels(spec: Fit, attempt: Attempt, found: Uncertainty) -> list[Panel]:
    return [panel for column in spec.problem.columns for panel in _panels(spec, attempt, found, column)]


def _panels(spec: Fit, attempt: Attempt, found: Uncertainty, column: str) -> tuple[Panel, Panel]:
    problem, fitted = spec.problem, attempt.state.fitted
    own = [(experiment, span) for experiment, name, span in problem.series if name == column]
    along = _abscissa(own[0][0], column)
    places = [_points(experiment, column)[along] if along else fitted[span] for experiment, span in own]
    everywhere = np.concatenate(places)
    log_x = bool(along) and _is_crowded(everywhere)
    readings = problem.column_of == problem.columns.index(column)
    weighted = bool(np.ptp(problem.weights[readings]))
    residuals = (problem.values - fitted) * (problem.weights if weighted else 1.0)
    shown: list[Series] = []
    misses: list[Series] = []
    for (experiment, span), x in zip(own, places, strict=True):
        points = _points(experiment, column)
        for label, rows in _groups(experiment, points, along, len(x)):
            group = label or column
            shown.append(Series(label or "data", x[rows], problem.values[span][rows], "points", group=group))
            misses.append(Series("", x[rows], residuals[span][rows], "points", group=group))
            if not along:
                shown.append(Series("", [x.min(), x.max()], [x.min(), x.max()], "dashed", group=group))
                continue
            number = [each.name for each in problem.experiments].index(experiment.name)
            held = {name: values[rows][0] for name, values in points.items()}
            sample = _curve_points(spec, number, column, along, held, log_x)
            with suppress(SolverError):
                curves = fitted_curves(attempt, found, number, sample, spec.band)
                shown += _curve(sample.points[along], curves, label, group)
    x_label = along or f"fitted {column}"
    x_label += " (readings at 0 are not shown)" if log_x and not everywhere.all() else ""
    # Unweighted, the small readings of a wide range have no say in the fit, and need no room.
    sizes = np.append(problem.values[readings], fitted[readings])
    log_y = bool(along and weighted and sizes.min() > 0 and _is_crowded(sizes))
    residual = f"{'weighted ' * weighted}residual of {column}"
    return (
        Panel(x_label, column, shown, log_x=log_x, log_y=log_y),
        Panel(x_label, residual, misses, log_x=log_x, zero_line=True),
    )


def _is_crowded(values: Array) -> bool:
    distinct = np.unique(values)
    return bool(len(distinct) > 4 and distinct[0] >= 0 and np.median(distinct) < _CROWDED * distinct[-1])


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


def _curve_points(
    spec: Fit, number: int, column: str, along: str, held: dict[str, float], log_x: bool
) -> Sample:
    """Closely along one variable, with the others held, in the experiment with this number."""
    _, model, readings = spec.problem.experiments[number]
    seen = np.append(readings.sample.points[along], spec.outputs[number].points[along])
    seen = seen[~np.isnan(seen)]
    if log_x and (seen > 0).any():
        seen = seen[seen > 0]
        x = np.geomspace(seen.min(), seen.max(), PLOT_POINTS)
    else:
        first, last = model.scope.domain.get(along, (float(seen.min()), float(seen.max())))
        x = np.linspace(first, last, PLOT_POINTS)
    x = np.union1d(x, seen[:PLOT_POINTS])
    points = {
        name: x if name == along else np.full(len(x), held.get(name, np.nan)) for name in model.variables
    }
    return Sample(points, (column,))


def _curve(x: Array, curves: Curves, label: str, group: str) -> list[Series]:
    y, half = curves.values[:, 0], curves.half
    series = [Series("" if label else "fit", x, y, group=group)]
    if half is not None:
        series.append(Series("" if label else "95% band", x, y - half[:, 0], "band", y + half[:, 0], group))
    return series
