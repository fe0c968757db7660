"""Where the nodes should be, from rough marches: one mesh for the whole time, or, if a steep front travels
far, a series of meshes that follow it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_arrays
from qlest.formula.tree import substitute, walk
from qlest.model.pde.structure import widest_parts
from qlest.model.pde.transport import undiffused
from qlest.numerics.arrays import Array
from qlest.numerics.grading import Grading, Mesh, curvature, graded
from qlest.solvers.pde.checks import ModelError
from qlest.solvers.pde.march import BudgetError, Marched, Marcher, Stretch
from qlest.solvers.pde.probes import Points, Probes
from qlest.solvers.pde.scale import field_sizes
from qlest.solvers.pde.semidiscrete import Settings

ROUGH = 1e-3  # the step tolerance of a march that only looks for the shape of the solution
WORTH_REGRADING = 2.0  # a shortfall

# The integral of the density counts a profile's bends: about 3 for a sine, 5 for a front.
_CELLS_PER_BEND = 3.0
_FEWEST_CELLS, _MOST_CELLS = 24, 200  # at level 0
_ROUGH_MARCHES = 6
_RETRIES = 2
_FAN, _FAN_GROWTH = 2e-3, 0.3  # of the domain; and from each cell to the next
_SURVEY_POINTS, _MOST_PEAKS = 2049, 60
_BUMPS = ("exp", "tanh", "cosh", "erf", "erfc", "atan", "sin", "cos", "lookup")
_SWEEP = 3.0  # one mesh serves until it holds this many times the bends of a single profile
_FEWEST_MESHES = 5  # that are worth the error and the cost of moving between them
_MARGIN = 2  # stretches before and after, in case the front is early or late


class MeshPlan(NamedTuple):
    """Each grading serves from its start, in elapsed time, until the next."""

    starts: Sequence[float]
    gradings: Sequence[Grading]

    def meshes(self, level: int) -> tuple[Mesh, tuple[tuple[float, Mesh], ...]]:
        """The first, and the moves."""
        first, *later = (grading.mesh(level) for grading in self.gradings)
        return first, tuple(zip(self.starts[1:], later, strict=True))


def _highest(stretches: Sequence[Stretch]) -> Stretch:
    x = stretches[0].x
    for stretch in stretches:
        x = x if stretch.x is x else np.union1d(x, stretch.x)
    density = np.zeros(len(x))
    for stretch in stretches:
        np.maximum(
            density,
            stretch.density if stretch.x is x else np.interp(x, stretch.x, stretch.density),
            out=density,
        )
    return Stretch(stretches[-1].end, x, density)


def _bends(stretch: Stretch) -> float:
    return float(np.diff(stretch.x) @ stretch.density[1:])


def coarseness(marched: Marched) -> float:
    """The most bend that a cell held, at a typical time. It is about 1/2 at level 0."""
    return float(np.median([(np.diff(s.x) * s.density[1:]).max() for s in marched.track]))


def _survey(marcher: Marcher, joints: Array, parameters: Array) -> Stretch:
    """Fine points with the density of nodes that the formulas of space ask for, so that no narrow pulse or
    source falls between two nodes.
    """
    problem, (low, high) = marcher.problem, marcher.problem.edges
    peaks = marcher.breakpoints(problem.space, (low, high), parameters).peaks
    near = (high - low) * np.geomspace(1e-7, 1e-3, 14)
    beside = peaks[:_MOST_PEAKS, None] + np.append(near, -near)
    x = np.union1d(np.linspace(low, high, _SURVEY_POINTS), beside[(beside > low) & (beside < high)])
    x = x[np.append(True, np.diff(x) > 1e-8 * (high - low))]
    # A formula of both variables is judged by its shape at the start.
    formulas = substitute(marcher.formulas, {problem.time: problem.span[0], **marcher.known(parameters)})
    widest = widest_parts(formulas, [problem.space])
    shapes = for_arrays([e for e in widest if any(f.op in _BUMPS for f in walk([e]))], problem.space)(x)
    shapes = shapes[np.isfinite(shapes).all(axis=1)]
    sizes = np.maximum(field_sizes(shapes.min(axis=1), shapes.max(axis=1)), 1e-300)
    density = np.sqrt((curvature(x, shapes) / sizes[:, None]).max(axis=0, initial=0))
    at_joints = np.searchsorted(x, joints[1:-1])[:, None] + np.arange(-2, 3)
    density[at_joints.clip(0, len(x) - 1)] = 0
    return Stretch(0.0, x, density)


class Planner:
    """Finds gradings for some points and parameters."""

    def __init__(self, marcher: Marcher, probes: Probes, points: Points, parameters: Array) -> None:
        self.marcher, self.task = marcher, (probes, points, parameters)
        self.joints = marcher.joints(parameters)
        self._surveyed = _survey(marcher, self.joints, parameters)
        # A fan that opens from a jump keeps the error of the cell that it began in.
        problem = marcher.problem
        speeds = [problem.fields.expanded(speed) for speed in undiffused(problem).values()]
        edges = [
            edge
            for edge, each in zip(problem.edges, marcher.scheme.boundaries.edges, strict=True)
            if each.rows
        ]
        self._fans = [*self.joints[1:-1], *edges] if problem.fields.held(*speeds) else []

    def grading(self, track: Sequence[Stretch], cells: int | None = None) -> Grading:
        need = _highest([self._surveyed, _highest(track)]) if track else self._surveyed
        wanted = int(np.clip(_CELLS_PER_BEND * _bends(need), _FEWEST_CELLS, _MOST_CELLS))
        if self.marcher.scheme.may_jump:  # it would count a bend for each cell that it crosses
            wanted = min(wanted, 2 * _FEWEST_CELLS)
        density = need.density
        if self._fans:  # a shock is as sharp as its mesh, and would take every node
            density = np.sqrt(density * _bends(need) / np.ptp(need.x))
        found = graded(need.x, density, self.joints, cells or wanted)
        for source in self._fans:
            cone = _FAN * np.ptp(need.x) + _FAN_GROWTH * np.abs(found.x - source)
            found = found._replace(h=np.minimum(found.h, cone))
        return found

    def explore(self, work_limit: float) -> tuple[Grading, Marched]:
        grading, sizes, failures = self.grading(()), None, 0
        for _ in range(_ROUGH_MARCHES):
            mesh = grading.mesh()
            try:
                marched = self.marcher.march(*self.task, Settings(mesh, ROUGH, sizes, work_limit))
            except SolverError as error:
                # A mesh that is too coarse can overshoot to where the model is not defined.
                failures += 1
                if isinstance(error, (ModelError, BudgetError)) or failures > _RETRIES:
                    raise
                grading = grading._replace(h=grading.h / 3)
                continue
            wanted = self.grading(marched.track, len(mesh.x) if failures else None)
            settled = grading.shortfall(wanted) < WORTH_REGRADING and len(wanted.mesh().x) < 1.5 * len(mesh.x)
            grading, sizes = wanted, marched.sizes
            if settled:
                break
        return grading, marched

    def following(self, track: Sequence[Stretch]) -> MeshPlan | None:
        """Meshes that follow the fronts, or None if one would do nearly as well."""
        cuts, held, single = [0], track[0], 0.0
        for i, stretch in enumerate(track):
            held, single = _highest([held, stretch]), max(single, _bends(stretch), 1.0)
            if _bends(held) > _SWEEP * single:
                cuts.append(i)
                held, single = stretch, 0.0
        if len(cuts) < _FEWEST_MESHES:
            return None
        spans = zip(cuts, [*cuts[1:], len(track)], strict=True)
        gradings = [self.grading(track[max(first - _MARGIN, 0) : stop + _MARGIN]) for first, stop in spans]
        return MeshPlan([track[cut - 1].end if cut else 0.0 for cut in cuts], gradings)
