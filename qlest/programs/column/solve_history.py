"""The phases of a `column` deck: histories, cuts and balances."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from qlest.distillation.history import PhaseResult, TimeSeries, simulate
from qlest.errors import SolverError, quoted
from qlest.numerics.arrays import Array
from qlest.programs.column import endings, report
from qlest.programs.column.deck import ColumnCase
from qlest.programs.column.keys import MAX_POINTS
from qlest.programs.column.mixture import Mixture
from qlest.report.layout import block, general, labelled, wrapped
from qlest.report.marks import path
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome, Table

MAX_STORED = 3_000_000  # printed times of a phase, times its unknowns


def solve_history(mixture: Mixture, case: ColumnCase, held: Array) -> Outcome:
    """From the amounts `held` in each vessel. A failure keeps the history up to the stop."""
    column = case.column
    most = min(MAX_POINTS, MAX_STORED // held.size)
    results = simulate(column, case.phases, held, partial(_printed, case.output, most), case.tolerance)
    results, failure, warnings = _judged(mixture, case, results)
    if isinstance(case.output, float) and any(e.duration > most * case.output for e in results):
        warnings.append(f"only the first {most} times of a phase are printed: give `output` a longer step")
    done = results[:-1] if failure else results
    balance, moles, energy = _balances(mixture, case, held, results)
    exact = column.energy == "full"
    if not failure and not (moles <= case.tolerance and (not exact or (energy or 0) <= 10 * case.tolerance)):
        failure = SolverError("the balances do not close", "Check the constants, and the history for a jump.")
    history = _history(mixture, case, results, printed_only=True)
    profiles = [report.profile_table(mixture, column, result.profile) for result in results]
    cuts = _cuts(mixture, done, complete=not failure)
    numbered = [{"phase": np.full(len(held), number), **table} for number, table in enumerate(profiles, 1)]
    tables = {"solution": history, "cuts": cuts, "profiles": _joined(numbered), "balance": balance}
    last = results[-1].curves
    values = {"t": last.t[-1], "mole_closure": moles, "energy_closure": energy}

    def text() -> Iterator[str]:
        for number, (result, profile) in enumerate(zip(results, profiles, strict=True), 1):
            rows = {name: cells[history["phase"] == number] for name, cells in history.items()}
            yield from _phase_lines(mixture, case, number, result, rows, number <= len(done))
            heading = f"Profile at t = {general(result.curves.t[-1])}"
            yield from (
                report.profile_lines(heading, profile, column.flow_scale) if number <= len(done) else ()
            )
        yield from (
            block("Distillate" if case.operation.feed else "Cuts", report.lines(cuts))
            if len(cuts["cut"])
            else ()
        )
        yield from block(
            f"Amounts ({mixture.units.amount})", report.lines(balance, amount_scale=held.sum(axis=0).max())
        )
        yield from _heat_lines(mixture, results) if column.enthalpy else ()
        yield from report.closure_lines(moles, energy, exact)

    def panels() -> list[Panel]:
        title = f"At t = {general(last.t[-1], 4)} {mixture.units.time}"
        curves = _history(mixture, case, results, printed_only=False)
        return _history_panels(mixture, curves) + report.profile_panels(mixture, title, profiles[-1])

    return Outcome(values, tables, text, panels, warnings, failure)


def _printed(output: Sequence[float] | float | None, most: int, start: float) -> Array | None:
    if isinstance(output, float):
        output = (output * (math.ceil(start / output) + np.arange(most, dtype=float))).tolist()
    return None if output is None else np.array([t - start for t in output if t > start])


def _judged(
    mixture: Mixture, case: ColumnCase, results: list[PhaseResult]
) -> tuple[list[PhaseResult], SolverError | None, list[str]]:
    """The results up to the first that failed, that failure, and the warnings."""
    warnings = [report.SPLIT_WARNING] * any(result.splits for result in results)
    for number, result in enumerate(results, 1):
        name = f"phase {number}" + (f" ({quoted(result.phase.name)})" if result.phase.name else "")
        if error := endings.failure(mixture, case.column, result, case.tolerance):
            return results[:number], SolverError(f"{name}: {error.cause}", error.remedy), warnings
        warnings += [f"{name}: {warning}" for warning in endings.warnings(mixture, result)]
    return results, None, warnings


def _joined(tables: Sequence[Table]) -> dict[str, Any]:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _history(
    mixture: Mixture, case: ColumnCase, results: Sequence[PhaseResult], printed_only: bool
) -> dict[str, Any]:
    """Where one phase meets the next there is a row for each, since the flows jump."""
    tables = []
    for number, result in enumerate(results, 1):
        c = result.curves
        c = TimeSeries._make(np.asarray(values)[c.printed] for values in c) if printed_only else c
        table = {"t": c.t, "phase": np.full(len(c.t), number)}
        table |= report.by_component("xD", mixture, c.x[:, 1]) | report.by_component("xB", mixture, c.x[:, 0])
        if mixture.has_temperature:
            table["TB"], table["TD"] = mixture.units.reading(c.temperature).T
        table |= {"boilup": c.boilup, "reflux": c.reflux, "distillate": c.distillate}
        if case.operation.feed:
            table |= {"bottoms": c.bottoms, "still": c.holdup[:, 0], "drum": c.holdup[:, 1]}
        else:
            table |= {"collected": c.collected.sum(axis=1), "still": c.holdup[:, 0]}
        if case.column.enthalpy:
            table |= {"duty": c.duty / mixture.units.heat, "cooling": c.cooling / mixture.units.heat}
        tables.append(table)
    return _joined(tables)


def _cuts(mixture: Mixture, results: Sequence[PhaseResult], complete: bool) -> dict[str, Any]:
    """Each phase's distillate, and what a finished batch leaves in the still and above it."""
    rows = [
        (result.phase.name or f"phase {number}", result.curves.t[0], result.curves.t[-1], result.cut)
        for number, result in enumerate(results, 1)
        if result.has_cut
    ]
    if complete and not results[-1].phase.operation.feed:
        held = results[-1].held
        rows += [
            ("left in the still", np.nan, np.nan, held[0]),
            ("trays and drum", np.nan, np.nan, held[1:].sum(axis=0)),
        ]
    names, starts, ends, amounts = (np.array([row[i] for row in rows]) for i in range(4))
    amounts = amounts.reshape(len(rows), len(mixture.names))
    table = {"cut": names.astype(str), "start": starts, "end": ends, "amount": amounts.sum(axis=1)}
    return table | report.by_component("x", mixture, amounts / table["amount"][:, None])


def _balances(
    mixture: Mixture, case: ColumnCase, held: Array, results: Sequence[PhaseResult]
) -> tuple[Table, float, float | None]:
    """Where each component went, and the shares of the moles and of the heat that are not accounted for."""
    fed, distilled, bottoms = np.sum([(e.fed, e.cut, e.bottoms) for e in results], axis=0)
    initial, final = held.sum(axis=0), results[-1].held.sum(axis=0)
    table = {"component": np.array(mixture.names), "initial": initial, "fed": fed, "distilled": distilled}
    table |= {"drained": bottoms, "final": final}
    if not case.operation.feed:
        del table["fed"], table["drained"]
    moles = float(np.abs(initial + fed - distilled - bottoms - final).max() / (initial + fed).sum())
    supplied, removed, carried, brought, stored, lost = np.sum([result.heats for result in results], axis=0)
    if not case.column.enthalpy or not supplied:
        return table, moles, None
    return table, moles, float(abs((supplied + brought - removed - carried - stored - lost) / supplied))


def _phase_lines(
    mixture: Mixture, case: ColumnCase, number: int, result: PhaseResult, rows: Table, completed: bool
) -> Iterator[str]:
    heading = ": ".join(filter(None, (f"Phase {number}", result.phase.name)))
    yield from ("", *wrapped(heading), *wrapped(report.settings(mixture, result.phase.operation), "  "))
    if completed:
        end = f"t = {general(result.curves.t[-1])} {mixture.units.time}"
        yield from wrapped(f"ends at {end}, when {endings.ending_text(mixture, result)}", "  ")
        yield from path(endings.control_lines(mixture, result))
    else:
        yield "  FAILED: this is the history up to the stop"
    qualities = [name for name in rows if name.startswith(("xD_", "xB_", "TB", "TD"))]
    for names in qualities, [name for name in rows if name not in ("t", "phase", *qualities)]:
        yield ""
        yield from report.lines(
            {name: rows[name] for name in ("t", *names)}, case.column.flow_scale, case.column.holdup[0] / 10
        )


def _heat_lines(mixture: Mixture, results: Sequence[PhaseResult]) -> Iterator[str]:
    supplied, removed, *_, lost = np.sum([result.heats for result in results], axis=0) / mixture.units.heat
    rows = [("To the still", general(supplied)), ("From the condenser", general(removed))]
    rows += [("Lost from the stages", general(lost))] if lost else []
    return block(f"Heat ({mixture.units.energy})", labelled(rows))


def _history_panels(mixture: Mixture, curves: Table) -> list[Panel]:
    units = mixture.units
    drum, still = ({name: f"{end}_{name}" for name in mixture.names} for end in ("xD", "xB"))
    flows = {"boil-up": "boilup"} | {name: name for name in ("reflux", "distillate", "bottoms")}
    plots = {
        "mole fraction in the distillate": drum,
        "mole fraction in the still": still,
        f"flow ({units.amount}/{units.time})": flows,
        f"amount ({units.amount})": {
            "in the still": "still",
            "in the drum": "drum",
            "in the cut": "collected",
        },
        f"T ({units.temperature})": {"still": "TB", "drum": "TD"},
    }
    if len(mixture.names) == 2:  # one of the two says it all, and on its own scale
        del drum[mixture.names[1]], still[mixture.names[1]]
    panels = [
        Panel(
            f"t ({units.time})",
            axis,
            [Series(n, curves["t"], curves[k]) for n, k in keys.items() if k in curves],
        )
        for axis, keys in plots.items()
    ]
    return [panel for panel in panels if panel.series]
