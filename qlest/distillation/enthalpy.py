"""Molar enthalpies in J/mol, as in the course notes.

An ideal gas has the integral of its Cp from 298.15 K. Each phase departs from that as its model of
equilibrium says: under Raoult's law, a liquid by its latent heat and a vapour not at all.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlest.distillation.equilibrium import BubblePoint, Raoult, ThermalEquilibrium, dew_liquid
from qlest.distillation.flash import partial_molar
from qlest.numerics.arrays import Array

REFERENCE_TEMPERATURE = 298.15  # K


class Enthalpies(NamedTuple):
    """Of a boiling `liquid`, and of the `contents` of its vessel, which include any vapour that is held.

    `partial` is what a mole of each component adds to the contents' enthalpy if the liquid stays at its
    bubble point: its own, and the heat that moves all the rest to the new temperature.
    """

    liquid: Array
    contents: Array
    partial: Array


@dataclass(frozen=True, eq=False)
class Enthalpy:
    """`cp[k, i]` multiplies T^k in component i's heat capacity, in J/(mol K)."""

    equilibrium: ThermalEquilibrium
    cp: Array

    @cached_property
    def _integral(self) -> Array:
        powers = np.arange(1, len(self.cp) + 1)
        terms = self.cp / powers[:, None]
        return np.vstack([-(REFERENCE_TEMPERATURE**powers) @ terms, terms])

    def _powers(self, temperature: Array) -> Array:
        return temperature[..., None] ** np.arange(len(self.cp) + 1)

    def liquid(self, x: Array, temperature: Array, pressure: Array) -> Array:
        ideal = (x * (self._powers(temperature) @ self._integral)).sum(axis=-1)
        return ideal + self.equilibrium.liquid_departure(x, temperature, pressure)

    def vapour(self, y: Array, temperature: Array, pressure: Array) -> Array:
        ideal = (y * (self._powers(temperature) @ self._integral)).sum(axis=-1)
        return ideal + self.equilibrium.vapour_departure(y, temperature, pressure)

    def at(self, x: Array, boiling: BubblePoint, pressure: Array, share: Array | None = None) -> Enthalpies:
        """`share` of the contents is vapour, in equilibrium with the liquid."""
        if share is None and isinstance(self.equilibrium, Raoult):
            return self._of_raoult(self.equilibrium, x, boiling)
        liquid = self.liquid(x, boiling.temperature, pressure)
        share = np.zeros_like(liquid) if share is None else share
        contents = self._contents(x, boiling.k_values * x, boiling.temperature, pressure, share)
        return Enthalpies(
            liquid, contents, partial_molar(self.equilibrium, self._contents, x, boiling, pressure, share)
        )

    def _contents(self, x: Array, y: Array, temperature: Array, pressure: Array, share: Array) -> Array:
        liquid = (1 - share) * self.liquid(x, temperature, pressure)
        return liquid + share * self.vapour(y, temperature, pressure) if share.any() else liquid

    def _of_raoult(self, raoult: Raoult, x: Array, boiling: BubblePoint) -> Enthalpies:
        """The usual case in closed form, which is several times faster."""
        temperature, powers = boiling.temperature[..., None], self._powers(boiling.temperature)
        latent = raoult.latent_heats(boiling.temperature)
        liquid_cp = powers[..., :-1] @ self.cp - 2 * latent * raoult.c / (
            temperature * (temperature + raoult.c)
        )
        warming = (x * liquid_cp).sum(axis=-1, keepdims=True)
        pure = powers @ self._integral - latent
        liquid = (x * pure).sum(axis=-1)
        return Enthalpies(liquid, liquid, pure + warming * raoult.temperature_gradient(x, boiling))

    def saturated(self, z: Array, pressure: Array) -> tuple[float, float]:
        """The enthalpy of one mixture as a liquid at its bubble point, and as a vapour at its dew point."""
        x = np.array([z, dew_liquid(self.equilibrium, z, float(pressure))])
        bubble, dew = self.equilibrium.bubble(x, pressure).temperature
        return float(self.liquid(z, bubble, pressure)), float(self.vapour(z, dew, pressure))
