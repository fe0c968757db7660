"""One number against another, and the tally of a comparison."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from qlest.regression.fields import STAR, Cell, Token
from qlest.regression.outline import Line, where
from qlest.report.marks import Within


class Difference(NamedTuple):
    """`expected` is empty for something new, and `computed` for something lost."""

    line: int | None  # of the golden
    where: str
    expected: str
    computed: str
    tolerance: str = ""


@dataclass
class Comparison:
    """`counts` has the results `compared`, those of them that are `exact` in every digit, those `skipped`,
    and apart from these the ones that rest on `fitted` inputs and the `repeated` ones.
    """

    differences: list[Difference] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)

    def changed(self, expected: Line, computed: Line) -> None:
        self.differences.append(Difference(expected.number, where(computed), expected.words, computed.words))

    def lost(self, expected: Line, what: str = "") -> None:
        self.differences.append(Difference(expected.number, where(expected), what or expected.words, ""))

    def new(self, computed: Line, what: str = "") -> None:
        self.differences.append(Difference(None, where(computed), "", what or computed.words))

    def numbers(self, golden: Line, expected: Cell, report: Line, computed: Cell) -> None:
        """Compare the numbers of two cells, or two lines, field by field."""
        for wanted, found in zip(expected, computed, strict=True):
            if wanted.text == STAR or _solver_allows(wanted, found) == math.inf:
                self.counts["skipped"] += wanted.tolerance.is_result
            elif wanted.value is not None and found.value is not None:
                gap = abs(found.value - wanted.value)
                self._count(wanted, is_exact=2 * gap <= wanted.last_place)
                if gap > (limit := allowed(wanted, found)):
                    stated = "" if _mark(wanted, found) else f" ({wanted.tolerance.text})"
                    place, tolerance = where(report, found), f"{float(limit):.2g}{stated}"
                    self.differences.append(
                        Difference(golden.number, place, wanted.text, found.text, tolerance)
                    )

    def _count(self, wanted: Token, is_exact: bool) -> None:
        if wanted.tolerance.is_repeat:
            self.counts["repeated"] += 1
        elif wanted.tolerance.is_result and wanted.tolerance.is_fitted:
            self.counts["fitted"] += 1
        elif wanted.tolerance.is_result:
            self.counts["compared"] += 1
            self.counts["exact"] += is_exact


def allowed(wanted: Token, found: Token) -> Decimal:
    """The golden's tolerance, which covers the rounding of the print, and what the solver may add."""
    assert wanted.value is not None
    last_place = wanted.last_place
    # `0.0000E+00` and `1.5` say nothing of how many digits they stand for.
    if _mark(wanted, found) and ("E" not in wanted.text + found.text or not wanted.value):
        is_short = len(wanted.value.as_tuple().digits) < len((found.value or wanted.value).as_tuple().digits)
        last_place = min(last_place, found.last_place) if is_short else last_place
    rounding = wanted.tolerance.allowed(wanted.value, "." in wanted.text, last_place)
    return rounding + Decimal(_solver_allows(wanted, found))


def _mark(wanted: Token, found: Token) -> bool:
    return bool(wanted.within or found.within)


def _solver_allows(wanted: Token, found: Token) -> float:
    return max(_allows(wanted.within, wanted, found), _allows(found.within, wanted, found))


def _allows(mark: Within | None, wanted: Token, found: Token) -> float:
    if mark is None or wanted.value is None or found.value is None:
        return 0.0
    size = min(abs(float(wanted.value)), 1e308)
    widest = max(mark.absolute, mark.relative * size)
    return min(widest, mark.cap * size) if size and found.value else widest
