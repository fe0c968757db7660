"""One cell as a date, a clock time or a duration."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone

from qlest.deck.data.numbers import plain_number, tidy

MONTHS = "january february march april may june july august september october november december"
FIRST_YEAR = 1969  # of those written with two digits, as in POSIX

# Patterns are compiled when first used, since most tables have no dates.
CLOCK = r"(?i)(\d{1,5}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.? ?m\.?)?"
STOPWATCH = r"(\d{1,4}):(\d\d([.,]\d+)?)"  # if these are minutes and seconds
_WITH_DAYS = r"(?i)(\d{1,6}) days?,? (\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?"  # as Python and pandas write it
_AMOUNT = r"(\d{1,6}(?:[.,]\d+)?) ?"
_IN_WORDS = (  # 1h 30min, 5'30"; but 2 m is a length
    rf"(?i)(?=\d)(?!{_AMOUNT}m$)(?:{_AMOUNT}d(?:ays?)? ?)?(?:{_AMOUNT}h(?:rs?|ours?)? ?)?"
    rf"(?:{_AMOUNT}(?:min|m|'|′) ?)?(?:{_AMOUNT}(?:s|sec|\"|''|′′))?"
)
HALF_DAY = r"(?i)[ap]\.? ?m\.?"
WEEKDAY = (
    r"(?i)(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?"
    r"|mo|di|mi|do|fr|sa|so|(?:mon|diens|donners|frei|sams|sonn)tag|mittwoch)\b\.?"
)
_DATE = (
    r"\d{1,4}-\d\d?-\d{1,4}|\d{1,4}/\d\d?/\d{1,4}|\d{1,4}\.\d\d?\.\d{1,4}"
    r"|\d\d?(?:st|nd|rd|th|\.)?[- /]?[a-z]{3,9}[-.,/]? ?\d{2,4}|[a-z]{3,9}\.? \d\d?(?:st|nd|rd|th)?,? \d{4}"
    r"|\d{4}[- /][a-z]{3,9}[- /]\d\d?"
)
_BARE_DATE = rf"(?i)(?:{_DATE})(?: 00:00:00)?"  # a workbook gives every date a midnight
_MOMENT = rf"(?i)({_DATE})(?:(?:t|_|,? +(?:at )?){CLOCK[4:]} ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
_CLOCK_FIRST = r"(?i)(\d\d?:[\d:.]+(?: ?[ap]m)?),? +(\S.{5,})"
_CTIME = r"(?i)([a-z]{3}) +(\d\d?) (\d\d:\d\d:\d\d)( utc| gmt)? (\d{4})"  # Mar  1 08:00:00 2024
_UNIT_ENDINGS = frozenset("dyhrnmsc'\"′″")

Moment = datetime | timedelta  # a clock time with no date is the time since midnight


def standard(cell: str) -> str:
    """The cell with no weekday, and its date before its time."""
    cell = tidy(cell)
    if len(cell) > 60 or (cell[4:5] == "-" and cell[-1:].isdigit() and len(cell) in (10, 16, 19)):
        return cell
    cell = re.sub(rf"(?i)(?:^| )\(?{WEEKDAY[4:]}\)?,?(?= |$)", "", cell).strip()
    if match := re.fullmatch(_CTIME, cell):
        return f"{match[1]} {match[2]} {match[5]} {match[3]}{match[4] or ''}"
    match = re.fullmatch(_CLOCK_FIRST, cell)
    return f"{match[2]} {match[1]}" if match else cell


def looks_like_time(cell: str) -> bool:
    """Whether the cell is a date, a clock time or a duration, valid or not."""
    if cell.rstrip()[-1:] in _UNIT_ENDINGS and re.fullmatch(_IN_WORDS, tidy(cell)):
        return True
    if len(cell) < len("0:00") or not re.search(r"\d[-/:]\d|\d\.\d+\.\d|[A-Za-z]{3}.*\d\d", tidy(cell[:40])):
        return False
    cell = standard(cell)
    match = re.fullmatch(_MOMENT, cell)
    if match and (word := re.search("[a-z]{3,}", match[1].lower())):
        return _month(word[0]) > 0
    return bool(match) or any(re.fullmatch(form, cell) for form in (CLOCK, STOPWATCH, _WITH_DAYS))


def is_duration(cell: str) -> bool:
    """Whether a standard cell says itself that it counts from zero."""
    if "day" not in cell and cell[-1] not in _UNIT_ENDINGS:
        return False
    return bool(re.fullmatch(_WITH_DAYS, cell) or re.fullmatch(_IN_WORDS, cell))


def is_bare_date(cell: str) -> bool:
    """Whether the cell is a date with no time of day."""
    return bool(re.fullmatch(_BARE_DATE, standard(cell))) and looks_like_time(cell)


def as_moment(cell: str, order: str) -> Moment:
    """A standard cell's meaning, given the order of day, month and year. Raises ValueError if it has none."""
    if cell[4:5] == cell[7:8] == "-" and len(cell) in (10, 16, 19) and cell[13:14] in ("", ":"):
        with suppress(ValueError):  # such as 24:00
            return datetime.fromisoformat(cell)
    if clock := re.fullmatch(CLOCK, cell):
        return _since_midnight(*clock.groups())
    if duration := re.fullmatch(_WITH_DAYS, cell):
        days, hours, minutes, seconds = duration.groups()
        return timedelta(int(days)) + _since_midnight(hours, minutes, seconds, None)
    if in_words := re.fullmatch(_IN_WORDS, cell):
        d, h, m, s = (float(amount.replace(",", ".")) for amount in in_words.groups("0")[1:])
        return timedelta(days=d, hours=h, minutes=m, seconds=s)
    if not (match := re.fullmatch(_MOMENT, cell)):
        raise ValueError(cell)
    date, *time, zone = match.groups()
    try:
        moment = as_day(date, order) + (_since_midnight(*time) if time[0] else timedelta())
    except OverflowError:
        raise ValueError(cell) from None
    if zone:
        digits = re.sub(r"\D", "", zone).ljust(4, "0")
        offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
        moment = moment.replace(tzinfo=timezone(-offset if zone[0] == "-" else offset))
    return moment


def as_day(date: str, order: str) -> datetime:
    """Midnight at the start of a date. Raises ValueError if there is no such day."""
    numbers = re.findall(r"\d+", date)
    if word := re.search("[a-z]{3,}", date.lower()):
        parts = dict(
            zip("yd" if len(numbers[0]) == 4 else "dy", numbers, strict=True), m=str(_month(word[0]))
        )
    else:
        parts = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    if len(parts["y"]) not in (2, 4):
        raise ValueError(date)
    year = int(parts["y"]) if len(parts["y"]) == 4 else FIRST_YEAR + (int(parts["y"]) - FIRST_YEAR) % 100
    return datetime(year, int(parts["m"]), int(parts["d"]))


def as_order(cell: str) -> float | None:
    """A number that rises with the cell's value or time, for telling which of two cells is later."""
    if (number := plain_number(cell)) is not None:
        return float(number)
    for order in "dmy", "mdy":
        with suppress(ValueError):
            moment = as_moment(standard(cell), order)
            since = moment.replace(tzinfo=None) - datetime.min if isinstance(moment, datetime) else moment
            return since.total_seconds()
    return None


def _month(word: str) -> int:
    return next((number for number, name in enumerate(MONTHS.split(), 1) if name.startswith(word)), 0)


def _since_midnight(hours: str, minutes: str, seconds: str | None, half: str | None) -> timedelta:
    hour, second = int(hours), float((seconds or "0").replace(",", "."))
    if int(minutes) >= 60 or second >= 61 or (half and hour > 12):
        raise ValueError(hours)
    if half:
        hour = hour % 12 + (12 if half.lower() == "p" else 0)
    return timedelta(hours=hour, minutes=int(minutes), seconds=second)
