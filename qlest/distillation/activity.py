"""Activity coefficients of a liquid (Poling, Prausnitz and O'Connell 2001, The Properties of Gases and
Liquids, chapter 8).

Each model maps mole fractions x, shaped (..., components), and temperatures T in kelvin, shaped (...),
to ln(gamma). All accept complex arguments, which is how they are differentiated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlest.numerics.arrays import Array


@dataclass(frozen=True)
class Margules:
    """ln g1 = x2^2 (A12 + 2 (A21 - A12) x1), and likewise with the indices swapped."""

    a12: float
    a21: float
    varies_with_temperature = False

    def __call__(self, x: Array, temperature: Array) -> Array:
        a = np.array([self.a12, self.a21])
        return x[..., ::-1] ** 2 * (a + 2 * (a[::-1] - a) * x)


@dataclass(frozen=True)
class VanLaar:
    """ln g1 = A12 (A21 x2/(A12 x1 + A21 x2))^2, and likewise with the indices swapped."""

    a12: float
    a21: float
    varies_with_temperature = False

    def __call__(self, x: Array, temperature: Array) -> Array:
        a = np.array([self.a12, self.a21])
        return a * ((a * x)[..., ::-1] / (x @ a)[..., None]) ** 2


@dataclass(frozen=True, eq=False)
class Wilson:
    """ln g_i = 1 - ln S_i - sum_k x_k L_ki/S_k, where S_i = sum_j x_j L_ij and L = lambdas exp(b/T)."""

    lambdas: Array
    b: Array | None = None

    @property
    def varies_with_temperature(self) -> bool:
        return self.b is not None

    def __call__(self, x: Array, temperature: Array) -> Array:
        lambdas = self.lambdas
        if self.b is not None:
            lambdas = lambdas * np.exp(self.b / temperature[..., None, None])
        sums = _times(lambdas, x)
        return 1 - np.log(sums) - _times(lambdas.swapaxes(-1, -2), x / sums)


@dataclass(frozen=True, eq=False)
class Nrtl:
    """ln g_i = E_i + sum_j x_j G_ij (t_ij - E_j)/S_j, where S_j = sum_k x_k G_kj,
    E_j = sum_k x_k t_kj G_kj/S_j, G = exp(-alpha t) and t = tau + b/T.
    """

    tau: Array
    alpha: Array
    b: Array | None = None

    @property
    def varies_with_temperature(self) -> bool:
        return self.b is not None

    def __call__(self, x: Array, temperature: Array) -> Array:
        tau = self.tau if self.b is None else self.tau + self.b / temperature[..., None, None]
        g = np.exp(-self.alpha * tau)
        sums = _times(g.swapaxes(-1, -2), x)
        means = _times((tau * g).swapaxes(-1, -2), x) / sums
        return means + _times(tau * g, x / sums) - _times(g, x * means / sums)


@dataclass(frozen=True, eq=False)
class Uniquac:
    """ln g_i = 1 - J_i + ln J_i - 5 q_i (1 - J_i/L_i + ln(J_i/L_i)) + q_i W_i (Abrams and Prausnitz 1975).

    J = r/sum(r x) and L = q/sum(q x). The `residual` W has Wilson's form in the area fractions L x, with
    the transpose of tau for its lambdas.
    """

    r: Array
    q: Array
    residual: Wilson

    @property
    def varies_with_temperature(self) -> bool:
        return self.residual.varies_with_temperature

    def __call__(self, x: Array, temperature: Array) -> Array:
        volume, area = self.r / (x @ self.r)[..., None], self.q / (x @ self.q)[..., None]
        shape = 1 - volume / area + np.log(volume / area)
        return 1 - volume + np.log(volume) + self.q * (self.residual(area * x, temperature) - 5 * shape)


Activity = Margules | VanLaar | Wilson | Nrtl | Uniquac


def _times(matrix: Array, vectors: Array) -> Array:
    return vectors @ matrix.T if matrix.ndim == 2 else (matrix @ vectors[..., None])[..., 0]
