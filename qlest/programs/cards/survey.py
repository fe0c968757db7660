"""Measured values on the fixed grid of a card program."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qlest.deck.kinds import Group
from qlest.errors import DeckError, Place, counted
from qlest.formula.names import as_numbers, as_symbols, read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import Expr
from qlest.numerics.arrays import Array, Indices
from qlest.programs.cards.superposition import GridReadings

MAX_POINTS = 100_001
DEFAULT_STEPS = 100  # as in all the original runs
SAME_TIME = 1e-9  # of the whole span


class Survey(NamedTuple):
    """Row i of `values` was read at `grid[points[i]]`. It has a column for each state; NaN is missing."""

    grid: Array
    points: Indices
    values: Array

    @property
    def times(self) -> Array:
        return self.grid[self.points]

    def readings(self) -> GridReadings:
        rows, states = np.nonzero(~np.isnan(self.values))
        return GridReadings(self.points[rows], states, self.values[rows, states])


def read_survey(values: Group, states: Sequence[str], end: float | None = None) -> Survey:
    """The deck's `data`, on a grid of its `step` from t = 0 that also passes through every reading."""
    table = values["data"].read(["t"], states)
    times = table.values["t"]
    cells = np.column_stack([table.values.get(name, np.full(len(times), np.nan)) for name in states])
    rows = np.flatnonzero(~np.isnan(cells).all(axis=1))
    if not len(rows):
        wanted = " or ".join(f"`{name}`" for name in states)
        raise values.error("data", f"the data have no value of {wanted}", "Check the names of the columns.")
    last = math.inf if end is None else end * (1 + SAME_TIME)
    for row in rows[~((times[rows] >= 0) & (times[rows] <= last))]:
        if np.isnan(times[row]):
            raise DeckError(
                "the row has a value but no `t`", "Fill it in, or remove the row.", table.place(row)
            )
        cause = f"t = {times[row]:.10g} lies {'before 0' if times[row] < 0 else 'beyond `end`'}"
        raise DeckError(cause, "Count t from the point where `initial` holds.", table.place(row))
    rows = rows[np.argsort(times[rows], kind="stable")]
    times, cells = times[rows], cells[rows]
    if times[-1] == 0:
        raise values.error("data", "every reading is at t = 0", "Add later readings.")
    grid = _grid(values, times, end or times[-1])
    return Survey(grid, np.searchsorted(grid, times - SAME_TIME * grid[-1]), cells)


def require_readings(values: Group, survey: Survey, unknowns: int) -> None:
    """The start is known, so readings there say nothing of the unknowns."""
    count = int(np.count_nonzero(survey.readings().points))
    if count < unknowns:
        cause = f"{counted(count, 'reading')} after t = 0 cannot determine {unknowns} unknowns"
        raise values.error("data", cause, "Give at least as many readings as unknowns.")


def _grid(values: Group, times: Array, end: float) -> Array:
    step = values["step"] or end / DEFAULT_STEPS
    if max(end / step, len(times)) > MAX_POINTS:
        cause = f"the grid would have more than the limit of {MAX_POINTS} points"
        raise values.error("step", cause, "Lengthen `step`, or use fewer readings.")
    even = step * np.arange(math.ceil(end / step))
    grid = np.unique(np.minimum(np.concatenate([even, times, [end]]), end))
    return grid[np.diff(grid, prepend=-np.inf) > SAME_TIME * end]


def read_rates(
    formulas: Mapping[str, str], unknowns: Sequence[str], known: Mapping[str, float]
) -> list[Expr]:
    """A program's own model, given as the formula of each state's rate."""
    names = as_numbers(known) | as_symbols(*formulas, *unknowns)
    return [read_formula(Source(text, Place("the model")), names) for text in formulas.values()]
