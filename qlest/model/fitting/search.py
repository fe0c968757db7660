"""Finding the right valley: a descent from the user's start, and other ways if that looks doubtful."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qlest.errors import Place, SolverError
from qlest.model.fitting.feed import Feed
from qlest.model.fitting.objective import Attempt, Objective, descend, resumed
from qlest.model.fitting.problem import Problem
from qlest.model.fitting.quality import qualities, unexplained
from qlest.model.fitting.relaxed import can_relax, is_unstable, through_the_data, tightened
from qlest.model.fitting.starts import scattered
from qlest.numerics.arrays import Array
from qlest.numerics.statistics import spread
from qlest.numerics.trust_region import column_lengths

Mapper = Callable[[str, Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

GIVEN = "the given start"
THROUGH_THE_DATA = "curves drawn through the data"
UNSTABLE = "curves drawn through the data, and held there against an unstable mode"

SCOUTING_PRECISION = 1e-2
_SCOUTING_SLACK = 100  # times the tolerance
_SCOUTING_ITERATIONS = 60
_SCOUTED_READINGS = 4000
# Shares of the data's variation. A fit that misses more than the first gets a second opinion; more than
# the second, and other starts are tried.
_DOUBTFUL, _POOR = 0.05, 0.1
_SAME_MINIMUM = 0.1  # of the variance of one residual
_FAINT = 1e-6  # a parameter whose whole value moves the fit by this share of the residuals is idle


class Search(NamedTuple):
    best: Attempt
    tried: int  # starts
    agreeing: int  # of those, how many reached the best


def feeds_of(problem: Problem, rank: int) -> tuple[Feed, ...]:
    """Each experiment's feed of this rank, or its last."""
    return tuple(each.model.feeds[min(rank, len(each.model.feeds) - 1)] for each in problem.experiments)


def alternatives(problem: Problem) -> list[tuple[Feed, ...]]:
    return [feeds_of(problem, rank) for rank in range(max(len(e.model.feeds) for e in problem.experiments))]


def search(problem: Problem, starts: int, seed: int, mapper: Mapper) -> Search:
    """The best of the attempts, found roughly. Raises SolverError if the model could be solved nowhere."""
    stride = math.ceil(len(problem.values) / _SCOUTED_READINGS)
    if stride > 1:
        problem = problem.with_readings([each.readings.thinned(stride) for each in problem.experiments])
    space = problem.space
    best: Attempt | None = None
    try:
        best = scout(problem, space.x(space.start), GIVEN)
    except SolverError as error:
        place = Place(error.file, error.line) if error.file else None
        failure = SolverError(
            f"at the starting values, {error.cause}", f"Start elsewhere. {error.remedy}", place
        )
    if can_relax(problem) and (best is None or _is_doubtful(best)):
        best = _with_second_opinion(problem, space.x(space.start), best)
    costs = [best.at.cost if best else math.inf]
    if starts > 1:
        points = scattered(space, _typical_sizes(problem, best), starts - 1, seed)
        ends = list(mapper("starts", partial(_end_of_descent, problem), list(points)))
        costs += [cost for cost, _ in ends]
        number = int(np.argmin(costs))
        if number and math.isfinite(costs[number]):
            with suppress(SolverError):
                best = _better(
                    scout(problem, ends[number - 1][1], f"the end of a descent from start {number + 1}"), best
                )
    elif best is None or _deserves_restarts(best):
        count = min(each.model.restarts for each in problem.experiments)
        for number, x in enumerate(
            scattered(space, _typical_sizes(problem, best), count, seed) if count else (), 2
        ):
            costs.append(math.inf)
            with suppress(SolverError):
                attempt = scout(problem, x, f"start {number}, since the given one led to a doubtful fit")
                costs[-1], best = attempt.at.cost, _better(attempt, best)
            if can_relax(problem) and number % 4 == 0 and (best is None or _deserves_restarts(best)):
                best = _with_second_opinion(problem, x, best)
            if best and not _deserves_restarts(best):
                break
    if best is None:
        raise failure
    margin = _SAME_MINIMUM * best.at.size**2 / len(best.at.residuals) + 4 * best.at.blur
    return Search(best, len(costs), max(sum(cost <= best.at.cost + margin for cost in costs), 1))


def scout(problem: Problem, x: Array, origin: str) -> Attempt:
    """A rough descent. Each feed takes over where the one before could not start, or stalled."""
    tolerance = min(_SCOUTING_SLACK * problem.tolerance, max(problem.tolerance, 1e-3))
    iterations = _SCOUTING_ITERATIONS * (10 if _is_cheap(problem) else 1)
    attempt: Attempt | None = None
    for feeds in alternatives(problem):
        try:
            if attempt:
                attempt = resumed(attempt, SCOUTING_PRECISION, iterations, feeds=feeds)
            else:
                attempt = descend(
                    Objective(problem, feeds, tolerance), x, SCOUTING_PRECISION, iterations, origin
                )
        except SolverError as error:
            failure = error
        if attempt and attempt.ending != "stalled":
            break
    if attempt is None:
        raise failure
    return attempt


def _end_of_descent(problem: Problem, x: Array) -> tuple[float, Array]:
    with suppress(SolverError), np.errstate(all="ignore"):
        attempt = scout(problem, x, "")
        return attempt.at.cost, attempt.x
    return math.inf, x


def _better(attempt: Attempt, best: Attempt | None) -> Attempt:
    return attempt if best is None or attempt.is_better_than(best) else best


def _with_second_opinion(problem: Problem, x: Array, best: Attempt | None) -> Attempt | None:
    try:
        relaxed = through_the_data(problem, x)
    except SolverError:
        return best
    with suppress(SolverError):
        best = _better(scout(problem, relaxed.x, THROUGH_THE_DATA), best)
    if is_unstable(relaxed) and (best is None or _is_doubtful(best)):
        with suppress(SolverError):
            held = tightened(problem, relaxed)._replace(origin=UNSTABLE)
            best = _better(resumed(held, SCOUTING_PRECISION, _SCOUTING_ITERATIONS, tolerance=1e-4), best)
    return best


def _is_cheap(problem: Problem) -> bool:
    return all(each.model.tolerance < 1e-8 for each in problem.experiments)


def _is_doubtful(attempt: Attempt) -> bool:
    found = qualities(attempt)
    return unexplained(found) > _DOUBTFUL or any(q.has_pattern for q in found) or _is_degenerate(attempt)


def _deserves_restarts(attempt: Attempt) -> bool:
    if _is_cheap(attempt.objective.problem):
        return _is_doubtful(attempt)
    return unexplained(qualities(attempt)) > _POOR or _is_degenerate(attempt)


def _is_degenerate(attempt: Attempt) -> bool:
    """Whether the descent did not settle, or settled on a plateau or a saddle."""
    at, space = attempt.at, attempt.objective.problem.space
    if attempt.ending != "converged":
        return True
    lengths = column_lengths(at.jacobian)
    sizes = np.where(space.log, 1.0, np.maximum(np.abs(attempt.x), np.abs(space.start)))
    idle = (lengths * sizes < _FAINT * at.size) & (sizes > 0)
    return bool(idle.any()) or spread(at.jacobian, max(at.rank_tolerance, 1e-7)).rank < len(sizes)


def _typical_sizes(problem: Problem, best: Attempt | None) -> Array:
    """For parameters that start at zero: where they went, or how far they must go to matter."""
    if best is None:
        return np.ones(len(problem.space.names))
    reach = best.at.size / column_lengths(best.at.jacobian)
    return np.where(best.x != 0, np.abs(best.x), np.where(np.isfinite(reach) & (reach > 0), reach, 1.0))


def on_all_readings(attempt: Attempt, problem: Problem) -> Attempt:
    """The search may have used a share of the readings, and then its sums of squares are not the problem's."""
    if len(attempt.objective.problem.values) == len(problem.values):
        return attempt
    return descend(
        replace(attempt.objective, problem=problem),
        attempt.x,
        SCOUTING_PRECISION,
        _SCOUTING_ITERATIONS,
        f"a fit to a share of the readings, from {attempt.origin}",
        attempt.at,
    )
