"""`column`: phase equilibrium, the steady state of a column, and its history through a schedule."""

from __future__ import annotations

from collections.abc import Iterator

from qlest.errors import SolverError
from qlest.programs.base import Context, Program
from qlest.programs.column.deck import ColumnSpec, read
from qlest.programs.column.keys import KEYS
from qlest.programs.column.report import description
from qlest.programs.column.solve_equilibrium import solve_equilibrium
from qlest.programs.column.solve_history import solve_history
from qlest.programs.column.solve_steady import solve_steady
from qlest.report.result import Outcome


def solve(spec: ColumnSpec, context: Context[ColumnSpec]) -> Outcome:
    """Equilibrium, steady state and history in turn, as far as the deck asks and they succeed."""
    parts = [Outcome(text=lambda: description(spec))]
    try:
        for part in _parts(spec):
            parts.append(part)
    except SolverError as error:
        parts.append(Outcome(failure=error))
    # Later parts come first, so that the table which CSV takes by default is the main result.
    return Outcome(
        values={name: value for part in parts for name, value in part.values.items()},
        tables={name: table for part in reversed(parts) for name, table in part.tables.items()},
        text=lambda: (line for part in parts for line in part.text()),
        panels=lambda: [panel for part in parts for panel in part.panels()],
        warnings=list(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        failure=parts[-1].failure,
    )


def _parts(spec: ColumnSpec) -> Iterator[Outcome]:
    yield solve_equilibrium(spec)
    if case := spec.case:
        if case.charge is None:
            outcome, case, held = solve_steady(spec.mixture, case)
            yield outcome
        else:
            held = case.column.filled(case.column.holdup, case.charge)
        if case.phases:
            yield solve_history(spec.mixture, case, held)


PROGRAM = Program(
    about="Distillation in a tray column with a still, a total condenser and a reflux drum. Stages count "
    "upward from the still, which is stage 0. Every deck gives `components`.\n\n"
    "For equilibrium alone, add `bubble`, `dew` or `txy`.\n\n"
    "For a batch, add `trays`, `holdup`, `charge`, `boilup` or `duty`, and `phases`, such as "
    "[{reflux: total}, {reflux_ratio: 3, until: {amount: 30}}].\n\n"
    "For a continuous column at steady state, add `trays`, `feed`, `boilup` or `duty`, and the reflux. "
    "With `holdup` and `phases`, such as [{feed: {rate: 1.1}, until: {time: 500}}], it then meets steps.",
    keys=KEYS,
    read=read,
    solve=solve,
    path_is_result=lambda spec: False,
)
