"""Intervals that cover a new reading: the fitted curve's own error, and the noise about it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from qlest.estimation.distributions import LAPLACE, LOGLAPLACE, LOGNORMAL, POISSON
from qlest.estimation.forward.model import Sample
from qlest.estimation.objective import Attempt
from qlest.estimation.sigmas import FITTED, consulted
from qlest.estimation.statistics import CONFIDENCE
from qlest.estimation.uncertainty import Uncertainty
from qlest.formula.compiler import for_arrays
from qlest.formula.tree import ONE, symbols
from qlest.numerics.arrays import Array

_SHARPEST = 1e8  # the shape of a negative binomial that is as good as Poisson's
_LAPLACE_REACH = 2.9957 / 1.96  # its 95% limit, log(20) scales, over the normal one


def prediction_interval(
    attempt: Attempt,
    found: Uncertainty,
    number: int,
    sample: Sample,
    column: str,
    curves: Mapping[str, Array],
    errors: Array,
) -> tuple[Array, Array]:
    """For a measured column of experiment `number`, from the fitted `curves` and its standard errors at
    the sample's points. NaN where the noise there is not known.
    """
    fitted, distribution = curves[column], attempt.objective.problem.distributions.get(column)
    if distribution == POISSON:
        return _count_interval(fitted, errors)
    noise = _noise(attempt, found, number, sample, column, curves)
    if distribution in (LAPLACE, LOGLAPLACE):
        noise = noise * _LAPLACE_REACH
    if distribution in (LOGNORMAL, LOGLAPLACE):
        factor = np.exp(found.reach * np.hypot(np.where(fitted > 0, errors / fitted, errors), noise))
        return fitted / factor, fitted * factor
    half = found.reach * np.hypot(errors, noise)
    return fitted - half, fitted + half


def _noise(
    attempt: Attempt,
    found: Uncertainty,
    number: int,
    sample: Sample,
    column: str,
    curves: Mapping[str, Array],
) -> Array:
    """The fitted value stands in for the new reading, and a data column with one value keeps it."""
    problem, state, fitted = attempt.objective.problem, attempt.state, curves[column]
    if column not in problem.experiments[number].readings.sample.quantities and any(
        column in each.readings.sigmas for each in problem.experiments
    ):
        return fitted * np.nan
    readings = problem.experiments[number].readings
    formula, known = readings.sigmas.get(column, ONE), {}
    for name in set(symbols(formula)) & readings.covariates.keys():
        own = readings.covariates[name][readings.columns == readings.sample.quantities.index(column)]
        known[name] = own[0] if (own == own[0]).all() else np.nan
    known |= dict(zip(problem.declared, problem.declared_values(state.parameters, number), strict=True))
    known |= {**sample.points, column: fitted, FITTED: fitted}
    known |= {FITTED + name: curves.get(name, np.nan) for name in consulted(formula)}
    arguments = [np.broadcast_to(known[name], len(fitted)) for name in symbols(formula)]
    sigma = for_arrays([formula], symbols(formula))(np.reshape(arguments, (-1, len(fitted))))[0]
    place = problem.columns.index(column)
    if (
        attempt.objective.robust_sigmas is None
        and problem.is_noise_measured[problem.column_of == place].any()
    ):
        sigma = sigma * found.sigma
    return np.where(np.isfinite(sigma), np.abs(sigma), np.nan) * state.sigmas[place]


def _count_interval(fitted: Array, errors: Array) -> tuple[Array, Array]:
    """A Poisson count whose mean is uncertain is about negative binomial."""
    from scipy.stats import nbinom

    means = np.maximum(fitted, 1e-12)
    shapes = np.clip((means / errors) ** 2, 1e-3, _SHARPEST * np.minimum(means, 1) * np.maximum(means, 1))
    lower, upper = (
        nbinom.ppf((1 + side * CONFIDENCE) / 2, shapes, shapes / (shapes + means)) for side in (-1, 1)
    )
    return lower, upper
