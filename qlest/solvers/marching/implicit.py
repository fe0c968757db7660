"""M y' = f(t, y) by Radau IIA: for whatever LSODA and BDF give up on, and for steps that overlap a delay."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.differences import difference_jacobian
from qlest.numerics.linear import Solve, singular
from qlest.numerics.radau import Linearisation, Radau, StalledError
from qlest.solvers.marching.integrator import Step
from qlest.solvers.marching.ode import TIGHTEST, Accuracy, Metered

COST = 10  # of an evaluation in this Python loop, beside one in LSODA's


class _DensePencil(NamedTuple):
    """shift * M - J."""

    jacobian: Array
    mass: Array

    def inertia(self, rate: Array) -> Array:
        return self.mass * rate

    def magnitudes(self, y: Array) -> Array:
        return np.abs(self.jacobian) @ np.abs(y)

    def factor(self, shift: complex) -> Solve:
        from scipy.linalg import get_lapack_funcs

        matrix = np.diag(shift * self.mass) - self.jacobian
        decompose, substitute = get_lapack_funcs(("getrf", "getrs"), (matrix,))
        # The pivots of the transpose do not depend on the units in which each equation is written.
        lu, pivots, info = decompose(matrix.T, overwrite_a=True)
        if info:
            raise singular()
        return lambda right: substitute(lu, pivots, right.T, trans=1)[0].T


class Residual:
    """M y' - f(t, y), as Radau takes it."""

    def __init__(self, system: Metered) -> None:
        self.system = system

    def _mass(self, y: Array) -> Array:
        return np.ones(y.shape[-1]) if self.system.ode.mass is None else self.system.ode.mass

    def residual(self, t: Array, y: Array, rate: Array) -> Array:
        rates = [self.system.rates(*point) for point in zip(t.tolist(), y[:, 0], strict=True)]
        return self._mass(y) * rate - np.array(rates)[:, None]

    def linearised(self, t: float, y: Array, rate: Array) -> Linearisation:
        if self.system.sparse:
            return self.system.pencil(t, y)
        return _DensePencil(self.jacobian(t, y), self._mass(y))

    def jacobian(self, t: float, y: Array) -> Array:
        """Of f, in full."""
        from scipy.sparse import dia_array

        ode = self.system.ode
        if not ode.jacobian:
            increments = 1e-8 * (np.abs(y) + 1e-6 * np.abs(y).max()) + 1e-200
            rates = partial(np.apply_along_axis, partial(self.system.rates, t), -1)
            return np.nan_to_num(difference_jacobian(rates, y, increments), posinf=0, neginf=0)
        matrix = self.system.jacobian(t, y)
        if not ode.band:
            return matrix
        below, above = ode.band
        return dia_array((matrix, np.arange(above, -below - 1, -1)), shape=(len(y), len(y))).toarray()


class _Tolerances:
    """Each state's error beside relative*|y| + absolute."""

    def __init__(self, accuracy: Accuracy, y: Array, mass: Array | None) -> None:
        relative = max(accuracy.relative, TIGHTEST)
        # The estimate is of order three and the method of order five (Hairer and Wanner 1996, IV.8).
        self._relative = 0.3 * relative**0.75
        self._absolute = accuracy.absolute * (self._relative / relative)
        if (
            mass is not None
        ):  # near a singular root, an algebraic unknown has far fewer digits than the others
            self._absolute = np.where(mass, self._absolute, self._absolute / self._relative**0.75)
        self._size, self._noise = np.abs(y), np.full(len(y), 1e-290)

    def weights(self, y: Array, lenient: bool = False) -> Array:
        size = np.abs(y)
        allowed = self._relative * np.maximum(self._size, size) + self._absolute
        if lenient:
            allowed = np.where(size > 2 * self._size, np.maximum(allowed, size), allowed)
        return 1 / np.maximum(allowed, self._noise)

    def reach(self, y: Array, afresh: bool = False) -> None:
        self._size = np.abs(y)

    def allow_for(self, rounding: Array) -> None:
        self._noise = np.maximum(rounding, 1e-290)

    def growth(self, h: float, rate: Array, first: bool) -> float:
        return math.inf


def by_radau(
    equations: Residual, accuracy: Accuracy, start: float, y: Array, end: float, samples: Array
) -> Iterator[Step]:
    """Raises MarchError where it cannot go on."""
    system = equations.system
    system.last_resort, system.cost = True, COST
    system.restart_pace(start)
    stepper = Radau(equations, _Tolerances(accuracy, y, system.ode.mass), longest=end - start)
    try:
        for step in stepper.steps(start, y, end, samples):
            yield step
            if system.ode.project:
                stepper.y = system.ode.project(system.clock.time(step.end), stepper.y[0])[None]
    except StalledError:
        raise system.stalled() from None
