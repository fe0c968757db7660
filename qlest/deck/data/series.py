"""Readings that stand side by side, or in one column with their names, as one column for each name."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from qlest.deck.data.body import DOSE_MARKS, Body
from qlest.deck.data.grid import Options, Remarks, Rows, TextColumn
from qlest.deck.data.headers import Request, match_labels
from qlest.deck.data.moments import as_order
from qlest.deck.data.selection import common_rows
from qlest.errors import DeckError, Place, quoted

# Headers of labels that differ between readings of one thing.
_SAME_KIND = r"(?i)rep|well|remark|comment|note|flag|status|qual|operator|analyst|_cd$|^(am|ap|(week)?day)\b"


class ColumnSet(NamedTuple):
    """Some rows of the table, and the position of the column that each name has in them."""

    rows: Rows
    positions: Mapping[str, int]


def side_by_side(
    body: Body, rows: Rows, names: Sequence[str], measured: Collection[str], named_at: Place
) -> list[ColumnSet]:
    """A series for each replicate.

    A lone column that is not of readings is in every series. A lone column of readings is in the first, or
    where each series has its own times, in the one whose times are nearest on its left.
    """
    columns = {name: at for name, at in body.layout.matches.columns.items() if name in names}
    count = max(map(len, columns.values()), default=1)
    own_times = [name for name, at in columns.items() if name not in measured and len(at) > 1]
    series: list[dict[str, int]] = [{} for _ in range(count)]
    for name, positions in columns.items():
        if name in own_times and len(positions) < count:
            cause = f"`{name}` has {len(positions)} columns, for {count} replicates"
            raise DeckError(cause, "Under `columns`, give it one, or one for each.", named_at)
        numbers: Sequence[int] = range(len(positions))
        if len(positions) == 1 and name not in measured:
            numbers, positions = range(count), positions * count
        elif len(positions) == 1 and own_times:
            times = columns[own_times[0]]
            numbers = [times.index(max((at for at in times if at < positions[0]), default=times[0]))]
        for number, position in zip(numbers, positions, strict=True):
            series[number][name] = position
    with_readings = [positions for positions in series if any(name in measured for name in positions)]
    return [ColumnSet(rows, positions) for positions in with_readings or series]


def doubt_mixed_kinds(
    body: Body, series: Sequence[ColumnSet], measured: Collection[str], remarks: Remarks
) -> None:
    """Warn if one column of readings is fitted as one thing, while a column beside it names several."""
    rows, positions = series[0]
    readings = [name for name in positions if name in measured]
    where_taken = [body.columns[at] for name, at in positions.items() if name not in measured]
    if len(series) > 1 or len(readings) != 1 or not where_taken:
        return
    for column in body.spare:
        if column.header.upper() in DOSE_MARKS or re.search(_SAME_KIND, column.header):
            continue
        labels = [label for label in dict.fromkeys(column.take(rows).cells()) if label.strip()]
        if 1 < len(labels) <= len(rows) / 2 and _share_points(column.take(rows), where_taken[0].take(rows)):
            values = body.columns[positions[readings[0]]].header
            shown = ", ".join(quoted(label.strip(), 20) for label in labels[:3]) + ", ..." * (len(labels) > 3)
            remarks.doubt(
                f"Column {quoted(column.header)} has {shown}, and all of these rows are read as "
                f"{readings[0]}. If they are of different things, add `names_from: {column.header}` and "
                f"`values_from: {values}`; if of different runs, a fit takes `group: {column.header}`. "
                "`where` chooses some, or confirms them all."
            )
            return


def _share_points(labels: TextColumn, points: TextColumn) -> bool:
    """Whether the labels mark series of their own: over the same times, or each starting afresh."""
    spans: dict[str, list[str]] = {}
    for label, point in zip(labels.cells(), points.cells(), strict=True):
        spans.setdefault(label.strip(), [point, point])[1] = point
    ends = sorted(
        (first, last)
        for label, span in spans.items()
        if label and (first := as_order(span[0])) is not None and (last := as_order(span[1])) is not None
        if first < last
    )
    return "" not in spans and any(later[0] < earlier[1] for earlier, later in pairwise(ends))


def by_name(
    body: Body, rows: Rows, request: Request, options: Options, named_at: Place, remarks: Remarks
) -> tuple[list[ColumnSet], Sequence[str]]:
    """A series for each name in a long table, and the names there that the model does not have."""
    assert options.names_from and options.values_from
    matches, names = body.layout.matches, body.label(options.names_from)
    shared = {name: positions[0] for name, positions in matches.columns.items() if name in request.names}
    sought = [name for name in request.names if name not in shared]
    labels = match_labels(list(names.rows_by_label), sought, options, named_at)
    series, unused = [], []
    for label, all_rows in names.rows_by_label.items():
        own = common_rows(all_rows, rows)
        if len(own) and label in labels:
            series.append(ColumnSet(own, shared | {labels[label]: matches.labels[options.values_from]}))
        elif len(own) and label:
            unused.append(label)
        elif len(own):
            remarks.left_out(f"for having no {quoted(names.header)}", body.lines[own].tolist())
    return series, unused
