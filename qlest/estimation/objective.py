"""What a fit minimises, and one descent on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.forward.model import Feed, Prediction
from qlest.estimation.losses import LOSSES
from qlest.estimation.problem import Experiment, Problem
from qlest.numerics.arrays import Array
from qlest.numerics.least_squares import Ending, Evaluation, minimise

SCOUTING_PRECISION = 1e-2  # standard errors; enough to compare one minimum with another
_LOG_STRIDE = 3.0  # a factor of 20; a faint parameter would otherwise leap onto a plateau
_LARGEST = 1e140  # residual; the square must not overflow
_WORTH_A_ROW = 1e-7  # the relative gain below which a step is not listed


class State(NamedTuple):
    """Beside each Evaluation."""

    parameters: Array
    fitted: Array  # for each reading
    ssr: float
    sigmas: Array  # for each column, what its weighted residuals were divided by
    nears: tuple[Any, ...]  # for each experiment, its feed's state


@dataclass(frozen=True, eq=False)
class Objective:
    """The weighted sum of squares, with a feed for each experiment.

    A column whose sigma is estimated adds n log(its sum of squares) instead, which is what is left of
    the likelihood once that sigma is at its best. With `robust_sigmas`, the problem's loss is applied.
    """

    problem: Problem
    feeds: tuple[Feed, ...]
    tolerance: float
    robust_sigmas: Array | None = None

    def __call__(self, x: Array, near: Evaluation | None) -> Evaluation:
        problem = self.problem
        parameters = problem.space.parameters(x)
        nears = near.state.nears if near else (None,) * len(self.feeds)
        predictions = [
            feed.predict(experiment.readings.sample, parameters, state, self.tolerance)
            for feed, experiment, state in zip(self.feeds, problem.experiments, nears, strict=True)
        ]
        fitted, slopes = _at_readings(problem.experiments, predictions, problem.space.names)
        residuals = problem.weights * (fitted - problem.values)
        errors = max(each.noise for each in predictions) * problem.weights * fitted
        if not np.abs(residuals).max() < _LARGEST:
            raise SolverError("the model's values are too large to be fitted", "Start nearer the data.")
        cost, ssr, sigmas, factors = self._weighed(residuals, errors)
        residuals, jacobian = residuals * factors, slopes * (problem.weights * factors)[:, None]
        for defects, defect_slopes in (each.defects for each in predictions if each.defects):
            residuals, jacobian = np.append(residuals, defects), np.vstack([jacobian, defect_slopes])
            cost += float(defects @ defects)
            if not np.isfinite(cost + defect_slopes.sum()):
                raise SolverError("the model has no finite value on curves through the data")
        state = State(parameters, fitted, ssr, sigmas, tuple(each.state for each in predictions))
        noise, slope_error = float(np.linalg.norm(errors * factors)), max(p.slope_error for p in predictions)
        return Evaluation(
            cost, residuals, jacobian * problem.space.slopes(parameters), noise, slope_error, state
        )

    def _weighed(self, residuals: Array, errors: Array) -> tuple[float, float, Array, Array | float]:
        """The cost, the sum of squares to report, each column's sigma, and a factor for each residual."""
        problem = self.problem
        if self.robust_sigmas is not None:
            sigmas = self.robust_sigmas[problem.column_of]
            loss = LOSSES[problem.loss](residuals / sigmas)
            ssr = float(loss.value @ sigmas**2)
            return float(loss.value.sum()), ssr, self.robust_sigmas, np.sqrt(loss.weight) / sigmas
        ssr = float(residuals @ residuals)
        if not problem.estimated:
            return ssr, ssr, np.ones(len(problem.columns)), 1.0
        # The model's own error keeps a column that is fitted exactly from taking infinite weight.
        sums = problem.by_column(residuals**2 + (10 * errors) ** 2) + 1e-280
        counts = np.bincount(problem.column_of)
        sigmas = np.where(problem.is_estimated, np.sqrt(sums / counts), 1.0)
        cost = float(np.where(problem.is_estimated, 2 * counts * np.log(sigmas), sums).sum())
        return cost, ssr, sigmas, 1 / sigmas[problem.column_of]


def _at_readings(
    experiments: Sequence[Experiment], predictions: Sequence[Prediction], names: Sequence[str]
) -> tuple[Array, Array]:
    values, slopes = [], []
    for (_, _, readings), prediction in zip(experiments, predictions, strict=True):
        values.append(prediction.values[readings.rows, readings.columns])
        slopes.append(prediction.slopes[readings.rows, readings.columns])
        if not np.isfinite(values[-1].sum() + slopes[-1].sum()):
            i, j = np.unravel_index(
                np.argmin(np.abs(np.column_stack([values[-1], slopes[-1]])) < _LARGEST),
                (len(values[-1]), len(names) + 1),
            )
            what = f"`{readings.sample.quantities[readings.columns[i]]}`"
            what = f"the derivative of {what} by `{names[int(j) - 1]}`" if j else what
            point = ((name, x[readings.rows[i]]) for name, x in readings.sample.points.items())
            where = ", ".join(f"{name} = {value:.6G}" for name, value in point if value == value)
            remedy = "Look for a zero divisor, an overflow, or a root or logarithm of a negative number."
            raise SolverError(f"{what} has no finite value{f' at {where}' if where else ''}", remedy)
    return np.concatenate(values), np.concatenate(slopes)


class Row(NamedTuple):
    """One line of the iteration table."""

    ssr: float
    parameters: Array


class Attempt(NamedTuple):
    """Where a descent ended. `origin` says where it began, in words."""

    objective: Objective
    x: Array
    at: Evaluation
    ending: Ending
    obstacle: SolverError | None
    ahead: Array | None
    path: tuple[Row, ...]
    origin: str

    @property
    def state(self) -> State:
        return self.at.state

    def is_better_than(self, other: Attempt | None) -> bool:
        """By more than the two could differ at one minimum, so that the earlier of two equals is kept."""
        if other is None:
            return True
        margin = 2 * (self.at.blur + other.at.blur) + 1e-3 * other.at.variance
        settles = self.ending == "converged" and other.ending != "converged"
        return self.at.cost < other.at.cost + (margin if settles else -margin)


def descend(
    objective: Objective,
    x: Array,
    precision: float,
    iterations: int,
    origin: str = "",
    near: Evaluation | None = None,
    held: int | None = None,
) -> Attempt:
    """Raises SolverError if the model has no solution at x. The parameter `held` keeps its value."""
    path: list[Row] = []
    cost = np.inf

    def visit(_: Array, at: Evaluation) -> None:
        # Steps at the level of rounding differ between machines, so they only amend the last row.
        nonlocal cost
        if cost - at.cost <= _WORTH_A_ROW * at.size**2 + 100 * at.noise**2 * (len(path) > 1):
            path.pop()
        cost = at.cost
        path.append(Row(at.state.ssr, at.state.parameters))

    lower, upper = objective.problem.space.bounds
    if held is not None:
        lower[held] = upper[held] = x[held]
    strides = np.where(objective.problem.space.log, _LOG_STRIDE, np.inf)
    descent = minimise(objective, x, (lower, upper), precision, iterations, near, visit, strides)
    return Attempt(objective, *descent, tuple(path), origin)


def resumed(
    attempt: Attempt, precision: float, iterations: int, held: int | None = None, **changes: Any
) -> Attempt:
    """Go on from where an attempt ended, with these changes to its objective."""
    objective = replace(attempt.objective, **changes)
    near = attempt.at if objective.feeds == attempt.objective.feeds else None
    x = attempt.x if attempt.ahead is None or held is not None else attempt.ahead
    further = descend(objective, x, precision, iterations, attempt.origin, near, held)
    earlier = list(attempt.path[:-1] or attempt.path[: x is not attempt.x])
    while len(earlier) > 1 and earlier[-1].ssr < further.path[0].ssr and not objective.problem.estimated:
        earlier.pop()  # it only seemed lower, on a rougher solution
    return further._replace(path=(*earlier, *further.path))
