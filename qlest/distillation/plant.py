"""What a column is, and how it is run.

Stage 0 is the still and trays count upward. The vessels are the stages and then the reflux drum.
Amounts and times are in any one set of units, and heat is in that amount times J/mol.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from qlest.distillation.enthalpy import Enthalpy
from qlest.distillation.equilibrium import Equilibrium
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
    """A tray spills weir_flow + (holdup - its nominal holdup)/weir_time."""

    equilibrium: Equilibrium
    enthalpy: Enthalpy | None  # None exactly when the molar flow is constant
    energy: EnergyBalance
    pressure: Array  # by vessel
    holdup: Array  # by vessel: the nominal amounts, and the set points of the levels
    efficiency: Array  # by stage; the still's is 1
    weir_flow: Array  # by tray
    weir_time: Array  # by tray
    flow_scale: float  # a typical vapour rate
    levels: LevelControl | None = None  # None is perfect control
    # Perfect control matches outflow to inflow. It also restores a level, this many times faster than the
    # vapour would fill the vessel, so that a level comes back after a valve was shut, and is never adrift.
    restoring: float = 1.0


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


def francis_time(holdup: Array, flow: Array) -> Array:
    """dm/dL of a Francis weir, whose crest grows as L^(2/3), if half of the holdup is in the crest."""
    return holdup / (3 * flow)


def weir_flows(reflux: float, feed: Feed | None, trays: int) -> Array:
    """The nominal liquid rates: the reflux above the feed, and the feed's liquid as well at and below it."""
    flows = np.full(trays, reflux)
    if feed:
        flows[: feed.stage] += max(feed.quality, 0.0) * feed.rate
    return flows
