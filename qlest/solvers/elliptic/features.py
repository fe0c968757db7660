"""What the formulas alone say about a good grid: where they switch, and where they have narrow peaks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from qlest.formula.tree import COMPARISONS, Expr, symbols, walk
from qlest.model.pde.elliptic import Elliptic, at_places
from qlest.model.pde.structure import widest_parts
from qlest.numerics.arrays import Array
from qlest.numerics.crossings import sign_changes
from qlest.solvers.elliptic.axis import halved

MAX_BREAKS = 60  # on an axis; with more, as from a long table, the formula is taken as it comes
_FIRST_INTERVALS = 10
_SCAN = 500  # points on each axis at which the formulas are looked over
_LINES = np.linspace(0.004, 0.994, 41)  # shares of an axis at which a switch in both variables is sought
_OVERLOOKED = 0.3  # of a formula's range: a peak that stands this far above the nearest nodes needs more
_STEEPEST_GRADING = 2.6  # the ratio of neighbouring intervals; not round, so that rounding decides nothing


def switches(exprs: Sequence[Expr], variables: Sequence[str], kinks: bool = False) -> list[Expr]:
    """Functions of place alone that change sign where the formulas jump or, if asked, have a corner."""
    found = []
    for expr in walk(exprs):
        if expr.op in COMPARISONS or (kinks and expr.op in ("min", "max")):
            found.append(expr.args[0] - expr.args[1])
        elif expr.op == "sign" or (kinks and expr.op == "abs"):
            found.append(expr.args[0])
        elif expr.op in ("lookup", "slope"):
            knots = Counter(expr.value.x)
            corners = (kinks or expr.op == "slope") and len(knots) <= MAX_BREAKS / 2
            found += [expr.args[0] - knot for knot, count in knots.items() if corners or count > 1]
    return [switch for switch in dict.fromkeys(found) if set() < set(symbols(switch)) <= set(variables)]


def breaks(problem: Elliptic, axis: int) -> Array:
    """The grid lines across an axis on which a formula switches."""
    (low, high), across = problem.spans[axis], problem.spans[1 - axis]
    scan, found = np.linspace(low, high, 4 * _SCAN + 1), []

    def along(switch: Expr, at: float, points: Array) -> Array:
        return at_places(problem.fields, switch, *((at, points) if axis else (points, at)))

    for switch in switches(problem.model.formulas, problem.variables, kinks=True):
        if problem.variables[axis] in symbols(switch):
            lines = np.interp(_LINES, (0, 1), across) if len(symbols(switch)) == 2 else across[:1]
            roots = np.concatenate([sign_changes(partial(along, switch, at), scan) for at in lines])
            # A curve can meet two lines at the same point, but only a straight edge meets three.
            counts = Counter(float(f"{root:.14g}") for root in roots)
            found += [root for root, count in counts.items() if count >= min(3, len(lines))]
    apart = 1e-9 * (high - low)
    points = np.array([root for root in sorted(found) if low + apart < root < high - apart])
    points = points[np.diff(points, prepend=low) > apart]
    return points if len(points) <= MAX_BREAKS else points[:0]


def first_nodes(problem: Elliptic, cuts: Sequence[Array]) -> list[Array]:
    """For each axis, a coarse grid that has the `cuts` as nodes and steps over no peak of a formula."""
    x, y = scans = [low + (high - low) * (np.arange(_SCAN) + 0.5) / _SCAN for low, high in problem.spans]
    laws = [law.residual for law in (*problem.equations, *problem.conditions.values())]
    parts = widest_parts(problem.fields.reached(laws), problem.variables)
    maps = [at_places(problem.fields, part, x[:, None], y) for part in parts]
    grids = []
    for axis, (low, high) in enumerate(problem.spans):
        edges = np.r_[low, cuts[axis], high]
        counts = np.maximum(np.ceil(_FIRST_INTERVALS * np.diff(edges) / (high - low) - 1e-6), 3)
        nodes = np.interp(np.arange(counts.sum() + 1), np.r_[0, counts.cumsum()], edges)
        outlines = [(sign * values).max(axis=1 - axis) for values in maps for sign in (1, -1)]
        while (missed := _overlooked(nodes, scans[axis], outlines)).any():
            nodes = halved(nodes, missed)
        grids.append(graded(nodes))
    return grids


def _overlooked(nodes: Array, scan: Array, outlines: Sequence[Array]) -> Array:
    """Whether each interval holds a peak that neither of its ends shows."""
    missed = np.zeros(len(nodes) - 1, bool)
    starts = scan.searchsorted(nodes)
    for outline in outlines:
        least = max(_OVERLOOKED * np.ptp(outline), 1e-9 * np.abs(outline).max())
        for i in np.flatnonzero(np.diff(starts) > 2):
            within = outline[starts[i] : starts[i + 1]]
            missed[i] |= within.max() - max(within[0], within[-1]) > least
    return missed


def graded(nodes: Array) -> Array:
    """With any interval halved that is much longer than a neighbour."""
    while True:
        steps = np.r_[np.inf, np.diff(nodes), np.inf]
        long = steps[1:-1] > _STEEPEST_GRADING * np.minimum(steps[:-2], steps[2:])
        if not long.any():
            return nodes
        nodes = halved(nodes, long)
