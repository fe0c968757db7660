"""What a reader of the estimates should be warned of, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from qlest.errors import SolverError, counted
from qlest.estimation.combinations import MOST_TANGLES, Combination, Tangle, tangles
from qlest.estimation.initial_values import contradicted_starts
from qlest.estimation.losses import LOSSES
from qlest.estimation.objective import Attempt
from qlest.estimation.optimum import Optimum
from qlest.estimation.problem import Problem
from qlest.estimation.quality import MOSTLY_MISSED, Quality, qualities, shared_patterns, unexplained
from qlest.estimation.search import UNSTABLE, Search
from qlest.estimation.uncertainty import Uncertainty
from qlest.formula.tree import walk
from qlest.numerics.arrays import Array, Mask
from qlest.report.layout import general
from qlest.report.marks import path

_WIDE = 100  # the factor between the ends of an interval on a log scale
_OTHER_UNITS = 30  # the factor between the largest reading and the largest fitted value
_VAGUE = 0.2  # half the interval, over the estimate
_RUN_OFF = 1e6  # times the start
_UNEVEN = 3  # the factor between two scatters
_IMPLAUSIBLE = 3.5  # standard deviations of the sum of squares
_MOSTLY_PRIOR = 0.5
_DISCOUNTED = 0.3  # the weight below which a robust loss has set a reading aside


def findings(best: Optimum, found: Uncertainty, search: Search, starts: int) -> list[str]:
    attempt = best.attempt
    # The table of estimates shows what is determined. These warnings explain it, and are no further answer.
    warnings = [
        *path(_on_parameters(attempt, found)),
        *_on_initial_values(attempt),
        *_on_residuals(attempt, found),
    ]
    return [*warnings, *path(_on_search(best, found, search, starts))]


def _on_search(best: Optimum, found: Uncertainty, search: Search, starts: int) -> list[str]:
    attempt, warnings = best.attempt, []
    if best.corner is not None and not found.idle[best.corner]:
        name = attempt.objective.problem.space.names[best.corner]
        warnings.append(
            f"The minimum is at a corner in {name}, where a switch meets a reading. The standard errors are "
            "rough; `profile: true` gives better intervals."
        )
    if UNSTABLE in attempt.origin:
        warnings.append(
            "The model is unstable: the least error in its initial values would swamp the solution. The "
            "curves satisfy the equations and conditions within the tolerance, and the data hold the "
            "growing mode in check. A standard error near the tolerance is only an upper limit."
        )
    if starts > 1 and search.agreeing == 1:
        warnings.append(
            f"Only one of the {starts} starts reached this minimum, so there may be a better one. Raise "
            "`starts`."
        )
    return warnings


def false_minimum(attempt: Attempt, found: Uncertainty, search: Search) -> SolverError | None:
    """A fit that misses a plain signal is reported only if there is reason to think it the model's best."""
    series = qualities(attempt)
    if unexplained(series) <= MOSTLY_MISSED or not any(q.has_pattern for q in series):
        return None
    missed = f"the best point explains {_explained(series)} of the variation in the data"
    remedy = "Check the model, start nearer, or search further with `starts`."
    if found.idle.any():
        names = listed([f"`{name}`" for name in np.array(attempt.objective.problem.space.names)[found.idle]])
        return SolverError(f"{missed}, and lies on a plateau where changing {names} has no effect", remedy)
    if search.tried > 1 and search.agreeing == 1:
        return SolverError(f"{missed}, and no other of the {search.tried} starts reached it", remedy)
    return None


def advice(attempt: Attempt, failure: SolverError) -> str:
    """The failure's own remedy, after any common mistake that shows."""
    remedies = [*_on_sizes(attempt), failure.remedy]
    model = attempt.objective.problem.experiments[0].model
    for expr in walk(model.formulas):
        whole = expr.op == "^" and expr.args[1].op == "number" and expr.args[1].value % 1 == 0
        if expr.op in ("sqrt", "^") and not whole and (base := expr.args[0].value) in model.quantities:
            remedies.insert(0, f"If {base} can run out, write max({base}, 0) under its root or power.")
            break
    return " ".join(remedies)


def _on_sizes(attempt: Attempt) -> Iterator[str]:
    problem = attempt.objective.problem
    for i, column in enumerate(problem.columns):
        own = problem.column_of == i
        read, fitted = np.abs(problem.values[own]).max(), np.abs(attempt.state.fitted[own]).max()
        if read > _OTHER_UNITS * fitted or fitted > _OTHER_UNITS * read > 0:
            yield f"The fitted {column} is of quite another size than its readings: check units and model."
            return


def _explained(series: Sequence[Quality]) -> str:
    share = 1 - sum(q.missed for q in series) / (sum(q.variation for q in series) or math.nan)
    return f"only {share:.0%}" if share > 0.005 else "none"


def listed(names: Sequence[str], most: int = 12) -> str:
    """`a, b and c`, cut short if there are very many."""
    names = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _each(problem: Problem, chosen: Mask) -> Iterator[tuple[int, str]]:
    """The first of the chosen copies of each parameter, and words on the others, if there are many."""
    for declared in dict.fromkeys(problem.declared_as[chosen].tolist()):
        first, *others = np.flatnonzero(chosen & (problem.declared_as == declared)).tolist()
        names = [problem.space.names[j] for j in others]
        yield first, f" The same goes for {listed(names)}." if names else ""


def _on_parameters(attempt: Attempt, found: Uncertainty) -> Iterator[str]:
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
    for j, others in _each(problem, pulls > _IMPLAUSIBLE):
        yield (
            f"{problem.space.names[j]} lies {general(pulls[j], 2)} standard deviations from the centre of "
            f"its prior: the two disagree.{others}"
        )


def _on_initial_values(attempt: Attempt) -> Iterator[str]:
    problem = attempt.objective.problem
    wrong = contradicted_starts(attempt)
    if wrong:
        i, more = wrong[0], f" So it is for {counted(len(wrong) - 1, 'more reading')}." * (len(wrong) > 1)
        yield (
            f"The conditions fix {problem.described(i).replace('`', '')} as "
            f"{general(attempt.state.fitted[i], 4)}, which contradicts the first reading, "
            f"{general(problem.values[i], 4)}.{more} The estimates make up for that. Correct the initial "
            "value, or make it a parameter."
        )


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
    together = [f"{column} across the experiments" for column in shared_patterns(series)]
    if patterned := [*patterned, *together]:
        shown = listed(patterned, 6)
        how = ": neighbours miss on the same side" * (bool(together) or any(q.is_correlated for q in series))
        yield (
            f"The residuals of {shown} follow a pattern{how}. The model may lack something, and the "
            "standard errors are probably too small."
        )
    if (
        any(q.variation for q in series)
        and unexplained(series) > MOSTLY_MISSED
        and any(problem.experiments[0].model.variables)
    ):
        remedy = next(_on_sizes(attempt), "Check the model, or search further with `starts`.")
        yield f"The fit explains {_explained(series)} of the variation in the data. {remedy}"
    elif not problem.known_sigma and problem.is_least_squares and problem.loss == "squares":
        yield from islice(_on_uneven_noise(attempt, found, bool(patterned)), 1)
    z = attempt.state.misfit.z
    if attempt.objective.robust_sigmas is not None:
        if count := int((LOSSES[problem.loss](z).weight < _DISCOUNTED).sum()):
            yield (
                f"The loss treats {count} of the {len(z)} values as outliers; the `weight` column shows "
                "which."
            )
    elif problem.is_noise_known and found.freedom > 0:
        z = (z / np.sqrt(1 + problem.is_laplace))[problem.sides == 0]  # its variance is 2 scales squared
        # The cube root of a chi-square variable is nearly normal (Wilson and Hilferty 1931).
        ratio, variance = float(z @ z) / found.freedom, 2 / (9 * found.freedom)
        if (ratio ** (1 / 3) - 1 + variance) / math.sqrt(variance) > _IMPLAUSIBLE and ratio > 1.2:
            size = f"The residuals are {general(math.sqrt(ratio), 2)} times as large as"
            if problem.is_count.all():
                yield (
                    f"{size} Poisson counts allow, so the standard errors are too small. Improve the model; "
                    "or in place of `distribution`, write `sigma: s*sqrt(fitted)` with a parameter s."
                )
            else:
                yield (
                    f"{size} `sigma` allows. The model or `sigma` is wrong, and the standard errors are too "
                    "small."
                )


def _on_uneven_noise(attempt: Attempt, found: Uncertainty, patterned: bool) -> Iterator[str]:
    """Without `sigma`, the standard errors take every weighted residual to scatter alike."""
    problem, z = attempt.objective.problem, attempt.state.misfit.z
    sizes = problem.weights * np.where(problem.is_logarithmic, 1.0, problem.values)
    if np.linalg.norm(z) < 10 * problem.tolerance * np.linalg.norm(sizes):
        return

    def is_noisier(these: Array, those: Array) -> bool:
        """By _UNEVEN times, and by three standard deviations of the logarithm of that ratio besides."""
        freedoms = np.array([len(these), len(those)]) - found.spread.rank / 2
        if freedoms.min() < 3:
            return False
        margin = _UNEVEN * math.exp(3 * math.sqrt(np.sum(0.5 / freedoms)))
        return bool(these @ these / freedoms[0] > margin**2 * (those @ those) / freedoms[1])

    columns = {name: problem.column_of == i for i, name in enumerate(problem.columns)}
    ranked = sorted(columns, key=lambda name: np.mean(z[columns[name]] ** 2))
    if is_noisier(z[columns[ranked[-1]]], z[columns[ranked[0]]]):
        yield (
            f"The residuals of {ranked[-1]} are far larger than those of {ranked[0]}, which the fit and its "
            "standard errors do not allow for. Give `sigma`, or write `sigma: estimate`."
        )
    if patterned:  # the residuals are then not noise
        return
    for name, own in columns.items():
        small, large = np.array_split(z[own][np.argsort(np.abs(attempt.state.fitted[own]))], 2)
        if is_noisier(large, small) and (problem.weights[own] == problem.weights[own][0]).all():
            yield (
                f"The residuals of {name} grow with its size, which the standard errors do not allow for. "
                f"For errors in proportion, write `weights: {{{name}: 1/{name}^2}}`."
            )
