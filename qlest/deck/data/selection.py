"""Choosing rows by the text in a column, for `where`, a group, or a long table's names."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from qlest.deck.data.body import Body
from qlest.deck.data.grid import Remarks, Rows, TextColumn, composed, essence, listed_lines
from qlest.deck.data.numbers import plain_number
from qlest.errors import DeckError, Place, quoted, suggest


class RowFilter(NamedTuple):
    """Keeps the rows whose cell in `column` is one of `labels`."""

    column: str
    labels: tuple[str, ...]
    place: Place
    is_verbatim: bool = False  # the labels came from the table, not from the deck


def chosen_rows(body: Body, filters: Sequence[RowFilter], remarks: Remarks) -> Rows:
    """The rows that pass every filter, in order."""
    if not filters:
        return np.arange(len(body.lines))
    passing = [_passing(body.label(each.column), each, remarks) for each in filters]
    for each in filters:
        if body.label(each.column) is not body.columns[body.layout.matches.labels[each.column]]:
            remarks.note(f"An empty cell in column {quoted(each.column)} repeats the one above.")
    rows = reduce(common_rows, passing)
    if not len(rows):
        raise DeckError("no row has all the cells that `where` asks for", "Correct it.", filters[0].place)
    if stated := [f"{f.column} is {' or '.join(f.labels)}" for f in filters if not f.is_verbatim]:
        remarks.note(f"Only the rows where {' and '.join(stated)} are read.")
    return rows


def without_doses(body: Body, rows: Rows, remarks: Remarks) -> Rows:
    """The rows of a NONMEM data set that are readings: the others have 0 or any number in DV."""
    headers = [header.upper() for header in body.layout.headers]
    if "DV" in headers and headers.index("DV") not in body.layout.matches.numeric():
        return rows
    marks = [column for column in body.spare if column.header.upper() in ("EVID", "MDV")]
    if "DV" in headers and not {"EVID", "MDV"} & set(headers):
        marks = [column for column in body.spare if column.header.upper() == "AMT"]
    for column in marks:
        is_marked = np.fromiter((bool(plain_number(cell)) for cell in column.take(rows).cells()), bool)
        remedy = f"A dose belongs in `events`; `where: {{{column.header}: 0}}` ends this warning."
        remarks.left_out(f"since {column.header} is not 0", body.lines[rows[is_marked]].tolist(), remedy)
        rows = rows[~is_marked]
        if not len(rows):
            raise column.error(
                0, "marks no reading, nor does any row", "Correct it, or choose rows with `where`."
            )
    return rows


def doubt_hidden_rows(body: Body, rows: Rows, remarks: Remarks) -> None:
    """A row may be hidden to be rid of it, or only to see the others."""
    hidden = body.layout.grid.hidden
    if lines := [line for line in body.lines[rows].tolist() if line in hidden] if hidden else []:
        remarks.doubt(
            f"Used, though hidden in the sheet: {listed_lines(lines)}. Delete what is not to be used, "
            "or choose rows with `where`."
        )


def common_rows(some: Rows, others: Rows) -> Rows:
    """The rows in both ordered lists, at a cost that follows the shorter."""
    few, many = sorted((some, others), key=len)
    return few[many.take(np.searchsorted(many, few), mode="clip") == few]


def _passing(column: TextColumn, wanted: RowFilter, remarks: Remarks) -> Rows:
    labels = wanted.labels
    if not wanted.is_verbatim:
        labels = tuple({found for label in labels for found in _spellings(column, label, wanted, remarks)})
    parts = [column.rows_by_label[label] for label in labels]
    return parts[0] if len(parts) == 1 else np.sort(np.concatenate(parts))


def _spellings(column: TextColumn, label: str, wanted: RowFilter, remarks: Remarks) -> list[str]:
    """The label as written if the column has it, or else its like: `b` for `B`, and `1.0` for `1`."""
    label, present = composed(label.strip()), column.rows_by_label
    alike = column.labels_by_essence.get(essence(label), [])
    if not alike:
        cause = f"no row has {quoted(label)} in column {quoted(column.header)}"
        raise DeckError(cause, suggest(label, list(filter(None, present))[:1000]), wanted.place)
    if label not in present:
        return alike
    for other in (other for other in alike if other not in wanted.labels):
        remarks.doubt(
            f"The rows with {quoted(other)} in column {quoted(column.header)} are left out, "
            f"since `where` asks for {quoted(label)}. List both if they mean the same."
        )
    return [label]
