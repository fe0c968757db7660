"""ODE models by quasilinearization: the boundary-value solver's Newton step on the whole trajectory.

The factors of its last step give the response to every parameter, and that response predicts the curves
for the next parameters so well that one or two more steps settle them.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.forward.model import Prediction, Sample
from qlest.estimation.forward.ode import OdeForward
from qlest.formula.compiler import for_point
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array, Deferred
from qlest.numerics.grading import halved
from qlest.numerics.trust_region import column_lengths
from qlest.solvers.bvp.adaptive import Solved, Work
from qlest.solvers.bvp.boundary_value import solve_boundary_value
from qlest.solvers.bvp.collocation import Collocation
from qlest.solvers.bvp.curve import Curve, Scheme, scheme, through
from qlest.solvers.bvp.guess import Guess, compiled_guess
from qlest.solvers.bvp.mesh import (
    FIRST_INTERVALS,
    MeshLimitError,
    first_mesh,
    most_intervals,
    remeshed,
    roughness,
    smooth_enough,
)
from qlest.solvers.bvp.problem import BoundaryProblem, boundary_problem
from qlest.solvers.ivp.simulation import simulate
from qlest.solvers.ivp.start import starting_state
from qlest.solvers.marching.ode import Accuracy

_SKETCH_STEPS = 96
_SKETCH_EVALUATIONS = 200_000
_DAMPED_TOLERANCE = 1e-4  # the step that gives the response then squares it
_FRESH = 1e-7  # factors this close to the solution give a response as good as exact
# After a long move, the response need be no better than a share of it, up to a limit.
_STALE_SHARE, _STALEST = 0.03, 3e-3
_DELICATE = 3e-3
_ROUNDING_LIMIT = 1e-5  # a step this short that no longer shrinks is rounding
_PATIENCE = 8  # Newton steps; a trial that needs more is too far from where its curves were predicted
_ROUNDS = 12
_GROWTH = 6  # how many times finer a trial's mesh may be; a trial that needs more has gone astray
_SLACK = 4  # a roughness this many times the target is good enough
_OVERRESOLVED = 300


class Trajectories(NamedTuple):
    curve: Curve
    response: Curve
    tolerance: float
    roughness: Array
    delicate: bool = True


@dataclass(frozen=True, eq=False)
class CollocatedForward(OdeForward):
    @cached_property
    def problem(self) -> BoundaryProblem:
        return boundary_problem(self.system, self.conditions, False)

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        if near is None:
            found = self._first(parameters, tolerance)
        elif tolerance == near.tolerance and (parameters == near.curve.parameters).all():
            found = near
        else:
            found = self._next(parameters, near, tolerance)
        x = self.times(sample)
        values, slopes = self.observe(sample, found.curve.at(x), found.response.at(x), parameters)
        return Prediction(
            values,
            Deferred(slopes),
            max(tolerance / 10, 1e-13),
            _FRESH,
            found._replace(delicate=_is_delicate(slopes)),
        )

    def _next(self, parameters: Array, near: Trajectories, tolerance: float) -> Trajectories:
        curve, response, change = near.curve, near.response, parameters - near.curve.parameters
        start = replace(
            curve,
            nodes=curve.nodes + response.nodes @ change,
            increments=curve.increments + response.increments @ change,
            parameters=parameters,
        )
        target, intervals = smooth_enough(tolerance), len(curve.mesh) - 1
        wasteful = intervals > 4 * FIRST_INTERVALS and near.roughness.max() < target / _OVERRESOLVED
        if tolerance < near.tolerance:
            start = start.on(halved(curve.mesh))
        elif (
            change.any() and wasteful and not len(self.problem.breakpoints.peaks)
        ):  # a faint pulse may return
            start = start.on(remeshed(curve.mesh, near.roughness, target, self.problem.fixed))
        most = _GROWTH * intervals + 100 if tolerance >= near.tolerance else None
        fresh, slack = _FRESH, max(_SLACK, 1.2 * near.roughness.max() / target)
        if tolerance != near.tolerance:
            slack = 2 * _SLACK  # halving gains a little less than a hundred times
        elif not near.delicate:
            moved = (np.abs(response.nodes @ change) / (np.abs(curve.nodes).max(axis=0) + 1e-300)).max()
            fresh = min(max(_STALE_SHARE * float(moved), _FRESH), _STALEST)
        return self._resolved(start, tolerance, most, fresh, min(slack, 3 * _SLACK))

    def _first(self, parameters: Array, tolerance: float) -> Trajectories:
        if self.initial is None:
            guess = compiled_guess(self.system, self.guess)
            solution = solve_boundary_value(self.problem, parameters, guess, tolerance, Work(3e5))
            return self._resolved(solution.coarse.curve, tolerance)
        # A few explicit steps serve for most models, and spare the import of SciPy's integrators.
        with suppress(SolverError):
            return self._from_sketch(_explicit_sketch(self.initial, parameters), parameters, tolerance)
        return self._from_sketch(_marched_sketch(self.initial, parameters), parameters, tolerance)

    def _from_sketch(self, sketch: Guess, parameters: Array, tolerance: float) -> Trajectories:
        problem = self.problem
        mesh = first_mesh(problem, sketch, parameters)
        start = through(sketch, self._scheme, mesh, parameters)
        for _ in range(3):
            rough = roughness(start, start.peaks + 1e-300)
            if rough.max() < 1e-2:
                break
            mesh = remeshed(start.mesh, rough, 2e-3, problem.fixed, merge=False)
            start = through(sketch, self._scheme, mesh, parameters)
        return self._resolved(start, tolerance)

    @property
    def _scheme(self) -> Scheme:
        start, end = self.system.span
        return scheme("forward" if end > start else "backward")

    def _resolved(
        self,
        start: Curve,
        tolerance: float,
        most: int | None = None,
        fresh: float = _FRESH,
        slack: float = _SLACK,
    ) -> Trajectories:
        """The solution, on a mesh that is refined until the solution is smooth on it."""
        problem, target = self.problem, smooth_enough(tolerance)
        most = min(most or 10**9, most_intervals(problem))
        for number in range(_ROUNDS):
            if len(start.mesh) > most + 1:
                break
            equations = Collocation(problem, start)
            curve = _newton(equations, fresh)
            rough = Solved(curve, equations).roughness
            if rough.max() <= slack * target:
                return Trajectories(curve, equations.factors.sensitivities(), tolerance, rough)
            start = curve.on(remeshed(curve.mesh, rough, target, problem.fixed, merge=number < 4))
        raise MeshLimitError("the solution cannot be resolved on a mesh", "Check the model and the starts.")


def _newton(equations: Collocation, fresh: float) -> Curve:
    """Full steps until one is shorter than `fresh`, so that the last factors are that near the solution."""
    vector, before = equations.vector(equations.start), np.inf
    for _ in range(_PATIENCE):
        step = equations.factor(vector)(equations.residual(vector))
        size = float(np.abs(step / equations.sizes(vector - step)).max())
        if size <= fresh or before <= size <= _ROUNDING_LIMIT:
            return equations.curve(vector - step)
        if not size < before:
            break
        vector, before = vector - step, size
    # Slower and surer, with damping.
    return equations.full_step(equations.solve(_DAMPED_TOLERANCE, _PATIENCE, least_damping=0.02))


def _is_delicate(slopes: Array) -> bool:
    """Whether the parameters are so nearly inseparable that only an exact response tells them apart."""
    matrix = np.nan_to_num(slopes[:: len(slopes) // 200 + 1].reshape(-1, slopes.shape[2]))
    matrix = matrix / (column_lengths(matrix) + 1e-300)
    return bool(np.linalg.eigvalsh(matrix.T @ matrix)[0] < _DELICATE**2)


def _explicit_sketch(problem: InitialValueProblem, parameters: Array) -> Guess:
    """Heun's method, which gives up as soon as its two slopes disagree badly."""
    system = problem.system
    rates, known = for_point(system.rates, *system.arguments), parameters.tolist()
    times = np.linspace(*system.span, _SKETCH_STEPS + 1)
    h, rows, gaps = times[1] - times[0], [starting_state(problem, parameters).tolist()], []
    for t in times[:-1].tolist():
        first = rates(t, rows[-1], known)
        second = rates(t + h, [y + h * f for y, f in zip(rows[-1], first, strict=True)], known)
        rows.append([y + h * (f + g) / 2 for y, f, g in zip(rows[-1], first, second, strict=True)])
        gaps.append([f - g for f, g in zip(first, second, strict=True)])
    found = np.array(rows)
    if not np.isfinite(found).all() or (np.abs(h * np.array(gaps)) > 0.5 * np.abs(found).max(axis=0)).any():
        raise SolverError("the model is too fast for explicit steps")
    return broken_line(times, found)


def _marched_sketch(problem: InitialValueProblem, parameters: Array) -> Guess:
    start, end = problem.system.span
    times = start + (end - start) * np.union1d(np.linspace(0, 1, 2001), np.geomspace(1e-12, 1, 241))
    sizes = np.abs(starting_state(problem, parameters))
    accuracy = Accuracy(1e-5, 1e-11 * (sizes[sizes > 0].min() if sizes.any() else 1.0), _SKETCH_EVALUATIONS)
    run = simulate(problem, np.clip(times, min(start, end), max(start, end)), accuracy, parameters)
    if run.failure:
        raise run.failure
    return broken_line(times, run.rows)


def broken_line(times: Array, rows: Array) -> Guess:
    """Straight lines through the rows, which are shaped (times, states)."""
    order = np.argsort(times, kind="stable")
    return Guess(lambda x: np.stack([np.interp(x, times[order], column[order]) for column in rows.T], axis=1))
