"""The parts of a report that every ODE program has: the model as read, the solution table, and its curves."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qlest.deck.kinds import Group
from qlest.formula.compiler import for_arrays
from qlest.formula.parser import Source
from qlest.formula.tree import symbols
from qlest.model.notation import is_hidden
from qlest.model.scope import Scope
from qlest.model.system import System
from qlest.numerics.arrays import EPSILON, Array
from qlest.report.layout import NOISE, block, denoised, general, labelled, printable, table_lines
from qlest.report.marks import BOTH_RUNS, Within
from qlest.report.panels import Panel, Series

PLOT_POINTS = 601
MAX_OWN_PANELS = 8


def model_echo(values: Mapping[str, Any], scope: Scope) -> tuple[str, ...]:
    """The equations and conditions as typed, and the values of the constants."""
    return echo(
        [as_typed(source) for key in ("equations", "conditions") for source in values.get(key) or ()], scope
    )


def echo(statements: Sequence[str], scope: Scope) -> tuple[str, ...]:
    """The blocks that restate a model: its statements and domain, and its constants."""
    lines = [f"  {line}" for line in (*statements, *map(scope.extent, scope.domain))]
    constants = labelled((name, general(value, 10)) for name, value in scope.constants.items())
    return (*block("MODEL", lines), *(block("CONSTANTS", constants) if scope.constants else ()))


def as_typed(given: Source | Group) -> str:
    """An equation or a condition."""
    if isinstance(given, Source):
        return printable(given.text)
    constants = [f"{name} = {printable(source.text)}" for name, source in (given["steady"] or {}).items()]
    return f"steady with {', '.join(constants)}" if constants else "steady"


def solution_table(
    system: System, points: Array, rows: Array, parameters: Sequence[float] | Array = ()
) -> dict[str, Array]:
    """A column for the variable, each state and each defined quantity. `rows` is shaped (points, states)."""
    formulas = list(system.defined.values())
    defined = (
        for_arrays(formulas, *system.arguments)(points, rows.T, np.array(parameters)) if formulas else ()
    )
    names = (system.variable, *system.states, *system.defined)
    columns = zip(names, [points, *rows.T, *defined], strict=True)
    return {name: column for name, column in columns if not is_hidden(name)}


def error_table(
    system: System, points: Array, rows: Array, errors: Array, parameters: Sequence[float] | Array = ()
) -> dict[str, Array]:
    """The absolute error of each column of the solution, from that of each state."""
    errors = errors + NOISE / 100 * np.abs(rows)
    exact = solution_table(system, points, rows, parameters)
    spread = {name: np.zeros(len(points)) for name in exact} | dict(zip(system.states, errors.T, strict=True))
    values, shifts = np.column_stack([points, rows]), np.column_stack([4 * EPSILON * np.abs(points), errors])
    used = symbols(*system.defined.values())
    for j in (j for j, name in enumerate((system.variable, *system.states)) if name in used):
        shift = shifts * (np.arange(values.shape[1]) == j)
        up, down = (
            solution_table(system, v[:, 0], v[:, 1:], parameters) for v in (values + shift, values - shift)
        )
        for name in system.defined:
            # The smaller change, since one side may lie across a jump.
            spread[name] += np.nan_to_num(
                np.fmin(np.abs(up[name] - exact[name]), np.abs(down[name] - exact[name]))
            )
    return spread


def solution_marks(
    system: System, points: Array, rows: Array, allowed: Array, parameters: Sequence[float] | Array = ()
) -> dict[str, Within]:
    """What each column of the solution is good to, given the error that each state is `allowed`."""
    errors = error_table(system, points, rows, np.tile(BOTH_RUNS * allowed, (len(points), 1)), parameters)
    largest = {name: column[np.isfinite(column)].max(initial=0) for name, column in errors.items()}
    return {
        name: Within(error)
        for name, error in largest.items()
        if name != system.variable and not is_hidden(name)
    }


def solution_lines(
    table: Mapping[str, Array],
    errors: Mapping[str, Array] | None = None,
    heading: str = "SOLUTION",
    digits: int = 10,
    within: Mapping[str, Within] | None = None,
) -> Iterator[str]:
    """The table, with zero for a value that is smaller than its error. `digits` are the variable's."""
    variable = next(iter(table))
    shown = {
        name: denoised(column, 10 * errors[name]) if errors and name in errors else column
        for name, column in table.items()
    }
    return block(heading, table_lines(shown, {variable: lambda value: general(value, digits)}, within=within))


def undefined_warnings(table: Mapping[str, Array]) -> list[str]:
    variable, points = next(iter(table.items()))
    return [
        f"`{name}` has no value at {variable} = {general(points[np.isnan(column)][0])}."
        for name, column in table.items()
        if np.isnan(column).any()
    ]


def curve_panels(table: Mapping[str, Array], style: Any = "line", log_x: bool = False) -> list[Panel]:
    """A panel for each column, or for a large system one for all."""
    (variable, points), *columns = table.items()
    series = [Series(name, points, column, style) for name, column in columns]
    if len(series) > MAX_OWN_PANELS:
        return [Panel(variable, "", series, ordered=True, log_x=log_x)]
    return [Panel(variable, curve.label, [curve], log_x=log_x) for curve in series]
