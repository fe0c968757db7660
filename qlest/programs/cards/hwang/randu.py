"""RANDU and GAUSS of IBM's Scientific Subroutine Package, which made the noise of Hwang 1970.

RANDU is a famously poor generator. It is here to regenerate old data, and for nothing else.
"""

from __future__ import annotations

import numpy as np

from qlest.numerics.arrays import Array
from qlest.programs.cards.ibm360 import cut

MULTIPLIER = 65539
MODULUS = 2**31
TO_UNIFORM = 0.4656613e-9  # the package's seven digits of 2^-31
TERMS = 12  # uniform numbers whose sum has unit variance


def deviates(seed: int, count: int, single_seed: bool = False) -> Array:
    """Nearly normal numbers: each is a sum of twelve uniform ones, less 6.

    With `single_seed` the state passes through a single-precision variable after each draw, and so
    loses its last digits.
    """
    draws = []
    for _ in range(count * TERMS):
        seed = seed * MULTIPLIER % MODULUS
        draws.append(seed)
        if single_seed:
            seed = int(cut(seed))
    return np.reshape(draws, (count, TERMS)).sum(axis=1, dtype=np.int64) * TO_UNIFORM - TERMS / 2
