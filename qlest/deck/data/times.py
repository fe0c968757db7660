"""Dates and clock times as the time elapsed since an origin."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qlest.deck.data.grid import JOINT, Options, Remarks, TextColumn
from qlest.deck.data.numbers import is_missing, tidy
from qlest.errors import DeckError, Place, quoted

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "week": 604_800, "year": 31_557_600}  # 365.25 days
MONTHS = "january february march april may june july august september october november december"
FIRST_YEAR = 1969  # of those written with two digits, as in POSIX

# Patterns are compiled when first used, since most tables have no dates.
_CLOCK = r"(\d{1,5}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
_STOPWATCH = r"(\d{1,4}):(\d\d([.,]\d+)?)"  # minutes and seconds, if any cell has the fraction
_DATE = (
    r"\d{1,4}-\d\d?-\d{1,4}|\d{1,4}/\d\d?/\d{1,4}|\d{1,4}\.\d\d?\.\d{1,4}"
    r"|\d\d?(?:st|nd|rd|th|\.)?[- ]?[a-z]{3,9}[-.,]? ?\d{2,4}|[a-z]{3,9}\.? \d\d?(?:st|nd|rd|th)?,? \d{4}"
)
_BARE_DATE = rf"(?i)(?:{_DATE})(?: 00:00:00)?"  # a workbook gives every date a midnight
_MOMENT = rf"(?i)({_DATE})(?:(?:t|,? +){_CLOCK} ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"

Moment = datetime | timedelta  # a clock time with no date is the time since midnight


def looks_like_time(cell: str) -> bool:
    cell = tidy(cell)
    if len(cell) < len("0:00") or not re.search(r"\d[-/:]\d|\d\.\d+\.\d|[A-Za-z]{3}.*\d\d", cell[:40]):
        return False
    match = re.fullmatch(_MOMENT, cell)
    if match and (word := re.search("[a-z]{3,}", match[1].lower())):
        return _month(word[0]) > 0
    return bool(match or re.fullmatch(_CLOCK, cell, re.IGNORECASE) or re.fullmatch(_STOPWATCH, cell))


def are_date_and_clock(date: str, clock: str, clock_header: str) -> bool:
    """Whether two neighbouring cells are halves of one moment. A time since the start is not."""
    is_clock = re.fullmatch(_CLOCK, tidy(clock), re.IGNORECASE)
    is_duration = re.search(r"(?i)elaps|durat|dauer|since|run|rel|stop", clock_header)
    return bool(
        is_clock and not is_duration and re.fullmatch(_BARE_DATE, tidy(date)) and looks_like_time(date)
    )


def joined(dates: TextColumn, clocks: TextColumn, missing: Collection[str]) -> TextColumn:
    """One column of moments. An empty date repeats the one above, as in a notebook."""
    _refuse_duration(dates, clocks)
    cells, day = [], ""
    for date, clock in zip(dates.cells(), clocks.cells(), strict=True):
        day = tidy(date).removesuffix(" 00:00:00") or day
        cells.append(
            "" if is_missing(date, missing) and is_missing(clock, missing) else f"{day} {tidy(clock)}"
        )
    return replace(dates, header=f"{dates.header} + {clocks.header}", text=JOINT.join(cells))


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


def as_elapsed(
    column: TextColumn, options: Options, named_at: Place, remarks: Remarks
) -> NDArray[np.float64]:
    """The column in the deck's time unit."""
    missing = options.missing
    cells = {row: tidy(cell) for row, cell in enumerate(column.cells()) if not is_missing(cell, missing)}
    if not cells:
        return np.full(len(column.lines), np.nan)
    first = next(iter(cells))
    if options.time_unit is None:
        remedy = f"Beside `file`, add `time_unit` with the model's unit: {', '.join(SECONDS)}."
        raise column.error(first, "is a date or time, and the deck gives no unit to count it in", remedy)
    is_stopwatch = any(re.fullmatch(r"\d+:\d\d[.,]\d+", cell) for cell in cells.values() if len(cell) < 16)
    stated = options.time_origin
    if is_stopwatch:
        cells, stated = (
            {row: _with_hours(cell) for row, cell in cells.items()},
            stated and _with_hours(stated),
        )
    order = options.date_order or _date_order(column, cells)
    moments: dict[int, Moment] = {}
    for row, cell in cells.items():
        try:
            moments[row] = _moment(cell, order)
        except (ValueError, OverflowError):
            remedy = "Write it like 2024-03-31, 2024-03-31 14:30 or 14:30:00."
            raise column.error(row, "is not a valid date or time", remedy) from None
        if _form(moments[row]) != _form(moments[first]):
            fault = f"is {_form(moments[row])}, but the first row has {_form(moments[first])}"
            raise column.error(row, fault, "Write them all alike.")
    origin = _origin(stated, order, moments, named_at)
    if isinstance(origin, timedelta):
        _check_clock(column, moments, options)
    values = np.full(len(column.lines), np.nan)
    unit = timedelta(seconds=SECONDS[options.time_unit])
    values[list(moments)] = [(moment - origin) / unit for moment in moments.values()]  # type: ignore[operator]
    clock = "minutes and seconds" if is_stopwatch else "hours and minutes"
    what = clock if isinstance(origin, timedelta) else "dates"
    remarks.note(
        f"Column {quoted(column.header)} holds {what}, counted in {options.time_unit} from {origin}."
    )
    return values


def _with_hours(cell: str) -> str:
    match = re.fullmatch(_STOPWATCH, cell)
    return f"{int(match[1]) // 60}:{int(match[1]) % 60:02d}:{match[2]}" if match else cell


def _date_order(column: TextColumn, cells: dict[int, str]) -> str:
    """Which of day and month comes first, if a number above 12 shows it."""
    doubtful = None
    for row, cell in cells.items():
        if match := re.match(r"(\d\d?)([-/.])(\d\d?)\2(\d+)", cell):
            left, mark, right, year = match.groups()
            if mark == "." or (len(year) == 4 and int(left) > 12):
                return "dmy"
            if int(right) > 12:
                return "mdy"
            doubtful = row if doubtful is None else doubtful
    if doubtful is not None:
        remedy = "Beside `file`, add `date_order` with dmy, mdy or ymd."
        raise column.error(doubtful, "is ambiguous: the order of day and month is not clear", remedy)
    return ""


def _moment(cell: str, order: str) -> Moment:
    if cell[4:5] == cell[7:8] == "-" and len(cell) in (10, 16, 19) and cell[13:14] in ("", ":"):
        return datetime.fromisoformat(cell) if cell[-1].isdigit() else _spelt_out(cell, order)
    return _spelt_out(cell, order)


def _spelt_out(cell: str, order: str) -> Moment:
    if clock := re.fullmatch(_CLOCK, cell, re.IGNORECASE):
        return _since_midnight(*clock.groups())
    if not (match := re.fullmatch(_MOMENT, cell)):
        raise ValueError(cell)
    date, *time, zone = match.groups()
    moment = _day(date.lower(), order) + (_since_midnight(*time) if time[0] else timedelta())
    if zone:
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
        moment = moment.replace(tzinfo=timezone(-offset if zone[0] == "-" else offset))
    return moment


def _day(date: str, order: str) -> datetime:
    numbers = re.findall(r"\d+", date)
    if word := re.search("[a-z]{3,}", date):
        parts = {"d": numbers[0], "m": str(_month(word[0])), "y": numbers[1]}
    else:
        parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    if len(parts["y"]) not in (2, 4):
        raise ValueError(date)
    year = int(parts["y"]) if len(parts["y"]) == 4 else FIRST_YEAR + (int(parts["y"]) - FIRST_YEAR) % 100
    return datetime(year, int(parts["m"]), int(parts["d"]))


def _month(word: str) -> int:
    return next((number for number, name in enumerate(MONTHS.split(), 1) if name.startswith(word)), 0)


def _since_midnight(hours: str, minutes: str, seconds: str | None, half: str | None) -> timedelta:
    hour, second = int(hours), float((seconds or "0").replace(",", "."))
    if int(minutes) >= 60 or second >= 61 or (half and hour > 12):
        raise ValueError(hours)
    if half:
        hour = hour % 12 + (12 if half.lower() == "p" else 0)
    return timedelta(hours=hour, minutes=int(minutes), seconds=second)


def _form(moment: Moment) -> str:
    if isinstance(moment, timedelta):
        return "a time with no date"
    return "a date with a time zone" if moment.tzinfo else "a date with no time zone"


def _origin(stated: str | None, order: str, moments: dict[int, Moment], named_at: Place) -> Moment:
    earliest = min(moments.values())
    if stated is None:
        return earliest
    try:
        origin = _moment(tidy(stated), order)
    except (ValueError, OverflowError):
        origin = None
    if isinstance(origin, datetime) and isinstance(earliest, datetime) and not origin.tzinfo:
        origin = origin.replace(tzinfo=earliest.tzinfo)
    if origin is None or _form(origin) != _form(earliest):
        cause = f"`time_origin` must be {_form(earliest)}, as the data are, but is {quoted(stated)}"
        raise DeckError(cause, f"Write it like {earliest}.", named_at)
    return origin


def _check_clock(column: TextColumn, moments: dict[int, Moment], options: Options) -> None:
    hours = {row: time / timedelta(hours=1) for row, time in moments.items() if isinstance(time, timedelta)}
    rows = list(hours)
    within_a_day = max(hours.values()) < 24
    for before, row in pairwise(rows):
        if hours[row] < hours[before] and within_a_day:
            fault = "is earlier than the time above it, so it may be on the next day"
            raise column.error(row, fault, "Add the dates, count on past 24:00, or sort the rows.")
    earliest = min(rows, key=hours.__getitem__)
    if options.time_origin is None and 0 < hours[earliest] < 1:
        fault = "may be a time of day or the time since the start"
        raise column.error(earliest, fault, "Beside `file`, add `time_origin`: 0:00 for a stopwatch.")
