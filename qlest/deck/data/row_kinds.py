"""What a single row below the header looks like. `rows` decides, from the rows around it, what it is."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property

from qlest.deck.data.grid import COMMENT, Row, uncommented
from qlest.deck.data.headers import tidy_header
from qlest.deck.data.layout import Layout, is_value
from qlest.deck.data.moments import as_order, looks_like_time
from qlest.deck.data.numbers import is_missing, looks_numeric, tidy
from qlest.errors import DeckError, Place, counted, quoted

# A number with a slip in it, a limit, infinity, a formula or a spreadsheet's error.
_MEANT_AS_VALUE = re.compile(r"[-+(<>≤≥~=#]|[.,]?\d|(?i:\.?inf(inity)?|∞)$")

Cells = Sequence[str]


def filled(cells: Cells, positions: Iterable[int]) -> list[str]:
    """The cells at these positions that are there and not empty."""
    return [cells[at] for at in positions if at < len(cells) and cells[at].strip()]


class RowKinds:
    """Tests of a row against the table's header."""

    def __init__(self, layout: Layout, missing: Collection[str]) -> None:
        self.layout, self.missing, self.width = layout, missing, len(layout.headers)
        self.used, self.numeric = layout.matches.positions(), layout.matches.numeric()
        self.key = self.numeric[0] if self.numeric else None  # most often the time; none in a table of text

    def has_hash_label(self, cells: Cells) -> bool:
        """Whether `#1` is a sample's number. Among labels like `2`, it is a row made into a comment."""
        if 0 in self.numeric or len(cells) != self.width or not cells[0].lstrip().startswith("#"):
            return False
        if not self._plain_labels:
            return any(map(is_value, filled(cells, self.numeric or self.used[1:])))
        return bool(re.match(r"\s*#\d", cells[0])) and not any(map(is_value, self._plain_labels))

    @cached_property
    def _plain_labels(self) -> list[str]:
        """The first cells of some readings that do not begin as comments."""
        rows = (cells for cells in self.layout.sample() if not COMMENT.match(cells[0]))
        return [cells[0] for cells in rows if self._has_values(cells)]

    def _has_values(self, cells: Cells) -> bool:
        return sum(map(is_value, filled(cells, self.numeric))) >= min(len(self.numeric), 2)

    def was_a_reading(self, comment: list[str]) -> bool:
        """Whether a comment is a row of the table with a mark put before it."""
        values = filled(uncommented(comment), self.numeric or self.used)
        return len(comment) >= self.width > 1 and any(map(is_value, values))

    def is_idle(self, cells: Cells) -> bool:
        """Whether a row has nothing in the columns that are used, and is no reading of something else."""
        is_other_reading = len(cells) == self.width and any(map(looks_numeric, cells))
        return not (filled(cells, self.used) or len(cells) > self.width or is_other_reading)

    def is_text(self, cells: Cells) -> bool:
        """Whether a row has words where a reading has its first value, or is words that stop short."""
        if not (self.layout.grid.separator or self.layout.grid.sheet):
            return False  # what is written in the deck is all meant as data
        has_values = any(map(is_value, cells))
        if self.key is None:
            return self.is_our_header(cells) or not (len(cells) == self.width or has_values)
        first = cells[self.key] if len(cells) > self.numeric[-1] else cells[0]
        if not first.strip():
            return not has_values
        return not (is_missing(first, self.missing) or is_value(first) or _MEANT_AS_VALUE.match(tidy(first)))

    def is_remark(self, cells: Cells) -> bool:
        """Whether text is a lone cell, or a sentence that was cut at its spaces."""
        count = len(filled(cells, range(len(cells))))
        return count != self.width and (count == 1 or self.layout.grid.separator == " ")

    def is_our_header(self, cells: Cells, positions: Sequence[int] = ()) -> bool:
        """Whether a row has the headers of the columns that are used, or of these, in their places."""
        positions = positions or self.used
        return list(map(tidy_header, filled(cells, positions))) == [self.layout.headers[i] for i in positions]

    def has_our_names(self, cells: Cells) -> bool:
        """Whether it has them in any order."""
        return {self.layout.headers[at] for at in self.used} <= set(map(tidy_header, cells))

    def is_like(self, cells: Cells, reading: Cells) -> bool:
        """Whether a row has the shape of this reading, and a first value of the same kind."""
        if self.key is None or not self.used[-1] < len(cells) <= self.width or not cells[self.key].strip():
            return False
        return self._has_values(cells) and looks_like_time(cells[self.key]) == looks_like_time(
            reading[self.key]
        )

    def goes_on(self, before: Cells, after: Cells) -> bool:
        """Whether the second reading comes no earlier than the first."""
        if self.key is None or self.key >= len(after):
            return True
        earlier, later = as_order(before[self.key]), as_order(after[self.key])
        return earlier is not None and later is not None and later >= earlier

    def fitted(self, row: Row) -> Row:
        """A row of the header's width. In text, one cell too many or too few may have shifted the others."""
        (line, cells), layout, width, used = row, self.layout, self.width, self.used
        separator = layout.grid.separator
        if len(cells) == width:
            return row
        beyond = [cell for cell in cells[width:] if cell.strip()]
        if separator == "," and len(cells) > width > used[-1] + 1 and cells[width - 1].isdigit():
            beyond = beyond or [cells[width - 1]]  # a decimal comma has pushed it into an empty last column
        is_short = len(cells) <= (width - 1 if separator == " " else used[-1])
        if separator == "\t" and len(cells) < width:
            # Tabs that only line the columns up put a long value's neighbour under no header.
            beyond = [cells[i] for i in range(1, min(used[-1], len(cells))) if not layout.headers[i]]
            beyond = [cell for cell in beyond if cell.strip()]
        if layout.grid.sheet or not (is_short or (beyond and not COMMENT.match(beyond[0]))):
            return line, cells[:width] + [""] * (width - len(cells))
        cause = f"the row has {counted(len(cells), 'cell')} for {counted(width, 'column')}"
        if is_short:
            cause += f", so {quoted(layout.headers[len(cells)])} has none"
            remedy = "Write NA for a missing value, or leave out what is not data, with # or `lines`."
        else:
            cause += f", so {quoted(beyond[0].strip())} has no header"
            remedy = {
                ",": "Name every column. Quote a cell that holds a comma, such as a decimal comma.",
                "\t": "Name every column. If tabs only line the columns up, add `separator: space`.",
            }.get(separator, "Name every column, and quote a cell that holds the separator.")
            if separator != "," and len(cells) == width + 1:
                remedy += " If each row begins with its name, list all the columns: `columns: [row, t, y]`."
        raise DeckError(cause, remedy, Place(layout.grid.file, line or None))
