"""The points of one variable at which a model changes abruptly.

An integrator that takes long steps can pass over a pulse without ever sampling it. So it is restarted at
each switch of an `if`, each corner of a table, and the peak of each smooth pulse. A mesh gets a node there.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_arrays, for_point
from qlest.formula.derivative import derivative
from qlest.formula.switches import centres_of, shoulders_of, switches, switches_of
from qlest.formula.tree import Expr, depends_on, symbol, symbols, walk
from qlest.numerics.arrays import Array
from qlest.numerics.crossings import passages, sign_changes

_GRID_POINTS = 4097
MAX_SWITCHES = 200_000
# A function with more peaks than this is an oscillation, which the integrator follows by itself.
_MAX_PEAKS = 400
_BESIDE = 1e-11  # of the span: how far from a jump the value on either side of it is read
_NONE = np.empty(0)


class Breakpoints(NamedTuple):
    """Ascending points: `switches` are jumps and corners; `peaks` are the centres of smooth pulses
    and fronts.
    """

    switches: Array
    peaks: Array


class _Search(NamedTuple):
    """For the points at which `argument` passes the `levels`, as in a Switch."""

    argument: Expr
    levels: tuple[float, ...] | None
    is_peak: bool


def breakpoints(
    exprs: Sequence[Expr], variable: str, span: tuple[float, float], known: Mapping[str, float] | None = None
) -> Breakpoints:
    """Within the span, of the parts of the formulas that hold only the variable and the `known` names."""
    searches = _searches(tuple(exprs), variable, tuple(known or ()))
    found: dict[bool, list[Array]] = {False: [], True: []}
    for search in searches:  # inner parts come first, and sharpen the grid for outer ones
        line = _Line(search.argument, variable, known or {})
        if line.is_straight:
            points = line.straight_passages(search.levels, min(span), max(span))
        else:
            beside = np.concatenate([_NONE, *found[False]])[:, None] + _BESIDE * np.ptp(span) * np.r_[-1:2]
            grid = np.concatenate([np.linspace(*span, _GRID_POINTS), beside.ravel(), *found[True]])
            grid = np.unique(grid.clip(min(span), max(span)))
            points = line.passages(search.levels, grid, _MAX_PEAKS if search.is_peak else None)
        found[search.is_peak].append(points)
    return Breakpoints(_interior(found[False], span), _interior(found[True], span))


def shoulders(
    exprs: Sequence[Expr], variable: str, span: tuple[float, float], peaks: Array, known: Mapping[str, float]
) -> Array:
    """The flanks of the pulses in the variable alone that have these peaks."""
    if not len(peaks):
        return _NONE
    pulses = [e for e in _alone(tuple(exprs), variable, tuple(known)) if e.op in ("exp", "cosh")]
    lines, grid = (_Line(shoulders_of(pulse), variable, known) for pulse in pulses), np.union1d(span, peaks)
    return _interior([line.passages((0.0,), grid, 2 * _MAX_PEAKS) for line in lines], span)


def _interior(found: Sequence[Array], span: tuple[float, float]) -> Array:
    if not found:
        return _NONE
    points = np.concatenate(found)
    return np.unique(points[(points > min(span)) & (points < max(span))])


@lru_cache(maxsize=64)
def _alone(exprs: tuple[Expr, ...], variable: str, known: tuple[str, ...]) -> list[Expr]:
    """The nodes that vary with the variable, and with nothing else."""
    fixed, varying = set(map(symbol, known)), {symbol(variable): None}
    for expr in walk(exprs):
        if expr.op == "number" or (expr.args and fixed.issuperset(expr.args)):
            fixed.add(expr)
        elif expr.args and all(arg in fixed or arg in varying for arg in expr.args):
            varying[expr] = None
    return list(varying)


@lru_cache(maxsize=64)
def _searches(exprs: tuple[Expr, ...], variable: str, known: tuple[str, ...]) -> list[_Search]:
    found: list[_Search] = []
    for node in _alone(exprs, variable, known):
        found += [_Search(switch.argument, switch.levels, False) for switch in switches_of(node)]
        found += [_Search(centre, (0.0,), True) for centre in centres_of(node, variable)]
    return [search for search in dict.fromkeys(found) if depends_on(search.argument, (variable,))]


@lru_cache(maxsize=1024)
def _slope(expr: Expr, variable: str) -> tuple[Expr, bool]:
    """And whether the formula is a straight line."""
    slope = derivative(expr, variable)
    bends = any(depends_on(switch.argument, (variable,)) for switch in switches([expr]))
    return slope, not bends and not depends_on(slope, (variable,))


class _Line:
    """A formula as a function of the variable alone."""

    def __init__(self, expr: Expr, variable: str, known: Mapping[str, float]) -> None:
        self.expr, self.variable = expr, variable
        self.slope, self.is_straight = _slope(expr, variable)
        self.names = [name for name in symbols(expr) if name != variable]
        self.values = [known[name] for name in self.names]

    def function(self, *exprs: Expr) -> Callable[[Array], Array]:
        compiled, values = for_arrays(exprs, self.variable, self.names), np.array(self.values)
        return lambda t: compiled(t, values)

    def straight_passages(self, levels: tuple[float, ...] | None, low: float, high: float) -> Array:
        offset, slope = for_point([self.expr, self.slope], self.variable, self.names)(0.0, self.values)
        if not slope or not math.isfinite(offset + slope):
            return _NONE
        return (_within(levels, offset + slope * low, offset + slope * high) - offset) / slope

    def passages(self, levels: tuple[float, ...] | None, grid: Array, most: int | None) -> Array:
        """Where it passes the levels; nowhere, if that happens more than `most` times."""
        # Sample finely enough for every sine inside, and at each turning point, so that no pair cancels.
        waves = [e.args[0] for e in walk([self.expr]) if e.op in ("sin", "cos", "tan")]
        speeds = np.abs(self.function(*(derivative(phase, self.variable) for phase in waves))(grid))
        turns = np.max(speeds, where=np.isfinite(speeds), initial=0) * (grid[-1] - grid[0]) / np.pi
        if turns > (most or MAX_SWITCHES):
            if most:
                return _NONE
            raise _too_many()
        value, rate = self.function(self.expr), self.function(self.slope)
        grid = np.union1d(grid, np.linspace(grid[0], grid[-1], 4 * int(turns) + 2))
        grid = np.union1d(grid, sign_changes(lambda t: rate(t)[0], grid))
        reached = value(grid)[0]
        finite = reached[np.isfinite(reached)]
        passed = _within(levels, finite.min(initial=np.inf), finite.max(initial=-np.inf))
        found = passages(lambda t: value(t)[0], grid, passed, most or MAX_SWITCHES)
        if found is None and not most:
            raise _too_many()
        return _NONE if found is None else found


def _within(levels: tuple[float, ...] | None, one: float, other: float) -> Array:
    if levels is not None:
        return np.array(levels)
    low, high = sorted((one, other))
    if high - low > MAX_SWITCHES and math.isfinite(high - low):
        raise _too_many()
    return np.arange(math.ceil(low), math.floor(high) + 1.0) if math.isfinite(high - low) else _NONE


def _too_many() -> SolverError:
    return SolverError(
        f"a formula switches more than the limit of {MAX_SWITCHES} times", "Shorten the domain."
    )
