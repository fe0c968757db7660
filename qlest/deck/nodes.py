"""A deck as written: text, lists and maps that remember their line."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from qlest.errors import Place
from qlest.files import Reader, read_bytes


class Scalar(NamedTuple):
    """Unconverted text; None for YAML's null."""

    text: str | None
    place: Place


class Items(NamedTuple):
    items: list[Node]
    place: Place


class Entry(NamedTuple):
    """A map's value, with the place of its key."""

    node: Node
    place: Place


class Entries(NamedTuple):
    entries: dict[str, Entry]
    place: Place


Node = Scalar | Items | Entries


class Document(NamedTuple):
    """A whole deck, the folder that its paths are relative to, and how to get the files that it names."""

    root: Entries
    folder: Path
    read: Reader = read_bytes


def is_null(node: Node) -> bool:
    return isinstance(node, Scalar) and node.text is None
