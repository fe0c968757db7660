"""A line as words and numbers."""

from __future__ import annotations

import re
from decimal import Decimal
from typing import NamedTuple

from qlest.formula.parser import NUMBER

# A number stands between blanks or punctuation, so that y1 and 3*x stay words.
_FIELD = re.compile(rf"(?<![^\s=(\[,])(?P<number>[-+]?{NUMBER})(?=[\s),;:\]%]|\.?$|\.\s)|[=(\[,]|[^\s=(\[,]+")
_NON_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)
_MAX_NUMBER_LENGTH = 400  # the largest double, in fixed notation


class Field(NamedTuple):
    text: str
    value: Decimal | None  # None for a word

    @property
    def is_non_finite(self) -> bool:
        return self.value is None and bool(_NON_FINITE.fullmatch(self.text))

    @property
    def last_place(self) -> Decimal:
        """One unit in the last printed place."""
        assert self.value is not None
        return Decimal(1).scaleb(int(self.value.as_tuple().exponent))


def fields(line: str) -> list[Field]:
    return [Field(match[0], _value(match["number"])) for match in _FIELD.finditer(line)]


def _value(digits: str | None) -> Decimal | None:
    if digits is None or len(digits) > _MAX_NUMBER_LENGTH or re.search("[eEdD][-+]?[0-9]{4}", digits):
        return None
    return Decimal(digits.upper().replace("D", "E"))
