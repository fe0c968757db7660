"""The numbers by which models of the same readings are compared (Burnham and Anderson 2002, Model
Selection and Multimodel Inference, chapter 2)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qlest.estimation.likelihood import log_likelihood
from qlest.estimation.objective import Attempt
from qlest.numerics.arrays import Array


class Criteria(NamedTuple):
    """NaN where there is no likelihood, as with a robust loss. `aicc` also needs readings to spare."""

    log_likelihood: float
    aic: float
    aicc: float
    bic: float


def criteria(attempt: Attempt) -> Criteria:
    """What is fitted counts against the model: its parameters, and any sigma that it estimates."""
    problem, state = attempt.objective.problem, attempt.state
    if attempt.objective.robust_sigmas is not None or (problem.estimated and not state.ssr):
        return Criteria(*[math.nan] * 4)
    best = log_likelihood(problem, state.misfit, state.fitted)
    n = len(problem.values)
    k = len(attempt.x) + (len(problem.pools) or int(problem.is_least_squares and not problem.known_sigma))
    aic = 2 * k - 2 * best
    aicc = aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else math.nan
    return Criteria(best, aic, aicc, k * math.log(n) - 2 * best)


def akaike_weights(values: Array) -> Array:
    """Each model's share of the evidence, from its criterion. One that has none gets no share."""
    if np.isnan(values).all():
        return values
    odds = np.exp((np.nanmin(values) - values) / 2)
    return odds / np.nansum(odds)
