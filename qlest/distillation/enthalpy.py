"""Molar enthalpies in J/mol, as in the course notes, with no heat of mixing.

A vapour has H_i = the integral of its ideal-gas Cp from 298.15 K. A liquid has h_i = H_i less the
latent heat R T^2 b/(T + c)^2, which is Clausius and Clapeyron's equation applied to Antoine's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlest.distillation.equilibrium import BubblePoint, Raoult, dew_liquid
from qlest.numerics.arrays import Array

GAS_CONSTANT = 8.314462618  # J/(mol K)
REFERENCE_TEMPERATURE = 298.15  # K


class Enthalpies(NamedTuple):
    """For each component of a boiling liquid, shaped (..., components).

    `partial` is what a mole of the component adds to the liquid's enthalpy if the liquid stays at its
    bubble point: h_i, and the heat that moves all the rest to the new temperature.
    """

    vapour: Array
    liquid: Array
    partial: Array


@dataclass(frozen=True, eq=False)
class Enthalpy:
    """`cp[k, i]` multiplies T^k in component i's heat capacity, in J/(mol K)."""

    equilibrium: Raoult
    cp: Array

    @cached_property
    def _integral(self) -> Array:
        powers = np.arange(1, len(self.cp) + 1)
        terms = self.cp / powers[:, None]
        return np.vstack([-(REFERENCE_TEMPERATURE**powers) @ terms, terms])

    def at(self, x: Array, boiling: BubblePoint) -> Enthalpies:
        temperature = boiling.temperature[..., None]
        powers = temperature ** np.arange(len(self.cp) + 1)
        shifted = temperature + self.equilibrium.c
        latent = GAS_CONSTANT * self.equilibrium.b * (temperature / shifted) ** 2
        vapour = powers @ self._integral
        liquid_cp = powers[..., :-1] @ self.cp - 2 * latent * self.equilibrium.c / (temperature * shifted)
        warming = (x * liquid_cp).sum(axis=-1, keepdims=True)
        liquid = vapour - latent
        return Enthalpies(
            vapour, liquid, liquid + warming * self.equilibrium.temperature_gradient(x, boiling)
        )

    def saturated(self, z: Array, pressure: float) -> tuple[float, float]:
        """The enthalpy of one mixture as a liquid at its bubble point, and as a vapour at its dew point."""
        x = np.array([z, dew_liquid(self.equilibrium, z, pressure)])
        pure = self.at(x, self.equilibrium.bubble(x, pressure))
        return float(z @ pure.liquid[0]), float(z @ pure.vapour[1])
