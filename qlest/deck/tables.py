"""Tables of measurements, written in the deck or kept in a file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from qlest.deck.kinds import (
    Choice,
    Either,
    Group,
    Integer,
    Key,
    Kind,
    ListOf,
    MapOf,
    Number,
    Record,
    Site,
    Text,
)
from qlest.deck.nodes import Entries, Entry, Items, Scalar, is_null
from qlest.errors import DeckError, Place, counted, quoted
from qlest.files import MEGABYTE

if TYPE_CHECKING:
    from qlest.deck.data.grid import Options
    from qlest.deck.data.reader import Table

MAX_FILE_BYTES = 256 * MEGABYTE


class _Row(Kind):
    shapes = (Items,)
    noun = "a list of numbers"

    def convert(self, node: Any, site: Site) -> tuple[int, list[str]]:
        return node.place.line or 0, [self._cell(cell, site) for cell in node.items]

    def _cell(self, node: Any, site: Site) -> str:
        if is_null(node):
            return "null"
        if not isinstance(node, Scalar):
            raise Number().mismatch(node, site, "Write each row as one list, like [0, 1.5].")
        text = (node.text or "").replace("\0", " ")
        if "/" in text or "pi" in text:  # as elsewhere in a deck, 1/3 and 2*pi are numbers
            with suppress(DeckError):
                return repr(Number().read(node, site))
        return text

    def json_schema(self) -> dict[str, Any]:
        return {"type": "array", "items": {"type": ["number", "string", "boolean", "null"]}}


def _spellings(**words: str) -> Choice:
    return Choice(*words, aliases={alias: word for word in words for alias in words[word].split()})


_FILE_KEYS = ("sheet", "encoding", "separator", "lines")
_TABLE = Record(
    Key("file", Text(), "A CSV, TSV, aligned text or xlsx file. Its name alone may stand for this map."),
    Key(
        "columns",
        Either(MapOf(ListOf(Text())), ListOf(Text())),
        "The name of each column; or, for some names, the header or number of its column: {t: Time}. "
        "A list of them is replicates: {y: [A1, A2]}.",
    ),
    Key("rows", ListOf(_Row()), "The rows, in place of a file; `null` is a missing value."),
    Key(
        "lines",
        ListOf(Integer(least=1), least=2, most=2),
        "The first and last line to read, header included.",
    ),
    Key(
        "where",
        MapOf(ListOf(Text()), names=Text()),
        "Only the rows with these cells: {Subject: B}. A list allows several.",
    ),
    Key("names_from", Text(), "In a table with one reading in each row, the column that says of what."),
    Key("values_from", Text(), "And the column that holds the reading."),
    Key("sheet", Text(), "The sheet of a workbook. By default, the first that has the columns."),
    Key("encoding", Text(), "The file's encoding, such as cp1251, if it is not Unicode or Western."),
    Key("separator", _spellings(comma=",", semicolon=";", tab="\\t", bar="|", space=""), "Between cells."),
    Key(
        "decimal", _spellings(point=". dot", comma=","), "The decimal mark, if the numbers leave it in doubt."
    ),
    Key("missing", ListOf(Text()), "What else marks a missing value, such as -999.", default=()),
    Key(
        "time_unit",
        _spellings(
            s="sec second seconds",
            min="minute minutes",
            h="hr hour hours",
            d="day days",
            week="weeks",
            year="years",
        ),
        "The model's unit of time, for a column of dates or clock times.",
    ),
    Key("time_origin", Text(), "The date or clock time of time zero. By default, the earliest in the table."),
    Key("clock", Choice("hh:mm", "mm:ss"), "How to read a time like 5:30, if its header does not say."),
    Key("date_order", Choice("dmy", "mdy", "ymd"), "How to read a date like 01/02/2024."),
)


class TableOf(Kind):
    """Gives a Table."""

    shapes = (Scalar, Entries)
    noun = "a file's name, or a map with `file` or with `columns` and `rows`"
    record = _TABLE

    def convert(self, node: Any, site: Site) -> Any:
        return self._table(self._keys(node, site), node, site)

    def _keys(self, node: Any, site: Site) -> Group:
        entries = Entries({"file": Entry(node, node.place)}, node.place) if isinstance(node, Scalar) else node
        return self.record.read(entries, site)

    def _table(self, group: Group, node: Any, site: Site) -> Table:
        # Most decks have no table, and start-up is most of a small run.
        from qlest.deck.data.reader import Table
        from qlest.deck.data.selection import RowFilter
        from qlest.deck.data.source import FileSource, InlineSource

        if group.given("file") == group.given("rows"):
            cause = f"`{site.path}` has {'both `file` and' if group['file'] else 'neither `file` nor'} `rows`"
            raise DeckError(cause, "Give a `file`, or else `columns` and `rows`.", node.place)
        _check_choice(group)
        where = group["where"] or {}
        filters = tuple(RowFilter(column, where[column], group["where"].place(column)) for column in where)
        if group.given("rows"):
            _check_inline(group, site)
            inline = InlineSource(node.place.file, _options(group), node.place, group["rows"])
            return Table(inline, node.place, filters, site.warnings)
        _check_encoding(group)
        # A deck written on Windows runs anywhere.
        path = site.folder / os.path.expanduser(group["file"].strip().replace("\\", "/"))
        raw = site.read(path, MAX_FILE_BYTES, group.place("file"))
        source = FileSource(str(path), _options(group), node.place, raw)
        return Table(site.sources.setdefault(source, source), node.place, filters, site.warnings)

    def json_schema(self) -> dict[str, Any]:
        return {"anyOf": [{"type": "string"}, self.record.json_schema()]}

    def nested_keys(self) -> Sequence[Key]:
        return self.record.nested_keys()


class InputOf(TableOf):
    """Gives a Table, and whether each of its values holds until the next."""

    record = Record(
        *_TABLE.keys.values(),
        Key(
            "between",
            Choice("linear", "hold"),
            "`hold` keeps each value until the next row.",
            default="linear",
        ),
    )

    def convert(self, node: Any, site: Site) -> tuple[Table, bool]:
        group = self._keys(node, site)
        return self._table(group, node, site), group["between"] == "hold"


def _options(group: Group) -> Options:
    from qlest.deck.data.grid import Options
    from qlest.deck.data.numbers import tidy

    columns = group["columns"] or ()
    renames, headers = ((), columns) if isinstance(columns, tuple) else (tuple(columns.items()), ())
    missing = frozenset(tidy(code).casefold() for code in group["missing"])
    stated = {
        key: group[key] for key in _TABLE.keys if key not in ("file", "columns", "rows", "where", "missing")
    }
    return Options(renames, headers, missing, **stated)


def _check_choice(group: Group) -> None:
    for key, other in ("names_from", "values_from"), ("values_from", "names_from"):
        if group.given(key) and not group.given(other):
            remedy = "Name both columns, as in `names_from: name, values_from: value`."
            raise group.error(key, f"`{key}` needs `{other}`", remedy)
    if group["lines"] and group["lines"][0] > group["lines"][1]:
        raise group.error("lines", "`lines` ends before it begins", "Write the first line, then the last.")


def _check_inline(group: Group, site: Site) -> None:
    if not isinstance(group["columns"], tuple):
        raise group.error(
            "columns", f"`{site.path}.columns` must list the columns", "Write `columns: [t, y]`."
        )
    for key in filter(group.given, _FILE_KEYS):
        raise group.error(key, f"`{key}` describes a file, and these rows are in the deck", "Remove it.")
    for line, cells in group["rows"]:
        if len(cells) != len(group["columns"]):
            cause = (
                f"the row has {counted(len(cells), 'value')} for {counted(len(group['columns']), 'column')}"
            )
            remedy = "Write `null` for a missing value, and decimals with a point."
            raise DeckError(cause, remedy, Place(group.place("rows").file, line or None))


def _check_encoding(group: Group) -> None:
    try:
        "a".encode(group["encoding"] or "utf-8")
    except (LookupError, ValueError):
        cause = f"there is no text encoding {quoted(group['encoding'])}"
        raise group.error("encoding", cause, "Use a name like utf-8, cp1250 or shift_jis.") from None
