"""The plot of a fit: for each measured quantity, its data and curve, and beside that its residuals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from qlest.errors import SolverError
from qlest.estimation.forward.model import Sample
from qlest.estimation.problem import Experiment, Problem
from qlest.numerics.arrays import Array
from qlest.programs.common.ode_report import PLOT_POINTS
from qlest.programs.fit.accuracy import Leeway
from qlest.programs.fit.curves import Curves, fitted_curves
from qlest.programs.fit.deck import Fit
from qlest.programs.fit.tables import parameter_table
from qlest.report.layout import general
from qlest.report.panels import Panel, Series

_MOST_CURVES = 12  # in one series of readings
_MOST_COLOURS, _PICKED = 12, 5
_LIMIT_STYLES: dict[int, Literal["below", "above"]] = {-1: "below", 1: "above"}
_A_DECADE = 10
_BEYOND = 0.15  # of the domain: how far past its end a reading at infinity is drawn
_CROWDED = 0.03  # with half the readings below this share of the largest, an axis is logarithmic


def fit_panels(spec: Fit, leeway: Leeway) -> list[Panel]:
    """Two for each measured quantity; then, among many experiments, one for each parameter of their own."""
    panels = [panel for column in spec.problem.columns for panel in _panels(spec, leeway, column)]
    if len(spec.problem.experiments) > _MOST_COLOURS and spec.problem.iterations:
        table = parameter_table(leeway.attempt, leeway.found)
        panels += [_ranked(spec.problem, table, j) for j in np.flatnonzero(spec.problem.is_own).tolist()]
    return panels


def _panels(spec: Fit, leeway: Leeway, column: str) -> tuple[Panel, Panel]:
    problem, state = spec.problem, leeway.attempt.state
    own = [(int(problem.experiment_of[s.start]), e, s) for e, name, s in problem.series if name == column]
    along = _abscissa(own[0][1], column)
    places = [_points(each, column)[along] if along else state.fitted[span] for _, each, span in own]
    everywhere = np.concatenate(places)
    log_x = bool(along) and _is_crowded(everywhere)
    readings = problem.column_of == problem.columns.index(column)
    weighted = bool(np.ptp(state.misfit.weights[readings])) or column in problem.distributions
    residuals = state.misfit.z if weighted else problem.values - state.fitted
    shown: list[Series] = []
    misses: list[Series] = []
    picked = _picked([state.fitted[span].mean() for _, _, span in own])
    if len(picked) < len(own):
        plain = problem.sides[readings] == 0
        shown.append(Series(f"all {len(own)}", everywhere, problem.values[readings], "background"))
        misses.append(Series("", everywhere[plain], residuals[readings][plain], "background"))
    for (number, experiment, span), x in ((own[i], places[i]) for i in picked):
        points, values, sides = _points(experiment, column), problem.values[span], problem.sides[span]
        for label, rows in _groups(experiment, points, along, len(x)):
            group = label or column
            shown += _readings(x[rows], values[rows], sides[rows], label, group)
            plain = rows & (sides == 0)
            misses.append(Series("", x[plain], residuals[span][plain], "points", group=group))
            if not along:
                shown.append(Series("", [x.min(), x.max()], [x.min(), x.max()], "dashed", group=group))
                continue
            held = {name: values[rows][0] for name, values in points.items()}
            sample = _curve_points(spec, number, column, along, held, log_x)
            with suppress(SolverError):
                curves = fitted_curves(spec, leeway, number, sample)
                shown += _curve(sample.points[along], curves, column, label, bool(problem.iterations))
    x_label = along or f"fitted {column}"
    if along and any(np.isinf(each.readings.sample.points[along]).any() for _, each, _ in own):
        x_label += " (the steady state is beyond the curve's end)"
    x_label += " (readings at 0 are not shown)" if log_x and not everywhere.all() else ""
    # Unweighted, the small readings of a wide range have no say in the fit, and need no room.
    sizes = np.append(problem.values[readings], state.fitted[readings])
    log_y = bool(along and weighted and sizes.min() > 0 and _is_crowded(sizes))
    log_y |= bool(problem.is_logarithmic[readings][0] and sizes.max() > _A_DECADE * sizes.min() > 0)
    kind = "" if not weighted else "standardised " if problem.is_standardised else "weighted "
    return (
        Panel(x_label, column, shown, log_x=log_x, log_y=log_y),
        Panel(x_label, f"{kind}residual of {column}", misses, log_x=log_x, zero_line=True),
    )


def _picked(means: Sequence[float]) -> Sequence[int]:
    """The experiments to draw in colour. Of many, a few from the lowest to the highest stand for the rest."""
    if len(means) <= _MOST_COLOURS:
        return range(len(means))
    return np.argsort(means)[np.linspace(0, len(means) - 1, _PICKED).round().astype(int)].tolist()


def _readings(x: Array, values: Array, sides: Array, label: str, group: str) -> Iterator[Series]:
    yield Series(label or "data", x[sides == 0], values[sides == 0], "points", group=group)
    for side, style in _LIMIT_STYLES.items():
        if (own := sides == side).any():
            yield Series("" if label else f"{style} this", x[own], values[own], style, group=group)


def _ranked(problem: Problem, table: Mapping[str, Any], declared: int) -> Panel:
    """One parameter over the experiments, from its least estimate to its greatest."""
    rows = np.flatnonzero(problem.declared_as == declared)
    rows, rank = rows[np.argsort(table["estimate"][rows])], np.arange(1, len(rows) + 1)
    estimates, name = table["estimate"][rows], problem.declared[declared]
    # One vague interval must not flatten all the rest.
    margin = np.ptp(estimates) / 2
    least = estimates[0] / 3 if problem.space.log[rows[0]] else estimates[0] - margin
    lower, upper = (np.clip(table[end][rows], least, estimates[-1] + margin) for end in ("lower", "upper"))
    series = [
        Series("estimate", rank, estimates, "points", group=name),
        Series("95% interval", rank, lower, "band", upper, name),
    ]
    return Panel(
        "experiments, in order of the estimate", name, series, log_y=bool(problem.space.log[rows[0]])
    )


def _is_crowded(values: Array) -> bool:
    distinct = np.unique(values)
    return bool(len(distinct) > 4 and distinct[0] >= 0 and np.median(distinct) < _CROWDED * distinct[-1])


def _points(experiment: Experiment, column: str) -> dict[str, Array]:
    """The variables that the column needs, at each of its readings."""
    model, readings = experiment.model, experiment.readings
    rows = readings.rows[readings.columns == readings.sample.quantities.index(column)]
    points = {name: readings.sample.points[name][rows] for name in model.needs.get(column, model.variables)}
    for name, (start, end) in model.scope.domain.items():
        if name in points:
            points[name] = np.where(np.isinf(points[name]), end + _BEYOND * (end - start), points[name])
    return points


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
    seen = seen[np.isfinite(seen)]
    if log_x and (seen > 0).any():
        seen = seen[seen > 0]
        x = np.geomspace(seen.min(), seen.max(), PLOT_POINTS)
    else:
        known = np.append(seen, model.scope.domain.get(along, ()))
        x = np.linspace(known[np.isfinite(known)].min(), known[np.isfinite(known)].max(), PLOT_POINTS)
    x = np.union1d(x, seen[:PLOT_POINTS])
    points = {
        name: x if name == along else np.full(len(x), held.get(name, np.nan)) for name in model.variables
    }
    return Sample(points, (column,))


def _curve(x: Array, curves: Curves, column: str, label: str, is_fitted: bool) -> list[Series]:
    group = label or column
    series = [
        Series(
            "" if label else "fit" if is_fitted else "at the starts", x, curves.values[column], group=group
        )
    ]
    if "band" in curves.bands:
        lower, upper = curves.bands["band"][column]
        series.append(Series("" if label else "95% band", x, lower, "band", upper, group))
    if "prediction" in curves.bands:
        lower, upper = curves.bands["prediction"][column]
        series.append(Series("" if label else "95% of new readings", x, lower, "dashed", group=group))
        series.append(Series("", x, upper, "dashed", group=group))
    return series
