"""Where a model changes abruptly, read from its formulas.

An integrator that takes long steps can pass over a pulse without ever sampling it. So it is
restarted at each switch of an `if`, each corner of a table, and the peak of each smooth pulse.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_arrays
from qlest.formula.derivative import derivative
from qlest.formula.tree import COMPARISONS, ZERO, Expr, call, rewrite, symbol, symbols, walk
from qlest.numerics.arrays import Array
from qlest.numerics.crossings import sign_changes

_GRID_POINTS = 4097
MAX_SWITCHES = 200_000
# A function with more peaks than this is an oscillation, which the integrator follows by itself.
_MAX_PEAKS = 400
_MAX_TABLE_PEAKS = 20
_FRONTS = ("tanh", "atan", "erf", "erfc", "cosh")


class Landmarks(NamedTuple):
    """Ascending points: `switches` are jumps and corners; `peaks` are the centres of smooth pulses
    and fronts.
    """

    switches: Array
    peaks: Array


def landmarks(exprs: Sequence[Expr], variable: str, span: tuple[float, float]) -> Landmarks:
    """The landmarks, within the span, of the parts of the formulas that depend on the variable alone."""
    grid = np.linspace(min(span), max(span), _GRID_POINTS)
    switches, peaks = [np.empty(0)], [np.empty(0)]
    for expr in _alone(exprs, variable):  # inner parts come first, and sharpen the grid for outer ones
        if expr.op in (*COMPARISONS, "min", "max"):
            switches.append(_zeros(expr.args[0] - expr.args[1], variable, grid))
        elif expr.op in ("abs", "sign"):
            switches.append(_zeros(expr.args[0], variable, grid))
        elif expr.op in ("lookup", "slope"):
            switches.append(_corners(expr, variable, grid))
        elif expr.op in _FRONTS or expr.op == "^":
            peaks.append(_zeros(expr.args[0], variable, grid, _MAX_PEAKS))
        elif expr.op == "exp":
            peaks.append(_zeros(derivative(expr.args[0], variable), variable, grid, _MAX_PEAKS))
        else:
            continue
        if expr.op == "^" and expr.args[0].op in ("sin", "cos"):
            peaks.append(_zeros(derivative(expr.args[0], variable), variable, grid, _MAX_PEAKS))
        grid = np.unique(np.concatenate([grid, switches[-1], peaks[-1]]))
    return Landmarks(*(_interior(np.concatenate(points), span) for points in (switches, peaks)))


def _interior(points: Array, span: tuple[float, float]) -> Array:
    return np.unique(points[(points > min(span)) & (points < max(span))])


def _alone(exprs: Sequence[Expr], variable: str) -> list[Expr]:
    alone: dict[Expr, None] = {}
    for expr in walk(exprs):
        if expr is symbol(variable) or (expr.args and all(a in alone or a.op == "number" for a in expr.args)):
            alone[expr] = None
    return list(alone)


def _zeros(expr: Expr, variable: str, grid: Array, most: int | None = None) -> Array:
    """Where the formula changes sign; nowhere, if that happens more than `most` times."""
    slope = derivative(expr, variable)
    value, rate = for_arrays([expr], variable), for_arrays([slope], variable)
    if slope.op == "number" and not any(e.op in ("if", "sign", "slope") for e in walk([expr])):
        zero = -value(0.0) / slope.value if slope.value else np.empty(0)
        return zero[(zero >= grid[0]) & (zero <= grid[-1])]
    # Sample finely enough for every sine inside, and at each turning point, so that no pair of zeros cancels.
    phases = [derivative(e.args[0], variable) for e in walk([expr]) if e.op in ("sin", "cos", "tan")]
    speeds = np.abs(for_arrays(phases, variable)(grid))
    turns = np.max(speeds, where=np.isfinite(speeds), initial=0) * (grid[-1] - grid[0]) / np.pi
    if turns > (most or MAX_SWITCHES):
        if most:
            return np.empty(0)
        raise SolverError(
            f"a formula switches more than the limit of {MAX_SWITCHES} times", "Shorten the domain."
        )
    grid = np.union1d(grid, np.linspace(grid[0], grid[-1], 4 * int(turns) + 2))
    zeros = sign_changes(lambda t: value(t)[0], np.union1d(grid, sign_changes(lambda t: rate(t)[0], grid)))
    return zeros if most is None or len(zeros) <= most else np.empty(0)


def _corners(lookup: Expr, variable: str, grid: Array) -> Array:
    """Where a table's argument passes its points; exact for an argument that is linear, such as t - 2."""
    knots = np.unique(lookup.value.x)
    if lookup.args[0] is symbol(variable):
        return knots[(knots >= grid[0]) & (knots <= grid[-1])]
    argument = for_arrays(lookup.args, variable)(grid)[0]
    cuts = np.flatnonzero(np.diff(np.sign(np.diff(argument)))) + 1
    found = [np.empty(0)]
    for first, last in zip([0, *cuts], [*cuts, len(grid) - 1], strict=True):
        order = slice(first, last + 1) if argument[last] > argument[first] else np.arange(last, first - 1, -1)
        passed = knots[(knots >= argument[order][0]) & (knots <= argument[order][-1])]
        found.append(np.interp(passed, argument[order], grid[order]))
    return np.concatenate(found)


def pulse_marks(exprs: Sequence[Expr], states: Collection[str]) -> list[Expr]:
    """Formulas of the states that are zero at the centre or shoulders of a pulse without long tails.

    The centre is g = 0 in exp(-g^2), 1/cosh(g) or max(0, 1 - abs(g)), as for a barrier in a particle's way,
    or a turning point of a table.
    """
    marks: list[Expr] = []
    for pulse in (e for e in walk(exprs) if e.op in ("exp", "cosh", "min", "max")):
        even = [pulse] if pulse.op == "cosh" else filter(_is_even, walk(pulse.args))
        if centres := [e.args[0] for e in even if depends_on(e.args[0], states)]:
            marks += [*centres, _shoulders(pulse)]
    for table in (e for e in walk(exprs) if e.op == "lookup" and depends_on(e.args[0], states)):
        rises = np.diff(table.value.y)
        sloping = np.flatnonzero(rises)
        turns = sloping[1:][np.diff(np.sign(rises[sloping])) != 0]
        marks += [table.args[0] - table.value.x[i] for i in turns if len(turns) <= _MAX_TABLE_PEAKS]
    return list(dict.fromkeys(marks))


def _shoulders(pulse: Expr) -> Expr:
    """Zero on the flanks of a pulse. They matter where a factor hides its centre, as in x*exp(-x^2)."""
    inner = pulse.args[0]
    if pulse.op in ("min", "max"):
        return inner - pulse.args[1]
    return inner + 1 if pulse.op == "exp" else inner * inner - 1


def shoulders(exprs: Sequence[Expr], variable: str, span: tuple[float, float], peaks: Array) -> Array:
    """The flanks of the pulses in the variable alone that have these peaks."""
    grid = np.union1d(span, peaks)
    pulses = [e for e in _alone(exprs, variable) if e.op in ("exp", "cosh")] if len(peaks) else []
    found = [_zeros(_shoulders(pulse), variable, grid, 2 * _MAX_PEAKS) for pulse in pulses]
    return _interior(np.concatenate([np.empty(0), *found]), span)


def _is_even(expr: Expr) -> bool:
    if expr.op == "^":
        return expr.args[1].op == "number" and expr.args[1].value > 0 and expr.args[1].value % 2 == 0
    return expr.op == "abs" or (expr.op == "*" and expr.args[0] in (expr.args[1], -expr.args[1]))


class Frozen(NamedTuple):
    """Formulas in which each jump looks at a `mode`, the sign of its surface, so that they are smooth."""

    exprs: tuple[Expr, ...]
    surfaces: tuple[Expr, ...]
    modes: tuple[str, ...]


def frozen(exprs: Sequence[Expr], written: Sequence[Expr]) -> Frozen:
    """Freeze the jumps that are in the `written` formulas; others, such as pivots, are not jumps."""
    jumps = {expr for expr in walk(written) if expr.op in (*COMPARISONS, "sign")}
    modes: dict[Expr, Expr] = {}

    def by_mode(old: Expr, _: list[Expr]) -> Expr | None:
        if old not in jumps:
            return None
        a, b = (*old.args, ZERO)[:2]
        mode = -modes[b - a] if b - a in modes else modes.setdefault(a - b, symbol(f"mode@{len(modes)}"))
        return mode if old.op == "sign" else call(old.op, mode, ZERO)

    smooth = rewrite(exprs, by_mode)
    return Frozen(tuple(smooth), tuple(modes), tuple(mode.value for mode in modes.values()))


def depends_on(expr: Expr, names: Collection[str]) -> bool:
    return any(name in names for name in symbols(expr))
