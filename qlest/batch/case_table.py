"""A table of cases: a column for each key to set, and a row for each case. It is read as data files are."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from qlest.batch.deck_keys import NAME_COLUMN, DeckKeys
from qlest.batch.job import Setting
from qlest.deck.data.body import gather
from qlest.deck.data.grid import Options, TextColumn, composed
from qlest.deck.data.headers import Request
from qlest.deck.data.layout import Layout, is_value
from qlest.deck.data.moments import looks_like_time
from qlest.deck.data.numbers import as_numbers, decimal_mark, doubt_percentages, looks_numeric, tidy
from qlest.deck.data.selection import chosen_rows, doubt_hidden_rows
from qlest.deck.data.source import FileSource
from qlest.deck.tables import MAX_FILE_BYTES
from qlest.errors import DeckError, Place, notify, quoted
from qlest.files import read_bytes

_LAYOUT = "A row names the keys, such as constants.K, and each row below it is a case."
_PLAIN_NUMBER = r"[-+]?[0-9]*\.?[0-9]*([eEdD][-+]?[0-9]+)?"


class CaseTable:
    """Checks every row when opened, so that a slip in the last is not found hours later."""

    def __init__(self, path: Path, decks: Sequence[Path]) -> None:
        known = DeckKeys(decks)
        source = FileSource(str(path), Options(), Place(str(path)), read_bytes(path, MAX_FILE_BYTES))
        layout = source.layout(Request((), 0, is_text=lambda header: known.named_by(header) is not None))
        positions = _positions(layout, known)
        body = gather(_without_units(layout, positions), source.options)
        doubt_hidden_rows(body, chosen_rows(body, (), body.remarks), body.remarks)
        columns = {key: body.columns[at] for key, at in positions.items()}
        self.names = columns.pop(NAME_COLUMN, None)
        self.columns = _with_plain_numbers(columns, layout.grid.separator)
        for column in (columns[key] for key in columns if not _is_title(key)):
            doubt_percentages(column, body.remarks)
        self.keys, self.count = list(columns), len(body.lines)
        self.warnings = [source.label + doubt for doubt in body.remarks.doubts]
        if self.names:
            _check_names(self.names)
        if unused := ", ".join(map(quoted, layout.unused(())[:20])):
            notify(f"{source.label}Columns that name no key are not used: {unused}.")
        for warning in self.warnings:
            notify(warning)

    def rows(self) -> Iterator[tuple[str, list[Setting]]]:
        """Each row's name and settings. An empty cell leaves the deck's own value."""
        columns = list(self.columns.values())
        names = self.names.cells() if self.names else (f"row-{row + 1}" for row in range(self.count))
        for row, (name, *cells) in enumerate(zip(names, *(c.cells() for c in columns), strict=True)):
            filled = (
                (key, cell) for key, cell in zip(self.keys, map(_as_written, cells), strict=True) if cell
            )
            yield _as_written(name), [Setting(key, cell, columns[0].place(row)) for key, cell in filled]


def _as_written(cell: str) -> str:
    return composed(cell.strip())


def _is_title(key: str) -> bool:
    return key.rpartition(".")[2] == "title"


def _positions(layout: Layout, known: DeckKeys) -> dict[str, int]:
    place = Place(layout.grid.file, layout.header_line)
    keys = {at: key for at, header in enumerate(layout.headers) if (key := known.named_by(header))}
    if not set(keys.values()) - {NAME_COLUMN}:
        raise DeckError("there are no keys", _LAYOUT, place)
    if not layout.first:
        raise DeckError("the table has no cases", _LAYOUT, place)
    for key, count in Counter(keys.values()).items():
        if count > 1:
            raise DeckError(f"the column {quoted(key)} is repeated", "Keep one of the two.", place)
    for at in range(min(keys), min(max(keys), len(layout.first))):
        if not layout.headers[at] and layout.first[at].strip():
            raise DeckError(f"column {at + 1} has no header", _LAYOUT, place)
    return {key: at for at, key in keys.items()}


def _without_units(layout: Layout, positions: dict[str, int]) -> Layout:
    """A formula can look like a unit, so only a row with no name and no number is taken for units."""
    line, cells = next(row for row in layout.grid.rows(layout.header_line) if row[1] == layout.first)
    at = positions.get(NAME_COLUMN, len(cells))
    if at >= len(cells) or cells[at].strip(" -") or any(map(is_value, cells)):
        return layout
    layout.remarks.doubt(f"Line {line} is taken for units. Nothing is converted.")
    return layout._replace(start=line + 1)


def _with_plain_numbers(columns: dict[str, TextColumn], separator: str) -> dict[str, TextColumn]:
    """Numbers as a deck has them, with a decimal point and no thousands. Other text is left alone."""
    numbers = {
        key: column.with_cells(_if_number(column, row, cell) for row, cell in enumerate(column.cells()))
        for key, column in columns.items()
        if not _is_title(key)
    }
    try:
        decimal = decimal_mark(list(numbers.values()), separator)
    except DeckError as error:  # no `decimal` can be set for this table
        remedy = "Use one decimal mark, and leave out the marks of thousands or add a digit, as in 1,2340."
        raise DeckError(error.cause, remedy, Place(str(error.file), error.line)) from None
    plain = dict(columns)
    for key, column in numbers.items():
        values = as_numbers(column, decimal, ()).tolist()
        plain[key] = column.with_cells(
            _as_in_a_deck(cell, value, decimal)
            for cell, value in zip(columns[key].cells(), values, strict=True)
        )
    return plain


def _if_number(column: TextColumn, row: int, cell: str) -> str:
    if re.fullmatch(r" *\([\d.,]+\) *", cell):
        raise column.error(row, "may be an accountant's negative number", "Write it with no brackets.")
    return cell if looks_numeric(cell) and not looks_like_time(cell) else ""


def _as_in_a_deck(cell: str, value: float, decimal: str) -> str:
    """As written where that will do, so that `007` stays what it is."""
    if math.isnan(value):
        return cell
    written = tidy(cell).translate(str.maketrans(",.", ".,")) if decimal == "comma" else tidy(cell)
    return written if re.fullmatch(_PLAIN_NUMBER, written) else repr(value)


def _check_names(names: TextColumn) -> None:
    seen = set()
    for row, name in enumerate(map(_as_written, names.cells())):
        if not name or name.casefold() in seen:
            cause = f"the name {quoted(name)} is repeated" if name else "the case has no name"
            raise DeckError(cause, "Give each its own, or remove the `case` column.", names.place(row))
        seen.add(name.casefold())
