"""Standard errors, from the model linearised at the optimum."""

from __future__ import annotations

import itertools
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.likelihood import information_factors
from qlest.estimation.losses import LOSSES
from qlest.estimation.objective import Attempt
from qlest.estimation.problem import Problem
from qlest.estimation.statistics import Covariance, quantile, spread
from qlest.numerics.arrays import Array, Indices, Mask
from qlest.numerics.arrow import Arrow, Matrix
from qlest.numerics.trust_region import column_lengths

_SUSPECT = 1e3  # a parameter whose error is so many times its value may be on a plateau
# A parameter on a bound is taken as known. If the data would let it drag another by so many halves of its
# interval, that is worth a warning; and by so many, it stays in the rank test and in the covariance.
_FAR_BEHIND, _AS_GOOD_AS_FREE = 3, 30
_IDLE_DECADES = 30  # a logarithm that is this uncertain, even with the others held, is not determined


class Drag(NamedTuple):
    """Were the parameter `held` to leave its bound, its `partner` could move by so many half intervals."""

    held: int
    partner: int
    intervals: float


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`spread` is over the `free` parameters, in x. Those that are held, or idle, count as known."""

    spread: Covariance
    on_bound: Mask
    held: Mask  # on a bound, and firmly enough for the others' errors to rest on it
    idle: Mask
    sigma: float  # of a weighted residual; NaN if there is none to spare
    freedom: int
    reach: float  # standard errors in half of a 95% interval
    identity: Matrix  # the gradient of each parameter itself
    drags: tuple[Drag, ...] = ()

    @property
    def free(self) -> Mask:
        return ~self.held & ~self.idle

    def errors_of(self, gradients: Matrix) -> Array:
        """The standard errors of functions of x, given a gradient in each row; NaN if not determined."""
        return self.sigma * self.spread.deviations(gradients[:, self.free])

    @cached_property
    def unit_errors(self) -> Array:
        """Of x, for residuals of unit variance: 0 if held, and NaN if not determined."""
        return np.where(self.idle, np.nan, self.spread.deviations(self.identity[:, self.free]))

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
    def _directions(self) -> Array:
        """A row for each parameter. The product of two is their correlation, unless they are the own
        parameters of different blocks.
        """
        rows = self.spread.parts(self.identity[:, self.free])[0]
        return rows / column_lengths(rows.T)[:, None]

    def correlations(self, which: Indices) -> Array:
        """Among these parameters; NaN for one that is not determined."""
        rows, known = self._directions[which], self.is_determined[which]
        return np.where(known[:, None] & known, np.clip(rows @ rows.T, -1, 1), np.nan)

    @cached_property
    def related(self) -> tuple[Indices, Array]:
        """A row for each parameter: those that it may be closely correlated with, and the correlations."""
        if not isinstance(self.identity, Arrow):
            everyone = np.arange(len(self.free))
            return np.tile(everyone, (len(everyone), 1)), self.correlations(everyone)
        partners, rows, known = self.identity.columns, self._directions, self.is_determined
        products = np.transpose([np.sum(rows * rows[each], axis=1) for each in partners.T])
        return partners, np.where(known[:, None] & known[partners], np.clip(products, -1, 1), np.nan)


def uncertainty(attempt: Attempt) -> Uncertainty:
    """The covariance is the inverse of the information, scaled as `_variance` says."""
    lower, upper = attempt.objective.problem.space.bounds
    on_bound = (attempt.x <= lower) | (attempt.x >= upper)
    idle = _idle(attempt, ~on_bound)
    found = _with_held(attempt, on_bound, on_bound, idle)
    drags = _drags(attempt, found)
    if loose := [drag.held for drag in drags if drag.intervals > _AS_GOOD_AS_FREE]:
        found = _with_held(attempt, on_bound, on_bound & ~np.isin(np.arange(len(idle)), loose), idle)
        drags = _drags(attempt, found)
    return replace(found, drags=tuple(drags))


def unfitted(attempt: Attempt) -> Uncertainty:
    """For parameters that were given and not fitted: nothing has an error."""
    problem, none = attempt.objective.problem, np.zeros(len(attempt.x), dtype=bool)
    nothing = spread(problem.identity[:, none], 0.5)
    return Uncertainty(nothing, none, ~none, none, math.nan, len(problem.values), math.nan, problem.identity)


def _with_held(attempt: Attempt, on_bound: Mask, held: Mask, idle: Mask) -> Uncertainty:
    problem, free = attempt.objective.problem, ~held & ~idle
    found = spread(_information(attempt, 1.0)[:, free], attempt.at.rank_tolerance)
    # A censored reading says little of the noise, and a parameter of the noise alone takes up no freedom.
    fitted = max(found.rank - int((free & problem.is_of_noise).sum()), 0)
    freedom = max(int((problem.sides == 0).sum()) - fitted, 0)
    sigma = math.sqrt(_variance(attempt, fitted, freedom))
    if len(problem.priors.places) and 0 < sigma != 1:
        found = spread(_information(attempt, sigma)[:, free], attempt.at.rank_tolerance)
    reach = quantile(interval_freedom(problem, freedom))
    return Uncertainty(found, on_bound, held, idle, sigma, freedom, reach, problem.identity)


def interval_freedom(problem: Problem, freedom: int) -> float:
    """That of Student's t in the intervals. Each part of a sigma such as sqrt(a^2 + (b*fitted)^2) is known
    from only its share of the readings, and an estimate may rest on any one part.
    """
    declared = problem.declared_as[problem.is_of_noise]
    parts = (sum(j in declared for j, _ in each.parameters.values()) for each in problem.varying_sigmas)
    return math.inf if problem.is_noise_known else max(freedom // max(1, max(parts, default=1)), 1)


def _information(attempt: Attempt, sigma: float) -> Matrix:
    """A matrix J for which J'J / sigma^2 is the information. The priors' part is free of sigma."""
    problem, state = attempt.objective.problem, attempt.state
    factors = np.ones(len(attempt.at.residuals))
    rows = len(state.misfit.residuals)
    factors[:rows] = information_factors(problem, state.misfit, state.fitted)
    factors[rows - len(problem.priors.places) : rows] *= sigma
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


def _drags(attempt: Attempt, found: Uncertainty) -> list[Drag]:
    """Let each held parameter move inwards as far as the data allow, with the free ones making up for it."""
    at, space = attempt.at, attempt.objective.problem.space
    if not found.held.any() or not found.free.any():
        return []
    (lower, upper), J = space.bounds, _information(attempt, found.sigma if found.sigma > 0 else 1.0)
    rooms = np.where(space.log, np.expm1(np.minimum(upper - lower, 100)), upper - lower)
    allowed, others, free = (found.reach * found.sigma) ** 2, J[:, found.free], np.flatnonzero(found.free)
    drags = []
    for j in np.flatnonzero(found.held).tolist():
        column = J @ (np.arange(len(rooms)) == j)
        makeup = found.spread.solve(column @ others)
        left = column - others @ makeup
        # Moved in by d, with the others refitted, the cost rises by 2 pressure d + (|left| d)^2.
        pressure = abs(at.residuals @ left)
        distance = min(allowed / (pressure + np.sqrt(pressure**2 + (left @ left) * allowed)), rooms[j])
        intervals = np.nan_to_num(np.abs(makeup) * distance / (found.reach * found.errors[free]))
        if intervals.max() > _FAR_BEHIND:
            drags.append(Drag(j, int(free[intervals.argmax()]), float(intervals.max())))
    return drags


def _idle(attempt: Attempt, candidates: Mask) -> Mask:
    """The parameters with no influence to speak of. A slope that is tiny beside the parameter's value
    belongs either to a plateau or to an estimate of zero; a step of one standard error tells which.
    """
    at, problem = attempt.at, attempt.objective.problem
    lengths, log = column_lengths(at.jacobian), problem.space.log
    scatter = max(at.size / math.sqrt(len(at.residuals)), 100 * at.noise)
    is_nil = (lengths <= 1e-150 * scatter) | (lengths == 0)
    steps = scatter / np.where(is_nil, 1.0, lengths)
    suspect = candidates & ~is_nil & ~log & (steps >= _SUSPECT * np.abs(attempt.x))
    # The experiments' own copies of a parameter are stepped together, each judged by its own residuals.
    for declared, side in itertools.product(np.unique(problem.declared_as[suspect]), (1, -1)):
        x = attempt.x + side * steps
        stepped = (
            suspect
            & (problem.declared_as == declared)
            & (problem.space.lower <= x)
            & (x <= problem.space.upper)
        )
        with suppress(SolverError):
            if stepped.any():
                moved = attempt.objective(np.where(stepped, x, attempt.x), at).state.misfit.residuals
                squares = np.bincount(problem.row_owners, (moved - attempt.state.misfit.residuals) ** 2)
                changes = np.sqrt(squares[problem.owners] if problem.is_own[declared] else squares.sum())
                suspect &= ~(stepped & (0.1 * scatter < changes) & (changes < 10 * scatter))
    return suspect | (candidates & (is_nil | (log & (steps > _IDLE_DECADES * math.log(10)))))
