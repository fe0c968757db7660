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
    francis_time,
    weir_flows,
)
from qlest.distillation.schedule import Phase
from qlest.errors import DeckError, counted
from qlest.numerics.arrays import Array
from qlest.programs.column.keys import COLUMN_KEYS
from qlest.programs.column.mixture import PASCALS, Mixture, check_boiling, read_mixture
from qlest.programs.column.settings import (
    REFLUX_KEYS,
    Properties,
    changed,
    nominal_flows,
    read_feed,
    read_phases,
)

MAX_UNKNOWNS = 10_000  # vessels times components
# A holdup of 0 stands for this share of the still's: too little to show in any printed digit.
NEGLIGIBLE = 1e-9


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
    holdup = _holdups(values)
    column = Column(
        mixture.equilibrium,
        properties.enthalpy,
        energy,
        pressure,
        holdup,
        _efficiencies(values),
        *_weirs(values, holdup, feed, reflux if feed and reflux > 0 else vapour),
        flow_scale=vapour,
        levels=_levels(values, feed, vapour, reflux),
    )
    weir, output = values["weir"], values["output"]["t"] if values["output"] else None
    inherited = operation if distillate is None else replace(operation, boilup=None)
    return ColumnCase(
        column,
        operation,
        distillate,
        charge,
        read_phases(values["phases"] or (), inherited, column, properties),
        has_holdup=values["holdup"] is not None,
        weir_flow_given=bool(weir and weir["flow"]),
        weir_time_given=bool(weir and weir["time_constant"]),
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


def _holdups(values: Group) -> Array:
    given, trays = values["holdup"], values["trays"]
    if given is None:
        return np.ones(trays + 2)
    if trays and given["tray"] is None:
        raise values.error("holdup", "`holdup.tray` is missing", "Add it; 0 means negligible.")
    holdup = np.array([given["still"], *[given["tray"]] * trays, given["drum"]])
    return np.where(holdup > 0, holdup, NEGLIGIBLE * given["still"])


def _weirs(values: Group, holdup: Array, feed: Feed | None, reflux: float) -> tuple[Array, Array]:
    weir: Any = values["weir"] or {"flow": None, "time_constant": None}
    flow = weir_flows(weir["flow"] or reflux, feed, values["trays"])
    if weir["time_constant"] is None:
        return flow, francis_time(holdup[1:-1], flow)
    if values["holdup"] and values["holdup"]["tray"] == 0:
        cause = "trays of negligible holdup cannot have a time constant"
        raise weir.error("time_constant", cause, "Remove it, or give `holdup.tray`.")
    return flow, np.full_like(flow, weir["time_constant"])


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
