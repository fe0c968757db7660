"""Where the nodes should be, from rough marches: one mesh for the whole time, or, if a steep front travels
far, a series of meshes that follow it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.numerics.grading import Grading, Mesh, graded
from qlest.solvers.pde.checks import ModelError
from qlest.solvers.pde.march import Marched, Marcher, Stretch, WorkLimitError
from qlest.solvers.pde.probes import Points, Probes
from qlest.solvers.pde.semidiscrete import Settings

ROUGH = 1e-3  # the step tolerance of a march that only looks for the shape of the solution
WORTH_REGRADING = 2.0  # a shortfall

# The integral of the density counts a profile's bends: about 3 for a sine, 5 for a front.
_CELLS_PER_BEND = 3.0
_FEWEST_CELLS, _MOST_CELLS = 24, 200  # at level 0
_SCOUTS = 6
_RETRIES = 2
_SWEEP = 3.0  # one mesh serves until it holds this many times the bends of a single profile
_FEWEST_MESHES = 5  # that are worth the error and the cost of moving between them
_MARGIN = 2  # stretches before and after, in case the front is early or late


class Plan(NamedTuple):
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


class Scout:
    """Finds gradings for some points and parameters."""

    def __init__(self, marcher: Marcher, probes: Probes, points: Points, parameters: Array) -> None:
        self.marcher, self.task = marcher, (probes, points, parameters)
        self.joints, *surveyed = marcher.survey(parameters)
        self._surveyed = Stretch(0.0, *surveyed)

    def grading(self, track: Sequence[Stretch], cells: int | None = None) -> Grading:
        need = _highest([self._surveyed, _highest(track)]) if track else self._surveyed
        wanted = int(np.clip(_CELLS_PER_BEND * _bends(need), _FEWEST_CELLS, _MOST_CELLS))
        return graded(need.x, need.density, self.joints, cells or wanted)

    def explore(self, work_limit: float) -> tuple[Grading, Marched]:
        grading, sizes, failures = self.grading(()), None, 0
        for _ in range(_SCOUTS):
            mesh = grading.mesh()
            try:
                marched = self.marcher.march(*self.task, Settings(mesh, ROUGH, sizes, work_limit))
            except SolverError as error:
                # A mesh that is too coarse can overshoot to where the model is not defined.
                failures += 1
                if isinstance(error, (ModelError, WorkLimitError)) or failures > _RETRIES:
                    raise
                grading = grading._replace(h=grading.h / 3)
                continue
            wanted = self.grading(marched.track, len(mesh.x) if failures else None)
            settled = grading.shortfall(wanted) < WORTH_REGRADING and len(wanted.mesh().x) < 1.5 * len(mesh.x)
            grading, sizes = wanted, marched.sizes
            if settled:
                break
        return grading, marched

    def following(self, track: Sequence[Stretch]) -> Plan | None:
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
        return Plan([track[cut - 1].end if cut else 0.0 for cut in cuts], gradings)
