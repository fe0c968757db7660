"""Numbers and tables in fixed-width text.

Every format here keeps the sign off a value that rounds to zero, and writes exponents that other
tools can read. A number too wide for its field widens the field and is never cut.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qlest.report import marks
from qlest.report.result import Table

WIDTH = 100
MISSING = "-"
# Below this, relative to the problem's own size, a figure is rounding noise and differs between machines.
NOISE = 1e-12


def fixed(value: float, decimals: int, width: int = 0) -> str:
    """`-12.50`."""
    return f"{value:z{width or ''}.{decimals}f}" if value == value else MISSING.rjust(width)


def scientific(value: float, decimals: int = 5, width: int = 0) -> str:
    """`-1.25000E+01`. The default shows six digits."""
    return f"{value:z{width or ''}.{decimals}E}" if value == value else MISSING.rjust(width)


def gier(value: float, decimals: int) -> str:
    """GIER's picture -n.dddE-dd, in which an exponent of zero is blank."""
    return scientific(value, decimals, decimals + 7).replace("E+00", "    ")


def general(value: float, digits: int = 6) -> str:
    """The shortest form, for prose and coordinates: `0.25`, `1E-06`."""
    return f"{value:z.{digits}G}" if value == value else MISSING


def bound(value: float, floor: float = NOISE) -> str:
    """`< 1E-07`, for an error estimate or a residual, whose digits mean nothing."""
    return (
        f"< 1E{math.ceil(math.log10(max(abs(value), floor)) - 1e-9):+03d}"
        if math.isfinite(value)
        else MISSING
    )


def denoised(column: Any, floor: Any) -> Any:
    """The column with zero for values smaller than `floor`, the size of its error."""
    return np.where(np.abs(column) < floor, 0.0, column)


def printable(text: str) -> str:
    """The user's text on one line, without control characters."""
    return "".join(c if c.isprintable() else " " for c in text)


def listed(names: Sequence[str], most: int = 12) -> str:
    """`a, b and c`, cut short if there are very many."""
    names = names if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def wrapped(text: str, label: str = "") -> list[str]:
    """Prose, indented to hang after its label."""
    return textwrap.wrap(
        printable(text),
        WIDTH,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_long_words=False,
        break_on_hyphens=False,
    )


def in_rows(fields: Sequence[str], per_line: int, lead: str = "", indent: int | None = None) -> Iterator[str]:
    """Fields that carry their own spacing, so many to a line, with `lead` before the first."""
    margin = " " * (len(lead) if indent is None else indent)
    for start in range(0, max(len(fields), 1), per_line):
        yield (margin if start else lead) + "".join(fields[start : start + per_line])


def block(heading: str, lines: Iterable[str]) -> Iterator[str]:
    """A heading and its lines, after a blank line."""
    yield ""
    yield heading
    yield from lines


def labelled(pairs: Iterable[tuple[str, object]]) -> Iterator[str]:
    """Labels with their values lined up. A label that is marked as path makes its whole line path."""
    rows = list(pairs)
    width = max((len(label) for label, _ in rows), default=0)
    for label, value in rows:
        line = marks.joined([f"  {label:<{width}}  ", value if isinstance(value, str) else str(value)])
        yield marks.path(line) if marks.is_path(label) else line


def table_lines(
    table: Table,
    formats: Mapping[str, Callable[[Any], str]] | None = None,
    keys: int = 1,
    within: Mapping[str, marks.Within] | None = None,
) -> Iterator[str]:
    """A table under its column names. One too wide is cut into parts that repeat the first `keys` columns.

    `within` says, for the columns that a solver computed, what their numbers are good to.
    """
    columns = [_column_cells(name, column, (formats or {}).get(name)) for name, column in table.items()]
    for cells, name in zip(columns, table, strict=True):
        if within and name in within:
            cells[1:] = _marked_cells(cells[1:], within[name])
    parts: list[list[list[str]]] = [columns[:keys]]
    for cells in columns[keys:]:
        if len(parts[-1]) > keys and sum(len(c[0]) + 2 for c in [*parts[-1], cells]) > WIDTH:
            parts.append(columns[:keys])
        parts[-1].append(cells)
    for number, part in enumerate(parts):
        if number:
            yield ""
        yield from map(_row_line, zip(*part, strict=True))


def _row_line(cells: Sequence[str]) -> str:
    return marks.joined([piece for cell in cells for piece in ("  ", cell)])


def _marked_cells(cells: Sequence[str], allowed: marks.Within) -> list[str]:
    amounts = np.broadcast_to(allowed.absolute, len(cells)).tolist()
    return [marks.within(c, allowed._replace(absolute=a)) for c, a in zip(cells, amounts, strict=True)]


def _column_cells(name: str, column: Any, format_cell: Callable[[Any], str] | None) -> list[str]:
    array = np.asarray(column)
    is_text = array.dtype.kind not in "fiub"
    if format_cell is None:
        format_cell = (
            (lambda v: scientific(v, width=12)) if array.dtype.kind == "f" else lambda v: printable(str(v))
        )
    cells = [printable(name), *(format_cell(value) or MISSING for value in array.tolist())]
    width = max(map(len, cells))
    return [cell.ljust(width) if is_text else cell.rjust(width) for cell in cells]
