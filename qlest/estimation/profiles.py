"""Intervals by profile likelihood (Venzon and Moolgavkar 1988, Applied Statistics 37).

A quantity is held ever further out and the parameters are refitted, until the cost has risen by what 95%
allows. A parameter is held by its bounds, and a derived quantity by one stiff residual.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.losses import LOSSES
from qlest.estimation.objective import Attempt, Objective, descend
from qlest.estimation.outputs import Derivation
from qlest.estimation.uncertainty import Uncertainty
from qlest.numerics.arrays import Array, Deferred
from qlest.numerics.arrow import stacked_rows
from qlest.numerics.least_squares import Evaluation
from qlest.numerics.trust_region import column_lengths
from qlest.workers.mapper import Mapper

REFIT_PRECISION, REFIT_ITERATIONS = 1e-3, 200
_STEPS = 60
_FURTHEST = 1e6  # times the first step; an interval that is still open there has no end
_FURTHEST_LOG = 30
_NEAR_ZERO = 0.01  # of the estimate
_PLAY = 0.02  # of a tie, in standard errors; it widens the interval by half its square


class ProfileEnd(NamedTuple):
    """`x` is NaN if the data set no limit. `lower_point` is a better optimum, if the profile met one."""

    x: float
    lower_point: Array | None = None


class _Ray(NamedTuple):
    """One side of one profile. All but the start are distances from it."""

    start: float
    side: int
    first: float
    room: float  # to a bound
    furthest: float
    to_zero: float  # negative if zero is not on the way
    refit: Callable[[Attempt, Array, float], Attempt]  # near an attempt, from x, with this value held


def for_refits(attempt: Attempt) -> Attempt:
    """Back at the problem's own tolerance, and without what need not travel to a worker."""
    objective = replace(attempt.objective, tolerance=attempt.objective.problem.tolerance)
    return attempt._replace(objective=objective, path=())


def profiles(attempt: Attempt, found: Uncertainty, derived: Derivation, mapper: Mapper) -> list[ProfileEnd]:
    """The lower, then the upper end for each parameter, in x; and then for each derived quantity."""
    jobs = [(j, side) for j in range(len(attempt.x) + len(derived.rows)) for side in (-1, 1)]
    return list(mapper("profiles", partial(_profile_end, for_refits(attempt), found, derived), jobs))


def _allowed_rise(attempt: Attempt, found: Uncertainty) -> float:
    """In the cost, at 95%. For a linear model, the profile then gives the ordinary interval."""
    problem, plain = attempt.objective.problem, (found.reach * found.sigma) ** 2
    if attempt.objective.robust_sigmas is not None:
        return float(LOSSES[problem.loss](attempt.state.misfit.z).curvature.mean() * plain)
    if problem.is_least_squares or problem.is_noise_known:
        return plain
    return found.freedom * found.sigma**2 * math.log1p(found.reach**2 / found.freedom)


@np.errstate(all="ignore")
def _profile_end(attempt: Attempt, found: Uncertainty, derived: Derivation, job: Sequence[int]) -> ProfileEnd:
    (j, side), count, allowed = job, len(attempt.x), _allowed_rise(attempt, found)
    if j < count:
        ray = _parameter_ray(attempt, found, j, side, allowed)
    else:
        ray = _derived_ray(attempt, found, derived.only(derived.rows[j - count]), side)
    if not ray.room or not allowed > 4 * attempt.at.cost_error:
        return ProfileEnd(ray.start if allowed >= 0 else math.nan)
    return _followed(attempt, ray, allowed) if ray.first > 0 else ProfileEnd(math.nan)


def _parameter_ray(attempt: Attempt, found: Uncertainty, j: int, side: int, allowed: float) -> _Ray:
    space, start = attempt.objective.problem.space, float(attempt.x[j])
    lower, upper = space.bounds

    def refit(near: Attempt, x: Array, value: float) -> Attempt:
        x[j] = np.clip(value, lower[j], upper[j])
        return descend(near.objective, x, REFIT_PRECISION, REFIT_ITERATIONS, near=near.at, held=j)

    size = 1.0 if space.log[j] else abs(start) or abs(space.start[j]) or math.inf
    alone = math.sqrt(allowed) / column_lengths(attempt.at.jacobian)[j]
    first = min(
        np.nan_to_num(found.reach * found.errors[j], nan=math.inf),
        max(size / 2, alone if not found.idle[j] else 0),
    )
    first = first if math.isfinite(first) else alone if math.isfinite(alone) else 1.0
    room = abs((lower, upper)[side > 0][j] - start)
    if space.log[j]:
        return _Ray(start, side, first, room, _FURTHEST_LOG, -1.0, refit)
    return _Ray(start, side, first, room, _FURTHEST * first, -side * start, refit)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Tied(Objective):
    """With one more residual, which holds the one `derived` quantity at a value."""

    derived: Derivation
    value: float
    weight: float

    def __call__(self, x: Array, near: Evaluation | None) -> Evaluation:
        at = super().__call__(x, near)
        values, gradients = self.derived(self, at.state)
        residual = self.weight * (values - self.value)
        if not np.isfinite(residual + gradients.sum()).all():
            raise SolverError("the derived quantity has no value")
        return replace(
            at,
            cost=at.cost + float(residual @ residual),
            residuals=np.append(at.residuals, residual),
            differentiate=Deferred(lambda: stacked_rows([at.jacobian, gradients * self.weight])),
        )


def _derived_ray(attempt: Attempt, found: Uncertainty, derived: Derivation, side: int) -> _Ray:
    """One that the data do not determine has no first step, and so no ends."""
    values, gradients = derived(attempt.objective, attempt.state)
    start, error = float(values[0]), float(found.errors_of(gradients)[0])
    # Where the error is as large as the value, the end on the side of zero is much nearer than it says.
    scale = min(error, max(abs(start) / 4, error / 10))
    plain = {each.name: getattr(attempt.objective, each.name) for each in fields(Objective)}

    def refit(near: Attempt, x: Array, value: float) -> Attempt:
        tied = _Tied(**plain, derived=derived, value=value, weight=found.sigma / (_PLAY * scale))
        return descend(tied, x, REFIT_PRECISION, REFIT_ITERATIONS, near=near.at)

    first = found.reach * scale
    return _Ray(start, side, first, math.inf, _FURTHEST * first, -side * start, refit)


def _followed(attempt: Attempt, ray: _Ray, allowed: float) -> ProfileEnd:
    """The root of the rise is nearly linear in the distance, so it is that which is interpolated."""
    start, side, first, room, furthest, to_zero, _ = ray
    inner, outer = (0.0, 0.0), None  # a distance and the root of its rise, on each side of the end
    best, slope = attempt, np.zeros(len(attempt.x))
    distance = min(first, room)
    for _step in range(_STEPS):
        # Past zero a model often has another branch, so a long step must not leap over the end before it.
        if not outer and to_zero - inner[0] > _NEAR_ZERO * to_zero > 0:
            distance = min(distance, to_zero - (to_zero - inner[0]) / 4)
        trial = _held_at(best, ray, start + side * distance, slope * (distance - inner[0]))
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
            return ProfileEnd(start + side * distance / (root if abs(root - 1) < 1e-4 else 1))
        if outer:
            share = (1 - inner[1]) / (outer[1] - inner[1])
            distance = inner[0] + (outer[0] - inner[0]) * (
                share if outer[1] < 1.3 else np.clip(share, 0.3, 0.7)
            )
        elif distance >= room or distance > furthest:
            return ProfileEnd(start + side * room if distance >= room else math.nan)
        else:
            distance = min(distance * min(1 / max(root, 1e-9) * (1.001 if root > 0.95 else 1.1), 4), room)
    return ProfileEnd(math.nan)


def _held_at(near: Attempt, ray: _Ray, value: float, change: Array) -> Attempt | None:
    for x in (np.clip(near.x + change, *near.objective.problem.space.bounds), near.x.copy()):
        with suppress(SolverError):
            return ray.refit(near, x, value)
    return None
