"""Starting from curves drawn through the data, and holding them ever more tightly to the equations."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.forward.collocated import CollocatedForward
from qlest.estimation.forward.model import ForwardModel, Prediction, Sample
from qlest.estimation.objective import Attempt, Objective, descend
from qlest.estimation.problem import Problem, Readings, Space
from qlest.estimation.quality import qualities, unexplained
from qlest.estimation.relaxation import Relaxation, Relaxed
from qlest.formula.tree import symbol
from qlest.model.system import System
from qlest.numerics.arrays import Array, Deferred
from qlest.numerics.grading import halved
from qlest.solvers.bvp.curve import knots
from qlest.solvers.bvp.guess import compiled_guess, polynomial_guess
from qlest.solvers.bvp.mesh import MeshLimitError, remeshed, roughness, smooth_enough

_FEWEST_INTERVALS, _MOST_INTERVALS, _READINGS_PER_INTERVAL = 12, 100, 6
_READINGS_PER_CURVE, _FILLED_READINGS = 10, 120
_FENCE = 1e3
_MOST_UNKNOWNS = 200_000
_ROUGH = 1e-3  # the tolerance while the curves are only a means to a start
_STAGE_PRECISION, _STAGE_ITERATIONS = 0.1, 15
# A curve's memory is the share of the domain over which the equations prevail over the data.
_FIRST_MEMORY = 0.001
_STARTING_MEMORIES = (0.012, 0.05, 0.2)
_UNSTABLE_MEMORIES = (1, 10, 100, 1e3, 1e4)
_UNSTABLE_GROWTH = 12  # the logarithm of the factor by which an error grows over the domain


class _State(NamedTuple):
    relaxed: Relaxed
    sizes: Array
    tolerance: float


@dataclass(frozen=True, eq=False)
class RelaxedForward(ForwardModel):
    """The curves depend on the `readings`, and the equations' defects count as residuals."""

    exact: CollocatedForward
    readings: Readings
    memory: float
    unit: float = 1.0  # the weighted residual of a reading that is wrong by its column's whole spread

    @cached_property
    def _times(self) -> Array:
        return self.exact.times(self.readings.sample)[self.readings.rows]

    @property
    def penalty(self) -> float:
        return self.memory * math.sqrt(len(self._times))

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        found = self._next(parameters, near, tolerance) if near else self._first(parameters, tolerance)
        relaxed = found.relaxed
        values, slopes = self.exact.observe(sample, *relaxed.at(self.exact.times(sample)), parameters)
        defects = self.unit * relaxed.defects, self.unit * relaxed.defect_jacobian
        return Prediction(values, Deferred(slopes), tolerance / 10, 1e-11, found, defects)

    def _first(self, parameters: Array, tolerance: float) -> _State:
        """Measured states pass through their data, and the others are as plain as the conditions allow."""
        system, problem, readings = self.exact.system, self.exact.problem, self.readings
        times = np.unique(self._times)
        count = int(np.clip(len(times) / _READINGS_PER_INTERVAL, _FEWEST_INTERVALS, _MOST_INTERVALS))
        spread = np.union1d(times, problem.fixed[[0, -1]])
        mesh = np.interp(np.linspace(0, 1, count + 1), np.linspace(0, 1, len(spread)), spread)
        apart = np.abs(mesh[:, None] - problem.fixed).min(axis=1) > 1e-6 * problem.length
        mesh = np.union1d(mesh[apart], problem.fixed)
        x = knots(mesh)
        values = polynomial_guess(problem, parameters, compiled_guess(system, self.exact.guess), 0.0)(x)
        measured = _measured_states(system, readings)
        for state, column in measured.items():
            own = readings.columns == column
            order = np.argsort(self._times[own], kind="stable")
            values[:, state] = np.interp(x, self._times[own][order], readings.values[own][order])
        sizes = np.abs(values).max(axis=0)
        for state, derivative in problem.chains:
            sizes[derivative] = max(
                sizes[derivative], np.abs(np.diff(values[::5, state]) / np.diff(mesh)).mean()
            )
        # A state that no reading shows, and that starts small, may grow as large as the others.
        typical = sizes[list(measured)].max() if measured else sizes.max()
        sizes = np.where(sizes > 1e-9 * typical, sizes, typical or 1.0)
        return self._solved(mesh, values, sizes, parameters, tolerance)

    def _next(self, parameters: Array, near: _State, tolerance: float) -> _State:
        old = near.relaxed
        predicted = old._replace(values=old.values + old.sensitivities @ (parameters - old.parameters))
        mesh = halved(old.mesh) if tolerance < near.tolerance else old.mesh
        for _ in range(8):
            values = predicted.values if mesh is old.mesh else predicted.at(knots(mesh))[0]
            if values.size > _MOST_UNKNOWNS:
                break
            found = self._solved(mesh, values, near.sizes, parameters, tolerance)
            if (parameters != old.parameters).any() or self.memory < _STARTING_MEMORIES[-1]:
                return found  # the mesh changes only between descents, so that each has one objective
            predicted, target = found.relaxed, smooth_enough(tolerance)
            rough = roughness(predicted.curve(), np.maximum(near.sizes, np.abs(predicted.values).max(axis=0)))
            if rough.max() <= 4 * target:
                return found
            mesh = remeshed(mesh, rough, target, self.exact.problem.fixed, merge=False)
            if tolerance >= _ROUGH and len(mesh) > 4 * _MOST_INTERVALS:
                return found
        if tolerance >= _ROUGH:
            return found
        raise MeshLimitError("the solution cannot be resolved on a mesh", "Check the model and the starts.")

    def _solved(
        self, mesh: Array, values: Array, sizes: Array, parameters: Array, tolerance: float
    ) -> _State:
        relaxation = Relaxation(self.exact.problem, mesh, sizes, self._times, self._misfit)
        return _State(relaxation.solve(values, parameters, self.penalty, tolerance), sizes, tolerance)

    def _misfit(self, y: Array, parameters: Array) -> tuple[Array, Array]:
        readings, (count, n) = self.readings, y.shape
        sample = replace(readings.sample, points={self.exact.system.variable: self._times})
        unit_changes = np.broadcast_to(np.eye(n, n + len(parameters)), (count, n, n + len(parameters)))
        values, slopes = self.exact.observe(sample, y, unit_changes, parameters)
        own, weights = (np.arange(count), readings.columns), readings.weights / self.unit
        return weights * (values[own] - readings.values), weights[:, None] * slopes[own]

    def growth(self, state: _State) -> float:
        """The logarithm of the factor by which the fastest mode grows along the curves."""
        relaxed, (start, end) = state.relaxed, self.exact.system.span
        x = (relaxed.mesh[:-1] + relaxed.mesh[1:]) / 2
        slopes = self.exact.problem.jacobian(x, relaxed.at(x)[0].T, relaxed.parameters)
        rates = np.linalg.eigvals(np.nan_to_num(slopes[:, : len(slopes)].transpose(2, 0, 1))).real
        return float(np.diff(relaxed.mesh) @ (np.sign(end - start) * rates).max(axis=1))


def _measured_states(system: System, readings: Readings) -> dict[int, int]:
    """The column of each state that has one, under its own name or another."""
    columns = {system.quantity(name): column for column, name in enumerate(readings.sample.quantities)}
    return {i: columns[symbol(name)] for i, name in enumerate(system.states) if symbol(name) in columns}


def has_few_readings(problem: Problem) -> bool:
    """Too few to hold a curve for each unknown. The equations then decide, as they do in a march."""
    exacts = (each.model.forward_of(CollocatedForward) for each in problem.experiments)
    unknowns = sum(len(exact.system.states) - len(exact.problem.chains) for exact in exacts if exact)
    return len(problem.values) < _READINGS_PER_CURVE * unknowns


def can_relax(problem: Problem) -> bool:
    return all(each.model.forward_of(CollocatedForward) for each in problem.experiments)


def cost_of_curves(problem: Problem) -> int:
    """`through_the_data` takes about as long as so many marches, with their linear passes."""
    exact = problem.experiments[0].model.forward_of(CollocatedForward)
    return len(exact.system.states) * max(100, 15 * len(problem.space.names)) if exact else 0


def through_the_data(problem: Problem, x: Array) -> Attempt:
    """Parameters for which the equations nearly hold on curves near the data. Every column counts alike."""
    problem = replace(problem, space=_fenced(problem.space, x))
    balanced = _balanced(problem)
    # Between sparse readings, curves would bend to suit bad parameters; at first they may not.
    dense = _balanced(balanced.with_readings([_filled_in(each.readings) for each in problem.experiments]))
    attempt = _stage(dense, x, _FIRST_MEMORY, 1.0, None)
    for memory in _STARTING_MEMORIES:
        attempt = _stage(balanced, attempt.x, memory, 1.0, attempt)
        if attempt.at.cost > len(problem.values):  # worse than curves that are zero everywhere
            raise _astray()
    return attempt


def _fenced(space: Space, x: Array) -> Space:
    """Loose curves can favour an infinite rate of either sign, so a parameter keeps its sign and order."""
    start = space.parameters(x)
    far = np.where(start != 0, _FENCE * np.abs(start), np.inf)
    lower, upper = np.where(start > 0, 0, -far), np.where(start < 0, 0, far)
    return space._replace(lower=np.maximum(space.lower, lower), upper=np.minimum(space.upper, upper))


def _balanced(problem: Problem) -> Problem:
    return problem.with_numbers(problem.values, 1 / _spreads(problem)[problem.column_of]).as_least_squares()


def _filled_in(readings: Readings) -> Readings:
    """With made-up readings on the straight lines between the real ones."""
    ((variable, points),) = readings.sample.points.items()
    times, values = [], []
    for column in range(len(readings.sample.quantities)):
        own = readings.columns == column
        distinct, which = np.unique(points[readings.rows[own]], return_inverse=True)
        means = np.bincount(which, readings.values[own]) / np.bincount(which)
        places = np.linspace(
            0, len(distinct) - 1, max(len(distinct), min(8 * len(distinct) - 7, _FILLED_READINGS))
        )
        times.append(np.interp(places, np.arange(len(distinct)), distinct))
        values.append(np.interp(times[-1], distinct, means))
    columns = np.repeat(np.arange(len(times)), [len(each) for each in times])
    sample = replace(readings.sample, points={variable: np.concatenate(times)})
    return Readings(sample, np.arange(len(columns)), columns, np.concatenate(values), np.ones(len(columns)))


def _astray() -> SolverError:
    return SolverError("no curves near the data satisfy the equations")


def is_unstable(attempt: Attempt) -> bool:
    """Whether errors in the initial values of a relaxed attempt would swamp its solution."""
    pairs = zip(attempt.objective.forwards, attempt.state.nears, strict=True)
    return any(
        isinstance(f, RelaxedForward) and f.exact.initial and f.growth(s) > _UNSTABLE_GROWTH for f, s in pairs
    )


def tightened(problem: Problem, attempt: Attempt) -> Attempt:
    """From `through_the_data` on to curves that satisfy the equations, under the problem's own weights."""
    unit = float(np.sqrt(np.mean((problem.weights * _spreads(problem)[problem.column_of]) ** 2)))
    plain = problem.as_least_squares()
    for memory in _UNSTABLE_MEMORIES:
        attempt = _stage(plain, attempt.x, memory, unit, attempt)
        if (
            attempt.at.cost > 3 * attempt.state.ssr + (_ROUGH * unit) ** 2
            or unexplained(qualities(attempt)) > 0.3
        ):
            raise _astray()
    defects = attempt.at.residuals[len(problem.values) :]
    if defects @ defects > 1e-3 * attempt.state.ssr + (problem.tolerance * unit) ** 2:
        raise _astray()
    return descend(
        replace(attempt.objective, problem=problem),
        attempt.x,
        _STAGE_PRECISION,
        _STAGE_ITERATIONS,
        near=attempt.at,
    )


def _stage(problem: Problem, x: Array, memory: float, unit: float, before: Attempt | None) -> Attempt:
    forwards = tuple(
        RelaxedForward(exact, each.readings, memory, unit)
        for each in problem.experiments
        if (exact := each.model.forward_of(CollocatedForward))
    )
    near = before.at if before else None
    return descend(Objective(problem, forwards, _ROUGH), x, _STAGE_PRECISION, _STAGE_ITERATIONS, near=near)


def _spreads(problem: Problem) -> Array:
    """The size of each column."""
    spreads = problem.sizes(problem.values)
    return np.where(spreads > 0, spreads, spreads.max() or 1.0)
