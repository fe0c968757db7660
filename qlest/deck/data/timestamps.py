"""A moment that a file spreads over several columns: its date, its clock time, and AM or PM."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from qlest.deck.data.grid import TextColumn
from qlest.deck.data.moments import CLOCK, HALF_DAY, WEEKDAY, is_bare_date, standard
from qlest.deck.data.numbers import is_missing, tidy
from qlest.errors import quoted

SINCE_START = r"(?i)elaps|durat|dauer|since|run|rel|stop|\[h+\]|m+:s"  # in a clock's header


class Parts(NamedTuple):
    """The positions of one moment's columns."""

    clock: int
    date: int | None
    half_day: int | None


def parts_of(position: int, row: Sequence[str], headers: Sequence[str]) -> Parts | None:
    """The columns that make a moment with the one at `position`, going by one row; None if none do."""

    def fits(at: int, pattern: str) -> bool:
        return 0 <= at < len(row) and bool(re.fullmatch(pattern, tidy(row[at])))

    def neighbour(at: int, step: int) -> int:
        """The next column on that side, past any weekday or AM."""
        at += step
        while fits(at, WEEKDAY + ",?") or fits(at, HALF_DAY):
            at += step
        return at

    def is_clock(at: int) -> bool:
        return fits(at, CLOCK) and not re.search(SINCE_START, headers[at])

    def is_date(at: int) -> bool:
        return 0 <= at < len(row) and is_bare_date(row[at])

    def partner(is_such: Callable[[int], bool], step: int, header: str) -> int | None:
        """A neighbour, or else a column anywhere that is headed just `Date` or `Time`."""
        headed = (at for at in range(len(row)) if re.fullmatch(header, headers[at]))
        return next(filter(is_such, (neighbour(position, step), neighbour(position, -step), *headed)), None)

    date, clock = None, None
    if is_date(position):
        date, clock = position, partner(is_clock, 1, r"(?i)time|(uhr)?zeit")
    elif is_clock(position):
        date, clock = partner(is_date, -1, r"(?i)date|datum"), position
    if clock is None:
        return None
    half_day = next((at for at in (clock + 1, clock - 1) if fits(at, HALF_DAY)), None)
    return None if date is None and half_day is None else Parts(clock, date, half_day)


def joined(parts: Parts, columns: Mapping[int, TextColumn], missing: Collection[str]) -> TextColumn:
    """One column of moments. An empty date repeats the one above, as in a notebook."""
    clocks = columns[parts.clock]
    if parts.half_day is not None:
        pairs = zip(clocks.cells(), columns[parts.half_day].cells(), strict=True)
        clocks = clocks.with_cells(f"{clock.strip()} {half.strip()}".strip() for clock, half in pairs)
    if parts.date is None:
        return clocks
    dates = columns[parts.date]
    _refuse_duration(dates, clocks)
    cells, day = [], ""
    for date, clock in zip(dates.cells(), clocks.cells(), strict=True):
        day = standard(date).removesuffix(" 00:00:00") or day
        is_gap = is_missing(date, missing) and is_missing(clock, missing)
        cells.append("" if is_gap else f"{day} {tidy(clock)}")
    return replace(dates.with_cells(cells), header=f"{dates.header} + {clocks.header}")


def _refuse_duration(dates: TextColumn, clocks: TextColumn) -> None:
    """A clock that passes 24:00, or rises from 0:00 whatever the date does, may count from the start."""
    found = (re.match(r"\s*(\d{1,5}):(\d\d)", cell) for cell in clocks.cells())
    minutes = {row: 60 * int(match[1]) + int(match[2]) for row, match in enumerate(found) if match}
    times = list(minutes.values()) or [0]
    has_days = len({date.strip() for date in dates.cells()} - {""}) > 1
    if max(times) > 24 * 60 or (has_days and times[0] == 0 < times[-1] and times == sorted(times)):
        remedy = "If it counts from the start, call it `Elapsed`. If not, put date and time in one column."
        fault = f"may not be a time of day on the date in {quoted(dates.header)}"
        raise clocks.error(max(minutes, key=minutes.__getitem__), fault, remedy)
