"""What the data leave open about the parameters, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qlest.errors import counted
from qlest.estimation.combinations import MOST_TANGLES, Combination, Tangle, tangles
from qlest.estimation.objective import Attempt
from qlest.estimation.problem import Problem
from qlest.estimation.uncertainty import Uncertainty
from qlest.numerics.arrays import Mask
from qlest.report.layout import general, listed

_WIDE = 100  # the factor between the ends of an interval on a log scale
_VAGUE = 0.2  # half the interval, over the estimate
_RUN_OFF = 1e6  # times the start
_MOSTLY_PRIOR = 0.5  # of the information
_AT_ODDS = 3.5  # standard deviations of a prior


def on_parameters(attempt: Attempt, found: Uncertainty) -> Iterator[str]:
    """Why any has no standard error, or one that should not be taken at its word."""
    problem, estimates = attempt.objective.problem, attempt.state.parameters
    space = problem.space
    yield from _on_bounds(attempt, found)
    for j, others in _each(problem, found.idle):
        yield (
            f"{space.names[j]} has no noticeable effect on the fit here, so the data do not determine it."
            f"{others}"
        )
    tangled = np.zeros(len(estimates), dtype=bool)
    alike: dict[tuple[int, ...], list[Tangle]] = {}  # by the declared parameters
    for tangle in tangles(attempt, found):
        tangled[list(tangle.members)] = True
        alike.setdefault(tuple(problem.declared_as[list(tangle.members)].tolist()), []).append(tangle)
    kinds = list(alike.values())
    for first, *repeats in kinds[:MOST_TANGLES]:
        owners = [problem.experiments[problem.owners[list(each.members)].max()].name for each in repeats]
        more = (
            f" It is much the same in {'experiments' if owners[1:] else 'experiment'} {listed(owners)}."
            if owners
            else ""
        )
        yield _on_tangle(attempt, found, first) + more
    if rest := [space.names[j] for kind in kinds[MOST_TANGLES:] for each in kind for j in each.members]:
        yield f"The data can also hardly separate {listed(rest)}."
    for j, others in _each(
        problem, space.log & (2 * found.reach * found.errors > math.log(_WIDE)) & ~tangled
    ):
        yield (
            f"{space.names[j]} is poorly determined: its interval spans more than a factor of "
            f"{_WIDE}.{others}"
        )
    yield from _on_priors(attempt, found)


def _each(problem: Problem, chosen: Mask) -> Iterator[tuple[int, str]]:
    """The first of the chosen copies of each parameter, and words on the others, if there are many."""
    for declared in dict.fromkeys(problem.declared_as[chosen].tolist()):
        first, *others = np.flatnonzero(chosen & (problem.declared_as == declared)).tolist()
        names = [problem.space.names[j] for j in others]
        yield first, f" The same goes for {listed(names)}." if names else ""


def _on_bounds(attempt: Attempt, found: Uncertainty) -> Iterator[str]:
    problem, estimates = attempt.objective.problem, attempt.state.parameters
    space, is_low = problem.space, attempt.x <= problem.space.bounds[0]
    for side, on_side in ("lower", is_low), ("upper", ~is_low):
        for j, others in _each(problem, found.held & on_side):
            yield (
                f"{space.names[j]} is on its {side} bound, {general(estimates[j])}. It has no standard "
                f"error, and the other errors take it as known.{others}"
            )
        for j, others in _each(problem, found.on_bound & ~found.held & on_side):
            yield (
                f"{space.names[j]} is on its {side} bound, {general(estimates[j])}, but the data hardly "
                f"hold it there. The errors allow for that.{others}"
            )
    for held, partner, intervals in found.drags[:MOST_TANGLES]:
        yield (
            f"The data would also allow {space.names[held]} well off its bound. Unless you know it to be "
            f"there, the interval of {space.names[partner]} is about "
            f"{general(intervals, 1 + (intervals >= 9.5))} times too narrow; `profile: true` gives one that "
            "allows for that."
        )


def _on_tangle(attempt: Attempt, found: Uncertainty, tangle: Tangle) -> str:
    space, estimates = attempt.objective.problem.space, attempt.state.parameters
    members, names = list(tangle.members), listed([space.names[j] for j in tangle.members])
    known = [_stated(each, space.names) for each in tangle.combinations]
    is_own = attempt.objective.problem.is_own[attempt.objective.problem.declared_as[members]].all()
    if tangle.exact:
        if tangle.rank <= 0:
            return f"The data do not determine {names}."
        if unnamed := tangle.rank - len(known):
            known.append(f"{counted(unnamed, 'other combination' if known else 'combination')} of them")
        count = len(members) - tangle.rank
        ran_off = (np.abs(estimates[members]) > _RUN_OFF * np.abs(space.start[members])).all()
        single = "may have run off towards infinity" if ran_off else "are arbitrary"
        some = f"{'one' if count == 1 else count} of them"
        remedy = f"give {some} a `prior`" if is_own else f"move {some} to `constants`"
        return (
            f"The data cannot separate {names}: they determine only {listed(known)}. The single values "
            f"{single}; {remedy}."
        )
    errors = found.errors * space.slopes(estimates)
    vague = [j for j in members if found.reach * errors[j] > _VAGUE * abs(estimates[j])]
    if len(vague) == 1:
        (other,) = set(members) - set(vague)
        return (
            f"{space.names[vague[0]]} is poorly determined, because a small change in {space.names[other]} "
            "makes up for it." + "".join(f" The data do fix {each}." for each in known)
        )
    return (
        f"The data fix {known[0] if known else f'a combination of {names}'}, but hardly "
        f"{names.replace(' and ', ' or ')} alone. Measure something that tells them apart, or "
        + ("give one a `prior`." if is_own else "move one to `constants`.")
    )


def _on_priors(attempt: Attempt, found: Uncertainty) -> Iterator[str]:
    problem, estimates = attempt.objective.problem, attempt.state.parameters
    priors, shares, pulls = problem.priors, np.zeros(len(estimates)), np.zeros(len(estimates))
    # The estimate's variance over the prior's is also how far it follows a shift of the prior's centre.
    errors = (found.errors * problem.space.slopes(estimates))[priors.places]
    shares[priors.places] = (errors * priors.slopes(estimates)) ** 2
    pulls[priors.places] = np.abs(priors.residuals(estimates))
    for j, others in _each(problem, shares > _MOSTLY_PRIOR):
        yield (
            f"{problem.space.names[j]} rests mostly on its prior, which gives {min(shares[j], 1):.0%} of "
            f"what is known of it.{others}"
        )
    for j, others in _each(problem, pulls > _AT_ODDS):
        yield (
            f"{problem.space.names[j]} lies {general(pulls[j], 2)} standard deviations from the centre of "
            f"its prior: the two disagree.{others}"
        )


def _stated(combination: Combination, names: Sequence[str]) -> str:
    error = (
        f" +/- {general(combination.error, 2)}" if combination.error > 1e-6 * abs(combination.value) else ""
    )
    return f"{combination.formula(names)} = {general(combination.value, 4)}{error}"
