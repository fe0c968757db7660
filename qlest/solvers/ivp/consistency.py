"""Keeping a state on the invariants g(t, y) = 0 that algebraic equations leave.

Of the steps that meet the linearised invariants, the one is taken that the equations as they were written
come nearest to allowing as a jump. So at index 1 only algebraic unknowns move, and a capacitor keeps its
charge. At index 2 the step is an impulse of the algebraic unknowns: a fast reaction keeps its totals. Beyond
that it is the projection of Hairer and Wanner 1996, Solving ODEs II, section VII.2.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from qlest.errors import SolverError, quoted
from qlest.formula.compiler import for_arrays
from qlest.formula.derivative import sparse_jacobian
from qlest.model.attached import attached
from qlest.model.system import System
from qlest.numerics.arrays import Array
from qlest.numerics.linear import SingularError, solve_dense
from qlest.numerics.newton import newton
from qlest.solvers.marching.ode import Accuracy
from qlest.solvers.roots import equations

_MOST_ENTRIES = 1_000_000  # of the matrices that are held at once
_MOST_DRIFT = 1e-2  # of a state; a longer step may be on its way to another root
_DRIFT_STEPS = 30


class Consistency:
    """For one system. States have a row for each time, and a column for each marched state or more."""

    def __init__(self, system: System) -> None:
        assert system.constraints
        self.system, self.constraints, names = system, system.constraints, system.marched
        self.size, self.count = len(names), len(system.invariants)
        arguments = system.variable, names, system.scope.parameters
        slopes = sparse_jacobian(system.invariants, names)
        self._entries = {**slopes, **{(self.count + i, j): m for (i, j), m in self.constraints.mass.items()}}
        self._matrices = for_arrays(list(self._entries.values()), *arguments)
        self._values = for_arrays(system.invariants, *arguments)
        self._implicit = [names.index(name) for name in self.constraints.implicit]
        self._held = [names.index(name) for name in system.discrete]

    def values(self, times: Array, states: Array, parameters: Sequence[float]) -> Array:
        """Of the invariants, shaped (times, invariants)."""
        return self._values(times, states[:, : self.size].T, np.array(parameters)).T

    def step(self, times: Array, states: Array, parameters: Sequence[float], misses: Array) -> Array:
        """That which takes away `misses` (times, invariants, any), shaped (times, states, any)."""
        rows, columns = np.array(list(self._entries)).T
        stacked = np.zeros((len(times), rows.max() + 1, max(columns.max() + 1, self.size)))
        stacked[:, rows, columns] = self._matrices(times, states[:, : self.size].T, np.array(parameters)).T
        steps = np.zeros((len(times), self.size, misses.shape[2]))
        if self.system.is_semi_explicit:
            steps[:, self._implicit] = -solve_dense(stacked[:, : self.count, self._implicit], misses)
            return steps
        stacked[:, :, self._held] = 0.0
        # The equations' units are taken from their states, and then those of the impulses from the equations.
        lengths = _lengths(stacked[:, :, : self.size], 2)
        stacked /= lengths
        stacked[:, :, self.size :] /= _lengths(stacked[:, :, self.size :], 1)
        gradients, mass = np.split(stacked / _lengths(stacked, 2), [self.count], axis=1)
        inertia = mass.transpose(0, 2, 1) @ mass
        inertia[:, self._held, self._held] = 1.0
        corner = np.zeros((len(times), self.count, self.count))
        matrix = np.block([[inertia, gradients.transpose(0, 2, 1)], [gradients, corner]])
        right = np.zeros((*matrix.shape[:2], misses.shape[2]))
        right[:, -self.count :] = -misses / lengths[:, : self.count]
        return solve_dense(matrix, right)[:, : self.size]

    def without_drift(
        self, times: Array, states: Array, parameters: Sequence[float], accuracy: Accuracy
    ) -> Array:
        """States that are near the invariants, put back on them. Any that are not near stay as they are."""
        found, chunk = states.copy(), max(_MOST_ENTRIES // (self.size + self.count) ** 2, 1)
        for rows in (slice(i, i + chunk) for i in range(0, len(states), chunk)):
            y = found[rows, : self.size]
            with suppress(SingularError):
                for _ in range(_DRIFT_STEPS):
                    misses = self.values(times[rows], y, parameters)[..., None]
                    y += (step := self.step(times[rows], y, parameters, misses)[..., 0])
                    if not (np.abs(step) > 1e-6 * np.abs(y)).any():
                        break
        floors = np.broadcast_to(accuracy.absolute, max(np.size(accuracy.absolute), states.shape[1]))
        allowed = _MOST_DRIFT * (np.abs(states) + floors[: states.shape[1]] / accuracy.relative)
        return np.where((np.abs(found - states) <= allowed).all(axis=1, keepdims=True), found, states)

    def restored(self, t: float, y: Array, parameters: Sequence[float]) -> Array:
        """The state after a jump, of the state itself or of the equations."""
        system, found = self.system, y.copy()
        if self.system.is_semi_explicit:
            others = [j for j in range(self.size) if j not in self._implicit]
            known = (system.variable, *(system.states[j] for j in others), *system.scope.parameters)
            solver = equations(system.invariants, self.constraints.implicit, known)
            if root := solver.first(y[self._implicit], [t, *y[others].tolist(), *parameters]):
                found[self._implicit] = root.x
                return found
            raise self._no_solution(t, y, parameters)
        at, floor = np.array([t]), 1e-4 * np.abs(y).max() + 1e-300
        try:
            found[: self.size] = newton(
                lambda x: self.values(at, x[None], parameters)[0],
                lambda x: lambda misses: -self.step(at, x[None], parameters, misses[None, :, None])[0, :, 0],
                y[: self.size],
                lambda x: np.abs(x) + floor,
                1e-9,
                200,
            ).x
        except SolverError:
            raise self._no_solution(t, y, parameters) from None
        return found

    def _no_solution(self, t: float, y: Array, parameters: Sequence[float]) -> SolverError:
        misses = np.abs(self.values(np.array([t]), y[None], parameters)[0])
        source = self.constraints.sources[int(misses.argmax())]
        cause = f"{quoted(source.text)} has no solution after the jump at {self.system.variable} = {t:.6G}"
        return SolverError(cause, "Check the event or the switch.", source.place)


def _lengths(matrices: Array, axis: int) -> Array:
    lengths = np.linalg.norm(matrices, axis=axis, keepdims=True)
    return np.where(lengths > 0, lengths, 1.0)


consistency = attached(Consistency)
