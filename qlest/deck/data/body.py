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
# These follow a mean in a summary. Alone, they may be someone's name or a state.
_SPREAD = (
    r"(?i)\W*(n|count|min(imum)?|max(imum)?|range|var\w*|cv"
    r"|r?s\.?[de]m?|st(an)?d?(ard)?\W*((dev|err)\w*)?)\W*"
)
_TAIL = 16  # rows searched for a summary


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
        last = (last + block)[-_TAIL:]
    if not lines:
        remedy = f"Put the rows below the header, within the first {MAX_PREAMBLE} lines."
        raise DeckError("the table has no rows of data", remedy, Place(file, layout.header_line))
    _refuse_summary(last, layout)
    columns = {
        name: TextColumn(layout.headers[position] or name, JOINT.join(pieces.pop(name)), file, lines)
        for name, position in positions.items()
    }
    return columns, [f"Skipped {why}: {listed_lines(where)}." for why, where in skipped.items() if where]


def first_row(layout: Layout, used: Sequence[int]) -> list[str]:
    return next(_data_rows(layout, sorted(used), [], []), (0, [""] * len(layout.headers)))[1]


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
