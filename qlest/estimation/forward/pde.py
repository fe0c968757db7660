"""A PDE model for a fit: its quantities at the data, with sensitivities from a linear pass.

The mesh is kept while the parameters change, so that the sum of squares is smooth. The search uses one
rough mesh. Each tighter tolerance halves the cells and extrapolates from two meshes; the fit asks for that
until its optimum stands still.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlest.estimation.forward.model import ForwardModel, Model, Prediction, Sample
from qlest.formula.tree import COMPARISONS, Expr, symbols, walk
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.quantities import is_uniform, quantities
from qlest.numerics.arrays import Array, Deferred
from qlest.numerics.grading import Grading, Mesh, even
from qlest.numerics.refinement import richardson
from qlest.solvers.pde.march import Marched, Marcher, Stretch
from qlest.solvers.pde.planning import ROUGH, Planner
from qlest.solvers.pde.probes import Points, Probes
from qlest.solvers.pde.refinement import DEFAULT_TOLERANCE, MAX_WORK, solve, step_tolerance
from qlest.solvers.pde.semidiscrete import Settings
from qlest.solvers.pde.sensitivities import sensitivities

_MARCH_LIMIT = MAX_WORK / 8  # a fit takes dozens of marches
_GROWTH = 20  # how many times more work a trial may take; one that needs more has gone astray
_TIGHTENING = 4  # of the steps' tolerance, from one level to the next
_JITTER = 0.03  # of the steps' tolerance: how much a different choice of steps changes the values
_DIFFERENCE = 2e-3  # of a parameter that moves a jump
_RESTARTS = 6


class _Grid(NamedTuple):
    """What one prediction tells the next. The last three are from the finer of its meshes."""

    grading: Grading
    level: int
    step: float
    tolerance: float
    points: Points  # for which the mesh was graded and refined
    track: Sequence[Stretch] = ()
    sizes: Array | None = None
    work: float = _MARCH_LIMIT


@dataclass(frozen=True, eq=False)
class PdeForward(ForwardModel):
    """With `intervals`, the mesh is that even one, and only the time steps are controlled."""

    problem: Evolution
    intervals: int | None = None

    @cached_property
    def marcher(self) -> Marcher:
        return Marcher(self.problem)

    @cached_property
    def _placing(self) -> list[int]:
        """The parameters that say where or when a jump is, which no derivative of a formula can see."""
        problem, scope = self.problem, self.problem.scope
        jumps = [
            symbols(expr)
            for expr in walk(problem.model.formulas)
            if expr.op in (*COMPARISONS, "sign", "slope")
            or (expr.op == "lookup" and len(set(expr.value.x)) < len(expr.value.x))
        ]
        fixed = [
            names
            for names in jumps
            if len(set(names) - set(scope.parameters)) == 1 == len(set(names) & set(scope.domain))
        ]
        return [j for j, name in enumerate(scope.parameters) if any(name in names for names in fixed)]

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        exprs, points = self._asked(sample)
        probes = self.marcher.probes(exprs)
        grid: _Grid = near or self._first_grid(probes, points, parameters, tolerance)
        if tolerance < grid.tolerance:
            grid = self._finer(grid, probes, points, parameters, tolerance)
        if self._placing and len(self.marcher.joints(parameters)) != len(grid.grading.joints):
            grid = grid._replace(
                grading=Planner(self.marcher, probes, points, parameters).grading(grid.track)
            )
        runs = self._marched(probes, points, parameters, grid)

        @np.errstate(all="ignore")
        def differentiate() -> Array:
            found = _limit([sensitivities(self.marcher, probes, points, run) for run in runs])
            for j in self._placing:
                change = _DIFFERENCE * (abs(parameters[j]) or 1.0) * (np.arange(len(parameters)) == j)
                up, down = (self._marched(probes, points, parameters + c, grid) for c in (change, -change))
                found[:, j] = (_values(up) - _values(down)) / (2 * change[j])
            return found.transpose(2, 0, 1)

        rank_tolerance = 1e-3 if self._placing else max(_JITTER * grid.step, 1e-7)
        state = grid._replace(track=runs[-1].track, sizes=runs[-1].sizes, work=runs[-1].work)
        return Prediction(
            _values(runs).T,
            Deferred(differentiate),
            _JITTER * grid.step,
            rank_tolerance,
            state,
        )

    def confirmed(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Array | None:
        """Away from the data, the model is solved afresh, as `pde` would."""
        exprs, points = self._asked(sample)
        if self.intervals or set(zip(*points, strict=True)) <= set(zip(*near.points, strict=True)):
            return None
        found = solve(self.marcher, exprs, points, tolerance, parameters)
        values = np.where(np.abs(found.values) < found.floors, 0.0, found.values)
        return np.where(found.withheld, np.nan, values).T

    def _asked(self, sample: Sample) -> tuple[dict[str, Expr], Points]:
        problem, exprs = self.problem, quantities(self.problem)
        x = np.nan_to_num(sample.points[problem.space], nan=problem.edges[0])
        return {name: exprs[name] for name in sample.quantities}, Points(x, sample.points[problem.time])

    def _first_grid(self, probes: Probes, points: Points, parameters: Array, tolerance: float) -> _Grid:
        step = ROUGH if tolerance >= ROUGH else step_tolerance(tolerance)
        if self.intervals:
            return _Grid(even(self.marcher.joints(parameters), self.intervals), 0, step, tolerance, points)
        grading, marched = Planner(self.marcher, probes, points, parameters).explore(_MARCH_LIMIT)
        return _Grid(
            grading,
            1 if tolerance >= ROUGH else 2,
            step,
            tolerance,
            points,
            marched.track,
            marched.sizes,
            marched.work,
        )

    def _finer(
        self, grid: _Grid, probes: Probes, points: Points, parameters: Array, tolerance: float
    ) -> _Grid:
        """The parameters may have moved far since the mesh was graded."""
        step = grid.step / _TIGHTENING
        if self.intervals:
            return grid._replace(step=step, tolerance=tolerance)
        cells = len(grid.grading.mesh().x) if grid.level > 1 else None
        grading = Planner(self.marcher, probes, points, parameters).grading(grid.track, cells)
        return grid._replace(
            grading=grading, level=grid.level + 1, step=step, tolerance=tolerance, points=points
        )

    def _marched(self, probes: Probes, points: Points, parameters: Array, grid: _Grid) -> list[Marched]:
        """On the grid's mesh, and from level 2 on the one before it too."""
        runs, limit = [], min(_GROWTH * grid.work + 2e5, _MARCH_LIMIT)
        for level in range(grid.level - (grid.level > 1), grid.level + 1):
            mesh = grid.grading.mesh(level)
            if self._placing and len(joints := self.marcher.joints(parameters)) == len(mesh.joints):
                mesh = Mesh(np.interp(mesh.x, mesh.x[mesh.joints], joints), mesh.joints)
            settings = Settings(mesh, grid.step, grid.sizes, limit, with_history=True)
            runs.append(self.marcher.march(probes, points, parameters, settings))
        return runs


def _limit(levels: Sequence[Array]) -> Array:
    return richardson(levels[0], levels[-1])


def _values(runs: Sequence[Marched]) -> Array:
    return _limit([run.values[:, 0] for run in runs])


def pde_model(problem: Evolution, intervals: int | None = None) -> Model:
    forward, exprs = PdeForward(problem, intervals), quantities(problem)
    forward.marcher.probes(exprs)  # refuses what cannot be worked out, while the deck is being read
    return Model(
        problem.scope,
        tuple(problem.scope.domain),
        tuple(exprs),
        (forward,),
        tuple(problem.formulas),
        DEFAULT_TOLERANCE,
        _RESTARTS,
        {name: (problem.time,) for name, expr in exprs.items() if is_uniform(problem, expr)},
        warnings=tuple(forward.marcher.warnings),
    )
