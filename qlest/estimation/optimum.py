"""From a rough minimum to a confirmed one, or to the reason why there is none."""

from __future__ import annotations

import math
import sys
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError, counted
from qlest.estimation.losses import robust_sigma
from qlest.estimation.objective import ROUGH_PRECISION, Attempt, descend, resumed
from qlest.estimation.quality import idle
from qlest.numerics.arrays import Array
from qlest.numerics.trust_region import column_lengths

_ITERATIONS = sys.maxsize  # the problem sets the limit
_PRECISION, _SOLVED_PRECISION = 10, 100  # times the tolerance, for plain formulas and for a solver's model
_LAST_STEP = 30  # what the step into the confirming descent is trusted to gain
_TIGHTENING, _TIGHTEST = 1e-2, 1e-13
_ROBUST_ROUNDS = 60
_CORNER_ROUNDS = 5
_MOST_SINGLE_CHANGES = 8
_NOTICEABLE = 0.1  # variances of one residual
_NEGLIGIBLE = 1e-2  # standard errors


class Optimum(NamedTuple):
    """With a `failure`, the attempt is only the best point that was reached."""

    attempt: Attempt
    failure: SolverError | None = None
    corner: int | None = None  # the parameter in which the minimum is a corner, and not smooth


def precision_of(attempt: Attempt) -> float:
    """In standard errors."""
    problem = attempt.objective.problem
    return min((_PRECISION if problem.is_exact else _SOLVED_PRECISION) * problem.tolerance, ROUGH_PRECISION)


def optimum(rough: Attempt) -> Optimum:
    """Descend at the problem's tolerance, then at tighter ones until the minimum no longer moves."""
    problem = rough.objective.problem
    try:
        attempt = _nearest_to_the_start(rough)
        attempt = attempt if problem.loss == "squares" else _made_robust(attempt)
        precision = precision_of(attempt)
        first = precision if problem.is_exact else min(_LAST_STEP * precision, ROUGH_PRECISION)
        found = _settled(attempt, problem.tolerance, first)
        while not found.failure and not problem.is_exact:
            coarse = found.attempt
            found = _refined(found, precision)
            if _agree(coarse, found.attempt):
                break
            if found.attempt.objective.tolerance < _TIGHTEST and not found.failure:
                cause = "the optimum cannot be confirmed: it keeps moving as the model is solved more finely"
                remedy = "The model may be chaotic or unstable. Shorten the domain, or loosen `tolerance`."
                return Optimum(found.attempt, SolverError(cause, remedy))
    except SolverError as error:
        return Optimum(rough, SolverError(f"the best point cannot be confirmed: {error.cause}", error.remedy))
    if not found.failure and not found.attempt.at.jacobian.any():
        cause = "no parameter has any effect on the measured quantities here"
        return Optimum(found.attempt, SolverError(cause, "Start where they do, or check the data's columns."))
    return found


def _refined(found: Optimum, precision: float) -> Optimum:
    """At a tighter tolerance. Along a level floor every further descent would drift on, so there the point
    stays, unless the finer solution changes its cost noticeably.
    """
    coarse = found.attempt
    tolerance = coarse.objective.tolerance * _TIGHTENING
    if coarse.is_level:
        fine = resumed(coarse, precision, 0, tolerance=tolerance)._replace(ending="converged", is_level=True)
        if _agree(coarse, fine) or abs(fine.at.cost - coarse.at.cost) < _NOTICEABLE * fine.at.variance:
            return found._replace(attempt=fine)
    return _settled(coarse, tolerance, precision)


def _nearest_to_the_start(attempt: Attempt) -> Attempt:
    """Of points that fit equally well. A width or a modulus that is only ever squared gets back the sign
    that the user gave it, and a parameter with no effect its start.
    """
    space = attempt.objective.problem.space
    start, mirrored = space.x(space.start), -attempt.x
    turned = ~space.log & (attempt.x * start < 0) & (space.lower <= mirrored) & (mirrored <= space.upper)
    for changing, values in ((turned, mirrored), (idle(attempt), start)):
        one_by_one = np.diag(changing)[changing][:_MOST_SINGLE_CHANGES]
        for chosen in (changing, *one_by_one) if len(one_by_one) > 1 else (changing,):
            x = np.where(chosen, values, attempt.x)
            if (x != attempt.x).any():
                with suppress(SolverError):
                    at = attempt.objective(x, None)
                    if at.cost <= attempt.at.cost + 4 * at.cost_error:
                        attempt = attempt._replace(x=x, at=at, ahead=None)
    return attempt


def _agree(coarse: Attempt, fine: Attempt) -> bool:
    """Whether the fitted values, the sum of squares and the estimates all stayed where they were."""
    problem, at = fine.objective.problem, fine.at
    count = len(problem.values)
    weights = fine.state.misfit.by_fitted
    allowed = 3 * problem.tolerance * float(np.linalg.norm(weights * fine.state.fitted))
    shift = float(np.linalg.norm(weights * (fine.state.fitted - coarse.state.fitted)))
    moved = float(np.linalg.norm(at.jacobian[:count] @ (fine.x - coarse.x)))
    unmoved = np.abs(fine.x - coarse.x) <= problem.tolerance * np.where(
        problem.space.log, 1.0, np.abs(fine.x)
    )
    error = _NEGLIGIBLE * at.size / math.sqrt(count)
    return shift - moved <= max(allowed, 10 * precision_of(fine) * at.size / math.sqrt(count)) and bool(
        unmoved.all() or moved <= max(allowed, error)
    )


def _settled(attempt: Attempt, tolerance: float, precision: float) -> Optimum:
    """A minimum at this tolerance, by whichever forward model reaches one."""
    own, choices = attempt.objective.forwards, attempt.objective.problem.forward_choices
    found: Attempt | None = None
    for forwards in [own, *(choices[choices.index(own) + 1 :] if own in choices else ())]:
        try:
            found = resumed(found or attempt, precision, _ITERATIONS, forwards=forwards, tolerance=tolerance)
        except SolverError as error:
            failure = error
        if found and found.ending != "stalled":
            break
    if found is None:
        raise failure
    if found.ending == "stalled" and not found.obstacle:
        # A sensitive model, such as a spiking oscillator, can err by far more than its tolerance.
        if not found.objective.problem.is_exact and tolerance * _TIGHTENING > _TIGHTEST:
            finer = resumed(found, precision, 0, tolerance=tolerance * _TIGHTENING)
            if abs(finer.at.cost - found.at.cost) > 4 * found.at.cost_error:
                return _settled(finer, tolerance * _TIGHTENING, precision)
        return _along_a_corner(found)
    return Optimum(found, None if found.ending == "converged" else _why(found))


def _along_a_corner(attempt: Attempt) -> Optimum:
    """Where `abs`, `max` or a switch puts a crease in the sum of squares, every full step crosses it and
    fails. Holding one parameter on the crease lets the others go on.
    """
    precision, count = precision_of(attempt), len(attempt.x)
    for _ in range(_CORNER_ROUNDS):
        trials = {j: resumed(attempt, precision, _ITERATIONS, held=j) for j in range(count)}
        settled = {j: trial for j, trial in trials.items() if trial.ending == "converged"}
        if not settled:
            break
        corner, held = min(settled.items(), key=lambda pair: pair[1].at.cost)
        attempt = resumed(held, precision, _ITERATIONS)
        if attempt.ending == "converged":
            return Optimum(attempt)
        if not attempt.is_better_than(held._replace(ending=attempt.ending)):
            beside = _beside(held, corner)
            if beside is None:
                return Optimum(held, corner=corner)
            attempt = beside
    return Optimum(attempt, _why(attempt))


def _beside(attempt: Attempt, corner: int) -> Attempt | None:
    """A lower point a little to one side in that parameter, with the others free, if there is one."""
    lower, upper = attempt.objective.problem.space.bounds
    at = attempt.at
    error = math.sqrt(at.variance) / (float(column_lengths(at.jacobian)[corner]) or math.inf)
    for change in (0.1 * error, -0.1 * error, error, -error):
        x = np.clip(attempt.x + change * (np.arange(len(attempt.x)) == corner), lower, upper)
        with suppress(SolverError):
            trial = descend(
                attempt.objective, x, precision_of(attempt), _ITERATIONS, attempt.origin, at, corner
            )
            if trial.at.cost < at.cost - 4 * at.cost_error:
                return trial._replace(path=(*attempt.path, trial.path[-1]), ending="stalled")
    return None


def _why(attempt: Attempt) -> SolverError:
    names = attempt.objective.problem.space.names
    if attempt.obstacle:
        cause = f"the fit is blocked: every step that would improve it leads where {attempt.obstacle.cause}"
        return SolverError(
            cause, "Keep the parameters out of that region with `min` and `max`, or start elsewhere."
        )
    if attempt.ending == "stalled":
        remedy = (
            "Bound any parameter that has run off, smooth any switch, as with tanh, or try other `starts`."
        )
        return SolverError("the fit stalled short of a minimum", remedy)
    earlier, last = attempt.path[len(attempt.path) // 2].parameters, attempt.path[-1].parameters
    drift = np.nan_to_num(np.abs(last - earlier) / np.maximum(np.abs(last), np.abs(earlier)))
    moving = ", ".join(
        f"`{name}`" for name, share in zip(names, drift, strict=True) if share >= drift.max() / 3
    )
    allowed = counted(attempt.objective.problem.iterations, "iteration")
    cause = f"the fit did not settle in {allowed}; still drifting: {moving}"
    return SolverError(cause, "The data may not determine them. Bound them, or move one to `constants`.")


def _made_robust(attempt: Attempt) -> Attempt:
    """Refit with the loss, at the scale of the last residuals, until that scale settles."""
    problem, sigmas = attempt.objective.problem, _robust_sigmas(attempt)
    restarted = False
    for _ in range(_ROBUST_ROUNDS):
        attempt = resumed(
            attempt, precision_of(attempt), _ITERATIONS, robust_sigmas=sigmas, tolerance=problem.tolerance
        )
        before, sigmas = sigmas, _robust_sigmas(attempt)
        if not restarted and np.allclose(sigmas, before, rtol=0.05, atol=0):
            # A gross outlier can drag least squares out of the valley that the user started in.
            restarted = True
            with suppress(SolverError):
                x = problem.space.x(problem.space.start)
                direct = descend(attempt.objective, x, ROUGH_PRECISION, _ITERATIONS, "the given start")
                if direct.is_better_than(attempt):
                    attempt, sigmas = direct, _robust_sigmas(direct)
                    continue
        if np.allclose(sigmas, before, rtol=1e-6, atol=0):
            break
    return attempt


def _robust_sigmas(attempt: Attempt) -> Array:
    problem, state = attempt.objective.problem, attempt.state
    residuals = state.misfit.z * state.sigmas[problem.column_of]
    sizes = np.where(problem.is_logarithmic, 1.0, state.fitted)
    floors = problem.tolerance * problem.sizes(problem.weights * sizes) + 1e-150
    if not problem.known_sigma:
        return np.full(len(floors), max(robust_sigma(residuals, len(attempt.x)), floors.max()))
    own = [
        robust_sigma(residuals[problem.column_of == i], len(attempt.x) // len(floors))
        for i in range(len(floors))
    ]
    return np.where(problem.is_estimated, np.maximum(own, floors), 1.0)
