"""What the formulas alone say about a good grid: where they switch, and where they have narrow peaks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from qlest.formula.switches import jumps, switches
from qlest.formula.tree import Expr, symbols
from qlest.model.breakpoints import breakpoints
from qlest.model.pde.elliptic import Elliptic, at_places
from qlest.model.pde.structure import widest_parts
from qlest.numerics.arrays import Array, Mask
from qlest.numerics.grading import Grading, at_nodes, even

MAX_BREAKS = 60  # on an axis; with more, as from a long table, the formula is taken as it comes
_FIRST_INTERVALS = 10
_SCAN = 500  # points on each axis at which the formulas are looked over
_LINES = np.linspace(0.004, 0.994, 41)  # shares of an axis at which a switch in both variables is sought
_OVERLOOKED = 0.3  # of a formula's range: a peak that stands this far above the nearest nodes needs more
_GROWTH = 0.85  # how fast the step may grow with distance
_NARROWEST = 1e-9  # of an axis


@lru_cache(maxsize=256)
def jump_surfaces(expr: Expr, variables: tuple[str, ...]) -> list[Expr]:
    """Functions of place alone that change sign where the formula jumps."""
    found = [switch for switch in jumps([expr]) if set() < set(symbols(switch.argument)) <= set(variables)]
    return [
        surface for switch in found if len(switch.levels or ()) <= MAX_BREAKS for surface in switch.surfaces()
    ]


def breaks(problem: Elliptic, axis: int) -> Array:
    """The grid lines across an axis on which a formula switches."""
    (low, high), variable, other = problem.spans[axis], problem.variables[axis], problem.variables[1 - axis]
    counts: Counter[float] = Counter()
    for switch in switches(problem.model.formulas):
        if variable in (names := symbols(switch.argument)) and len(switch.levels or ()) <= MAX_BREAKS / 2:
            # A curve can meet two lines at the same point, but only a straight edge meets three.
            lines = np.interp(_LINES, (0, 1), problem.spans[1 - axis]) if other in names else [0.0] * 3
            found = (breakpoints([switch.node], variable, (low, high), {other: at}).switches for at in lines)
            counts |= Counter(float(f"{point:.14g}") for points in found for point in points)
    apart = 1e-9 * (high - low)
    points = np.array(
        sorted(p for p, count in counts.items() if count >= 3 and low + apart < p < high - apart)
    )
    points = points[np.diff(points, prepend=low) > apart]
    return points if len(points) <= MAX_BREAKS else points[:0]


def first_gradings(problem: Elliptic) -> list[Grading]:
    """For each axis, a coarse grid that has its breaks as joints and steps over no peak of a formula."""
    x, y = scans = [low + (high - low) * (np.arange(_SCAN) + 0.5) / _SCAN for low, high in problem.spans]
    laws = [law.residual for law in (*problem.equations, *problem.conditions.values())]
    parts = widest_parts(problem.fields.reached(laws), problem.variables)
    maps = [at_places(problem.fields, part, x[:, None], y) for part in parts]
    gradings = []
    for axis, (low, high) in enumerate(problem.spans):
        joints = np.r_[low, breaks(problem, axis), high]
        nodes = even(joints, _FIRST_INTERVALS).mesh().x
        grading = Grading(nodes, at_nodes(np.diff(nodes)), joints).gradual(_GROWTH, 0.0)
        outlines = [(sign * values).max(axis=1 - axis) for values in maps for sign in (1, -1)]
        while (missed := _overlooked(grading.mesh().x, scans[axis], outlines)).any():
            grading = split(grading, missed)
        gradings.append(grading)
    return gradings


def split(grading: Grading, chosen: Mask | bool) -> Grading:
    """With half the step in the chosen intervals of its coarsest mesh."""
    nodes = grading.mesh().x
    steps = np.minimum(
        np.interp(nodes, grading.x, grading.h), at_nodes(np.where(chosen, np.diff(nodes) / 2, np.inf))
    )
    return Grading(nodes, steps, grading.joints).gradual(_GROWTH, _NARROWEST * np.abs(nodes).max())


def _overlooked(nodes: Array, scan: Array, outlines: Sequence[Array]) -> Mask:
    """Whether each interval holds a peak that neither of its ends shows."""
    missed = np.zeros(len(nodes) - 1, bool)
    starts = scan.searchsorted(nodes)
    for outline in outlines:
        least = max(_OVERLOOKED * np.ptp(outline), 1e-9 * np.abs(outline).max())
        for i in np.flatnonzero(np.diff(starts) > 2):
            within = outline[starts[i] : starts[i + 1]]
            missed[i] |= within.max() - max(within[0], within[-1]) > least
    return missed
