"""The integral of a formula, split where the formula itself shows a jump, a corner, a peak or a pole."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_arrays, for_point
from qlest.formula.derivative import derivative
from qlest.formula.tree import ZERO, Expr, call, node, substitute, symbol, walk
from qlest.model.breakpoints import breakpoints
from qlest.model.scope import SAME_POINT
from qlest.numerics.arrays import EPSILON
from qlest.solvers.integral.quadrature import Quadrature, integrate

# More switches than this are those of a table or a wave, which hide no narrow features.
_MAX_DELICATE_SWITCHES = 200
# An infinite domain is searched for breakpoints over each of these lengths.
_REACHES = (1e1, 1e3, 1e6, 1e12)
# A search finds a breakpoint at zero only to about this share of the length searched.
_NEAR_ZERO = 1e-20
_ROUNDED_STRETCH = 1e-4


def integral(integrand: Expr, variable: str, start: float, end: float) -> Quadrature:
    """Either limit may be infinite, and `end` may lie below `start`."""
    if start == end:
        return Quadrature(0.0, 0.0, 0.0, start)
    low, high = sorted((start, end))
    switches, delicate = _special_points(integrand, variable, low, high)
    if len(switches) <= _MAX_DELICATE_SWITCHES:
        delicate |= switches
    if low < 0 < high:
        delicate.add(0.0)
    delicate |= {low, high}
    points = [low]
    for point in sorted((switches | delicate) - {low}):
        if not math.isclose(point, points[-1], rel_tol=SAME_POINT) or (point == high and len(points) == 1):
            points.append(point)
        elif point == high or (point in delicate and points[-1] not in delicate):
            points[-1] = point
    function, rounding = (for_point([expr], variable) for expr in (integrand, _rounding(integrand)))
    found = integrate(lambda x: function(x)[0], lambda x: rounding(x)[0], points, delicate)
    return found if start < end else found._replace(value=-found.value)


def _rounding(formula: Expr) -> Expr:
    """A first-order bound on the error of evaluating the formula, large where (1 - cos(x))/x^2 cancels."""
    errors: dict[Expr, Expr] = {}
    for expr in walk([formula]):
        errors[expr] = EPSILON / 2 * call("abs", expr) if expr.args else ZERO
        names = [f"argument@{i}" for i in range(len(expr.args))]
        operation = node(expr.op, *map(symbol, names), value=expr.value)
        for name, arg in zip(names, expr.args, strict=True):
            (slope,) = substitute([derivative(operation, name)], dict(zip(names, expr.args, strict=True)))
            errors[expr] += call("abs", slope) * errors[arg]
    return errors[formula]


def _special_points(integrand: Expr, variable: str, low: float, high: float) -> tuple[set[float], set[float]]:
    """The jumps and corners; and the peaks, with the points where the formula may be singular."""
    risky = [part for expr in walk([integrand]) for part in _singular_with(expr)]
    # The breakpoints of abs(g) are the zeros of g, and those of exp(g) its turning points.
    probes = [call(op, part) for part in risky for op in ("abs", "exp")]
    centre = min(max(0.0, low), high)
    switches: set[float] = set()
    delicate: set[float] = set()

    def search(span: tuple[float, float]) -> None:
        own, probed = breakpoints([integrand], variable, span), breakpoints(probes, variable, span)
        for found, points in (switches, own.switches), (delicate, np.concatenate([own.peaks, *probed])):
            # A divisor such as exp(x) - 1 rounds to zero on a whole stretch, whose edge is no further pole.
            between = for_arrays([integrand], variable)(centre + np.outer([0.382, 0.707], points - centre))[0]
            apart = np.abs(points) > _NEAR_ZERO * (span[1] - span[0])
            edge = ~np.isfinite(between).any(axis=0) & (np.abs(points - centre) < _ROUNDED_STRETCH)
            found.update(points[apart & ~edge].tolist())

    if math.isfinite(high - low):
        search((low, high))
    else:
        with suppress(SolverError):  # a wave has too many breakpoints to list far out
            for reach in _REACHES:
                length = reach * (1 + abs(centre))
                search((max(low, centre - length), min(high, centre + length)))
    return switches, delicate


def _singular_with(expr: Expr) -> list[Expr]:
    """The parts at whose zeros this operation is not smooth."""
    if expr.op == "/":
        return [expr.args[1]]
    if expr.op == "tan":
        return [call("cos", expr.args[0])]
    whole_power = expr.op == "^" and expr.args[1].op == "number" and expr.args[1].value in range(100)
    return [expr.args[0]] if expr.op in ("log", "log10", "sqrt", "^") and not whole_power else []
