"""Refining the mesh until the solution is smooth on it, and confirming it on one twice as fine."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.numerics.grading import halved
from qlest.numerics.refinement import Estimate, UnsettledError, refine
from qlest.solvers.bvp.collocation import Collocation, irregular
from qlest.solvers.bvp.curve import STAGES, Curve
from qlest.solvers.bvp.mesh import MeshLimitError, mesh_limit, remeshed, roughness, smooth_enough
from qlest.solvers.bvp.problem import BoundaryProblem

ACCEPTABLE = 1e-6  # where rounding keeps a tighter tolerance out of reach
_SLACK = 4  # a roughness this many times the target is good enough
_MAX_CONFIRMATIONS, _MESHES_PER_CONFIRMATION = 10, 6
_SUSPECT_AMPLIFICATION = 1e5  # below this, a problem is plainly regular
_ROUNDING = 1e-11  # a problem that this change upsets cannot give six digits


class SingularProblemError(SolverError):
    """The problem itself is singular, not just one iteration on it: at `curve`, or on the way to it."""

    def __init__(self, curve: Curve | None = None) -> None:
        super().__init__("the problem is singular")
        self.curve = curve


@dataclass(frozen=True, eq=False)
class Solved:
    """The solution of the collocation equations on one mesh."""

    curve: Curve
    equations: Collocation

    @cached_property
    def sizes(self) -> Array:
        """What each state's error is measured against."""
        return np.maximum(self.equations.state_sizes(self.curve.nodes), self.curve.peaks)

    @cached_property
    def roughness(self) -> Array:
        """Of each interval."""
        return roughness(self.curve, self.sizes)

    @cached_property
    def amplification(self) -> Array:
        """See `Factors.amplification`."""
        return self.equations.factors.amplification()

    @cached_property
    def sensitivities(self) -> Curve:
        """By the last factors, which were made at most one Newton step before the solution."""
        return self.equations.factors.sensitivities()

    def is_smooth(self, tolerance: float) -> bool:
        """Whether the mesh is fine enough for about this error."""
        return bool(self.roughness.max() <= _SLACK * smooth_enough(tolerance))

    def hangs_on_rounding(self) -> bool:
        """Whether the problem is singular but for rounding: a tiny change in it changes its response."""
        if self.amplification.max() < _SUSPECT_AMPLIFICATION:
            return False
        equations, curve = self.equations, self.curve
        change = _ROUNDING * irregular(equations.n * (equations.n + len(equations.start.parameters)))
        disturbed, plain = (
            equations.factor(equations.vector(curve), 1 + each.reshape(equations.n, -1)).amplification()
            for each in (change, 0 * change)
        )
        return not np.allclose(plain, disturbed, rtol=0.1)


class Solution(NamedTuple):
    """The solution, the rougher one that confirms it, and its error relative to each state's size.

    `other` is a second solution of the problem, if one was met.
    """

    fine: Solved
    coarse: Solved
    error: float
    by_continuation: bool = False
    other: Curve | None = None


@dataclass
class Work:
    """What has been spent, over every mesh and attempt. The limit is in intervals linearised."""

    limit: float = 3e6
    spent: float = 0
    iterations: int = 0

    def solve(self, problem: BoundaryProblem, start: Curve, tolerance: float, patience: int = 40) -> Solved:
        """Newton's method on the mesh of `start`, for at most `patience` iterations."""
        if self.spent > self.limit:
            raise MeshLimitError("mesh limit reached: the work allowed ran out", "Give a better `guess`.")
        equations = Collocation(problem, start)
        try:
            curve = equations.solve(tolerance, patience, 1e-4 if patience > 20 else 1e-2)
        finally:
            self.iterations += equations.factorisations
            self.spent += equations.factorisations * (equations.intervals * max(1, equations.n**2 / 16) + 100)
        # A solution that has all but vanished was judged against the start, so it is solved for again.
        shrinkage = curve.peaks.max() / (start.peaks.max() or np.nan)
        if 0 < shrinkage < 1e-6:
            return self.solve(problem, curve.times(float(shrinkage > 1e-13)), tolerance)
        return Solved(curve, equations)


def adapted(solved: Solved, tolerance: float, work: Work, rounds: int, patience: int = 40) -> Solved:
    """The solution on a mesh where it is smooth to about the tolerance, or after so many rounds."""
    problem, target = solved.equations.problem, smooth_enough(tolerance)
    for _ in range(rounds):
        curve, rough = solved.curve, solved.roughness
        if problem.switches:  # one that falls between two stages leaves no roughness
            sides = np.tanh(problem.compiled(problem.switches)(curve.mesh, curve.nodes.T, curve.parameters))
            rough = np.fmax(rough, target * (2 * np.abs(np.diff(sides)).max(axis=0)) ** STAGES)
        if rough.max() <= _SLACK * target:
            break
        mesh = remeshed(curve.mesh, rough, target, problem.fixed)
        solved = _on_mesh(solved, mesh, tolerance, work, patience)
    return solved


def _on_mesh(solved: Solved, mesh: Array, tolerance: float, work: Work, patience: int = 40) -> Solved:
    return work.solve(solved.equations.problem, solved.curve.on(mesh), max(tolerance / 10, 1e-11), patience)


def confirmed(solved: Solved, tolerance: float, work: Work, acceptable: float = ACCEPTABLE) -> Solution:
    """Refine until halving the mesh changes the solution by less than the tolerance."""
    aim, worst = tolerance, 0.0

    def pair(start: Solved) -> list[Solved]:
        coarse = adapted(start, aim, work, _MESHES_PER_CONFIRMATION)
        fine = _on_mesh(coarse, halved(coarse.curve.mesh), tolerance, work)
        if fine.hangs_on_rounding():
            raise SingularProblemError(fine.curve)
        return [coarse, fine]

    def compare(coarse: Solved, fine: Solved) -> float:
        nonlocal worst
        apart, worst = gap(coarse, fine)
        # A strong response that the mesh still changes may be that of a singular problem, not yet resolved.
        response = fine.amplification[0]
        is_suspect = response > _SUSPECT_AMPLIFICATION and response > 10 * coarse.amplification[0]
        return math.inf if is_suspect else apart

    def finer(estimate: Estimate[Solved]) -> list[Solved]:
        nonlocal aim
        coarse, fine = estimate.levels
        if estimate.error == math.inf:
            return pair(fine)
        if not coarse.is_smooth(aim):
            return pair(coarse)
        aim = max(aim * max(tolerance / estimate.error / 3, 1e-3), 1e-16)
        return pair(fine)

    def own_error(level: Solved) -> float:
        """Where the two differ most. At a point like that of sqrt(x), halving gains little."""
        interval = level.curve.mesh[1:-1].searchsorted(worst, side="right")
        return float(level.roughness[interval] ** (1 + 1 / STAGES))

    gain = 2 ** (STAGES + 1)
    try:
        found = refine(
            pair(solved), finer, compare, tolerance, gain, acceptable, own_error, _MAX_CONFIRMATIONS
        )
    except UnsettledError as error:
        cause = "the solution keeps changing as the mesh is refined"
        raise mesh_limit(error.latest.levels[0].curve.mesh, cause) from None
    return Solution(found.levels[1], found.levels[0], found.error)


class Gap(NamedTuple):
    size: float
    place: float


def gap(coarse: Solved, fine: Solved) -> Gap:
    """The largest difference of two solutions where both are known, relative to each unknown's size."""
    points = halved(fine.curve.mesh).clip(coarse.curve.mesh[0], coarse.curve.mesh[-1])
    apart = (np.abs(fine.curve.at(points) - coarse.curve.at(points)) / fine.sizes).max(axis=1)
    rough, better = (each.curve.parameters[fine.equations.free] for each in (coarse, fine))
    sizes = np.maximum(np.abs(better), fine.equations.factors.free_floors)
    return Gap(float((np.abs(better - rough) / sizes).max(initial=apart.max())), points[apart.argmax()])
