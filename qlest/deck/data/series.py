"""Readings that stand side by side, or in one column with their names, as one column for each name."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from qlest.deck.data.body import Body
from qlest.deck.data.grid import Options, Remarks, Rows
from qlest.deck.data.headers import Request, match_labels
from qlest.deck.data.selection import common_rows
from qlest.errors import DeckError, Place, quoted


class Series(NamedTuple):
    """Some rows of the table, and the position of the column that each name has in them."""

    rows: Rows
    positions: Mapping[str, int]


def side_by_side(body: Body, rows: Rows, measured: Collection[str], named_at: Place) -> list[Series]:
    """A series for each replicate. A lone column of readings is in the first; any other is in them all."""
    columns = body.layout.matches.columns
    count = max(map(len, columns.values()), default=1)
    for name, positions in columns.items():
        if name not in measured and 1 < len(positions) < count:
            cause = f"`{name}` has {len(positions)} columns, for {count} replicates"
            raise DeckError(cause, "Under `columns`, give it one, or one for each.", named_at)
    shared = {name: at[0] for name, at in columns.items() if len(at) == 1 and name not in measured}
    return [
        Series(rows, shared | {name: at[number] for name, at in columns.items() if number < len(at)})
        for number in range(count)
    ]


def by_name(
    body: Body, rows: Rows, request: Request, options: Options, named_at: Place, remarks: Remarks
) -> tuple[list[Series], Sequence[str]]:
    """A series for each name in a long table, and the names there that the model does not have."""
    assert options.names_from and options.values_from
    matches, names = body.layout.matches, body.label(options.names_from)
    shared = {name: positions[0] for name, positions in matches.columns.items()}
    sought = [name for name in request.names if name not in shared]
    labels = match_labels(list(names.rows_by_label), sought, options, named_at)
    series, unused = [], []
    for label, all_rows in names.rows_by_label.items():
        own = common_rows(all_rows, rows)
        if len(own) and label in labels:
            series.append(Series(own, shared | {labels[label]: matches.labels[options.values_from]}))
        elif len(own) and label:
            unused.append(label)
        elif len(own):
            remarks.left_out(f"for having no {quoted(names.header)}", body.lines[own].tolist())
    return series, unused
