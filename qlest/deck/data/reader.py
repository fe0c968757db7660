"""A table, and the columns of numbers that a model takes from it.

Each step of the reading has its module:

    source      the file's bytes as rows of text, by `delimited` or `workbook`
    layout      which row is the header, and by `headers` and `repeats` which column has which name
    body        the cells by column: of the `rows` that are data, less `summaries`, with `timestamps` joined
    selection   the rows that the deck asks for
    series      replicates and long tables
    conversion  cells to numbers, by `numbers` or `times`

The first three are done once for a file, however many experiments take their rows from it.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from qlest.deck.data.body import Body
from qlest.deck.data.conversion import Allowed, convert
from qlest.deck.data.grid import Options, Remarks, Rows
from qlest.deck.data.headers import Request
from qlest.deck.data.repeats import doubt_replicates
from qlest.deck.data.selection import RowFilter, chosen_rows, common_rows, doubt_hidden_rows, without_doses
from qlest.deck.data.series import ColumnSet, by_name, doubt_mixed_kinds, side_by_side
from qlest.deck.data.source import TableText
from qlest.errors import DeckError, Place, quoted


@dataclass(frozen=True)
class Columns:
    """The columns that were asked for and found, in the table's order. A missing value is NaN.

    Replicates, and the names of a long table, have rows of their own, so a line may occur several times.
    """

    values: Mapping[str, NDArray[np.float64]]
    censored: Mapping[str, NDArray[np.int8]]  # for columns that have any: -1 for `<value`, 1 for `>value`
    gaps: Mapping[str, int]  # how many of each name's cells are missing
    unused: tuple[str, ...]  # headers that matched no name
    file: str
    lines: NDArray[np.int64]  # of each row
    notes: tuple[str, ...]  # sentences for the text report, on how the table was understood

    def place(self, row: int) -> Place:
        return Place(self.file, int(self.lines[row]) or None)


@dataclass(frozen=True)
class Table:
    """A table that has been named but not yet matched with a model.

    Reading it adds its doubts to `warnings`, which the section's result carries.
    """

    source: TableText
    place: Place  # of the key in the deck
    filters: tuple[RowFilter, ...] = ()
    warnings: list[str] = field(default_factory=list, compare=False, repr=False)

    @property
    def options(self) -> Options:
        return self.source.options

    @property
    def headers(self) -> tuple[str, ...]:
        """The columns' names, as well as the header can be found without a model."""
        layout = self.source.layout(self._request((), ()))
        renamed = {at: name for name, positions in layout.matches.columns.items() for at in positions}
        return tuple(filter(None, (renamed.get(i, header) for i, header in enumerate(layout.headers))))

    def find(self, names: Sequence[str]) -> tuple[list[str], tuple[str, ...]]:
        """Those of the names that the table has, and its other headers. No cell is converted."""
        request = self._request((), names)
        series, unused = self._series(self.source.body(request), request, names, Remarks())
        return [name for name in names if any(name in each.positions for each in series)], unused

    def read(
        self,
        required: Sequence[str],
        optional: Sequence[str] = (),
        *,
        measured: Collection[str] | None = None,
        censored: Collection[str] = (),
        infinite: Collection[str] = (),
    ) -> Columns:
        """The columns with these names. A required one that is absent is an error.

        `measured` names the readings, by default the optional names; the others say where or how a
        reading was taken, so replicates share them. Only `censored` columns may hold `<5` or `>100`,
        and only `infinite` ones `inf`.
        """
        request = self._request(required, optional)
        measured = optional if measured is None else measured
        return self._columns(self.source.body(request), request, measured, Allowed(censored, infinite))

    def read_pair(self, x: str, y: str) -> Columns:
        """Two columns: by name, or by position if the table has only two."""
        request = self._request((x, y), ())._replace(is_pair=x != y)
        return self._columns(self.source.body(request), request, (y,), Allowed((), ()))

    def split(self, column: str, named_at: Place) -> dict[str, Table]:
        """A table for each text in this column, in the order in which they first appear."""
        body = self.source.body(self._request((), (), column))
        rows, labels = chosen_rows(body, self.filters, Remarks()), body.label(column)
        groups = {label: common_rows(own, rows) for label, own in labels.rows_by_label.items()}
        for row in groups.get("", ())[:1]:
            cause = f"this row belongs to no group, since its {quoted(labels.header)} is empty"
            raise DeckError(cause, "Fill it in.", labels.place(row))
        return {
            label: replace(self, filters=(*self.filters, RowFilter(column, (label,), named_at, True)))
            for label in sorted((label for label in groups if len(groups[label])), key=lambda g: groups[g][0])
        }

    def constants(self, names: Sequence[str]) -> dict[str, float]:
        """The value of each of these columns that has just one, empty cells aside. Others are left out."""
        request = self._request((), names)
        body = self.source.body(request)
        rows = chosen_rows(body, self.filters, Remarks())
        found = {}
        for name, (position, *_) in body.layout.matches.columns.items():
            if name in names and (value := body.constant(position, rows)) is not None:
                found[name] = value
        return found

    def _request(self, required: Sequence[str], optional: Sequence[str], *labels: str) -> Request:
        long = filter(None, (self.options.names_from, self.options.values_from))
        labels = (*(each.column for each in self.filters), *long, *labels)
        return Request(tuple(dict.fromkeys((*required, *optional))), len(set(required)), labels)

    def _series(
        self, body: Body, request: Request, measured: Collection[str], remarks: Remarks
    ) -> tuple[list[ColumnSet], tuple[str, ...]]:
        """The series with the names asked for, and the headers or labels that are left over."""
        rows = without_doses(body, chosen_rows(body, self.filters, remarks), remarks)
        doubt_hidden_rows(body, rows, remarks)
        unused = tuple(body.layout.unused(request.names))
        if self.options.names_from:
            series, others = by_name(body, rows, request, self.options, self.place, remarks)
            return series, (*unused, *others)
        series = side_by_side(body, rows, request.names, measured, self.place)
        doubt_replicates(body.layout, measured, self.options, remarks)
        doubt_mixed_kinds(body, series, measured, remarks)
        return series, unused

    def _columns(self, body: Body, request: Request, measured: Collection[str], allowed: Allowed) -> Columns:
        remarks = body.remarks.copy()
        series, unused = self._series(body, request, measured, remarks)
        for name in request.names[: request.required]:
            if not any(name in each.positions for each in series):
                cause = f"the table has no column `{name}`, and no row of that name"
                raise DeckError(cause, "Add it, or map it under `columns`.", self.place)
        converted = convert(body, series, allowed, self.options, self.place, remarks)
        rows: Rows = np.concatenate([each.rows for each in series] or [np.arange(0)])
        self.warnings.extend(f"{self.source.label}{doubt}" for doubt in remarks.doubts)
        return Columns(*converted, unused, body.layout.grid.file, body.lines[rows], tuple(remarks.notes))
