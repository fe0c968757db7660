"""The structure of a report or a golden, read from its text: sections, blocks, tables and rows.

A block is a heading at the margin with the indented lines below it. A table is a line of column names and
the rows with as many cells. The same reading serves a golden and the report that it is compared with.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile

from qlest.regression.fields import Cell, Token, cells, fields, is_value, text_of
from qlest.regression.tolerance import ROUNDING_DIGITS
from qlest.report.marks import Marked, Report

WARNING, FAILED = "WARNING:", "FAILED:"
_MOST_KEYS = 3  # cells that name a row


@dataclass(eq=False)
class Line:
    """A line that is not blank. `place` fills in the section, the heading and the column names."""

    text: str
    fields: list[Token]
    number: int | None = None  # in a golden's file
    follows_blank: bool = False
    beside_gap: bool = False  # next to a line of `...`
    is_path: bool = False
    addition: Line | None = None  # the first line of the addition that it belongs to
    section: int = 0  # 0 before the first SECTION
    heading: Line | None = None
    header: Line | None = None  # in a table, the line of column names

    @cached_property
    def cells(self) -> list[Cell]:
        return cells(self.fields)

    def replace(self, row: list[Token]) -> None:
        """Take the same fields with other marks."""
        self.fields = row
        vars(self).pop("cells", None)

    @property
    def words(self) -> str:
        return text_of(self.fields)

    @property
    def at_margin(self) -> bool:
        return not self.text[0].isspace()

    @property
    def label(self) -> str:
        return text_of(self.cells[0])

    @property
    def keys(self) -> tuple[str, ...]:
        """The cells that name a row: the first, and the coordinates or names after it."""
        further = takewhile(_is_key, self.cells[1 : min(_MOST_KEYS, len(self.cells) - 1)])
        return (self.label, *map(text_of, further))


def _is_key(cell: Cell) -> bool:
    value = cell[0].value
    if value is None or len(cell) > 1:
        return True
    return (
        not ("." in cell[0].text and "E" in cell[0].text)
        and -int(value.as_tuple().exponent) < ROUNDING_DIGITS
    )


def report_lines(report: Report) -> list[Line]:
    """The report's lines, with their marks on their fields."""
    lines: list[Line] = []
    follows_blank, addition = False, None
    for text in report.lines:
        added_line = text.added_line if isinstance(text, Marked) else None
        addition = addition if added_line else None
        if not text.strip():
            follows_blank = True
            continue
        line = Line(text.rstrip(), fields(text.rstrip()), follows_blank=follows_blank)
        if isinstance(text, Marked):
            line.fields = [_with_mark(each, text) for each in line.fields]
            line.is_path = text.is_path
        if added_line is not None:
            line.addition = addition = addition or line
        lines.append(line)
        follows_blank = False
    place(lines)
    return lines


def _with_mark(plain: Token, text: Marked) -> Token:
    for start, end, allowed in text.spans:
        if start <= plain.start < end:
            return plain.marked(allowed)
    return plain


def place(lines: Sequence[Line]) -> None:
    """Note on each line where it stands."""
    section, heading, header = 0, None, None
    for index, line in enumerate(lines):
        if line.at_margin and [each.text for each in line.fields] == ["SECTION", str(section + 1)]:
            section, heading = section + 1, None
        if _heads_table(line, lines[index + 1] if index + 1 < len(lines) else None):
            header = line
        elif header and (line.follows_blank or line.at_margin or len(line.cells) != len(header.cells)):
            header = None
        # A card report centres its headings, and starts its labelled values at the margin.
        is_centred = line.follows_blank and line.text.isupper() and line.text.startswith(" " * 10)
        if len(line.cells) == 1 and (line.at_margin or is_centred):
            heading = line
        line.section, line.heading, line.header = section, heading, header


def _heads_table(line: Line, below: Line | None) -> bool:
    if len(line.cells) < 2 or any(map(is_value, line.cells)) or not below:
        return False
    row = below.cells
    if below.follows_blank or len(row) != len(line.cells) or not any(map(is_value, row)):
        return False
    # Two columns may as well be labels with their values, but those are flush left.
    return len(row) > 2 or is_value(row[0]) or below.fields[-1].end == line.fields[-1].end


def where(line: Line, at: Token | None = None) -> str:
    """`section 2, SOLUTION, row t = 0.5, column y`, with whichever parts the line has."""
    parts = [f"section {line.section}"] if line.section else []
    if line.heading and line.heading is not line and not line.heading.words.startswith("SECTION "):
        parts.append(line.heading.words[:60])
    column = next((i for i, cell in enumerate(line.cells) if at in cell), None)
    if line.header and line.header is not line:
        names = [text_of(cell) for cell in line.header.cells]
        parts.append("row " + ", ".join(f"{n} = {key}" for n, key in zip(names, line.keys, strict=False)))
        parts += [f"column {names[column]}"] if column is not None else []
    elif at and column:
        parts.append(f"row {line.label[:60]}")
        parts += [f"column {column + 1}"] if len(line.cells) > 2 else []
    elif at:
        parts.append(f"in `{line.words[:60]}`")
    return ", ".join(parts)


@dataclass
class PrintedTable:
    """A table as it was printed, or one part of a wide one."""

    header: Line
    rows: list[Line] = field(default_factory=list)

    @cached_property
    def names(self) -> list[str]:
        return [text_of(cell) for cell in self.header.cells]


@dataclass
class Block:
    heading: Line
    body: list[Line] = field(default_factory=list)

    @property
    def lines(self) -> list[Line]:
        """Those outside its tables."""
        return [line for line in self.body if not line.header]

    @property
    def tables(self) -> list[PrintedTable]:
        found: list[PrintedTable] = []
        for line in self.body:
            if line.header and (not found or found[-1].header is not line.header):
                found.append(PrintedTable(line.header))
            if line.header and line.header is not line:
                found[-1].rows.append(line)
        return found

    @property
    def kind(self) -> str:
        """WARNING, FAILED, or nothing."""
        first = self.heading.fields[0].text
        return first if first in (WARNING, FAILED) else ""

    @property
    def prose(self) -> str:
        return " ".join(line.words for line in (self.heading, *self.body))


def blocks(lines: Iterable[Line]) -> list[Block]:
    """Each line at the margin, with the indented ones below it."""
    found: list[Block] = []
    for line in lines:
        if line.at_margin or not found:
            found.append(Block(line))
        else:
            found[-1].body.append(line)
    return found


def sections(lines: Iterable[Line]) -> dict[int, list[Line]]:
    """The lines by their section's number."""
    found: dict[int, list[Line]] = {}
    for line in lines:
        found.setdefault(line.section, []).append(line)
    return found
