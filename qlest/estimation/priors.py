"""What was known of the parameters before the data: one more residual for each prior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.distributions import Terms, laplace
from qlest.numerics.arrays import Array, Indices, Mask


class Priors(NamedTuple):
    """The parameter at each of `places`, or its logarithm where `log`, is normal about its centre.
    Where `laplace` it has that distribution, and its deviation is the scale.
    """

    places: Indices
    centres: Array
    deviations: Array
    log: Mask
    laplace: Mask

    def terms(self, parameters: Array) -> Terms:
        """The slopes are by the `residuals`."""
        z = self.residuals(parameters)
        normal = Terms(z * z, z, np.ones(len(z)))
        return Terms(*np.where(self.laplace, laplace(z), normal)) if self.laplace.any() else normal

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


NO_PRIORS = Priors(np.empty(0, dtype=int), *np.empty((2, 0)), *np.empty((2, 0), dtype=bool))
