"""Which rows below the header are data. Each row is used, or reported, or refused."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from qlest.deck.data.grid import COMMENT, Options, Remarks, Row, is_blank, listed_lines
from qlest.deck.data.layout import MAX_PREAMBLE, Layout, is_value
from qlest.deck.data.row_kinds import RowKinds
from qlest.errors import DeckError, Place, quoted

_IDLE = "for having no value in a column that is used"


class DataRows:
    """The rows of data, each of the header's width. `report` then tells of the others.

    Text after a reading is held until the next reading, or the end, shows what it is: a trailer, the head of
    another table, or an interruption of this one.
    """

    def __init__(self, layout: Layout, options: Options) -> None:
        self.layout, self.kinds = layout, RowKinds(layout, options.missing)
        self.comments: list[int] = []
        self.hash_labels: list[int] = []
        self.left_out: dict[str, list[int]] = {}
        self.ending: Row | None = None  # the first row that is no longer part of the table

    def __iter__(self) -> Iterator[Row]:
        kinds, start, is_sheet = self.kinds, self.layout.start, bool(self.layout.grid.sheet)
        width, key = kinds.width, kinds.key
        last: Row | None = None
        text: list[Row] = []
        for row in self.layout.grid.rows(self.layout.header_line):
            line, cells = row
            if line < start:
                continue
            if is_sheet and len(cells) < width:  # a sheet stores no empty cells at the end of a row
                cells += [""] * (width - len(cells))
            is_plain = key is not None and len(cells) == width and cells[key][:1].isdigit()
            if is_plain and not text and not COMMENT.match(cells[0]):
                yield (last := row)  # the usual case, decided quickly
            elif is_blank(cells) or self._skips_as_comment(row):
                continue
            elif not last and kinds.is_idle(cells):
                self._leave_out(row, _IDLE)
            elif last and (kinds.is_idle(cells) or kinds.is_text(cells)):
                text.append(row)
                if len(text) > MAX_PREAMBLE:
                    break
            elif last and text and self._heads_another_table(last, text, row):
                break
            else:
                yield from self._interruption(last, text, row) if last and text else ()
                text = []
                yield (last := kinds.fitted(row))
        else:  # the file has ended
            while text and kinds.is_idle(text[0][1]):
                self._leave_out(text.pop(0), _IDLE)
        self.ending = text[0] if text else None

    def report(self, count: int, remarks: Remarks) -> None:
        """`count` is the number of rows that were given."""
        if self.comments:
            remarks.note(f"Skipped as comments: {listed_lines(self.comments)}.")
        if _IDLE in self.left_out:  # a card program's golden may hold this note
            remarks.note(f"Skipped {_IDLE}: {listed_lines(self.left_out[_IDLE])}.")
        for why, lines in self.left_out.items():
            remarks.left_out(why, lines)
        if 0 < len(self.hash_labels) < count:
            remarks.doubt(
                f"Read as data, with a label like #1: {listed_lines(self.hash_labels)}. "
                "To make a row a comment, put a space after the #."
            )
        if self.ending:
            remarks.doubt(
                f"The table is taken to end before line {self.ending[0]}, {_shown(self.ending)}; "
                "the rest is left out. `lines` says where it ends."
            )

    def _leave_out(self, row: Row, why: str) -> None:
        self.left_out.setdefault(why, []).append(row[0])

    def _skips_as_comment(self, row: Row) -> bool:
        line, cells = row
        if not COMMENT.match(cells[0]):
            return False
        if self.kinds.has_hash_label(cells):
            self.hash_labels.append(line)
            return False
        self.comments.append(line)
        if self.kinds.was_a_reading(cells):
            self._leave_out(row, "for beginning as a comment")
        return True

    def _heads_another_table(self, last: Row, text: Sequence[Row], following: Row) -> bool:
        kinds, (line, cells) = self.kinds, text[-1]
        if kinds.key is None or any(kinds.has_our_names(cells) for _, cells in text):
            return False
        if line == last[0] + 1:  # with no gap or title, only our own first header shows that it is a header
            return kinds.is_our_header(cells, [kinds.key])
        is_header = not (kinds.is_remark(cells) or kinds.is_idle(cells) or any(map(is_value, cells)))
        return is_header or not kinds.is_like(following[1], last[1])

    def _interruption(self, last: Row, text: Sequence[Row], following: Row) -> Iterator[Row]:
        """Remarks and a repeated header are left out, unless the readings start afresh after them."""
        kinds = self.kinds
        is_new_page = any(kinds.is_our_header(cells) for _, cells in text)  # with its preamble and units
        is_reordered = not is_new_page and any(kinds.has_our_names(cells) for _, cells in text)
        # Where rows are chosen by their labels, the labels tell one run from another.
        starts_afresh = not self.layout.matches.labels and not kinds.goes_on(last[1], following[1])
        for row in text:
            if kinds.is_idle(row[1]):
                self._leave_out(row, _IDLE)
            elif not (is_new_page or is_reordered or kinds.is_remark(row[1])):
                yield kinds.fitted(row)  # its cells are refused, if it is one of the rows chosen
            elif starts_afresh or is_reordered:
                first = self.layout.header_line or self.layout.start
                remedy = (
                    f"Choose one beside `file`, as in `lines: [{first}, {last[0]}]`. "
                    "To read them as one, begin the lines between with #."
                )
                cause = f"another table seems to begin here, with {_shown(row)}"
                raise DeckError(cause, remedy, Place(self.layout.grid.file, row[0]))
            else:
                self._leave_out(row, "as text between the readings")


def _shown(row: Row) -> str:
    return quoted(", ".join(filter(None, map(str.strip, row[1]))), 40)
