"""The chosen cells as numbers, in one column for each name."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.deck.data.body import Body
from qlest.deck.data.grid import Options, Remarks, TextColumn
from qlest.deck.data.numbers import as_numbers, doubt_gap_codes, doubt_percentages, without_limits
from qlest.deck.data.series import ColumnSet
from qlest.deck.data.times import as_elapsed
from qlest.errors import DeckError, Place


class Allowed(NamedTuple):
    """The names whose cells may hold more than a finite number."""

    censored: Collection[str]
    infinite: Collection[str]


class Converted(NamedTuple):
    values: Mapping[str, NDArray[np.float64]]
    censored: Mapping[str, NDArray[np.int8]]
    gaps: Mapping[str, int]


def convert(
    body: Body,
    series: Sequence[ColumnSet],
    allowed: Allowed,
    options: Options,
    named_at: Place,
    remarks: Remarks,
) -> Converted:
    """The series one below the other. A name has NaN in the rows of a series that lacks it."""
    if body.decimal == "comma":
        remarks.note("The numbers have decimal commas.")
    lengths = [len(each.rows) for each in series]
    first = {name: at for each in reversed(series) for name, at in each.positions.items()}
    values, censored, gaps = {}, {}, {}
    for name in sorted(first, key=first.__getitem__):
        text = TextColumn.stacked(
            [body.columns[each.positions[name]].take(each.rows) for each in series if name in each.positions]
        )
        own = np.repeat([name in each.positions for each in series], lengths)
        if name in allowed.censored:
            text, sides = without_limits(text, options.missing)
            if sides.any():
                censored[name] = np.zeros(len(own), np.int8)
                censored[name][own] = sides
        if first[name] in body.timed:
            numbers = as_elapsed(text, body.timed[first[name]], options, named_at, remarks)
        else:
            numbers = as_numbers(text, body.decimal, options.missing, name in allowed.infinite)
            doubt_gap_codes(text, numbers, remarks)
            doubt_percentages(text, remarks)
        values[name] = np.full(len(own), np.nan)
        values[name][own] = numbers
        gaps[name] = int(np.isnan(numbers).sum())
    if (options.time_unit or options.time_origin) and not body.timed:
        cause = "`time_unit` and `time_origin` are for dates and clock times, and the table has none"
        remedy = "Remove them to use the numbers as they stand, or save serial numbers as dates."
        raise DeckError(cause, remedy, named_at)
    return Converted(values, censored, gaps)
