"""A table, and the columns of numbers that a model takes from it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qlest.deck.data.body import first_row, gather
from qlest.deck.data.delimited import text_grids
from qlest.deck.data.grid import Grid, Options, Row, TextColumn
from qlest.deck.data.headers import match_headers, tidy_header
from qlest.deck.data.layout import Layout, find_layout
from qlest.deck.data.numbers import as_numbers, decimal_mark, is_missing, note_on_codes, tidy
from qlest.deck.data.times import are_date_and_clock, as_elapsed, joined, looks_like_time
from qlest.errors import DeckError, Place, quoted
from qlest.files import decode

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Columns:
    """The columns that were asked for and found, in the table's order. A missing value is NaN."""

    values: Mapping[str, NDArray[np.float64]]
    unused: tuple[str, ...]  # headers that matched no name
    file: str
    lines: Sequence[int | None]  # of each row
    notes: tuple[str, ...] = ()  # sentences for the text report, on what was skipped or interpreted

    def place(self, row: int) -> Place:
        return Place(self.file, self.lines[row] or None)


@dataclass(frozen=True)
class Table:
    """A table that has been named but not yet matched with a model."""

    place: Place  # of the key in the deck
    options: Options

    @property
    def headers(self) -> tuple[str, ...]:
        """The columns' names, as well as the header can be found without a model."""
        layout = self._layout((), 0)
        renamed = {position: name for name, position in layout.matches.columns.items()}
        return tuple(filter(None, (renamed.get(i, header) for i, header in enumerate(layout.headers))))

    def read(self, required: Sequence[str], optional: Sequence[str] = ()) -> Columns:
        """The columns with these names. A required one that is absent is an error."""
        names = list(dict.fromkeys((*required, *optional)))
        return self._columns(self._layout(names, len(set(required))), names, required)

    def read_pair(self, x: str, y: str) -> Columns:
        """Two columns: by name, or by position if the table has only two."""
        layout = self._layout((x, y), 2)
        found = layout.matches.columns
        free = [i for i, header in enumerate(layout.headers) if header and i not in found.values()]
        absent = [name for name in (x, y) if name not in found]
        if len(free) == len(absent):
            found.update(zip(absent, free, strict=True))
        elif not layout.headers and layout.fit[-1] == 2:
            layout = layout._replace(headers=(x, y), matches=match_headers((x, y), (x, y), {}))
        return self._columns(layout, (x, y), (x, y))

    def _layout(self, names: Sequence[str], required: int) -> Layout:
        raise NotImplementedError

    def _columns(self, layout: Layout, names: Sequence[str], required: Sequence[str]) -> Columns:
        _check_headers(layout, required, self)
        found = layout.matches.columns
        positions = {name: found[name] for name in sorted(found, key=found.__getitem__) if name in names}
        renamed = {position: name for name, position in found.items()}
        others = (renamed.get(i, h) for i, h in enumerate(layout.headers) if i not in positions.values())
        unused = tuple(filter(None, others))
        if not positions:
            return Columns({}, unused, layout.grid.file, (), layout.notes)
        texts, skipped = self._texts(layout, positions)
        values, interpreted = self._values(texts, layout.grid.separator)
        read_as = [f"{quoted(text.header)} as {name}" for name, text in texts.items() if text.header != name]
        notes = [*layout.notes, *([f"Read {', '.join(read_as)}."] if read_as else []), *skipped, *interpreted]
        lines = next(iter(texts.values())).lines
        return Columns(values, unused, layout.grid.file, lines, tuple(notes))

    def _texts(self, layout: Layout, positions: Mapping[str, int]) -> tuple[dict[str, TextColumn], list[str]]:
        """As `gather`, but a date and the time of day after it are one column, whichever was named."""
        row = first_row(layout, list(positions.values()))
        pairs = {
            name: left
            for name, position in positions.items()
            for left in (position - 1, position)
            if 0 <= left < min(len(row), len(layout.headers)) - 1
            and are_date_and_clock(row[left], row[left + 1], layout.headers[left + 1])
        }
        clocks = {f"{name} clock": left + 1 for name, left in pairs.items()}
        texts, skipped = gather(layout, {**positions, **pairs, **clocks})
        for name, clock in zip(pairs, clocks, strict=True):
            texts[name] = joined(texts[name], texts.pop(clock), self._missing)
        return texts, skipped

    @property
    def _missing(self) -> set[str]:
        return {tidy(code).casefold() for code in self.options.missing}

    def _values(
        self, texts: Mapping[str, TextColumn], separator: str
    ) -> tuple[dict[str, NDArray[np.float64]], list[str]]:
        options, missing = self.options, self._missing
        timed = [name for name, text in texts.items() if looks_like_time(_first_cell(text, missing))]
        if not timed and (options.time_unit or options.time_origin):
            cause = "`time_unit` and `time_origin` are for dates and clock times, and the table has none"
            remedy = "Remove them to use the numbers as they stand, or save serial numbers as dates."
            raise DeckError(cause, remedy, self.place)
        plain = [text for name, text in texts.items() if name not in timed]
        decimal = options.decimal or decimal_mark(plain, separator)
        values, notes = {}, ["The numbers have decimal commas."] if decimal == "comma" else []
        for name, text in texts.items():
            if name in timed:
                values[name], note = as_elapsed(text, options, missing, self.place)
                notes.append(note)
            else:
                values[name] = as_numbers(text, decimal, missing)
                notes += note_on_codes(text, values[name]) if isinstance(self, FileTable) else []
        return values, notes


@dataclass(frozen=True)
class InlineTable(Table):
    rows: Sequence[Row] = field(repr=False)

    def _layout(self, names: Sequence[str], required: int) -> Layout:
        headers = tuple(map(tidy_header, self.options.headers))
        grid = Grid(self.place.file, lambda _: iter(self.rows))
        return Layout(grid, None, headers, match_headers(headers, names, {}))


@dataclass(frozen=True)
class FileTable(Table):
    raw: bytes = field(repr=False)
    file: str
    sheet: str | None
    encoding: str | None
    separator: str | None

    def _layout(self, names: Sequence[str], required: int) -> Layout:
        return find_layout(self.grids(), names, required, self.options)

    def grids(self) -> list[Grid]:
        """Each way to see the file as rows of text."""
        if self.raw.startswith(_ZIP):
            from qlest.deck.data.workbook import sheet_grids

            return sheet_grids(self.raw, self.file, self.sheet, self.options.decimal, self.place)
        if self.raw.startswith(_OLD_EXCEL):
            cause = "this is an old xls workbook, or one with a password"
            raise DeckError(cause, "Save it as xlsx or CSV, with no password.", Place(self.file))
        if self.sheet is not None:
            raise DeckError(
                f"{self.file} is not a workbook, so it has no sheets", "Remove `sheet`.", self.place
            )
        text = decode(self.raw, self.file, self.encoding)
        if not text or text.isspace():
            raise DeckError("the file is empty", "Give it a header and rows of data.", Place(self.file))
        return text_grids(text, self.file, self.separator)


def _first_cell(column: TextColumn, missing: set[str]) -> str:
    return next((cell for cell in column.cells() if not is_missing(cell, missing)), "")


def _check_headers(layout: Layout, required: Sequence[str], table: Table) -> None:
    headers, (found, clashes, lost) = layout.headers, layout.matches
    place = Place(layout.grid.file, layout.header_line) if isinstance(table, FileTable) else table.place
    if not headers:
        remedy = "Name the columns in a row above the data, or beside `file` in a list: `columns: [t, y]`."
        raise DeckError("the table has no header", remedy, place)
    for names, positions in clashes:
        which = " and ".join(f"{i + 1} ({quoted(headers[i])})" for i in positions[:3])
        cause = f"column{'s' * (len(positions) > 1)} {which} could be {' or '.join(map(quoted, names))}"
        remedy = f"Rename, or choose beside `file`: `columns: {{{names[0]}: {positions[0] + 1}}}`."
        raise DeckError(cause, remedy, place)
    shown = [quoted(header, 30) for header in headers if header]
    has = f"its columns are {', '.join(shown[:12])}{', ...' if len(shown) > 12 else ''}"
    for name in lost:
        cause = f"{layout.grid.file} has no column {quoted(table.options.renames[name])}; {has}"
        raise DeckError(cause, "In `columns`, write the model's name, a colon, then the header.", table.place)
    for name in (name for name in required if name not in found):
        free = [header for i, header in enumerate(headers) if header and i not in found.values()]
        remedy = "Add it, or correct its name."
        if free and isinstance(table, FileTable) and not table.options.headers:
            header = free[0][:40] if re.fullmatch(r"[\w ()/]+", free[0]) else headers.index(free[0]) + 1
            remedy = f"Rename one, or say beside `file` which it is, like `columns: {{{name}: {header}}}`."
        raise DeckError(f"the table has no column `{name}`; {has}", remedy, place)
