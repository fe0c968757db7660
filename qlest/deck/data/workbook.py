"""The sheets of an xlsx workbook as rows of text."""

from __future__ import annotations

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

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


def sheet_grids(raw: bytes, file: str, sheet: str | None, decimal: str | None, named_at: Place) -> list[Grid]:
    """The named sheet, or every visible one."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise missing_extra("xlsx", f"reading {file}") from None
    with _reading(file):
        has_bare_formulas = _inspect(raw, file)
        load = partial(load_workbook, read_only=True, keep_links=False)
        sheets = {each.title: each for each in load(io.BytesIO(raw), data_only=True).worksheets}
        formulas = load(io.BytesIO(raw)) if has_bare_formulas else None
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
        rows = partial(_rows, sheets[title], formulas[title] if formulas else None, label, decimal)
        grids.append(Grid(label, rows, sheet=title))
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


def _inspect(raw: bytes, file: str) -> bool:
    """Refuse a workbook that is too large. True if it may hold formulas that were never calculated."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
        held = [part for part in parts if "worksheets/" not in part.filename]
        for chosen, limit, what in (parts, MAX_UNPACKED, "workbook"), (held, MAX_HELD, "workbook's text"):
            if sum(part.file_size for part in chosen) > limit:
                cause = f"the {what} unpacks to more than the limit of {limit // MEGABYTE} MB"
                raise DeckError(cause, "Save the sheet as CSV.", Place(file))
        found = False
        for part in parts:
            with archive.open(part) as stream:
                tail = b""
                while block := stream.read(MEGABYTE):
                    block = tail + block
                    if b"<!ENTITY" in block:  # these expand without limit, and no spreadsheet writes them
                        raise ValueError(part.filename)
                    found = found or (b"<f" in block and bool(_UNCALCULATED.search(block)))
                    tail = block[-200:]
        return found


def _rows(sheet: Any, formulas: Any, file: str, decimal: str | None, header: int | None) -> Iterator[Row]:
    rows = _values(sheet) if formulas is None else map(_or_formulas, _cells(sheet), _values(formulas))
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


def _or_formulas(cells: Any, written: Any) -> list[Any]:
    """A row's values. A formula that has none must not pass for a blank, unless its result is empty text."""
    return [
        getattr(formula, "text", formula) if cell.value is None and cell.data_type == "n" else cell.value
        for cell, formula in zip(cells, written, strict=True)
    ]


def _as_text(value: Any, decimal: str | None) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", ",") if decimal == "comma" else repr(value)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
