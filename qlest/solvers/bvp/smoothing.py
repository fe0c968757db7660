"""Jumps and corners that move with the solution, rounded off over a width.

Newton's method cannot see where such a switch lies, and a mesh cannot be given a point there.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from qlest.formula.tree import ONE, ZERO, Expr, call, depends_on, rewrite, symbol, walk
from qlest.model.system import System

_SWITCHES = ("<", "<=", ">", ">=", "sign", "abs", "min", "max")


class MovingSwitch(NamedTuple):
    """It acts where `left` passes `right`. A `root` has no value on one side, and is taken as 0 there."""

    left: Expr
    right: Expr
    width: str
    root: bool


class Smoothed(NamedTuple):
    rates: tuple[Expr, ...]  # in the switches' widths too
    switches: tuple[MovingSwitch, ...]
    jumps: bool  # whether any is a jump, and not just a corner


@lru_cache(maxsize=32)
def smoothed(system: System) -> Smoothed:
    """The rates with a symbol for the width of each switch that moves."""
    unknowns = {*system.states, *system.scope.parameters}
    # Only what the user wrote counts: the choice of a pivot is no switch.
    moving = {
        expr
        for expr in walk(system.written)
        if (expr.op in _SWITCHES or _root_power(expr)) and depends_on(expr, unknowns)
    }
    switches: list[MovingSwitch] = []
    soft: set[Expr] = set()  # conditions that have become weights between 0 and 1

    def width(left: Expr, right: Expr = ZERO, root: bool = False) -> Expr:
        switches.append(MovingSwitch(left, right, f"width@{len(switches)}", root))
        return symbol(switches[-1].width)

    def rounded(old: Expr, args: list[Expr]) -> Expr | None:
        if old.op in ("and", "or", "not") and not soft.isdisjoint(old.args):
            soft.add(old)
            weights = [
                a if was in soft else call("if", a, 1, 0) for was, a in zip(old.args, args, strict=True)
            ]
            p, q = weights[0], weights[-1]
            return {"and": p * q, "or": p + q - p * q, "not": 1 - p}[old.op]
        if old.op == "if" and old.args[0] in soft:
            return _blend(*args)
        if old not in moving:
            return None
        a, b = (*args, ZERO)[:2]
        if power := _root_power(old):
            return _ramp(a, width(old.args[0], root=True)) ** power
        w = width(old.args[0], (*old.args, ZERO)[1])
        if old.op == "sign":
            return call("tanh", a / w)
        if old.op == "abs":
            return a * call("tanh", a / w)
        if old.op in ("min", "max"):
            return b + _ramp(a - b, w) if old.op == "max" else b - _ramp(b - a, w)
        soft.add(old)
        return (1 + call("tanh", (a - b if old.op in (">", ">=") else b - a) / w)) / 2

    rates = rewrite(system.rates, rounded) if moving else system.rates
    return Smoothed(tuple(rates), tuple(switches), bool(soft) or any(e.op == "sign" for e in moving))


def _root_power(expr: Expr) -> float:
    """The exponent of a root or other fractional power of something that may turn negative; else 0."""
    if expr.op not in ("sqrt", "^") or expr.args[0].op in ("max", "abs", "exp"):
        return 0.0
    if expr.op == "sqrt":
        return 0.5
    exponent = expr.args[1]
    return exponent.value if exponent.op == "number" and exponent.value > 0 and exponent.value % 1 else 0.0


def _ramp(g: Expr, width: Expr) -> Expr:
    """max(g, 0), rounded so that it stays positive: width*log(1 + exp(g/width))."""
    u = call("exp", call("min", g, -g) / width)
    return call("max", g, ZERO) + width * call("if", call("<", u, 1e-5), u - u * u / 2, call("log", ONE + u))


def _blend(weight: Expr, a: Expr, b: Expr) -> Expr:
    # A branch may have no value on the far side of its switch, as in if(y > 0, sqrt(y), 0).
    a, b = (call("if", call("==", own, own), own, other) for own, other in ((a, b), (b, a)))
    mixed = weight * a + (1 - weight) * b
    return call("if", call("==", weight, 1), a, call("if", call("==", weight, 0), b, mixed))
