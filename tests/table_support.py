"""What the tests of data files share."""

import io
from pathlib import Path

import openpyxl
import pytest
from numpy.testing import assert_array_equal

from qlest.deck.kinds import Site
from qlest.deck.tables import TableOf
from qlest.deck.yaml_reader import parse_yaml
from qlest.errors import DeckError


def table(content, options=""):
    raw = content.encode() if isinstance(content, str) else content
    node = parse_yaml(f"{{file: sag.csv, {options}}}", "deck.yaml")
    return TableOf().read(node, Site("data", Path(), lambda *_: raw))


def inline(text):
    return TableOf().read(parse_yaml(text, "deck.yaml"), Site("data", Path()))


def read(content, options=""):
    return table(content, options).read(["t"], ["B", "D"])


def assert_values(columns, expected):
    assert set(columns.values) == set(expected)
    for name, values in expected.items():
        assert_array_equal(columns.values[name], values)


def refusal(content, options=""):
    with pytest.raises(DeckError) as caught:
        read(content, options)
    return caught.value


def warnings(content, options=""):
    given = table(content, options)
    given.read(["t"], ["B", "D"])
    return " ".join(given.warnings)


def xlsx(style=lambda sheet: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        style(sheet)
    book.save(stream := io.BytesIO())
    return stream.getvalue()
