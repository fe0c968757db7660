"""Finding the table in a file: its separator or sheet, its header, and its first row of data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import chain, islice
from typing import NamedTuple

from qlest.deck.data.grid import COMMENT, Grid, Options, Row, listed_lines
from qlest.deck.data.headers import Matches, Request, match_headers, tidy_header
from qlest.deck.data.numbers import is_missing, looks_numeric
from qlest.deck.data.times import looks_like_time
from qlest.errors import DeckError, quoted

MAX_PREAMBLE = 1000  # lines above the data
MAX_UNIT_ROWS = 2  # loggers write the units, and then how each value was sampled


class Layout(NamedTuple):
    grid: Grid
    header_line: int | None
    headers: tuple[str, ...]
    matches: Matches
    start: int = 0  # the first line that may hold data
    notes: tuple[str, ...] = ()
    fit: tuple[int, ...] = ()  # larger for a likelier reading of the file

    def unused(self, names: Sequence[str]) -> list[str]:
        """The headers of the columns that neither these names nor the choice of rows use."""
        renamed = {at: name for name, positions in self.matches.columns.items() for at in positions}
        used = {*self.matches.labels.values(), *(at for at, name in renamed.items() if name in names)}
        others = (renamed.get(at, header) for at, header in enumerate(self.headers) if at not in used)
        return list(filter(None, others))


def as_pair(layout: Layout, x: str, y: str) -> Layout:
    """The layout with `x` and `y` in the order of the columns, if it has just enough to spare."""
    if not layout.headers and layout.fit[-1] == 2:
        layout = layout._replace(headers=(x, y))
    matches, used = layout.matches, layout.matches.positions()
    free = [(i,) for i, header in enumerate(layout.headers) if header and i not in used]
    absent = [name for name in (x, y) if name not in matches.columns]
    if len(free) == len(absent):
        matches = matches._replace(columns=matches.columns | dict(zip(absent, free, strict=True)))
    return layout._replace(matches=matches)


def find_layout(grids: Sequence[Grid], request: Request, options: Options) -> Layout:
    """The reading that finds most of the names, of which the first `required` count most."""
    layouts, faults = [], []
    for grid in grids:
        try:
            layouts.append(_layout(grid, request, options))
        except DeckError as fault:
            faults.append(fault)
    # A fault under a separator that the file does not use is no fault.
    if faults and not any(layout.fit[1] for layout in layouts):
        raise faults[0]
    if not grids[0].sheet:
        return max(layouts, key=lambda layout: layout.fit)
    merits = [(layout.fit[:2], layout.fit[-1] > 0) for layout in layouts]
    best, *others = (layout for layout, merit in zip(layouts, merits, strict=True) if merit == max(merits))
    if len(grids) == 1:
        return best
    note = f"The data are from the sheet {quoted(best.grid.sheet)}."
    if others:
        note += f" The sheet {quoted(others[0].grid.sheet)} would also do; `sheet` chooses."
    return best._replace(notes=(note, *best.notes))


def is_value(cell: str) -> bool:
    return looks_numeric(cell) or looks_like_time(cell)


def is_blank(cells: Sequence[str]) -> bool:
    """Empty, or a rule drawn across the table."""
    return not "".join(cells).strip(" \t\u00a0-=_+:|*")


def _layout(grid: Grid, request: Request, options: Options) -> Layout:
    def headed(line: int | None, cells: Sequence[str]) -> Layout:
        headers = tuple(map(tidy_header, cells))
        matches = match_headers(headers, request, options)
        required = sum(name in matches.columns for name in request.names[: request.required])
        fit = required, len(matches.positions())
        return Layout(grid, line, headers, matches, fit=fit)

    best = headed(None, options.headers)
    above: list[Row] = []
    merit: tuple[int, ...] = ()
    first: Row = (MAX_PREAMBLE + 1, [])
    for line, cells in islice(grid.rows(None), MAX_PREAMBLE):
        if is_blank(cells):
            continue
        comment = COMMENT.match(cells[0])
        values = sum(map(is_value, cells))
        if values and not comment and _is_data(cells, values, best):
            first = line, cells
            break
        above.append((line, cells))
        cells = [cells[0][comment.end() :], *cells[1:]] if comment else cells
        filled = sum(bool(cell.strip()) for cell in cells)
        if 2 * values < filled and not options.headers:
            # Of rows that match alike, a title comes before the header and the units after it.
            other = headed(line, cells)
            rank = (*other.fit, not comment, line if other.fit[1] else filled)
            best, merit = (other, rank) if rank > merit else (best, merit)
    line, cells = first
    fit = (*best.fit, len(cells) == len(best.headers) > 1, sum(map(is_value, cells)))
    return _with_preamble(best._replace(start=line, fit=fit), above)


def _is_data(cells: Sequence[str], values: int, header: Layout) -> bool:
    """Whether a row with some values in it is the first of the table, not a line such as `Run,3`."""
    filled = sum(not is_missing(cell) for cell in cells)
    if values == filled and (values > 1 or len(header.headers) == 1 == len(cells)):
        return True
    if header.header_line is None and len(cells) == len(header.headers) and is_value(cells[0]):
        return True  # the deck names the columns, and a bad cell must not turn the first row into a title
    if positions := sorted(chain(*header.matches.columns.values())):
        under = [cells[i] for i in positions if i < len(cells) and not is_missing(cells[i])]
        return sum(map(is_value, under)) >= min(2, len(positions))
    return values > 1 and len(cells) == len(header.headers)


def _with_preamble(layout: Layout, above: list[Row]) -> Layout:
    """Account for the rows above the data. One below the header that is not units is data, faults and all."""
    rows = [row for row in above if not COMMENT.match(row[1][0])]
    header_line = layout.header_line or layout.start
    notes = []
    if titles := [line for line, _ in rows if line < header_line]:
        notes.append(f"Skipped above the table: {listed_lines(titles)}.")
    start = header_line + 1 if layout.header_line else layout.start
    for line, cells in [row for row in rows if row[0] > header_line][:MAX_UNIT_ROWS]:
        positions = sorted(chain(*layout.matches.columns.values())) or range(len(cells))
        units = [cells[i].strip() for i in positions if i < len(cells) and cells[i].strip()]
        if not all(map(_may_be_unit, units)):
            break
        notes.append(f"Line {line} is taken for units: {quoted(', '.join(units))}. Nothing is converted.")
        start = line + 1
    return layout._replace(start=start, notes=tuple(notes))


def _may_be_unit(cell: str) -> bool:
    if re.match(r"[(\[].*[)\]]$|1/[^\W\d]|10\^|10[⁻²³⁴-⁹]", cell):
        return True
    return not re.search(r"^[<>≤≥~=$€£]|^[-+−]?[.,]?\d|[., ]\d", cell) and not looks_like_time(cell)
