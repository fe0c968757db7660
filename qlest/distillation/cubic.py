"""Cubic equations of state, P = RT/(v - b) - a(T)/((v + d1 b)(v + d2 b)).

Soave (1972, Chem. Eng. Sci. 27) and Peng and Robinson (1976, Ind. Eng. Chem. Fundam. 15), with van der
Waals's mixing rules. A = a P/(RT)^2, B = b P/RT and Z = P v/RT. Mole fractions are shaped
(..., components), and T and P (...). Arguments may be complex, which is how they are differentiated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from qlest.numerics.arrays import Array


class CubicForm(NamedTuple):
    """A and B at the critical point; d1 and d2; and m(acentric factor), from its highest power down.

    The root of a(T) is proportional to 1 + m (1 - sqrt(T/Tc)).
    """

    name: str
    a: float
    b: float
    d1: float
    d2: float
    m: tuple[float, ...]


PENG_ROBINSON = CubicForm(
    "Peng-Robinson", 0.457235528921, 0.0777960739039, 1 + 2**0.5, 1 - 2**0.5, (-0.26992, 1.54226, 0.37464)
)
SOAVE = CubicForm("Soave-Redlich-Kwong", 0.427480233540, 0.0866403499650, 1.0, 0.0, (-0.176, 1.574, 0.480))


class Fluid(NamedTuple):
    """One phase. `departure` is its molar enthalpy above that of the ideal gas, over RT."""

    ln_phi: Array  # the fugacity coefficients
    departure: Array
    expansion: Array  # v/b


@dataclass(frozen=True, eq=False)
class Cubic:
    """By component, in kelvin and pascal. a_ij = sqrt(a_i a_j) (1 - `interaction`[i, j])."""

    form: CubicForm
    critical_temperature: Array
    critical_pressure: Array
    acentric: Array
    interaction: Array

    def mixture(
        self, x: Array, temperature: Array, pressure: Array, phase: Literal["liquid", "vapour"]
    ) -> Fluid:
        """The phase of this composition, or the only one that the equation has there."""
        root_a, root_a_slope, b_pure = self._pure(temperature, pressure[..., None])
        attracted = (x * root_a) @ (1 - self.interaction)
        a, a_slope, b = (
            (x * each).sum(axis=-1, keepdims=True)
            for each in (root_a * attracted, 2 * root_a_slope * attracted, b_pure)
        )
        z = _compressibility(self.form, a, b, phase)
        integral, size = self._integral(z, b), b_pure / b
        ln_phi = size * (z - 1) - np.log(z - b) - (2 * root_a * attracted - a * size) * integral
        return Fluid(ln_phi, (z - 1 - (a - a_slope) * integral)[..., 0], (z / b)[..., 0])

    def pure_vapours(self, temperature: Array, pressures: Array) -> tuple[Array, Array, Array]:
        """ln(phi), the departure and Z of each component alone, under a pressure of its own."""
        root_a, root_a_slope, b = self._pure(temperature, pressures)
        a = root_a * root_a
        z = _compressibility(self.form, a, b, "vapour")
        integral = self._integral(z, b)
        return z - 1 - np.log(z - b) - a * integral, z - 1 - (a - 2 * root_a * root_a_slope) * integral, z

    def _pure(self, temperature: Array, pressures: Array) -> tuple[Array, Array, Array]:
        """The root of each A; T d/dT of the root of a, scaled likewise; and each B."""
        reduced, load = temperature[..., None] / self.critical_temperature, pressures / self.critical_pressure
        m = np.polyval(self.form.m, self.acentric)
        scale, fall = np.sqrt(self.form.a * load) / reduced, m * np.sqrt(reduced)
        return scale * (1 + m - fall), -scale * fall / 2, self.form.b * load / reduced

    def _integral(self, z: Array, b: Array) -> Array:
        """Of 1/((Z + d1 B)(Z + d2 B)), from Z to infinity."""
        d1, d2 = self.form.d1, self.form.d2
        return np.log((z + d1 * b) / (z + d2 * b)) / ((d1 - d2) * b)


def _compressibility(form: CubicForm, a: Array, b: Array, phase: str) -> Array:
    """The least root above B, or the greatest, of Z^3 + c2 Z^2 + c1 Z + c0."""
    u, w = form.d1 + form.d2, form.d1 * form.d2
    c2, c1, c0 = (u - 1) * b - 1, a + ((w - u) * b - u) * b, -(a + w * b * (1 + b)) * b
    # Z = t - shift turns it into t^3 + 3 p t = 2 q, which Cardano solved, and Viete if it has three roots.
    shift = c2.real / 3
    p, q = c1.real / 3 - shift**2, (c1.real / 2 - shift**2) * shift - c0.real / 2
    discriminant = q * q + p**3
    root, radius = np.sqrt(np.abs(discriminant)), 2 * np.sqrt(np.abs(p))
    angle = np.arctan2(root, q) / 3
    z = np.where(discriminant < 0, radius * np.cos(angle), np.cbrt(q + root) + np.cbrt(q - root)) - shift
    if phase == "liquid":
        least = radius * np.cos(angle + 2 * math.pi / 3) - shift
        z = np.where((discriminant < 0) & (least > b.real), least, z)
    for _ in range(2):  # Newton's steps restore the digits of a small root, and give its imaginary part
        z = z - (((z + c2) * z + c1) * z + c0) / ((3 * z + 2 * c2) * z + c1)
    return z
