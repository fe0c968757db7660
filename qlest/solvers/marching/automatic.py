"""The default integrator: LSODA while it gets on, BDF from where it does not, and Radau as the last resort.

A large sparse system goes to BDF as soon as it is stiff, since LSODA has only dense and banded factors.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from qlest.numerics.arrays import EPSILON, Array
from qlest.solvers.marching import lsoda
from qlest.solvers.marching.bdf import by_bdf
from qlest.solvers.marching.explicit import to_the_last_digit
from qlest.solvers.marching.implicit import Residual, by_radau
from qlest.solvers.marching.integrator import Alarm, Clock, Step
from qlest.solvers.marching.ode import Accuracy, Metered, Ode, StiffError, UnsuitedError


class Automatic:
    """For one leg of an Ode, from `start` to `end`."""

    def __init__(self, ode: Ode, accuracy: Accuracy, start: float, end: float) -> None:
        self.system, self.accuracy = Metered(ode, start, end, accuracy.max_evaluations), accuracy
        self.clock, self._ode = self.system.clock, ode

    def steps(
        self, start: float, y: Array, end: float, samples: Array, alarm: Alarm | None
    ) -> Iterator[Step]:
        """See Integrator."""
        system = self.system
        system.ode = self._ode
        if end - start <= max(4 * EPSILON * abs(self.clock.origin), 1e-150):  # the methods square their steps
            yield _Constant(np.array([start, end]), y)
            return
        for method in self._compiled_steps, self._bdf_steps:
            with suppress(UnsuitedError, StiffError):
                for step in method(start, y, end, samples, alarm) if start < end else ():
                    yield step
                    start, y = float(step.knots[-1]), step.states(step.knots[-1:])[0]
        if start < end:
            system.ode = system.ode.undifferentiated() if system.ode.undifferentiated else system.ode
            yield from by_radau(Residual(system), self.accuracy, start, y, end, samples)

    def _compiled_steps(
        self, start: float, y: Array, end: float, samples: Array, alarm: Alarm | None
    ) -> Iterator[Step]:
        system, accuracy = self.system, self.accuracy
        system.last_resort, system.cost = False, 1
        if accuracy.explicit:
            yield from to_the_last_digit(system, accuracy, start, y, end)
        elif system.is_plainly_stiff(start, y, end):
            raise StiffError
        elif alarm or system.ode.project:
            yield from lsoda.in_windows(system, accuracy, start, y, end, alarm)
        elif step := lsoda.in_one_call(system, accuracy, start, y, end, samples):
            yield step
        else:  # to find where the trouble begins
            yield from lsoda.in_windows(system, accuracy, start, y, end, None)

    def _bdf_steps(
        self, start: float, y: Array, end: float, samples: Array, alarm: Alarm | None
    ) -> Iterator[Step]:
        ode = self.system.ode
        if ode.jacobian and not (ode.band or ode.project):
            yield from by_bdf(self.system, self.accuracy, start, y, end, alarm)


class Standstill:
    """An integrator under which nothing moves, for a stretch that is skipped."""

    def __init__(self, start: float, end: float) -> None:
        self.clock = Clock(start, 1.0 if end >= start else -1.0)

    def steps(
        self, start: float, y: Array, end: float, samples: Array, alarm: Alarm | None
    ) -> Iterator[Step]:
        """See Integrator."""
        yield _Constant(np.array([start, end]), y)


class _Constant:
    def __init__(self, knots: Array, y: Array) -> None:
        self.knots, self._y = knots, y

    def states(self, times: Array) -> Array:
        return np.tile(self._y, (len(times), 1))
