"""The likelihood of a fit, as residuals and their Jacobian for the one Levenberg-Marquardt iteration.

The cost is -2 log(likelihood times priors), but for a constant. Its gradient is exactly 2 J'r, and J'J is
Fisher's information, so the iteration is Fisher scoring (Osborne 1992, Int. Stat. Rev. 60). With z the
standardised residual, f the fitted value and s = log(sigma), the rows are, in this order:

    for                       residual            Jacobian
    each reading              z                   df / sigma; or a term of `distributions`
    each sigma that varies    (1 - z^2) / √2      √2 ds
    each parameter it bends   0                   the root of the curvature that this adds
    each prior                (p - centre) / sd   dp / sd

Without the third kind, the part a of sqrt(a^2 + ...) would never settle at zero, where its information
vanishes. A sigma that is estimated is no unknown of the iteration: it is put at its best for each evaluation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation import distributions
from qlest.estimation.distributions import LEAST_COUNT
from qlest.estimation.losses import LOSSES
from qlest.estimation.problem import Problem
from qlest.numerics.arrays import Array, Mask

_LARGEST = 1e140  # residual; the square must not overflow
_LEAST = 1e-300  # what a log-normal reading below its limit takes a fitted zero as


class Misfit(NamedTuple):
    """The fit against the readings, from the model's values alone. Unless noted, arrays are by reading."""

    cost: float
    residuals: Array  # by row
    noise: float  # the length of the residuals' error that the model's own causes
    ssr: float
    sigmas: Array  # by column: what its weighted residuals were divided by
    weights: Array  # 1/sigma, on the scale of `Problem.transformed`
    z: Array  # reading minus fit, in standard deviations; for a censored reading, its limit's
    deviances: Array
    by_fitted: Array  # the slope of each reading's row by its fitted value
    by_log_sigma: Array  # by row, for the readings and the sigmas that vary
    varying: Array  # the sigmas that vary, for `Problem.varying_readings`
    slopes: Array  # of each reading's term and then each prior's, by its z


def misfit(
    problem: Problem, predicted: Array, parameters: Array, accuracy: float, robust_sigmas: Array | None = None
) -> Misfit:
    """`predicted` are the fitted values, and then those that sigmas consult; `accuracy` is their relative
    error. With `robust_sigmas`, one for each column, the problem's loss is applied. Raises SolverError where
    the readings could not have come about.
    """
    fitted = predicted[: len(problem.values)]
    model, stretch = _transformed(problem, fitted)
    plain, varies = problem.sides == 0, problem.varying_readings
    differences = problem.weights * (model - problem.transformed)
    if not np.abs(differences).max() < _LARGEST:
        raise SolverError("the model's values are too large to be fitted", "Start nearer the data.")
    errors = accuracy * problem.weights * stretch * fitted
    if problem.is_least_squares and robust_sigmas is None:
        return _plain(problem, differences, errors, stretch)
    sigmas, cost = (
        (robust_sigmas, 0.0) if robust_sigmas is not None else _estimated(problem, differences, errors)
    )
    divisors = sigmas[problem.column_of]
    divisors[varies] = varying = _varying_sigmas(problem, predicted, parameters)
    z, weights = differences / divisors, problem.weights / divisors
    deviances, residuals, slopes = _terms(problem, fitted, z, robust_sigmas is not None)
    by_fitted, by_log_sigma = slopes * weights * stretch, np.where(plain, 0.0, -z * slopes)
    z = np.where(problem.is_count, np.sign(residuals) * np.sqrt(deviances), z)
    sigma_rows, sigma_slopes = _sigma_rows(problem, z)
    priors = problem.priors.terms(parameters)
    cost += float(deviances.sum() + priors.deviances.sum() + 2 * np.log(varying[plain[varies]]).sum())
    if not abs(cost) < _LARGEST:
        raise SolverError("the model's values are too far from the readings", "Start nearer the data.")
    unscaled = np.where(problem.is_laplace, z * z, deviances) * divisors**2
    return Misfit(
        cost,
        np.concatenate([residuals, sigma_rows, np.zeros(len(problem.bent)), priors.residuals]),
        accuracy * float(np.linalg.norm(by_fitted * fitted)),
        float(unscaled[plain].sum()),
        sigmas,
        weights,
        -z,
        deviances,
        by_fitted,
        np.append(by_log_sigma, sigma_slopes),
        varying,
        np.append(slopes, priors.slopes),
    )


def _plain(problem: Problem, z: Array, errors: Array, stretch: Array | float) -> Misfit:
    """What `misfit` comes to for a sum of squares, in a tenth of the time."""
    cost, noise, weights = float(z @ z), math.sqrt(errors @ errors), problem.weights
    if not cost < _LARGEST:
        raise SolverError("the model's values are too far from the readings", "Start nearer the data.")
    sigmas, ones = np.ones(len(problem.columns)), np.ones(len(z))
    return Misfit(
        cost, z, noise, cost, sigmas, weights, -z, z * z, weights * stretch, 0 * ones, ones[:0], ones
    )


def misfit_jacobian(
    problem: Problem, at: Misfit, predicted: Array, parameters: Array, sensitivities: Array
) -> Array:
    """By the chain rule. Like `sensitivities`, it has a column for each of the model's parameters; the
    experiment whose parameters they are is given, for each row, by `Problem.row_owners`.
    """
    if problem.is_least_squares:
        return at.by_fitted[:, None] * sensitivities
    count, priors = len(problem.values), problem.priors
    jacobian = np.zeros((len(at.residuals), sensitivities.shape[1]))
    np.multiply(at.by_fitted[:, None], sensitivities[:count], out=jacobian[:count])
    first, curvatures = 0, np.zeros(len(parameters))
    for sigma in problem.varying_sigmas:
        own = first + np.arange(len(sigma.readings))
        by_parameters = sigma.derivatives(predicted, parameters, sensitivities) / at.varying[own, None]
        if not np.isfinite(by_parameters.sum()):
            raise SolverError("`sigma` has no finite derivative", "Keep what is under a root above zero.")
        for rows in sigma.readings, count + own:
            jacobian[rows] += at.by_log_sigma[rows, None] * by_parameters
            if sigma.bends:
                pulls = at.residuals[rows] * at.by_log_sigma[rows] / at.varying[own]
                curvatures += sigma.curvatures(predicted, parameters, pulls)
        first += len(own)
    # Each of the last rows has one entry.
    places = np.append(problem.bent, priors.places)
    roots = np.sqrt(np.maximum(np.nan_to_num(curvatures[problem.bent], posinf=0.0), 0))
    entries = np.append(roots, priors.slopes(parameters) * at.slopes[count:])
    jacobian[np.arange(count + first, len(jacobian)), problem.declared_as[places]] = entries
    return jacobian


def information_factors(problem: Problem, at: Misfit, fitted: Array) -> Array:
    """What multiplies each row of the Jacobian, where that was shaped for the descent, to make J'J the
    expected information.
    """
    factors, count = np.ones(len(at.residuals)), len(fitted)
    counts = np.flatnonzero(problem.is_count & (problem.sides == 0))
    factors[counts] = 1 / (at.by_fitted[counts] * np.sqrt(np.maximum(fitted[counts], LEAST_COUNT)))
    slopes = at.by_log_sigma[count:]
    information = np.where(problem.is_laplace[problem.varying_readings], 1, 2)  # on log(sigma)
    factors[count : count + len(slopes)] = np.sqrt(information) / np.where(slopes > 0, slopes, 1.0)
    factors[:count][problem.is_laplace] = 1 / at.slopes[:count][problem.is_laplace]
    factors[len(factors) - len(problem.priors.places) :] = 1 / at.slopes[count:]
    return factors


def log_likelihood(problem: Problem, at: Misfit, fitted: Array) -> float:
    """Of the readings in their own units, with all constants and without priors. Where no sigma is given,
    it is that at the best one, and so NaN for an exact fit.
    """
    plain = problem.sides == 0
    normal, counts = plain & ~problem.is_count, plain & problem.is_count
    deviance = float(at.deviances[~counts].sum())
    if problem.is_least_squares and not problem.known_sigma:
        deviance = len(fitted) * (1 + math.log(deviance / len(fitted))) if deviance else math.nan
    deviance += float(np.sum(math.log(2 * math.pi) - 2 * np.log(at.weights[normal])))
    deviance += math.log(2 / math.pi) * int(problem.is_laplace.sum())  # a density of 1/2b, not 1/(b √2π)
    deviance += 2 * float(problem.transformed[plain & problem.is_logarithmic].sum())
    if counts.any():
        means = np.maximum(fitted[counts], LEAST_COUNT)
        deviance -= 2 * float(distributions.log_poisson(means, problem.values[counts]).sum())
    return -deviance / 2


def _transformed(problem: Problem, fitted: Array) -> tuple[Array, Array | float]:
    """The fitted values on the scale of `Problem.transformed`, and the slope of that scale.

    For counts the slope is 1, since their terms are differentiated by the count itself.
    """
    if not problem.distributions:
        return fitted, 1.0
    logarithmic = problem.is_logarithmic
    _refuse(problem, logarithmic & (fitted <= 0) & (problem.sides >= 0), "is not above zero", "log-normal")
    # A solver may leave a count that has died away a little below zero.
    slack = problem.tolerance * np.abs(fitted[problem.is_count]).max(initial=0)
    _refuse(problem, problem.is_count & (fitted < -slack), "is negative", "count")
    positive = np.maximum(fitted, _LEAST)
    model = np.where(logarithmic, np.log(positive), np.where(problem.is_count, 2 * np.sqrt(positive), fitted))
    return model, np.where(logarithmic, (fitted > 0) / positive, 1.0)


def _refuse(problem: Problem, wrong: Mask, fault: str, kind: str) -> None:
    for i in np.flatnonzero(wrong)[:1]:
        remedy = f"No {kind} reading can come of that. Keep the model positive, or leave the reading out."
        raise SolverError(f"the fitted {problem.described(i)} {fault}", remedy)


def _estimated(problem: Problem, differences: Array, errors: Array) -> tuple[Array, float]:
    """Each column's sigma, which is 1 unless it is estimated; and what those add to the cost."""
    sigmas, cost = np.ones(len(problem.columns)), 0.0
    for columns in problem.pools:
        own = columns[problem.column_of]
        plain, censored = own & (problem.sides == 0), own & (problem.sides != 0)
        # The model's own error keeps a column that is fitted exactly from taking infinite weight.
        floor = 100 * float(errors[plain] @ errors[plain]) + 1e-280
        squares, count = float(differences[plain] @ differences[plain]) + floor, int(plain.sum())
        sigma = math.sqrt(squares / count)
        if censored.any():
            sigma = distributions.censored_sigma(squares, count, (problem.sides * differences)[censored])
        sigmas[columns] = sigma
        cost += floor / sigma**2 + count * (2 * math.log(sigma) - 1)
    return sigmas, cost


def _varying_sigmas(problem: Problem, predicted: Array, parameters: Array) -> Array:
    sigmas = np.concatenate([[], *(each.values(predicted, parameters) for each in problem.varying_sigmas)])
    for i in np.flatnonzero(~((sigmas > 1 / _LARGEST) & (sigmas < _LARGEST)))[:1]:
        value = f"{sigmas[i] + 0.0:.3G}" if sigmas[i] == sigmas[i] else "not defined"
        raise SolverError(
            f"the sigma of {problem.described(problem.varying_readings[i])} is {value}",
            "It must be positive: give it a floor, as in sqrt(a^2 + (b*fitted)^2), and leave out readings "
            "that the model meets by construction.",
        )
    return sigmas


def _terms(problem: Problem, fitted: Array, z: Array, robust: bool) -> distributions.Terms:
    if robust:
        loss = LOSSES[problem.loss](z)
        return distributions.Terms(loss.value, z * np.sqrt(loss.weight), np.sqrt(loss.weight))
    terms = np.array([z * z, z, np.ones(len(z))])
    sides, counts, censored = problem.sides, problem.is_count, problem.sides != 0
    if (own := problem.is_laplace).any():
        terms[:, own] = distributions.laplace(z[own])
    if (own := censored & ~counts).any():
        terms[:, own] = distributions.censored_normal(z[own], sides[own])
    if counts.any():
        means = np.maximum(fitted, LEAST_COUNT)
        terms[:, counts] = distributions.poisson(means[counts], problem.values[counts])
        if (own := censored & counts).any():
            terms[:, own] = distributions.censored_poisson(means[own], problem.values[own], sides[own])
    return distributions.Terms(*terms)


def _sigma_rows(problem: Problem, z: Array) -> tuple[Array, Array]:
    """The residual of each sigma that varies, and its slope by log(sigma).

    Where z^2 has a mean m far from 1, scoring would move log(sigma) by (m - 1)/2 and not log(m)/2. So the
    curvature is multiplied by the ratio of the two, which is 1 at the optimum. For Laplace noise, |z|
    takes the place of z^2.
    """
    residuals, slopes = [np.empty(0)], [np.empty(0)]
    for sigma in problem.varying_sigmas:
        powers, plain = 2 - problem.is_laplace[sigma.readings], problem.sides[sigma.readings] == 0
        squares = np.abs(z[sigma.readings]) ** powers
        mean = float(squares[plain].sum()) / max(int(plain.sum()), 1)
        slope = np.sqrt(powers * ((mean - 1) / math.log(mean) if mean > 1 + 1e-6 else 1.0))
        residuals.append(plain * (1 - squares) / slope)
        slopes.append(plain * slope)
    return np.concatenate(residuals), np.concatenate(slopes)
