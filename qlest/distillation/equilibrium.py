"""Vapour-liquid equilibrium: y_i = K_i x_i.

K comes from constant relative volatilities, or from Raoult's law with an activity coefficient,
K_i = gamma_i Psat_i/P (the course notes); `fugacity` has the models for a real vapour. Mole fractions are
shaped (..., components). Temperatures are in kelvin and pressures in pascal.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from qlest.distillation.activity import Activity
from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.numerics.crossings import sign_changes
from qlest.numerics.differences import difference_jacobian
from qlest.numerics.linear import Solve, factor_dense
from qlest.numerics.newton import newton

GAS_CONSTANT = 8.314462618  # J/(mol K)
COMPLEX_STEP = 1e-30  # gives a derivative to full precision, since nothing is subtracted
_MAX_ITERATIONS = 40
_LAST_CORRECTION = 1e-8  # relative; the error that it leaves is about its square
_OVERSHOOT = 1e-3  # how far an integrator's trial may take a mole fraction outside 0 to 1


class BubblePoint(NamedTuple):
    """A liquid at its bubble point. `temperature` is NaN where the model has none."""

    temperature: Array
    k_values: Array


class Equilibrium(Protocol):
    """A model of K. `ln_k` takes complex arguments, which is how it is differentiated."""

    @property
    def ideal(self) -> Raoult | ConstantVolatility:
        """The nearest model whose vapour is an ideal gas: a start for Newton's method."""

    def bubble(self, x: Array, pressure: Array | float) -> BubblePoint: ...

    def ln_k(self, x: Array, y: Array, temperature: Array, pressure: Array) -> Array: ...


class ThermalEquilibrium(Equilibrium, Protocol):
    """One with temperatures, which also gives each phase's molar enthalpy above that of the ideal gas."""

    @property
    def ideal(self) -> Raoult: ...

    def liquid_departure(self, x: Array, temperature: Array, pressure: Array) -> Array: ...

    def vapour_departure(self, y: Array, temperature: Array, pressure: Array) -> Array | float: ...


def within_reach(x: Array) -> Array:
    """Mole fractions at which the models are still defined."""
    return np.minimum(np.maximum(x, -_OVERSHOOT), 1 + _OVERSHOOT)


@dataclass(frozen=True, eq=False)
class ConstantVolatility:
    """K_i = alpha_i/sum(alpha x)."""

    alpha: Array

    @property
    def ideal(self) -> ConstantVolatility:
        return self

    def bubble(self, x: Array, pressure: Array | float) -> BubblePoint:
        mean = x @ self.alpha
        return BubblePoint(mean * np.nan, self.alpha / mean[..., None])

    def ln_k(self, x: Array, y: Array, temperature: Array, pressure: Array) -> Array:
        """In place of a temperature there is a factor on every K, which is 1 at the bubble point."""
        return np.log(self.alpha * (temperature / (x @ self.alpha))[..., None])


@dataclass(frozen=True, eq=False)
class Raoult:
    """ln(Psat_i/Pa) = a_i - b_i/(T + c_i). No `activity` means an ideal liquid."""

    a: Array
    b: Array
    c: Array
    activity: Activity | None = None

    @property
    def ideal(self) -> Raoult:
        return self

    def ln_vapour_pressures(self, temperature: Array) -> Array:
        return self.a - self.b / (temperature[..., None] + self.c)

    def latent_heats(self, temperature: Array) -> Array:
        """R T^2 b/(T + c)^2, which is Clausius and Clapeyron's equation applied to Antoine's."""
        return GAS_CONSTANT * self.b / (1 + self.c / temperature[..., None]) ** 2

    def liquid_departure(self, x: Array, temperature: Array, pressure: Array) -> Array:
        """With no heat of mixing."""
        return -(x * self.latent_heats(temperature)).sum(axis=-1)

    def vapour_departure(self, y: Array, temperature: Array, pressure: Array) -> float:
        return 0.0

    def ln_k(self, x: Array, y: Array, temperature: Array, pressure: Array) -> Array:
        ln_k = self.ln_vapour_pressures(temperature) - np.log(pressure)[..., None]
        return ln_k + self.activity(x, temperature) if self.activity else ln_k

    def boiling_points(self, pressure: Array | float) -> Array:
        return self.b / (self.a - np.log(pressure)[..., None]) - self.c

    def bubble(self, x: Array, pressure: Array | float) -> BubblePoint:
        """Newton's method on ln sum(K x) against 1/T, which is nearly a straight line.

        A liquid with no bubble point gives NaN, which an integrator can step back from. That, and being
        the inner loop of every column, is why it does not use `numerics.newton`.
        """
        x = within_reach(x)
        temperature = 1 / (x / self.boiling_points(pressure)).sum(axis=-1)
        offset = self.a - np.log(pressure)[..., None]
        varies = self.activity is not None and self.activity.varies_with_temperature
        if self.activity and not varies:
            offset = offset + self.activity(x, temperature)
        for _ in range(_MAX_ITERATIONS):
            ln_k, slopes = self._ln_k_and_slopes(x, temperature, offset, varies)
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
        _, slopes = self._ln_k_and_slopes(x, temperature, self.a, varies)
        rise = k_values - 1
        if self.activity:
            # d ln(gamma_i)/dn_j is symmetric, so one derivative along y weighs every row by y.
            moved: Any = x + 1j * COMPLEX_STEP * (y - x)
            rise = rise + self.activity(moved, temperature).imag / COMPLEX_STEP
        return -rise / (y * slopes).sum(axis=-1, keepdims=True)

    def _ln_k_and_slopes(
        self, x: Array, temperature: Array, offset: Array, with_activity: bool
    ) -> tuple[Array, Array]:
        """offset - b/(T + c), with ln(gamma) if asked, and its derivative by T."""
        # Antoine's equation has a pole at T = -c, where the vapour pressure has long since vanished.
        shifted = np.maximum(temperature[..., None] + self.c, 1.0)
        fall = self.b / shifted
        if not (self.activity and with_activity):
            return offset - fall, fall / shifted
        warmed: Any = temperature + 1j * COMPLEX_STEP
        ln_gamma = self.activity(x, warmed)
        return offset - fall + ln_gamma.real, fall / shifted + ln_gamma.imag / COMPLEX_STEP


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
        raise SolverError(
            cause, "Check the constants, and that the pressure is well below the critical one."
        ) from None
    return liquid(root.x)


def azeotropes(equilibrium: Equilibrium, pressure: float) -> list[float]:
    """The mole fractions of the first of two components at which the two are equally volatile."""

    def ln_volatility(first: Array) -> Array:
        k_values = equilibrium.bubble(np.stack([first, 1 - first], axis=-1), pressure).k_values
        return np.log(k_values[..., 0] / k_values[..., 1])

    if isinstance(equilibrium, ConstantVolatility):
        return []
    return sign_changes(ln_volatility, np.linspace(0, 1, 201)).tolist()


def splits(equilibrium: Equilibrium, x: Array, pressure: Array | float) -> bool:
    """Whether any of these liquids is inside the spinodal, where it must part into two phases."""
    if isinstance(equilibrium, ConstantVolatility):
        return False
    identity, liquid = np.eye(x.shape[-1]), x[..., None, :]
    temperature, k_values = equilibrium.bubble(x, pressure)
    moved: Any = liquid + 1j * COMPLEX_STEP * (identity - liquid)
    ln_k = equilibrium.ln_k(
        moved, (k_values * x)[..., None, :], temperature[..., None], np.asarray(pressure)[..., None]
    )
    curvature = ln_k.imag / COMPLEX_STEP
    root = np.sqrt(np.abs(x))
    # The Hessian of the Gibbs energy of mixing, scaled so that an ideal liquid gives the identity.
    hessian = identity + root[..., :, None] * curvature * root[..., None, :]
    return bool(np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).min() < 0)
