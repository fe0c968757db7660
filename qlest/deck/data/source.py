"""Where a table's text comes from: a file, or rows written in the deck."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePath

from qlest.deck.data.body import Body, gather
from qlest.deck.data.delimited import text_grids
from qlest.deck.data.grid import Grid, Options, Remarks, Row
from qlest.deck.data.headers import Request, check_matches, match_headers, tidy_header
from qlest.deck.data.layout import Layout, as_pair, find_layout
from qlest.deck.data.repeats import with_own_times
from qlest.errors import DeckError, Place
from qlest.files import decode

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class TableText:
    """Text, and how to read it. It keeps what it has gathered, since many experiments may share it."""

    file: str
    options: Options
    named_at: Place = field(compare=False)
    _layouts: dict[Request, Layout] = field(default_factory=dict, init=False, compare=False, repr=False)
    _bodies: dict[Request, Body] = field(default_factory=dict, init=False, compare=False, repr=False)

    @property
    def label(self) -> str:
        """What opens a warning. It has no folder, so that a report does not depend on its deck's path."""
        return ""

    def layout(self, request: Request) -> Layout:
        """Where the header and the columns asked for are."""
        if request not in self._layouts:
            self._layouts[request] = self._find_layout(request)
        return self._layouts[request]

    def body(self, request: Request) -> Body:
        """The text of the columns asked for, if the table has all that are required."""
        if request not in self._bodies:
            self._bodies[request] = self._gather(request)
        return self._bodies[request]

    def _find_layout(self, request: Request) -> Layout:
        raise NotImplementedError

    def _gather(self, request: Request) -> Body:
        layout = self.layout(request)
        layout = as_pair(layout, *request.names) if request.is_pair else layout
        in_file = isinstance(self, FileSource)
        layout = with_own_times(layout, self.options)
        header_at = Place(layout.grid.file, layout.header_line) if in_file else None
        check_matches(layout.headers, layout.matches, request, self.options, header_at, self.named_at)
        return gather(layout, self.options)


@dataclass(frozen=True)
class InlineSource(TableText):
    rows: Sequence[Row] = field(repr=False)

    def _find_layout(self, request: Request) -> Layout:
        headers = tuple(map(tidy_header, self.options.headers))
        grid = Grid(self.file, lambda _: iter(self.rows))
        matches = match_headers(headers, request, self.options)
        return Layout(grid, None, headers, matches, Remarks(), first=self.rows[0][1])


@dataclass(frozen=True)
class FileSource(TableText):
    raw: bytes = field(repr=False)

    @property
    def label(self) -> str:
        return f"{PurePath(self.file).name}: "

    def _find_layout(self, request: Request) -> Layout:
        return find_layout(self._grids, request, self.options)

    @cached_property
    def _grids(self) -> list[Grid]:
        """Each way to see the file as rows of text."""
        lines = self.options.lines
        return [grid.within(*lines) if lines else grid for grid in self._whole_grids()]

    def _whole_grids(self) -> list[Grid]:
        options = self.options
        if self.raw.startswith(_ZIP):
            from qlest.deck.data.workbook import sheet_grids

            return sheet_grids(self.raw, self.file, options.sheet, options.decimal, self.named_at)
        if self.raw.startswith(_OLD_EXCEL):
            cause = "this is an old xls workbook, or one with a password"
            raise DeckError(cause, "Save it as xlsx or CSV, with no password.", Place(self.file))
        if options.sheet is not None:
            cause = f"{self.file} is not a workbook, so it has no sheets"
            raise DeckError(cause, "Remove `sheet`.", self.named_at)
        text = decode(self.raw, self.file, options.encoding)
        if not text or text.isspace():
            raise DeckError("the file is empty", "Give it a header and rows of data.", Place(self.file))
        return text_grids(text, self.file, options.separator)
