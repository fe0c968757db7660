"""The three-stage Radau IIA method for F(t, y, y') = 0.

Order five, L-stable and stiffly accurate (Hairer and Wanner, Solving ODEs II, section IV.8). SciPy's has
no implicit form and no banded solver. All three stages are evaluated in one call.

A state is shaped (copies, n). The march has one copy, y. A linear pass can give its steps further copies,
the derivatives of y by parameters, which are then interpolated alike.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import EPSILON, Array
from qlest.numerics.linear import SingularError, Solve

NODES = np.array([(4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0])
WEIGHTS = np.array([(16 - math.sqrt(6)) / 36, (16 + math.sqrt(6)) / 36, 1 / 9])
_POWERS = np.arange(1, 4)
# The stages' increments give the coefficients of s, s^2 and s^3, and the slopes at the nodes.
_CUBIC = np.linalg.inv(NODES[:, None] ** _POWERS)
DIFFERENTIATION = (_POWERS * NODES[:, None] ** (_POWERS - 1)) @ _CUBIC


def _decoupling() -> tuple[float, complex, Array, Array]:
    """The real and one complex eigenvalue of the slopes, and real matrices into and out of their basis."""
    values, vectors = np.linalg.eig(DIFFERENTIATION)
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
_FAILURES_TO_SETTLE = 6


class Linearisation(Protocol):
    """dF/dy and dF/dy' at one point."""

    def inertia(self, rate: Array) -> Array:
        """dF/dy' times a vector."""

    def magnitudes(self, y: Array) -> Array:
        """The size of the terms in each row of F, which its rounding is in proportion to."""

    def factor(self, shift: complex) -> Solve:
        """Of dF/dy + shift * dF/dy', for right-hand sides shaped (count, n)."""


class ErrorScale(Protocol):
    """What errors are measured against. Unknown i has weight i % (the number of weights)."""

    def weights(self, y: Array, lenient: bool = False) -> Array:
        """One over the error allowed, for a step that leads to y. `lenient` lets off whatever is only just
        rising from nothing.
        """

    def reach(self, y: Array, afresh: bool = False) -> None:
        """The solution has come to y. `afresh` forgets where it was before."""

    def allow_for(self, rounding: Array) -> None:
        """No unknown can be had better than this."""

    def growth(self, h: float, rate: Array, first: bool) -> float:
        """How many times longer than this step, which ended with `rate`, the next may be."""


class Implicit(Protocol):
    """F(t, y, y') = 0."""

    def residual(self, t: Array, y: Array, rate: Array) -> Array:
        """For `t` shaped (times,) and the others (times, copies, n)."""

    def linearised(self, t: float, y: Array, rate: Array) -> Linearisation:
        """For arguments shaped (n,)."""


def cubic_weights(shares: Array) -> Array:
    """Of the stages' increments, in the cubic at these shares of a step."""
    return shares[:, None] ** _POWERS @ _CUBIC


class RadauStep(NamedTuple):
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
        return self.y + mixed(s**_POWERS @ _CUBIC, self.increments), mixed(slopes, self.increments)

    @property
    def knots(self) -> Array:
        return np.array([self.t, self.end])

    def states(self, times: Array) -> Array:
        """Copy 0 on the cubic, shaped (times, n)."""
        s = ((times - self.t) / (self.end - self.t))[:, None]
        found = self.y[0] + s**_POWERS @ _CUBIC @ self.increments[:, 0]
        found[times == self.end] = self.y[0] + self.increments[2, 0]
        return found

    def cut(self, end: float) -> RadauStep:
        """The same cubic, up to an earlier end."""
        if end == self.end:
            return self
        return RadauStep(self.t, end, self.y, self.at(self.t + (end - self.t) * NODES)[0] - self.y)

    def rates(self) -> Array:
        """y' at the stages."""
        return mixed(DIFFERENTIATION / (self.end - self.t), self.increments)


class StalledError(SolverError):
    """No step from `y` at `t` succeeds. `trial` is the last state tried."""

    def __init__(self, t: float, y: Array, trial: Array) -> None:
        super().__init__("the time step became too small")
        self.t, self.y, self.trial = t, y, trial


def mixed(matrix: Array, stages: Array) -> Array:
    """A combination of the three stages for each row of the matrix."""
    return (matrix @ stages.reshape(3, -1)).reshape(-1, *stages.shape[1:])


class Radau:
    """One march, in steps of at most `longest`. It keeps its step size from one leg to the next.

    F may add t to a number as large as `offset`, so it is read that much rounding away from each jump.
    """

    newton_share = _NEWTON_SHARE

    def __init__(self, system: Implicit, scale: ErrorScale, longest: float, offset: float = 0.0) -> None:
        self.system, self.scale, self.longest = system, scale, longest
        self._offset, self._window = offset, (0.0, 0.0)
        self.t, self.y, self.rate, self.trial = 0.0, np.empty((1, 0)), np.empty(0), np.empty(0)
        self.attempts, self._h = 0, math.inf
        self.pencil: Linearisation | None = None
        self.fresh = False
        self._factors: tuple[float, Solve, Solve] | None = None

    @property
    def now(self) -> float:
        """The present time, but past any jump of F."""
        return max(self.t, self._window[0])

    def steps(
        self, start: float, y: Array, end: float, samples: Array, alarm: Any = None
    ) -> Iterator[RadauStep]:
        """One leg, after which F may jump. Ascending `samples` are the times at which it will be read."""
        self.t, self.y = start, np.atleast_2d(y)
        self.trial = self.y[0]
        ahead = samples[np.searchsorted(samples, start + 1e-9 * (end - start), side="right") :]
        reach = min([end, *ahead[:1]]) - start
        aside = _ASIDE * (self._offset + start) + _INSTANT * reach
        self._window = start + aside, end - _ASIDE * (self._offset + end)
        self.settle(_INSTANT * reach)
        # Nothing checks the cubic of a first step, so it holds no sample.
        h = min(self._h, reach) if self._h < math.inf else max(_FIRST_STEP * reach, 64 * EPSILON * start)
        yield from self._leg(end, h, reach)

    def _leg(self, stop: float, h: float, reach: float) -> Iterator[RadauStep]:
        last: RadauStep | None = None
        last_error, failures = 0.0, 0
        while self.t < stop:
            self.attempts += 1
            h = min(h, self.allowed())
            if failures == _FAILURES_TO_SETTLE:  # no step mends what Newton left of an algebraic equation
                self.settle(_INSTANT * reach)
                last = None
            if h < max(16 * EPSILON * self.t, 1e-30 * reach):
                raise StalledError(self.t, self.y[0], self.trial)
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
            solved = self.collocate(taken, guess, lenient)
            if solved is None:
                h, failures = taken / (2 if last else 8) if self.fresh else taken, failures + 1
                self._after_failure()
                continue
            increments, weights, contraction = solved
            error = max(self.error(taken, increments[:, 0], weights, last is None), 1e-10)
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
            first = last is None
            last, last_error, failures = RadauStep(self.t, end, self.y, increments), error, 0
            self._advance(last, contraction)
            factor = min(factor, self.scale.growth(taken, self.rate, first))
            if end < stop or factor * taken > h:
                h = taken if self.pencil and 1 <= factor < 1.2 else factor * taken
            self._h = h
            yield last

    def allowed(self) -> float:
        """The longest that the next step may be."""
        return self.longest

    def _advance(self, step: RadauStep, contraction: float) -> None:
        self.t, self.y = step.end, step.y + step.increments[2]
        self.rate = DIFFERENTIATION[2] @ step.increments[:, 0] / (step.end - step.t)
        self.scale.reach(self.y[0])
        self.fresh = False
        if contraction > _STALE_RATE:
            self.pencil = None

    def _after_failure(self) -> None:
        """The cause may be an old Jacobian, or a field that is nothing but rounding."""
        if self.pencil and self._factors:
            rounding = np.abs(self._factors[1](self.pencil.magnitudes(self.y[0])[None]))
            if np.isfinite(rounding).all():
                self.scale.allow_for(30 * EPSILON * rounding[0])
        self.pencil = None

    def norm(self, change: Array, weights: Array) -> float:
        """The root mean square of the worst field."""
        if len(weights) == 1:
            scaled = (change * weights[0]).ravel()
            return math.sqrt(scaled @ scaled / len(scaled))
        scaled = change.reshape(-1, len(weights)) * weights
        return math.sqrt(np.einsum("ij,ij->j", scaled, scaled).max() / len(scaled))

    def stage_times(self, h: float) -> Array:
        """Of the next step, short of where F may jump."""
        times = self.t + h * NODES
        times[2] = min(times[2], self._window[1])
        return times

    def factor(self, h: float) -> bool:
        """Factor the pencil for a step of this length, if it is regular."""
        assert self.pencil
        try:
            self._factors = h, self.pencil.factor(_REAL / h), self.pencil.factor(_COMPLEX / h)
        except SingularError:
            return False
        return True

    def collocate(self, h: float, increments: Array, lenient: bool) -> tuple[Array, Array, float] | None:
        """Simplified Newton: the increments, the weights of errors and the rate of contraction."""
        if self.pencil is None:
            # The middle of the step is nearest to all three stages.
            middle = self.y[0] + increments[1, 0], DIFFERENTIATION[1] @ increments[:, 0] / h
            self.pencil = self.system.linearised(self.t + h * NODES[1], *middle)
            self.fresh, self._factors = True, None
        if (self._factors is None or abs(self._factors[0] - h) > 1e-6 * h) and not self.factor(h):
            return None
        assert self._factors
        _, solve_real, solve_complex = self._factors
        times, slopes, previous = self.stage_times(h), DIFFERENTIATION / h, 0.0
        for iteration in range(_MAX_ITERATIONS):
            stages = self.y + increments
            self.trial = stages[2, 0]
            parts = mixed(_INTO, self.system.residual(times, stages, mixed(slopes, increments)))
            pair = solve_complex(parts[1] + 1j * parts[2])
            parts[0], parts[1], parts[2] = solve_real(parts[0]), pair.real, pair.imag
            change = mixed(_BACK, parts)
            increments = increments - change
            if not iteration or lenient:
                weights = self.scale.weights(self.y[0] + increments[2, 0], lenient)
            size = self.norm(change[:, 0], weights)
            if not size < math.inf:
                return None
            if iteration:
                rate = size / previous if previous else 0.0
                if size < 1e-3 * _NEWTON_SHARE or size * rate < self.newton_share * (1 - rate):
                    return increments, weights, rate if size > 1e-3 * _NEWTON_SHARE else 0.0
                hopeless = rate >= 1 or size * rate ** (_MAX_ITERATIONS - iteration) > self.newton_share
                if hopeless and iteration > 1:
                    return None
            previous = size
        return None

    def error(self, h: float, increments: Array, weights: Array, first: bool) -> float:
        """From the cubic's defect at the start of the step, with its stiff part damped."""
        assert self.pencil and self._factors
        solve, slope = self._factors[1], _CUBIC[0] @ increments / h
        if first:
            defect = self.system.residual(np.array([self.now]), self.y[None, :1], slope[None, None])
            error = self.norm(solve(defect[0]), weights)
        else:
            jump = slope - self.rate
            damped = self.norm(solve(self.pencil.inertia(jump)[None]), weights)
            error = max(damped, _INTERPOLATION * h * self.norm(jump, weights))
        return error if error == error else math.inf

    def settle(self, instant: float) -> None:
        """Make the algebraic unknowns agree with the others, by a backward Euler step of an instant."""
        times, moved = np.array([self.now]), np.zeros_like(self.y)

        def residual(move: Array) -> Array:
            self.trial = self.y[0] + move[0]
            return self.system.residual(times, (self.y + move)[None], move[None] / instant)[0]

        left, change = residual(moved), np.zeros_like(moved)
        for _ in range(60):
            try:
                pencil = self.system.linearised(times[0], self.y[0] + moved[0], moved[0] / instant)
                solve = pencil.factor(1 / instant)
            except SingularError:
                if not change.any():
                    break
                # On a plateau, such as the temperature of a melting solid, go on the same way.
                change = 2 * change
                moved = moved - change
                left = residual(moved)
                continue
            change = solve(left)
            weights = self.scale.weights(self.y[0] + moved[0] - change[0])
            size = self.norm(change[0], weights)
            if size < _NEWTON_SHARE:
                self.pencil, self.fresh, self._factors = pencil, True, None
                self.y = self.y + moved - change
                # A starting value that an edge overrules at once says nothing about sizes.
                self.scale.reach(self.y[0], afresh=not self.t)
                return
            # A field that is still nil would count its first stirring, by way of u^2 say, as a setback.
            largest = np.abs(change[0]).reshape(-1, len(weights)).max(axis=0)
            weights = np.where(largest * weights < _NEWTON_SHARE, 0.0, weights)
            for share in 0.5 ** np.arange(30):
                left = residual(moved - share * change)
                if self.norm(solve(left[:1]), weights) < size:
                    break
            else:
                break
            moved = moved - share * change
        raise StalledError(self.t, self.y[0], self.trial)
