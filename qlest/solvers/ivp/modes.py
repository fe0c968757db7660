"""Formulas in which each jump looks at a frozen mode instead of the solution, so that they are smooth.

The mode of a comparison is the sign of its surface. A staircase, such as `floor` or a table with steps, is
a comparison with the step that is nearest, whose number is frozen too, as its `level`.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from qlest.formula.derivative import derivative
from qlest.formula.functions import Lookup
from qlest.formula.switches import Switch, jumps, shoulders_of
from qlest.formula.tree import ZERO, Expr, call, depends_on, rewrite, simplified, symbol, symbols, walk

_MAX_TABLE_PEAKS = 20
_FAR = 1e300


class Frozen(NamedTuple):
    """`exprs` and `surfaces` hold the `names`: a mode for each surface, then a level for each position.

    `readings` are free of them. The signs of the first give the modes, and the rest are the levels.
    """

    exprs: tuple[Expr, ...]
    surfaces: tuple[Expr, ...]
    positions: tuple[Expr, ...]  # on a staircase, in steps
    names: tuple[str, ...]
    readings: tuple[Expr, ...]


def frozen(exprs: Sequence[Expr], written: Sequence[Expr]) -> Frozen:
    """Freeze the jumps that are in the `written` formulas; others, such as pivots, are not jumps."""
    found = {switch.node: switch for switch in jumps(written)}
    if not found:
        return Frozen(tuple(exprs), (), (), (), ())
    modes: dict[Expr, tuple[Expr, Expr]] = {}  # by its reading: the symbol, and the frozen surface
    levels: dict[Expr, tuple[Expr, Expr]] = {}

    def mode(reading: Expr, surface: Expr) -> Expr:
        return modes.setdefault(reading, (symbol(f"mode@{len(modes)}"), surface))[0]

    def staircase(switch: Switch, argument: Expr) -> Expr:
        reading = call("floor", _position(switch, switch.argument) + 0.5)
        position = _position(switch, argument)
        level = levels.setdefault(reading, (symbol(f"level@{len(levels)}"), position))[0]
        side = mode(switch.argument - _step(switch, reading), argument - _step(switch, level))
        return _on_tread(switch, argument, level - call("if", call("<", side, ZERO), 1, 0))

    def by_mode(old: Expr, args: list[Expr]) -> Expr | None:
        if old not in found:
            return None
        if old.op in ("floor", "lookup", "slope"):
            return staircase(found[old], args[0])
        (a, b), (new_a, new_b) = (*old.args, ZERO)[:2], (*args, ZERO)[:2]
        sign = -modes[b - a][0] if b - a in modes else mode(a - b, new_a - new_b)
        return sign if old.op == "sign" else call(old.op, sign, ZERO)

    smooth = rewrite(exprs, by_mode)
    return Frozen(
        tuple(smooth),
        tuple(surface for _, surface in modes.values()),
        tuple(position for _, position in levels.values()),
        tuple(name.value for name, _ in (*modes.values(), *levels.values())),
        (*modes, *levels),
    )


def _interpolated(x: Sequence[float], y: Sequence[float], argument: Expr) -> Expr:
    return simplified("lookup", argument, value=Lookup("", tuple(map(float, x)), tuple(map(float, y))))


def _position(switch: Switch, argument: Expr) -> Expr:
    if switch.levels is None:
        return argument
    return _interpolated(switch.levels, range(len(switch.levels)), argument)


def _step(switch: Switch, number: Expr, shortened: bool = False) -> Expr:
    """Where the step of that number is; or, `shortened`, the last point before it."""
    if switch.levels is None:
        return number
    places = np.r_[-_FAR, switch.levels, _FAR]
    return _interpolated(
        range(-1, len(places) - 1), np.nextafter(places, -np.inf) if shortened else places, number
    )


def _on_tread(switch: Switch, argument: Expr, number: Expr) -> Expr:
    """The staircase between that step and the next."""
    node = switch.node
    if switch.levels is None:
        return number
    start = _step(switch, number)
    if node.op == "lookup" and node.value.slope(np.array(node.value.x)).any():
        start = call("min", call("max", argument, start), _step(switch, number + 1, shortened=True))
    return simplified(node.op, start, value=node.value)


def pulse_marks(exprs: Sequence[Expr], states: Collection[str]) -> list[Expr]:
    """Formulas of the states that are zero at the centre or shoulders of a pulse without long tails.

    The centre is g = 0 in exp(-g^2), 1/cosh(g) or max(0, 1 - abs(g)), as for a barrier in a particle's way,
    or a turning point of a table.
    """
    marks: list[Expr] = []
    nodes = walk(exprs)
    for pulse in (e for e in nodes if e.op in ("exp", "cosh", "min", "max")):
        even = [pulse] if pulse.op == "cosh" else filter(_is_even, walk(pulse.args))
        if centres := [e.args[0] for e in even if depends_on(e.args[0], states)]:
            marks += [*centres, shoulders_of(pulse)]
    for table in (e for e in nodes if e.op == "lookup" and depends_on(e.args[0], states)):
        rises = np.diff(table.value.y)
        sloping = np.flatnonzero(rises)
        turns = sloping[1:][np.diff(np.sign(rises[sloping])) != 0]
        marks += [table.args[0] - table.value.x[i] for i in turns if len(turns) <= _MAX_TABLE_PEAKS]
    return list(dict.fromkeys(marks))


def branch_marks(invariants: Sequence[Expr], implicit: Sequence[str]) -> list[Expr]:
    """Formulas that are zero where a step may pass from one root of algebraic equations to another.

    In a titration, H falls along a straight line and turns only just short of zero; the line itself goes on
    as a negative root. Such a turn lies at a zero of the unknown, of a divisor, or of the equation's slope.
    """
    divisors = (e.args[1] for e in walk(invariants) if e.op == "/")
    marks = [*map(symbol, implicit), *divisors, *folds(invariants, implicit)]
    return [mark for mark in dict.fromkeys(marks) if depends_on(mark, implicit)]


def folds(invariants: Sequence[Expr], implicit: Sequence[str]) -> list[Expr]:
    """The slopes of the equations that have one implicit unknown. Where one is zero, two roots meet."""
    own = [[name for name in symbols(invariant) if name in implicit] for invariant in invariants]
    return [derivative(g, names[0]) for g, names in zip(invariants, own, strict=True) if len(names) == 1]


def _is_even(expr: Expr) -> bool:
    if expr.op == "^":
        return expr.args[1].op == "number" and expr.args[1].value > 0 and expr.args[1].value % 2 == 0
    return expr.op == "abs" or (expr.op == "*" and expr.args[0] in (expr.args[1], -expr.args[1]))
