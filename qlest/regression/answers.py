"""A section against its golden, answer by answer.

Each block, line and column of the golden is looked up in the report by its name. So the report may gain
any of these, but may lose none; nor may it gain a row of a table, a warning or a failure.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from difflib import SequenceMatcher
from itertools import islice
from typing import TypeVar

from qlest.regression.fields import STAR, Cell, same_words, text_of
from qlest.regression.outline import FAILED, WARNING, Block, Line, PrintedTable, blocks, where
from qlest.regression.values import Comparison, Difference
from qlest.report.layout import MISSING

# Two warnings that share so much of their words are the same one, reworded or with other names in it.
_SAME_WARNING = 0.7
_MOST_TRIED = 500  # candidates for each line or block, which bounds the work when nothing matches

Item = TypeVar("Item")


def compare_answers(golden: Sequence[Line], report: Sequence[Line], found: Comparison) -> None:
    """Both are the lines of one section, without those that are path."""
    expected, computed = blocks(golden), blocks(report)
    _compare_outcome(_of_kind(FAILED, expected), _of_kind(FAILED, computed), found)
    _compare_warnings(_of_kind(WARNING, expected), _of_kind(WARNING, computed), found)
    expected, computed = _of_kind("", expected), _of_kind("", computed)
    for wanted, block in _paired(expected, computed, [lambda a, b: _alike(a.heading, b.heading)]):
        if block is None:
            found.lost(wanted.heading)
            continue
        _compare_line(wanted.heading, block.heading, found)
        for line, other in _paired(wanted.lines, block.lines, [_alike, _same_label]):
            if other is None:
                found.lost(line)
            else:
                _compare_line(line, other, found)
        tables = block.tables
        for table in wanted.tables:
            _compare_table(table, tables, found)


def _of_kind(kind: str, found: Sequence[Block]) -> list[Block]:
    return [block for block in found if block.kind == kind]


def _compare_outcome(expected: Sequence[Block], computed: Sequence[Block], found: Comparison) -> None:
    """Where and why a solver gives up depends on its path. That it does is the answer."""
    found.counts["compared"] += bool(expected)
    if expected and not computed:
        found.lost(expected[0].heading, expected[0].prose)
    elif computed and not expected:
        found.new(computed[0].heading, computed[0].prose)


def _compare_warnings(expected: Sequence[Block], computed: Sequence[Block], found: Comparison) -> None:
    """A warning may go away."""

    def words(block: Block) -> list[str]:
        lines = block.heading, *block.body
        return [field.text for line in lines for field in line.fields if field.value is None][1:]

    def is_same(new: Block, old: Block) -> bool:
        return SequenceMatcher(None, words(new), words(old), autojunk=False).ratio() >= _SAME_WARNING

    for warning, known in _paired(computed, expected, [lambda new, old: words(new) == words(old), is_same]):
        if known is None or not is_same(warning, known):
            found.new(warning.heading, warning.prose)


def _paired(
    wanted: Sequence[Item], offered: Sequence[Item], tests: Sequence[Callable[[Item, Item], bool]]
) -> Iterator[tuple[Item, Item | None]]:
    """Each wanted item with the first free one that passes a test, or else the free one in its own place."""
    free = dict(enumerate(offered))
    partners: dict[int, Item] = {}
    for test in tests:
        for index, item in enumerate(wanted):
            if index not in partners:
                passing = (i for i, other in islice(free.items(), _MOST_TRIED) if test(item, other))
                if (chosen := next(passing, None)) is not None:
                    partners[index] = free.pop(chosen)
    return ((item, partners.get(index) or free.get(index)) for index, item in enumerate(wanted))


def _alike(expected: Line, computed: Line) -> bool:
    return same_words(expected.fields, computed.fields)


def _same_label(expected: Line, computed: Line) -> bool:
    return len(expected.cells) == len(computed.cells) > 1 and same_words(expected.cells[0], computed.cells[0])


def _compare_line(expected: Line, computed: Line, found: Comparison) -> None:
    if _alike(expected, computed):
        found.numbers(expected, expected.fields, computed, computed.fields)
    elif _same_label(expected, computed):
        for wanted, cell in zip(expected.cells, computed.cells, strict=True):
            _compare_cell(expected, wanted, computed, cell, found)
    else:
        found.changed(expected, computed)


def _compare_cell(golden: Line, expected: Cell, report: Line, computed: Cell, found: Comparison) -> None:
    if same_words(expected, computed):
        found.numbers(golden, expected, report, computed)
        return
    wanted, printed = text_of(expected), text_of(computed)
    # A value that the report marks as path is no change of outcome, unless it is missing altogether.
    if wanted in (STAR, f"< {STAR}") or expected[-1].is_path or (computed[-1].is_path and printed != MISSING):
        found.counts["skipped"] += 1
    else:
        found.differences.append(Difference(golden.number, where(report, computed[0]), wanted, printed))


def _compare_table(expected: PrintedTable, tables: Sequence[PrintedTable], found: Comparison) -> None:
    """A wide table is printed in parts, and a new column may push the others on into the next."""
    nearest_first = sorted(tables, key=lambda table: -len(set(table.names) & set(expected.names)))
    columns: dict[int, list[int]] = {}
    for column, name in enumerate(expected.names):
        home = next((i for i, table in enumerate(nearest_first) if name in table.names), None)
        if home is None:
            found.lost(expected.header, f"column {name}")
        else:
            columns.setdefault(home, []).append(column)
    for home, wanted in columns.items():
        table = nearest_first[home]
        places = [_same_column(expected, column, table) for column in wanted]
        for row, other in _paired_rows(expected, table, found):
            for column, there in zip(wanted, places, strict=True):
                _compare_cell(row, row.cells[column], other, other.cells[there], found)


def _same_column(expected: PrintedTable, column: int, table: PrintedTable) -> int:
    """A user's name may repeat one of the report's own."""
    name = expected.names[column]
    namesakes = [i for i, other in enumerate(table.names) if other == name]
    return namesakes[min(expected.names[:column].count(name), len(namesakes) - 1)]


def _paired_rows(
    expected: PrintedTable, table: PrintedTable, found: Comparison
) -> Iterator[tuple[Line, Line]]:
    if len(expected.rows) == len(table.rows):
        yield from zip(expected.rows, table.rows, strict=True)
        return
    free: dict[tuple[str, ...], deque[Line]] = {}
    for row in table.rows:
        free.setdefault(row.keys, deque()).append(row)
    for row in expected.rows:
        if free.get(row.keys):
            yield row, free[row.keys].popleft()
        else:
            found.lost(row)
    if not any(line.beside_gap for line in (expected.header, *expected.rows)):
        for rows in free.values():
            for row in rows:
                found.new(row)
