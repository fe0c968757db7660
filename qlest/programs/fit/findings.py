"""What a reader of the estimates should be warned of, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from qlest.errors import SolverError, counted
from qlest.estimation.initial_values import contradicted_starts
from qlest.estimation.losses import LOSSES
from qlest.estimation.objective import Attempt
from qlest.estimation.optimum import Optimum
from qlest.estimation.quality import MOSTLY_MISSED, Quality, qualities, shared_patterns, unexplained
from qlest.estimation.search import UNSTABLE, Search
from qlest.estimation.uncertainty import Uncertainty
from qlest.formula.tree import walk
from qlest.numerics.arrays import Array
from qlest.programs.fit.parameter_findings import on_parameters
from qlest.report.layout import general, listed
from qlest.report.marks import path

_OTHER_UNITS = 30  # the factor between the largest reading and the largest fitted value
_UNEVEN = 3  # the factor between two scatters
_IMPLAUSIBLE = 3.5  # standard deviations of the sum of squares
_DISCOUNTED = 0.3  # the weight below which a robust loss has set a reading aside


def findings(best: Optimum, found: Uncertainty, search: Search, starts: int) -> list[str]:
    """The warnings on a fit that succeeded."""
    attempt = best.attempt
    # The table of estimates shows what is determined. These warnings explain it, and are no further answer.
    warnings = [
        *path(on_parameters(attempt, found)),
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
    yield from _on_scatter(attempt, found)


def _on_scatter(attempt: Attempt, found: Uncertainty) -> Iterator[str]:
    problem, z = attempt.objective.problem, attempt.state.misfit.z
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
