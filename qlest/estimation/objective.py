"""What a fit minimises, and one descent on it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation import experiments, watch
from qlest.estimation.forward.model import ForwardModel
from qlest.estimation.likelihood import Misfit, misfit, misfit_jacobian
from qlest.estimation.problem import Experiment, Problem
from qlest.numerics.arrays import Array, Deferred, Indices
from qlest.numerics.arrow import stacked_rows
from qlest.numerics.least_squares import Ending, Evaluation, minimise

ROUGH_PRECISION = 1e-2  # standard errors; enough to compare one minimum with another
_LOG_STRIDE = 1.0  # a parameter with little effect would otherwise leap onto a plateau
_LARGEST = 1e140  # residual; the square must not overflow
_LEAST_GAIN = 3e-3  # variances of one residual, in ten steps; where steps are dear, less is not worth having
_MANY_PARAMETERS = 25  # that gain is asked for each so many, or a hundred sloppy ones would creep on and on
_WORTH_A_ROW = 1e-7  # the relative gain below which a step is not listed


class State(NamedTuple):
    """Beside each Evaluation."""

    parameters: Array
    fitted: Array  # for each reading
    misfit: Misfit
    nears: tuple[Any, ...]  # for each experiment, its forward model's state

    @property
    def ssr(self) -> float:
        return self.misfit.ssr

    @property
    def sigmas(self) -> Array:
        return self.misfit.sigmas


@dataclass(frozen=True, eq=False)
class Objective:
    """The problem's likelihood, with a forward model for each experiment. With `robust_sigmas`, its loss."""

    problem: Problem
    forwards: tuple[ForwardModel, ...]
    tolerance: float
    robust_sigmas: Array | None = None

    def __call__(self, x: Array, near: Evaluation | None) -> Evaluation:
        problem = self.problem
        parameters = problem.space.parameters(x)
        nears = near.state.nears if near else (None,) * len(self.forwards)
        requests = [
            experiments.PredictionJob(each.readings.asked, problem.own(parameters, i), state, self.tolerance)
            for i, (each, state) in enumerate(zip(problem.experiments, nears, strict=True))
        ]
        predictions = experiments.predictions(self.forwards, requests)
        pairs = list(zip(problem.experiments, predictions, strict=True))
        predicted = _gathered((each, prediction.values) for each, prediction in pairs)
        at = misfit(
            problem, predicted, parameters, max(each.noise for each in predictions), self.robust_sigmas
        )
        cost, residuals = at.cost, at.residuals
        defects = {i: each.defects for i, each in enumerate(predictions) if each.defects}
        for own, own_jacobian in defects.values():
            residuals, cost = np.append(residuals, own), cost + float(own @ own)
            if not np.isfinite(cost + own_jacobian.sum()):
                raise SolverError("the model has no finite value on curves through the data")

        def chained(derivatives: Array, i: int) -> Array:
            return problem.chained(derivatives, problem.declared_values(parameters, i), i)

        def jacobian() -> Any:
            sensitivities = _gathered(
                (each, chained(found.sensitivities, i)) for i, (each, found) in enumerate(pairs)
            )
            by_declared = misfit_jacobian(problem, at, predicted, parameters, sensitivities)
            rows = problem.spread_out(by_declared, problem.row_owners)
            if defects:
                rows = stacked_rows(
                    [rows, *(problem.spread_out(chained(own, i), i) for i, (_, own) in defects.items())]
                )
            return rows * problem.space.slopes(parameters)

        state = State(
            parameters, predicted[: len(problem.values)], at, tuple(each.state for each in predictions)
        )
        rank_tolerance = max(each.rank_tolerance for each in predictions)
        return Evaluation(cost, residuals, Deferred(jacobian), at.noise, rank_tolerance, state)


def _gathered(predicted: Iterable[tuple[Experiment, Array]]) -> Array:
    """From each one's values or sensitivities: those at all the readings, then those that sigmas consult."""
    fitted, consulted = [], []
    for each, numbers in predicted:
        fitted.append(_at_cells(each, numbers, each.readings.rows, each.readings.columns))
        if each.readings.consulted:
            consulted.append(_at_cells(each, numbers, *each.readings.consulted_cells))
    return np.concatenate(fitted + consulted)


def _at_cells(experiment: Experiment, predicted: Array, rows: Indices, columns: Indices) -> Array:
    sample, found = experiment.readings.asked, predicted[rows, columns]
    if np.isfinite(found.sum()):
        return found
    i, *by = np.unravel_index(np.argmin(np.abs(found) < _LARGEST), found.shape)
    what = f"`{sample.quantities[columns[i]]}`"
    what = f"the derivative of {what} by `{experiment.model.scope.parameters[by[0]]}`" if by else what
    point = ((name, x[rows[i]]) for name, x in sample.points.items())
    where = ", ".join(f"{name} = {value:.6G}" for name, value in point if value == value)
    remedy = "Look for a zero divisor, an overflow, or a root or logarithm of a negative number."
    raise SolverError(f"{what} has no finite value{f' at {where}' if where else ''}", remedy)


class Waypoint(NamedTuple):
    """A point that a descent passed: one line of the iteration table."""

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
    is_level: bool
    evaluations: int
    path: tuple[Waypoint, ...]
    origin: str

    @property
    def state(self) -> State:
        return self.at.state

    def is_better_than(self, other: Attempt | None) -> bool:
        """By more than the two could differ at one minimum, so that the earlier of two equals is kept."""
        if other is None:
            return True
        # The bound on the error of a cost is seldom approached, unless the residuals are all error.
        error = min(2 * (self.at.cost_error + other.at.cost_error), 0.03 * other.at.variance)
        margin = max(error, (10 * other.at.noise) ** 2) + 1e-3 * other.at.variance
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
    path: list[Waypoint] = []
    cost = np.inf

    def visit(_: Array, at: Evaluation) -> None:
        # Steps at the level of rounding differ between machines, so they only amend the last row.
        nonlocal cost
        if cost - at.cost <= _WORTH_A_ROW * at.size**2 + 100 * at.noise**2 * (len(path) > 1):
            path.pop()
        cost = at.cost
        if len(at.residuals) == len(at.state.misfit.residuals):  # else the curves do not solve the model
            watch.passed(objective.problem.space, at.state.parameters, cost, at.state.ssr)
        path.append(Waypoint(at.state.ssr, at.state.parameters))

    lower, upper = objective.problem.space.bounds
    if held is not None:
        lower[held] = upper[held] = x[held]
    strides = np.where(objective.problem.space.log, _LOG_STRIDE, np.inf)
    iterations = min(iterations, objective.problem.iterations)
    least_gain = 0.0 if objective.problem.is_exact else _LEAST_GAIN
    least_gain *= max(len(objective.problem.declared) / _MANY_PARAMETERS, 1)
    descent = minimise(objective, x, (lower, upper), precision, iterations, near, visit, strides, least_gain)
    return Attempt(objective, *descent, tuple(path), origin)


def resumed(
    attempt: Attempt, precision: float, iterations: int, held: int | None = None, **changes: Any
) -> Attempt:
    """Go on from where an attempt ended, with these changes to its objective."""
    objective = replace(attempt.objective, **changes)
    near = attempt.at if objective.forwards == attempt.objective.forwards else None
    x = attempt.x if attempt.ahead is None or held is not None else attempt.ahead
    further = descend(objective, x, precision, iterations, attempt.origin, near, held)
    earlier = list(attempt.path[:-1] or attempt.path[: x is not attempt.x])
    while len(earlier) > 1 and earlier[-1].ssr < further.path[0].ssr and objective.problem.is_least_squares:
        earlier.pop()  # it only seemed lower, on a rougher solution
    return further._replace(path=(*earlier, *further.path))
