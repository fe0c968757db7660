"""The three-stage Radau IIA method for F(t, y, y') = 0, with sensitivities.

Order five, L-stable and stiffly accurate (Hairer and Wanner, Solving ODEs II, section IV.8). SciPy's has
no implicit form, no banded solver and no sensitivities. All three stages are evaluated in one call.

A state is shaped (copies, n). Copy 0 is y. The others are its derivatives by parameters: their equations
have the Jacobian of y's, so they join its Newton iteration and use its factors. Steps are chosen for y.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import EPSILON, Array
from qlest.numerics.banded import Pencil
from qlest.numerics.linear import SingularError, Solve

NODES = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
WEIGHTS = np.array([(16 - math.sqrt(6)) / 36, (16 + math.sqrt(6)) / 36, 1 / 9])
_POWERS = np.arange(1, 4)
# The stages' increments give the coefficients of s, s^2 and s^3, and the slopes at the nodes.
_CUBIC = np.linalg.inv(NODES[:, None] ** _POWERS)
_SLOPES = (_POWERS * NODES[:, None] ** (_POWERS - 1)) @ _CUBIC


def _decoupling() -> tuple[float, complex, Array, Array]:
    """The real and one complex eigenvalue of the slopes, and real matrices into and out of their basis."""
    values, vectors = np.linalg.eig(_SLOPES)
    real, pair = np.argmin(np.abs(values.imag)), np.argmax(values.imag)
    back = np.column_stack([vectors[:, real].real, 2 * vectors[:, pair].real, -2 * vectors[:, pair].imag])
    return float(values[real].real), complex(values[pair]), np.linalg.inv(back), back


_REAL, _COMPLEX, _INTO, _BACK = _decoupling()

_MAX_ITERATIONS = 8
# The error estimate is of order three and so far above the true error, which Newton's must not spoil.
_NEWTON_SHARE = 0.01
_STALE_RATE = 0.01  # a slower contraction asks for a new Jacobian
_INTERPOLATION = 0.05  # the cubic's error within a step, per jump in h*y' at its start
_MAX_GROWTH, _MOST_ANTICIPATED = 6.0, 1.3
_FIRST_STEP = 1e-4  # of the time to the first sample
_INSTANT = 1e-11  # likewise; a step in which only algebraic unknowns move
_ASIDE = 16 * EPSILON
_LEAST_STEPS = 8
_FAILURES_TO_SETTLE = 6
_DECAY_FOLLOWED = 1e-3  # a field that dies away keeps its relative accuracy down to this share
_LEAST_RANGE = 1e-3  # of a field's magnitude
_LEAST_RIPPLE = 1e-11  # likewise: the least error that is asked for in a ripple
_FOLDS = 2.5  # times the fourth root of the tolerance: the most e-folds of growth in a step
_SUSTAINED = 0.9  # of the exponent a step before; that of a power of t falls faster


class Implicit(Protocol):
    """Unknown i belongs to field i % fields; the unknowns of a field share one scale."""

    fields: int

    def residual(self, t: Array, y: Array, rate: Array) -> Array:
        """For `t` shaped (times,) and the others (times, copies, n)."""

    def linearised(self, t: float, y: Array, rate: Array) -> Pencil:
        """dF/dy and dF/dy', for arguments shaped (n,)."""


class Step(NamedTuple):
    """From `y` at `t` to `end`. `increments` (3, copies, n) lead from y to the stages."""

    t: float
    end: float
    y: Array
    increments: Array

    def at(self, times: Array) -> tuple[Array, Array]:
        """y and y' on the collocation cubic, each shaped (times, copies, n)."""
        h = self.end - self.t
        s = ((times - self.t) / h)[:, None]
        slopes = (_POWERS / h * s ** (_POWERS - 1)) @ _CUBIC
        return self.y + _mixed(s**_POWERS @ _CUBIC, self.increments), _mixed(slopes, self.increments)

    def rates(self) -> Array:
        """y' at the stages."""
        return _mixed(_SLOPES / (self.end - self.t), self.increments)


class StalledError(SolverError):
    """No step from `y` at `t` succeeds. `trial` is the last state tried."""

    def __init__(self, t: float, y: Array, trial: Array) -> None:
        super().__init__("the time step became too small")
        self.t, self.y, self.trial = t, y, trial


def _mixed(matrix: Array, stages: Array) -> Array:
    return (matrix @ stages.reshape(3, -1)).reshape(-1, *stages.shape[1:])


def field_sizes(low: Array, high: Array) -> Array:
    """What errors are measured against: the range, so that an offset such as 273 K does not hide them."""
    magnitude = np.maximum(-low, high)
    return np.minimum(np.maximum(high - low, _LEAST_RANGE * magnitude), magnitude)


class _Growth:
    """Keeps the steps short while a field grows exponentially. The errors in a seed are far below any
    tolerance, but grow with it, and a long step would damp it altogether.
    """

    def __init__(self, fields: int, tolerance: float) -> None:
        self._folds = _FOLDS * tolerance**0.25
        self._speeds, self._exponents = [0.0] * fields, [math.inf] * fields

    def allows(self, h: float, rate: Array, magnitudes: Array) -> float:
        """How many times longer the next step may be than this one, which ended with `rate`."""
        count, factor = len(self._speeds), math.inf
        for i, before in enumerate(self._speeds):
            speed = float(np.abs(rate[i::count]).max())
            grows = speed > before and h * before > 1e3 * EPSILON * magnitudes[i] + 1e-290
            exponent = math.log(speed / before) / h if grows else math.inf
            if _SUSTAINED * self._exponents[i] < exponent < math.inf:
                factor = min(factor, max(self._folds / (exponent * h), 0.5))
            self._speeds[i], self._exponents[i] = speed, exponent
        return factor


class Radau:
    """One march from t = 0. `sizes` are those that the fields are expected to reach, or zeros.

    F may add t to a number as large as `offset`, so it is read that much rounding away from each jump.
    """

    def __init__(
        self, system: Implicit, y: Array, tolerance: float, sizes: Array, offset: float = 0.0
    ) -> None:
        self._offset, self._window = offset, (0.0, 0.0)
        self.system, self.tolerance, self.expected = system, tolerance, sizes
        self.t, self.y, self.rate = 0.0, y, np.zeros(y.shape[1])
        self.low, self.high = self._extremes(y[0])
        # A ripple on the starting profile may grow into a pattern, so it is followed to digits of its own.
        magnitudes = np.maximum(-self.low, self.high)
        self._least = np.where(self.high > self.low, _LEAST_RIPPLE * magnitudes, math.inf)
        self.noise = np.full(system.fields, 1e-290)
        self.attempts, self._h = 0, math.inf
        self._trial = y[0]
        self._pencil: Pencil | None = None
        self._fresh = False
        self._factors: tuple[float, Solve, Solve] | None = None

    @property
    def sizes(self) -> Array:
        """Of each field so far, but not below what rounding leaves of it."""
        return np.maximum(field_sizes(self.low, self.high), self.noise / self.tolerance)

    @property
    def _now(self) -> float:
        return max(self.t, self._window[0])

    def march(self, stops: Sequence[float], samples: Array, end: float) -> Iterator[Step]:
        """Steps to each of the `stops`, after which F may jump. Ascending `samples` are the times at
        which the steps will be read, and `end` is where the whole march ends.
        """
        for stop in stops:
            ahead = samples[np.searchsorted(samples, self.t + 1e-9 * (stop - self.t), side="right") :]
            reach = min([stop, *ahead[:1]]) - self.t
            aside = _ASIDE * (self._offset + self.t) + _INSTANT * reach
            self._window = self.t + aside, stop - _ASIDE * (self._offset + stop)
            self._settle(_INSTANT * reach)
            # Nothing checks the cubic of a first step, so it holds no sample.
            h = min(self._h, reach) if self.t else _FIRST_STEP * reach
            self._h = yield from self._leg(stop, h, end / _LEAST_STEPS, reach)

    def replace(self, system: Implicit, y: Array) -> None:
        """Go on with the same fields in other unknowns, as on a new mesh."""
        self.system, self.y = system, y

    def _leg(self, stop: float, h: float, longest: float, reach: float) -> Generator[Step, None, float]:
        last: Step | None = None
        last_error, failures, growth = 0.0, 0, _Growth(self.system.fields, self.tolerance)
        while self.t < stop:
            self.attempts += 1
            h = min(h, longest)
            if failures == _FAILURES_TO_SETTLE:  # no step mends what Newton left of an algebraic equation
                self._settle(_INSTANT * reach)
                last = None
            if h < max(16 * EPSILON * self.t, 1e-30 * reach):
                raise StalledError(self.t, self.y[0], self._trial)
            left = stop - self.t
            end = stop if left < 1.05 * h else self.t + min(h, left / 2)
            taken = end - self.t
            guess = (
                last.at(self.t + taken * NODES)[0] - self.y
                if last and failures < 3
                else np.zeros((3, *self.y.shape))
            )
            # From nothing, a field such as t^5 has the same relative error however short the step.
            lenient = taken < 1e-3 * _FIRST_STEP * reach
            solved = self._collocate(taken, guess, lenient)
            if solved is None:
                h, failures = taken / (2 if last else 8) if self._fresh else taken, failures + 1
                self._after_failure()
                continue
            increments, weights, contraction = solved
            error = max(self._error(taken, increments[:, 0], weights, last is None), 1e-10)
            factor = 0.85 * error**-0.25
            if not error <= 1:
                h, failures = taken * (max(factor, 0.2) if last else 0.1), failures + 1
                self._after_failure()
                continue
            if last:  # Gustafsson's rule: expect the trend of the error to go on
                factor *= min(
                    _MOST_ANTICIPATED, taken / (last.end - last.t) * (max(last_error, 0.01) / error) ** 0.25
                )
            factor = min(max(factor, 0.2), 1.0 if failures else _MAX_GROWTH)
            last, last_error, failures = Step(self.t, end, self.y, increments), error, 0
            self._advance(last, contraction)
            factor = min(factor, growth.allows(taken, self.rate, np.maximum(-self.low, self.high)))
            if end < stop or factor * taken > h:
                h = taken if self._pencil and 1 <= factor < 1.2 else factor * taken
            yield last
        return h

    def _advance(self, step: Step, contraction: float) -> None:
        self.t, self.y = step.end, step.y + step.increments[2]
        self.rate = _SLOPES[2] @ step.increments[:, 0] / (step.end - step.t)
        low, high = self._extremes(self.y[0])
        self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)
        self._fresh = False
        if contraction > _STALE_RATE:
            self._pencil = None

    def _after_failure(self) -> None:
        """The cause may be an old Jacobian, or a field that is nothing but rounding."""
        if self._pencil and self._factors and self.system.fields > 1:
            rounding = np.abs(self._factors[1](self._pencil.magnitudes(self.y[0])[None]))
            if np.isfinite(rounding).all():
                self.noise = np.maximum(30 * EPSILON * self._extremes(rounding[0])[1], 1e-290)
        self._pencil = None

    def _extremes(self, y: Array) -> tuple[Array, Array]:
        by_field = np.ascontiguousarray(y.reshape(-1, self.system.fields).T)
        return by_field.min(axis=1), by_field.max(axis=1)

    def _weights(self, y: Array, lenient: bool = False) -> Array:
        """One over the error allowed in each field, for a step that leads to `y`."""
        low, high = self._extremes(y)
        lowest, highest = np.minimum(self.low, low), np.maximum(self.high, high)
        reached = field_sizes(lowest, highest)
        size = np.maximum(reached, self.expected)
        size = np.minimum(size, np.maximum(np.maximum(-low, high), _DECAY_FOLLOWED * size))
        allowed = np.minimum(self.tolerance * size, self.tolerance * (highest - lowest) + self._least)
        if lenient:
            allowed = np.where(reached > 2 * field_sizes(self.low, self.high), 1e3 * size, allowed)
        return 1 / np.maximum(allowed, self.noise)

    def _norm(self, change: Array, weights: Array) -> float:
        """The root mean square of the worst field."""
        if len(weights) == 1:
            scaled = (change * weights[0]).ravel()
            return math.sqrt(scaled @ scaled / len(scaled))
        scaled = change.reshape(-1, len(weights)) * weights
        return math.sqrt(np.einsum("ij,ij->j", scaled, scaled).max() / len(scaled))

    def _collocate(self, h: float, increments: Array, lenient: bool) -> tuple[Array, Array, float] | None:
        """Simplified Newton: the increments, the weights of errors and the rate of contraction."""
        if self._pencil is None:
            # The middle of the step is nearest to all three stages.
            middle = self.y[0] + increments[1, 0], _SLOPES[1] @ increments[:, 0] / h
            self._pencil = self.system.linearised(self.t + h * NODES[1], *middle)
            self._fresh, self._factors = True, None
        if self._factors is None or abs(self._factors[0] - h) > 1e-6 * h:
            try:
                self._factors = h, self._pencil.factor(_REAL / h), self._pencil.factor(_COMPLEX / h)
            except SingularError:
                return None
        _, solve_real, solve_complex = self._factors
        times, slopes, previous = self.t + h * NODES, _SLOPES / h, 0.0
        times[2] = min(times[2], self._window[1])
        for iteration in range(_MAX_ITERATIONS):
            stages = self.y + increments
            self._trial = stages[2, 0]
            parts = _mixed(_INTO, self.system.residual(times, stages, _mixed(slopes, increments)))
            pair = solve_complex(parts[1] + 1j * parts[2])
            parts[0], parts[1], parts[2] = solve_real(parts[0]), pair.real, pair.imag
            change = _mixed(_BACK, parts)
            increments = increments - change
            if not iteration or lenient:
                weights = self._weights(self.y[0] + increments[2, 0], lenient)
            size = self._norm(change[:, 0], weights)
            if not size < math.inf:
                return None
            if iteration:
                rate = size / previous if previous else 0.0
                if size < 1e-3 * _NEWTON_SHARE or size * rate < _NEWTON_SHARE * (1 - rate):
                    return increments, weights, rate if size > 1e-3 * _NEWTON_SHARE else 0.0
                hopeless = rate >= 1 or size * rate ** (_MAX_ITERATIONS - iteration) > _NEWTON_SHARE
                if hopeless and iteration > 1:
                    return None
            previous = size
        return None

    def _error(self, h: float, increments: Array, weights: Array, first: bool) -> float:
        """From the cubic's defect at the start of the step, with its stiff part damped."""
        assert self._pencil and self._factors
        solve, slope = self._factors[1], _CUBIC[0] @ increments / h
        if first:
            defect = self.system.residual(np.array([self._now]), self.y[None, :1], slope[None, None])
            error = self._norm(solve(defect[0]), weights)
        else:
            jump = slope - self.rate
            damped = self._norm(solve(self._pencil.inertia(jump)[None]), weights)
            error = max(damped, _INTERPOLATION * h * self._norm(jump, weights))
        return error if error == error else math.inf

    def _settle(self, instant: float) -> None:
        """Make the algebraic unknowns agree with the others, by a backward Euler step of an instant."""
        times, moved = np.array([self._now]), np.zeros_like(self.y)

        def residual(move: Array) -> Array:
            self._trial = self.y[0] + move[0]
            return self.system.residual(times, (self.y + move)[None], move[None] / instant)[0]

        left = residual(moved)
        for _ in range(60):
            try:
                pencil = self.system.linearised(times[0], self.y[0] + moved[0], moved[0] / instant)
                solve = pencil.factor(1 / instant)
            except SingularError:
                break
            change = solve(left)
            weights = self._weights(self.y[0] + moved[0] - change[0])
            size = self._norm(change[0], weights)
            if size < _NEWTON_SHARE:
                self._pencil, self._fresh, self._factors = pencil, True, None
                self.y = self.y + moved - change
                low, high = self._extremes(self.y[0])
                if self.t:  # a starting value that an edge overrules at once says nothing about sizes
                    low, high = np.minimum(self.low, low), np.maximum(self.high, high)
                self.low, self.high = low, high
                return
            # A field that is still nil would count its first stirring, by way of u^2 say, as a setback.
            low, high = self._extremes(change[0])
            weights = np.where(np.maximum(-low, high) * weights < _NEWTON_SHARE, 0.0, weights)
            for share in 0.5 ** np.arange(30):
                left = residual(moved - share * change)
                if self._norm(solve(left[:1]), weights) < size:
                    break
            else:
                break
            moved = moved - share * change
        raise StalledError(self.t, self.y[0], self._trial)
