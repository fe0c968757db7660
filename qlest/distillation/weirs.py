"""The liquid that a tray spills, for the amount that it holds. Arrays are by tray."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlest.numerics.arrays import Array

# m3/s over each metre of a straight weir, for a crest of one metre: Francis's 3.33, which is for feet.
FRANCIS = 3.33 * 0.3048**0.5


@dataclass(frozen=True, eq=False)
class LinearWeir:
    """L = flow + (m - holdup)/time: the course notes' form. L is negative for a tray that is too low."""

    holdup: Array
    flow: Array
    time: Array

    def spill(self, holdup: Array, x: Array) -> Array:
        return self.flow + (holdup - self.holdup) / self.time

    def holding(self, flow: Array, x: Array) -> Array:
        return self.holdup + self.time * (flow - self.flow)


@dataclass(frozen=True, eq=False)
class FrancisWeir:
    """The volume that flows is `discharge` times crest^(3/2) (Francis 1855, Lowell Hydraulic Experiments).

    Clear liquid covers the `area` to the weir's `height` plus the crest, as in Luyben 1990, Process Modeling,
    Simulation and Control for Chemical Engineers. `volumes` are those of a unit amount of each liquid.
    """

    area: float
    height: float
    discharge: float
    volumes: Array

    def spill(self, holdup: Array, x: Array) -> Array:
        volume = x @ self.volumes
        return self.discharge * np.maximum(holdup * volume / self.area - self.height, 0.0) ** 1.5 / volume

    def holding(self, flow: Array, x: Array) -> Array:
        volume = x @ self.volumes
        return self.area * (self.height + np.cbrt(flow * volume / self.discharge) ** 2) / volume


Weir = LinearWeir | FrancisWeir


def typical_weir(holdup: Array, flow: Array) -> LinearWeir:
    """The tangent to a Francis weir, whose crest grows as L^(2/3), if half of the holdup is in the crest."""
    return LinearWeir(holdup, flow, holdup / (3 * flow))
