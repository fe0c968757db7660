"""What every source of a table is turned into: rows of text, and the columns gathered from them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, islice, takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.errors import DeckError, Place, counted, quoted

# `#N/A` and its kin are a spreadsheet's values, not comments.
COMMENT = re.compile(r"\s*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])#*|//|%(?=\s*\w)|```)")
HASH_LABEL = re.compile(r"\s*#[A-Za-z]{0,3}\d")  # a comment, or a sample's number
# No text holds this, so it can part the cells of a column that is kept as one string.
JOINT = "\0"
_BLOCK = 1 << 16  # characters split at a time

Row = tuple[int, list[str]]  # a line number, and its cells
Rows = NDArray[np.intp]  # which of a table's rows of data, in order


def pieces(text: str, mark: str) -> Iterator[str]:
    """`text.split(mark)`, without holding all of it at once."""
    start = 0
    while (end := text.find(mark, start + _BLOCK)) >= 0:
        yield from text[start:end].split(mark)
        start = end + 1
    yield from text[start:].split(mark)


def is_blank(cells: Sequence[str]) -> bool:
    """Empty, or a rule drawn across the table."""
    return not "".join(cells).strip(" \t\u00a0-=_+:|*")


def uncommented(cells: list[str]) -> list[str]:
    """The row without the mark that makes it a comment."""
    mark = COMMENT.match(cells[0])
    return [cells[0][mark.end() :], *cells[1:]] if mark else cells


class Grid(NamedTuple):
    """One way to see a file as rows: a sheet, or its text cut at one separator.

    `rows` is given the line of the header once that is known.
    """

    file: str
    rows: Callable[[int | None], Iterator[Row]]
    separator: str = ""
    sheet: str = ""
    has_row_names: bool = False  # as R writes them: in quotes, and with no header
    hidden: frozenset[int] = frozenset()  # the rows that a spreadsheet does not show

    def within(self, first: int, last: int) -> Grid:
        """Only these lines."""

        def rows(header: int | None) -> Iterator[Row]:
            return (
                row for row in takewhile(lambda row: row[0] <= last, self.rows(header)) if row[0] >= first
            )

        return self._replace(rows=rows)


@dataclass(frozen=True)
class Options:
    """What a deck says about reading its table."""

    renames: tuple[tuple[str, tuple[str, ...]], ...] = ()  # a model's name, with its headers or their numbers
    headers: tuple[str, ...] = ()  # in place of the file's own
    missing: frozenset[str] = frozenset()  # in lower case
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    lines: tuple[int, int] | None = None
    names_from: str | None = None
    values_from: str | None = None
    decimal: str | None = None
    time_unit: str | None = None
    time_origin: str | None = None
    date_order: str | None = None
    clock: str | None = None


@dataclass(frozen=True)
class Remarks:
    """What the steps of the reading have to say. A note is for the report; a doubt becomes a warning."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        self.notes.append(sentence)

    def doubt(self, sentence: str) -> None:
        self.doubts.append(sentence)

    def left_out(self, why: str, lines: Sequence[int], remedy: str = "") -> None:
        if lines:
            self.doubt(f"Left out {why}: {listed_lines(lines)}. {remedy}".rstrip())

    def copy(self) -> Remarks:
        return Remarks(list(self.notes), list(self.doubts))


def listed_lines(lines: Sequence[int], most: int = 5) -> str:
    """`line 3`, or `lines 3, 4, 5, 6, 7 and 2 more`. A deck that is made in Python has no lines."""
    if not lines[0]:
        return counted(len(lines), "row")
    more = f" and {len(lines) - most} more" if len(lines) > most else ""
    return f"line{'s' if len(lines) > 1 else ''} {', '.join(map(str, lines[:most]))}{more}"


@dataclass(frozen=True, eq=False)
class TextColumn:
    """A column's cells, joined by JOINT: a tenth of the memory of a list, and searched in one call."""

    header: str
    text: str
    file: str
    lines: NDArray[np.int64]
    unit: str = ""  # from the row below the header

    @property
    def heading(self) -> str:
        """All that the file says about the column."""
        return f"{self.header} ({self.unit.strip()})" if self.unit else self.header

    @staticmethod
    def stacked(columns: Sequence[TextColumn]) -> TextColumn:
        """One below the other."""
        header = ", ".join(dict.fromkeys(column.header for column in columns))
        lines = np.concatenate([column.lines for column in columns])
        return replace(columns[0], header=header, text=JOINT.join(c.text for c in columns), lines=lines)

    def cells(self) -> Iterator[str]:
        return pieces(self.text, JOINT)

    def cell(self, row: int) -> str:
        return next(islice(self.cells(), row, None)).strip()

    def with_cells(self, cells: Iterable[str]) -> TextColumn:
        return replace(self, text=JOINT.join(cells))

    def take(self, rows: Rows) -> TextColumn:
        """The cells of these ordered rows."""
        if len(rows) == len(self.lines):
            return self
        spans = zip(self._starts[rows].tolist(), self._starts[rows + 1].tolist(), strict=True)
        text = JOINT.join([self.text[start : end - 1] for start, end in spans])
        return replace(self, text=text, lines=self.lines[rows])

    @cached_property
    def _starts(self) -> Rows:
        return np.fromiter(accumulate((len(cell) + 1 for cell in self.cells()), initial=0), np.intp)

    @cached_property
    def rows_by_label(self) -> dict[str, Rows]:
        """The rows of each distinct text, in the order in which the texts first appear."""
        numbers: dict[str, int] = {}
        cells = pieces(composed(self.text), JOINT)
        codes = np.fromiter((numbers.setdefault(cell.strip(), len(numbers)) for cell in cells), np.intp)
        ends = np.cumsum(np.bincount(codes))
        return dict(zip(numbers, np.split(np.argsort(codes, kind="stable"), ends[:-1]), strict=True))

    @cached_property
    def labels_by_essence(self) -> dict[str, list[str]]:
        """The distinct texts, with those together that differ only in how they are written."""
        alike: dict[str, list[str]] = {}
        for label in self.rows_by_label:
            alike.setdefault(essence(label), []).append(label)
        return alike

    def row_at(self, offset: int) -> int:
        return self.text.count(JOINT, 0, offset)

    def place(self, row: int) -> Place:
        return Place(self.file, int(self.lines[row]) or None)

    def error(self, row: int, fault: str, remedy: str) -> DeckError:
        cause = f"{quoted(self.cell(row))} in column {quoted(self.header)} {fault}"
        return DeckError(cause, remedy, self.place(row))


def composed(text: str) -> str:
    """With each accent part of its letter, which macOS does not always make it."""
    return unicodedata.normalize("NFC", text)


def essence(label: str) -> str:
    """The same for `b` and `B`, and for `1` and `1.0`."""
    if re.fullmatch(r"[-+]?\d{1,15}([.,]\d*)?([eE][-+]?\d\d?)?", label):
        return repr(float(label.replace(",", ".")))
    return unicodedata.normalize("NFKC", label).casefold()
