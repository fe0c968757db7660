"""The Runge-Kutta-Merson method with step control, as in RUKU1 to RUKU4 (Kjær 1965).

Five stages give a fourth-order step and an estimate of its absolute error. The step is accepted if
no estimate exceeds its tolerance, and the next is 0.8 h (tolerance/estimate)^0.2.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.numerics.runge_kutta import Tableau, moved, runge_kutta_step

Vector = Sequence[float]

MERSON = Tableau(
    4, ((), (1 / 3,), (1 / 6, 1 / 6), (1 / 8, 0, 3 / 8), (1 / 2, 0, -3 / 2, 2)), (1 / 6, 0, 0, 2 / 3, 1 / 6)
)
_ERROR_WEIGHTS = (2 / 30, 0, -9 / 30, 8 / 30, -1 / 30)
_RATIO_WITHOUT_ERROR = 100


class Stage(NamedTuple):
    """One evaluation of the derivatives. `number` runs from 0 to 4 within an attempt."""

    number: int
    x: float
    y: Vector
    slopes: Vector
    outside: bool


class StageLimitError(SolverError):
    """The work limit was reached."""


@dataclass
class Merson:
    """An integrator that remembers its step and counts its stages from one call to the next.

    `rates(x, y)` gives a slope that is not finite where the point is outside the model's domain.
    The slopes are then taken as zero, and the attempt is repeated with half the step. `observe`
    sees every stage, and may end the integration by raising.
    """

    rates: Callable[[float, Vector], Vector]
    tolerances: Vector
    max_stages: int
    controlling: int | None = None  # the one variable that sets the step, as in RUKU4
    observe: Callable[[Stage], None] | None = None
    step: float | None = None
    stages: int = 0

    def advance(self, x: float, y: Vector, end: float, first: bool = True) -> Vector:
        """y at `end`. With `first`, the whole interval is tried; otherwise the remembered step."""
        h = end - x if first or self.step is None else math.copysign(self.step, end - x)
        if first or self.step is None:
            self.step = h
        while x != end:
            last = abs(end - x) <= abs(h)
            if last:
                h = end - x
            attempt = self._attempt(x, y, h)
            if attempt is None:
                h = self.step = h / 2
                continue
            after, errors = attempt
            accepted, ratio = self._verdict(errors)
            if accepted:
                x, y = end if last else x + h, after
            if not (accepted and last):
                h = self.step = end - x if ratio is None else 0.8 * h * ratio**0.2
        return y

    def _attempt(self, x: float, y: Vector, h: float) -> tuple[Vector, Vector] | None:
        """y after a step, and the estimates of its errors; or None if it went outside."""
        found: list[Array] = []
        outside = False

        def stage(at: float, state: Array) -> Array:
            nonlocal outside
            if self.stages == self.max_stages:
                cause = f"More than {self.max_stages} calls of Runge-Kutta"
                raise StageLimitError(cause, f"The integration had reached {x:.6G}.")
            self.stages += 1
            point = state.tolist()
            slopes = [] if outside else self.rates(at, point)
            if outside := outside or not all(map(math.isfinite, [*slopes, *point])):
                slopes = [0.0] * len(y)
            if self.observe:
                self.observe(Stage(len(found), at, point, slopes, outside))
            found.append(np.array(slopes))
            return found[-1]

        after = runge_kutta_step(MERSON, stage, x, np.array(y, float), h)
        return None if outside else (after.tolist(), np.abs(moved(0.0, h, _ERROR_WEIGHTS, found)).tolist())

    def _verdict(self, errors: Vector) -> tuple[bool, float | None]:
        """Whether the step stands, and the tolerance/error ratio that sets the next; None without error."""
        pairs = list(zip(errors, self.tolerances, strict=True))
        if self.controlling is not None:
            pairs = [pairs[self.controlling]]
        if not any(error for error, _ in pairs):
            return True, None
        # As in RUKU2, the first variable sets the ratio, and only those that fail can lower it.
        failing = [tolerance / error for error, tolerance in pairs if error > tolerance]
        error, tolerance = pairs[0]
        return not failing, min([tolerance / error if error else _RATIO_WITHOUT_ERROR, *failing])
