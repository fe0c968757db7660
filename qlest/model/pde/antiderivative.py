"""The integral of a coefficient over its unknown: the enthalpy of a heat capacity, or Kirchhoff's potential
of a conductivity. Differences of the integral feel a jump or a narrow peak that samples would miss.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_arrays
from qlest.formula.functions import Lookup
from qlest.formula.tree import ONE, ZERO, Expr, call, simplified, symbol, symbols, walk
from qlest.model.breakpoints import breakpoints
from qlest.numerics.arrays import Array, Indices, Mask

# The knots lie at these distances from each switch and peak, so that no scale has to be known.
_LADDER = np.geomspace(1e-15, 1e15, 500)
_MOST_FEATURES = 2000
_MOST_TERMS = 32
_GAUSS = 0.5 + 0.5 * np.polynomial.legendre.leggauss(5)[0]
_JUMP, _PEAK = 1.01, 1.5  # times the values beside it

# A sum of products, as {shape: factor}. A shape holds the unknown alone, and a factor does not hold it.
Separated = dict[Expr, Expr]


@dataclass(frozen=True, eq=False, kw_only=True)
class Antiderivative(Lookup):
    """A table that is a polynomial between its `knots`. Its `x` are the places where it is steepest."""

    knots: Array
    powers: Array  # a row for each, the highest first, and a column for each knot

    def at_point(self, x: float) -> float:
        return float(self.on_arrays(x))

    def on_arrays(self, x: Any) -> Any:
        return self._horner(x, self.powers)

    def slope(self, x: Any) -> Any:
        return self._horner(x, self.powers[:-1] * np.arange(len(self.powers) - 1, 0, -1)[:, None])

    def _horner(self, x: Any, powers: Array) -> Any:
        i = self.knots[1:].searchsorted(x, side="right")
        (total, *lower), beyond = powers[:, i], x - self.knots[i]
        for coefficient in lower:
            total = total * beyond + coefficient
        return total


def abrupt_integral(expr: Expr, unknown: str) -> Separated | None:
    """The integral by the unknown, if the formula jumps or peaks in it and separates. Otherwise None."""
    terms = _separated(expr, unknown) or {}
    tables = {shape: _tabulated(shape, unknown) for shape in terms if shape is not ONE}
    if not all(tables.values()) or not any(table and table.x for table in tables.values()):
        return None
    u = symbol(unknown)
    return {u if s is ONE else simplified("lookup", u, value=tables[s]): f for s, f in terms.items()}


def _separated(expr: Expr, unknown: str) -> Separated | None:
    found: dict[Expr, Separated | None] = {}
    for part in walk([expr]):
        names = symbols(part)
        if unknown not in names or len(names) == 1:
            found[part] = {part: ONE} if unknown in names else {ONE: part}
        else:
            args = [terms for arg in part.args[part.op == "if" :] if (terms := found[arg])]
            whole = len(args) == len(part.args) - (part.op == "if")
            found[part] = _combined(part, args, unknown) if whole else None
    return found[expr]


def _combined(expr: Expr, args: list[Separated], unknown: str) -> Separated | None:
    a, b = args[0].items(), args[-1].items()
    if expr.op in ("+", "-"):
        pairs = [*a, *((shape, factor if expr.op == "+" else -factor) for shape, factor in b)]
    elif expr.op == "neg":
        pairs = [(shape, -factor) for shape, factor in a]
    elif expr.op == "*" or (expr.op == "/" and len(b) == 1):
        pairs = [(simplified(expr.op, s, t), simplified(expr.op, f, g)) for s, f in a for t, g in b]
    elif expr.op == "if" and (unknown not in (names := symbols(expr.args[0])) or len(names) == 1):
        pairs = []
        for terms, sides in (a, (ONE, ZERO)), (b, (ZERO, ONE)):
            gate = call("if", expr.args[0], *sides)
            pairs += [(s * gate, f) if unknown in names else (s, f * gate) for s, f in terms]
    else:
        return None
    summed: Separated = {}
    for shape, factor in pairs:
        summed[shape] = summed.get(shape, ZERO) + factor
    return summed if len(summed) <= _MOST_TERMS else None


@lru_cache(maxsize=64)
def _tabulated(shape: Expr, unknown: str) -> Antiderivative | None:
    """None if the shape has no switch or peak to lay the knots by, or is not finite everywhere."""
    try:
        features = np.union1d(*breakpoints([shape], unknown, (-_LADDER[-1], _LADDER[-1])))
    except SolverError:
        return None
    if not 0 < len(features) <= _MOST_FEATURES:
        return None
    room = np.diff(features, prepend=-np.inf, append=np.inf) / 2
    rungs = [_LADDER[1e-9 * abs(at) < _LADDER] for at in features]
    knots = np.unique(
        np.concatenate(
            [features]
            + [at - r[r < below] for at, r, below in zip(features, rungs, room, strict=False)]
            + [at + r[r < above] for at, r, above in zip(features, rungs, room[1:], strict=True)]
        )
    )
    widths, degrees = np.diff(knots), np.arange(len(_GAUSS), 0, -1)[:, None]
    (values,) = for_arrays([shape], unknown)(knots[:-1] + _GAUSS[:, None] * widths)
    if not np.isfinite(values).all():
        return None
    powers = np.linalg.solve(np.vander(_GAUSS), values) / degrees
    gains, origin = powers.sum(axis=0) * widths, knots.searchsorted(features[0])
    # Summed outward, since the far pieces are huge.
    starts = np.concatenate([-gains[:origin][::-1].cumsum()[::-1], [0], gains[origin:-1].cumsum()])
    steepest = tuple(features[_is_abrupt(np.abs(gains / widths), knots.searchsorted(features))].tolist())
    if (values == values[0]).all():  # straight pieces, as for a plain `if`
        return Antiderivative("", steepest, (), knots=knots[:-1], powers=np.array([values[0], starts]))
    powers = np.vstack([powers / widths ** (degrees - 1), starts])
    return Antiderivative("", steepest, (), knots=knots[:-1], powers=powers)


def _is_abrupt(heights: Array, at: Indices) -> Mask:
    """Whether the heights jump, or stand out as a peak, where those numbered `at` begin."""
    low, high = np.sort([heights[at - 1], heights[at]], axis=0)
    before, after = np.minimum.accumulate(heights)[at], np.minimum.accumulate(heights[::-1])[::-1][at]
    is_top = high >= np.maximum(np.append(0, high[:-1]), np.append(high[1:], 0))
    return (high > _JUMP * low) | (is_top & (high > _PEAK * np.maximum(before, after)))
