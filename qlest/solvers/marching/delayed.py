"""y' = f(t, y(t), y(w)), with each w <= t, by the method of steps (Bellen and Zennaro 2003).

A window no longer than the least lag reads only what is known, so the default integrator takes it. Where
lags vary, or are far shorter than the steps could be, Radau steps over them and reads the delayed values
from the very polynomial that it is solving for (Guglielmi and Hairer 2001, Computing 67).
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlest.numerics import piecewise
from qlest.numerics.arrays import Array
from qlest.numerics.radau import NODES
from qlest.solvers.marching.automatic import Automatic
from qlest.solvers.marching.implicit import Residual, by_radau
from qlest.solvers.marching.integrator import Alarm, Clock, MarchError, Step
from qlest.solvers.marching.lsoda import in_even_parts
from qlest.solvers.marching.ode import Accuracy, Metered, Ode

_INTO_CUBIC = np.linalg.inv(np.vander(2 * NODES - 1, 3, increasing=True)) / NODES
# A window that takes fewer evaluations than this has hardly got going, and a step of Radau's would be longer.
_IDLE_WINDOW, _MANY_WINDOWS = 60, 50
# Radau hands back after so many steps in a row that are shorter than this share of the lag.
_SHORT_STEPS, _SHORT = 50, 0.25
_RETRY = 4  # windows after one that even parts did not resolve, until they are tried again
_NONE = np.empty(0)


class History:
    """Some `columns` of the solution so far, as polynomials. Before the start they are constant."""

    def __init__(self, columns: Sequence[int], y: Array) -> None:
        self._columns = list(dict.fromkeys(columns))
        self._starts = [-math.inf]
        # For each piece: its start, one over its width, and for each column its value there and coefficients.
        self._pieces = [(0.0, 0.0, {j: (float(y[j]), *[0.0] * piecewise.DEGREE) for j in self._columns})]

    def __len__(self) -> int:
        return len(self._starts)

    @property
    def earliest(self) -> float:
        return self._starts[0]

    def at(self, t: float, column: int) -> float:
        """At a jump, the value after it. Beyond the end, the last polynomial goes on."""
        start, per_width, polynomials = self._pieces[bisect_right(self._starts, t, 1) - 1]
        value, c0, c1, c2, c3, c4, c5, c6 = polynomials[column]
        s = (t - start) * per_width
        u = 2 * s - 1
        return value + s * (c0 + u * (c1 + u * (c2 + u * (c3 + u * (c4 + u * (c5 + u * c6))))))

    def slope(self, t: float, column: int) -> float:
        """The derivative of `at`."""
        start, per_width, polynomials = self._pieces[bisect_right(self._starts, t, 1) - 1]
        s, value, slope = (t - start) * per_width, 0.0, 0.0
        for coefficient in polynomials[column][:0:-1]:
            value, slope = value * (2 * s - 1) + coefficient, slope * (2 * s - 1) + 2 * value
        return (value + s * slope) * per_width

    def replace_from(self, curve: piecewise.Piecewise, clock: Clock) -> None:
        """This curve takes the place of all that was known from its start on."""
        starts = clock.time(curve.knots[:-1]).tolist()
        self.cut(starts[0])
        numbers = np.concatenate([curve.values[:-1, None], curve.coefficients], axis=1)[:, :, self._columns]
        polynomials = (
            dict(zip(self._columns, rows, strict=True)) for rows in numbers.swapaxes(1, 2).tolist()
        )
        self._starts += starts
        self._pieces += zip(starts, (1 / np.diff(curve.knots)).tolist(), polynomials, strict=True)

    def cut(self, t: float) -> None:
        """Forget the pieces that start at t or later."""
        kept = bisect_left(self._starts, t, 1)
        del self._starts[kept:], self._pieces[kept:]

    def forget_before(self, t: float) -> None:
        old = bisect_right(self._starts, t, 1) - 1
        del self._starts[:old], self._pieces[:old]


class DelayOde(NamedTuple):
    """The `ode` takes the states and then the delayed values, and its Jacobian has a column for each.

    Delayed value k is state `columns[k]` at the time `times(t, y)[k]`; `completed(t, y)` appends them to y.
    `lag` is the least, or 0 if they vary. `reached(t, y)` is told of the end of each step.
    """

    ode: Ode
    history: History
    columns: Sequence[int]
    times: Callable[[float, list[float]], list[float]]
    completed: Callable[[float, Array], list[float]]
    reached: Callable[[float, Array], None]
    lag: float


class _Completed(NamedTuple):
    """A step whose states end with the delayed values."""

    step: Step
    clock: Clock
    model: DelayOde

    @property
    def knots(self) -> Array:
        return self.step.knots

    def states(self, times: Array) -> Array:
        points = zip(self.clock.time(times).tolist(), self.step.states(times), strict=True)
        return np.array([self.model.completed(t, y) for t, y in points])


class Delayed:
    """For one leg. To the driver, the delayed values are states that follow the others."""

    def __init__(self, model: DelayOde, accuracy: Accuracy, start: float, end: float, size: int) -> None:
        self.model, self.size = model, size
        self._overlap = 0.0  # the length of the step that Radau is trying
        rates: Callable[[float, Any], Any] = model.ode.rates  # it takes a list as well as an array
        completed = model.completed
        ode = model.ode._replace(
            rates=lambda t, y: rates(t, completed(t, y)), jacobian=self._jacobian, undifferentiated=None
        )
        absolute = np.broadcast_to(accuracy.absolute, size + len(model.columns))[:size]
        self._windows = Automatic(ode, accuracy._replace(absolute=absolute), start, end)
        self.system, self.clock = self._windows.system, self._windows.clock

    def _jacobian(self, t: float, y: Array) -> Array:
        assert self.model.ode.jacobian
        full = self.model.completed(t, y)
        matrix = self.model.ode.jacobian(t, np.array(full))[: self.size]
        for k, when in enumerate(self.model.times(t, full) if self._overlap else ()):
            # A value that is read within the step moves with the step's end, the more the later it is read.
            matrix[:, self.model.columns[k]] += (
                max(1 - (t - when) / self._overlap, 0) * matrix[:, self.size + k]
            )
        return matrix[:, : self.size]

    def steps(
        self, start: float, y: Array, end: float, samples: Array, alarm: Alarm | None
    ) -> Iterator[Step]:
        """See Integrator."""
        y, in_windows = y[: self.size], self.model.lag > 0
        self.model.history.cut(self.clock.time(start))
        try:
            while start < end:
                for step in (
                    self._by_windows(start, y, end, alarm) if in_windows else self._by_radau(start, y, end)
                ):
                    is_curve = isinstance(step, piecewise.Piecewise)
                    curve = step if is_curve else piecewise.resampled(step.knots, step.states)
                    assert isinstance(curve, piecewise.Piecewise)
                    self.model.history.replace_from(curve, self.clock)
                    start, y = float(curve.knots[-1]), curve.values[-1]
                    yield _Completed(step, self.clock, self.model)
                    self.model.reached(self.clock.time(start), y)
                in_windows = not in_windows and self.model.lag > 0
        except MarchError as error:
            if error.undefined_at:
                error.undefined_at = (
                    error.undefined_at[0],
                    np.array(self.model.completed(*error.undefined_at)),
                )
            raise

    def _by_windows(self, start: float, y: Array, end: float, alarm: Alarm | None) -> Iterator[Step]:
        def alarmed(elapsed: float, y: Array) -> bool:
            return bool(alarm and alarm(elapsed, np.array(self.model.completed(self.clock.time(elapsed), y))))

        lag, self._overlap, unresolved = self.model.lag, 0.0, 0
        while start < end:
            stop, spent = end if end - start < lag * (1 + 1e-9) else start + lag, self.system.evaluations
            accuracy, whole = self._windows.accuracy, None
            if not (unresolved or self.model.ode.project):
                whole = in_even_parts(self.system, accuracy, start, y, stop)
            unresolved = 0 if whole else (unresolved + 1) % _RETRY
            for step in [whole] if whole else self._windows.steps(start, y, stop, _NONE, alarmed):
                yield step
                start, y = float(step.knots[-1]), step.states(step.knots[-1:])[0]
            if self.system.evaluations - spent < _IDLE_WINDOW and end - start > _MANY_WINDOWS * lag:
                return

    def _by_radau(self, start: float, y: Array, end: float) -> Iterator[Step]:
        equations, short = _Overlapping(self.system, self, start, y), 0
        for step in by_radau(equations, self._windows.accuracy, start, y, end, _NONE):
            yield step
            equations.start, equations.y = float(step.knots[-1]), step.states(step.knots[-1:])[0]
            short = short + 1 if step.knots[-1] - step.knots[0] < _SHORT * self.model.lag else 0
            if short == _SHORT_STEPS:
                return

    def trying(self, start: float, y: Array, end: float, stages: Array) -> None:
        """Put the cubic through Radau's stages at the end of the history."""
        coefficients = np.zeros((1, piecewise.DEGREE, len(y)))
        coefficients[0, :3] = _INTO_CUBIC @ (stages - y)
        curve = piecewise.Piecewise(np.array([start, end]), np.array([y, stages[2]]), coefficients)
        self.model.history.replace_from(curve, self.clock)
        self._overlap = end - start


class _Overlapping(Residual):
    def __init__(self, system: Metered, owner: Delayed, start: float, y: Array) -> None:
        super().__init__(system)
        self.owner, self.start, self.y = owner, start, y

    def residual(self, t: Array, y: Array, rate: Array) -> Array:
        if len(t) == len(NODES) and t[-1] > self.start:
            self.owner.trying(self.start, self.y, float(t[-1]), y[:, 0])
        return super().residual(t, y, rate)
