"""Cells as numbers: missing values, decimal marks and thousands."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from qlest.deck.data.grid import JOINT, Remarks, TextColumn, pieces
from qlest.errors import quoted
from qlest.formula.parser import NUMBER, to_float

# `ND` is not here: "not detected" says that a value is small, not that it is unknown.
MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null", "none", "missing", "?", ".")
) | {"-", "--", "---", "—"}
# What loggers write for a gap or an overload. They are numbers all the same, so they get only a warning.
_NINES = [
    digits + decimals for digits in ("99", "999", "9999", "99999", "999999") for decimals in ("", ".9", ".99")
]
_CODES = (*(float(sign + nines) for nines in _NINES for sign in "+-"), -999.25, -32768, 32767, 65535)
_LEAST_CODE = min(map(abs, _CODES))
_HUGE = 1e30  # and beyond, such as 9.9e37
MARKS = {"point": ".", "comma": ","}

_SIGNED = re.compile(f"[-+]?{NUMBER}")
_ANY_NUMBER = re.compile(r"[-+]?[.,]?\d(?:[\d.,']| \d{3}\b)*(?:[eEdD][-+]?\d+)?(?: ?%)?")
_INFINITY = r"(?i)\+?(\.?inf(inity)?|∞)"
_THOUSANDS = r"[1-9]\d{0,2}"


def tidy(cell: str) -> str:
    """Without margins, wide digits or typographic signs."""
    if not cell.isascii():
        # A superscript or a fraction stays what it is: 10³ is not 103.
        plain = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell)
        cell = "".join(plain).translate({0x2212: "-", 0x2013: "-", 0x2019: "'", 0x200B: "", 0xFEFF: ""})
    return cell.strip()


def is_missing(cell: str, also: Collection[str] = ()) -> bool:
    folded = tidy(cell).casefold()
    return folded in MISSING or folded in also


def looks_numeric(cell: str) -> bool:
    return bool(_ANY_NUMBER.fullmatch(tidy(cell)))


def plain_number(cell: str) -> Decimal | None:
    """The cell's number with either decimal mark, if it has no more to it than that."""
    cell = tidy(cell).replace(",", ".")
    return Decimal(cell) if re.fullmatch(r"[-+]?(\d{1,30}\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", cell) else None


def decimal_mark(columns: Sequence[TextColumn], separator: str) -> str:
    """`point` or `comma`, as the cells show. Raises if one of them, such as 1,234, can be read two ways."""
    if separator != ";" and not any("," in column.text for column in columns):
        return "point"
    shown = {name: _find(columns, _only_decimal(mark)) for name, mark in MARKS.items()}
    if shown["point"] and shown["comma"]:
        rarer = min(("comma", "point"), key=lambda name: sum(c.text.count(MARKS[name]) for c in columns))
        column, row = shown[rarer] or shown["comma"]
        raise column.error(row, f"has a decimal {rarer}, and other cells do not", "Use one decimal mark.")
    for name, mark in MARKS.items():
        sign = re.escape(mark)
        parts_thousands = _find(columns, rf"\d{sign}\d{{3}}[.,]\d")
        either = rf"(?<![\d.,']){_THOUSANDS}{sign}\d{{3}}(?![\d.,eEdD])"
        if not shown[name] and not parts_thousands and (found := _find(columns, either)):
            fault = f"is ambiguous: its {name} may mark decimals or thousands"
            raise found[0].error(found[1], fault, "Beside `file`, add `decimal: point` or `decimal: comma`.")
    return "comma" if shown["comma"] or _find(columns, r"\d\.\d{3}\.\d") else "point"


def _only_decimal(mark: str) -> str:
    """The pattern of a mark that cannot be parting thousands."""
    other = "," if mark == "." else "."
    signs = (
        r"(?!\d{3}(?![\deEdD]))",  # 1.5, 1.2345, 1.234e5
        r"(?<!\d.)",  # .123
        r"(?<=0.)(?<!\d..)",  # 0.123
        r"(?<=\d{4}.)",  # 1234.567
        rf"(?<=\d[{other}' \u00a0\u202f]\d{{3}}.)",  # 1,234.567
    )
    return rf"[{mark}](?=\d)(?:{'|'.join(signs)})"


def _find(columns: Sequence[TextColumn], pattern: str) -> tuple[TextColumn, int] | None:
    for column in columns:
        if match := re.search(pattern, column.text):
            return column, column.row_at(match.start())
    return None


def as_numbers(
    column: TextColumn, decimal: str, missing: Collection[str], may_be_infinite: bool = False
) -> NDArray[np.float64]:
    """The column's values; NaN where one is missing."""
    mark, other = (".", ",") if decimal == "point" else (",", ".")
    values = None
    if not re.search(rf"[^-+0-9eE{mark} \0]", column.text):
        with suppress(ValueError):
            cells = pieces(column.text.replace(",", "."), JOINT)
            values = np.fromiter((float(cell or "nan") for cell in cells), float)
    if values is None:
        grouped = re.compile(rf"[-+]?{_THOUSANDS}([{other} '])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
        values = np.fromiter((_number(cell, mark, grouped, missing) for cell in column.cells()), float)
    for code in missing:
        values[values == _number(code, mark, None, ())] = np.nan
    unread = np.isinf(values)
    if may_be_infinite and unread.any():
        unread &= np.fromiter((not re.fullmatch(_INFINITY, tidy(cell)) for cell in column.cells()), bool)
    if unread.any():
        row = int(unread.argmax())
        raise column.error(row, *_fault(tidy(column.cell(row)), decimal))
    return values


def without_limits(column: TextColumn, missing: Collection[str]) -> tuple[TextColumn, NDArray[np.int8]]:
    """The column with `5` for `<5` or `>5`, and for each cell -1, 1 or 0 for neither."""
    sides = np.zeros(len(column.lines), np.int8)
    if not re.search("[<>≤≥＜＞]", column.text):
        return column, sides
    cells = list(column.cells())
    for row, cell in enumerate(cells):
        limit = re.fullmatch(r"([<>≤≥])=? *(.+)", tidy(cell))
        if limit and looks_numeric(limit[2]) and not is_missing(cell, missing):
            cells[row], sides[row] = limit[2], -1 if limit[1] in "<≤" else 1
    return column.with_cells(cells), sides


def doubt_percentages(column: TextColumn, remarks: Remarks) -> None:
    """Warn that 10% is 0.1, since a model may as well mean 10."""
    if match := re.search(r"\d ?%", column.text):
        row = column.row_at(match.start())
        remarks.doubt(
            f"{quoted(column.cell(row))} in column {quoted(column.header)}, on line {column.lines[row]}, "
            "is a percentage, read as a fraction: 10% as 0.1. If the model means 10, save plain numbers."
        )


def doubt_gap_codes(column: TextColumn, values: NDArray[np.float64], remarks: Remarks) -> None:
    """Warn if the column has a logger's code, far from all of its other values."""
    if not (np.abs(values) >= _LEAST_CODE).any():
        return
    coded = np.isin(values, _CODES) | (np.abs(values) >= _HUGE) & np.isfinite(values)
    others = values[~coded & np.isfinite(values)]
    # A reading is rarely negative, but may well be large.
    coded &= (values < 2 * others.min(initial=0)) | (values > 20 * np.abs(others).max(initial=5))
    if coded.any() and len(others):
        row = int(coded.argmax())
        remarks.doubt(
            f"{quoted(column.cell(row))} in column {quoted(column.header)}, first on line "
            f"{column.lines[row]}, is used as a number. If it marks a gap, list it under `missing`."
        )


def _number(cell: str, mark: str, grouped: re.Pattern[str] | None, missing: Collection[str]) -> float:
    """Infinity stands for a cell that cannot be read."""
    cell = tidy(cell)
    if mark == "." and _SIGNED.fullmatch(cell):
        return to_float(cell)
    if is_missing(cell, missing):
        return math.nan
    if cell.endswith("%") and looks_numeric(cell):
        return float(Decimal(repr(_number(cell[:-1], mark, grouped, missing))).scaleb(-2))
    if grouped and (match := grouped.fullmatch(cell)):
        cell = cell.replace(match[1], "")
    elif mark == "," and "." in cell:
        return math.inf
    cell = cell.replace(mark, ".")
    return to_float(cell) if _SIGNED.fullmatch(cell) else math.inf


def _fault(cell: str, decimal: str) -> tuple[str, str]:
    leave_out = "leave the cell empty, or list it under `missing` beside `file`."
    if re.match(r"[<>≤≥]|(n\.?d\.?|bdl|lo[dq])$", cell, re.IGNORECASE):
        remedy = "Only the readings of a `fit` may be censored, with their limit, as in `<0.5`."
        return "is a limit, not a value", f"{remedy} Put in the number to use for it, or {leave_out}"
    if cell.startswith("="):
        return "is a formula with no stored result", "Open the file in a spreadsheet, and save it again."
    if _SIGNED.fullmatch(cell.replace(MARKS[decimal], ".")) and "e" in cell.lower().replace("d", "e"):
        return "is too large", "Numbers go up to 1e308."
    if looks_numeric(cell):
        return f"is not a number with a decimal {decimal}", "Correct it, or set `decimal` beside `file`."
    if re.match(r"[-+(]?[.,]?\d", cell):
        return "is not a plain number", f"Write it like -0{MARKS[decimal]}25, with no unit or remark."
    return (
        "is not a number",
        f"If the row is not data, begin it with #, or use `lines`. If the value is unknown, {leave_out}",
    )
