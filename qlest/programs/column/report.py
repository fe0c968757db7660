"""What the parts of a `column` report share: its opening, stage profiles, and the formats of numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from qlest.distillation.balances import Flows
from qlest.distillation.plant import Column, DistillateRate, Operation, PurityControl, RefluxRate
from qlest.distillation.weirs import FrancisWeir
from qlest.errors import counted
from qlest.numerics.arrays import Array
from qlest.programs.column.deck import ColumnSpec
from qlest.programs.column.mixture import Mixture
from qlest.programs.column.units import PASCALS
from qlest.report.layout import block, bound, fixed, general, labelled, scientific, table_lines
from qlest.report.marks import Within, path, within
from qlest.report.panels import Panel, Series
from qlest.report.result import Table

SPLIT_WARNING = (
    "the activity model predicts that the liquid splits into two phases, which this model does not follow"
)
# The closures that are reached by rounding and the integrator's error alone, and are printed as bounds.
MOLE_CLOSURE, ENERGY_CLOSURE = 1e-9, 1e-6
# What the printed numbers are good to, at any tolerance: a share of their scale, and of a trace itself.
_GOOD_TO, _TRACE_GOOD_TO = 2e-6, 2e-2
_FRACTIONS = ("x_", "y_", "xD_", "xB_")
_FLOWS = ("liquid", "vapour", "boilup", "reflux", "distillate", "bottoms", "rate")
_AMOUNTS = ("collected", "initial", "fed", "distilled", "drained", "final")


def description(spec: ColumnSpec) -> Iterator[str]:
    """The opening of the report: the mixture and the column."""
    mixture, units = spec.mixture, spec.mixture.units
    rows = [("Components", ", ".join(mixture.names)), ("Equilibrium", mixture.model)]
    named = [units.amount, units.time] if spec.case else []
    if mixture.has_temperature:
        points = units.reading(
            mixture.equilibrium.bubble(np.eye(len(mixture.names)), mixture.pressure).temperature
        )
        rows.append(("Pressure", f"{general(mixture.pressure / PASCALS[units.pressure])} {units.pressure}"))
        rows.append(("Boiling points", f"{', '.join(fixed(t, 2) for t in points)} {units.temperature}"))
        named += [units.temperature, units.pressure]
    if spec.case:
        column, feed = spec.case.column, spec.case.operation.feed
        fed = f"fed on stage {feed.stage}" if feed else "run as a batch"
        rows.append(("Column", f"still (stage 0), {counted(len(column.holdup) - 2, 'tray')} and drum, {fed}"))
        rows.append(("Energy balance", column.energy))
        if column.vapour_holdup is not None:
            rows.append(("Vapour held", f"{general(column.vapour_holdup.sum())} {units.amount} in all"))
        if isinstance(column.weir, FrancisWeir):
            rows.append(("Weirs", "Francis's formula, from their dimensions"))
        rows.append(("Units", ", ".join(named + [units.energy] * bool(column.enthalpy))))
    yield ""
    yield from labelled(rows)


def settings(mixture: Mixture, operation: Operation) -> str:
    """`reflux ratio 3, boil-up 10`."""
    policy, feed = operation.reflux, operation.feed
    if isinstance(policy, RefluxRate | DistillateRate):
        text = f"{'reflux' if isinstance(policy, RefluxRate) else 'distillate'} {general(policy.rate)}"
    elif isinstance(policy, PurityControl):
        text = f"{mixture.names[policy.component]} controlled toward {general(policy.target)}"
    else:
        text = "total reflux" if policy.ratio == math.inf else f"reflux ratio {general(policy.ratio)}"
    if operation.duty:
        text += f", duty {general(operation.duty / mixture.units.heat)}"
    elif operation.boilup:
        text += f", boil-up {general(operation.boilup)}"
    if feed:
        z = ", ".join(map(general, feed.composition))
        text += f", feed {general(feed.rate)} of ({z}) with q = {general(feed.quality)}"
    return text


def by_component(prefix: str, mixture: Mixture, x: Array) -> dict[str, Any]:
    """A column for each component, named like `xD_hexane`."""
    return {f"{prefix}_{name}": x[..., i][()] for i, name in enumerate(mixture.names)}


def profile_table(
    mixture: Mixture, column: Column, streams: Flows, with_holdup: bool = True
) -> dict[str, Any]:
    """A row for each vessel, from the still up. The last is the drum, whose liquid is the reflux."""
    table: dict[str, Any] = {"stage": np.arange(len(streams.x))}
    if mixture.has_temperature:
        table["T"] = mixture.units.reading(streams.temperature)
        table["P"] = column.pressure / PASCALS[mixture.units.pressure]
    if with_holdup:
        table["holdup"] = streams.holdup
    table |= {"liquid": streams.liquid, "vapour": np.append(streams.vapour, np.nan)}
    y = np.vstack([streams.y, np.full(len(mixture.names), np.nan)])
    return table | by_component("x", mixture, streams.x) | by_component("y", mixture, y)


def profile_lines(heading: str, table: Table, flow_scale: float) -> Iterator[str]:
    """From the top down, as the column stands."""
    rows = {name: np.asarray(values)[::-1] for name, values in table.items()}
    rows["stage"] = np.array(["drum", *map(str, rows["stage"][1:-1]), "still"])
    return block(heading, lines(rows, flow_scale))


def profile_panels(mixture: Mixture, title: str, table: Table) -> list[Panel]:
    """Composition and temperature against the stage."""
    stage, axis = table["stage"], "stage (0 is the still)"
    liquids = [Series(name, stage, table[f"x_{name}"]) for name in mixture.names]
    panels = [Panel(axis, "mole fraction in the liquid", liquids, title=title)]
    if mixture.has_temperature:
        label = f"T ({mixture.units.temperature})"
        panels.append(Panel(axis, label, [Series(label, stage, table["T"])], title=title))
    return panels


def closure_lines(moles: float, energy: float | None, exact: bool) -> Iterator[str]:
    """`exact` is whether the energy balance is the full one, which should close."""
    rows: list[tuple[str, str]] = [
        (path("Mole balance, worst component"), f"{bound(moles, MOLE_CLOSURE)} of the amount put in")
    ]
    if energy is not None:
        if exact or energy < 100 * ENERGY_CLOSURE:
            rows.append((path("Energy balance"), f"{bound(energy, ENERGY_CLOSURE)} of the heat supplied"))
        else:
            share = within(f"{scientific(energy, 1)} of the heat supplied", Within(relative=0.05))
            rows.append(("Energy balance", share))
    return block("Closure", labelled(rows))


def fraction(value: float) -> str:
    """Six decimals, or three digits of a trace."""
    return scientific(value, 2) if 1e-8 < value < 0.9995e-4 else fixed(value, 6)


def lines(table: Table, flow_scale: float = 0.0, amount_scale: float = 0.0) -> Iterator[str]:
    """Each column in the format that its name calls for. No flow or amount shows more than six digits of
    its scale, so one that should be 0 shows no noise.
    """
    formats: dict[str, Callable[[Any], str]] = {}
    marks = {}
    for name, values in table.items():
        if name.startswith(_FRACTIONS):
            formats[name] = fraction
            marks[name] = Within(_GOOD_TO, cap=_TRACE_GOOD_TO)
        elif name in ("T", "TD", "TB"):
            formats[name] = lambda value: fixed(value, 3)
        elif name in ("t", "start", "end", "P", "holdup"):
            formats[name] = general
        elif np.asarray(values).dtype.kind == "f":
            scale = flow_scale if name in _FLOWS else amount_scale if name in _AMOUNTS else 0.0
            formats[name] = _six_digits(np.append(values, scale))
            marks[name] = Within(_GOOD_TO * np.nanmax(np.abs(np.append(values, scale))))
    return table_lines(table, formats, within=marks)


def _six_digits(values: Sequence[float] | Array) -> Callable[[float], str]:
    """A format with six digits for the largest value, and as many decimals for the rest."""
    largest = float(np.nanmax(np.abs(values))) or 1.0
    decimals = 5 - math.floor(math.log10(largest) + 1e-6) if math.isfinite(largest) else 0
    if -3 <= decimals <= 10:
        return lambda value: fixed(value, max(decimals, 0))
    return lambda value: scientific(round(value, decimals))
