"""Exact derivatives of expression trees."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

from qlest.formula.tree import COMPARISONS, ONE, ZERO, Expr, call, simplified, symbol, walk

_GAUSSIAN = 2 / math.sqrt(math.pi)

# The slope of f at a, given f(a) and a.
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "exp": lambda f, a: f,
    "log10": lambda f, a: (1 / math.log(10)) / a,
    "sin": lambda f, a: call("cos", a),
    "cos": lambda f, a: -call("sin", a),
    "tan": lambda f, a: 1 + f * f,
    "asin": lambda f, a: 1 / call("sqrt", 1 - a * a),
    "acos": lambda f, a: -1 / call("sqrt", 1 - a * a),
    "atan": lambda f, a: 1 / (1 + a * a),
    "sinh": lambda f, a: call("cosh", a),
    "cosh": lambda f, a: call("sinh", a),
    "tanh": lambda f, a: 1 - f * f,
    "erf": lambda f, a: _GAUSSIAN * call("exp", -(a * a)),
    "erfc": lambda f, a: -_GAUSSIAN * call("exp", -(a * a)),
    "abs": lambda f, a: call("sign", a),
    "lookup": lambda f, a: simplified("slope", a, value=f.value),
}
_PIECEWISE_CONSTANT = frozenset((*COMPARISONS, "and", "or", "not", "sign", "factorial", "floor", "slope"))


def derivative(expr: Expr, name: str) -> Expr:
    """The partial derivative by one symbol."""
    return directional([expr], {name: ONE})[0]


def jacobian(exprs: Sequence[Expr], names: Sequence[str]) -> list[list[Expr]]:
    """Row i, column j is the derivative of exprs[i] by names[j]."""
    entries = sparse_jacobian(exprs, names)
    return [[entries.get((i, j), ZERO) for j in range(len(names))] for i in range(len(exprs))]


@lru_cache(maxsize=64)
def flat_jacobian(exprs: tuple[Expr, ...], names: tuple[str, ...]) -> tuple[Expr, ...]:
    """The rows of `jacobian` one after another, for the compiler."""
    return tuple(entry for row in jacobian(exprs, names) for entry in row)


def sparse_jacobian(exprs: Sequence[Expr], names: Sequence[str]) -> dict[tuple[int, int], Expr]:
    """The entries of `jacobian` that are not zero. Each name visits only the nodes that depend on it."""
    rank = {expr: position for position, expr in enumerate(walk(exprs))}
    users: dict[Expr, list[Expr]] = {expr: [] for expr in rank}
    for expr in rank:
        for arg in expr.args:
            users[arg].append(expr)
    rows: dict[Expr, list[int]] = {}
    for i, expr in enumerate(exprs):
        rows.setdefault(expr, []).append(i)
    entries = {}
    for j, name in enumerate(names):
        pending = [symbol(name)] if symbol(name) in rank else []
        reached = set(pending)
        while pending:
            fresh = set(users[pending.pop()]) - reached
            reached |= fresh
            pending += fresh
        for expr, rate in _propagate(sorted(reached, key=rank.__getitem__), {name: ONE}).items():
            entries.update({(i, j): rate for i in rows.get(expr, ())})
    return entries


def directional(exprs: Sequence[Expr], rates: Mapping[str, Expr]) -> list[Expr]:
    """The rate of change of each expression when the symbols change at the given rates."""
    rate_of = _propagate(walk(exprs), rates)
    return [rate_of.get(expr, ZERO) for expr in exprs]


def _propagate(order: list[Expr], rates: Mapping[str, Expr]) -> dict[Expr, Expr]:
    rate_of: dict[Expr, Expr] = {}  # holds only the nodes that change
    for expr in order:
        if expr.op == "symbol":
            rate = rates.get(expr.value, ZERO)
        elif expr.op in _PIECEWISE_CONSTANT or rate_of.keys().isdisjoint(expr.args):
            continue
        else:
            rate = _chain(expr, [rate_of.get(arg, ZERO) for arg in expr.args])
        if rate is not ZERO:
            rate_of[expr] = rate
    return rate_of


def _chain(f: Expr, rates: list[Expr]) -> Expr:
    op, a, b, da, db = f.op, f.args[0], f.args[-1], rates[0], rates[-1]
    if op in ("+", "-", "neg"):
        return simplified(op, *rates)
    if op == "*":
        return da * b + a * db
    if op == "/":
        return (da - f * db) / b
    if op == "^":
        return _power_rule(f, da, db)
    if op == "log":
        return da / a
    if op == "sqrt":
        return _zero_with(da, da / (2 * f))
    if op == "if":
        return call("if", a, rates[1], rates[2])
    if op in ("min", "max"):
        return call("if", call("<=" if op == "min" else ">=", a, b), da, db)
    return _SLOPES[op](f, a) * da


def _power_rule(f: Expr, da: Expr, db: Expr) -> Expr:
    a, b = f.args
    by_base = b * a ** (b - 1) * da
    if not (b.op == "number" and (b.value >= 1 or b.value < 0)):
        by_base = _zero_with(da, by_base)
    return by_base if db is ZERO else by_base + _zero_with(f, f * call("log", a)) * db


def _zero_with(factor: Expr, product: Expr) -> Expr:
    """The product, but 0 where `factor` is 0: sqrt(k*t) and t^n have zero, not NaN, slope at t = 0."""
    return call("if", call("==", factor, ZERO), ZERO, product)
