"""A `column` deck's checked keys to a column, its settings and its schedule."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlest.deck.kinds import Group
from qlest.distillation.plant import (
    Column,
    DistillateRate,
    EnergyBalance,
    Feed,
    LevelControl,
    Operation,
    RefluxRate,
    weir_flows,
)
from qlest.distillation.schedule import Phase
from qlest.distillation.weirs import FRANCIS, FrancisWeir, LinearWeir, Weir, typical_weir
from qlest.errors import DeckError, counted
from qlest.numerics.arrays import Array
from qlest.programs.column.keys import COLUMN_KEYS
from qlest.programs.column.mixture import Mixture, check_boiling, read_mixture
from qlest.programs.column.settings import (
    REFLUX_KEYS,
    Properties,
    changed,
    nominal_flows,
    read_feed,
    read_phases,
)
from qlest.programs.column.units import METRES, MOLES, PASCALS, SECONDS

MAX_UNKNOWNS = 10_000  # vessels times components
# A holdup of 0 stands for this share of the still's: too little to show in any printed digit.
NEGLIGIBLE = 1e-9
_MOST_VAPOUR = 100  # times a stage's liquid, which is found as the difference of the two
_DIMENSIONS = ("diameter", "length", "height")


@dataclass(frozen=True, eq=False)
class ColumnCase:
    """Without a `charge` the run starts from the steady state of `operation`.

    If `distillate` is given, that steady state's boil-up is still to be found, and so is that of the
    phases which have neither a boil-up nor a duty.
    """

    column: Column
    operation: Operation
    distillate: float | None
    charge: Array | None
    phases: tuple[Phase, ...]
    has_holdup: bool
    weir_flow_given: bool
    weir_time_given: bool
    output: tuple[float, ...] | float | None  # times, or a step
    tolerance: float


@dataclass(frozen=True, eq=False)
class ColumnSpec:
    mixture: Mixture
    bubble: tuple[Array, ...]
    dew: tuple[Array, ...]
    txy: int | None
    case: ColumnCase | None


def read(values: Group) -> ColumnSpec:
    """Raises DeckError for anything that can be known without solving."""
    mixture = read_mixture(values)
    bubble, dew = (
        tuple(mixture.fractions(x, key, values.place(key)) for x in values[key] or ())
        for key in ("bubble", "dew")
    )
    if values["txy"] and len(mixture.names) != 2:
        raise values.error("txy", "a T-x-y table is for two components", "List the liquids under `bubble`.")
    if values["trays"] is not None:
        return ColumnSpec(mixture, bubble, dew, values["txy"], _case(values, mixture))
    if stray := [key.name for key in COLUMN_KEYS if values.given(key.name)]:
        remedy = "Add `trays`; 0 is a still and a condenser alone."
        raise values.error(stray[0], f"`{stray[0]}` describes a column, but `trays` is missing", remedy)
    if not (bubble or dew or values["txy"]):
        remedy = "Add `bubble`, `dew` or `txy`, or describe a column, beginning with `trays`."
        raise DeckError("the deck asks for nothing", remedy, values.start)
    return ColumnSpec(mixture, bubble, dew, values["txy"], None)


def _case(values: Group, mixture: Mixture) -> ColumnCase:
    _check_outline(values, len(mixture.names))
    energy = _energy_balance(values, mixture)
    pressure = _pressures(values, mixture)
    properties = Properties(mixture, mixture.enthalpy if energy != "constant-molar-flow" else None, pressure)
    charge = (
        mixture.fractions(values["charge"], "charge", values.place("charge"))
        if values.given("charge")
        else None
    )
    feed = read_feed(values["feed"], None, properties) if values["feed"] else None
    distillate = None
    if charge is None and values["boilup"] is None and values["duty"] is None:
        assert feed is not None
        operation, distillate = _from_reflux_and_distillate(values, feed)
    else:
        # Settings for a charge may be left to the first phase.
        layers = [values] if charge is None else [values, values["phases"][0]]
        operation = changed(None, layers, feed, properties)
    composition = feed.composition if feed and charge is None else charge
    assert composition is not None
    vapour, reflux = nominal_flows(operation, composition, properties)
    if charge is None and energy == "constant-molar-flow":
        _check_products(values, operation, vapour, reflux)
    holdup, weir = _trays(values, mixture, composition, feed, reflux if feed and reflux > 0 else vapour)
    column = Column(
        mixture.equilibrium,
        properties.enthalpy,
        energy,
        pressure,
        holdup,
        _efficiencies(values),
        weir,
        flow_scale=vapour,
        levels=_levels(values, feed, vapour, reflux),
        vapour_holdup=_vapour_holdup(values, holdup),
        heat_loss=_heat_loss(values, properties),
    )
    stated, output = values["weir"], values["output"]["t"] if values["output"] else None
    inherited = operation if distillate is None else replace(operation, boilup=None)
    return ColumnCase(
        column,
        operation,
        distillate,
        charge,
        read_phases(values["phases"] or (), inherited, column, properties),
        has_holdup=values["holdup"] is not None,
        weir_flow_given=bool(stated and stated["flow"]),
        weir_time_given=bool(stated and stated["time_constant"]),
        output=output["step"] if isinstance(output, Group) else output,
        tolerance=values["tolerance"],
    )


def _check_outline(values: Group, components: int) -> None:
    trays = values["trays"]
    if (trays + 2) * components > MAX_UNKNOWNS:
        cause = f"{trays} trays of {components} components are past the limit of {MAX_UNKNOWNS} unknowns"
        raise values.error("trays", cause, "Lump similar components together.")
    if values["feed"] is None:
        if values["charge"] is None:
            remedy = "Give `charge` and `phases` for a batch, or `feed` for a continuous column."
            raise values.error("trays", "the column has nothing to distil", remedy)
        if isinstance(values["level_control"], Group):
            cause = "proportional level control needs a feed"
            raise values.error("level_control", cause, "Remove it: a batch's drum is held exactly.")
    if values.given("charge") and not values["phases"]:
        remedy = "Add, say, `phases: [{reflux: total, until: steady}]`."
        raise values.error("charge", "a `charge` needs `phases` to say what is done with it", remedy)
    if values["phases"] and not values["holdup"]:
        remedy = "Add `holdup: {still: ..., tray: ..., drum: ...}`."
        raise values.error("phases", "a run in time needs the holdups", remedy)


def _energy_balance(values: Group, mixture: Mixture) -> EnergyBalance:
    energy: EnergyBalance = values["energy_balance"] or (
        "full" if mixture.has_temperature else "constant-molar-flow"
    )
    if energy != "constant-molar-flow" and mixture.enthalpy is None:
        needs = "`cp`" if mixture.has_temperature else "`antoine` and `cp`"
        cause = f"an energy balance needs {needs} for every component"
        remedy = "Give them, or write `energy_balance: constant-molar-flow`."
        raise values.error("energy_balance" if values["energy_balance"] else "components", cause, remedy)
    return energy


def _pressures(values: Group, mixture: Mixture) -> Array:
    drop = values["pressure_drop"] * PASCALS.get(mixture.units.pressure, 0.0)
    pressure = mixture.pressure + drop * np.arange(values["trays"] + 1, -1, -1)
    if mixture.has_temperature:
        check_boiling(mixture, pressure[0], values.place("pressure_drop"))
    return pressure


def _efficiencies(values: Group) -> Array:
    given, trays = values["efficiency"] or (1.0,), values["trays"]
    if len(given) not in (1, trays):
        cause = f"`efficiency` has {len(given)} values for {counted(trays, 'tray')}"
        raise values.error("efficiency", cause, "Give one value, or one for each tray.")
    return np.append(1.0, np.broadcast_to(given, trays))


def _trays(values: Group, mixture: Mixture, x: Array, feed: Feed | None, reflux: float) -> tuple[Array, Weir]:
    """The nominal holdup of every vessel, and weirs that then pass the nominal flows of this liquid."""
    trays = values["trays"]
    given = values["holdup"] or {"still": 1.0, "tray": 1.0, "drum": 1.0}
    weir: Any = values["weir"] or dict.fromkeys(("flow", "time_constant", *_DIMENSIONS))
    flow = weir_flows(weir["flow"] or reflux, feed, trays)
    holdup = np.array([given["still"], *[given["tray"] or 0.0] * trays, given["drum"]])
    holdup = np.where(holdup > 0, holdup, NEGLIGIBLE * given["still"])
    if any(weir[key] for key in _DIMENSIONS):
        francis = _francis(values, mixture)
        holdup[1:-1] = francis.holding(flow, x)
        return holdup, francis
    if trays and given["tray"] is None:
        raise values.error("holdup", "`holdup.tray` is missing", "Add it; 0 means negligible.")
    if weir["time_constant"] is None:
        return holdup, typical_weir(holdup[1:-1], flow)
    if given["tray"] == 0:
        cause = "trays of negligible holdup cannot have a time constant"
        raise weir.error("time_constant", cause, "Remove it, or give `holdup.tray`.")
    return holdup, LinearWeir(holdup[1:-1], flow, np.full_like(flow, weir["time_constant"]))


def _francis(values: Group, mixture: Mixture) -> FrancisWeir:
    weir, units = values["weir"], mixture.units
    for key in _DIMENSIONS:
        if weir[key] is None:
            raise weir.error(
                key, f"`weir.{key}` is missing", "Francis's formula needs `diameter`, `length` and `height`."
            )
    for group, key in (weir, "time_constant"), (weir, "flow"), (values["holdup"], "tray"):
        if group and group.given(key):
            cause = f"the dimensions of the weirs say what a tray holds and spills, and so does `{key}`"
            raise group.error(key, cause, "Remove one; in a section, `null` removes an inherited key.")
    if weir["length"] > weir["diameter"]:
        raise weir.error(
            "length", "the weir is longer than the column is wide", "Give both in `units.length`."
        )
    if not units.length:
        raise values.error(
            "weir",
            "the unit of the weir's dimensions is not stated",
            f"Add `length` to `units`, as one of {', '.join(METRES)}.",
        )
    if mixture.volumes is None:
        raise values.error(
            "weir",
            "Francis's formula needs the volume of the liquid",
            "Give each component its `molar_volume`, in cm3/mol.",
        )
    diameter, length, height = (weir[key] * METRES[units.length] for key in _DIMENSIONS)
    discharge = FRANCIS * length * SECONDS[units.time]
    return FrancisWeir(math.pi / 4 * diameter**2, height, discharge, mixture.volumes * MOLES[units.amount])


def _by_stage(values: Group, key: str) -> Array:
    given = values[key] or {"still": 0.0, "tray": 0.0}
    return np.array([given["still"], *[given["tray"]] * values["trays"]])


def _vapour_holdup(values: Group, holdup: Array) -> Array | None:
    vapour = np.append(_by_stage(values, "vapour_holdup"), 0.0)
    if vapour.any() and not values["holdup"]:
        raise values.error(
            "vapour_holdup",
            "`holdup` is missing",
            "Add it, or remove `vapour_holdup`, which a steady state does not depend on.",
        )
    if (vapour > _MOST_VAPOUR * holdup).any():
        cause = f"a stage would hold over {_MOST_VAPOUR} times as much vapour as liquid"
        raise values.error(
            "vapour_holdup", cause, "Give it as an amount, like `holdup`, which may not be 0 there."
        )
    return vapour if vapour.any() else None


def _heat_loss(values: Group, properties: Properties) -> Array:
    loss = _by_stage(values, "heat_loss")
    if loss.any() and properties.enthalpy is None:
        remedy = "Give every component its `cp`, and do not assume constant molar flow."
        raise values.error("heat_loss", "a `heat_loss` needs an energy balance", remedy)
    return loss * properties.mixture.units.heat


def _levels(values: Group, feed: Feed | None, vapour: float, reflux: float) -> LevelControl | None:
    gains = values["level_control"]
    if feed is None or not isinstance(gains, Group):
        return None
    if values["holdup"] and values["holdup"]["drum"] == 0:
        cause = "a drum of negligible holdup has no level for a proportional controller to act on"
        raise values.error("level_control", cause, "Give `holdup.drum`, or write `level_control: perfect`.")
    return LevelControl(gains["drum"], gains["still"], reflux, vapour - reflux, feed.rate - vapour + reflux)


def _from_reflux_and_distillate(values: Group, feed: Feed) -> tuple[Operation, float]:
    """The operation with the boil-up of constant molar flow, and the distillate that it is meant to give."""
    reflux, ratio, distillate = (values[key] for key in REFLUX_KEYS)
    if (
        [reflux, ratio, distillate].count(None) != 1
        or reflux == math.inf
        or (ratio == 0 and distillate is None)
    ):
        remedy = (
            "Give `boilup` or `duty` with one of `reflux`, `reflux_ratio` and `distillate`, or two of those."
        )
        raise values.error("feed", "a steady state needs two settings", remedy)
    distillate = reflux / ratio if distillate is None else distillate
    reflux = ratio * distillate if reflux is None else reflux
    if not 0 < distillate < feed.rate:
        cause = f"a distillate of {distillate:.6g} cannot come from a feed of {feed.rate:.6g}"
        raise values.error("distillate", cause, "Keep it above 0 and below the feed rate.")
    boilup = reflux + distillate - ((1 - feed.quality) * feed.rate if feed.stage else 0.0)
    if boilup <= 0:
        cause = "the feed alone brings more vapour than the reflux and the distillate take"
        raise values.error("feed", cause, "Raise the reflux, or the feed's `quality`.")
    return Operation(RefluxRate(reflux), boilup, None, feed), distillate


def _check_products(values: Group, operation: Operation, vapour: float, reflux: float) -> None:
    """At constant molar flow the steady products are known beforehand."""
    assert operation.feed is not None
    policy = operation.reflux
    if isinstance(policy, DistillateRate | RefluxRate) and policy.rate > vapour * (1 + 1e-12):
        key = "reflux" if isinstance(policy, RefluxRate) else "distillate"
        cause = (
            f"a {key} of {policy.rate:.6g} is more than the {vapour:.6g} of vapour that reaches the condenser"
        )
        raise values.error(key, cause, "Lower it, or raise `boilup`.")
    if vapour - reflux > operation.feed.rate * (1 + 1e-12):
        cause = f"the still would run dry: a distillate of {vapour - reflux:.6g} is more than the feed"
        raise values.error("boilup", cause, "Lower `boilup`, or raise the reflux.")
