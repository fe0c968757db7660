"""Choosing rows by the text in a column, for `where`, a group, or a long table's names."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from qlest.deck.data.body import Body
from qlest.deck.data.grid import Remarks, Rows, TextColumn, essence
from qlest.errors import DeckError, Place, quoted, suggest


class Filter(NamedTuple):
    """Keeps the rows whose cell in `column` is one of `labels`."""

    column: str
    labels: tuple[str, ...]
    place: Place
    is_verbatim: bool = False  # the labels came from the table, not from the deck


def chosen_rows(body: Body, filters: Sequence[Filter], remarks: Remarks) -> Rows:
    """The rows that pass every filter, in order."""
    if not filters:
        return np.arange(len(body.lines))
    passing = [_passing(body.label(each.column), each, remarks) for each in filters]
    rows = reduce(common_rows, passing)
    if not len(rows):
        raise DeckError("no row has all the cells that `where` asks for", "Correct it.", filters[0].place)
    if stated := [f"{f.column} is {' or '.join(f.labels)}" for f in filters if not f.is_verbatim]:
        remarks.note(f"Only the rows where {' and '.join(stated)} are read.")
    return rows


def common_rows(some: Rows, others: Rows) -> Rows:
    """The rows in both ordered lists, at a cost that follows the shorter."""
    few, many = sorted((some, others), key=len)
    return few[many.take(np.searchsorted(many, few), mode="clip") == few]


def _passing(column: TextColumn, wanted: Filter, remarks: Remarks) -> Rows:
    labels = wanted.labels
    if not wanted.is_verbatim:
        labels = tuple({found for label in labels for found in _spellings(column, label, wanted, remarks)})
    parts = [column.rows_by_label[label] for label in labels]
    return parts[0] if len(parts) == 1 else np.sort(np.concatenate(parts))


def _spellings(column: TextColumn, label: str, wanted: Filter, remarks: Remarks) -> list[str]:
    """The label as written if the column has it, or else its like: `b` for `B`, and `1.0` for `1`."""
    label, present = label.strip(), column.rows_by_label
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
