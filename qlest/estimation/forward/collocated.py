"""ODE models by quasilinearization: the boundary-value solver's Newton step on the whole trajectory.

The factors of its last step give the sensitivities, and those predict the curves for the next parameters so
well that one or two more steps settle them (Bellman and Kalaba 1965).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlest.estimation.forward.model import Prediction, Sample
from qlest.estimation.forward.ode import OdeForward
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array, Deferred
from qlest.numerics.grading import halved
from qlest.solvers.bvp.adaptive import Work, adapted
from qlest.solvers.bvp.boundary_value import solve_boundary_value
from qlest.solvers.bvp.curve import Curve, scheme, through
from qlest.solvers.bvp.guess import Guess, compiled_guess
from qlest.solvers.bvp.mesh import (
    FIRST_INTERVALS,
    MeshLimitError,
    first_mesh,
    remeshed,
    roughness,
    smooth_enough,
)
from qlest.solvers.bvp.problem import BoundaryProblem, boundary_problem
from qlest.solvers.ivp.simulation import simulate
from qlest.solvers.ivp.start import starting_state
from qlest.solvers.marching.ode import Accuracy

_SKETCH_EVALUATIONS = 200_000
_NEWTON_TOLERANCE = 1e-4  # the step that gives the sensitivities then squares it
_RANK_TOLERANCE = 1e-7
_PATIENCE = 12  # Newton steps; a trial that needs more is too far from where its curves were predicted
_WORK, _MESHES = 3e5, 12
_GROWTH = 12  # a trial whose new meshes cost this many times its first has gone astray
_OVERRESOLVED = 300


class Trajectories(NamedTuple):
    """The curves for one set of parameters, with the roughness of each interval."""

    curve: Curve
    sensitivities: Curve
    tolerance: float
    roughness: Array


@dataclass(frozen=True, eq=False)
class CollocatedForward(OdeForward):
    """For boundary-value models, and for initial-value ones that cannot be marched, or only slowly."""

    @cached_property
    def problem(self) -> BoundaryProblem:
        """With the parameters given."""
        return boundary_problem(self.system, self.conditions, False)

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        if near is None:
            found = self._resolved(self._first(parameters, tolerance), tolerance, math.inf)
        elif tolerance < near.tolerance:
            start = near.curve.predicted(near.sensitivities, parameters)
            found = self._resolved(start.on(halved(start.mesh)), tolerance, math.inf)
        elif (parameters != near.curve.parameters).any():
            found = self._resolved(self._next(parameters, near, tolerance), tolerance, _GROWTH)
        else:
            found = near
        x = self.times(sample)
        values, sensitivities = self.observe(sample, found.curve.at(x), found.sensitivities.at(x), parameters)
        return Prediction(values, Deferred(sensitivities), max(tolerance / 10, 1e-13), _RANK_TOLERANCE, found)

    def _first(self, parameters: Array, tolerance: float) -> Curve:
        problem = self.problem
        if self.initial is None:
            guess = compiled_guess(self.system, self.guess)
            return solve_boundary_value(problem, parameters, guess, tolerance, Work(_WORK)).coarse.curve
        sketch, (start, end) = _sketch(self.initial, parameters), self.system.span
        mesh = first_mesh(problem, sketch, parameters)
        for _ in range(4):
            curve = through(sketch, scheme("forward" if end > start else "backward"), mesh, parameters)
            if (rough := roughness(curve, curve.peaks + 1e-300)).max() < 1e-2:
                break
            mesh = remeshed(mesh, rough, 2e-3, problem.fixed, merge=False)
        return curve

    def _next(self, parameters: Array, near: Trajectories, tolerance: float) -> Curve:
        start, target = near.curve.predicted(near.sensitivities, parameters), smooth_enough(tolerance)
        is_wasteful = len(start.mesh) > 4 * FIRST_INTERVALS and near.roughness.max() < target / _OVERRESOLVED
        if is_wasteful and not len(self.problem.breakpoints.peaks):  # a faint pulse may return
            return start.on(remeshed(start.mesh, near.roughness, target, self.problem.fixed))
        return start

    def _resolved(self, start: Curve, tolerance: float, growth: float) -> Trajectories:
        """The solution, on a mesh that is refined until the solution is smooth on it."""
        work = Work()
        solved = work.solve(self.problem, start, _NEWTON_TOLERANCE, _PATIENCE)
        work.limit = min(work.limit, growth * work.spent)
        solved = adapted(solved, tolerance, work, _MESHES, _PATIENCE)
        if not solved.is_smooth(tolerance):
            raise MeshLimitError(
                "the solution cannot be resolved on a mesh", "Check the model and the starts."
            )
        curve = solved.equations.full_step(solved.curve)
        return Trajectories(curve, solved.equations.factors.sensitivities(), tolerance, solved.roughness)


def _sketch(problem: InitialValueProblem, parameters: Array) -> Guess:
    """Straight lines through a rough march."""
    start, end = problem.system.span
    shares = np.union1d(np.linspace(0, 1, 2001), np.geomspace(1e-12, 1, 241))
    sizes = np.abs(starting_state(problem, parameters))
    accuracy = Accuracy(1e-5, 1e-11 * (sizes[sizes > 0].min() if sizes.any() else 1.0), _SKETCH_EVALUATIONS)
    run = simulate(problem, np.interp(shares, (0, 1), (start, end)), accuracy, parameters)
    if run.failure:
        raise run.failure
    return Guess(
        lambda x: np.stack([np.interp((x - start) / (end - start), shares, y) for y in run.rows.T], 1)
    )
