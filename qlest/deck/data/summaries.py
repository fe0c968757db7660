"""Rows such as `Mean` and `Total`, which would pass for readings since their label is in a column apart."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import chain, islice

from qlest.deck.data.grid import Remarks, Row, listed_lines
from qlest.deck.data.layout import is_value
from qlest.deck.data.numbers import plain_number
from qlest.errors import quoted

_SUMS = ("total", "sum", "gesamt", "somme")
_MEANS = ("mean", "average", "avg", "median", "mittel", "moyenne", "promedio", "std")
_WORD = (
    r"(grand |overall |sub-?|geo(metric)? ?)?"
    r"(totals?|sum(me|a)?|gesamt|somme|means?|average|avg|median|mittel(wert)?|moyenne|promedio|std\.? ?dev)"
)
# `Mean (n=6)`, `Total of A`, `Run 1 average`, but no remark that merely has such a word in it.
_SUMMARY = rf"(?i)\W*(\w+ (\w{{1,3}} )?)?{_WORD}(\W*|\W*\(.*\)\W*|\W+(of |for )?\w+( ?=? ?\w{{1,3}})?\W*)"
# These follow a mean in a summary. Alone, they may be someone's name or a state.
_SPREAD = (
    r"(?i)\W*(n|count|min(imum)?|max(imum)?|range|var\w*|cv"
    r"|r?s\.?[de]m?|st(an)?d?(ard)?\W*((dev|err)\w*)?)\W*"
)
_BLOCK = 512  # rows searched for a word at a time
_MEMORY = 2000  # readings that a summary is checked against


class WithoutSummaries:
    """The rows less their summaries. `report` then tells of those.

    A label alone proves nothing, since `total` may be what was measured. The row must also lack its first
    value, or agree with the readings above it, or close a table whose readings have no such label.
    In a table with no `numeric` columns, such as one of cases, only a sum that adds up counts.
    """

    def __init__(self, rows: Iterable[Row], numeric: Sequence[int]) -> None:
        self.rows, self.numeric = iter(rows), numeric
        self.readings: deque[Row] = deque(maxlen=_MEMORY)  # since the last summary
        self.summaries: dict[int, str] = {}
        self.kept: dict[int, str] = {}  # rows with a summary's label that are used all the same
        self.count = 0

    def __iter__(self) -> Iterator[Row]:
        labelled: list[Row] = []  # in a run, such as Mean, SD and n
        while block := list(islice(self.rows, _BLOCK)):
            self.count += len(block)
            text = " ".join(chain.from_iterable(cells for _, cells in block)).lower()
            if not labelled and not any(word in text for word in (*_SUMS, *_MEANS)):
                self.readings.extend(block)
                yield from block
                continue
            for row in block:
                if len(labelled) < _BLOCK and (_label(row, _SUMMARY) or _label(row, _SPREAD)):
                    labelled.append(row)
                else:
                    yield from self._judged(labelled, is_last=False)
                    self.readings.append(row)
                    yield row
                    labelled = []
        yield from self._judged(labelled, is_last=True)

    def report(self, remarks: Remarks) -> None:
        if self.summaries:
            label = quoted(next(iter(self.summaries.values())))
            remarks.left_out(f"as a summary, marked {label}", list(self.summaries))
        if self.numeric and 0 < len(self.kept) < self.count:
            remarks.doubt(
                f"Used as a reading, though marked {quoted(next(iter(self.kept.values())))}: "
                f"{listed_lines(list(self.kept))}. Begin a summary's row with #, or choose rows with `where`."
            )

    def _judged(self, labelled: Sequence[Row], is_last: bool) -> Iterator[Row]:
        marked = [row for row in labelled if _label(row, _SUMMARY)]
        closes = is_last and bool(self.numeric) and bool(self.readings) and not self.kept
        if marked and (closes or any(map(self._is_evident, marked))):
            self.summaries |= {row[0]: _label(marked[0], _SUMMARY) for row in labelled}
            self.readings.clear()
        else:
            self.kept |= {row[0]: _label(row, _SUMMARY) for row in marked}
            self.readings.extend(labelled)
            yield from labelled

    def _is_evident(self, row: Row) -> bool:
        cells = row[1]
        if self.numeric and not is_value(cells[self.numeric[0]]):
            return True
        is_sum = any(word in _label(row, _SUMMARY).lower() for word in _SUMS)
        if self.kept or not (is_sum or self.numeric):
            return False
        return any(self._adds_up(cells[at], at, is_sum) for at in self.numeric or range(len(cells)))

    def _adds_up(self, cell: str, at: int, is_sum: bool) -> bool:
        """Whether the cell is the sum, or the mean or median, of the column above, to its last digit."""
        stated = plain_number(cell)
        above = [x for _, cells in self.readings if (x := plain_number(cells[at])) is not None]
        if stated is None or len(set(above)) < 2:
            return False
        last_digit = Decimal(1).scaleb(int(stated.as_tuple().exponent))
        allowed = max(min(last_digit / 2, abs(stated) / 50), abs(stated) / 10**4)
        total, ordered, middle = sum(above, Decimal()), sorted(above), len(above) // 2
        found = [total] if is_sum else [total / len(above), (ordered[middle] + ordered[~middle]) / 2]
        return any(abs(value - stated) <= allowed for value in found)


def _label(row: Row, pattern: str) -> str:
    return next((cell.strip() for cell in row[1] if len(cell) < 40 and re.fullmatch(pattern, cell)), "")
