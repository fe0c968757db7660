"""What one reading adds to -2 log(likelihood), as a term that a least-squares iteration can descend on.

A term has a residual r and a slope j. The derivative of its deviance is 2 r j, and j^2 stands for half
the second derivative. Censored readings follow Tobin (1958, Econometrica 26); counts follow McCullagh and
Nelder (1989, Generalized Linear Models, 2.4).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import Array, Mask
from qlest.numerics.newton import newton

NORMAL, LOGNORMAL, POISSON = "normal", "lognormal", "poisson"
LAPLACE, LOGLAPLACE = "laplace", "loglaplace"
DISTRIBUTIONS = (NORMAL, LOGNORMAL, POISSON, LAPLACE, LOGLAPLACE)

_FAR_TAIL = 1e3  # standard deviations; beyond this the curvature is 1, and its formula cancels
_SERIES = 1e-4  # below this relative difference, a deviance is taken from its series
_CORNER = 1e-5  # |z| is rounded off over this width, since the optimum lies on some of its corners
_SMALL_COUNT = 1e-4
LEAST_COUNT = 1e-100  # what a fitted count of zero is taken as


class Terms(NamedTuple):
    """For each reading. A residual is positive where the fit lies too high."""

    deviances: Array
    residuals: Array
    slopes: Array


def laplace(z: Array) -> Terms:
    """z is over the scale b of the density exp(-|z|)/2b. The slopes, by z, are those of iteratively
    reweighted least squares (Schlossmacher 1973, JASA 68).
    """
    sizes = np.hypot(z, _CORNER)
    return Terms(2 * sizes, z / np.sqrt(sizes), 1 / np.sqrt(sizes))


def censored_normal(z: Array, sides: Array) -> Terms:
    """z is the fit minus the limit, over sigma. `sides` is -1 for a reading below its limit, 1 for one
    above. The slopes are by z.
    """
    from scipy.special import log_ndtr

    inside = sides * z
    hazards, curvatures = _hazards(inside)
    slopes = np.sqrt(curvatures)
    return Terms(-2 * log_ndtr(inside), -sides * hazards / np.where(slopes > 0, slopes, 1.0), slopes)


def _hazards(u: Array) -> tuple[Array, Array]:
    """The first derivative of log Φ(u), and minus the second."""
    from scipy.special import erfcx

    hazards = math.sqrt(2 / math.pi) / erfcx(-u / math.sqrt(2))
    return hazards, np.where(u < -_FAR_TAIL, 1.0, hazards * (hazards + u))


def censored_sigma(squares: float, count: int, inside: Array) -> float:
    """The likeliest sigma, given the sum of `squares` of `count` plain residuals, and how far the fit lies
    `inside` each limit. The log-likelihood is concave in 1/sigma (Olsen 1978, Econometrica 46).
    """
    unit = math.sqrt((squares + float(np.sum(np.minimum(inside, 0) ** 2))) / count)
    squares, inside = squares / unit**2, inside / unit

    def score(precision: Array) -> Array:
        return count / precision - squares * precision + inside @ _hazards(inside * precision)[0]

    def curvature(precision: Array) -> Array:
        return count / precision**2 + squares + inside**2 @ _hazards(inside * precision)[1]

    positive: Mask = np.ones(1, dtype=bool)
    root = newton(score, lambda x: lambda b: -b / curvature(x), np.ones(1), np.abs, 1e-10, positive=positive)
    return unit / float(root.x[0])


def poisson(fitted: Array, counts: Array) -> Terms:
    """Deviance residuals, with their slopes by the fitted count."""
    excess = fitted / np.maximum(counts, 1) - 1
    # The deviance over count * excess^2, which is 1 where the fit meets the count.
    shape = np.where(
        np.abs(excess) < _SERIES,
        1 - 2 * excess / 3 + excess**2 / 2,
        2 * (excess - np.log(fitted / np.maximum(counts, 1))) / np.where(excess != 0, excess, 1.0) ** 2,
    )
    root = np.sqrt(counts * shape)
    # For a count of zero the deviance is 2f. The slope of its root would pin a fit that starts from f = 0.
    floored = np.sqrt(2 * np.maximum(fitted, _SMALL_COUNT))
    return Terms(
        np.where(counts > 0, (excess * root) ** 2, 2 * fitted),
        np.where(counts > 0, excess * root, floored),
        np.where(counts > 0, np.sqrt(counts / shape) / fitted, 1 / floored),
    )


def censored_poisson(fitted: Array, limits: Array, sides: Array) -> Terms:
    """For counts known only to lie below, or above, their limits. The slopes are by the fitted count."""
    from scipy.special import pdtr, pdtrc

    last = np.where(sides < 0, np.ceil(limits) - 1, np.floor(limits))  # the last count of the lower part
    chances = np.where(sides < 0, pdtr(last, fitted), pdtrc(last, fitted))
    # A chance too small for a float is all but that of the nearest count.
    nearest = log_poisson(fitted, last + (sides > 0))
    logs = np.where(chances > 1e-290, np.log(np.maximum(chances, 1e-290)), nearest)
    hazards = np.exp(log_poisson(fitted, last) - logs)
    sizes = np.sqrt(-2 * logs)
    return Terms(-2 * logs, -sides * sizes, np.where(sizes > 0, hazards / np.maximum(sizes, 1e-300), 0.0))


def log_poisson(means: Array, counts: Array) -> Array:
    """The logarithm of the chance of each count."""
    from scipy.special import gammaln, xlogy

    return xlogy(counts, means) - means - gammaln(counts + 1)
