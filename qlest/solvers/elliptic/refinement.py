"""The default method: second-order differences, extrapolated, on a grid that adapts to the error.

Each round solves on a grid, its half and its quarter. The extrapolation of the finer two (Richardson 1911)
is the answer, and its distance from that of the coarser two is the estimate of its error. The estimate is too
large for a smooth solution and about right for one that converges at first order only.

If it is too large, the intervals that cause it are halved. Each is blamed for the truncation error that it
makes along its own axis, weighted by the adjoint solution, which says how much of that reaches the points
in error (Becker and Rannacher 2001, Acta Numerica 10). So a corner where the sides disagree draws only as
many lines as those points need.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qlest.errors import SolverError
from qlest.formula.tree import Expr
from qlest.model.pde.elliptic import Elliptic
from qlest.numerics.arrays import Array, Mask
from qlest.numerics.grading import Grading
from qlest.numerics.refinement import Estimate, UnsettledError, refine, richardson
from qlest.solvers.elliptic.axis import Axis
from qlest.solvers.elliptic.differences import Differences, on_side
from qlest.solvers.elliptic.features import first_gradings, split
from qlest.solvers.elliptic.newton import GridSolution, NotUniqueError, solve_afresh, solve_from
from qlest.solvers.elliptic.probes import Surface, quantities, sizes

DEFAULT_TOLERANCE = 1e-4
MAX_WORK = 400_000  # of one grid: nodes times the square of the unknowns, which the factors grow with
_TOTAL_WORK = 3 * MAX_WORK  # of the finest grids of all rounds
_AIM = 0.5  # of the tolerance
_BLAMED = 0.75  # the share of the error whose intervals are halved in a round
_HOPELESS = 1e-2  # at a corner, a quantity this far off is taken to have no value there
# Shares of each axis at which the error is always watched, so that one lucky point proves nothing.
_GUARDS = (np.arange(7) + 0.5) / 7


@dataclass(frozen=True, eq=False)
class SurfaceSolution:
    """`values` are shaped (quantities, x, y). On a fixed grid there is no `error`."""

    surface: Surface
    values: Array
    sizes: Array
    iterations: int
    error: float | None = None  # the largest, relative to its quantity's size
    worst: tuple[str, float, float] | None = None  # that quantity, and where


def on_fixed_grid(
    problem: Elliptic, steps: Sequence[int], guess: Mapping[str, Expr], points: Sequence[Array]
) -> SurfaceSolution:
    """The textbook's equations on so many equal steps."""
    nodes = [
        np.linspace(low, high, count + 1) for (low, high), count in zip(problem.spans, steps, strict=True)
    ]
    axes = _axes(problem, nodes, [np.empty(0)] * 2)
    solved = solve_afresh(Differences(problem, axes, smoothed=False), guess)
    surface = Surface(problem, axes, solved.values, plain=True)
    values, reach = _readings(surface, points)
    return SurfaceSolution(surface, values, _sizes(surface, values, reach, np.True_), solved.iterations)


def refined(
    problem: Elliptic, tolerance: float, guess: Mapping[str, Expr], points: Sequence[Array]
) -> SurfaceSolution:
    """The best that the limit of work allows: the caller must look at its `error`."""
    gradings = first_gradings(problem)
    if _work(problem, gradings) > MAX_WORK:
        raise SolverError("even the first grid is past the limit of work", "Give a fixed grid with `steps`.")
    gradings, levels = _levels(problem, gradings, lambda grid: solve_afresh(grid, guess))
    probes = [_probes(along, grading.joints) for along, grading in zip(points, gradings, strict=True)]
    work = 0

    def finer(estimate: Estimate[SurfaceSolution]) -> list[SurfaceSolution] | None:
        nonlocal gradings, levels, work
        errors = estimate.errors * (estimate.errors > _AIM * tolerance / 2)
        marks = _marks(levels, probes, errors, estimate.levels[-1].sizes)
        gradings = [split(grading, chosen) for grading, chosen in zip(gradings, marks, strict=True)]
        work += _work(problem, gradings)
        if _work(problem, gradings) > MAX_WORK or work > _TOTAL_WORK:
            return None
        near, levels = _surface(levels[-1]), []  # which frees their factors
        gradings, levels = _levels(
            problem, gradings, lambda grid: solve_from(grid, _carried(near, grid.axes))
        )
        return _extrapolated(levels, probes)

    try:
        found = refine(_extrapolated(levels, probes), finer, _gaps, _AIM * tolerance, gain=math.inf)
    except UnsettledError as error:
        found = error.latest
    solution, (q, i, j) = found.levels[-1], np.argwhere(found.errors >= 0.999 * found.error)[0]
    worst = list(quantities(problem))[q], probes[0][i], probes[1][j]
    return replace(
        solution,
        values=solution.values[:, : len(points[0]), : len(points[1])],
        error=found.error,
        worst=worst,
    )


def _axes(problem: Elliptic, nodes: Sequence[Array], breaks: Sequence[Array]) -> list[Axis]:
    return [
        Axis(nodes[a], breaks[a], ((a, 0) in problem.singular, (a, 1) in problem.singular)) for a in (0, 1)
    ]


def _probes(points: Array, joints: Array) -> Array:
    """The points and the guards, with those that are on a break but for rounding put on it."""
    probes = np.append(points, np.interp(_GUARDS, (0, 1), joints[[0, -1]]))
    for line in joints[1:-1]:
        probes[np.abs(probes - line) < 1e-12 * np.abs(joints).max()] = line
    return probes


def _work(problem: Elliptic, gradings: Sequence[Grading]) -> int:
    return 16 * math.prod(len(grading.mesh().x) for grading in gradings) * len(problem.equations) ** 2


def _grids(problem: Elliptic, gradings: Sequence[Grading]) -> list[Differences]:
    """The coarsest grid, its half and its quarter."""
    (x, y), breaks = (
        (grading.mesh(2).x for grading in gradings),
        [grading.joints[1:-1] for grading in gradings],
    )
    return [Differences(problem, _axes(problem, (x[::n], y[::n]), breaks), smoothed=True) for n in (4, 2, 1)]


def _carried(surface: Surface, axes: Sequence[Axis]) -> Array:
    """The values on another grid; by straight lines, which never overshoot into where a formula fails."""
    x, y = (old.interpolation(new.nodes, 0, 2) for old, new in zip(surface.axes, axes, strict=True))
    return np.array([(y @ (x @ values).T).T for values in surface.values])


def _levels(
    problem: Elliptic,
    gradings: list[Grading],
    start: Callable[[Differences], GridSolution],
    retry: bool = True,
) -> tuple[list[Grading], list[GridSolution]]:
    """The solutions on the three grids, and their gradings.

    Near a runaway or a shock, a grid may be too coarse to have a solution. Then all is halved, once.
    """
    coarse, *finer = _grids(problem, gradings)
    try:
        levels = [start(coarse)]
        for grid in finer:
            levels.append(solve_from(grid, _carried(_surface(levels[-1]), grid.axes)))
    except SolverError as error:
        gradings = [split(grading, True) for grading in gradings]
        if (
            not retry
            or error.file
            or isinstance(error, NotUniqueError)
            or _work(problem, gradings) > MAX_WORK
        ):
            raise
        return _levels(problem, gradings, start, retry=False)
    return gradings, levels


def _surface(solved: GridSolution) -> Surface:
    return Surface(solved.grid.problem, solved.grid.axes, solved.values)


def _readings(surface: Surface, points: Sequence[Array]) -> tuple[Array, Array]:
    found = [surface.read(expr, points) for expr in quantities(surface.problem).values()]
    return np.array([each.values for each in found]), np.array([each.reach for each in found])


def _sizes(surface: Surface, values: Array, reach: Array, counted: Mask | np.bool_) -> Array:
    """Of each quantity. One that is a small difference, such as u less its exact value, is as large as what
    it is made of.
    """
    each = np.fmax(np.abs(values), reach / 4)
    found = np.where(counted & np.isfinite(each), each, 0).max(axis=(1, 2))
    found[: len(surface.values)] = sizes(surface.values)
    return np.where(found > 0, found, 1.0)


def _extrapolated(levels: Sequence[GridSolution], probes: Sequence[Array]) -> list[SurfaceSolution]:
    """The coarse grid's values and the two extrapolations. The last is NaN where there is no value."""
    surface = _surface(levels[-1])
    (coarse, _), (middle, _), (fine, reach) = (_readings(_surface(level), probes) for level in levels)
    rough, values = richardson(coarse, middle), richardson(middle, fine)
    corners = np.outer(
        *(np.isin(p, [*a.breaks, *a.nodes[[0, -1]]]) for p, a in zip(probes, surface.axes, strict=True))
    )
    scales = _sizes(surface, values, reach, ~corners)
    relative = np.abs(values - rough) / scales[:, None, None]
    # A flux can be infinite at a corner. An unknown, and so a mean or an integral, is always held to account.
    hopeless = corners & (relative > _HOPELESS) & (relative > 2 * relative.min(axis=(1, 2), keepdims=True))
    hopeless[: len(surface.values)] = False
    values[hopeless | ~np.isfinite(relative)] = np.nan
    return [SurfaceSolution(surface, each, scales, levels[-1].iterations) for each in (coarse, rough, values)]


def _gaps(rough: SurfaceSolution, better: SurfaceSolution) -> Array:
    return np.nan_to_num(np.abs(better.values - rough.values) / better.sizes[:, None, None], posinf=0)


def _marks(
    levels: Sequence[GridSolution], probes: Sequence[Array], errors: Array, scales: Array
) -> list[Mask]:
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


def _load(solved: GridSolution, probes: Sequence[Array], errors: Array) -> Array:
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


def _blame(coarse: GridSolution, fine: GridSolution, influence: Array, axis: int) -> Array:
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
