"""What a column is, and how it is run.

Stage 0 is the still and trays count upward. The vessels are the stages and then the reflux drum.
Amounts and times are in any one set of units, and heat is in that amount times J/mol.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from qlest.distillation.enthalpy import Enthalpy
from qlest.distillation.equilibrium import BubblePoint, Equilibrium
from qlest.distillation.flash import flash
from qlest.distillation.weirs import Weir
from qlest.numerics.arrays import Array

EnergyBalance = Literal["full", "constant-enthalpy", "no-accumulation", "constant-molar-flow"]


@dataclass(frozen=True)
class LevelControl:
    """Proportional control: an outflow is its nominal value plus gain * (holdup - set point)."""

    drum_gain: float
    still_gain: float
    reflux: float = 0.0
    distillate: float = 0.0
    bottoms: float = 0.0


@dataclass(frozen=True, eq=False)
class Column:
    """A holdup is of liquid, unless it says otherwise."""

    equilibrium: Equilibrium
    enthalpy: Enthalpy | None  # None exactly when the molar flow is constant
    energy: EnergyBalance
    pressure: Array  # by vessel
    holdup: Array  # by vessel: the nominal amounts, and the set points of the levels
    efficiency: Array  # by stage; the still's is 1
    weir: Weir
    flow_scale: float  # a typical vapour rate
    levels: LevelControl | None = None  # None is perfect control
    vapour_holdup: Array | None = None  # by vessel: a fixed amount, in equilibrium with the liquid
    heat_loss: Array | float = 0.0  # by stage, in a unit of time
    # Perfect control matches outflow to inflow. It also restores a level, this many times faster than the
    # vapour would fill the vessel, so that a level comes back after a valve was shut, and is never adrift.
    restoring: float = 1.0

    def filled(self, holdup: Array, x: Array) -> Array:
        """The amount of each component in each vessel, if they hold so much of these liquids."""
        held = holdup[:, None] * x
        if self.vapour_holdup is None:
            return held
        x = np.broadcast_to(x, held.shape)
        return held + self.vapour_holdup[:, None] * self.equilibrium.bubble(x, self.pressure).k_values * x

    def liquid_holdup(self, held: Array) -> Array:
        total = held.sum(axis=-1)
        return total if self.vapour_holdup is None else total - self.vapour_holdup

    def liquids(self, held: Array, vessels: slice = slice(None)) -> tuple[Array, BubblePoint, Array | None]:
        """The liquid in these vessels, its bubble point, and the share of their contents that is vapour."""
        held, pressure = held[..., vessels, :], self.pressure[vessels]
        total = held.sum(axis=-1)
        z = held / total[..., None]
        if self.vapour_holdup is None:
            return z, self.equilibrium.bubble(z, pressure), None
        share = np.minimum(self.vapour_holdup[vessels] / total, 1.0)
        return *flash(self.equilibrium, z, pressure, share), share


@dataclass(frozen=True, eq=False)
class Feed:
    """`quality` is q, the liquid fraction: 1 at the bubble point and 0 at the dew point."""

    stage: int
    rate: float
    composition: Array
    quality: float
    enthalpy: float = 0.0


@dataclass(frozen=True)
class RefluxRate:
    rate: float


@dataclass(frozen=True)
class DistillateRate:
    rate: float


@dataclass(frozen=True)
class RefluxRatio:
    """An infinite ratio is total reflux."""

    ratio: float


@dataclass(frozen=True)
class PurityControl:
    """PI control of one mole fraction in the drum, by the share of the condensate that is drawn off.

    share = reset + gain * (x - target)/(1 - target), kept between 0 and 1. The reset follows the share
    with the lag `integral_time`, which is integral action that cannot wind up.
    """

    component: int
    target: float
    gain: float
    integral_time: float


RefluxPolicy = RefluxRate | DistillateRate | RefluxRatio | PurityControl


@dataclass(frozen=True)
class Operation:
    """The settings of one phase. Exactly one of `boilup` and `duty` is given. A batch has no feed."""

    reflux: RefluxPolicy
    boilup: float | None
    duty: float | None
    feed: Feed | None = None


def weir_flows(reflux: float, feed: Feed | None, trays: int) -> Array:
    """The nominal liquid rates: the reflux above the feed, and the feed's liquid as well at and below it."""
    flows = np.full(trays, reflux)
    if feed:
        flows[: feed.stage] += max(feed.quality, 0.0) * feed.rate
    return flows
