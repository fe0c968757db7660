"""Finding the table in a file: its separator or sheet, its header, and its first row of data."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile, zip_longest
from typing import NamedTuple

from qlest.deck.data.grid import (
    COMMENT,
    HASH_LABEL,
    Grid,
    Options,
    Remarks,
    Row,
    is_blank,
    listed_lines,
    uncommented,
)
from qlest.deck.data.headers import Matches, Request, match_headers, name_finder, tidy_header
from qlest.deck.data.moments import looks_like_time
from qlest.deck.data.numbers import is_missing, looks_numeric
from qlest.errors import DeckError, Place, quoted

MAX_PREAMBLE = 1000  # lines above the data
MAX_COLUMNS = 20_000
MAX_PREAMBLE_CELLS = 4 * MAX_COLUMNS  # filled ones, with the header's
MAX_UNIT_ROWS = 2  # loggers write the units, and then how each value was sampled
SAMPLE = 40  # rows that stand for the whole table


class Layout(NamedTuple):
    grid: Grid
    header_line: int | None
    headers: tuple[str, ...]
    matches: Matches
    remarks: Remarks
    start: int = 0  # the first line that may hold data
    first: Sequence[str] = ()  # the first row that certainly does
    units: Sequence[str] = ()  # the row below the header, if it is no data

    def unused(self, names: Sequence[str]) -> list[str]:
        """The headers of the columns that neither these names nor the choice of rows use."""
        renamed = {at: name for name, positions in self.matches.columns.items() for at in positions}
        used = {*self.matches.labels.values(), *(at for at, name in renamed.items() if name in names)}
        others = (renamed.get(at, header) for at, header in enumerate(self.headers) if at not in used)
        return list(filter(None, others))

    def sample(self) -> list[list[str]]:
        """The first rows of the table."""
        rows = (cells for line, cells in self.grid.rows(self.header_line) if line >= self.start)
        return [cells for cells in islice(rows, SAMPLE) if not is_blank(cells)]


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a time."""
    return looks_numeric(cell) or looks_like_time(cell)


def find_layout(grids: Sequence[Grid], request: Request, options: Options) -> Layout:
    """The reading of the file that finds most of the names."""
    layouts, faults = [], []
    for grid in grids:
        try:
            layout = _by_names(grid, request, options) or _by_shape(grid, request, options)
            layouts.append(_with_row_names(_with_preamble(layout, request), request, options))
        except DeckError as fault:
            faults.append(fault)
    # A fault under a separator that the file does not use is no fault.
    if faults and not any(layout.matches.positions() for layout in layouts):
        raise faults[0]
    if grids[0].sheet:
        return _best_sheet(layouts, request)

    def merit(layout: Layout) -> tuple[object, ...]:
        lines_up = len(layout.first) == len(layout.headers)
        # Spaces would also cut a file that has a true separator, but would lose its empty cells.
        is_separated = lines_up and len(layout.headers) > 1 and layout.grid.separator != " "
        values = sum(map(is_value, layout.first))
        return (
            layout.matches.merit(request),
            is_separated,
            lines_up and len(layout.headers) > 1,
            values,
            lines_up,
        )

    return max(layouts, key=merit)


def as_pair(layout: Layout, x: str, y: str) -> Layout:
    """The layout with `x` and `y` in the order of the columns, if it has just enough to spare."""
    if not layout.headers and sum(map(is_value, layout.first)) == 2:
        layout = layout._replace(headers=(x, y))
    matches, used = layout.matches, layout.matches.positions()
    free = [(i,) for i, header in enumerate(layout.headers) if header and i not in used]
    absent = [name for name in (x, y) if name not in matches.columns]
    if len(free) == len(absent):
        matches = matches._replace(columns=matches.columns | dict(zip(absent, free, strict=True)))
    return layout._replace(matches=matches)


def _best_sheet(layouts: Sequence[Layout], request: Request) -> Layout:
    merits = [(layout.matches.merit(request), bool(layout.first)) for layout in layouts]
    best, *others = (layout for layout, merit in zip(layouts, merits, strict=True) if merit == max(merits))
    also = f" The sheet {quoted(others[0].grid.sheet)} would also do; `sheet` chooses." if others else ""
    if len(layouts) > 1:
        best.remarks.notes.insert(0, f"The data are from the sheet {quoted(best.grid.sheet)}.{also}")
    if others:
        best.remarks.doubt(f"The sheet {quoted(best.grid.sheet)} is read.{also}")
    return best


def _headed(grid: Grid, line: int | None, cells: Sequence[str], request: Request, options: Options) -> Layout:
    headers = tuple(map(tidy_header, cells))
    return Layout(grid, line, headers, match_headers(headers, request, options), Remarks(), MAX_PREAMBLE + 1)


def _head(grid: Grid) -> Iterator[Row]:
    """The rows among which the table must begin."""
    searched = 0
    for line, cells in islice(grid.rows(None), MAX_PREAMBLE):
        if len(cells) > MAX_COLUMNS:
            cause = f"the row has more than the limit of {MAX_COLUMNS} cells"
            raise DeckError(cause, "Put each reading in a row of its own.", Place(grid.file, line))
        if not is_blank(cells):
            yield line, cells
            if (searched := searched + len(cells) - cells.count("")) > MAX_PREAMBLE_CELLS:
                return


def _by_names(grid: Grid, request: Request, options: Options) -> Layout | None:
    """The header is the row that has most of the names, and data below it. A preamble may hold anything."""
    if options.headers:
        return None
    may_have_names = name_finder(request, options)
    best: Layout | None = None
    awaiting_data: Layout | None = None
    highest: tuple[int, ...] = ()
    above: list[str] = []
    for line, cells in _head(grid):
        is_comment = bool(COMMENT.match(cells[0]))
        if awaiting_data and _is_first_row(cells, awaiting_data, request):
            best, awaiting_data = awaiting_data._replace(start=line, first=cells), None
            required, found = best.matches.merit(request)
            if required == request.required and (found > 1 or request.is_text):
                break
        elif may_have_names(cells):
            for layout in _candidates(grid, (line, uncommented(cells)), above, request, options):
                rank = (*layout.matches.merit(request), not is_comment, not any(map(is_value, cells)))
                # Of rows that match alike, a title comes before the header; of tables, the first counts.
                if rank > highest or (rank == highest and awaiting_data):
                    awaiting_data, highest = layout, rank
        above = cells
    return best if best and not awaiting_data else awaiting_data


def _candidates(
    grid: Grid, row: Row, above: list[str], request: Request, options: Options
) -> Iterator[Layout]:
    """The row as a header, with help from the row above where that has cells merged over both."""
    line, cells = row
    layout = _headed(grid, line, cells, request, options)
    if above and not all(map(str.strip, cells)):
        filled = [
            own.strip() or upper for own, upper in zip_longest(cells, above[: len(cells)], fillvalue="")
        ]
        merged = _headed(grid, line, filled, request, options)
        if merged.matches.merit(request) > layout.matches.merit(request) > (0, 0):
            layout = merged
    # A number in `columns` fits any row, unless it is too large to count columns: 405 may be a wavelength.
    columns = {str(number + 1) for number in range(len(cells))}
    numbers = {header for _, headers in options.renames for header in headers} - columns
    matched = [layout.headers[at] for at in layout.matches.positions()]
    if any(header in numbers or not is_value(header) for header in matched):
        yield layout


def _is_first_row(cells: Sequence[str], header: Layout, request: Request) -> bool:
    if COMMENT.match(cells[0]) and not HASH_LABEL.match(cells[0]):
        return False
    positions = header.matches.numeric()
    if request.is_text:
        is_better_header = sum(map(request.is_text, map(tidy_header, cells))) > len(header.matches.labels)
        return not is_better_header and (len(cells) > 1 or len(header.headers) == 1 or is_value(cells[0]))
    values = sum(map(is_value, cells))
    if not positions:
        return values > 0 and len(cells) >= len(header.headers)
    if _is_subheader(cells, header):
        return False
    if values > 1 and values == sum(not is_missing(cell) for cell in cells):
        return True
    # With row names, R's rows are one cell longer than their header.
    shifts = (0, 1) if len(cells) == len(header.headers) + 1 else (0,)
    return any(
        sum(is_value(cells[at + shift]) for at in positions if at + shift < len(cells))
        >= min(2, len(positions))
        for shift in shifts
    )


def _is_subheader(cells: Sequence[str], layout: Layout) -> bool:
    """A second row of the header that has numbers in it: those of replicates, or the widths of fields."""
    if all(re.fullmatch(r"\d+[sdn]", cell) for cell in cells):  # as the US Geological Survey writes them
        return True
    key = min(layout.matches.numeric(), default=len(cells))
    pairs = list(zip(cells, layout.headers, strict=False))
    is_under_merged = any(cell.strip() and not header for cell, header in pairs[key:])
    return is_under_merged and not cells[key].strip()


def _by_shape(grid: Grid, request: Request, options: Options) -> Layout:
    """With no name to go by, the header is the fullest row of words above the first rows of numbers."""
    layout = _headed(grid, None, options.headers, request, options)
    fullest: tuple[int, ...] = ()
    for line, cells in _head(grid):
        is_comment, width = bool(COMMENT.match(cells[0])), len(layout.headers)
        values, filled = sum(map(is_value, cells)), sum(not is_missing(cell) for cell in cells)
        is_data = values == filled > (width != 1 or len(cells) != 1) or (values > 1 and len(cells) == width)
        if options.headers:  # a bad cell must not turn the first row into a title
            is_data = (
                is_data
                or (len(cells) == width and is_value(cells[0]))
                or _is_first_row(cells, layout, request)
            )
        if is_data and not is_comment:
            if not layout.headers and options.renames:  # with no header, `columns` can still count
                layout = _headed(grid, None, [""] * len(cells), request, options)
            return layout._replace(start=line, first=cells)
        if 2 * values < filled and not options.headers and (not is_comment, filled) > fullest:
            layout, fullest = (
                _headed(grid, line, uncommented(cells), request, options),
                (not is_comment, filled),
            )
    return layout


def _with_preamble(layout: Layout, request: Request) -> Layout:
    """Account for the rows above the data. One below the header that is not units is data, faults and all."""
    header_line, remarks = layout.header_line or layout.start, layout.remarks
    rows = takewhile(lambda row: row[0] < layout.start, _head(layout.grid))
    titles, numbers, below = [], [], []
    for line, cells in (row for row in rows if not COMMENT.match(row[1][0])):
        if line > header_line:
            below.append((line, cells))
        elif line < header_line:
            titles.append(line)
            filled = [cell for cell in cells if cell.strip()]
            numbers += [line] if len(filled) > 1 and all(map(is_value, filled)) else []
    if titles:
        remarks.note(f"Skipped above the table: {listed_lines(titles)}.")
    remarks.left_out("above the header, though they hold numbers", numbers, "`lines` chooses a table.")
    layout = layout._replace(start=header_line + 1 if layout.header_line else layout.start)
    for line, cells in below[:MAX_UNIT_ROWS]:
        positions = layout.matches.numeric() or range(len(cells))
        units = [cells[i].strip() for i in positions if i < len(cells) and cells[i].strip()]
        if request.is_text or not (all(map(_may_be_unit, units)) or _is_subheader(cells, layout)):
            break
        remarks.note(f"Line {line} is taken for units: {quoted(', '.join(units))}. Nothing is converted.")
        layout = layout._replace(start=line + 1, units=layout.units or cells)
    return layout


def _may_be_unit(cell: str) -> bool:
    if re.match(r"[(\[].*[)\]]$|1/[^\W\d]|10\^|10[⁻²³⁴-⁹]", cell):
        return True
    return not re.search(r"^[<>≤≥~=$€£]|^[-+−]?[.,]?\d|[., ]\d", cell) and not looks_like_time(cell)


def _with_row_names(layout: Layout, request: Request, options: Options) -> Layout:
    """R and pandas may write a name before each row, and no header above those names."""
    grid, width = layout.grid, len(layout.headers)
    if len(layout.first) != width + 1 or not layout.header_line or grid.sheet:
        return layout
    rows = [cells for cells in layout.sample() if not COMMENT.match(cells[0])]
    names = [cells[0].strip() for cells in rows]
    if not rows or any(len(cells) != width + 1 for cells in rows) or not any(c[-1].strip() for c in rows):
        return layout
    if not grid.has_row_names:
        counts = any(names == [str(start + i) for i in range(len(names))] for start in (0, 1))
        # Between commas, `1,10,5` is more likely to have a decimal comma.
        if grid.separator == "," and not any("." in cell for cells in rows for cell in cells):
            counts = False
        is_named = len(set(names)) == len(names) and not any(map(is_value, names))
        if len(rows) < 3 or request.is_text or not (counts or is_named):
            return layout
        layout.remarks.doubt(
            "The header is one cell short, so the first column is taken for the rows' names. "
            "If it is not, name every column."
        )
    named = _headed(grid, layout.header_line, ["", *layout.headers], request, options)
    return layout._replace(headers=named.headers, matches=named.matches, units=())
