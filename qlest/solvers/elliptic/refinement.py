"""The default method: second-order differences, extrapolated, on a grid that adapts to the error.

Each round solves on a grid, its half and its quarter. Richardson's extrapolation of the finer two is the
answer, and its distance from that of the coarser two is the estimate of its error. The estimate is too
large for a smooth solution and about right for one that converges at first order only.

If it is too large, the intervals that cause it are halved. Each is blamed for the truncation error that it
makes along its own axis, weighted by the adjoint solution, which says how much of that reaches the points
in error. So a corner where the sides disagree draws only as many lines as those points need.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from qlest.errors import SolverError
from qlest.formula.tree import Expr
from qlest.model.pde.elliptic import Elliptic
from qlest.numerics.arrays import Array
from qlest.solvers.elliptic import features
from qlest.solvers.elliptic.axis import Axis, halved, smoothly_divided
from qlest.solvers.elliptic.differences import Differences, on_side
from qlest.solvers.elliptic.newton import NotUniqueError, Solved, solve_afresh, solve_from
from qlest.solvers.elliptic.probes import Surface, quantities, sizes

DEFAULT_TOLERANCE = 1e-4
MAX_WORK = 400_000  # of one grid: nodes times the square of the unknowns, which the factors grow with
_TOTAL_WORK = 3 * MAX_WORK  # of the finest grids of all rounds
_MAX_ROUNDS = 60
_NARROWEST = 1e-9  # of an axis: a shorter interval is not halved
_RESTARTS = 1  # on a finer first grid, since one that is too coarse may have no solution
_AIM = 0.5  # of the tolerance
_BLAMED = 0.75  # the share of the error whose intervals are halved in a round
_HOPELESS = 1e-2  # at a corner, a quantity this far off is taken to have no value there
# Shares of each axis at which the error is always watched, so that one lucky point proves nothing.
_GUARDS = (np.arange(7) + 0.5) / 7


@dataclass(frozen=True, eq=False)
class Solution:
    """`values` and absolute `errors` are shaped (quantities, x, y); `errors` is None on a fixed grid."""

    surface: Surface
    values: Array
    sizes: Array
    iterations: int
    errors: Array | None = None
    error: float | None = None  # the largest, relative to its quantity's size
    worst: tuple[str, float, float] | None = None  # that quantity, and where


def on_fixed_grid(
    problem: Elliptic, steps: Sequence[int], guess: Mapping[str, Expr], points: Sequence[Array]
) -> Solution:
    nodes = [
        np.linspace(low, high, count + 1) for (low, high), count in zip(problem.spans, steps, strict=True)
    ]
    axes = _axes(problem, nodes, [np.empty(0)] * 2)
    solved = solve_afresh(Differences(problem, axes, smoothed=False), guess)
    surface = Surface(problem, axes, solved.values, plain=True)
    values, reach = _readings(surface, points)
    return Solution(surface, values, _sizes(surface, values, reach, np.True_), solved.iterations)


def refined(
    problem: Elliptic, tolerance: float, guess: Mapping[str, Expr], points: Sequence[Array]
) -> Solution:
    """The best that the limit of work allows: the caller must look at its `error`."""
    breaks = [features.breaks(problem, axis) for axis in (0, 1)]
    outlines = features.first_nodes(problem, breaks)
    if _work(problem, outlines) > MAX_WORK:
        raise SolverError("even the first grid is past the limit of work", "Give a fixed grid with `steps`.")
    probes = [_probes(*each) for each in zip(points, problem.spans, breaks, strict=True)]
    outlines, levels = _first_levels(problem, outlines, breaks, guess)
    found: list[Solution] = []
    work = 0
    for _ in range(_MAX_ROUNDS):
        solution, relative = _extrapolated(levels, probes)
        found = [*found[-3:], solution]
        if relative.max() <= _AIM * tolerance:
            break
        # If the blame has led nowhere for three rounds, one round halves everything.
        stalled = len(found) == 4 and 0.7 < relative.max() / (found[0].error or 1) < 1.4
        found = found[-1:] if stalled else found
        marks = _marks(levels, probes, relative * (relative > _AIM * tolerance / 2), solution.sizes)
        outlines = [_split(nodes, chosen | stalled) for nodes, chosen in zip(outlines, marks, strict=True)]
        work += _work(problem, outlines)
        if _work(problem, outlines) > MAX_WORK or work > _TOTAL_WORK:
            break
        grids = _grids(problem, outlines, breaks)
        start = _carried(levels[-1], grids[0].axes)
        levels.clear()  # frees their factors
        levels = _levels(solve_from(grids[0], start), grids[1:])
    assert solution.errors is not None
    asked = np.s_[:, : len(points[0]), : len(points[1])]
    return replace(solution, values=solution.values[asked], errors=solution.errors[asked])


def _axes(problem: Elliptic, nodes: Sequence[Array], breaks: Sequence[Array]) -> list[Axis]:
    return [
        Axis(nodes[a], breaks[a], ((a, 0) in problem.singular, (a, 1) in problem.singular)) for a in (0, 1)
    ]


def _probes(points: Array, span: Sequence[float], breaks: Array) -> Array:
    """The points and the guards, with those that are on a break but for rounding put on it."""
    probes = np.append(points, np.interp(_GUARDS, (0, 1), span))
    for line in breaks:
        probes[np.abs(probes - line) < 1e-12 * np.abs(span).max()] = line
    return probes


def _work(problem: Elliptic, outlines: Sequence[Array]) -> int:
    return 16 * len(outlines[0]) * len(outlines[1]) * len(problem.equations) ** 2


def _grids(problem: Elliptic, outlines: Sequence[Array], breaks: Sequence[Array]) -> list[Differences]:
    """A grid with about the nodes of the outlines, its half and its quarter."""
    x, y = (smoothly_divided(*each, parts=4) for each in zip(outlines, breaks, strict=True))
    return [Differences(problem, _axes(problem, (x[::n], y[::n]), breaks), smoothed=True) for n in (4, 2, 1)]


def _split(nodes: Array, chosen: NDArray[np.bool_]) -> Array:
    return features.graded(halved(nodes, chosen & (np.diff(nodes) > _NARROWEST * np.abs(nodes).max())))


def _carried(solved: Solved, axes: Sequence[Axis]) -> Array:
    """The values on another grid; by straight lines, which never overshoot into where a formula fails."""
    x, y = (old.interpolation(new.nodes, 0, 2) for old, new in zip(solved.grid.axes, axes, strict=True))
    return np.array([(y @ (x @ values).T).T for values in solved.values])


def _levels(coarse: Solved, finer: Sequence[Differences]) -> list[Solved]:
    levels = [coarse]
    for grid in finer:
        levels.append(solve_from(grid, _carried(levels[-1], grid.axes)))
    return levels


def _first_levels(
    problem: Elliptic, outlines: list[Array], breaks: Sequence[Array], guess: Mapping[str, Expr]
) -> tuple[list[Array], list[Solved]]:
    """Also gives the outlines, which are halved if they are too coarse to have a solution."""
    restarts = _RESTARTS
    while True:
        coarse, *finer = _grids(problem, outlines, breaks)
        try:
            return outlines, _levels(solve_afresh(coarse, guess), finer)
        except SolverError as error:
            outlines, restarts = [halved(nodes) for nodes in outlines], restarts - 1
            is_final = error.file or isinstance(error, NotUniqueError)
            if restarts < 0 or is_final or _work(problem, outlines) > MAX_WORK:
                raise


def _surface(solved: Solved) -> Surface:
    return Surface(solved.grid.problem, solved.grid.axes, solved.values)


def _readings(surface: Surface, points: Sequence[Array]) -> tuple[Array, Array]:
    found = [surface.read(expr, points) for expr in quantities(surface.problem).values()]
    return np.array([each.values for each in found]), np.array([each.reach for each in found])


def _sizes(surface: Surface, values: Array, reach: Array, counted: NDArray[np.bool_] | np.bool_) -> Array:
    """Of each quantity. One that is a small difference, such as u less its exact value, is as large as what
    it is made of.
    """
    each = np.fmax(np.abs(values), reach / 4)
    found = np.where(counted & np.isfinite(each), each, 0).max(axis=(1, 2))
    found[: len(surface.values)] = sizes(surface.values)
    return np.where(found > 0, found, 1.0)


def _extrapolated(levels: Sequence[Solved], probes: Sequence[Array]) -> tuple[Solution, Array]:
    """Also gives the relative error at each probe, with 0 where there is no value."""
    surface = _surface(levels[-1])
    (coarse, _), (middle, _), (fine, reach) = (_readings(_surface(level), probes) for level in levels)
    values = fine + (fine - middle) / 3
    errors = np.abs(values - middle - (middle - coarse) / 3)
    corners = np.outer(
        *(np.isin(p, [*a.breaks, *a.nodes[[0, -1]]]) for p, a in zip(probes, surface.axes, strict=True))
    )
    scales = _sizes(surface, values, reach, ~corners)
    relative = errors / scales[:, None, None]
    # A flux can be infinite at a corner. An unknown, and so a mean or an integral, is always held to account.
    hopeless = corners & (relative > _HOPELESS) & (relative > 2 * relative.min(axis=(1, 2), keepdims=True))
    hopeless[: len(surface.values)] = False
    lost = hopeless | ~np.isfinite(relative)
    relative[lost], values[lost] = 0.0, np.nan
    q, i, j = np.unravel_index(np.argmax(relative >= 0.999 * relative.max()), relative.shape)
    worst = list(quantities(surface.problem))[q], probes[0][i], probes[1][j]
    iterations = levels[-1].iterations
    return Solution(surface, values, scales, iterations, errors, float(relative.max()), worst), relative


def _marks(
    levels: Sequence[Solved], probes: Sequence[Array], errors: Array, scales: Array
) -> list[NDArray[np.bool_]]:
    """For each axis, the intervals of the coarse grid to halve, given the relative errors that matter."""
    coarse, middle, fine = levels
    influence = np.abs(coarse.factors.solve_transposed(_load(coarse, probes, errors).ravel()))
    blames = [_blame(coarse, middle, influence, axis) for axis in (0, 1)]
    ranked = np.sort(np.concatenate(blames))[::-1]
    # The margin keeps intervals together that mirror each other.
    least = 0.99 * ranked[np.argmax(ranked.cumsum() >= _BLAMED * ranked.sum())]
    marks = [blame >= least for blame in blames]
    # The adjoint knows nothing of the error made in reading between the nodes.
    best = _readings(_surface(fine), probes)[0]
    for axis, own in enumerate(coarse.grid.axes):
        values = fine.values[:, *on_side(axis, slice(None, None, 4))]
        thinned = Surface(fine.grid.problem, on_side(axis, own, fine.grid.axes[1 - axis]), values)
        gaps = np.abs(_readings(thinned, probes)[0] - best) / scales[:, None, None]
        misread = probes[axis][((errors > 0) & (gaps > errors)).any(axis=(0, 2 - axis))]
        for side in "left", "right":
            marks[axis][np.clip(own.nodes.searchsorted(misread, side) - 1, 0, len(own.nodes) - 2)] = True
    return marks


def _load(solved: Solved, probes: Sequence[Array], errors: Array) -> Array:
    """Roughly how the quantities that are in error depend on each slot."""
    problem, load = solved.grid.problem, np.zeros(solved.grid.shape)
    fields = problem.fields
    for expr, weights in zip(quantities(problem).values(), errors, strict=True):
        for unknown, by in fields.held(*map(fields.expanded, fields.reached([expr]))):
            k, spread = fields.unknowns.index(unknown), weights
            for axis, variable, along in zip(solved.grid.axes, problem.variables, probes, strict=True):
                reading = axis.interpolation(along, by.count(variable), 3)
                spread = (reading.T @ spread).T * np.ptp(axis.nodes) ** by.count(variable)
            load[k, 1:-1, 1:-1] += spread / sizes(solved.values)[k]
    return load


def _blame(coarse: Solved, fine: Solved, influence: Array, axis: int) -> Array:
    """For each coarse interval of an axis. What the fine solution leaves over on a grid that is coarser
    along that axis alone is that axis's truncation error.
    """
    axes = on_side(axis, coarse.grid.axes[axis], fine.grid.axes[1 - axis])
    shared = [np.r_[0, 1 : a.slots - 1 : 2, a.slots - 1] for a in fine.grid.axes]
    grid = Differences(fine.grid.problem, axes, smoothed=True)
    left_over = grid.residual(fine.state.take(shared[axis], axis + 1)).reshape(grid.shape)
    effect = np.abs(left_over.take(shared[1 - axis], 2 - axis)) * influence.reshape(coarse.grid.shape)
    by_slot = np.nan_to_num(effect).sum(axis=(0, 2 - axis))
    by_node = by_slot[1:-1]
    by_node[[0, -1]] = 2 * (by_node[[0, -1]] + by_slot[[0, -1]])  # an end has one interval to share it
    return by_node[:-1] + by_node[1:]
