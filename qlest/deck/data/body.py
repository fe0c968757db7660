"""The rows below the header, gathered into columns. A row is used, or noted, or refused."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from qlest.deck.data.grid import COMMENT, JOINT, Options, Remarks, Row, Rows, TextColumn, listed_lines
from qlest.deck.data.layout import MAX_PREAMBLE, Layout, is_blank
from qlest.deck.data.numbers import as_numbers, decimal_mark, is_missing, looks_numeric
from qlest.deck.data.times import are_date_and_clock, joined, looks_like_time
from qlest.errors import DeckError, Place, counted, quoted

MAX_ROWS = 5_000_000
_BLOCK = 512  # rows held as separate strings at a time
_SUMMARY = r"(?i)\s*(grand |sub)?(totals?|sum|summe|mean|average|avg|median|std ?dev)\W*"
# These follow a mean in a summary. Alone, they may be someone's name or a state.
_SPREAD = (
    r"(?i)\W*(n|count|min(imum)?|max(imum)?|range|var\w*|cv"
    r"|r?s\.?[de]m?|st(an)?d?(ard)?\W*((dev|err)\w*)?)\W*"
)
_TAIL = 16  # rows searched for a summary


@dataclass(frozen=True)
class Body:
    """The text of the columns that are used, by their position."""

    layout: Layout
    options: Options
    columns: Mapping[int, TextColumn]
    lines: NDArray[np.int64]
    remarks: Remarks

    def label(self, header: str) -> TextColumn:
        return self.columns[self.layout.matches.labels[header]]

    @cached_property
    def timed(self) -> frozenset[int]:
        """The columns of dates or clock times."""
        missing = self.options.missing
        return frozenset(
            at
            for at in self._numeric
            if looks_like_time(next((c for c in self.columns[at].cells() if not is_missing(c, missing)), ""))
        )

    @cached_property
    def decimal(self) -> str:
        """The decimal mark, which all the rows show better than a few chosen ones."""
        plain = [self.columns[at] for at in self._numeric if at not in self.timed]
        return self.options.decimal or decimal_mark(plain, self.layout.grid.separator)

    @property
    def _numeric(self) -> list[int]:
        matches, values = self.layout.matches, self.options.values_from
        return sorted(chain(*matches.columns.values(), [matches.labels[values]] if values else []))

    def constant(self, position: int, rows: Rows) -> float | None:
        """The one number that the column has in these rows, if it has no other."""
        column = self.columns[position].take(rows)
        if not all(looks_numeric(c) or is_missing(c, self.options.missing) for c in set(column.cells())):
            return None
        values = as_numbers(column, self.decimal, self.options.missing)
        distinct = np.unique(values[~np.isnan(values)])
        return float(distinct[0]) if len(distinct) == 1 else None


def gather(layout: Layout, options: Options) -> Body:
    """The text of the layout's columns. A date and the time of day after it become one column."""
    remarks, used = Remarks(list(layout.notes)), layout.matches.positions()
    if not used:
        return Body(layout, options, {}, np.arange(0), remarks)
    row = next(_data_rows(layout, used, [], []), (0, [""] * len(layout.headers)))[1]
    pairs = {
        position: left
        for position in chain(*layout.matches.columns.values())
        for left in (position - 1, position)
        if 0 <= left < min(len(row), len(layout.headers)) - 1
        and are_date_and_clock(row[left], row[left + 1], layout.headers[left + 1])
    }
    halves = (half for left in pairs.values() for half in (left, left + 1))
    columns = _columns(layout, sorted({*used, *halves}), remarks)
    columns |= {at: joined(columns[left], columns[left + 1], options.missing) for at, left in pairs.items()}
    read_as = [
        f"{' and '.join(quoted(columns[at].header) for at in positions)} as {name}"
        for name, positions in sorted(layout.matches.columns.items(), key=lambda item: item[1])
        if any(columns[at].header != name for at in positions)
    ]
    if read_as:
        remarks.notes.insert(len(layout.notes), f"Read {', '.join(read_as)}.")
    return Body(layout, options, columns, columns[used[0]].lines, remarks)


def _columns(layout: Layout, positions: Sequence[int], remarks: Remarks) -> dict[int, TextColumn]:
    file = layout.grid.file
    comments: list[int] = []
    idle: list[int] = []
    rows = _data_rows(layout, positions, comments, idle)
    lines = array("q")
    pieces: dict[int, list[str]] = {position: [] for position in positions}
    last: list[Row] = []
    while block := list(islice(rows, _BLOCK)):
        lines.extend([line for line, _ in block])
        if len(lines) > MAX_ROWS:
            cause = f"the table has more than the limit of {MAX_ROWS} rows"
            raise DeckError(cause, "Thin the readings, or average them.", Place(file))
        for position in positions:
            pieces[position].append(JOINT.join([cells[position] for _, cells in block]))
        last = (last + block)[-_TAIL:]
    if not lines:
        remedy = f"Put the rows below the header, within the first {MAX_PREAMBLE} lines."
        raise DeckError("the table has no rows of data", remedy, Place(file, layout.header_line))
    _refuse_summary(last, layout)
    if comments:
        remarks.note(f"Skipped as comments: {listed_lines(comments)}.")
    remarks.left_out("for having no value in a column that is used", idle)
    numbers = np.asarray(lines)
    return {
        at: TextColumn(layout.headers[at] or str(at + 1), JOINT.join(pieces.pop(at)), file, numbers)
        for at in positions
    }


def _data_rows(layout: Layout, used: Sequence[int], comments: list[int], idle: list[int]) -> Iterator[Row]:
    width, key = len(layout.headers), used[0]
    for row in layout.grid.rows(layout.header_line):
        line, cells = row
        if line < layout.start:
            continue
        if len(cells) == width and cells[key][-1:].isdigit() and not COMMENT.match(cells[0]):
            yield row  # the usual case, decided quickly
        elif is_blank(cells):
            continue
        elif COMMENT.match(cells[0]):
            comments.append(line)
        elif any(cells[i].strip() for i in used if i < len(cells)) or len(cells) > width:
            yield line, _fitted(cells, layout, used, line)
        elif len(cells) == width and any(map(looks_numeric, cells)):
            yield row  # a reading of something else
        else:
            idle.append(line)


def _fitted(cells: list[str], layout: Layout, used: Sequence[int], line: int) -> list[str]:
    """A row of the header's width. In text, one cell too many or too few may have shifted the others."""
    width, separator = len(layout.headers), layout.grid.separator
    beyond = [cell for cell in cells[width:] if cell.strip()]
    if separator == "," and len(cells) > width > used[-1] + 1 and cells[width - 1].isdigit():
        beyond = beyond or [cells[width - 1]]  # a decimal comma has pushed it into an empty last column
    is_short = len(cells) <= (width - 1 if separator == " " else used[-1])
    if separator == "\t" and len(cells) < width:
        # Tabs that only line the columns up put a long value's neighbour under no header.
        beyond = [cells[i] for i in range(1, min(used[-1], len(cells))) if not layout.headers[i]]
        beyond = [cell for cell in beyond if cell.strip()]
    if layout.grid.sheet or not (is_short or (beyond and not COMMENT.match(beyond[0]))):
        return cells + [""] * (width - len(cells))
    cause = f"the row has {counted(len(cells), 'cell')} for {counted(width, 'column')}"
    if is_short:
        cause += f", so {quoted(layout.headers[len(cells)])} has none"
        remedy = "Write NA for a missing value, or begin the line with # if it is not data."
    else:
        cause += f", so {quoted(beyond[0].strip())} has no header"
        remedy = {
            ",": "Name every column. Quote a cell that holds a comma, such as a decimal comma.",
            "\t": "Name every column. If tabs only line the columns up, add `separator: space`.",
        }.get(separator, "Name every column, and quote a cell that holds the separator.")
    raise DeckError(cause, remedy, Place(layout.grid.file, line or None))


def _refuse_summary(last: Sequence[Row], layout: Layout) -> None:
    """A total under the table would pass for a reading if its label is in a column that is not used."""

    def label(row: Row, pattern: str = _SUMMARY) -> str:
        return next((cell.strip() for cell in row[1] if re.fullmatch(pattern, cell[:40])), "")

    above = list(last)
    while above and (label(above[-1]) or label(above[-1], _SPREAD)):
        above.pop()
    # A label that many of the rows above have too is part of the data.
    if 3 * sum(map(bool, map(label, above))) < len(above):
        for row in filter(label, last[len(above) :]):
            cause = f"the row marked {quoted(label(row))} looks like a summary, not a reading"
            remedy = "Delete it and any like it, or begin them with #."
            raise DeckError(cause, remedy, Place(layout.grid.file, row[0] or None))
