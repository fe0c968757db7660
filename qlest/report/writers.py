"""A Result as JSON, as CSV, or as one bare table."""

from __future__ import annotations

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from numpy.typing import NDArray

from qlest.errors import DeckError, quoted, suggest
from qlest.report.layout import table_lines
from qlest.report.result import Result


def as_json(result: Result, table: str | None = None) -> str:
    """Full precision. With `table`, the other tables are left out."""
    if table:
        _chosen_tables(result, table)
    sections = [
        {
            "title": section.title,
            "status": section.status,
            "message": section.message,
            "warnings": section.warnings,
            "values": section.values,
            "tables": {
                name: {key: _cells(column) for key, column in columns.items()}
                for name, columns in section.tables.items()
                if table in (None, name)
            },
        }
        for section in result.sections
    ]
    whole = {"format": result.format, "program": result.program, "title": result.title, "sections": sections}
    return json.dumps(whole, allow_nan=False) + "\n"


def as_csv(result: Result, table: str | None = None, excel: str | None = None) -> str:
    """One table. A deck of several sections gets a `section` column; failed sections are left out."""
    tables = _chosen_tables(result, table)
    names = list(dict.fromkeys(name for columns in tables.values() for name in columns))
    numbered = len(result.sections) > 1
    rows: list[Iterable[Any]] = [["section", *names] if numbered else names] if tables else []
    for number, columns in tables.items():
        length = len(next(iter(columns.values()), ()))
        cells = [_cells(columns[name]) if name in columns else [None] * length for name in names]
        rows += zip(*([[number] * length] if numbered else []), *cells, strict=True)
    return "".join(csv_lines(rows, excel))


def csv_lines(rows: Iterable[Iterable[Any]], excel: str | None = None) -> Iterator[str]:
    """Rows as CSV, with text that a spreadsheet would run as a formula marked as text.

    `excel` is `point` or `comma`, the decimal mark where it runs. Excel takes a file for UTF-8 only if it
    opens with a byte-order mark, and expects semicolons where the comma is taken.
    """
    stream = io.StringIO("\ufeff" if excel else "")
    stream.seek(0, io.SEEK_END)
    writer = csv.writer(stream, delimiter=";" if excel == "comma" else ",", lineterminator="\n")
    for row in rows:
        writer.writerow(map(_with_comma if excel == "comma" else _inert, row))
        yield stream.getvalue()
        stream.seek(0)
        stream.truncate()


def _with_comma(cell: Any) -> Any:
    return str(cell).replace(".", ",") if isinstance(cell, float) else _inert(cell)


def as_bare_table(result: Result, table: str) -> str:
    """One table in fixed width, from each section that succeeded."""
    lines: list[str] = []
    for number, columns in _chosen_tables(result, table).items():
        if len(result.sections) > 1:
            lines += [*([""] if lines else []), f"SECTION {number}"]
        lines += table_lines(columns)
    return "".join(line.rstrip() + "\n" for line in lines)


def _chosen_tables(result: Result, name: str | None) -> dict[int, Mapping[str, NDArray[Any]]]:
    """The named table by section number: by default `solution`, or else the first."""
    good = {number: s for number, s in enumerate(result.sections, 1) if s.status == "ok"}
    known = list(dict.fromkeys(table for section in good.values() for table in section.tables))
    if name is None:
        name = "solution" if "solution" in known else next(iter(known), "")
    elif name not in known and len(good) == len(result.sections):
        raise DeckError(f"the result has no table {quoted(name)}", suggest(name, known))
    return {number: section.tables[name] for number, section in good.items() if name in section.tables}


def _cells(column: NDArray[Any]) -> list[Any]:
    cells = column.tolist()
    return [cell if math.isfinite(cell) else None for cell in cells] if column.dtype.kind == "f" else cells


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in ("=", "+", "-", "@") else cell
