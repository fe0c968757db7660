"""Refits to made-up readings, whose scatter gives intervals (Efron and Tibshirani 1993, An Introduction to
the Bootstrap, chapters 9 and 13)."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.objective import Attempt, descend
from qlest.estimation.outputs import Derivation
from qlest.estimation.problem import Problem
from qlest.estimation.profiles import REFIT_ITERATIONS, REFIT_PRECISION, for_refits
from qlest.estimation.uncertainty import Uncertainty
from qlest.numerics.arrays import Array, Mask
from qlest.workers.mapper import Mapper

_REPLICATES_AT_A_TIME = 10
_FEWEST_TO_DRAW_FROM = 3


def bootstrap(
    attempt: Attempt, found: Uncertainty, derived: Derivation, count: int, seed: int, mapper: Mapper
) -> Array:
    """The parameters and then the derived quantities from `count` made-up sets of data, a row each; NaN
    where a refit failed.
    """
    batches = [
        range(first, min(first + _REPLICATES_AT_A_TIME, count))
        for first in range(0, count, _REPLICATES_AT_A_TIME)
    ]
    work = partial(_replicates, for_refits(attempt), found.freedom, derived, seed)
    return np.vstack(list(mapper("bootstrap", work, batches)))


@np.errstate(all="ignore")
def _replicates(attempt: Attempt, freedom: int, derived: Derivation, seed: int, numbers: range) -> Array:
    count = len(attempt.x)
    estimates = np.full((len(numbers), count + len(derived.rows)), np.nan)
    for row, number in zip(estimates, numbers, strict=True):
        random = np.random.default_rng([seed, number])  # so that no result depends on the batches
        objective = replace(attempt.objective, problem=_made_up(attempt, freedom, random))
        with suppress(SolverError):
            refit = descend(objective, attempt.x, REFIT_PRECISION, REFIT_ITERATIONS, near=attempt.at)
            if refit.ending == "converged":
                row[:count] = refit.state.parameters
                if derived.rows:
                    row[count:] = derived(objective, refit.state, with_gradients=False)[0]
    return estimates


def _made_up(attempt: Attempt, freedom: int, random: np.random.Generator) -> Problem:
    """Readings about the fit, censored as the real ones were. A prior is a reading too, and is drawn anew."""
    problem, fitted = attempt.objective.problem, attempt.state.fitted
    noise = _noise(attempt, freedom, random) / attempt.state.misfit.weights
    values = np.where(problem.is_logarithmic, np.maximum(fitted, 1e-300) * np.exp(noise), fitted + noise)
    values[problem.is_count] = random.poisson(np.maximum(fitted[problem.is_count], 0))
    sides = np.zeros(len(values))
    for side in (-1, 1):
        limits = _limits(problem, side)
        beyond = side * (values - limits) > 0
        values[beyond], sides[beyond] = limits[beyond], side
    priors = problem.priors
    centres = priors.centres + priors.deviations * _drawn(priors.laplace, random)
    return replace(
        problem.with_numbers(values, problem.weights, sides), priors=priors._replace(centres=centres)
    )


def _drawn(is_laplace: Mask, random: np.random.Generator) -> Array:
    noise = random.standard_normal(len(is_laplace))
    noise[is_laplace] = random.laplace(size=int(is_laplace.sum()))
    return noise


def _noise(attempt: Attempt, freedom: int, random: np.random.Generator) -> Array:
    """In standard deviations. A column whose noise was measured gets its own residuals, drawn anew. One with
    a known sigma gets normal noise, and so does a censored one, whose residuals lack a tail.
    """
    problem, plain = attempt.objective.problem, attempt.objective.problem.sides == 0
    allowance = math.sqrt(plain.sum() / max(freedom, 1))
    z, noise = attempt.state.misfit.z * allowance, _drawn(problem.is_laplace, random)
    for column in range(len(problem.columns)):
        own = problem.column_of == column
        if not problem.is_noise_measured[own].all():
            continue
        if plain[own].all():
            pool = z[own] - z[own].mean() if own.sum() >= _FEWEST_TO_DRAW_FROM else z[plain]
            noise[own] = random.choice(pool, own.sum())
        else:
            noise[own] *= allowance
    return noise


def _limits(problem: Problem, side: int) -> Array:
    """For each reading, its own limit on this side; or else its column's usual one, unless the reading
    shows that this did not hold for it. NaN where there is none.
    """
    limits, censored = np.full(len(problem.values), np.nan), problem.sides == side
    for column in np.unique(problem.column_of[censored]):
        own = problem.column_of == column
        usual = np.quantile(problem.values[own & censored], 0.5, method="nearest")
        limits[own & (side * (problem.values - usual) <= 0)] = usual
    return np.where(censored, problem.values, limits)
