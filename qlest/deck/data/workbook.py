"""The sheets of an xlsx workbook as rows of text."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from itertools import islice, repeat, zip_longest
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from qlest.deck.data.grid import Grid, Row
from qlest.errors import DeckError, Place, QlestError, missing_extra, quoted, suggest
from qlest.files import MEGABYTE

# A small archive can unpack to any size. A million rows of five numbers take 220 MB.
MAX_UNPACKED = 512 * MEGABYTE
MAX_HELD = 64 * MEGABYTE  # of XML other than sheets, which openpyxl keeps in memory
MAX_SHEET_ROWS = 1 << 20  # Excel's own limit
MAX_CELLS = 50_000_000  # with the blanks between them
_BLOCK = 100  # rows taken from openpyxl at a time

_UNCALCULATED = re.compile(rb"(?:</f>|<f [^<>]*/>)\s*(?:<v\s*/>|<v></v>)?\s*</c>")
_ZERO_RESULT = re.compile(rb"</f>\s*<v>0</v>")
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_PERCENT = re.compile(rb'<xf [^<>]*numFmtId="(?:9|10)"|formatCode="[^"]*%')
_HIDDEN_ROW = re.compile(rb'<row (?=[^<>]*\bhidden="(?:1|true)")(?:[^<>]* )?r="(\d{1,9})"')
# Each after a word that is quicker to look for.
_SIGNS = {b"<f": _UNCALCULATED, b"</f>": _ZERO_RESULT, b"CalcOnLoad": _RECALCULATE, b"numFmt": _PERCENT}


class _Traits(NamedTuple):
    """What a workbook has that its values alone do not show."""

    bare_formulas: bool  # with no result
    stale_formulas: bool  # a script gave them the result 0, and asks the spreadsheet to calculate on opening
    percentages: bool
    hidden_rows: Mapping[str, frozenset[int]]  # by sheet


class _Percentage(float):
    """A number that the sheet shows a hundred times larger."""


def sheet_grids(raw: bytes, file: str, sheet: str | None, decimal: str | None, named_at: Place) -> list[Grid]:
    """The named sheet, or every visible one."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise missing_extra("xlsx", f"reading {file}") from None
    with _reading(file):
        traits = _inspect(raw, file)
        load = partial(load_workbook, read_only=True, keep_links=False)
        sheets = {each.title: each for each in load(io.BytesIO(raw), data_only=True).worksheets}
        formulas = load(io.BytesIO(raw)) if traits.bare_formulas or traits.stale_formulas else None
    if not sheets:
        raise DeckError("the workbook has no sheet of cells", "Save the table as xlsx or CSV.", Place(file))
    titles = [title for title in sheets if sheets[title].sheet_state == "visible"] or list(sheets)
    if sheet is not None:
        titles = [title for title in sheets if title.strip().casefold() == sheet.strip().casefold()]
    if not titles:
        raise DeckError(f"{file} has no sheet {quoted(sheet or '')}", suggest(sheet or "", sheets), named_at)
    grids = []
    for title in titles:
        label = f"{file}[{title}]" if len(sheets) > 1 else file
        rows = partial(_rows, sheets[title], formulas[title] if formulas else None, traits, label, decimal)
        grids.append(Grid(label, rows, sheet=title, hidden=traits.hidden_rows.get(title, frozenset())))
    return grids


@contextmanager
def _reading(file: str) -> Iterator[None]:
    """A damaged workbook raises whatever its zip, XML or style reader happens to."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (QlestError, MemoryError):
        raise
    except Exception:
        remedy = "Open it in a spreadsheet, and save it as xlsx or CSV."
        raise DeckError("this is not a readable xlsx workbook", remedy, Place(file)) from None


def _inspect(raw: bytes, file: str) -> _Traits:
    """Refuse a workbook that is too large, and look through its XML."""
    found: set[re.Pattern[bytes]] = set()
    hidden: dict[str, set[int]] = {}
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
        held = [part for part in parts if "worksheets/" not in part.filename]
        for chosen, limit, what in (parts, MAX_UNPACKED, "workbook"), (held, MAX_HELD, "workbook's text"):
            if sum(part.file_size for part in chosen) > limit:
                cause = f"the {what} unpacks to more than the limit of {limit // MEGABYTE} MB"
                raise DeckError(cause, "Save the sheet as CSV.", Place(file))
        for part in parts:
            for block in _blocks(archive, part):
                if b"<!ENTITY" in block:  # these expand without limit, and no spreadsheet writes them
                    raise ValueError(part.filename)
                found.update(sign for word, sign in _SIGNS.items() if word in block and sign.search(block))
                if b"hidden=" in block:
                    hidden.setdefault(part.filename, set()).update(map(int, _HIDDEN_ROW.findall(block)))
        titles = _sheet_titles(archive) if any(hidden.values()) else {}
    by_title = {titles[name]: frozenset(rows) for name, rows in hidden.items() if name in titles}
    return _Traits(_UNCALCULATED in found, {_RECALCULATE, _ZERO_RESULT} <= found, _PERCENT in found, by_title)


def _blocks(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> Iterator[bytes]:
    """The part in pieces that overlap by more than a tag."""
    with archive.open(part) as stream:
        block = b""
        while more := stream.read(MEGABYTE):
            yield (block := block[-400:] + more)


def _sheet_titles(archive: zipfile.ZipFile) -> dict[str, str]:
    """The title of the sheet in each part of the archive."""
    from xml.etree.ElementTree import fromstring

    (book,) = (PurePosixPath(name) for name in archive.namelist() if name.endswith("/workbook.xml"))
    links = fromstring(archive.read(f"{book.parent}/_rels/{book.name}.rels"))
    parts = {link.get("Id"): str(book.parent / link.get("Target", "")).lstrip("/") for link in links}
    return {
        parts[link]: sheet.get("name", "")
        for sheet in fromstring(archive.read(str(book))).iterfind(".//{*}sheet")
        for attribute, link in sheet.items()
        if attribute.endswith("}id")
    }


def _rows(
    sheet: Any, formulas: Any, traits: _Traits, file: str, decimal: str | None, header: int | None
) -> Iterator[Row]:
    rows = _values(sheet)
    if formulas is not None or traits.percentages:  # whole cells take longer to read than their values
        written = repeat(()) if formulas is None else _values(formulas)
        rows = map(partial(_as_shown, traits.stale_formulas), _cells(sheet), written)
    number = count = 0
    while True:
        with _reading(file):
            block = list(islice(rows, _BLOCK))
        if not block:
            return
        for values in block:
            number, count = number + 1, count + len(values)
            if number > MAX_SHEET_ROWS or count > MAX_CELLS:
                cause = f"the sheet is past the limit of {MAX_SHEET_ROWS} rows or {MAX_CELLS} cells"
                raise DeckError(cause, "Copy the table to a new sheet.", Place(file, number))
            yield number, ["" if value is None else _as_text(value, decimal) for value in values]


def _cells(sheet: Any, values_only: bool = False) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state too small a size, which would drop rows
    return iter(sheet.iter_rows(values_only=values_only))


_values = partial(_cells, values_only=True)


def _as_shown(is_stale: bool, cells: Any, written: Any) -> list[Any]:
    """A row's values. A formula that has none must not pass for a blank or a zero."""
    values = []
    for cell, formula in zip_longest(cells, written):
        value, formula = cell.value, getattr(formula, "text", formula)
        if cell.data_type == "n" and formula is not None and (value is None or (is_stale and value == 0)):
            value = formula
        elif cell.data_type == "n" and value is not None and _is_percent_format(cell.number_format):
            value = _Percentage(value)
        values.append(value)
    return values


def _is_percent_format(code: str) -> bool:
    return "%" in code and "%" in re.sub(r'"[^"]*"|\\.|_.', "", code)  # in quotes it is only a label


def _as_text(value: Any, decimal: str | None) -> str:
    if isinstance(value, float):
        is_percentage = isinstance(value, _Percentage)
        text = f"{Decimal(repr(value)).scaleb(2):f}%" if is_percentage else repr(value)
        return text.replace(".", ",") if decimal == "comma" else text
    if isinstance(value, datetime.timedelta):  # a cell formatted as [h]:mm
        minutes, seconds = divmod(round(value.total_seconds() - 86_400 * value.days, 3), 60)
        return f"{value.days} days {minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
