"""What was known of the parameters before the data: one more residual for each prior, and where to
start.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.distributions import NORMAL, Terms, laplace
from qlest.numerics.arrays import Array, Indices, Mask

UNIFORM = "uniform"


class Priors(NamedTuple):
    """The parameter at each of `places`, or its logarithm where `log`, is normal about its centre.
    Where `laplace` it has that distribution, and its deviation is the scale. Where `linear`, the density
    of a logarithm is taken per unit of the parameter itself, and so has a factor 1/p.
    """

    places: Indices
    centres: Array
    deviations: Array
    log: Mask
    laplace: Mask
    linear: Mask

    def terms(self, parameters: Array) -> Terms:
        """The slopes are by the `residuals`."""
        z = self.residuals(parameters)
        terms = Terms(z * z, z, np.ones(len(z)))
        if self.laplace.any():
            terms = Terms(*np.where(self.laplace, laplace(z), terms))
        tilts = self.linear * self.deviations  # the slope of log(p) by z
        return Terms(terms.deviances + 2 * tilts * z, terms.residuals + tilts / terms.slopes, terms.slopes)

    def residuals(self, parameters: Array) -> Array:
        """In standard deviations."""
        own = parameters[self.places]
        if (own[self.log] <= 0).any():
            raise SolverError("a parameter with a log-normal prior is not positive", "Give it `scale: log`.")
        return (
            np.where(self.log, np.log(np.where(self.log, own, 1.0)), own) - self.centres
        ) / self.deviations

    def slopes(self, parameters: Array) -> Array:
        """Of each residual by its own parameter."""
        return 1 / (self.deviations * np.where(self.log, parameters[self.places], 1.0))


NO_PRIORS = Priors(np.empty(0, dtype=int), *np.empty((2, 0)), *np.empty((3, 0), dtype=bool))


class Draw(NamedTuple):
    """Where the other starts of a parameter lie. It, or its logarithm if `log`, has a `shape` that is
    uniform from the centre less the deviation to the centre plus it, or else normal or Laplace's.
    """

    shape: str
    centre: float
    deviation: float
    log: bool

    def quantiles(self, shares: Array) -> Array:
        from scipy.special import ndtri

        z = 2 * shares - 1
        if self.shape != UNIFORM:
            z = ndtri(shares) if self.shape == NORMAL else -np.sign(z) * np.log1p(-np.abs(z))
        values = self.centre + self.deviation * z
        return np.exp(values) if self.log else values
