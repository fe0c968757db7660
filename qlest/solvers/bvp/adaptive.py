"""Refining the mesh until the solution is smooth on it, and confirming it on one twice as fine."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.numerics.linear import SingularError
from qlest.numerics.newton import NoConvergenceError
from qlest.solvers.bvp.curve import STAGES, Curve
from qlest.solvers.bvp.equations import SUSPECT_AMPLIFICATION, Collocation
from qlest.solvers.bvp.mesh import halved, remeshed, roughness, smooth_enough
from qlest.solvers.bvp.problem import BoundaryProblem

MAX_INTERVALS = 100_000
_MAX_MATRIX_ENTRIES = 40_000_000  # of all the stage matrices; this bounds the memory
_MAX_ROUNDS = 40
_SLACK = 4  # a roughness this many times the target is good enough


class MeshLimitError(SolverError):
    """The mesh or the work ran out before the error was small enough."""


class SingularProblemError(SolverError):
    """The problem itself is singular at `curve`, not just one iteration on it."""

    def __init__(self, curve: Curve) -> None:
        super().__init__("the problem is singular")
        self.curve = curve


@dataclass
class Work:
    """What has been spent, over every mesh and attempt. The limit is in intervals linearised."""

    limit: float = 3e6
    spent: float = 0
    iterations: int = 0

    def solve(self, problem: BoundaryProblem, start: Curve, tolerance: float, patience: int = 40) -> Solved:
        equations = Collocation(problem, start)
        if self.spent > self.limit:
            raise MeshLimitError("mesh limit reached: the work allowed ran out", "Give a better `guess`.")
        try:
            curve = equations.solve(tolerance, patience, 1e-4 if patience > 20 else 1e-2)
        finally:
            self.iterations += equations.factorisations
            self.spent += equations.factorisations * (equations.intervals * max(1, equations.n**2 / 16) + 100)
        # A solution that has all but vanished was judged against the start, so it is solved for again.
        shrinkage = curve.peaks().max() / (equations.start_peaks.max() or np.nan)
        if 0 < shrinkage < 1e-6:
            keep = float(shrinkage > 1e-13)
            return self.solve(
                problem,
                replace(curve, nodes=keep * curve.nodes, increments=keep * curve.increments),
                tolerance,
            )
        return Solved(curve, equations)


class Solved(NamedTuple):
    curve: Curve
    equations: Collocation

    def sizes(self) -> Array:
        return np.maximum(self.equations.state_sizes(self.curve.nodes.ravel()), self.curve.peaks())

    def is_smooth(self, tolerance: float) -> bool:
        return bool(roughness(self.curve, self.sizes()).max() <= _SLACK * smooth_enough(tolerance))


class Confirmed(NamedTuple):
    """The solution, the coarser one that confirms it, and their largest gap relative to each state's size."""

    fine: Solved
    coarse: Solved
    error: float


def most_intervals(states: int) -> int:
    return min(MAX_INTERVALS, max(_MAX_MATRIX_ENTRIES // (STAGES * states) ** 2, 32))


def adapted(
    problem: BoundaryProblem,
    solved: Solved,
    tolerance: float,
    work: Work,
    rounds: int = _MAX_ROUNDS,
    patience: int = 40,
) -> Solved:
    """The solution on a mesh where it is smooth to about the tolerance, or after so many rounds."""
    target = smooth_enough(tolerance)
    for number in range(rounds):
        rough = roughness(solved.curve, solved.sizes())
        if problem.switches:  # one that falls between two stages leaves no roughness
            curve = solved.curve
            sides = np.tanh(problem.switches(curve.mesh, curve.nodes.T, curve.parameters))
            rough = np.fmax(rough, target * (2 * np.abs(np.diff(sides)).max(axis=0)) ** STAGES)
        if rough.max() <= _SLACK * target:
            break
        # Merging stops after a while, so that the mesh cannot swing back and forth.
        mesh = remeshed(solved.curve.mesh, rough, target, problem.fixed, merge=number < 8)
        solved = _on_mesh(problem, solved.curve, mesh, tolerance, work, patience)
    return solved


def _on_mesh(
    problem: BoundaryProblem, curve: Curve, mesh: Array, tolerance: float, work: Work, patience: int = 40
) -> Solved:
    most = most_intervals(curve.nodes.shape[1])
    if len(mesh) > most + 1:
        raise _mesh_limit(curve, f"more than {most} intervals would be needed")
    return work.solve(problem, curve.on(mesh), max(tolerance / 10, 1e-11), patience)


def confirmed(
    problem: BoundaryProblem, solved: Solved, tolerance: float, acceptable: float, work: Work
) -> Confirmed:
    """Refine until halving the mesh changes the solution by less than the tolerance.

    If rounding prevents that, an `acceptable` error will do.
    """
    aim = tolerance
    best: Confirmed | None = None
    for _ in range(_MAX_ROUNDS // 4):
        try:
            coarse = adapted(problem, solved, aim, work, rounds=6)
            fine = _on_mesh(problem, coarse.curve, halved(coarse.curve.mesh), tolerance, work)
        except (MeshLimitError, NoConvergenceError, SingularError):
            if best and best.error <= acceptable:
                return best
            raise
        if fine.equations.hangs_on_rounding(fine.curve):
            raise SingularProblemError(fine.curve)
        # A strong response that the mesh still changes may be that of a singular problem, not yet resolved.
        low, high = (each.equations.latest.amplification()[0] for each in (coarse, fine))
        suspect = high > SUSPECT_AMPLIFICATION and high > 10 * low
        latest = Confirmed(fine, coarse, gap(coarse, fine) * _still_to_come(coarse, fine))
        if not suspect:
            if latest.error <= tolerance:
                return latest
            if best and best.error <= acceptable and latest.error > best.error / 2:
                return best
            best = latest if best is None or latest.error < best.error else best
        smooth = coarse.is_smooth(aim)
        aim = max(aim * max(tolerance / latest.error / 3, 1e-3), 1e-16) if smooth and not suspect else aim
        solved = fine if smooth or suspect else coarse
    if best and best.error <= acceptable:
        return best
    raise _mesh_limit(solved.curve, "the solution keeps changing as the mesh is refined")


def _still_to_come(coarse: Solved, fine: Solved) -> float:
    """The error as a multiple of the gap. At a point like that of sqrt(x), each halving gains little."""
    before, after = (roughness(each.curve, fine.sizes()).max() for each in (coarse, fine))
    ratio = min(after / before, 0.85) if before else 0.0
    return float(max(1.0, 1.2 * ratio / (1 - ratio)))


def gap(coarse: Solved, fine: Solved) -> float:
    """The largest difference of two solutions, relative to each unknown's size."""
    points = halved(fine.curve.mesh)
    apart = (np.abs(fine.curve.at(points) - coarse.curve.at(points)) / fine.sizes()).max()
    free = fine.equations.free
    sizes = np.maximum(np.abs(fine.curve.parameters[free]), fine.equations.latest.free_floors)
    return float(
        max(apart, (np.abs(fine.curve.parameters - coarse.curve.parameters)[free] / sizes).max(initial=0))
    )


def _mesh_limit(curve: Curve, reason: str) -> MeshLimitError:
    finest = curve.mesh[np.diff(curve.mesh).argmin()]
    finest = 0.0 if abs(finest) < 1e-9 * np.ptp(curve.mesh) else finest
    remedy = (
        f"The mesh is finest near {finest:.4G}: look there for a point where the solution is infinite, or "
        "loosen `tolerance`."
    )
    if finest == 0:
        remedy += " At a centre, where a term is divided by the radius, the condition must be y'(0) = 0."
    return MeshLimitError(f"mesh limit reached: {reason}", remedy)
