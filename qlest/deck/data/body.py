"""The rows below the header, gathered into columns. A row is used, or noted, or refused."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

from qlest.deck.data.grid import COMMENT, JOINT, Row, TextColumn
from qlest.deck.data.layout import MAX_PREAMBLE, Layout, is_blank, listed_lines
from qlest.errors import DeckError, Place, counted, quoted

MAX_ROWS = 5_000_000
_BLOCK = 512  # rows held as separate strings at a time
_SUMMARY = r"(?i)\s*(grand |sub)?(totals?|sum|summe|mean|average|avg|median|std ?dev)\W*"


def gather(layout: Layout, positions: Mapping[str, int]) -> tuple[dict[str, TextColumn], list[str]]:
    """The text of the columns at these positions, and notes on the rows that were passed over."""
    file = layout.grid.file
    skipped: dict[str, list[int]] = {"as comments": [], "for having no value in a column that is used": []}
    rows = _data_rows(layout, sorted(positions.values()), *skipped.values())
    lines = array("q")
    pieces: dict[str, list[str]] = {name: [] for name in positions}
    last: list[Row] = []
    while block := list(islice(rows, _BLOCK)):
        lines.extend([line for line, _ in block])
        if len(lines) > MAX_ROWS:
            cause = f"the table has more than the limit of {MAX_ROWS} rows"
            raise DeckError(cause, "Thin the readings, or average them.", Place(file))
        for name, position in positions.items():
            pieces[name].append(JOINT.join([cells[position] for _, cells in block]))
        last = last[-4:] + block[-4:]
    if not lines:
        remedy = f"Put the rows below the header, within the first {MAX_PREAMBLE} lines."
        raise DeckError("the table has no rows of data", remedy, Place(file, layout.header_line))
    _refuse_summary(last, lines, layout)
    columns = {
        name: TextColumn(layout.headers[position] or name, JOINT.join(pieces.pop(name)), file, lines)
        for name, position in positions.items()
    }
    return columns, [f"Skipped {why}: {listed_lines(where)}." for why, where in skipped.items() if where]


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
        else:
            idle.append(line)


def _fitted(cells: list[str], layout: Layout, used: Sequence[int], line: int) -> list[str]:
    """A row of the header's width. In text, one cell too many or too few may have shifted the others."""
    width, separator = len(layout.headers), layout.grid.separator
    beyond = [cell for cell in cells[width:] if cell.strip()]
    if separator == "," and len(cells) > width > used[-1] + 1 and cells[width - 1].isdigit():
        beyond = beyond or [cells[width - 1]]  # a decimal comma has pushed it into an empty last column
    is_short = len(cells) <= (width - 1 if separator == " " else used[-1])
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


def _refuse_summary(last: Sequence[Row], lines: Sequence[int], layout: Layout) -> None:
    """A total under the table would pass for a reading if its label is in a column that is not used."""
    labelled = [(line, cell) for line, cells in last for cell in cells if re.fullmatch(_SUMMARY, cell)]
    # A label that the rows above have too is part of the data.
    if labelled and labelled[0][0] != last[0][0] and labelled[-1][0] == lines[-1]:
        line, label = labelled[0]
        cause = f"the row marked {quoted(label.strip())} looks like a summary, not a reading"
        raise DeckError(cause, "Delete it, or begin it with #.", Place(layout.grid.file, line or None))
