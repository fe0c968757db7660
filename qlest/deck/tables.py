"""Tables of measurements, written in the deck or kept in a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlest.deck.kinds import Key, Kind, ListOf, Number, Record, Site, Text
from qlest.deck.nodes import Entries, Items, is_null
from qlest.errors import DeckError, Place, counted


@dataclass(frozen=True)
class Columns:
    """The columns that were asked for and found, in the table's order. A missing value is NaN."""

    values: Mapping[str, NDArray[np.float64]]
    unused: tuple[str, ...]  # headers that matched no name
    file: str
    lines: Sequence[int | None]  # of each row

    def place(self, row: int) -> Place:
        return Place(self.file, self.lines[row])


@dataclass(frozen=True)
class Table:
    """A table that has been named but not yet matched with a model."""

    headers: tuple[str, ...]
    cells: NDArray[np.float64]
    lines: tuple[int | None, ...]
    place: Place  # of the key in the deck

    def read(self, required: Sequence[str], optional: Sequence[str] = ()) -> Columns:
        """The columns with these names. A required one that is absent is an error."""
        for name in required:
            if name not in self.headers:
                raise DeckError(f"the table has no column `{name}`", "Add it.", self.place)
        wanted = {*required, *optional}
        values = {name: self.cells[:, i] for i, name in enumerate(self.headers) if name in wanted}
        unused = tuple(name for name in self.headers if name not in wanted)
        return Columns(values, unused, self.place.file, self.lines)

    def read_pair(self, x: str, y: str) -> Columns:
        """Two columns: by name, or by position if the table has only two."""
        if len(self.headers) == 2 and not {x, y} <= set(self.headers):
            return Columns({x: self.cells[:, 0], y: self.cells[:, 1]}, (), self.place.file, self.lines)
        return self.read((x, y))


class _Row(Kind):
    shapes = (Items,)
    noun = "a list of numbers"

    def convert(self, node: Any, site: Site) -> Any:
        return [np.nan if is_null(cell) else Number().read(cell, site) for cell in node.items], node.place

    def json_schema(self) -> dict[str, Any]:
        return {"type": "array"}


class TableOf(Kind):
    """Gives a Table."""

    shapes = (Entries,)
    noun = "a table"
    record = Record(
        Key("columns", ListOf(Text()), "The name of each column.", required=True),
        Key("rows", ListOf(_Row()), "The rows; `null` is a missing value.", required=True),
    )

    def convert(self, node: Any, site: Site) -> Table:
        group = self.record.read(node, site)
        for cells, place in group["rows"]:
            if len(cells) != len(group["columns"]):
                cause = f"the row has {counted(len(cells), 'value')} for {len(group['columns'])} columns"
                raise DeckError(cause, "Write `null` for a missing value.", place)
        cells = np.array([cells for cells, _ in group["rows"]])
        return Table(group["columns"], cells, tuple(place.line for _, place in group["rows"]), node.place)

    def json_schema(self) -> dict[str, Any]:
        return self.record.json_schema()

    def nested_keys(self) -> Sequence[Key]:
        return self.record.nested_keys()
