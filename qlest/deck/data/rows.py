"""Which rows below the header are data. Each row is used, or reported, or refused."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import cached_property

from qlest.deck.data.grid import COMMENT, Options, Remarks, Row, is_blank, listed_lines, uncommented
from qlest.deck.data.headers import tidy_header
from qlest.deck.data.layout import MAX_PREAMBLE, Layout, is_value
from qlest.deck.data.moments import as_order
from qlest.deck.data.numbers import is_missing, looks_numeric, tidy
from qlest.errors import DeckError, Place, counted, quoted

# A number with a slip in it, a limit, infinity, a formula or a spreadsheet's error.
_MEANT_AS_VALUE = re.compile(r"[-+(<>≤≥~=#]|[.,]?\d|(?i:\.?inf(inity)?|∞)$")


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
        last: Row | None = None
        text: list[Row] = []  # since the last reading; only what follows shows what it is
        for row in self.layout.grid.rows(self.layout.header_line):
            line, cells = row
            if line < start:
                continue
            is_plain = key is not None and len(cells) == width and cells[key][:1].isdigit()
            if is_plain and not text and not COMMENT.match(cells[0]):
                yield (last := row)  # the usual case, decided quickly
            elif is_blank(cells) or self._is_comment(row) or self._is_idle(row):
                continue
            elif last and self._is_text(cells):
                text.append(row)
                if len(text) > MAX_PREAMBLE:
                    break
            else:
                if last and text:
                    if self._opens_another_table(last, text):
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
        if self.hash_labels and not all(COMMENT.match(cells[0]) for cells in self._sample):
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
    def _sample(self) -> list[list[str]]:
        return [cells for cells in self.layout.sample() if len(cells) == self.width]

    @cached_property
    def _label_with_hash(self) -> str:
        """The pattern of a label like `#1`. Among labels like `2`, that is a row made into a comment."""
        plain = [cells[0] for cells in self._sample if not COMMENT.match(cells[0])]
        if 0 in self.numeric or any(map(is_value, plain)):
            return "(?!)"
        return r"\s*#\d" if plain else r"\s*#\w"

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
        if len(cells) == self.width > 1 and re.match(self._label_with_hash, cells[0]):
            self.hash_labels.append(line)
            return False
        values = self._filled(uncommented(cells), self.numeric or self.used)
        if len(cells) >= self.width > 1 and any(map(is_value, values)):
            self._leave_out(row, "for beginning as a comment")
        else:
            self.comments.append(line)
        return True

    def _is_idle(self, row: Row) -> bool:
        cells = row[1]
        is_other_reading = len(cells) == self.width and any(map(looks_numeric, cells))
        if self._filled(cells, self.used) or len(cells) > self.width or is_other_reading:
            return False
        self._leave_out(row, "for having no value in a column that is used")
        return True

    def _is_text(self, cells: Sequence[str]) -> bool:
        """Whether a row has words where a reading has its first value, or is words that stop short."""
        grid = self.layout.grid
        if not (grid.separator or grid.sheet):
            return False  # what is written in the deck is all meant as data
        at = self.key if self.key is not None and len(cells) > self.numeric[-1] else 0
        if self.key is None and (len(cells) == self.width or any(map(is_value, cells))):
            return self._is_header(cells)
        return not (
            is_missing(cells[at], self.missing)
            or is_value(cells[at])
            or _MEANT_AS_VALUE.match(tidy(cells[at]))
        )

    def _is_header(self, cells: Sequence[str]) -> bool:
        """Whether the row has the headers of the columns that are used, in their places."""
        headers = [self.layout.headers[at] for at in self.used]
        return headers == [tidy_header(cell) for cell in self._filled(cells, self.used)]

    def _opens_another_table(self, last: Row, text: Sequence[Row]) -> bool:
        """After a gap or a title, a header that has none of our names."""
        line, cells = text[-1]
        words = [tidy_header(cell) for cell in cells if cell.strip()]
        is_apart = line > last[0] + 1
        ours = {self.layout.headers[at] for at in self.used}
        if any(ours <= {tidy_header(cell) for cell in cells} for _, cells in text):
            return False
        return is_apart and len(words) > 1 and not any(map(is_value, words)) and not self._is_sentence(cells)

    def _is_sentence(self, cells: Sequence[str]) -> bool:
        return (
            self.layout.grid.separator == " " and len(cells) != self.width and not any(map(is_value, cells))
        )

    def _interruption(self, last: Row, text: Sequence[Row], following: Row) -> Iterator[Row]:
        """Text between readings. A remark or a repeated header is left out, if the readings go on."""
        remarks = []
        for row in text:
            cells = row[1]
            is_units = list(cells) == list(self.layout.units)
            is_lone = sum(bool(cell.strip()) for cell in cells) == 1 and self.width > 1
            if self._is_header(cells) or is_units or is_lone or self._is_sentence(cells):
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
            remedy = "Write NA for a missing value, or begin the line with # if it is not data."
        else:
            cause += f", so {quoted(beyond[0].strip())} has no header"
            remedy = {
                ",": "Name every column. Quote a cell that holds a comma, such as a decimal comma.",
                "\t": "Name every column. If tabs only line the columns up, add `separator: space`.",
            }.get(separator, "Name every column, and quote a cell that holds the separator.")
        raise DeckError(cause, remedy, Place(layout.grid.file, line or None))
