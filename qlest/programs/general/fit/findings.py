"""What a reader of the estimates should be warned of, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qlest.model.fitting.combinations import Combination, tangles
from qlest.model.fitting.objective import Attempt
from qlest.model.fitting.optimum import Optimum
from qlest.model.fitting.quality import qualities
from qlest.model.fitting.search import UNSTABLE, Search
from qlest.model.fitting.uncertainty import Uncertainty, standardised_residuals
from qlest.numerics.losses import LOSSES
from qlest.report.layout import general

_WIDE = 100  # the factor between the ends of an interval on a log scale
_MOSTLY_MISSED = 0.5  # of the data's variation
_IMPLAUSIBLE = 3.5  # standard deviations of the sum of squares
_DISCOUNTED = 0.3  # the weight below which a robust loss has set a reading aside


def findings(best: Optimum, found: Uncertainty, search: Search, starts: int) -> list[str]:
    attempt = best.attempt
    warnings = [*_on_parameters(attempt, found), *_on_residuals(attempt, found)]
    if best.corner is not None:
        name = attempt.objective.problem.space.names[best.corner]
        warnings.append(
            f"The minimum is at a corner in {name}, where a switch meets a reading. The standard errors are "
            "rough; `profile: true` gives better intervals."
        )
    if UNSTABLE in attempt.origin:
        warnings.append(
            "The model is unstable: the least error in its initial values would swamp the solution. The "
            "curves "
            "satisfy the equations and conditions within the tolerance, and the data hold the growing mode "
            "in "
            "check. A standard error near the tolerance is only an upper limit."
        )
    if starts > 1 and search.agreeing == 1:
        warnings.append(
            f"Only one of the {starts} starts reached this minimum, so there may be a better one. Raise "
            "`starts`."
        )
    return warnings


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _on_parameters(attempt: Attempt, found: Uncertainty) -> Iterator[str]:
    space, estimates = attempt.objective.problem.space, attempt.state.parameters
    for j in np.flatnonzero(found.on_bound):
        side = "lower" if attempt.x[j] <= space.bounds[0][j] else "upper"
        yield (
            f"{space.names[j]} is on its {side} bound, {general(estimates[j])}. It has no standard error, "
            "and the other errors take it as known."
        )
    for j in np.flatnonzero(found.idle):
        yield f"{space.names[j]} has no noticeable effect on the fit here, so the data do not determine it."
    named: set[int] = set()
    for members, combinations, exact in tangles(attempt, found):
        named.update(members)
        names = listed([space.names[j] for j in members])
        known = listed([_stated(each, space.names) for each in combinations]) if combinations else ""
        if not exact:
            yield (
                f"The data fix {known}, but hardly {names.replace(' and ', ' or ')} alone. Measure "
                "something that tells them apart, or move one to `constants`."
            )
        elif known:
            count = len(members) - len(combinations)
            yield (
                f"The data cannot separate {names}: they determine only {known}. The single values are "
                f"arbitrary; move {'one' if count == 1 else count} of them to `constants`."
            )
        else:
            yield f"The data do not determine {names}."
    for j in np.flatnonzero(space.log & (2 * found.reach * found.errors > math.log(_WIDE))):
        if j not in named:
            yield f"{space.names[j]} is poorly determined: its interval spans more than a factor of {_WIDE}."


def _stated(combination: Combination, names: Sequence[str]) -> str:
    error = (
        f" +/- {general(combination.error, 2)}" if combination.error > 1e-6 * abs(combination.value) else ""
    )
    return f"{combination.formula(names)} = {general(combination.value, 4)}{error}"


def _on_residuals(attempt: Attempt, found: Uncertainty) -> Iterator[str]:
    problem = attempt.objective.problem
    if math.isnan(found.sigma):
        yield (
            "There are no more values than parameters, so the fit cannot be checked and has no standard "
            "errors."
        )
        return
    series = qualities(attempt)
    patterned = [
        f"{q.column} in experiment {q.experiment}" if q.experiment else q.column
        for q in series
        if q.has_pattern
    ]
    if patterned:
        shown = listed(patterned if len(patterned) <= 6 else [*patterned[:5], f"{len(patterned) - 5} more"])
        yield (
            f"The residuals of {shown} follow a pattern: neighbours miss on the same side. The model may "
            "lack something, and the standard errors are probably too small."
        )
    variation = sum(q.variation for q in series)
    missed = sum(q.systematic for q in series)
    if missed > _MOSTLY_MISSED * variation > 0 and any(problem.experiments[0].model.variables):
        explained = max(1 - sum(q.missed for q in series) / variation, 0)
        yield (
            f"The fit explains only {explained:.0%} of the variation in the data. Check the model, or "
            "search further with `starts`."
        )
    z = standardised_residuals(attempt)
    if attempt.objective.robust_sigmas is not None:
        if count := int((LOSSES[problem.loss](z).weight < _DISCOUNTED).sum()):
            yield (
                f"The loss treats {count} of the {len(z)} values as outliers; the `weight` column shows "
                "which."
            )
    elif problem.known_sigma and not problem.estimated and found.freedom > 0:
        # The cube root of a chi-square variable is nearly normal (Wilson and Hilferty 1931).
        ratio, variance = float(z @ z) / found.freedom, 2 / (9 * found.freedom)
        if (ratio ** (1 / 3) - 1 + variance) / math.sqrt(variance) > _IMPLAUSIBLE and ratio > 1.2:
            yield (
                f"The residuals are {general(math.sqrt(ratio), 2)} times as large as `sigma` allows. The "
                "model or `sigma` is wrong, and the standard errors are too small."
            )
