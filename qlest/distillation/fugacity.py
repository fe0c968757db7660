"""Equilibrium with a vapour that is no ideal gas: the two routes that the course notes name.

    gamma-phi    K_i = gamma_i Psat_i phi_sat_i exp(v_i (P - Psat_i)/RT)/(phi_i P)
    phi-phi      K_i = phi_i of the liquid/phi_i of the vapour, by one equation of state

See Poling, Prausnitz and O'Connell 2001, The Properties of Gases and Liquids, chapter 8. The enthalpies
follow from the same fugacities, but for the heat of mixing that an activity model would imply.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlest.distillation.cubic import Cubic
from qlest.distillation.equilibrium import GAS_CONSTANT, BubblePoint, Raoult
from qlest.distillation.flash import flash
from qlest.numerics.arrays import Array

# The equations also hold where both phases are the same fluid. So a vapour must be this much less dense
# than its liquid; or, if the liquid has no density, than v = 3 b, which is a little above the critical one.
_DISTINCT, _DENSEST_VAPOUR = 1.02, 3.0


@dataclass(frozen=True, eq=False)
class _RealVapour:
    cubic: Cubic

    def vapour_departure(self, y: Array, temperature: Array, pressure: Array) -> Array:
        return GAS_CONSTANT * temperature * self.cubic.mixture(y, temperature, pressure, "vapour").departure


@dataclass(frozen=True, eq=False)
class GammaPhi(_RealVapour):
    """`volumes` are the liquids', in m3/mol. Zeros leave out Poynting's factor."""

    ideal: Raoult
    volumes: Array

    def bubble(self, x: Array, pressure: Array | float) -> BubblePoint:
        return flash(self, x, pressure)[1]

    def ln_k(self, x: Array, y: Array, temperature: Array, pressure: Array) -> Array:
        saturation = np.exp(self.ideal.ln_vapour_pressures(temperature))
        poynting = self.volumes * (pressure[..., None] - saturation) / (GAS_CONSTANT * temperature[..., None])
        vapour = self.cubic.mixture(y, temperature, pressure, "vapour")
        ln_k = self.ideal.ln_k(x, y, temperature, pressure) + poynting - vapour.ln_phi
        ln_k += self.cubic.pure_vapours(temperature, saturation)[0]
        return np.where(vapour.expansion.real[..., None] > _DENSEST_VAPOUR, ln_k, np.nan)

    def liquid_departure(self, x: Array, temperature: Array, pressure: Array) -> Array:
        """Each saturated vapour's, less Clapeyron's latent heat, and the work of pressing the liquid."""
        saturation, rt = (
            np.exp(self.ideal.ln_vapour_pressures(temperature)),
            GAS_CONSTANT * temperature[..., None],
        )
        _, departure, z = self.cubic.pure_vapours(temperature, saturation)
        latent = self.ideal.latent_heats(temperature) * (z - self.volumes * saturation / rt)
        return (x * (rt * departure - latent + self.volumes * (pressure[..., None] - saturation))).sum(
            axis=-1
        )


@dataclass(frozen=True, eq=False)
class PhiPhi(_RealVapour):
    """It needs no vapour pressures."""

    @cached_property
    def ideal(self) -> Raoult:
        """Wilson's (1969) line of ln P against 1/T, from the critical point and the acentric factor."""
        slope = 7 / 3 * math.log(10) * (1 + self.cubic.acentric)
        return Raoult(
            np.log(self.cubic.critical_pressure) + slope, slope * self.cubic.critical_temperature, 0 * slope
        )

    def bubble(self, x: Array, pressure: Array | float) -> BubblePoint:
        return flash(self, x, pressure)[1]

    def ln_k(self, x: Array, y: Array, temperature: Array, pressure: Array) -> Array:
        liquid = self.cubic.mixture(x, temperature, pressure, "liquid")
        vapour = self.cubic.mixture(y, temperature, pressure, "vapour")
        are_distinct = vapour.expansion.real > _DISTINCT * liquid.expansion.real
        return np.where(are_distinct[..., None], liquid.ln_phi - vapour.ln_phi, np.nan)

    def liquid_departure(self, x: Array, temperature: Array, pressure: Array) -> Array:
        return GAS_CONSTANT * temperature * self.cubic.mixture(x, temperature, pressure, "liquid").departure
