"""The steady state of a `column` deck that has a feed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from qlest.distillation.balances import Flows, flows
from qlest.distillation.equilibrium import splits
from qlest.distillation.plant import Feed, Operation
from qlest.distillation.schedule import Phase
from qlest.distillation.steady import LONGEST_TIME, resting_at, slowest_rate, steady_state
from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.programs.column import report
from qlest.programs.column.deck import ColumnCase
from qlest.programs.column.mixture import Mixture
from qlest.report.layout import block, general, labelled, wrapped
from qlest.report.result import Outcome, Table

_SHARP_SPLIT = (
    "the split is so nearly perfect that the products are determined but the profile between them is not, "
    "and it takes practically for ever to settle"
)


def solve_steady(mixture: Mixture, case: ColumnCase) -> tuple[Outcome, ColumnCase, Array]:
    """Also gives the case with the nominal flows and boil-up that were found, and what its vessels hold."""
    operation, steady = case.operation, steady_state(case.column, case.operation, case.distillate)
    if case.distillate is not None:
        operation = replace(operation, boilup=float(steady.streams.vapour[0]))
    assert operation.feed is not None
    _refuse_negative_flows(steady.streams, case.column.flow_scale)
    column, held = resting_at(case.column, steady.streams, case.weir_flow_given, case.weir_time_given)
    if (dry := np.flatnonzero(column.liquid_holdup(held) <= 0)).size:
        raise SolverError(
            f"tray {dry[0]} is dry at the steady state", "Lower `weir.flow` or `weir.time_constant`."
        )
    streams, heat_loss = flows(column, operation, held), float(np.sum(column.heat_loss))
    moles, energy = _closures(operation.feed, streams, heat_loss)
    if not (moles <= report.MOLE_CLOSURE * 100 and (energy or 0.0) <= report.ENERGY_CLOSURE):
        raise SolverError(
            "the balances of the steady state do not close", "Check the flows and the constants."
        )
    rate = slowest_rate(column, operation, held)
    sharp = (
        steady.correction > case.tolerance
        or abs(rate) * column.holdup.mean() < 10 * column.flow_scale / LONGEST_TIME
    )
    warnings = [_SHARP_SPLIT] if sharp else ["the steady state is unstable"] if rate > 0 else []
    warnings += [report.SPLIT_WARNING] * splits(column.equilibrium, streams.x, column.pressure)
    time_constant = -1 / rate if case.has_holdup and not sharp else None
    profile = report.profile_table(mixture, column, streams, case.has_holdup)
    products = _products(mixture, operation.feed, streams)
    values = _values(mixture, streams) | {"time_constant": time_constant}
    values |= {"heat_loss": heat_loss / mixture.units.heat} if heat_loss else {}

    def text() -> Iterator[str]:
        yield from block("Steady state", wrapped(report.settings(mixture, operation), "  "))
        yield from ("", *report.lines(products, column.flow_scale), "")
        yield from labelled(_summary(mixture, values))
        yield from report.profile_lines("Profile at the steady state", profile, column.flow_scale)
        yield from () if case.phases else report.closure_lines(moles, energy, exact=True)

    outcome = Outcome(
        values=values | {"mole_closure": moles, "energy_closure": energy, "iterations": steady.iterations},
        tables={"steady": profile, "products": products},
        text=text,
        panels=lambda: report.profile_panels(mixture, "Steady state", profile),
        warnings=warnings,
    )
    phases = case.phases if case.distillate is None else _with_boilup(case.phases, operation)
    return outcome, replace(case, column=column, operation=operation, phases=phases), held


def _with_boilup(phases: Sequence[Phase], found: Operation) -> tuple[Phase, ...]:
    """The phases before the first that sets the heat keep the boil-up that was found."""
    return tuple(
        phase
        if phase.operation.boilup or phase.operation.duty
        else replace(phase, operation=replace(phase.operation, boilup=found.boilup))
        for phase in phases
    )


def _refuse_negative_flows(streams: Flows, flow_scale: float) -> None:
    least = -1e-9 * flow_scale
    if streams.vapour.min() < least:
        cause = f"no vapour leaves stage {np.argmax(streams.vapour < least)}"
        raise SolverError(f"there is no steady state: {cause}", "Give the still more heat, or warm the feed.")
    if min(streams.distillate, streams.liquid[-1]) < least:
        cause = f"the drum would run dry, since only {streams.vapour[-1]:.6g} of vapour is condensed"
        raise SolverError(
            f"there is no steady state: {cause}", "Draw less from it, or give the still more heat."
        )
    if streams.liquid.min() < least:
        stage = np.flatnonzero(streams.liquid < least)[-1]
        cause = f"{f'tray {stage}' if stage else 'the still'} would run dry"
        raise SolverError(
            f"there is no steady state: {cause}", "Give the still less heat, or raise the reflux."
        )


def _closures(feed: Feed, streams: Flows, heat_loss: float) -> tuple[float, float | None]:
    products = np.array([streams.liquid[0], streams.distillate])
    moles = float(np.abs(feed.composition - products @ streams.x[[0, -1]] / feed.rate).max())
    if not (heat := streams.heat):
        return moles, None
    lost = heat.duty + feed.rate * feed.enthalpy - heat.cooling - products @ heat.liquid_enthalpy[[0, -1]]
    return moles, float(abs(lost - heat_loss) / max(abs(heat.duty), heat.cooling))


def _products(mixture: Mixture, feed: Feed, streams: Flows) -> Table:
    table = {"stream": np.array(["feed", "distillate", "bottoms"])}
    table["rate"] = np.array([feed.rate, streams.distillate, streams.liquid[0]])
    return table | report.by_component("x", mixture, np.array([feed.composition, *streams.x[[-1, 0]]]))


def _values(mixture: Mixture, streams: Flows) -> dict[str, float | None]:
    distillate, reflux = float(streams.distillate), streams.liquid[-1]
    values = {
        "distillate": distillate,
        "bottoms": streams.liquid[0],
        "reflux": reflux,
        "boilup": streams.vapour[0],
    }
    values["reflux_ratio"] = reflux / distillate if distillate > 1e-9 * reflux else None
    if heat := streams.heat:
        values |= {"duty": heat.duty / mixture.units.heat, "cooling": heat.cooling / mixture.units.heat}
    return (
        values
        | report.by_component("xD", mixture, streams.x[-1])
        | report.by_component("xB", mixture, streams.x[0])
    )


def _summary(mixture: Mixture, values: dict[str, float | None]) -> Iterator[tuple[str, str]]:
    units = mixture.units
    power = f"{units.energy}/{units.time}"
    for key, label, digits, unit in (
        ("reflux_ratio", "Reflux ratio", 6, ""),
        ("duty", "Heat to the still", 6, power),
        ("cooling", "Heat from the condenser", 6, power),
        ("heat_loss", "Heat lost from the stages", 6, power),
        ("time_constant", "Slowest time constant", 5, units.time),
    ):
        if (value := values.get(key)) is not None:
            yield label, f"{general(round(value, 9) if key == 'reflux_ratio' else value, digits)} {unit}"
