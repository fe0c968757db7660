"""Intervals that do not rest on a linear model: by profile likelihood, and by the bootstrap."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.losses import LOSSES
from qlest.estimation.objective import Attempt, descend
from qlest.estimation.uncertainty import Uncertainty
from qlest.numerics.arrays import Array
from qlest.numerics.trust_region import column_lengths
from qlest.workers.mapper import Mapper

_PRECISION, _ITERATIONS = 1e-3, 200
_PROFILE_STEPS = 60
_FURTHEST = 1e6  # times the first step; an interval that is still open there has no end
_NEAR_ZERO = 0.01  # of the estimate
_REPLICATES_AT_A_TIME = 10


class ProfileEnd(NamedTuple):
    """`x` is NaN if the data set no limit. `lower_point` is a better optimum, if the profile met one."""

    x: float
    lower_point: Array | None = None


def profiles(attempt: Attempt, found: Uncertainty, which: Sequence[int], mapper: Mapper) -> list[ProfileEnd]:
    """The lower, then the upper end for each of these parameters."""
    jobs = [(j, side) for j in which for side in (-1, 1)]
    return list(mapper("profiles", partial(_profile_end, _light(attempt), found), jobs))


def _light(attempt: Attempt) -> Attempt:
    """Back at the problem's own tolerance, and without what need not travel to a worker."""
    objective = replace(attempt.objective, tolerance=attempt.objective.problem.tolerance)
    return attempt._replace(objective=objective, path=())


def _allowed_rise(attempt: Attempt, found: Uncertainty) -> float:
    """In the cost, at 95%. For a linear model, the profile then gives the ordinary interval."""
    problem = attempt.objective.problem
    if attempt.objective.robust_sigmas is not None:
        bend = LOSSES[problem.loss](attempt.state.misfit.z).curvature.mean()
        return float(bend * (found.reach * found.sigma) ** 2)
    if problem.estimated:
        return len(problem.values) * math.log1p(found.reach**2 / found.freedom)
    return (found.reach * found.sigma) ** 2


@np.errstate(all="ignore")
def _profile_end(attempt: Attempt, found: Uncertainty, job: tuple[int, int]) -> ProfileEnd:
    """Hold the parameter ever further out and refit the rest, until the cost has risen enough.

    The root of the rise is nearly linear in the distance, so it is that which is interpolated.
    """
    j, side = job
    space, allowed = attempt.objective.problem.space, _allowed_rise(attempt, found)
    room = abs(space.bounds[side > 0][j] - attempt.x[j])
    if not room or not allowed > 4 * attempt.at.cost_error:
        return ProfileEnd(attempt.x[j] if allowed >= 0 else math.nan)
    size = 1.0 if space.log[j] else abs(attempt.x[j]) or abs(space.start[j]) or math.inf
    alone = math.sqrt(allowed) / column_lengths(attempt.at.jacobian)[j]
    first = min(
        np.nan_to_num(found.reach * found.errors[j], nan=math.inf),
        max(size / 2, alone if not found.idle[j] else 0),
    )
    first = first if math.isfinite(first) else alone if math.isfinite(alone) else 1.0
    inner, outer = (0.0, 0.0), None  # a distance and the root of its rise, on each side of the end
    best, slope = attempt, np.zeros(len(attempt.x))
    distance = min(first, room)
    to_zero = -side * attempt.x[j] if not space.log[j] else -1.0
    for _ in range(_PROFILE_STEPS):
        # Past zero a model often has another branch, so a long step must not leap over the end before it.
        if not outer and to_zero - inner[0] > _NEAR_ZERO * to_zero > 0:
            distance = min(distance, to_zero - (to_zero - inner[0]) / 4)
        trial = _held_at(best, j, attempt.x[j] + side * distance, slope * (distance - inner[0]))
        if trial is None:  # the model cannot be solved so far out
            if distance - inner[0] < 1e-3 * first:
                break
            distance = (inner[0] + distance) / 2
            continue
        rise = trial.at.cost - attempt.at.cost
        if rise < -max(1e-2 * allowed, 4 * attempt.at.cost_error):
            return ProfileEnd(math.nan, trial.x)
        root = math.sqrt(max(rise, 0) / allowed)
        if root < 1:
            slope, inner, best = (trial.x - best.x) / (distance - inner[0]), (distance, root), trial
        else:
            outer = distance, root
        if abs(root - 1) < 1e-4 or (outer and outer[0] - inner[0] < 1e-5 * outer[0]):
            return ProfileEnd(attempt.x[j] + side * distance / (root if abs(root - 1) < 1e-4 else 1))
        if outer:
            share = (1 - inner[1]) / (outer[1] - inner[1])
            distance = inner[0] + (outer[0] - inner[0]) * (
                share if outer[1] < 1.3 else np.clip(share, 0.3, 0.7)
            )
        elif distance >= room or distance > (30 if space.log[j] else _FURTHEST * first):
            bounded = distance >= room
            return ProfileEnd(attempt.x[j] + side * room if bounded else math.nan)
        else:
            distance = min(distance * min(1 / max(root, 1e-9) * (1.001 if root > 0.95 else 1.1), 4), room)
    return ProfileEnd(math.nan)


def _held_at(near: Attempt, j: int, value: float, change: Array) -> Attempt | None:
    lower, upper = near.objective.problem.space.bounds
    for x in (np.clip(near.x + change, lower, upper), near.x.copy()):
        x[j] = np.clip(value, lower[j], upper[j])
        with suppress(SolverError):
            return descend(near.objective, x, _PRECISION, _ITERATIONS, near=near.at, held=j)
    return None


def bootstrap(attempt: Attempt, found: Uncertainty, count: int, seed: int, mapper: Mapper) -> Array:
    """The estimates from `count` made-up sets of data, a row each; NaN where a refit failed."""
    batches = [
        range(first, min(first + _REPLICATES_AT_A_TIME, count))
        for first in range(0, count, _REPLICATES_AT_A_TIME)
    ]
    return np.vstack(
        list(mapper("bootstrap", partial(_replicates, _light(attempt), found.freedom, seed), batches))
    )


@np.errstate(all="ignore")
def _replicates(attempt: Attempt, freedom: int, seed: int, numbers: range) -> Array:
    """A column with a known sigma gets normal noise. Any other gets its own residuals, drawn anew."""
    problem, state = attempt.objective.problem, attempt.state
    residuals = (
        problem.weights * (problem.values - state.fitted) * math.sqrt(len(problem.values) / max(freedom, 1))
    )
    estimates = np.full((len(numbers), len(attempt.x)), np.nan)
    for row, number in zip(estimates, numbers, strict=True):
        random = np.random.default_rng([seed, number])  # so that no result depends on the batches
        noise = random.standard_normal(len(residuals))
        for column in range(len(problem.columns)):
            own = problem.column_of == column
            if problem.is_estimated[column] or not problem.known_sigma:
                pool = residuals[own] - residuals[own].mean() if own.sum() >= 3 else residuals
                noise[own] = random.choice(pool, own.sum())
        made_up = problem.with_numbers(state.fitted + noise / problem.weights, problem.weights)
        with suppress(SolverError):
            refit = descend(
                replace(attempt.objective, problem=made_up),
                attempt.x,
                _PRECISION,
                _ITERATIONS,
                near=attempt.at,
            )
            row[:] = refit.state.parameters if refit.ending == "converged" else np.nan
    return estimates
