"""What each operation computes, at one point and over arrays."""

from __future__ import annotations

import math
import operator
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np


class Function(NamedTuple):
    arity: int
    at_point: Callable[..., float]
    on_arrays: Callable[..., Any]


def _from_scipy(name: str) -> Callable[[Any], Any]:
    def apply(x: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return apply


def _factorial(n: Any) -> Any:
    """Of whole numbers only, so that it has no slope."""
    return np.where(n == np.floor(n), _from_scipy("gamma")(n + 1), np.nan)


# Python's own min and max would drop a NaN, and with it the evidence of a failure.
FUNCTIONS = {
    "exp": Function(1, math.exp, np.exp),
    "log": Function(1, math.log, np.log),
    "log10": Function(1, math.log10, np.log10),
    "sqrt": Function(1, math.sqrt, np.sqrt),
    "sin": Function(1, math.sin, np.sin),
    "cos": Function(1, math.cos, np.cos),
    "tan": Function(1, math.tan, np.tan),
    "asin": Function(1, math.asin, np.arcsin),
    "acos": Function(1, math.acos, np.arccos),
    "atan": Function(1, math.atan, np.arctan),
    "sinh": Function(1, math.sinh, np.sinh),
    "cosh": Function(1, math.cosh, np.cosh),
    "tanh": Function(1, math.tanh, np.tanh),
    "erf": Function(1, math.erf, _from_scipy("erf")),
    "erfc": Function(1, math.erfc, _from_scipy("erfc")),
    "abs": Function(1, abs, np.abs),
    "sign": Function(1, lambda x: 1.0 if x > 0 else -1.0 if x < 0 else x, np.sign),
    "floor": Function(1, lambda x: x // 1.0, np.floor),
    "factorial": Function(1, lambda n: float(_factorial(n)), _factorial),
    "min": Function(2, lambda a, b: a if a <= b or a != a else b, np.minimum),
    "max": Function(2, lambda a, b: a if a >= b or a != a else b, np.maximum),
}

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "neg": operator.neg,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "if": np.where,
}


@dataclass(frozen=True, eq=False)
class Lookup:
    """A table, linear between its points and level beyond them. A repeated x is a jump."""

    name: str
    x: tuple[float, ...]
    y: tuple[float, ...]

    @cached_property
    def _pieces(self) -> tuple[Any, ...]:
        """The table's x; then the start, value and slope of each piece, the two level ends included."""
        x, y = np.array(self.x), np.array(self.y)
        widths = np.diff(x)
        slopes = np.diff(y) / np.where(widths > 0, widths, np.inf)
        return x, np.r_[x[0], x], np.r_[y[0], y], np.r_[0.0, slopes, 0.0]

    def at_point(self, x: float) -> float:
        i = bisect_right(self.x, x)
        if i == 0 or i == len(self.x):
            return self.y[i and -1] if x == x else x
        share = (x - self.x[i - 1]) / (self.x[i] - self.x[i - 1])
        return self.y[i - 1] + share * (self.y[i] - self.y[i - 1])

    def on_arrays(self, x: Any) -> Any:
        knots, starts, values, slopes = self._pieces
        i = knots.searchsorted(x, side="right")
        return values[i] + slopes[i] * (x - starts[i])

    def slope(self, x: Any) -> Any:
        knots, _, _, slopes = self._pieces
        return slopes[knots.searchsorted(x, side="right")]


def on_arrays(op: str, value: Any = None) -> Callable[..., Any]:
    """What a node with this op and value computes from arrays."""
    if op in ("lookup", "slope"):
        return value.on_arrays if op == "lookup" else value.slope
    return _OPERATORS.get(op) or FUNCTIONS[op].on_arrays


def fold(op: str, value: Any, args: Sequence[float]) -> float:
    """One operation on numbers. An undefined result is NaN or infinite, as in IEEE arithmetic."""
    if op in ("+", "-", "*", "neg"):
        return _OPERATORS[op](*args)
    if op in ("lookup", "slope"):
        return value.at_point(*args) if op == "lookup" else float(value.slope(*args))
    with np.errstate(all="ignore"):
        return float(on_arrays(op)(*map(np.float64, args)))
