"""Rows such as `Mean` and `Total`, which would pass for readings since their label is in a column apart."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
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
_PLAIN_SUMMARY = rf"(?i)\W*{_WORD}\W*(\(.*\)\W*|n ?= ?\d+)?"  # `Total:`, `Mean (n=6)`
_SUMMARY = (
    rf"{_PLAIN_SUMMARY}|(\w+ (\w{{1,3}} )?)?{_WORD}(\W+(of |for )?\w+( \w{{1,3}})?)?\W*"  # `Run 1 mean`
)
_DEVIATION = r"(?i)\W*(cv|variance|r?s\.?[de]m?|st(an)?d?(ard)?\W*(dev|err|abw)\w*)\W*"
_SPREAD = rf"{_DEVIATION}|\W*(n|count|min(imum)?|max(imum)?|range|var)\W*"  # one alone may be someone's name
_BLOCK = 512  # rows searched for a word at a time
_MEMORY = 2000  # readings that a summary is checked against


class WithoutSummaries:
    """The rows less their summaries. `report` then tells of those.

    A label alone proves nothing, since `total` may be what was measured. The row must also lack its first
    value, or agree with the readings above it, or close a table whose readings have no such label.
    In a table with no `numeric` columns, such as one of cases, only a sum that adds up counts.
    """

    def __init__(self, rows: Iterable[Row], numeric: Sequence[int], chosen_by: Collection[int]) -> None:
        self.rows, self.numeric = iter(rows), numeric
        self.chosen_by = set(chosen_by)  # what a label in these columns means is for the deck to say
        self.readings: deque[Row] = deque(maxlen=_MEMORY)  # since the last summary
        self.summaries: dict[int, str] = {}
        self.kept: dict[int, str] = {}  # rows with a summary's label that are used all the same
        self.count = 0

    def __iter__(self) -> Iterator[Row]:
        labelled: list[Row] = []  # in a run, such as Mean, SD and n
        while block := list(islice(self.rows, _BLOCK)):
            self.count += len(block)
            text = " ".join(chain.from_iterable(cells for _, cells in block)).lower()
            has_word = any(word in text for word in (*_SUMS, *_MEANS)) or self._label(block[-1], _SPREAD)
            if not (labelled or has_word):
                self.readings.extend(block)
                yield from block
                continue
            for row in block:
                if len(labelled) < _BLOCK and (self._label(row, _SUMMARY) or self._label(row, _SPREAD)):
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

    def _label(self, row: Row, pattern: str) -> str:
        cells = (
            cell.strip() for at, cell in enumerate(row[1]) if at not in self.chosen_by and len(cell) < 40
        )
        return next((cell for cell in cells if re.fullmatch(pattern, cell)), "")

    def _judged(self, labelled: Sequence[Row], is_last: bool) -> Iterator[Row]:
        marked = [row for row in labelled if self._label(row, _SUMMARY)]
        if (is_last and self._closes_the_table(labelled)) or any(map(self._is_evident, marked)):
            label = self._label(marked[0], _SUMMARY) if marked else self._label(labelled[0], _SPREAD)
            self.summaries |= {row[0]: label for row in labelled}
            self.readings.clear()
        else:
            self.kept |= {row[0]: self._label(row, _SUMMARY) for row in marked}
            self.readings.extend(labelled)
            yield from labelled

    def _closes_the_table(self, labelled: Sequence[Row]) -> bool:
        labels = [self._label(row, _SUMMARY) or self._label(row, _SPREAD) for row in labelled]
        if not (self.numeric and self.readings) or self.kept or len(set(labels)) < len(labels):
            return False
        is_plain = any(re.fullmatch(form, label) for label in labels for form in (_PLAIN_SUMMARY, _DEVIATION))
        return is_plain or len(labels) > 1

    def _is_evident(self, row: Row) -> bool:
        cells = row[1]
        if self.numeric and not is_value(cells[self.numeric[0]]):
            return True
        is_sum = any(word in self._label(row, _SUMMARY).lower() for word in _SUMS)
        if self.kept or len(self.readings) < 2 or not (is_sum or self.numeric):
            return False
        # A column that does not vary agrees with its mean, and shows nothing unless all the others agree.
        columns = self.numeric or range(len(cells))
        agreeing = [at for at in columns if self._adds_up(cells[at], at, is_sum)]
        varies = (len({above[at] for _, above in self.readings}) > 1 for at in agreeing)
        return len(agreeing) == len(columns) or any(varies)

    def _adds_up(self, cell: str, at: int, is_sum: bool) -> bool:
        """Whether the cell is the sum, or the mean or median, of the column above, to its last digit."""
        stated = plain_number(cell)
        above = sorted(x for _, cells in self.readings if (x := plain_number(cells[at])) is not None)
        if stated is None or len(above) < 2:
            return False
        last_digit = Decimal(1).scaleb(int(stated.as_tuple().exponent))
        allowed = max(min(last_digit / 2, abs(stated) / 50), abs(stated) / 10**4)
        total, middle = sum(above, Decimal()), len(above) // 2
        found = [total] if is_sum else [total / len(above), (above[middle] + above[~middle]) / 2]
        return any(abs(value - stated) <= allowed for value in found)
