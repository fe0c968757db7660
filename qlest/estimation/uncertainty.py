"""Standard errors, from the model linearised at the optimum."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.errors import SolverError
from qlest.estimation.losses import LOSSES
from qlest.estimation.objective import Attempt
from qlest.estimation.statistics import Spread, quantile, spread
from qlest.numerics.arrays import Array
from qlest.numerics.trust_region import column_lengths

_SUSPECT = 1e3  # a parameter whose error is so many times its value may be on a plateau
_IDLE_DECADES = 30  # a logarithm that is this uncertain, even with the others held, is not determined


class Uncertainty(NamedTuple):
    """`spread` is over the `free` parameters, in x. Those on a bound, or idle, count as known."""

    spread: Spread
    on_bound: NDArray[np.bool_]
    idle: NDArray[np.bool_]
    sigma: float  # of a weighted residual; NaN if there is none to spare
    freedom: int
    reach: float  # standard errors in half of a 95% interval

    @property
    def free(self) -> NDArray[np.bool_]:
        return ~self.on_bound & ~self.idle

    def errors_of(self, gradients: Array) -> Array:
        """The standard errors of functions of x, given a gradient in each row; NaN if not determined."""
        return self.sigma * self.spread.deviations(gradients[:, self.free])

    @property
    def errors(self) -> Array:
        """Of x."""
        return np.where(self.free, self.errors_of(np.eye(len(self.free))), np.nan)

    @property
    def correlations(self) -> Array:
        rows = np.zeros((len(self.free), self.spread.rank))
        rows[self.free] = self.spread.root
        rows /= column_lengths(rows.T)[:, None]
        known = self.free & self.spread.determines(np.eye(len(self.free))[:, self.free])
        return np.where(known[:, None] & known, np.clip(rows @ rows.T, -1, 1), np.nan)


def uncertainty(attempt: Attempt) -> Uncertainty:
    problem, at = attempt.objective.problem, attempt.at
    count, (lower, upper) = len(problem.values), problem.space.bounds
    on_bound = (attempt.x <= lower) | (attempt.x >= upper)
    idle = np.array([not on_bound[j] and _is_idle(attempt, j) for j in range(len(attempt.x))])
    jacobian = at.jacobian[:, ~on_bound & ~idle]
    loss = None
    if attempt.objective.robust_sigmas is not None:
        z = standardised_residuals(attempt)
        loss = LOSSES[problem.loss](z)
        jacobian[:count] /= np.sqrt(loss.weight)[:, None]
    found = spread(jacobian, at.rank_tolerance)
    freedom = count - found.rank
    absolute = problem.known_sigma and not problem.estimated and loss is None
    if absolute:
        variance = 1.0
    elif freedom <= 0:
        variance = math.nan
    elif loss is not None:  # the covariance of Huber (1981)
        bend = max(float(loss.curvature.mean()), 1 / count)
        correction = 1 + found.rank / count * float(loss.curvature.var()) / bend**2
        variance = (correction / bend) ** 2 * float(np.sum((loss.weight * z) ** 2)) / freedom
    else:
        variance = count / freedom if problem.estimated else attempt.state.ssr / freedom
    reach = quantile(math.inf if absolute else max(freedom, 1))
    return Uncertainty(found, on_bound, idle, math.sqrt(variance), freedom, reach)


def standardised_residuals(attempt: Attempt) -> Array:
    """Reading minus fit, weighted, and over its column's sigma if one was estimated."""
    problem, state = attempt.objective.problem, attempt.state
    return problem.weights * (problem.values - state.fitted) / state.sigmas[problem.column_of]


def _is_idle(attempt: Attempt, j: int) -> bool:
    """Whether parameter j has no influence to speak of. A slope that is tiny beside the parameter's value
    belongs either to a plateau or to an estimate of zero; a step of one standard error tells which.
    """
    at, space = attempt.at, attempt.objective.problem.space
    length = float(column_lengths(at.jacobian[:, j : j + 1])[0])
    scatter = max(at.size / math.sqrt(len(at.residuals)), 100 * at.noise)
    if length <= 1e-150 * scatter or not length:
        return True
    step = scatter / length
    if space.log[j] or step < _SUSPECT * abs(attempt.x[j]):
        return bool(space.log[j] and step > _IDLE_DECADES * math.log(10))
    for change in (step, -step):
        x = attempt.x + change * (np.arange(len(attempt.x)) == j)
        with suppress(SolverError):
            if space.lower[j] <= x[j] <= space.upper[j]:
                moved = attempt.objective(x, at).residuals[: len(attempt.state.fitted)]
                if 0.1 * scatter < np.linalg.norm(moved - at.residuals[: len(moved)]) < 10 * scatter:
                    return False
    return True


def information_criterion(attempt: Attempt, found: Uncertainty) -> float:
    """Akaike's: -2 log(likelihood) + 2 (parameters and sigmas fitted), for normal errors."""
    problem, count = attempt.objective.problem, len(attempt.state.fitted)
    if attempt.objective.robust_sigmas is not None or not attempt.state.ssr:
        return math.nan
    z = standardised_residuals(attempt)
    deviance = count * math.log(2 * math.pi)
    deviance += 2 * float(np.log(attempt.state.sigmas[problem.column_of] / problem.weights).sum())
    deviance += float(z @ z) if problem.known_sigma else count * (1 + math.log(z @ z / count))
    return deviance + 2 * (len(attempt.x) + (len(problem.estimated) if problem.known_sigma else 1))
