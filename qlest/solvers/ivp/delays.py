"""A system with delays as the driver sees it: its history, and the kinks that the delays carry forward.

A jump or kink at time s comes back, one derivative smoother, wherever a delayed time passes s. Legs end
there, until it is too smooth to matter.
"""

from __future__ import annotations

import heapq
import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from qlest.errors import SolverError, quoted
from qlest.formula.compiler import for_arrays, for_point
from qlest.formula.derivative import derivative
from qlest.formula.tree import ONE, depends_on, substitute
from qlest.numerics.arrays import Array
from qlest.solvers.ivp.dynamics import SystemDynamics
from qlest.solvers.marching.delayed import Delayed, DelayOde, History
from qlest.solvers.marching.driver import Piece
from qlest.solvers.marching.leg import Leg
from qlest.solvers.marching.ode import Accuracy, Ode

# How often a kink is followed: from a jump of the state, and from a switch. Many lags multiply them, so
# they are followed less far if there would be more than so many from each.
_AFTER_JUMP, _AFTER_SWITCH, _MOST_KINKS = 5, 3, 200
_BESIDE = 1e-13  # relative: how far from a kink the value on either side of it is read
_AHEAD = 1e-6  # of the time elapsed: a delayed time this far ahead is no error of the solution
# Beyond so many pieces, the history of lags that vary is kept for only so many times the longest yet.
_LONG_HISTORY, _LAGS_KEPT = 20_000, 4


class DelayDynamics(SystemDynamics):
    """Its hidden states are filled in from the `history`."""

    def prepare(self, y: Array) -> None:
        system = self.system
        self._size, whens = len(system.marched), [past.when for past in system.pasts]
        self._columns = [past.state for past in system.pasts]
        self.history = History(self._columns, y)
        for first in self.segments:
            first.history = self.history
        self._times = partial(_call_with, for_point(whens, *system.arguments), self.parameters)
        self._depth = 1 + sum(depends_on(when, system.states[self._size :]) for when in whens)
        self._varying = [
            when
            for when in whens
            if depends_on(when, system.states) or derivative(when, system.variable) is not ONE
        ]
        fixed = substitute([when for when in whens if when not in self._varying], {system.variable: 0})
        self._lags = [-when for when in for_point(fixed, system.scope.parameters)(self.parameters)]
        self._longest = max(self._lags, default=0.0)
        count = len({*self._lags, *self._varying})
        self._most_hops = max(
            h for h in range(1, _AFTER_JUMP + 1) if h == 1 or math.comb(count + h, h) <= _MOST_KINKS
        )
        self._coming: list[
            tuple[float, int]
        ] = []  # a heap of kinks, each with the times it has yet to return
        self._passed: list[tuple[float, int]] = []  # those that lags which vary may still meet
        self._brackets: list[tuple[float, int]] = []  # for each of those lags, the kinks on its two sides
        self._stop = system.span[1]
        self._reached(system.span[0], y[: self._size])
        self._kink(system.span[0], _AFTER_JUMP)

    def _beside(self, t: float) -> float:
        return _BESIDE * (abs(t) + self._longest)

    def _completer(self, low: float, high: float) -> Any:
        """y with its delayed values, read as if the time were within these limits."""
        at, columns = self.history.at, self._columns
        pairs = list(zip(self._lags, columns, strict=False))

        def with_fixed_lags(t: float, y: Array) -> list[float]:
            t = low if t < low else high if t > high else t
            return y.tolist() + [at(t - lag, j) for lag, j in pairs]

        def with_any(t: float, y: Array) -> list[float]:
            t, own = min(max(t, low), high), y.tolist()
            full = own + [own[j] for j in columns]
            for _ in range(self._depth):
                full = own + [at(when, j) for when, j in zip(self._times(t, full), columns, strict=True)]
            return full

        return with_any if self._varying else with_fixed_lags

    def _just_after(self, t: float, y: Array) -> Array:
        return np.array(self._completer(t + self._beside(t), math.inf)(t, y[: self._size]))

    def _reached(self, t: float, y: Array) -> None:
        """Check the delayed times, and forget what they will not need again."""
        if self._varying or t == self.system.span[0]:
            times = self._times(t, self._completer(t, t)(t, y))
            for when, past in zip(times, self.system.pasts, strict=True):
                ahead = not when <= t + _AHEAD * (t - self.system.span[0]) + self._beside(t)
                if ahead or when < self.history.earliest:
                    what = "the future" if ahead else "further back than the history that was kept"
                    cause = f"at {self.variable} = {t:.6G}, {quoted(past.source.text)} reads from {what}"
                    raise SolverError(cause, "Check the delay.", past.source.place)
            self._longest = max(self._longest, t - min(times))
        if not self.recorded and (not self._varying or len(self.history) > _LONG_HISTORY):
            self.history.forget_before(t - (_LAGS_KEPT if self._varying else 1.01) * self._longest)

    def _kink(self, t: float, hops: int) -> None:
        if (hops := min(hops, self._most_hops)) > 0:
            for lag in {lag for lag in self._lags if lag > 4 * self._beside(t)}:
                heapq.heappush(self._coming, (t + lag, hops - 1))
            self._passed += [(t, hops - 1)] if self._varying else []

    def horizon(self, t: float, y: Array, stop: float) -> float:
        self._stop = stop
        end = super().horizon(t, y, stop)
        return self._coming[0][0] if self._coming and self._coming[0][0] < end - self._beside(end) else end

    def integrator(self, ode: Ode, accuracy: Accuracy, t: float, stop: float) -> Delayed:
        completed = self._completer(t + self._beside(t), max(stop - self._beside(stop), t + self._beside(t)))
        lag = 0.0 if self._varying else min(self._lags)
        model = DelayOde(ode, self.history, self._columns, self._times, completed, self._reached, lag)
        return Delayed(model, accuracy, t, stop, self._size)

    def piece(self, t: float, y: Array, stop: float) -> Piece:
        piece = super().piece(t, y, stop)
        if not self._varying:
            return piece
        times = partial(
            _call_with, for_arrays(self._varying, *self.system.arguments), np.array(self.parameters)
        )
        kinks = [(-1e100, 0), *self._passed, (1e100, 0)]
        later = [bisect_right(kinks, (when, math.inf), 1, len(kinks) - 1) for when in times(t, y).tolist()]
        self._brackets = [kinks[i - 1] for i in later] + [kinks[i] for i in later]
        levels = np.array([time for time, _ in self._brackets])[:, None]
        levels[: len(later)] -= self._beside(t) + 1e-300

        def watch(t: Array, y: Array) -> Array:
            passing = np.tile(times(t, y), (2, 1)) - levels
            return np.concatenate([piece.watch(t, y), passing]) if piece.watch else passing

        return piece._replace(watch=watch)

    def arrived(self, leg: Leg, events: Sequence[int]) -> Array:
        own = self._pulses_watched + len(self._regime.field.watched)
        hops = [self._brackets[i - own][1] if i >= own else _AFTER_SWITCH for i in leg.crossed]
        while self._coming and self._coming[0][0] <= leg.t + self._beside(leg.t):
            hops.append(heapq.heappop(self._coming)[1])
        self._kink(leg.t, max([*hops, _AFTER_SWITCH * (leg.t == self._stop)]))
        self.history.cut(leg.t)
        return self._just_after(leg.t, super().arrived(leg, events))

    def changed(self, event: int, t: float, y: Array, earlier: Array) -> Array:
        self._kink(t, _AFTER_JUMP)
        return super().changed(event, t, y, earlier)


def _call_with(function: Any, parameters: Any, t: Any, y: Any) -> Any:
    return function(t, y, parameters)
