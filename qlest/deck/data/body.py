"""The rows of data, gathered into columns of text."""

from __future__ import annotations

from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain, islice

import numpy as np
from numpy.typing import NDArray

from qlest.deck.data.grid import JOINT, Options, Remarks, Row, Rows, TextColumn
from qlest.deck.data.layout import MAX_PREAMBLE, Layout, is_value
from qlest.deck.data.moments import looks_like_time
from qlest.deck.data.numbers import as_numbers, decimal_mark, is_missing, looks_numeric
from qlest.deck.data.rows import DataRows
from qlest.deck.data.summaries import WithoutSummaries
from qlest.deck.data.times import date_order
from qlest.deck.data.timestamps import joined, parts_of
from qlest.errors import DeckError, Place, quoted

MAX_ROWS = 5_000_000
_BLOCK = 512  # rows held as separate strings at a time
_MAX_SPARE = 8  # columns
# NONMEM's marks of a row that is no reading, and of what a reading is of.
DOSE_MARKS = ("EVID", "MDV", "AMT")
_KIND_MARKS = ("CMT", "DVID", "YTYPE")


@dataclass(frozen=True)
class Body:
    """The text of the columns that matter, by their position."""

    layout: Layout
    options: Options
    columns: Mapping[int, TextColumn]
    lines: NDArray[np.int64]
    remarks: Remarks

    def label(self, header: str) -> TextColumn:
        """A column that rows are chosen by."""
        return self._labels[header]

    @cached_property
    def _labels(self) -> dict[str, TextColumn]:
        return {header: _filled_down(self.columns[at]) for header, at in self.layout.matches.labels.items()}

    @cached_property
    def spare(self) -> list[TextColumn]:
        """Columns that were not asked for, but may tell one kind of row from another."""
        return [self.columns[at] for at in _spare(self.layout) if at in self.columns]

    @cached_property
    def timed(self) -> dict[int, str]:
        """The columns of dates or clock times, each with its order of day, month and year."""
        timed = {}
        for at in self.layout.matches.numeric():
            filled = (cell for cell in self.columns[at].cells() if not is_missing(cell, self.options.missing))
            if looks_like_time(next(filled, "")):
                is_known = self.options.date_order or not self.options.time_unit
                timed[at] = self.options.date_order or "" if is_known else date_order(self.columns[at])
        return timed

    @cached_property
    def decimal(self) -> str:
        """The decimal mark, which all the rows show better than a few chosen ones."""
        plain = [self.columns[at] for at in self.layout.matches.numeric() if at not in self.timed]
        return self.options.decimal or decimal_mark(plain, self.layout.grid.separator)

    def constant(self, position: int, rows: Rows) -> float | None:
        """The one number that the column has in these rows, if it has no other."""
        column = self.columns[position].take(rows)
        if not all(looks_numeric(c) or is_missing(c, self.options.missing) for c in set(column.cells())):
            return None
        values = as_numbers(column, self.decimal, self.options.missing)
        distinct = np.unique(values[~np.isnan(values)])
        return float(distinct[0]) if len(distinct) == 1 else None


def gather(layout: Layout, options: Options) -> Body:
    """The text of the layout's columns. A date and its time of day become one column."""
    remarks, used, numeric = layout.remarks.copy(), layout.matches.positions(), layout.matches.numeric()
    if not used:
        return Body(layout, options, {}, np.arange(0), remarks)
    rows = DataRows(layout, options)
    readings = WithoutSummaries(rows, numeric, layout.matches.labels.values() if numeric else ())
    stream = iter(readings)
    if not (first := next(stream, None)):
        remedy = f"Put the rows below the header, within the first {MAX_PREAMBLE} lines."
        raise DeckError("the table has no rows of data", remedy, Place(layout.grid.file, layout.header_line))
    moments = {at: parts for at in numeric if (parts := parts_of(at, first[1], layout.headers))}
    in_moments = {at for parts in moments.values() for at in parts if at is not None}
    spare = [at for at in _spare(layout) if at not in in_moments]
    columns = _columns(chain([first], stream), sorted({*used, *in_moments, *spare}), layout)
    wholes = {at: joined(parts, columns, options.missing) for at, parts in moments.items()}
    columns = {at: column for at, column in columns.items() if at in used or at not in in_moments} | wholes
    _note_headers(layout, columns, remarks)
    rows.report(readings.count, remarks)
    readings.report(remarks)
    return Body(layout, options, columns, columns[used[0]].lines, remarks)


def _spare(layout: Layout) -> list[int]:
    used = layout.matches.positions()
    unused = [at for at in range(min(len(layout.headers), len(layout.first))) if at not in used]
    marks = [at for at in unused if layout.headers[at].upper() in (*DOSE_MARKS, *_KIND_MARKS)]
    words = [at for at in unused if layout.first[at].strip() and not is_value(layout.first[at])]
    return sorted({*marks, *words[:_MAX_SPARE]})


def _columns(rows: Iterator[Row], positions: Sequence[int], layout: Layout) -> dict[int, TextColumn]:
    lines = array("q")
    pieces: dict[int, list[str]] = {position: [] for position in positions}
    while block := list(islice(rows, _BLOCK)):
        lines.extend([line for line, _ in block])
        if len(lines) > MAX_ROWS:
            cause = f"the table has more than the limit of {MAX_ROWS} rows"
            raise DeckError(cause, "Thin the readings, or average them.", Place(layout.grid.file))
        for position in positions:
            pieces[position].append(JOINT.join([cells[position] for _, cells in block]))
    numbers, units = np.asarray(lines), dict(enumerate(layout.units))
    return {
        at: TextColumn(
            layout.headers[at] or str(at + 1),
            JOINT.join(pieces.pop(at)),
            layout.grid.file,
            numbers,
            units.get(at, ""),
        )
        for at in positions
    }


def _note_headers(layout: Layout, columns: Mapping[int, TextColumn], remarks: Remarks) -> None:
    read_as = [
        f"{' and '.join(quoted(columns[at].header) for at in positions)} as {name}"
        for name, positions in sorted(layout.matches.columns.items(), key=lambda item: item[1])
        if any(columns[at].header != name for at in positions)
    ]
    if read_as:
        remarks.note(f"Read {', '.join(read_as)}.")


def _filled_down(labels: TextColumn) -> TextColumn:
    """A label that is written only once, in the first row of its block, holds for the whole block."""
    written = [rows for label, rows in labels.rows_by_label.items() if label]
    has_blocks = labels.cell(0) and 1 < len(written) <= len(labels.lines) / 2
    if not has_blocks or any(len(rows) > 1 for rows in written):
        return labels
    return labels.with_cells(accumulate(labels.cells(), lambda above, cell: cell.strip() or above))
