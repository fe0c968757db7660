"""Other places to start from."""

from __future__ import annotations

import numpy as np

from qlest.model.fitting.problem import Space
from qlest.numerics.arrays import Array

# How many decades a start may lie from the user's, in turn. A position needs a little, a rate much.
_REACHES = np.array([1.0, 0.3, 2.0, 0.1, 1.0, 3.0])
_SIGN_CHANGES = 0.15


def scattered(space: Space, sizes: Array, count: int, seed: int) -> Array:
    """A Latin hypercube of values of x, a row each. `sizes` stand in for starts of zero.

    A parameter with both bounds covers them, on its own scale. But if they are linear and span many
    times its start, every other row stays near the start.
    """
    random = np.random.default_rng(seed)
    shape = count, len(space.names)
    shares = (random.permuted(np.indices(shape)[0], axis=0) + random.random(shape)) / count
    magnitudes = np.where(space.start != 0, np.abs(space.start), sizes)
    magnitudes = magnitudes * 10 ** (np.resize(_REACHES, count)[:, None] * (2 * shares - 1))
    flips = random.random(shape) < np.where(space.start != 0, _SIGN_CHANGES, 0.5)
    signs = np.where(space.start < 0, -1, 1) * np.where(flips & ~space.log, -1, 1)
    signs = np.where(space.lower >= 0, 1, np.where(space.upper <= 0, -1, signs))
    nearby = signs * magnitudes
    # One that falls beyond a bound goes between that bound and the start instead.
    edges = np.clip(nearby, space.lower, space.upper)
    nearby = np.where(edges == nearby, nearby, space.start + (edges - space.start) * np.abs(2 * shares - 1))
    lower, upper = space.bounds
    boxed = np.isfinite(space.upper) & np.where(space.log, space.lower > 0, np.isfinite(space.lower))
    loose = ~space.log & (upper - lower > 30 * np.abs(space.start))
    covering = boxed & ~(loose & (np.arange(count) % 2 == 1)[:, None])
    return np.where(covering, lower + shares * (upper - lower), space.x(nearby))
