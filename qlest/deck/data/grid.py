"""What every source of a table is turned into: rows of text, and the columns gathered from them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from qlest.errors import DeckError, Place, quoted

# `#N/A` and its kin are a spreadsheet's values, not comments.
COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])#*|//|%(?=\s*\w)|```)")
# No text holds this, so it can part the cells of a column that is kept as one string.
JOINT = "\0"
_BLOCK = 1 << 16  # characters split at a time

Row = tuple[int, list[str]]  # a line number, and its cells


def pieces(text: str, mark: str) -> Iterator[str]:
    """`text.split(mark)`, without holding all of it at once."""
    start = 0
    while (end := text.find(mark, start + _BLOCK)) >= 0:
        yield from text[start:end].split(mark)
        start = end + 1
    yield from text[start:].split(mark)


class Grid(NamedTuple):
    """One way to see a file as rows: a sheet, or its text cut at one separator.

    `rows` is given the line of the header once that is known.
    """

    file: str
    rows: Callable[[int | None], Iterator[Row]]
    separator: str = ""
    sheet: str = ""


@dataclass(frozen=True)
class Options:
    """What a deck says about reading its table."""

    renames: Mapping[str, str] = field(default_factory=dict)  # model name: header, or column number
    headers: tuple[str, ...] = ()  # in place of the file's own
    missing: tuple[str, ...] = ()
    decimal: str | None = None
    time_unit: str | None = None
    time_origin: str | None = None
    date_order: str | None = None


class TextColumn(NamedTuple):
    """A column's cells, joined by JOINT: a tenth of the memory of a list, and searched in one call."""

    header: str
    text: str
    file: str
    lines: Sequence[int]

    def cells(self) -> Iterator[str]:
        return pieces(self.text, JOINT)

    def cell(self, row: int) -> str:
        return next(islice(self.cells(), row, None)).strip()

    def row_at(self, offset: int) -> int:
        return self.text.count(JOINT, 0, offset)

    def error(self, row: int, fault: str, remedy: str) -> DeckError:
        cause = f"{quoted(self.cell(row))} in column {quoted(self.header)} {fault}"
        return DeckError(cause, remedy, Place(self.file, self.lines[row] or None))
