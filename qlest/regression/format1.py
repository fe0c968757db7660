"""Goldens recorded in format 1, which hold the whole report and mark nothing.

What was path in them is recognised here, from their own text. The wording below is that of the reports
which qlest 0.1.0 printed. It is history: never bring it up to date with today's reports.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

from qlest.regression.fields import Cell, Token, is_value, text_of
from qlest.regression.outline import WARNING, Block, Line, PrintedTable, blocks
from qlest.report.layout import MISSING
from qlest.report.marks import PATH, Within

_PDE_ERRORS = "ESTIMATED ERROR, RELATIVE TO EACH QUANTITY'S SIZE"
_PATH_BLOCK = re.compile(rf"ITERATIONS|ITERATION, ALPHA.*|ACCURACY|{_PDE_ERRORS}")
_PATH_LINE = re.compile(
    r"starts that reached it .*"
    r"|Estimated error, relative to the integral.*"
    r"|(Mole balance, worst component|Energy balance) < .*"
    r"|A value with no standard error is not an estimate.*"
)
_CONTROLLED_PURITY = re.compile(r".+ held at [0-9].*")
_MISSED_TOLERANCE = re.compile(r"WARNING: (Rounding keeps the error above|The tolerance of \S+ is missed)")
_SINGULAR = re.compile(r"WARNING: Iteration \d+ is singular")
_ESTIMATES = re.compile(r"ESTIMATES( AT THE LAST READING.*)?")
_PDE_UNDERSTATED = 3  # by its own manual, the estimate of `pde` could be so many times too low
_EXACT = 1e-4  # residuals below this share of the readings may be within the tolerance
_VAGUE = 10  # a standard error so many times the estimate, and the start, says only "hardly determined"


def strict_answers(section: Sequence[Line], cover: str) -> list[Line]:
    """A section whose path is its result. `reactor` warned of a singular system on every run."""
    if "REACTOR" not in cover.upper():
        return list(section)
    return _lines_of(block for block in blocks(section) if not _SINGULAR.match(block.prose))


def answers(section: Sequence[Line], cover: str) -> list[Line]:
    """Any other section: without its lines of path, and with what it says of its own accuracy marked."""
    found = blocks(section)
    _mark_error_bounds(found)
    _mark_undetermined(found)
    _drop_noise_statistics(found)
    kept = [block for block in found if not _is_path(block, cover)]
    for block in kept:
        if block.heading.words != "MODEL":
            block.body = [line for line in block.body if not _PATH_LINE.fullmatch(line.words)]
            _mark_unknown_values(block)
        if cover == "QLEST COLUMN":
            block.body = [line for line in block.body if not _CONTROLLED_PURITY.fullmatch(line.words)]
    return _lines_of(kept)


def _lines_of(found: Iterable[Block]) -> list[Line]:
    return [line for block in found for line in (block.heading, *block.body)]


def _is_path(block: Block, cover: str) -> bool:
    """A fit's DATA is the reader's account of the file, whose readings stand under DATA AND FIT."""
    if block.heading.words == "DATA":
        return cover != "QLEST DRYING"
    return bool(_PATH_BLOCK.fullmatch(block.heading.words))


def _mark(line: Line, cell: Cell, allowed: Within) -> None:
    line.replace([field.marked(allowed) if field in cell else field for field in line.fields])


def _columns(table: PrintedTable, row: Line) -> dict[str, Cell]:
    return dict(zip(table.names, row.cells, strict=True))


def _mark_unknown_values(block: Block) -> None:
    """A bound stands for noise. A gap in a solution is a value that did not settle, and a filter's value
    without a standard error is no estimate.
    """
    has_gaps = block.heading.words in ("SOLUTION", "HISTORY", "95% BAND", "OTHER 95% INTERVALS")
    for line in block.body:
        for cell in line.cells:
            if is_value(cell) and (len(cell) == 2 or (has_gaps and cell[0].text == MISSING)):
                _mark(line, cell, PATH)
    for table in block.tables:
        for name in (name for name in table.names if f"+/- {name}" in table.names):
            for row in table.rows:
                cells = _columns(table, row)
                if text_of(cells[f"+/- {name}"]) == MISSING:
                    _mark(row, [*cells[name], *cells[f"+/- {name}"]], PATH)


def _drop_noise_statistics(found: Sequence[Block]) -> None:
    """With exact data the residuals are the solver's error, and the report may or may not judge by them."""
    rows = [
        _columns(table, row)
        for block in found
        if block.heading.words == "DATA AND FIT"
        for table in block.tables
        for row in table.rows
    ]
    observed, residual = (
        max((_size(r[name][0]) for r in rows if name in r), default=0) for name in ("observed", "residual")
    )
    for block in found if residual < _EXACT * observed else ():
        if block.heading.words == "FIT":
            block.body = [line for line in block.body if not line.label.endswith(("deviation", "AIC"))]


def _mark_error_bounds(found: Sequence[Block]) -> None:
    """A run that missed its tolerance is only as good as the bound that it printed."""
    by_heading = {block.heading.words: block.body for block in found}
    bounds = {line.label: line.fields[-1] for line in by_heading.get(_PDE_ERRORS, ())}
    overall = None
    if by_heading.get("ACCURACY") and any(_MISSED_TOLERANCE.match(block.prose) for block in found):
        overall = by_heading["ACCURACY"][0].fields[-1]
    solutions = [block for block in found if block.heading.words in ("SOLUTION", "HISTORY", "EVENTS")]
    for table in (table for block in solutions for table in block.tables):
        for column, name in list(enumerate(table.names))[1:]:
            if (bound := bounds.get(name, overall)) and bound.value:
                share = float(bound.value) * (_PDE_UNDERSTATED if name in bounds else 1)
                size = max(_size(row.cells[column][0]) for row in table.rows)
                for row in table.rows:
                    if "E" in row.cells[column][0].text:
                        _mark(row, row.cells[column], Within(share * size))


def _size(field: Token) -> float:
    return abs(float(field.value or 0))


def _mark_undetermined(found: Sequence[Block]) -> None:
    """The value of a parameter that the data did not determine was arbitrary. One that they hardly
    determined lay in a flat valley, along which its standard error and its correlations vary. At a
    corner they all depended on the side that was reached.
    """
    warnings = " ".join(block.prose for block in found if block.kind == WARNING)
    starts = _starts(found)
    vague, at_corner = set(), "The minimum is at a corner" in warnings
    for block in (block for block in found if _ESTIMATES.fullmatch(block.heading.words)):
        for table in (table for table in block.tables if {"estimate", "std error"} <= set(table.names)):
            for row in table.rows:
                name, cells = row.label, _columns(table, row)
                estimate, error = cells["estimate"], cells["std error"]
                if text_of(error) == MISSING and _was_undetermined(name, warnings):
                    _mark(row, estimate, PATH)
                elif at_corner or _size(error[0]) > _VAGUE * max(_size(estimate[0]), starts.get(name, 0)):
                    vague.add(name)
                    _mark(row, [field for cell in row.cells[2:] for field in cell], PATH)
    for block in found if vague else ():
        for table in block.tables if block.heading.words == "CORRELATIONS" else ():
            for row in table.rows:
                for name, cell in list(_columns(table, row).items())[1:]:
                    if vague & {name, row.label}:
                        _mark(row, cell, PATH)


def _was_undetermined(name: str, warnings: str) -> bool:
    """A parameter also had no standard error on a bound, or with no values to spare."""
    sentences = re.findall(
        r"The data (?:cannot separate|do not determine) [^:.]*|\S+ has no noticeable", warnings
    )
    return any(name in re.split(r"[ ,]+", sentence) for sentence in sentences)


def _starts(found: Sequence[Block]) -> Mapping[str, float]:
    tables = [table for block in found if block.heading.words == "ITERATIONS" for table in block.tables]
    return {name: _size(cell[0]) for table in tables for name, cell in _columns(table, table.rows[0]).items()}
