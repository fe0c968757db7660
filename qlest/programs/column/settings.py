"""A `column` deck's settings and phases: heat, reflux, feed, and what ends a phase."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from qlest.deck.kinds import Group
from qlest.distillation.enthalpy import Enthalpy
from qlest.distillation.plant import (
    Column,
    DistillateRate,
    Feed,
    Operation,
    PurityControl,
    RefluxPolicy,
    RefluxRate,
    RefluxRatio,
)
from qlest.distillation.schedule import Goal, Phase
from qlest.errors import DeckError, Place, SolverError, quoted
from qlest.numerics.arrays import Array
from qlest.programs.column.keys import GAIN, STEADY, TURNOVERS
from qlest.programs.column.mixture import Mixture

REFLUX_KEYS = ("reflux", "reflux_ratio", "distillate")
TOTAL_REFLUX = RefluxRatio(math.inf)


class Properties(NamedTuple):
    """What the settings are read against. `enthalpy` is None at constant molar flow."""

    mixture: Mixture
    enthalpy: Enthalpy | None
    pressure: Array

    def saturated(self, z: Array, stage: int, place: Place | None = None) -> tuple[float, float]:
        """The mixture's enthalpy at its bubble and its dew point there; 0 at constant molar flow."""
        try:
            return self.enthalpy.saturated(z, self.pressure[stage]) if self.enthalpy else (0.0, 0.0)
        except SolverError as error:
            raise DeckError(error.cause, error.remedy, place) from None


def read_feed(given: Group, before: Feed | None, properties: Properties) -> Feed:
    """The deck's feed, or a phase's change to the feed `before`."""
    if before is None:
        for key in "stage", "rate", "composition":
            if given[key] is None:
                raise given.error(
                    key, f"`feed.{key}` is missing", "A feed needs its stage, rate and composition."
                )
        if given["stage"] > len(properties.pressure) - 2:
            cause = f"there is no stage {given['stage']}: the top one is {len(properties.pressure) - 2}"
            raise given.error("stage", cause, "Count upward from the still, which is stage 0.")
        if given["rate"] == 0:
            raise given.error("rate", "the feed rate is 0", "Give a rate, or remove `feed` for a batch.")
        before = Feed(given["stage"], given["rate"], properties.pressure, 1.0)
    rate = before.rate if given["rate"] is None else given["rate"]
    quality = before.quality if given["quality"] is None else given["quality"]
    z = before.composition
    if given["composition"] is not None:
        z = properties.mixture.fractions(given["composition"], "feed.composition", given.place("composition"))
    liquid, vapour = properties.saturated(z, before.stage, given.start)
    return Feed(before.stage, rate, z, quality, quality * liquid + (1 - quality) * vapour)


def changed(
    before: Operation | None, layers: Sequence[Group], feed: Feed | None, properties: Properties
) -> Operation:
    """The operation after each of `layers` has replaced the settings that it states."""
    reflux, boilup, duty = (before.reflux, before.boilup, before.duty) if before else (None, None, None)
    for layer in layers:
        if heat := _one_of(layer, ("boilup", "duty")):
            if heat == "duty" and properties.enthalpy is None:
                remedy = "At constant molar flow, give `boilup`."
                raise layer.error("duty", "a `duty` needs an energy balance", remedy)
            boilup, duty = layer["boilup"], layer["duty"] and layer["duty"] * properties.mixture.units.heat
        if key := _one_of(layer, (*REFLUX_KEYS, "purity")):
            reflux = _policy(key, layer)
    if before is None and boilup is None and duty is None:
        raise DeckError("nothing boils the still", "Give `boilup` or `duty`.", layers[-1].start)
    if reflux is None:
        remedy = "Give `reflux` (a rate, or `total`), `reflux_ratio` or `distillate`."
        raise DeckError("the reflux is not set", remedy, layers[-1].start)
    return Operation(reflux, boilup, duty, feed)


def nominal_flows(operation: Operation, composition: Array, properties: Properties) -> tuple[float, float]:
    """The vapour to the condenser and the reflux: exact at constant molar flow, and otherwise near."""
    vapour = operation.boilup
    if vapour is None:
        assert operation.duty is not None
        liquid, boiled = properties.saturated(composition, 0)
        if not boiled > liquid:
            raise DeckError("the mixture has no positive heat of vaporisation", "Check `cp` and its unit.")
        vapour = operation.duty / (boiled - liquid)
    feed, policy = operation.feed, operation.reflux
    if feed and feed.stage:
        vapour += (1 - feed.quality) * feed.rate
    if isinstance(policy, RefluxRate | DistillateRate):
        return vapour, policy.rate if isinstance(policy, RefluxRate) else vapour - policy.rate
    assert isinstance(policy, RefluxRatio)
    return vapour, vapour - vapour / (1 + policy.ratio)


def read_phases(
    given: Sequence[Group], operation: Operation, column: Column, properties: Properties
) -> tuple[Phase, ...]:
    """Each phase keeps the settings of the one before; the first, those of the `operation`."""
    phases = []
    for values in given:
        feed = operation.feed
        if values["feed"]:
            if feed is None:
                remedy = "Describe the feed at the top of the deck; a phase only changes it."
                raise values.error("feed", "the column has no feed to change", remedy)
            feed = read_feed(values["feed"], feed, properties)
        operation = changed(operation, [values], feed, properties)
        if values.given("purity"):
            control = _control(values, column, properties.mixture)
            operation = Operation(control, operation.boilup, operation.duty, feed)
        elif values["controller"]:
            raise values.error("controller", "there is no `purity` to control", "Add it to this phase.")
        phases.append(_phase(values, operation, properties.mixture))
    return tuple(phases)


def _one_of(values: Group, keys: Sequence[str]) -> str | None:
    stated = [key for key in keys if values.given(key)]
    if len(stated) > 1:
        cause = f"`{stated[0]}` and `{stated[1]}` cannot both be set here"
        raise values.error(stated[1], cause, "Remove one; in a section, `null` removes an inherited key.")
    return stated[0] if stated else None


def _policy(key: str, values: Group) -> RefluxPolicy:
    if key == "purity" or values[key] == math.inf:  # a controller is added once the column is known
        return TOTAL_REFLUX
    if key == "reflux_ratio":
        return RefluxRatio(values[key])
    return RefluxRate(values[key]) if key == "reflux" else DistillateRate(values[key])


def _control(values: Group, column: Column, mixture: Mixture) -> PurityControl:
    name, target = next(iter(values["purity"].items()), ("", 1.0))
    if len(values["purity"]) != 1 or target == 1:
        cause = "the reflux can hold one mole fraction, below 1"
        raise values.error("purity", cause, f"Write, say, `purity: {{{mixture.names[0]}: 0.95}}`.")
    tuning = values["controller"] or {"gain": GAIN, "integral_time": None}
    integral_time = tuning["integral_time"] or float(TURNOVERS * column.holdup[1:].sum() / column.flow_scale)
    return PurityControl(mixture.index(name, values.place("purity")), target, tuning["gain"], integral_time)


def _phase(values: Group, operation: Operation, mixture: Mixture) -> Phase:
    until, name = values["until"], values["name"] or ""
    controlled = isinstance(operation.reflux, PurityControl)
    closed = operation.reflux in (TOTAL_REFLUX, DistillateRate(0.0))
    can_settle = closed or operation.feed is not None
    if isinstance(until, Group):
        if until["reflux_ratio"] and not controlled:
            cause = "only a phase that holds a `purity` can end on its reflux ratio"
            raise until.error("reflux_ratio", cause, "To set the ratio, move it out of `until`.")
        phase = Phase(name, operation, until["time"], until["steady"], tuple(_goals(until, mixture)))
    else:
        phase = Phase(name, operation, None, STEADY if until or can_settle else None, ())
    if phase.is_open and not controlled:
        remedy = "Add, say, `until: {time: 30}`, `{amount: 10}` or `{distillate_falls_to: {NAME: 0.9}}`."
        raise values.error("until", f"the phase {quoted(name) + ' ' if name else ''}has no end", remedy)
    if phase.steady and not can_settle:
        cause = "a batch that is drawn from never becomes steady"
        raise values.error("until", cause, "Write `reflux: total`, or end on a time, an amount or a purity.")
    return phase


def _goals(until: Group, mixture: Mixture) -> Iterator[Goal]:
    for key in "amount", "still_amount", "reflux_ratio":
        if until[key]:
            yield Goal(key, until[key], rising=key != "still_amount")
    for key in until:
        if key.endswith("_to") and until[key]:
            for name, value in until[key].items():
                component = mixture.index(name, until[key].place(name))
                yield Goal(key.split("_")[0], value, rising="rises" in key, component=component)
