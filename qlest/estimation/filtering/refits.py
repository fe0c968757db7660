"""Refits: the best fit to the readings up to some step, about which the filter is linearised afresh."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.filtering.record import Observations
from qlest.estimation.objective import Attempt, Objective, descend
from qlest.estimation.optimum import Optimum, optimum
from qlest.estimation.search import Search, search
from qlest.estimation.uncertainty import Uncertainty, uncertainty
from qlest.numerics.arrays import Array
from qlest.numerics.least_squares import Evaluation
from qlest.workers.mapper import Mapper

_PRECISION = 1e-3  # standard errors
_ITERATIONS = 25  # readings that need more do not yet pin the parameters down
# Up to so many readings for each parameter, an estimate is too wild to be the only start of the next.
_FEW = 4
_UPSET = 10  # a mean square that grows so many times at once may have lost the valley
# A descent may cost so many marches at the final estimates, or fail to solve the model so often.
_RATION, _MOST_FAILURES = 30, 6
_SAME_FIT = 1.0  # in variances of one residual


class Refit(NamedTuple):
    step: int
    attempt: Attempt
    found: Uncertainty


class Refits:
    """Each step's refit, found when first asked for.

    Later readings may suggest where to look for it, but only those up to the step decide which fit is best.
    """

    def __init__(self, record: Observations, starts: int, seed: int, mapper: Mapper) -> None:
        self.record, self.options = record, (starts, seed, mapper)
        space, self.last = record.problem.space, len(record.times) - 1
        self.start, self.few = space.x(space.start), _FEW * len(space.names)
        # Each time that the record has doubled, the valley of the final estimates is tried as well.
        doubled = record.counts.searchsorted(2 * self.few * 2 ** np.arange(30))
        self.checked = sorted({*doubled[doubled < self.last].tolist(), self.last})
        self.values_fitted = 0
        self.known: dict[int, Refit | None] = {}
        self.search, self.best = self._final()
        self.final = Refit(self.last, self.best.attempt, uncertainty(self.best.attempt))

    def at(self, step: int, before: Refit | None) -> Refit | None:
        """None while the readings are too few, or fit ever better as a parameter runs away."""
        if step == self.last:
            return self.final
        if step not in self.known:
            attempt = self._settled(step, before)
            self.known[step] = Refit(step, attempt, uncertainty(attempt)) if attempt else None
        return self.known[step]

    def forget_before(self, step: int) -> None:
        self.known = {later: refit for later, refit in self.known.items() if later > step}

    def _settled(self, step: int, before: Refit | None) -> Attempt | None:
        problem = self.record.marched(step)
        unknowns = len(problem.space.names)
        # A column that can be fitted exactly would be given a sigma of zero.
        scarce = np.bincount(problem.column_of)[problem.is_estimated] <= unknowns + 1
        if len(problem.values) < unknowns + (not problem.known_sigma) or scarce.any():
            return None
        self.values_fitted += len(problem.values)
        objective = Objective(problem, problem.forward_choices[0], problem.tolerance)
        early = before is None or self.record.counts[before.step] <= self.few
        best = self._descended(objective, before.attempt.x, before) if before else None
        if early and (before is None or _is_upset(before.attempt, best)):
            best = _better(best, self._descended(objective, self.start, None))
        if early or step in self.checked or (before and _is_upset(before.attempt, best)):
            best = _better(best, self._descended(objective, self.final.attempt.x, None))
        return best

    def _descended(self, objective: Objective, x: Array, near: Refit | None) -> Attempt | None:
        share = len(objective.problem.values) / len(self.record.problem.values)
        ration = round(_RATION * (share * _cost(self.final.attempt.at) + 300))
        rationed = _Rationed(objective.problem, objective.forwards, objective.tolerance, ration=ration)
        with suppress(SolverError, _SpentError):
            attempt = descend(rationed, x, _PRECISION, _ITERATIONS, near=near.attempt.at if near else None)
            return attempt._replace(objective=objective) if attempt.ending == "converged" else None
        return None

    def _final(self) -> tuple[Search, Optimum]:
        """The whole record comes first, so that a hopeless one fails at once. Raises SolverError."""
        found = search(self.record.shortened(self.last), *self.options)
        if found.best.failure:
            raise found.best.failure
        problem, batch = self.record.marched(self.last), found.best.attempt
        with suppress(SolverError):
            objective = Objective(problem, problem.forward_choices[0], problem.tolerance)
            best = optimum(descend(objective, batch.x, _PRECISION, 0))
            excess = (
                best.attempt.at.cost - batch.at.cost - 4 * (best.attempt.at.cost_error + batch.at.cost_error)
            )
            if not best.failure and excess <= _SAME_FIT * batch.at.variance:
                return found, best
        cause = "the model is too unstable to be followed from its start to the last reading"
        raise SolverError(cause, "Use `program: fit`, which holds the whole curve to the data.")


class _SpentError(Exception):
    pass


@dataclass(frozen=True, eq=False)
class _Rationed(Objective):
    """A few readings may be fitted ever better by parameters for which the model is ever dearer to solve."""

    ration: int = 0
    costs: list[int] = field(default_factory=list)

    def __call__(self, x: Array, near: Evaluation | None) -> Evaluation:
        if sum(self.costs) > self.ration:
            raise _SpentError
        self.costs.append(self.ration // _MOST_FAILURES)
        found = super().__call__(x, near)
        self.costs[-1] = _cost(found)
        return found


def _cost(at: Evaluation) -> int:
    """The evaluations of the rates in one march; nothing for a model that is not marched."""
    return getattr(at.state.nears[0], "evaluations", 0)


def _better(first: Attempt | None, second: Attempt | None) -> Attempt | None:
    return second if second and second.is_better_than(first) else first


def _is_upset(before: Attempt, now: Attempt | None) -> bool:
    """Whether the new readings do not suit the old valley."""
    if now is None:
        return True
    old, new = (each.state.ssr / len(each.state.fitted) for each in (before, now))
    return new > _UPSET * old and now.at.size > 1e3 * now.at.noise
