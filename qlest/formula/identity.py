"""Telling whether formulas are equal, or zero, whatever their names are worth (Schwartz 1980, J. ACM 27).

Only arithmetic is carried out. Each name is an arbitrary number near 1, and each function an arbitrary one
that stays near 1, so nothing passes for zero because it underflows at some point.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from zlib import crc32

from qlest.formula.functions import fold
from qlest.formula.tree import Expr, walk

CANCELLED = 1e-12  # of its terms: a sum that is no more than their rounding


def generic_values(exprs: Sequence[Expr]) -> list[float]:
    """Finite numbers that are zero, or equal, only where the formulas are so identically."""
    values: dict[Expr, float] = {}
    for expr in walk(exprs):
        args = [values[arg] for arg in expr.args]
        if expr.op == "number":
            value = expr.value
        elif expr.op in ("+", "-"):
            value = fold(expr.op, None, args)
            value = 0.0 if abs(value) <= CANCELLED * abs(args[0]) else value
        elif expr.op in ("*", "/", "neg") or (expr.op == "^" and expr.args[1].value in (2, 3, 4)):
            value = fold(expr.op, None, args)
        elif expr.op == "if":
            value = args[1] + args[0] / 2 * (args[2] - args[1])
        else:
            name = expr.value if expr.op == "symbol" else expr.op + getattr(expr.value, "name", "")
            phase = crc32(name.encode()) % 10007 + sum(k * math.asinh(a) for k, a in enumerate(args, 1))
            value = 1 + math.sin(phase) / 4
        values[expr] = value if math.isfinite(value) else 1.0
    return [values[expr] for expr in exprs]
