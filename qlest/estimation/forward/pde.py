"""A PDE model for a fit: its quantities at the data, and their sensitivities from a linear pass.

The mesh is kept while the parameters change, so that the sum of squares is smooth. The search uses one
rough mesh. Each tighter tolerance halves the cells and extrapolates from two meshes; the fit asks for that
until its optimum stands still. While the solution stays near, the time steps are kept too, and the last
solution is corrected by Newton's method in place of a new march.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.forward.model import ForwardModel, Model, Prediction, Sample
from qlest.formula.switches import jumps
from qlest.formula.tree import symbols
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.quantities import is_uniform, quantities
from qlest.numerics.arrays import Array, Deferred
from qlest.numerics.grading import Grading, Mesh, even
from qlest.numerics.refinement import richardson
from qlest.solvers.pde.half_line import first_reach, solve_unbounded
from qlest.solvers.pde.linear_pass import Path, corrected, differentiated
from qlest.solvers.pde.march import Marched, Marcher, Stretch
from qlest.solvers.pde.planning import ROUGH, Planner
from qlest.solvers.pde.probes import Points, Probes, Recorder
from qlest.solvers.pde.refinement import DEFAULT_TOLERANCE, MAX_WORK, PdeSolution, solve, step_tolerance
from qlest.solvers.pde.semidiscrete import Semidiscrete, Settings

_MARCH_LIMIT = MAX_WORK / 8  # a fit takes dozens of marches
_GROWTH = 20  # how many times more work a trial may take; one that needs more has gone astray
_TIGHTENING = 4  # of the steps' tolerance, from one level to the next
_JITTER = 0.03  # of the steps' tolerance: how much a different choice of steps changes the values
_WAVERING = 0.2  # over the number of nodes: how much the values waver as a phase front passes the nodes
_DIFFERENCE = 2e-3  # of a parameter that moves a jump
_RESTARTS = 6
_MOST_KEPT = 2e6  # numbers in a solution that is kept to be corrected
_MOST_CORRECTIONS, _LARGEST_CORRECTION = 3, 0.1
# How far a solution may drift, relative to its size, and keep its steps: in the search, and after it.
_ROUGHLY_NEAR, _NEAR = 0.6, 0.1
_STRAIGHT = 1e-3  # a relative change of the parameters over which the solution is a straight line


class _Kept(NamedTuple):
    """The `path` at the `parameters`, which has moved by `drift` since its steps were chosen."""

    path: Path
    parameters: Array
    settings: Settings
    breakpoints: Sequence[float]
    drift: float = 0.0
    correction: float = 0.0  # the last, which its sensitivities have not felt; infinite if one is due


class _Run(NamedTuple):
    """On one mesh. `values` are shaped (quantities, points). The sensitivities come with what is kept."""

    values: Array
    differentiate: Callable[[], tuple[Array, _Kept | None]]
    marched: Marched | None = None
    correction: float = 0.0


class _Grid(NamedTuple):
    """What one prediction tells the next. `track`, `sizes` and `work` are from the finer of its meshes."""

    grading: Grading
    level: int
    step: float
    tolerance: float
    points: Points  # for which the mesh was graded and refined
    reach: float = 0.0  # of the cut, in an infinite domain
    track: Sequence[Stretch] = ()
    sizes: Array | None = None
    work: float = _MARCH_LIMIT
    kept: Sequence[_Kept | None] = ()  # filled in when the sensitivities are called for

    def after(self, marched: Marched | None) -> _Grid:
        return self._replace(track=marched.track, sizes=marched.sizes, work=marched.work) if marched else self


class _Task(NamedTuple):
    marcher: Marcher
    probes: Probes
    points: Points
    parameters: Array


@dataclass(frozen=True, eq=False)
class PdeForward(ForwardModel):
    """With `intervals`, the mesh is that even one, and only the time steps are controlled."""

    problem: Evolution
    intervals: int | None = None

    @cached_property
    def _marchers(self) -> dict[float, Marcher]:
        return {}

    def marcher(self, reach: float = 0.0) -> Marcher:
        """Of the model as it was read, or with its infinite domain cut at this reach."""
        if reach not in self._marchers:
            unbounded = self.problem.unbounded
            self._marchers[reach] = Marcher(unbounded.cut(reach) if unbounded and reach else self.problem)
        return self._marchers[reach]

    @cached_property
    def _placing(self) -> list[int]:
        """The parameters that say where or when a jump is, which no derivative of a formula can see."""
        scope, found = self.problem.scope, jumps(self.problem.formulas)
        fixed = [
            names
            for names in (set(symbols(jump.argument)) for jump in found)
            if len(names - set(scope.parameters)) == 1 == len(names & set(scope.domain))
        ]
        return [j for j, name in enumerate(scope.parameters) if any(name in names for names in fixed)]

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        grid: _Grid = near or self._fresh_grid(sample, parameters, tolerance)
        if tolerance < grid.tolerance:
            grid = self._finer(grid, sample, parameters, tolerance)
        task = self._task(sample, parameters, grid.reach)
        if self._placing and len(task.marcher.joints(parameters)) != len(grid.grading.joints):
            grid = grid._replace(grading=Planner(*task).grading(grid.track))
        runs = self._runs(task, grid)
        kept: list[_Kept | None] = []

        @np.errstate(all="ignore")
        def differentiate() -> Array:
            found, kept[:] = zip(*(run.differentiate() for run in runs), strict=True)
            sensitivities = richardson(found[0], found[-1])
            for j in self._placing:
                change = _DIFFERENCE * (abs(parameters[j]) or 1.0) * (np.arange(len(parameters)) == j)
                up, down = (
                    self._runs(task._replace(parameters=parameters + c), grid) for c in (change, -change)
                )
                sensitivities[:, j] = (_values(up) - _values(down)) / (2 * change[j])
            return sensitivities.transpose(2, 0, 1)

        noise, state = _JITTER * grid.step, grid.after(runs[-1].marched)._replace(kept=kept)
        rank_tolerance = 1e-3 if self._placing else max(noise, 1e-7, *(run.correction for run in runs))
        if task.marcher.steep_levels(parameters):
            noise = max(noise, _WAVERING / len(grid.grading.mesh(grid.level).x))
        return Prediction(_values(runs).T, Deferred(differentiate), noise, rank_tolerance, state)

    def confirmed(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Array | None:
        """Away from the data, the model is solved afresh, as `pde` would."""
        points = self._task(sample, parameters, near.reach).points
        if self.intervals or set(zip(*points, strict=True)) <= set(zip(*near.points, strict=True)):
            return None
        _, found = self._solved(sample, parameters, tolerance, near.reach)
        values = np.where(np.abs(found.values) < found.floors, 0.0, found.values)
        return np.where(found.withheld, np.nan, values).T

    def _task(self, sample: Sample, parameters: Array, reach: float) -> _Task:
        marcher = self.marcher(reach)
        problem, exprs = marcher.problem, marcher.quantities
        anywhere = problem.unbounded.origin if problem.unbounded else problem.edges[0]
        points = Points(
            np.nan_to_num(sample.points[problem.space], nan=anywhere), sample.points[problem.time]
        )
        return _Task(marcher, marcher.probes({n: exprs[n] for n in sample.quantities}), points, parameters)

    def _solved(
        self, sample: Sample, parameters: Array, tolerance: float, reach: float
    ) -> tuple[float, PdeSolution]:
        """As `pde` would, with the reach of its cut."""
        marcher, _, points, _ = self._task(sample, parameters, 0.0)
        if not self.problem.unbounded:
            exprs = {name: marcher.quantities[name] for name in sample.quantities}
            return 0.0, solve(marcher, exprs, points, tolerance, parameters)
        reach = max(first_reach(marcher, points.x, parameters), reach / 16)
        cut = solve_unbounded(marcher, sample.quantities, points, tolerance, parameters, reach)
        return cut.reach, cut.solution

    def _reach(self, sample: Sample, parameters: Array, tolerance: float, before: float) -> float:
        if not self.problem.unbounded:
            return 0.0
        return self._solved(sample, parameters, max(tolerance, DEFAULT_TOLERANCE), before)[0]

    def _fresh_grid(self, sample: Sample, parameters: Array, tolerance: float) -> _Grid:
        reach = self._reach(sample, parameters, tolerance, 0.0)
        task = self._task(sample, parameters, reach)
        step, level = (ROUGH, 1) if tolerance >= ROUGH else (step_tolerance(tolerance), 2)
        if self.intervals:
            return _Grid(
                even(task.marcher.joints(parameters), self.intervals), 0, step, tolerance, task.points
            )
        grading, marched = Planner(*task).explore(_MARCH_LIMIT)
        return _Grid(grading, level, step, tolerance, task.points, reach).after(marched)

    def _finer(self, grid: _Grid, sample: Sample, parameters: Array, tolerance: float) -> _Grid:
        """The parameters may have moved far since the mesh was graded, and the domain cut."""
        grid = grid._replace(step=grid.step / _TIGHTENING, tolerance=tolerance)
        if self.intervals:
            return grid._replace(kept=[kept and _with_more_steps(kept) for kept in grid.kept])
        reach = self._reach(sample, parameters, tolerance, grid.reach)
        task = self._task(sample, parameters, reach)
        if reach != grid.reach:
            grid = grid.after(Planner(*task).explore(_MARCH_LIMIT)[1])._replace(work=_MARCH_LIMIT)
        grading = Planner(*task).grading(grid.track, len(grid.grading.mesh().x) if grid.level > 1 else None)
        return grid._replace(grading=grading, level=grid.level + 1, points=task.points, reach=reach, kept=())

    def _runs(self, task: _Task, grid: _Grid) -> list[_Run]:
        """On the grid's mesh, and from level 2 on the one before it too."""
        levels = range(grid.level - (grid.level > 1), grid.level + 1)
        return [
            (kept and _corrected(task, kept, grid.step)) or self._marched(task, grid, level)
            for level, kept in zip(levels, grid.kept or [None, None], strict=False)
        ]

    def _marched(self, task: _Task, grid: _Grid, level: int) -> _Run:
        (marcher, probes, points, parameters), mesh = task, grid.grading.mesh(level)
        if self._placing and len(joints := marcher.joints(parameters)) == len(mesh.joints):
            mesh = Mesh(np.interp(mesh.x, mesh.x[mesh.joints], joints), mesh.joints)
        limit = min(_GROWTH * grid.work + 2e5, _MARCH_LIMIT)
        settings = Settings(mesh, grid.step, grid.sizes, limit, with_history=True)
        marched = marcher.march(probes, points, parameters, settings)

        def differentiate() -> tuple[Array, _Kept | None]:
            recorder = Recorder(probes, marched.system, points)
            path = differentiated(marched.system, marcher.events, marched.history, recorder)
            # Steps that were chosen for a jump serve only while it stays where it is.
            if not path or self._placing or marcher.scheme.may_jump or path.stages.size > _MOST_KEPT:
                return recorder.values()[:, 1:], None
            sized = settings._replace(sizes=marched.sizes)
            return recorder.values()[:, 1:], _Kept(path, parameters, sized, marched.breakpoints)

        return _Run(marched.values[:, 0], differentiate, marched)


def _values(runs: Sequence[_Run]) -> Array:
    return richardson(runs[0].values, runs[-1].values)


def _with_more_steps(kept: _Kept) -> _Kept:
    path = kept.path.with_more_steps(_TIGHTENING**0.25, kept.breakpoints)
    return kept._replace(path=path, drift=0.0, correction=math.inf)


@np.errstate(all="ignore")
def _corrected(task: _Task, kept: _Kept, step: float) -> _Run | None:
    """None if the steps may not suit these parameters and points, or Newton's method is slow."""
    marcher, probes, points, parameters = task
    time, span, sizes = marcher.problem.time, marcher.problem.span, kept.settings.sizes
    assert sizes is not None
    change = parameters - kept.parameters
    path = kept.path.moved(change)
    moves = np.abs(path.stages[:, :, 0] - kept.path.stages[:, :, 0]).reshape(-1, len(sizes)) / sizes
    here, there = (np.concatenate(marcher.breakpoints(time, span, p)) for p in (parameters, kept.parameters))
    drift = kept.drift + moves.max()
    if not (drift <= (_ROUGHLY_NEAR if step >= ROUGH else _NEAR) and np.array_equal(here, there)):
        return None
    system = Semidiscrete(marcher.scheme, kept.settings, parameters)
    recorder = Recorder(probes, system, points)
    if not path.holds(recorder.times, kept.breakpoints):
        return None
    # The error that is left is about the square of the last correction.
    small = math.sqrt(_JITTER * step)
    is_straight = (np.abs(change) <= _STRAIGHT * np.abs(parameters)).all() and moves.max() <= small
    if not is_straight or kept.correction > small:
        if not (settled := _settled(system, path, sizes, small)):
            return None
        path, correction = settled
        kept = kept._replace(path=path, parameters=parameters, drift=drift, correction=correction)
    path.record(recorder)
    values = recorder.values()
    return _Run(values[:, 0], lambda: (values[:, 1:], kept), correction=kept.correction)


def _settled(system: Semidiscrete, path: Path, sizes: Array, small: float) -> tuple[Path, float] | None:
    """The path once a correction is small, and that correction."""
    largest = _LARGEST_CORRECTION
    with suppress(SolverError):
        for _ in range(_MOST_CORRECTIONS):
            path, changes = corrected(system, path)
            correction = float((changes / sizes).max())
            if correction <= small:
                return path, correction
            if not correction < largest:
                break
            largest = correction / 2
    return None


def pde_model(problem: Evolution, intervals: int | None = None) -> Model:
    """The model of one experiment."""
    forward, exprs = PdeForward(problem, intervals), quantities(problem)
    marcher = forward.marcher()
    marcher.probes(exprs)  # refuses what cannot be worked out, while the deck is being read
    return Model(
        (problem.unbounded or problem).scope,
        tuple(problem.scope.domain),
        tuple(exprs),
        (forward,),
        tuple(problem.formulas),
        DEFAULT_TOLERANCE,
        _RESTARTS,
        {name: (problem.time,) for name, expr in exprs.items() if is_uniform(problem, expr)},
        warnings=tuple(marcher.warnings),
    )
