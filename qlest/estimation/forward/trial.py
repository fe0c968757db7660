"""One march of an initial-value model, and the linear pass along it.

The pass has a mesh of its own, which holds the readings' times and is carried from one set of parameters to
the next.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from qlest.estimation.forward import sampling
from qlest.estimation.forward.sensitivities import Nodes, Sensitivities
from qlest.formula.compiler import for_arrays
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array, Deferred
from qlest.numerics.grading import halved
from qlest.solvers.ivp.confirmation import larger_sizes, sizes_from
from qlest.solvers.ivp.simulation import Simulation, schedule, simulate
from qlest.solvers.ivp.start import starting_state
from qlest.solvers.marching.driver import Restart, slack
from qlest.solvers.marching.ode import MAX_EVALUATIONS, TIGHTEST, Accuracy

_STEP_SHARE = 1e-2  # of the tolerance; the errors of the steps add up
_FLOOR = 1e-4  # down to this share of its peak, a state's error is kept relative
_FIRST_EVALUATIONS = 1_000_000
# A trial has gone astray if it takes so many times the work of the one before, and so many evaluations more.
# In a rough descent that only shortens the step, so it is given up far sooner.
_SEARCHING, _SETTLING = (5, 1500), (30, 20_000)
_FIRST_INTERVALS = 8
_ROUGH = 1e-5  # a mesh that was made for a looser tolerance is not worth halving to check it
_FINE = 1e-7  # below this tolerance, a march to a better mesh is too dear to be spent on a near miss
_SLACK = 2.5  # a roughness this many times the target is good enough
_WASTEFUL = 0.6  # a mesh is made anew if this share of its intervals would do
_ROUNDS = 10
LONG_RECORD = 1000  # readings; each costs the pass an interval, and collocation next to nothing
_APPROACH = 0.5 ** np.arange(4, 30)  # shares of the time to a steady state, in its first mesh
_REMEMBERED = 16  # meshes
_CONFIRMED, _MOST_HALVINGS = 1e-3, 5  # halving changes S by 31 times the error that it leaves


@dataclass(eq=False)
class MarchMemory:
    """What one march tells the next. The pass, if there is one, improves the `mesh`."""

    peaks: Array
    evaluations: int
    mesh: Array
    tolerance: float
    S: Array | None = None
    before: MarchMemory | None = None  # of the march to a steady start

    def contents(self) -> tuple[Any, ...]:
        """What the next march makes use of. It is equal for the copies that a worker is sent."""
        arrays = self.peaks, self.mesh, np.empty(0) if self.S is None else self.S
        return self.evaluations, self.tolerance, *(each.tobytes() for each in arrays)


class SteadyStart(NamedTuple):
    """A steady start, its sensitivities with a column for every parameter, and the memory of its march."""

    y: Array
    S: Deferred
    memory: MarchMemory


@lru_cache(maxsize=_REMEMBERED)
def _kept(read_at: bytes, breakpoints: tuple[float, ...], slack: float) -> Array:
    """The points that every mesh holds. These and the next seldom change from one trial to another."""
    return sampling.with_points(np.unique(np.frombuffer(read_at)), np.array(breakpoints), slack)


@lru_cache(maxsize=_REMEMBERED)
def _output(mesh: bytes, kept: bytes, slack: float) -> tuple[Array, Array]:
    """The mesh with the points that are kept, and the times that a march must give."""
    whole = sampling.with_points(np.frombuffer(mesh), np.frombuffer(kept), slack)
    return whole, np.append(whole[0], sampling.sample_times(whole)[:, 1:])


class MarchedTrial:
    """The model at one set of parameters. Its own times are multiplied by `sign`, so that they ascend."""

    def __init__(
        self,
        problem: InitialValueProblem,
        times: Array,
        parameters: Array,
        near: MarchMemory | None,
        tolerance: float,
        steady: SteadyStart | None = None,
    ) -> None:
        self.problem, self.parameters, self.tolerance = problem, parameters.tolist(), tolerance
        start, end = problem.system.span
        self.sign = sign = 1.0 if end > start else -1.0
        self.read_at, self.steady, self.endless = sign * times, steady, np.isinf(times)
        self.second_guess: Array | None = None  # at the sizes of the states
        if near is None:
            sizes = np.abs(starting_state(problem, self.parameters))
            if steady:
                # What is left of a state that has died away says nothing about any size.
                is_trace = np.abs(steady.y) < _FLOOR**2 * steady.memory.peaks
                sizes[: len(steady.y)] = np.where(is_trace, 0.0, np.abs(steady.y))
            self.second_guess = larger_sizes(sizes)
            near = MarchMemory(
                _FLOOR * sizes_from(sizes), _FIRST_EVALUATIONS // _SETTLING[0], np.empty(0), tolerance
            )
        self.near, self.confirming = near, tolerance < near.tolerance <= _ROUGH
        if is_endless := bool(self.endless.any()):
            self.read_at[self.endless] = sign * self._settling_time()
        last = float(self.read_at.max(initial=sign * start))
        self.slack = 1e-13 * abs(end - start) + 8 * slack(start, last)
        self.restarts = [
            at for at in schedule(problem, self.parameters, is_endless) if sign * at.t <= last + self.slack
        ]
        if sign * self.restarts[-1].t < last - self.slack:
            self.restarts.append(Restart(sign * last))
        breakpoints = tuple(sign * at.t for at in self.restarts)
        self.kept, mesh = _kept(self.read_at.tobytes(), breakpoints, self.slack), near.mesh
        if not len(mesh):
            mesh = np.linspace(sign * start, last, _FIRST_INTERVALS + 1)
            mesh = np.union1d(mesh, mesh[0] + (last - mesh[0]) * _APPROACH) if is_endless else mesh
        self.march(halved(mesh) if self.confirming and len(mesh) < 4 * LONG_RECORD else mesh)
        if (self.memory.peaks < _FLOOR * self.near.peaks).any():  # one was taken for far larger than it is
            self.near = replace(near, peaks=self.memory.peaks)
            self.march(self.mesh)

    def _simulated(self, times: Array, restarts: list[Restart] | None) -> Simulation:
        step = max(_STEP_SHARE * self.tolerance, TIGHTEST)
        is_searching = len(self.near.mesh) and self.tolerance == self.near.tolerance > _ROUGH
        growth, spare = _SEARCHING if is_searching else _SETTLING
        allowed = min(growth * self.near.evaluations + spare, MAX_EVALUATIONS)
        accuracy, steady = (
            Accuracy(step, step * _FLOOR * self.near.peaks, allowed),
            self.steady and self.steady.y,
        )
        run = simulate(self.problem, times, accuracy, self.parameters, restarts, True, steady)
        if run.failure and self.second_guess is not None:
            self.near, self.second_guess = replace(self.near, peaks=self.second_guess), None
            return self._simulated(times, restarts)
        if run.failure:
            raise run.failure
        return run

    def _settling_time(self) -> float:
        """A time by which the state is steady. Readings at infinity are taken there."""
        return self._simulated(self.sign * self.read_at[self.endless][:1], None).segments[-1].end

    def march(self, mesh: Array) -> None:
        """Raises SolverError if it does not reach the last reading."""
        self.mesh, times = _output(mesh.tobytes(), self.kept.tobytes(), self.slack)
        self.run = self._simulated(self.sign * times, self.restarts)
        peaks = np.abs(self.run.rows).max(axis=0)
        self.memory = MarchMemory(
            np.maximum(sizes_from(peaks), 1e-100), self.run.evaluations, self.mesh, self.tolerance
        )
        self.memory.before = self.steady and self.steady.memory

    def places(self) -> Any:
        """Of the readings. One at an event is taken after it."""
        return self.mesh.searchsorted(self.read_at + self.slack, side="right") - 1

    def states(self) -> Array:
        """At the readings."""
        return self.run.rows[4 * self.places()]

    def sensitivities(self, model: Sensitivities) -> Array:
        """At the readings, with a column for every parameter."""
        if model.moves.all():
            return self._moving(model)
        S = np.zeros((len(self.read_at), len(self.problem.start), len(model.moves)))
        if model.moves.any():
            S[:, :, model.moves] = self._moving(model)
        return S

    def _moving(self, model: Sensitivities) -> Array:
        memory = self.memory
        memory.mesh = self._resolve()
        for _ in range(2 if model.corners and self.tolerance <= _ROUGH and len(self.y) else 0):
            t, corners = sampling.sample_times(self.mesh), for_arrays(model.corners, *model.system.arguments)
            gaps = corners(self.sign * t, self.y.transpose(2, 0, 1), np.array(self.parameters))
            if len(brackets := sampling.about_zeros(t, gaps)):
                self._move_to(np.union1d(self.mesh, brackets))
        S, coarse = self._pass(model), self.near.S if self.confirming else None
        # S can have transients that the states lack, as where these rest. Only S itself shows those.
        for _ in range(_MOST_HALVINGS if coarse is not None and coarse.shape == S.shape else 0):
            assert coarse is not None
            change, size = (np.abs(each / memory.peaks[:, None]).max(axis=(0, 1)) for each in (S - coarse, S))
            if (change <= _CONFIRMED * size + self.tolerance).all():
                break
            self._move_to(halved(self.mesh))
            S, coarse, memory.mesh = self._pass(model), S, self.mesh
        memory.S = S
        return S

    def _pass(self, model: Sensitivities) -> Array:
        rows = self.places()
        wanted = np.flatnonzero(np.bincount(rows))
        first, last = self.nodes.segments[0], self.nodes.segments[-1]
        S = model.along(self.nodes, wanted, model.at_start(first, self.steady and self.steady.S()))
        if self.endless.any():
            S[-1] = model.settled(last, S[-1])
        return S[wanted.searchsorted(rows)]

    def _resolve(self) -> Array:
        """Refine the mesh until the trajectory is smooth on it. Gives the mesh for the next trial."""
        target = max(self.tolerance, 1e-10) ** (2 / 3)  # the pass then errs by ten times the tolerance
        noise, readings = _FLOOR * _FLOOR * self.near.peaks + 1e-290, self.kept
        restarts = self.sign * np.array([segment.end for segment in self.run.segments])
        if self.watched:
            self.kept = np.union1d(readings, restarts)
            self.mesh = sampling.with_points(self.mesh, self.kept, self.slack)
        self.nodes, self.y = self._sampled()
        for left in range(_ROUNDS, -1, -1):
            rough = sampling.roughness(self.y, noise) if len(self.y) else np.zeros(0)
            # More intervals than the march took evaluations could only be following its rounding.
            hopeless = not left or len(self.mesh) > len(self.kept) + self.run.evaluations + 200
            if hopeless or rough.max(initial=0) <= _SLACK * (2 if self.tolerance < _FINE else 1) * target:
                break
            self._move_to(sampling.remeshed(self.mesh, rough, target, self.kept, restarts[:-1]))
        if len(readings) < _WASTEFUL * len(self.mesh) > sampling.wanted_intervals(rough, target).sum():
            return sampling.remeshed(self.mesh, rough, target, readings, restarts[:0])
        return self.mesh

    @property
    def watched(self) -> bool:
        """Whether the march has an interpolant, as one that looked out for crossings does."""
        return any(segment.steps for segment in self.run.segments)

    def _move_to(self, mesh: Array) -> None:
        if self.watched:
            self.mesh = sampling.with_points(mesh, self.kept, self.slack)
        else:
            self.march(mesh)
        self.nodes, self.y = self._sampled()

    def _sampled(self) -> tuple[Nodes, Array]:
        """And the states at the `sample_times`."""
        mesh, segments, rows, watched = self.mesh, self.run.segments, self.run.rows, self.watched
        t = self.sign * sampling.sample_times(mesh)
        ends = mesh.searchsorted([self.sign * segment.end for segment in segments])
        y = np.empty((*t.shape, rows.shape[1]))
        if not watched:
            y[:, 0], y[:, 1:] = rows[:-1:4], rows[1:].reshape(y[:, 1:].shape)
        for segment, first, last in zip(segments[1:], ends.tolist(), ends[1:].tolist(), strict=False):
            if last > first:
                if watched:
                    y[first:last] = segment.states(t[first:last].ravel()).reshape(y[first:last].shape)
                y[first, 0], y[last - 1, -1] = segment.y, segment.arrival
        h, at = t[:, -1] - t[:, 0], sampling.AT_NODES
        t[:, -1] -= self.sign * np.minimum(self.slack, np.abs(h) / 100)  # on its own side of a corner
        return Nodes(h, t[:, at], y[:, at], segments, ends), y
