"""The temperature in a cylinder with a decaying heat source (Kjær 1965, section 3.2.2 and program d-224).

    dt/dx = tau R0 exp(-c x) + (beta/R²) (d²t/dy² + (1/y) dt/dy),    t - tann = -m dt/dy at y = r/R = 1

With lam the roots of J0(lam) = m lam J1(lam), p = -beta lam²/R², B = lam (m² lam² + 1) J1(lam),
w² = c R²/beta, s = tau R0 R²/beta and g = 2 J0(lam y) exp(p x)/B:

    t = tann + (t_inlet - tann) Σ g - s Σ g/(lam² - w²) + s exp(-c x) (J0(w y)/(J0(w) - m w J1(w)) - 1)/w²

The original stops at the first small term, or at 25. Here the sums go on until they are exact to rounding.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.programs.cards.kjaer.papadeq import Bed

KJAER_ROOTS = 25
KJAER_SMALL_TERM = 1e-4
NEGLIGIBLE_EXPONENT = 30  # exp(-30) is 1e-13
MAX_TERMS = 20_000_000  # over all points
BISECTIONS = 100  # enough for the tiny first root of a nearly insulated wall
# Where w² is this close to 0 or, relatively, to a lam², the formula cancels half its digits.
CANCELLATION = 1e-8


class BesselSeries(NamedTuple):
    """`t` and `terms` have a row for each x. `terms` is how many the original would have summed."""

    lam: Array
    p: Array
    b: Array
    t: Array
    terms: Array


def bessel_series(
    bed: Bed, r0: float, c: float, inlet: float, tann: float, x: Array, y: Array
) -> BesselSeries:
    """`x` is positive and rising."""
    from scipy.special import j0, j1

    m, diffusion = 2 / (bed.lambda3 * bed.radius), bed.beta / bed.radius**2
    count = max(KJAER_ROOTS, 2 + np.sqrt(NEGLIGIBLE_EXPONENT / (diffusion * x[0])) / math.pi)
    if count * len(x) * len(y) > MAX_TERMS:
        cause = f"the series needs more than the limit of {MAX_TERMS} terms in all"
        raise SolverError(cause, "Lower `axial_prints` or `radial_steps`, or use `method: implicit`.")
    lam = _roots(m, int(count))
    p, b = -diffusion * lam**2, lam * ((m * lam) ** 2 + 1) * j1(lam)
    w2, source = c / diffusion, bed.tau * r0 / diffusion
    if (np.abs(1 - w2 / lam**2) < CANCELLATION).any():
        cause = "the rate decays exactly as fast as one term of the series, which is then singular"
        raise SolverError(cause, "Change the decay constant in its sixth digit.")
    shapes = 2 * j0(np.outer(y, lam)) / b
    of_source = -source / (lam**2 - w2)
    decays = np.exp(np.outer(x, p))
    t = tann + (decays * (inlet - tann + of_source)) @ shapes.T
    t += source * np.outer(np.exp(-c * x), _forced_profile(m, w2, y))
    sizes = np.abs(shapes) * np.maximum(abs(inlet - tann), np.abs(of_source))
    terms = np.array([(sizes * decay <= KJAER_SMALL_TERM).argmax(axis=1) + 1 for decay in decays])
    return BesselSeries(lam, p, b, t, terms)


def _roots(m: float, count: int) -> Array:
    """Root n lies alone between (n - 1) pi and n pi."""
    from scipy.special import j0, j1

    low = math.pi * np.arange(count)
    high, sign_at_low = low + math.pi, (-1.0) ** np.arange(count)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        below = (j0(middle) - m * middle * j1(middle)) * sign_at_low > 0
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


def _forced_profile(m: float, w2: float, y: Array) -> Array:
    from scipy.special import i0e, i1e, j0, j1

    w = math.sqrt(abs(w2))
    if abs(w2) * (1 + m) < CANCELLATION:
        return (1 - y**2 + 2 * m) / 4
    if w2 < 0:  # a growing source
        return (i0e(w * y) * np.exp(w * (y - 1)) / (i0e(w) + m * w * i1e(w)) - 1) / w2
    return (j0(w * y) / (j0(w) - m * w * j1(w)) - 1) / w2
