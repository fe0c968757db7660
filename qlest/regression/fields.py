"""A line as words and numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from qlest.formula.parser import NUMBER
from qlest.regression.tolerance import Tolerance
from qlest.report.layout import MISSING
from qlest.report.marks import Within

STAR = "*"

# A number stands between blanks or punctuation, so that y1 and 3*x stay words.
_FIELD = re.compile(rf"(?<![^\s=(\[,])(?P<number>[-+]?{NUMBER})(?=[\s),;:\]%]|\.?$|\.\s)|[=(\[,]|[^\s=(\[,]+")
_NON_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)
_MAX_NUMBER_LENGTH = 400  # the largest double, in fixed notation


class Token(NamedTuple):
    """A word or a number. `tolerance` is the golden's own, and `within` what the solver may add to it."""

    text: str
    value: Decimal | None  # None for a word
    start: int
    tolerance: Tolerance = Tolerance()
    within: Within | None = None
    is_path: bool = False

    def marked(self, allowed: Within) -> Token:
        if not (allowed.absolute or allowed.relative):
            return self
        return self._replace(within=allowed, is_path=allowed.absolute == math.inf)

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def is_non_finite(self) -> bool:
        return self.value is None and bool(_NON_FINITE.fullmatch(self.text))

    @property
    def takes_tolerance(self) -> bool:
        """Whether it is one of the fields that the bars of a tolerance line count."""
        return self.value is not None or self.text == STAR

    @property
    def last_place(self) -> Decimal:
        """One unit in the last printed place."""
        assert self.value is not None
        return Decimal(1).scaleb(int(self.value.as_tuple().exponent))


Cell = Sequence[Token]


def fields(line: str) -> list[Token]:
    """The words and numbers of a line, from the left."""
    return [Token(match[0], _value(match["number"]), match.start()) for match in _FIELD.finditer(line)]


def _value(digits: str | None) -> Decimal | None:
    if digits is None or len(digits) > _MAX_NUMBER_LENGTH or re.search("[eEdD][-+]?[0-9]{4}", digits):
        return None
    return Decimal(digits.upper().replace("D", "E"))


def cells(row: Sequence[Token]) -> list[Cell]:
    """The fields in groups, parted where there are two blanks or more, as between columns."""
    groups: list[list[Token]] = []
    for field in row:
        if not groups or field.start > groups[-1][-1].end + 1:
            groups.append([])
        groups[-1].append(field)
    return list(groups)


def text_of(cell: Cell) -> str:
    """As it was written, but with single blanks."""
    ends = [cell[0].start, *(field.end for field in cell)] if cell else []
    return "".join(" " * (field.start > end) + field.text for field, end in zip(cell, ends, strict=False))


def is_value(cell: Cell) -> bool:
    """Whether the cell holds a number, a bound such as `< 1E-06`, or the mark of a missing one."""
    alone = len(cell) == 1 or (len(cell) == 2 and cell[0].text == "<")
    return alone and (cell[-1].takes_tolerance or cell[-1].text == MISSING)


def same_words(expected: Cell, computed: Cell) -> bool:
    """Whether the two differ in nothing but the values of numbers. A star expects anything."""
    return len(expected) == len(computed) and all(
        found.value is not None
        if wanted.value is not None
        else wanted.text in (STAR, found.text) or wanted.text.replace("\\*", "*") == found.text
        for wanted, found in zip(expected, computed, strict=True)
    )
