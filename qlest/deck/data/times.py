"""A column of dates or clock times as the time elapsed since an origin."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qlest.deck.data.grid import Options, Remarks, TextColumn
from qlest.deck.data.moments import STOPWATCH, Moment, as_day, as_moment, is_duration, standard
from qlest.deck.data.numbers import is_missing
from qlest.errors import DeckError, Place, quoted

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "week": 604_800, "year": 31_557_600}  # 365.25 days

_IN_MINUTES = r"(?i)(?<![:\w])m(m|in)? ?: ?s|[(\[/] ?min(ute)?s?\b(?! ?:)"  # in a header: mm:ss, (min)
_IN_HOURS = r"(?i)\bh(h|r|our)?s?\b"
_ELAPSED = r"(?i)elaps|durat|dauer|since|stopw|run ?time|\[h+\]"
_EARLIEST_TIME_OF_DAY = timedelta(hours=5)  # a clock that starts before is as likely to count from 0:00


def as_elapsed(
    column: TextColumn, order: str, options: Options, named_at: Place, remarks: Remarks
) -> NDArray[np.float64]:
    """The column in the deck's time unit. `order` is that of day, month and year."""
    values = np.full(len(column.lines), np.nan)
    cells = _filled(column, options.missing)
    if not cells:
        return values
    if options.time_unit is None:
        remedy = f"Beside `file`, add `time_unit` with the model's unit: {', '.join(SECONDS)}."
        raise column.error(
            next(iter(cells)), "is a date or time, and the deck gives no unit to count it in", remedy
        )
    stated = options.time_origin
    if is_stopwatch := _is_stopwatch(column, cells, options, remarks):
        cells, stated = (
            {row: _with_hours(cell) for row, cell in cells.items()},
            stated and _with_hours(stated),
        )
    moments = _moments(column, cells, order)
    origin = min(moments.values()) if stated is None else _stated_origin(stated, order, moments, named_at)
    what = "dates"
    if isinstance(origin, timedelta):
        what = "minutes and seconds" if is_stopwatch else "hours and minutes"
        if is_stopwatch or re.search(_ELAPSED, column.heading) or any(map(is_duration, cells.values())):
            origin = origin if stated else timedelta()
        else:
            _check_time_of_day(column, moments, options, remarks)
    unit = timedelta(seconds=SECONDS[options.time_unit])
    values[list(moments)] = [(moment - origin) / unit for moment in moments.values()]  # type: ignore[operator]
    remarks.note(
        f"Column {quoted(column.header)} holds {what}, counted in {options.time_unit} from {origin}."
    )
    return values


def date_order(column: TextColumn) -> str:
    """The order of day, month and year, if the dates allow only one that is in use with their mark."""
    dates: dict[str, int] = {}
    for row, cell in enumerate(column.cells()):
        if match := re.match(r"\d\d?([-/.])\d\d?\1\d{1,4}", standard(cell)):
            dates.setdefault(match[0], row)
    if not dates:
        return ""
    first = next(iter(dates))
    spans: dict[str, timedelta] = {}
    reached: dict[str, int] = {}
    for order in ("dmy", "ymd") if "." in first else ("dmy", "mdy", "ymd"):
        days: list[datetime] = []
        with suppress(ValueError):
            for date in dates:
                days.append(as_day(date, order))
            spans[order] = max(days) - min(days)
        reached[order] = len(days)
    # A year of two digits rarely comes first, unless the dates lie closer together that way.
    if any(span <= spans["ymd"] for order, span in spans.items() if order != "ymd" and "ymd" in spans):
        del spans["ymd"]
    if len(spans) > 1:
        remedy = f"Beside `file`, add `date_order` with {' or '.join(spans)}."
        raise column.error(
            dates[first], "is ambiguous: the order of day, month and year is not clear", remedy
        )
    return max(spans or reached, key=reached.__getitem__)  # if none will do, the date at fault is named later


def _filled(column: TextColumn, missing: Collection[str]) -> dict[int, str]:
    return {row: standard(cell) for row, cell in enumerate(column.cells()) if not is_missing(cell, missing)}


def _is_stopwatch(column: TextColumn, cells: Mapping[int, str], options: Options, remarks: Remarks) -> bool:
    """Whether `5:30` is minutes and seconds."""
    pairs = [cell for cell in cells.values() if len(cell) < 16 and re.fullmatch(STOPWATCH, cell)]
    if not pairs or options.clock:
        return bool(pairs) and options.clock == "mm:ss"
    if re.search(_IN_MINUTES, column.heading) or not all(cell[-3] == ":" for cell in pairs):
        return True
    if len(pairs) < len(cells) and pairs[0] == next(iter(cells.values())) and pairs[-1].startswith("5"):
        return True  # 59:30 and then 1:00:00
    first, last = (int(pair.partition(":")[0]) for pair in (pairs[0], pairs[-1]))
    is_no_time_of_day = first == 0 or last > 24
    if is_no_time_of_day and options.time_unit in ("s", "min") and not re.search(_IN_HOURS, column.heading):
        remarks.doubt(
            f"{quoted(pairs[-1])} in column {quoted(column.header)} is read as hours and minutes, and may be "
            "minutes and seconds. `clock: mm:ss` or `clock: hh:mm` says which."
        )
    return False


def _with_hours(cell: str) -> str:
    match = re.fullmatch(STOPWATCH, cell)
    return f"{int(match[1]) // 60}:{int(match[1]) % 60:02d}:{match[2]}" if match else cell


def _moments(column: TextColumn, cells: Mapping[int, str], order: str) -> dict[int, Moment]:
    moments: dict[int, Moment] = {}
    first = next(iter(cells))
    for row, cell in cells.items():
        try:
            moments[row] = as_moment(cell, order)
        except ValueError:
            remedy = "Write it like 2024-03-31, 2024-03-31 14:30 or 14:30:00."
            raise column.error(row, "is not a valid date or time", remedy) from None
        if _form(moments[row]) != _form(moments[first]):
            fault = f"is {_form(moments[row])}, but the first row has {_form(moments[first])}"
            raise column.error(row, fault, "Write them all alike.")
    return moments


def _form(moment: Moment) -> str:
    if isinstance(moment, timedelta):
        return "a time with no date"
    return "a date with a time zone" if moment.tzinfo else "a date with no time zone"


def _stated_origin(stated: str, order: str, moments: Mapping[int, Moment], named_at: Place) -> Moment:
    earliest = min(moments.values())
    try:
        origin = as_moment(standard(stated), order)
    except ValueError:
        origin = None
    if isinstance(origin, datetime) and isinstance(earliest, datetime) and not origin.tzinfo:
        origin = origin.replace(tzinfo=earliest.tzinfo)
    if origin is None or _form(origin) != _form(earliest):
        cause = f"`time_origin` must be {_form(earliest)}, as the data are, but is {quoted(stated)}"
        raise DeckError(cause, f"Write it like {earliest}.", named_at)
    return origin


def _check_time_of_day(
    column: TextColumn, moments: Mapping[int, Moment], options: Options, remarks: Remarks
) -> None:
    """A clock with no date may have passed midnight, or may count from the start."""
    times = {row: time for row, time in moments.items() if isinstance(time, timedelta)}
    within_a_day = max(times.values()) <= timedelta(1)
    for before, row in pairwise(sorted(times, key=lambda row: column.lines[row]) if within_a_day else ()):
        if times[row] < times[before] and column.lines[row] > column.lines[before]:
            fault = "is earlier than the time above it, so it may be on the next day"
            raise column.error(row, fault, "Add the dates, count on past 24:00, or sort the rows.")
    earliest = min(times, key=times.__getitem__)
    if options.time_origin is not None or not times[earliest]:
        return
    fault = "may be a time of day or the time since the start"
    if times[earliest] < timedelta(hours=1):
        raise column.error(earliest, fault, "Beside `file`, add `time_origin`: 0:00 for a stopwatch.")
    if times[earliest] < _EARLIEST_TIME_OF_DAY or not within_a_day:
        remarks.doubt(
            f"{quoted(column.cell(earliest))} in column {quoted(column.header)} {fault}. It is taken for "
            "time zero; for a stopwatch, add `time_origin: '0:00'`."
        )
