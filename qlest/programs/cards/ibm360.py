"""IBM System/360 single precision: six hexadecimal digits, always cut toward zero.

A double holds such a number exactly, and also the product of two, so each operation is done in
double precision and then cut.
"""

from __future__ import annotations

from math import frexp, ldexp
from typing import Any

import numpy as np

FRACTION_BITS = 24
GUARD_BITS = 4  # one more hexadecimal digit, which sums and differences keep until the end
LARGEST, SMALLEST = 16.0**63, 16.0**-65


def cut(value: float) -> float:
    """The six leading hexadecimal digits. Raises OverflowError, where the machine would interrupt."""
    if SMALLEST <= abs(value) < LARGEST:
        shift = FRACTION_BITS - ((frexp(value)[1] + 3) & -4)
        return ldexp(int(ldexp(value, shift)), -shift)
    if abs(value) < SMALLEST:
        return 0.0
    raise OverflowError("beyond the range of the System/360")


class Single:
    """A REAL*4 number. Arithmetic with a plain number cuts that number first, as the compiler did."""

    __slots__ = ("value",)

    def __init__(self, value: float) -> None:
        self.value = cut(value)

    def __add__(self, other: Single | float) -> Single:
        if type(other) is not Single:
            return self + Single(other) if isinstance(other, float | int) else NotImplemented
        a, b = self.value, other.value
        if not (a and b):
            return self if a else other
        # The operands are aligned at the larger exponent, and digits beyond the guard digit are lost.
        shift = FRACTION_BITS + GUARD_BITS - ((frexp(a if abs(a) > abs(b) else b)[1] + 3) & -4)
        return Single(ldexp(int(ldexp(a, shift)) + int(ldexp(b, shift)), -shift))

    def __mul__(self, other: Single | float) -> Single:
        if type(other) is not Single:
            return self * Single(other) if isinstance(other, float | int) else NotImplemented
        return Single(self.value * other.value) if self.value else self

    def __truediv__(self, other: Single | float) -> Single:
        return Single(self.value / cut(float(other)))

    def __neg__(self) -> Single:
        return Single(-self.value)

    def __sub__(self, other: Single | float) -> Single:
        return self + -other

    def __rsub__(self, other: float) -> Single:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"Single({self.value!r})"


def singles(values: Any) -> Any:
    """An array of Singles, on which NumPy's operators and `@` work from left to right."""
    return np.frompyfunc(Single, 1, 1)(np.asarray(values, dtype=float))
