"""Piecewise polynomials, held as an implicit Runge-Kutta method holds them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from qlest.numerics.arrays import Array

STAGES = 5  # the degree of each piece: order 6 everywhere, and 9 or 10 at the mesh points
KNOTS = (1 - np.cos(np.pi * np.arange(STAGES + 1) / STAGES)) / 2  # the shares at which `through` reads
_EVALUATED_AT_ONCE = 20_000  # points; bounds the memory for long data sets

Family = Literal["gauss", "forward", "backward"]


class Scheme(NamedTuple):
    """Collocation at the shares `c` of an interval; `a` and `b` are Butcher's coefficients."""

    c: Array
    a: Array
    b: Array
    powers: Array  # row j is the weight of each increment in the coefficient of share^(j + 1)
    tail: Array  # the weight of each increment in the highest Legendre coefficient
    from_rises: Array  # the increments, from how far the values at the KNOTS lie above the first


@cache
def scheme(family: Family) -> Scheme:
    """Gauss points favour neither direction and never touch an end, where 1/x may be undefined.

    Radau points, for `forward` or `backward` initial-value problems, damp stiff modes.
    """
    highest = np.eye(STAGES + 1)[STAGES]
    lower = {"gauss": 0, "forward": -1, "backward": 1}[family] * np.eye(STAGES + 1)[STAGES - 1]
    # A Radau point lies just inside its end, so that it sees this interval's side of a switch.
    c = np.clip((np.sort(legendre.legroots(highest + lower).real) + 1) / 2, 1e-12, 1 - 1e-12)
    degrees = np.arange(1, STAGES + 1)
    powers = np.linalg.inv(np.vander(c, increasing=True)) / degrees[:, None]
    a, tail = c[:, None] ** degrees @ powers, powers[-1] / math.comb(2 * STAGES, STAGES)
    return Scheme(c, a, powers.sum(axis=0), powers, tail, np.linalg.inv(KNOTS[1:, None] ** degrees @ powers))


@dataclass(frozen=True)
class Curve:
    """On interval i of an ascending mesh, y starts at `nodes[i]` and has slopes `increments[i] /
    width` at the stages.

    Shapes: nodes (N + 1, n, ...) and increments (N, STAGES, n, ...), for N intervals and n states.
    """

    scheme: Scheme
    mesh: Array
    nodes: Array
    increments: Array
    parameters: Array

    def at(self, x: Array) -> Array:
        """The values, shaped (len(x), n, ...)."""
        if len(x) > _EVALUATED_AT_ONCE:
            return np.concatenate(
                [self.at(part) for part in np.array_split(x, len(x) // _EVALUATED_AT_ONCE + 1)]
            )
        i = self.mesh[1:-1].searchsorted(x, side="right")
        share = (x - self.mesh[i]) / (self.mesh[i + 1] - self.mesh[i])
        weights = np.vander(share, STAGES + 1, increasing=True)[:, None, 1:] @ self.scheme.powers
        flat = self.increments.reshape(len(self.increments), STAGES, -1)
        return self.nodes[i] + (weights @ flat[i]).reshape(len(x), *self.nodes.shape[1:])

    def on(self, mesh: Array) -> Curve:
        """Carried to another mesh."""
        return through(self.at, self.scheme, mesh, self.parameters)

    def times(self, factor: float) -> Curve:
        """With every state multiplied."""
        return Curve(self.scheme, self.mesh, factor * self.nodes, factor * self.increments, self.parameters)

    def predicted(self, sensitivities: Curve, parameters: Array) -> Curve:
        """For other parameters, to first order."""
        change = parameters - self.parameters
        nodes, increments = sensitivities.nodes @ change, sensitivities.increments @ change
        return Curve(self.scheme, self.mesh, self.nodes + nodes, self.increments + increments, parameters)

    @cached_property
    def at_stages(self) -> Array:
        """Shaped (n, N, STAGES), as the rates take them."""
        return (self.nodes[:-1, None] + self.scheme.a @ self.increments).transpose(2, 0, 1)

    @cached_property
    def peaks(self) -> Array:
        """Each state's largest magnitude."""
        return np.maximum(np.abs(self.at_stages).max(axis=(1, 2)), np.abs(self.nodes).max(axis=0))


def knots(mesh: Array) -> Array:
    """The points whose values fix a curve on this mesh."""
    return np.append(mesh[:-1, None] + (mesh[1:] - mesh[:-1])[:, None] * KNOTS[:-1], mesh[-1])


def through(values_at: Callable[[Array], Array], scheme: Scheme, mesh: Array, parameters: Array) -> Curve:
    """The curve through a function's values at the knots."""
    values = values_at(knots(mesh))
    nodes = values[::STAGES]
    rises = values[1:].reshape(len(mesh) - 1, STAGES, -1) - nodes[:-1, None]
    return Curve(scheme, mesh, nodes, scheme.from_rises @ rises, parameters)
