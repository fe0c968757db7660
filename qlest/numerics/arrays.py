"""The array type that the solvers share."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)


class Deferred:
    """An array that is worked out when first called for, unless it is given. It pickles as its value."""

    def __init__(self, source: Callable[[], Array] | Array) -> None:
        self._source = source

    def __call__(self) -> Array:
        if callable(self._source):
            self._source = self._source()
        return self._source

    @property
    def is_ready(self) -> bool:
        return not callable(self._source)

    def __reduce__(self) -> tuple[type[Deferred], tuple[Array]]:
        return Deferred, (self(),)
