"""Vapour-liquid equilibrium: y_i = K_i x_i.

K comes from constant relative volatilities, or from Raoult's law with an activity coefficient,
K_i = gamma_i Psat_i/P (the course notes). Mole fractions are shaped (..., components). Temperatures are
in kelvin and pressures in pascal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlest.distillation.activity import Activity
from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.numerics.crossings import sign_changes
from qlest.numerics.differences import difference_jacobian
from qlest.numerics.linear import Solve, factor_dense
from qlest.numerics.newton import newton

_COMPLEX_STEP = 1e-30  # gives a derivative to full precision, since nothing is subtracted
_MAX_ITERATIONS = 40
_LAST_CORRECTION = 1e-8  # relative; the error that it leaves is about its square
_OVERSHOOT = 1e-3  # how far an integrator's trial may take a mole fraction outside 0 to 1


class BubblePoint(NamedTuple):
    """A liquid at its bubble point. `temperature` is NaN where the model has none."""

    temperature: Array
    k_values: Array


@dataclass(frozen=True, eq=False)
class ConstantVolatility:
    """K_i = alpha_i/sum(alpha x)."""

    alpha: Array

    def bubble(self, x: Array, pressure: Array | float) -> BubblePoint:
        mean = x @ self.alpha
        return BubblePoint(mean * np.nan, self.alpha / mean[..., None])


@dataclass(frozen=True, eq=False)
class Raoult:
    """ln(Psat_i/Pa) = a_i - b_i/(T + c_i). No `activity` means an ideal liquid."""

    a: Array
    b: Array
    c: Array
    activity: Activity | None = None

    def boiling_points(self, pressure: Array | float) -> Array:
        return self.b / (self.a - np.log(pressure)[..., None]) - self.c

    def bubble(self, x: Array, pressure: Array | float) -> BubblePoint:
        """Newton's method on ln sum(K x) against 1/T, which is nearly a straight line.

        A liquid with no bubble point gives NaN, which an integrator can step back from.
        """
        x = np.minimum(np.maximum(x, -_OVERSHOOT), 1 + _OVERSHOOT)
        temperature = 1 / (x / self.boiling_points(pressure)).sum(axis=-1)
        offset = self.a - np.log(pressure)[..., None]
        varies = self.activity is not None and self.activity.varies_with_temperature
        if self.activity and not varies:
            offset = offset + self.activity(x, temperature)
        for _ in range(_MAX_ITERATIONS):
            ln_k, slopes = self._ln_k(x, temperature, offset, varies)
            y = x * np.exp(ln_k)
            total = y.sum(axis=-1)
            change = np.log(total) * total / (temperature * (y * slopes).sum(axis=-1))
            step = temperature / (1 + np.maximum(change, -0.2)) - temperature
            temperature = temperature + step
            if not (np.abs(change) > _LAST_CORRECTION).any():
                break
        else:
            step = np.where(np.abs(change) > _LAST_CORRECTION, np.nan, step)
        return BubblePoint(temperature + 0 * step, np.exp(ln_k + slopes * step[..., None]))

    def temperature_gradient(self, x: Array, boiling: BubblePoint) -> Array:
        """How the bubble point moves when a mole of each component is added to a mole of liquid."""
        temperature, k_values = boiling
        y = k_values * x
        varies = self.activity is not None and self.activity.varies_with_temperature
        _, slopes = self._ln_k(x, temperature, self.a, varies)
        rise = k_values - 1
        if self.activity:
            # d ln(gamma_i)/dn_j is symmetric, so one derivative along y weighs every row by y.
            rise = rise + _directional(self.activity, x, temperature, y - x)
        return -rise / (y * slopes).sum(axis=-1, keepdims=True)

    def _ln_k(self, x: Array, temperature: Array, offset: Array, with_activity: bool) -> tuple[Array, Array]:
        """offset - b/(T + c), with ln(gamma) if asked, and its derivative by T."""
        # Antoine's equation has a pole at T = -c, where the vapour pressure has long since vanished.
        shifted = np.maximum(temperature[..., None] + self.c, 1.0)
        fall = self.b / shifted
        if not (self.activity and with_activity):
            return offset - fall, fall / shifted
        warmed: Any = temperature + 1j * _COMPLEX_STEP
        ln_gamma = self.activity(x, warmed)
        return offset - fall + ln_gamma.real, fall / shifted + ln_gamma.imag / _COMPLEX_STEP


Equilibrium = ConstantVolatility | Raoult


def _directional(activity: Activity, x: Array, temperature: Array, direction: Array) -> Array:
    """The derivative of ln(gamma) as x moves in a direction."""
    moved: Any = x + 1j * _COMPLEX_STEP * direction
    return activity(moved, temperature).imag / _COMPLEX_STEP


def dew_liquid(equilibrium: Equilibrium, y: Array, pressure: float) -> Array:
    """The first drop that one vapour gives: the liquid whose bubble point has the vapour y."""

    def liquid(ln_k: Array) -> Array:
        x = y * np.exp(-ln_k)
        return x / x.sum(axis=-1, keepdims=True)

    def residual(ln_k: Array) -> Array:
        return ln_k - np.log(equilibrium.bubble(liquid(ln_k), pressure).k_values)

    def factor(ln_k: Array) -> Solve:
        return factor_dense(difference_jacobian(residual, ln_k, 1e-6))

    start = np.zeros(len(y))
    for _ in range(20):  # damped substitution is slow, but comes near from afar
        start = start - 0.5 * residual(start)
    try:
        root = newton(residual, factor, start, lambda _: 1.0, 1e-10)
    except SolverError:
        cause = f"no dew point was found for the vapour {', '.join(f'{part:.6g}' for part in y)}"
        raise SolverError(cause, "Check the constants and the pressure.") from None
    return liquid(root.x)


def azeotropes(equilibrium: Equilibrium, pressure: float) -> list[float]:
    """The mole fractions of the first of two components at which the two are equally volatile."""

    def ln_volatility(first: Array) -> Array:
        k_values = equilibrium.bubble(np.stack([first, 1 - first], axis=-1), pressure).k_values
        return np.log(k_values[..., 0] / k_values[..., 1])

    if isinstance(equilibrium, ConstantVolatility):
        return []
    return sign_changes(ln_volatility, np.linspace(0, 1, 201)).tolist()


def splits(equilibrium: Equilibrium, x: Array, temperature: Array) -> bool:
    """Whether any of these liquids is inside the spinodal, where it must part into two phases."""
    if not isinstance(equilibrium, Raoult) or equilibrium.activity is None:
        return False
    identity = np.eye(x.shape[-1])
    liquid = x[..., None, :]
    curvature = _directional(equilibrium.activity, liquid, temperature[..., None], identity - liquid)
    root = np.sqrt(np.abs(x))
    # The Hessian of the Gibbs energy of mixing, scaled so that an ideal liquid gives the identity.
    hessian = identity + root[..., :, None] * curvature * root[..., None, :]
    return bool(np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min() < 0)
