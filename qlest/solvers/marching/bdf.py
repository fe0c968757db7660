"""y' = f(t, y) by backward differentiation: for large stiff systems, and where LSODA gives up.

These are the numerical differentiation formulas of orders one to five, in backward differences at a step
that is changed only now and then (Shampine and Reichelt 1997, section 2). A step takes about one evaluation
and one solve. Sparse factors cost little more than a step, so each new one gets a fresh Jacobian.

With D[j] the j-th backward difference of y, the solution at s steps beyond the latest is
sum_j D[j] s (s + 1) ... (s + j - 1) / j!. A step of order k corrects the value at s = 1 by the d for which

    alpha[k] d + sum_j gamma[j] D[j] = h f(t + h, predicted + d).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import EPSILON, Array, Indices
from qlest.numerics.linear import SingularError, Solve
from qlest.solvers.marching.implicit import COST, Residual
from qlest.solvers.marching.integrator import Alarm, Step
from qlest.solvers.marching.ode import TIGHTEST, Accuracy, Metered, UnsuitedError

_HIGHEST = 5
_ORDERS = np.arange(_HIGHEST + 1)
_KAPPA = np.array([0, -0.185, -1 / 9, -0.0823, -0.0415, 0])
_GAMMA = np.append(0, np.cumsum(1 / _ORDERS[1:]))
_ALPHA = ((1 - _KAPPA) * _GAMMA).tolist()
_ERROR = (_KAPPA * _GAMMA + 1 / (_ORDERS + 1)).tolist()  # of a step, per unit of its correction
_PREDICT = np.array([np.ones(_HIGHEST + 1), _GAMMA])
_ACCUMULATE = np.triu(np.ones((_HIGHEST + 2, _HIGHEST + 2)))

_AIM = 0.2  # of the error allowed; a refused step costs new factors
_LEAST_GROWTH, _MOST_GROWTH, _MOST_SHRINKING = 1.2, 10.0, 0.2
_SHORTEST = 1e-250  # a state that is to keep its digits as it rises from nothing starts with tiny steps
_ITERATIONS, _NEWTON_SHARE = 4, 0.05
_OLDEST = 25  # steps on one Jacobian; steps of one iteration would not notice that it is stale
_WINDOW, _ALARM_EVERY = 256, 8  # steps


def _basis(spacing: float, order: int) -> Array:
    """The weights of D[1] to D[order] in the solution at 1, 2, ... times this spacing before the latest."""
    s = -spacing * _ORDERS[1 : order + 1, None]
    return np.cumprod((s + _ORDERS[:order]) / _ORDERS[1 : order + 1], axis=1, dtype=float)


_DIFFERENCES = _basis(1.0, _HIGHEST)  # from those values back to D, since it is its own inverse


class _Steps(NamedTuple):
    """The polynomial of a step of order k goes through its end and the k points before. So there are some
    points from before the `first` knot.
    """

    times: Array
    rows: Array
    orders: Indices
    first: int

    @property
    def knots(self) -> Array:
        return self.times[self.first :]

    def states(self, times: Array) -> Array:
        ends = self.first + 1 + self.knots[1:-1].searchsorted(times, side="right")
        points, used = np.maximum(ends[:, None] - _ORDERS, 0), self.orders[ends, None] >= _ORDERS
        at, pairs = self.times[points], used[:, :, None] & used[:, None] & ~np.eye(_HIGHEST + 1, dtype=bool)
        gaps = np.where(pairs, at[:, :, None] - at[:, None], 1.0)
        weights = used * np.where(pairs, (times[:, None] - at)[:, None] / gaps, 1.0).prod(axis=2)  # Lagrange
        # As changes since the start of the step, so that a constant stays exactly constant.
        start = self.rows[ends - 1]
        found = start + (weights[:, None] @ (self.rows[points] - start[:, None]))[:, 0]
        found[times == self.times[-1]] = self.rows[-1]
        return found


def by_bdf(
    system: Metered, accuracy: Accuracy, start: float, y: Array, end: float, alarm: Alarm | None
) -> Iterator[Step]:
    """Steps with an interpolant. Raises UnsuitedError after the last that succeeds."""
    system.cost = 1 if system.sparse else COST  # a large system's evaluations outweigh the loop
    system.restart_pace(start)
    stepper, points = _Stepper(system, accuracy, start, y, end), [(start, y, 0)]
    while stepper.t < end:
        points = points[-_HIGHEST:]
        known = len(points)
        while len(points) < _WINDOW and stepper.advance():
            points.append((stepper.t, y := stepper.D[0].copy(), stepper.order))
            if alarm and not len(points) % _ALARM_EVERY and alarm(stepper.t, y):
                break
        if len(points) > known:
            times, rows, orders = map(np.array, zip(*points, strict=True))
            yield _Steps(times, rows, orders, known - 1)
        if stepper.is_stuck:
            raise UnsuitedError


class _Stepper:
    """The latest step ended at `t`. It had the length `h`, and `D` has its differences."""

    def __init__(self, system: Metered, accuracy: Accuracy, t: float, y: Array, end: float) -> None:
        self.system, self.t, self.end, self.is_stuck = system, t, end, False
        self._relative, self._absolute = max(accuracy.relative, TIGHTEST), accuracy.absolute + 1e-290
        self._weigh(y)
        rates = np.asarray(system.rates(t, y))
        pace = self._norm(rates) * math.sqrt(self._relative)
        self.h, self.order = max(1 / (pace + 1e3 / (end - t)), 1e3 * EPSILON * t), 1
        self.D = np.zeros((_HIGHEST + 3, len(y)))
        self.D[0], self.D[1] = y, self.h * rates
        self._solve: Solve | None = None
        self._age = self._alike = 0  # steps with these factors, and since their length was last thought about
        self._contraction = 1.0

    def advance(self) -> bool:
        """One step, unless it has arrived or is stuck."""
        if self.t >= self.end:
            return False
        self._weigh(self.D[0])
        if self._alike > self.order:
            self._choose()
        refusals = 0
        while self.h > 16 * EPSILON * self.t + _SHORTEST:
            is_last = self.t + 1.05 * self.h >= self.end
            if is_last:
                self._change((self.end - self.t) / self.h, self.order)
            t, k = self.end if is_last else self.t + self.h, self.order
            d = self._correction(t)
            error = math.inf if d is None else _ERROR[k] * self._norm(d)
            if d is not None and error <= 1:
                self._accept(t, d)
                return True
            if d is None and self._age:
                self._solve = None
            else:  # after a second refusal the differences are not to be trusted, as beyond a corner
                self._change(max(_growth(error, k), _MOST_SHRINKING), max(k - (refusals > 0), 1))
                refusals += 1
        self.is_stuck = True
        return False

    def _weigh(self, y: Array) -> None:
        self._weights = 1 / (self._relative * np.abs(y) + self._absolute)

    def _norm(self, change: Array) -> float:
        return float(np.abs(change * self._weights).max())

    def _correction(self, t: float) -> Array | None:
        """By the simplified Newton method. None if that does not converge."""
        k, shift = self.order, _ALPHA[self.order] / self.h
        predicted, slope = _PREDICT[:, : k + 1] @ self.D[: k + 1]
        slope /= self.h
        try:
            if self._solve is None or self._age >= _OLDEST:
                self._age, self._contraction = 0, 0.5
                self._solve = Residual(self.system).linearised(t, predicted, slope).factor(shift)
            d = self._solve(self.system.rates(t, predicted) - slope)
            size = self._norm(d)
            for _ in range(_ITERATIONS):
                if _ERROR[k] * size * self._contraction <= _NEWTON_SHARE:
                    return d
                change = self._solve(self.system.rates(t, predicted + d) - slope - shift * d)
                d, before, size = d + change, size, self._norm(change)
                if not size < before:
                    break
                self._contraction = max(0.2 * self._contraction, size / before)
        except SingularError:
            self._solve = None
        return None

    def _accept(self, t: float, d: Array) -> None:
        D, k = self.D, self.order
        D[k + 2], D[k + 1] = d - D[k + 1], d
        D[: k + 1] = _ACCUMULATE[: k + 1, : k + 2] @ D[: k + 2]
        self.t, self._age, self._alike = t, self._age + 1, self._alike + 1

    def _choose(self) -> None:
        """The order that allows the longest step, if that is worth new factors."""
        lowest, highest = max(self.order - 1, 1), min(self.order + 1, _HIGHEST)
        sizes = np.abs(self.D[lowest + 1 : highest + 2] * self._weights).max(axis=1).tolist()
        growth, order = max((_growth(_ERROR[k] * size, k), k) for k, size in enumerate(sizes, lowest))
        if growth >= _LEAST_GROWTH or growth < 0.9:
            self._change(min(growth, _MOST_GROWTH), order)
        else:
            self._alike -= 2  # to think again after two steps

    def _change(self, ratio: float, order: int) -> None:
        """To the differences of the same polynomial at another spacing."""
        respacing = _DIFFERENCES[:order, :order] @ _basis(ratio, order)
        self.D[1 : order + 1] = respacing @ self.D[1 : order + 1]
        self.h, self.order, self._solve, self._alike = ratio * self.h, order, None, 0


def _growth(error: float, order: int) -> float:
    """Of the step, for its error to become what is aimed at."""
    return (_AIM / (error + 1e-30)) ** (1 / (order + 1))
