"""Finding the right valley: a descent from the user's start and, on evidence of a wrong one, others.

Parameters that the data hardly fix are a finding, not such evidence. What is tried next is one list,
`_STRATEGIES`, and how much of it is paid for depends on how bad the fit looks.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.objective import ROUGH_PRECISION, Attempt, Objective, descend, resumed
from qlest.estimation.optimum import Optimum, optimum
from qlest.estimation.problem import Problem
from qlest.estimation.quality import Doubt, doubt_about, idle, is_stranded
from qlest.estimation.relaxed import (
    can_relax,
    cost_of_curves,
    has_few_readings,
    is_unstable,
    through_the_data,
    tightened,
)
from qlest.estimation.starts import magnitudes, scattered, slowed
from qlest.numerics.arrays import Array
from qlest.workers.mapper import Mapper

GIVEN = "the given start"
THROUGH_THE_DATA = "curves drawn through the data"
UNSTABLE = "curves drawn through the data, and held there against an unstable mode"

_ROUGH_SLACK = 100  # times the tolerance
_ROUGH_ITERATIONS = 80
_FIRST_ITERATIONS = 15  # a descent goes on from there only if it is the best so far
_MOST_READINGS = 4000  # a valley shows in a share of a longer record
# Plain formulas are cheap, so while their fit misses much they get further rounds of starts, up to
# a limit on starts times readings times parameters.
_FURTHER_ROUNDS, _FURTHER_WORK = 12, 1_000_000
_SLOWING_ROUNDS = 3
_AGREEING = 3  # so many starts that reach the best minimum end the restarts; twice as many if it is poor
# In variances of one residual: costs this close are one minimum, and an unasked restart must gain this
# much to displace a sound minimum near the user's own start.
_SAME_MINIMUM, _WORTH_LEAVING = 0.1, 4.0
# The budget, in evaluations, by the doubt about the first descent. It is so many times that descent's, plus
# so many over the square of the problem's size, which lets a small problem try everything.
_BUDGETS = {Doubt.MISSES_MUCH: (2, 200_000), Doubt.LOST: (10, 1_200_000)}
_LEAST_BUDGET = 0, 8_000
_CHEAPNESS = 100  # of plain formulas beside a march


class Search(NamedTuple):
    best: Optimum
    tried: int  # starts
    agreeing: int  # of those, how many reached the best


def search(problem: Problem, starts: int, seed: int, mapper: Mapper) -> Search:
    """Raises SolverError if the model could be solved nowhere."""
    stride = math.ceil(len(problem.values) / _MOST_READINGS)
    thinned = [each.readings.thinned(stride) for each in problem.experiments] if stride > 1 else []
    descents = _Descents(problem.with_readings(thinned) if thinned else problem, seed)
    descents.from_the_given_start()
    curves_wait = descents.doubt >= Doubt.DEGENERATE and descents.are_curves_dear
    if descents.doubt and not curves_wait:
        descents.through_the_data(descents.given)
    descents.go_on()
    if starts > 1:
        descents.from_many_starts(starts, mapper)
    # A prior may favour a mirror image of the model that the user meant, so it is no reason to look further.
    elif not descents.are_done and (descents.doubt >= Doubt.DEGENERATE or not len(problem.priors.places)):
        descents.restart()
    if curves_wait:
        descents.curves_at_last()
    best = optimum(_on_all_readings(descents.result(), problem))
    return Search(best, len(descents.costs), max(descents.agreeing, 1))


class _Descents:
    """The rough descents so far: the best one, the `doubt` about it, and the cost that each start reached."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.seed, self.relaxable = problem, seed, can_relax(problem)
        self.given = problem.space.x(problem.space.start)
        self._for_curves = [self.given]  # the starts that wait for dear ones
        self.best: Attempt | None = None
        self.doubt = self._first_doubt = Doubt.LOST
        self.costs: list[float] = []
        self._failure = SolverError("the model has no solution")
        self._continued: Attempt | None = None
        self._first = self._spent = 0  # evaluations: of the first descent, and since

    def result(self) -> Attempt:
        if self.best is None:
            error = self._failure
            raise SolverError(
                f"at the starting values, {error.cause}", f"Start elsewhere. {error.remedy}", error.place
            )
        return self.best

    @property
    def agreeing(self) -> int:
        if self.best is None:
            return 0
        at = self.best.at
        return sum(cost <= at.cost + _SAME_MINIMUM * at.variance + 4 * at.cost_error for cost in self.costs)

    @property
    def are_done(self) -> bool:
        """Where descents are dear, a good fit is enough; where they are cheap, several must reach it."""
        if self.doubt >= Doubt.DEGENERATE:
            # Starts that never left a plateau agree, but say nothing.
            stranded = self.problem.is_exact and self.best and is_stranded(self.best)
            return self.agreeing >= 2 * _AGREEING and not stranded
        if self.problem.is_exact:
            return self.agreeing >= _AGREEING
        return not self.doubt or self.relaxable or len(self.costs) > 1  # some doubt asks for a second opinion

    @cached_property
    def are_curves_dear(self) -> bool:
        """Whether they cost more than a round of starts, and promise less. Then they come last."""
        round_of_starts = self.count * 2 * _FIRST_ITERATIONS
        return cost_of_curves(self.problem) > round_of_starts and has_few_readings(self.problem)

    def can_afford(self, evaluations: int) -> bool:
        doubt = min(self._first_doubt, max(self.doubt, Doubt.MISSES_MUCH))
        times_the_first, for_small = _BUDGETS.get(doubt, _LEAST_BUDGET)
        size = len(self.problem.experiments) * len(self.problem.space.names)
        for_small *= _CHEAPNESS if self.problem.is_exact else 1
        budget = times_the_first * max(self._first, _FIRST_ITERATIONS) + for_small / size**2
        return self._spent + evaluations <= budget

    def consider(self, attempt: Attempt) -> None:
        self._spent += attempt.evaluations
        self.costs[-1] = min(self.costs[-1], attempt.at.cost)
        if self.best and _is_more_plausible(self.best, attempt):
            return
        if attempt.is_better_than(self.best) or (self.best and _is_more_plausible(attempt, self.best)):
            self.best, self.doubt = attempt, doubt_about(attempt)

    def from_the_given_start(self) -> None:
        self.costs.append(math.inf)
        try:
            iterations = _FIRST_ITERATIONS if self.relaxable else _ROUGH_ITERATIONS
            self.consider(rough_descent(self.problem, self.given, GIVEN, iterations))
        except SolverError as error:
            self._failure = error
        if self.doubt < Doubt.LOST:
            self.go_on()
        if self.best and self.doubt <= Doubt.DEGENERATE and _began_at_its_end(self.best):
            self.doubt = Doubt.NONE
        self._first, self._first_doubt, self._spent = self._spent, self.doubt, 0

    def go_on(self) -> None:
        """With the best descent, if it was only cut short."""
        if self.best and self.best.ending == "exhausted" and self.best is not self._continued:
            with suppress(SolverError):
                self.consider(resumed(self.best, ROUGH_PRECISION, _ROUGH_ITERATIONS))
            self._continued = self.best

    def through_the_data(self, x: Array) -> None:
        """A start from curves that follow the data, which have none of the false minima of a wrong phase."""
        if not (self.relaxable and self.can_afford(cost := cost_of_curves(self.problem))):
            return
        self._spent += cost
        with suppress(SolverError):
            relaxed = through_the_data(self.problem, x)
            with suppress(SolverError):
                self.consider(rough_descent(self.problem, relaxed.x, THROUGH_THE_DATA))
            self.go_on()
            # Another start may be unstable by a mere change of sign, and holding it is dear.
            if self.doubt >= Doubt.DEGENERATE and x is self.given and is_unstable(relaxed):
                held = tightened(self.problem, relaxed)._replace(origin=UNSTABLE)
                tolerance = _rough_tolerance(self.problem)
                self.consider(resumed(held, ROUGH_PRECISION, _ROUGH_ITERATIONS, tolerance=tolerance))

    def curves_at_last(self) -> None:
        """From the given start, and then from those of the others that were kept for it."""
        for x in self._for_curves:
            if self.doubt >= Doubt.DEGENERATE:
                self.through_the_data(x)

    def from_many_starts(self, count: int, mapper: Mapper) -> None:
        points = list(self.scattered(count - 1, is_asked=True))
        ends = list(mapper("starts", partial(_end_of_descent, self.problem), points))
        number = int(np.argmin([cost for cost, _ in ends]))
        with suppress(SolverError):
            origin = f"the end of a descent from start {number + 2}"
            attempt = rough_descent(self.problem, ends[number][1], origin)
            if attempt.is_better_than(self.best):
                self.best, self.doubt = attempt, doubt_about(attempt)
        self.costs += [cost for cost, _ in ends]

    def restart(self) -> None:
        """Other starts, until the fit is good, several agree on it, or the budget is spent."""
        problem, sound = self.problem, self.best if self.doubt < Doubt.DEGENERATE else None
        iterations = _ROUGH_ITERATIONS if problem.is_exact else _FIRST_ITERATIONS
        points = (x for strategy in _STRATEGIES for x in strategy(self))
        while self.can_afford(2 * iterations) and (x := next(points, None)) is not None:
            self.costs.append(math.inf)
            with suppress(SolverError):
                origin = f"start {len(self.costs)}, which did better than the given one"
                self.consider(rough_descent(problem, x, origin, iterations, fallback=False))
            self.go_on()
            if len(self.costs) % 2 == 0 and self.doubt >= Doubt.DEGENERATE:
                if self.are_curves_dear:
                    self._for_curves.append(x)
                else:
                    self.through_the_data(x)
            if self.are_done:
                break
        if not sound or not self.best or _is_more_plausible(self.best, sound):
            return
        if sound.at.cost - self.best.at.cost < _WORTH_LEAVING * self.best.at.variance:
            self.best = sound

    def scattered(
        self, count: int, draw: int = 0, about_the_best: bool = False, is_asked: bool = False
    ) -> Array:
        sizes = magnitudes(self.problem.space, self.best, about_the_best)
        return scattered(self.problem, sizes, count, self.seed + draw, is_asked)

    @property
    def count(self) -> int:
        """Of starts in a round."""
        return min(each.model.restarts for each in self.problem.experiments)


def _began_at_its_end(attempt: Attempt) -> bool:
    """A start that already fits about as well as its minimum, such as published values, names its valley."""
    first, last = attempt.path[0].ssr, attempt.path[-1].ssr
    return (
        abs(first - last) * len(attempt.state.fitted) < len(attempt.x) * last
        and not attempt.objective.problem.is_exact
    )


def _is_more_plausible(one: Attempt, other: Attempt) -> bool:
    """Of two minima that the data cannot tell apart, the one in which no rate has turned negative. Plain
    formulas are left out: their coefficients have no natural sign.
    """
    problem = one.objective.problem
    keeps_signs, other_does = (
        (each.state.parameters * problem.space.start >= 0).all() for each in (one, other)
    )
    alike = one.ending == "converged" and one.at.cost < other.at.cost + other.at.variance
    return bool(keeps_signs and not other_does and alike and not problem.is_exact)


def _idle_ones_from_zero(descents: _Descents) -> Iterator[Array]:
    """A start too small or too large to matter says nothing; from zero, the data set the scale."""
    space, best = descents.problem.space, descents.best
    if best and descents.doubt >= Doubt.MISSES_MUCH and not descents.problem.is_exact:
        far = np.abs(best.state.parameters) > 1e6 * np.abs(space.start)
        zeroed = (idle(best) | far) & ~space.log & (space.start != 0)
        if zeroed.any():
            yield np.clip(np.where(zeroed, 0.0, space.x(space.start)), *space.bounds)


def _slowed_down(descents: _Descents) -> Iterator[Array]:
    """From the user's start, with one more parameter brought down by decades each time."""
    problem = descents.problem
    x: Array | None = problem.space.x(problem.space.start)
    for _ in range(0 if problem.is_exact or descents.relaxable else _SLOWING_ROUNDS):
        if descents.best and x is not None:
            x = slowed(descents.best.objective, x)
            yield from () if x is None else (x,)


def _about_the_start(descents: _Descents) -> Iterator[Array]:
    if descents.problem.is_exact or descents.doubt >= Doubt.DEGENERATE:
        yield from descents.scattered(descents.count)


def _further_rounds(descents: _Descents) -> Iterator[Array]:
    """In turn about the best point, which may have some of the magnitudes right, and the user's."""
    problem, count, rounds = descents.problem, descents.count // 2, 1
    if problem.is_exact:
        count = descents.count
        rounds = min(
            _FURTHER_ROUNDS, _FURTHER_WORK // (count * len(problem.values) * len(problem.space.names))
        )
    for number in range(1, rounds + 1):
        for x in descents.scattered(count, number, about_the_best=number % 2 == 1):
            if descents.doubt < Doubt.MISSES_MUCH:
                return
            yield x


_STRATEGIES = _idle_ones_from_zero, _slowed_down, _about_the_start, _further_rounds


def _rough_tolerance(problem: Problem) -> float:
    return min(_ROUGH_SLACK * problem.tolerance, max(problem.tolerance, 1e-3))


def rough_descent(
    problem: Problem, x: Array, origin: str, iterations: int = _ROUGH_ITERATIONS, fallback: bool = True
) -> Attempt:
    """Each forward model takes over where the one before could not start or, with `fallback`, where it
    was blocked.
    """
    attempt: Attempt | None = None
    failures = []
    for forwards in problem.forward_choices:
        try:
            if attempt:
                attempt = resumed(attempt, ROUGH_PRECISION, iterations, forwards=forwards)
            else:
                objective = Objective(problem, forwards, _rough_tolerance(problem))
                attempt = descend(objective, x, ROUGH_PRECISION, iterations, origin)
        except SolverError as error:
            failures.append(error)
        if attempt and not (fallback and attempt.obstacle):
            break
    if attempt is None:
        raise failures[0]
    return attempt


@np.errstate(all="ignore")
def _end_of_descent(problem: Problem, x: Array) -> tuple[float, Array]:
    with suppress(SolverError):
        attempt = rough_descent(problem, x, "", fallback=False)
        return attempt.at.cost, attempt.x
    return math.inf, x


def _on_all_readings(attempt: Attempt, problem: Problem) -> Attempt:
    if attempt.objective.problem is problem or len(attempt.state.fitted) == len(problem.values):
        return attempt
    origin = f"a fit to a share of the readings, from {attempt.origin}"
    return descend(
        replace(attempt.objective, problem=problem), attempt.x, ROUGH_PRECISION, 0, origin, attempt.at
    )
