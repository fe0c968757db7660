"""A table of cases: a column for each key to set, and a row for each case."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from qlest.batch.job import Setting
from qlest.deck.data.grid import COMMENT, Grid, Options, Row, listed_lines
from qlest.deck.data.source import FileSource
from qlest.deck.tables import MAX_FILE_BYTES
from qlest.errors import DeckError, Place, counted, notify, quoted
from qlest.files import read_bytes

NAME_COLUMN = "case"
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_LAYOUT = "The first row names the keys, such as constants.K, and each row below is a case."


class CaseTable:
    """Checks every row when opened, so that a slip in the last is not found hours later."""

    def __init__(self, path: Path) -> None:
        self.path = path
        raw = read_bytes(path, MAX_FILE_BYTES)
        grids = FileSource(str(path), Options(), Place(str(path)), raw).grids()
        self.grid = grids[0] if grids[0].sheet else max(grids, key=lambda grid: len(_header(grid)[1]))
        if self.grid.separator == " " and len(_header(self.grid)[1]) == 1:  # one column: spaces part nothing
            self.grid = FileSource(str(path), Options(separator="comma"), Place(str(path)), raw).grids()[0]
        self.line, headers = _header(self.grid)
        self.headers = [NAME_COLUMN if header.casefold() == NAME_COLUMN else header for header in headers]
        self.keys = [header for header in self.headers if header != NAME_COLUMN]
        place = Place(self.grid.file, self.line or None)
        if not self.keys or "" in self.keys:
            raise DeckError("a column has no header" if self.keys else "there are no keys", _LAYOUT, place)
        for header, count in Counter(self.headers).items():
            if count > 1:
                raise DeckError(f"the column {quoted(header)} is repeated", "Keep one of the two.", place)
        self.count = self._counted()
        if not self.count:
            raise DeckError("the table has no cases", _LAYOUT, place)
        rows = (row for row in self.grid.rows(self.line) if row[0] > self.line and len(row[1]) > 1)
        if skipped := [line for line, cells in rows if COMMENT.match(cells[0])]:  # a case may be called #1
            notify(f"{self.grid.file}: skipped as comments: {listed_lines(skipped)}.")

    def rows(self) -> Iterator[tuple[str, list[Setting]]]:
        """Each row's name and settings. An empty cell leaves the deck's own value."""
        for number, (place, cells) in enumerate(self._records(), 1):
            settings = [
                Setting(key, self._value(cells[key], place), place) for key in self.keys if cells[key]
            ]
            yield cells.get(NAME_COLUMN, f"row-{number}"), settings

    def _records(self) -> Iterator[tuple[Place, dict[str, str]]]:
        width = len(self.headers)
        for line, cells in _filled(self.grid, self.line):
            if line > self.line:
                place = Place(self.grid.file, line)
                cells += [""] * (width - len(cells)) if self.grid.sheet else []
                if len(cells) < width or any(cells[width:]):
                    cause = f"the row has {counted(len(cells), 'cell')} for {counted(width, 'column')}"
                    raise DeckError(cause, f"{_LAYOUT} Quote a cell that holds a comma.", place)
                yield place, dict(zip(self.headers, cells, strict=False))

    def _value(self, cell: str, place: Place) -> str:
        """Spreadsheets that part cells with semicolons write decimals with a comma."""
        if self.grid.separator != ";":
            return cell
        if _THOUSANDS_OR_DECIMAL.fullmatch(cell):
            cause = f"{quoted(cell)} is ambiguous between semicolons: its point may mark thousands"
            raise DeckError(cause, "Write a decimal comma, or leave out the point.", place)
        return cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell

    def _counted(self) -> int:
        if NAME_COLUMN in self.headers:
            seen = set()
            for place, cells in self._records():
                name = cells[NAME_COLUMN]
                if not name or name.casefold() in seen:
                    cause = f"the name {quoted(name)} is repeated" if name else "the case has no name"
                    raise DeckError(cause, "Give each its own, or remove the `case` column.", place)
                seen.add(name.casefold())
        return sum(1 for _ in self.rows())


def _filled(grid: Grid, header: int | None) -> Iterator[Row]:
    for line, cells in grid.rows(header):
        cells = [cell.strip() for cell in cells]
        if any(cells) and not COMMENT.match(cells[0]):
            yield line, cells


def _header(grid: Grid) -> Row:
    line, cells = next(_filled(grid, None), (0, []))
    while cells and not cells[-1]:
        cells.pop()
    return line, cells
