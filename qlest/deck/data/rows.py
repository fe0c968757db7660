"""Which rows below the header are data. Each row is used, or reported, or refused."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import cached_property

from qlest.deck.data.grid import (
    COMMENT,
    HASH_LABEL,
    Options,
    Remarks,
    Row,
    is_blank,
    listed_lines,
    uncommented,
)
from qlest.deck.data.headers import tidy_header
from qlest.deck.data.layout import MAX_PREAMBLE, Layout, is_value
from qlest.deck.data.moments import as_order
from qlest.deck.data.numbers import is_missing, looks_numeric, tidy
from qlest.errors import DeckError, Place, counted, quoted

# A number with a slip in it, a limit, infinity, a formula or a spreadsheet's error.
_MEANT_AS_VALUE = re.compile(r"[-+(<>≤≥~=#]|[.,]?\d|(?i:\.?inf(inity)?|∞)$")
_IDLE = "for having no value in a column that is used"


class DataRows:
    """The rows of data, each of the header's width. `report` then tells of the others."""

    def __init__(self, layout: Layout, options: Options) -> None:
        self.layout, self.missing = layout, options.missing
        self.width, self.used, self.numeric = (
            len(layout.headers),
            layout.matches.positions(),
            layout.matches.numeric(),
        )
        self.key = self.numeric[0] if self.numeric else None  # most often the time
        self.comments: list[int] = []
        self.hash_labels: list[int] = []
        self.left_out: dict[str, list[int]] = {}
        self.ending: Row | None = None  # the first row that is no longer part of the table

    def __iter__(self) -> Iterator[Row]:
        width, key, start = self.width, self.key, self.layout.start
        is_sheet = bool(self.layout.grid.sheet)
        last: Row | None = None
        text: list[Row] = []  # since the last reading; only what follows shows what it is
        for row in self.layout.grid.rows(self.layout.header_line):
            line, cells = row
            if line < start:
                continue
            if is_sheet and len(cells) < width:  # a sheet stores no empty cells at the end of a row
                cells += [""] * (width - len(cells))
            is_plain = key is not None and len(cells) == width and cells[key][:1].isdigit()
            if is_plain and not text and not COMMENT.match(cells[0]):
                yield (last := row)  # the usual case, decided quickly
            elif is_blank(cells) or self._is_comment(row):
                continue
            elif self._is_idle(cells) and not last:
                self._leave_out(row, _IDLE)
            elif last and (self._is_idle(cells) or self._is_text(cells)):
                text.append(row)
                if len(text) > MAX_PREAMBLE:
                    break
            else:
                if last and text:
                    if self._opens_another_table(last, text, cells):
                        break
                    yield from self._interruption(last, text, row)
                    text = []
                yield (last := self._fitted(row))
        self.ending = text[0] if text else None

    def report(self, remarks: Remarks) -> None:
        if self.comments:
            remarks.note(f"Skipped as comments: {listed_lines(self.comments)}.")
        for why, lines in self.left_out.items():
            remarks.left_out(why, lines)
        if self.hash_labels and self._plain_labels:
            remarks.doubt(
                f"Read as data, with a label like #1: {listed_lines(self.hash_labels)}. "
                "To make a row a comment, put a space after the #."
            )
        if self.ending:
            remarks.doubt(
                f"The table is taken to end before line {self.ending[0]}, {self._shown(self.ending)}; "
                "the rest is left out. `lines` says where it ends."
            )

    @cached_property
    def _plain_labels(self) -> list[str]:
        """The first cells of some readings that do not begin as comments."""
        rows = (cells for cells in self.layout.sample() if not COMMENT.match(cells[0]))
        needed = min(len(self.numeric), 2)
        return [cells[0] for cells in rows if sum(map(is_value, self._filled(cells, self.numeric))) >= needed]

    def _has_hash_label(self, cells: Sequence[str]) -> bool:
        """Whether `#1` is a sample's number. Among labels like `2`, it is a row made into a comment."""
        if 0 in self.numeric or len(cells) != self.width or not HASH_LABEL.match(cells[0]):
            return False
        is_number = cells[0].strip("# ")[:1].isdigit()
        return not any(map(is_value, self._plain_labels)) if is_number else not self._plain_labels

    def _leave_out(self, row: Row, why: str) -> None:
        self.left_out.setdefault(why, []).append(row[0])

    def _shown(self, row: Row) -> str:
        return quoted(", ".join(filter(None, map(str.strip, row[1]))), 40)

    def _filled(self, cells: Sequence[str], positions: Sequence[int]) -> list[str]:
        return [cells[at] for at in positions if at < len(cells) and cells[at].strip()]

    def _is_comment(self, row: Row) -> bool:
        line, cells = row
        if not COMMENT.match(cells[0]):
            return False
        if self._has_hash_label(cells):
            self.hash_labels.append(line)
            return False
        values = self._filled(uncommented(cells), self.numeric or self.used)
        if len(cells) >= self.width > 1 and any(map(is_value, values)):
            self._leave_out(row, "for beginning as a comment")
        else:
            self.comments.append(line)
        return True

    def _is_idle(self, cells: Sequence[str]) -> bool:
        is_other_reading = len(cells) == self.width and any(map(looks_numeric, cells))
        return not (self._filled(cells, self.used) or len(cells) > self.width or is_other_reading)

    def _is_text(self, cells: Sequence[str]) -> bool:
        """Whether a row has words where a reading has its first value, or is words that stop short."""
        if not (self.layout.grid.separator or self.layout.grid.sheet):
            return False  # what is written in the deck is all meant as data
        has_values = any(map(is_value, cells))
        if self.key is None:  # the cells are text, so only the shape of a row can tell
            return self._is_header(cells) or not (len(cells) == self.width or has_values)
        first = cells[self.key] if len(cells) > self.numeric[-1] else cells[0]
        if not first.strip():
            return not has_values
        return not (is_missing(first, self.missing) or is_value(first) or _MEANT_AS_VALUE.match(tidy(first)))

    def _is_header(self, cells: Sequence[str]) -> bool:
        """Whether the row has the headers of the columns that are used, in their places."""
        headers = [self.layout.headers[at] for at in self.used]
        return headers == [tidy_header(cell) for cell in self._filled(cells, self.used)]

    def _opens_another_table(self, last: Row, text: Sequence[Row], following: Sequence[str]) -> bool:
        """After a gap or a title, a header that is not ours, and not a remark with our readings below it."""
        line, cells = text[-1]
        ours = {self.layout.headers[at] for at in self.used}
        if line == last[0] + 1 or any(ours <= set(map(tidy_header, cells)) for _, cells in text):
            return False
        if not (self._is_remark(cells) or self._is_idle(cells)):
            return not any(map(is_value, cells))
        return len(following) != self.width or len(self._filled(following, self.numeric)) < min(
            len(self.numeric), 2
        )

    def _is_remark(self, cells: Sequence[str]) -> bool:
        """A lone cell, or a sentence that was cut at its spaces."""
        filled = sum(bool(cell.strip()) for cell in cells)
        is_sentence = self.layout.grid.separator == " " and filled != self.width
        return (filled == 1 and self.width > 1) or is_sentence

    def _interruption(self, last: Row, text: Sequence[Row], following: Row) -> Iterator[Row]:
        """Text between readings. A remark or a repeated header is left out, if the readings go on."""
        remarks = []
        for row in text:
            cells = row[1]
            is_units = list(cells) == list(self.layout.units)
            if self._is_idle(cells):
                self._leave_out(row, _IDLE)
            elif self._is_header(cells) or is_units or self._is_remark(cells):
                remarks.append(row)
            else:
                yield self._fitted(row)  # its cells are refused, if it is one of the rows chosen
        if remarks and not self.layout.matches.labels and not self._goes_on(last[1], following[1]):
            first = self.layout.header_line or self.layout.start
            cause = f"another table seems to begin here, with {self._shown(remarks[0])}"
            remedy = (
                f"Choose one beside `file`, as in `lines: [{first}, {last[0]}]`. To read them as one, "
                "begin the lines between with #."
            )
            raise DeckError(cause, remedy, Place(self.layout.grid.file, remarks[0][0]))
        for row in remarks:
            self._leave_out(row, "as text between the readings")

    def _goes_on(self, before: Sequence[str], after: Sequence[str]) -> bool:
        if self.key is None or self.key >= len(after):
            return True
        earlier, later = as_order(before[self.key]), as_order(after[self.key])
        return earlier is not None and later is not None and later >= earlier

    def _fitted(self, row: Row) -> Row:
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
            return line, cells + [""] * (width - len(cells))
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
        raise DeckError(cause, remedy, Place(layout.grid.file, line or None))
