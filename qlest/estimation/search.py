"""Finding the right valley: a descent from the user's start, and other ways if that looks doubtful."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qlest.errors import Place, SolverError
from qlest.estimation.objective import SCOUTING_PRECISION, Attempt, Objective, descend, resumed
from qlest.estimation.optimum import Optimum, optimum
from qlest.estimation.problem import Problem
from qlest.estimation.quality import faint, is_doubtful, is_poor, is_stranded, misses_much
from qlest.estimation.relaxed import can_relax, is_unstable, through_the_data, tightened
from qlest.estimation.starts import scattered, slowed
from qlest.numerics.arrays import Array
from qlest.numerics.trust_region import column_lengths
from qlest.workers.mapper import Mapper

GIVEN = "the given start"
THROUGH_THE_DATA = "curves drawn through the data"
UNSTABLE = "curves drawn through the data, and held there against an unstable mode"

_SCOUTING_SLACK = 100  # times the tolerance
_SCOUTING_ITERATIONS = 80
_FIRST_ITERATIONS = 15  # a descent that needs more is helped from curves through the data, if it can be
_SCOUTED_READINGS = 4000
# Plain formulas are cheap, so while their fit misses much they get further rounds of starts, up to
# a limit on starts times readings times parameters.
_FURTHER_ROUNDS, _FURTHER_WORK = 12, 1_000_000
_SLOWING_ROUNDS = 3
_WITNESSES = 3  # so many starts that agree on the best minimum end the restarts
# In variances of one residual: costs this close are one minimum, and an unasked restart must gain this
# much to displace a sound minimum near the user's own start.
_SAME_MINIMUM, _WORTH_LEAVING = 0.1, 4.0


class Search(NamedTuple):
    best: Optimum
    tried: int  # starts
    agreeing: int  # of those, how many reached the best


def search(problem: Problem, starts: int, seed: int, mapper: Mapper) -> Search:
    """Raises SolverError if the model could be solved nowhere."""
    stride = math.ceil(len(problem.values) / _SCOUTED_READINGS)
    thinned = [each.readings.thinned(stride) for each in problem.experiments] if stride > 1 else []
    scouts = _Scouts(problem.with_readings(thinned) if thinned else problem, seed)
    scouts.from_the_given_start()
    if starts > 1:
        scouts.from_many_starts(starts, mapper)
    # A prior may favour a mirror image of the model that the user meant, so it is no reason to look further.
    elif (problem.is_exact and not len(problem.priors.places)) or scouts.are_lost:
        scouts.restart()
    best = optimum(_on_all_readings(scouts.result(), problem))
    if best.failure and len(scouts.costs) == 1:
        first = scouts.best
        scouts.restart(distrust=True)
        best = best if scouts.best is first else optimum(_on_all_readings(scouts.result(), problem))
    return Search(best, len(scouts.costs), max(scouts.agreeing, 1))


class _Scouts:
    """The rough descents so far: the best one, and the cost that each start reached."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.seed = problem, seed
        self.best: Attempt | None = None
        self.continued: Attempt | None = None
        self.costs: list[float] = []
        self.failure = SolverError("the model has no solution")

    def result(self) -> Attempt:
        if self.best is None:
            error = self.failure
            place = Place(error.file, error.line) if error.file else None
            raise SolverError(
                f"at the starting values, {error.cause}", f"Start elsewhere. {error.remedy}", place
            )
        return self.best

    @property
    def are_lost(self) -> bool:
        return self.best is None or is_poor(self.best)

    @property
    def agreeing(self) -> int:
        if self.best is None:
            return 0
        at = self.best.at
        return sum(cost <= at.cost + _SAME_MINIMUM * at.variance + 4 * at.cost_error for cost in self.costs)

    def consider(self, attempt: Attempt) -> None:
        self.costs[-1] = min(self.costs[-1], attempt.at.cost)
        if attempt.is_better_than(self.best):
            self.best = attempt

    def from_the_given_start(self) -> None:
        problem = self.problem
        x, relaxable = problem.space.x(problem.space.start), can_relax(problem)
        self.costs.append(math.inf)
        try:
            # Collocation costs much the same at any tolerance, and most fits need only this one descent.
            options = (_FIRST_ITERATIONS, problem.tolerance) if relaxable else (_SCOUTING_ITERATIONS, None)
            self.consider(scout(problem, x, GIVEN, *options))
        except SolverError as error:
            self.failure = error
        if self.best and not misses_much(self.best):
            self.go_on()
        if relaxable and (self.best is None or is_doubtful(self.best)):
            self.second_opinion(x)
        self.go_on()

    def go_on(self) -> None:
        """With the best descent, if it was only cut short."""
        if self.best and self.best.ending == "exhausted" and self.best is not self.continued:
            with suppress(SolverError):
                self.consider(resumed(self.best, SCOUTING_PRECISION, _SCOUTING_ITERATIONS))
            self.continued = self.best

    def second_opinion(self, x: Array) -> None:
        with suppress(SolverError):
            relaxed = through_the_data(self.problem, x)
            with suppress(SolverError):
                self.consider(scout(self.problem, relaxed.x, THROUGH_THE_DATA))
            self.go_on()
            if self.are_lost and is_unstable(relaxed):
                held = tightened(self.problem, relaxed)._replace(origin=UNSTABLE)
                tolerance = _scouting_tolerance(self.problem)
                self.consider(resumed(held, SCOUTING_PRECISION, _SCOUTING_ITERATIONS, tolerance=tolerance))

    def from_many_starts(self, count: int, mapper: Mapper) -> None:
        ends = list(mapper("starts", partial(_end_of_descent, self.problem), list(self.points(count - 1))))
        number = int(np.argmin([cost for cost, _ in ends]))
        with suppress(SolverError):
            origin = f"the end of a descent from start {number + 2}"
            attempt = scout(self.problem, ends[number][1], origin)
            self.best = attempt if attempt.is_better_than(self.best) else self.best
        self.costs += [cost for cost, _ in ends]

    def restart(self, distrust: bool = False) -> None:
        """Other starts, until the fit is good or several agree on it."""
        problem, first = self.problem, self.best
        iterations = _SCOUTING_ITERATIONS if problem.is_exact else _FIRST_ITERATIONS
        sound = first if first and not distrust and not is_poor(first) else None
        for number, x in enumerate(self.restart_points(), 2):
            self.costs.append(math.inf)
            with suppress(SolverError):
                origin = f"start {number}, which did better than the given one"
                self.consider(scout(problem, x, origin, iterations, fallback=False))
            self.go_on()
            if can_relax(problem) and number % 2 == 0 and self.are_lost:
                self.second_opinion(x)
            if not (distrust and self.best is first) and self.are_done:
                break
        if sound and self.best and sound.at.cost - self.best.at.cost < _WORTH_LEAVING * self.best.at.variance:
            self.best = sound

    @property
    def are_done(self) -> bool:
        """Where descents are dear, a good fit is enough; where they are cheap, it takes witnesses."""
        if self.best is None:
            return False
        if not self.are_lost:
            return not self.problem.is_exact or self.agreeing >= _WITNESSES
        # Starts that never left a plateau agree, but are no witnesses.
        return self.agreeing >= 2 * _WITNESSES and not (self.problem.is_exact and is_stranded(self.best))

    def restart_points(self) -> Iterator[Array]:
        problem, space = self.problem, self.problem.space
        if self.best and not problem.is_exact:
            # A start too small or too large to matter says nothing; from zero, the data set the scale.
            idle = faint(self.best) & ~space.log & (space.start != 0)
            if idle.any() and misses_much(self.best):
                yield np.clip(np.where(idle, 0.0, space.x(space.start)), *space.bounds)
            yield from () if can_relax(problem) else self.slower_starts(self.best.objective)
        count = min(each.model.restarts for each in problem.experiments)
        yield from self.points(count)
        rounds = 1
        if problem.is_exact:
            rounds = min(_FURTHER_ROUNDS, _FURTHER_WORK // (count * len(problem.values) * len(space.names)))
        for number in range(1, rounds + 1):
            # In turn about the best point, which may have some of the magnitudes right, and the user's.
            for x in self.points(count if problem.is_exact else count // 2, number, number % 2 == 1):
                if self.best and not misses_much(self.best):
                    return
                yield x

    def slower_starts(self, objective: Objective) -> Iterator[Array]:
        """From the user's start, with one more parameter brought down each time."""
        x = self.problem.space.x(self.problem.space.start)
        for _ in range(_SLOWING_ROUNDS):
            if not (self.best and misses_much(self.best)) or (slower := slowed(objective, x)) is None:
                return
            yield (x := slower)

    def points(self, count: int, draw: int = 0, about_the_best: bool = False) -> Array:
        """A parameter that starts at zero takes its size from where it went, or must go to matter."""
        space = self.problem.space
        sizes = np.where(space.start != 0, np.abs(space.start), 1.0)
        if self.best:
            reached = np.abs(self.best.state.parameters)
            reach = self.best.at.size / column_lengths(self.best.at.jacobian)
            reach = np.where(np.isfinite(reach) & (reach > 0), reach, 1.0)
            learnt = (space.start == 0) | (about_the_best & (reached != 0) & ~faint(self.best))
            sizes = np.where(learnt, np.where(reached != 0, reached, reach), sizes)
        return scattered(self.problem, sizes, count, self.seed + draw)


def _scouting_tolerance(problem: Problem) -> float:
    return min(_SCOUTING_SLACK * problem.tolerance, max(problem.tolerance, 1e-3))


def scout(
    problem: Problem,
    x: Array,
    origin: str,
    iterations: int = _SCOUTING_ITERATIONS,
    tolerance: float | None = None,
    fallback: bool = True,
) -> Attempt:
    """A rough descent. Each forward model takes over where the one before could not start or, with
    `fallback`, where it stalled.
    """
    attempt: Attempt | None = None
    for forwards in problem.forward_choices:
        try:
            if attempt:
                attempt = resumed(attempt, SCOUTING_PRECISION, iterations, forwards=forwards)
            else:
                objective = Objective(problem, forwards, tolerance or _scouting_tolerance(problem))
                attempt = descend(objective, x, SCOUTING_PRECISION, iterations, origin)
        except SolverError as error:
            failure = error
        if attempt and not (fallback and attempt.obstacle):
            break
    if attempt is None:
        raise failure
    return attempt


@np.errstate(all="ignore")
def _end_of_descent(problem: Problem, x: Array) -> tuple[float, Array]:
    with suppress(SolverError):
        attempt = scout(problem, x, "", fallback=False)
        return attempt.at.cost, attempt.x
    return math.inf, x


def _on_all_readings(attempt: Attempt, problem: Problem) -> Attempt:
    if attempt.objective.problem is problem or len(attempt.state.fitted) == len(problem.values):
        return attempt
    origin = f"a fit to a share of the readings, from {attempt.origin}"
    return descend(
        replace(attempt.objective, problem=problem), attempt.x, SCOUTING_PRECISION, 0, origin, attempt.at
    )
