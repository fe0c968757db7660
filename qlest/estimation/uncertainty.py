"""Standard errors, from the model linearised at the optimum."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.likelihood import information_factors
from qlest.estimation.losses import LOSSES
from qlest.estimation.objective import Attempt
from qlest.estimation.statistics import Spread, quantile, spread
from qlest.numerics.arrays import Array, Indices, Mask
from qlest.numerics.trust_region import column_lengths

_SUSPECT = 1e3  # a parameter whose error is so many times its value may be on a plateau
_FAR_BEHIND = 3  # times half an interval
_IDLE_DECADES = 30  # a logarithm that is this uncertain, even with the others held, is not determined


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`spread` is over the `free` parameters, in x. Those that are held, or idle, count as known."""

    spread: Spread
    on_bound: Mask
    held: Mask  # on a bound, and firmly enough for the others' errors to rest on it
    idle: Mask
    sigma: float  # of a weighted residual; NaN if there is none to spare
    freedom: int
    reach: float  # standard errors in half of a 95% interval

    @property
    def free(self) -> Mask:
        return ~self.held & ~self.idle

    def errors_of(self, gradients: Array) -> Array:
        """The standard errors of functions of x, given a gradient in each row; NaN if not determined."""
        return self.sigma * self.spread.deviations(gradients[:, self.free])

    @cached_property
    def unit_errors(self) -> Array:
        """Of x, for residuals of unit variance: 0 if held, and NaN if not determined."""
        return np.where(self.idle, np.nan, self.spread.deviations(np.eye(len(self.free))[:, self.free]))

    @cached_property
    def errors(self) -> Array:
        """Of x."""
        return np.where(self.free, self.sigma * self.unit_errors, np.nan)

    def error_of(self, gradient: Array) -> float:
        """Of one function."""
        return float(self.errors_of(gradient[None])[0])

    @cached_property
    def is_determined(self) -> Mask:
        return self.free & ~np.isnan(self.unit_errors)

    @cached_property
    def related(self) -> tuple[Indices, Array]:
        """A row for each parameter: those that it may be closely correlated with, and the correlations."""
        everyone = np.arange(len(self.free))
        return np.tile(everyone, (len(everyone), 1)), self.correlations(everyone)

    def correlations(self, which: Indices) -> Array:
        """Among these parameters; NaN for one that is not determined."""
        units = (which[:, None] == np.flatnonzero(self.free)).astype(float)
        rows = units @ self.spread.root
        rows /= column_lengths(rows.T)[:, None]
        known = self.is_determined[which]
        return np.where(known[:, None] & known, np.clip(rows @ rows.T, -1, 1), np.nan)


def uncertainty(attempt: Attempt) -> Uncertainty:
    """The covariance is the inverse of the information, scaled as `_variance` says."""
    lower, upper = attempt.objective.problem.space.bounds
    on_bound = (attempt.x <= lower) | (attempt.x >= upper)
    idle = np.array([not on_bound[j] and _is_idle(attempt, j) for j in range(len(attempt.x))])
    found = _with_held(attempt, on_bound, on_bound, idle)
    if (loose := _loosely_held(attempt, found)).any():
        return _with_held(attempt, on_bound, on_bound & ~loose, idle)
    return found


def unfitted(attempt: Attempt) -> Uncertainty:
    """For parameters that were given and not fitted: nothing has an error."""
    none, count = np.zeros(len(attempt.x), dtype=bool), len(attempt.state.fitted)
    return Uncertainty(spread(np.empty((0, 0)), 0.0), none, ~none, none, math.nan, count, math.nan)


def _with_held(attempt: Attempt, on_bound: Mask, held: Mask, idle: Mask) -> Uncertainty:
    problem, free = attempt.objective.problem, ~held & ~idle
    found = spread(_information(attempt, 1.0)[:, free], attempt.at.rank_tolerance)
    # A censored reading says little of the noise, and a parameter of the noise alone takes up no freedom.
    fitted = max(found.rank - int((free & problem.is_of_noise).sum()), 0)
    freedom = max(int((problem.sides == 0).sum()) - fitted, 0)
    sigma = math.sqrt(_variance(attempt, fitted, freedom))
    if len(problem.priors.places) and 0 < sigma != 1:
        found = spread(_information(attempt, sigma)[:, free], attempt.at.rank_tolerance)
    reach = quantile(math.inf if problem.is_noise_known else max(freedom, 1))
    return Uncertainty(found, on_bound, held, idle, sigma, freedom, reach)


def _information(attempt: Attempt, sigma: float) -> Array:
    """A matrix J for which J'J / sigma^2 is the information. The priors' part is free of sigma."""
    problem, state = attempt.objective.problem, attempt.state
    factors = np.ones(len(attempt.at.residuals))
    rows = len(state.misfit.residuals)
    factors[:rows] = information_factors(problem, state.misfit, state.fitted)
    factors[rows - len(problem.priors.places) : rows] = sigma
    if attempt.objective.robust_sigmas is not None:
        factors[: len(state.fitted)] = 1 / np.sqrt(LOSSES[problem.loss](state.misfit.z).weight)
    return attempt.at.jacobian * factors[:, None]


def _variance(attempt: Attempt, fitted: int, freedom: int) -> float:
    """Of a residual. The likeliest sigma is too small by the share of the readings that the fit takes up."""
    problem, z = attempt.objective.problem, attempt.state.misfit.z
    if problem.is_noise_known:
        return 1.0
    if not freedom:
        return math.nan
    if attempt.objective.robust_sigmas is not None:  # the covariance of Huber (1981)
        loss = LOSSES[problem.loss](z)
        bend = max(float(loss.curvature.mean()), 1 / len(z))
        correction = 1 + fitted / len(z) * float(loss.curvature.var()) / bend**2
        return (correction / bend) ** 2 * float(np.sum((loss.weight * z) ** 2)) / freedom
    return (attempt.state.ssr if problem.is_least_squares else fitted + freedom) / freedom


def _loosely_held(attempt: Attempt, found: Uncertainty) -> Mask:
    """The parameters on a bound that cannot be taken as known: the data would let one move inwards so far
    that a free parameter, to make up for it, would leave its interval far behind.
    """
    at, space = attempt.at, attempt.objective.problem.space
    loose = np.zeros(len(attempt.x), dtype=bool)
    if not found.held.any() or not found.free.any():
        return loose
    (lower, upper), J = space.bounds, _information(attempt, found.sigma if found.sigma > 0 else 1.0)
    rooms = np.where(space.log, np.expm1(np.minimum(upper - lower, 100)), upper - lower)
    allowed, others = (found.reach * found.sigma) ** 2, J[:, found.free]
    widths = found.reach * found.errors[found.free]
    for j in np.flatnonzero(found.held):
        column = J @ (np.arange(len(loose)) == j)
        makeup = found.spread.solve(column @ others)
        left = column - others @ makeup
        # Moved in by d, with the others refitted, the cost rises by 2 pressure d + (|left| d)^2.
        pressure = abs(at.residuals @ left)
        distance = allowed / (pressure + np.sqrt(pressure**2 + (left @ left) * allowed))
        loose[j] = (np.abs(makeup) * min(distance, rooms[j]) > _FAR_BEHIND * widths).any()
    return loose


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
                moved = attempt.objective(x, at).residuals[: len(attempt.state.misfit.residuals)]
                if 0.1 * scatter < np.linalg.norm(moved - at.residuals[: len(moved)]) < 10 * scatter:
                    return False
    return True
