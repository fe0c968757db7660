"""YAML, or a Python mapping, to nodes.

Only PyYAML's parser is used. Its constructors would read `NO` as false and `010` as eight, accept
repeated keys, and expand aliases without limit.
"""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from qlest.deck.nodes import Document, Entries, Entry, Items, Node, Scalar
from qlest.errors import DeckError, Place, quoted
from qlest.files import MEGABYTE, Reader, decode, read_bytes, read_stream

MAX_BYTES = 16 * MEGABYTE
MAX_NESTING = 32
MAX_VALUES = 2_000_000  # with aliases expanded

_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_PLAIN_TAGS = {None, "!"} | {f"tag:yaml.org,2002:{t}" for t in ("str", "int", "float", "bool", "seq", "map")}
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def from_file(path: str, read: Reader = read_bytes) -> Document:
    """The deck in a file; `-` is standard input. `read` gets it, and any file that it names."""
    if path == "-":
        raw = read_stream(sys.stdin.buffer, "<stdin>", MAX_BYTES) if sys.stdin else b""
        return from_bytes(raw, "<stdin>", Path())._replace(read=read)
    return from_path(Path(path), read)


def from_path(path: Path, read: Reader = read_bytes) -> Document:
    folder = Path() if path.parent.as_posix() in ("/dev", "/dev/fd") else path.parent  # a pipe has no folder
    return from_bytes(read(path, MAX_BYTES, None), str(path), folder)._replace(read=read)


def from_bytes(raw: bytes, name: str, folder: Path) -> Document:
    return _document(parse_yaml(decode(raw, name), name), folder)


def from_mapping(deck: Mapping[str, Any]) -> Document:
    return _document(_Builder("<mapping>").from_python(deck, 0), Path())


def _document(root: Node, folder: Path) -> Document:
    if not isinstance(root, Entries):
        empty = isinstance(root, Scalar) and not root.text
        cause = "the deck is empty" if empty else "this is not a deck, which is a map of `key: value` lines"
        raise DeckError(cause, "Start from one that `qlest example` lists.", root.place)
    return Document(root, folder)


def parse_yaml(text: str, name: str, numbered: bool = True) -> Node:
    """The one YAML document in `text`. Without `numbered`, its places have no line."""
    # Text pasted from a web page is indented with no-break spaces.
    text = text.replace("\u00a0", " ").replace("\u200b", "")
    builder = _Builder(name, numbered)
    root: Node = Scalar(None, Place(name))
    try:
        events = yaml.parse(text, Loader=_LOADER)
        for event in events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = builder.from_events(next(events), events, 0)
                if isinstance(root, Scalar) and root.text is None:
                    root = node
                elif not (isinstance(node, Scalar) and node.text is None):
                    remedy = "Remove the `---`; list several cases under `sections`."
                    raise DeckError("the file holds a second YAML document", remedy, builder.place(event))
    except (yaml.YAMLError, UnicodeError) as error:
        raise _syntax_error(error, text, name, numbered) from None
    return root


def _syntax_error(error: Exception, text: str, name: str, numbered: bool) -> DeckError:
    lines = text.split("\n")
    problem = getattr(error, "problem", None) or getattr(error, "reason", "unreadable text")
    context = getattr(error, "context", None) or ""
    mark = getattr(error, "problem_mark", None)
    if "flow" in context or "quoted" in context or "simple key" in context:
        mark = getattr(error, "context_mark", mark)  # where the unclosed thing began
    if mark is None:
        control = re.search("[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff]", text)
        row = text.count("\n", 0, control.start()) if control else 0
        remedy = "Delete the invisible character."
        if isinstance(error, UnicodeError):  # a command line that is not in the locale's encoding
            problem, remedy = "a letter cannot be decoded", "Use a UTF-8 locale, such as LC_ALL=C.UTF-8."
    else:
        row = min(mark.line, len(lines) - 1)
        remedy = _syntax_remedy(lines[row], context)
        if re.match(r"[ -]*\t", lines[row]):
            problem = "the line is indented with a tab"
    return DeckError(f"this is not valid YAML: {problem}", remedy, Place(name, row + 1 if numbered else None))


def _syntax_remedy(line: str, context: str) -> str:
    if re.match(r"[ -]*\t", line):
        return "Indent with spaces."
    if line.startswith("```"):
        return "Delete the ``` lines that came with the pasted text."
    if "quoted" in context and re.search(r'"[^"]*\\[^"]*"', line):
        return "Between double quotes a backslash is special: use single quotes, or / in a path."
    if "flow" in context or "quoted" in context:
        return "Close the bracket or quote that opens here, and put commas between items."
    if "simple key" in context:
        return "Write `key: value`, with a space after the colon."
    if line.count(": ") > 1:
        return "Put text that holds a colon in double quotes."
    return "Check the indentation, and that each key is followed by a colon and a space."


class _Builder:
    """Builds nodes while counting them against the limits."""

    def __init__(self, name: str, numbered: bool = True) -> None:
        self.numbered = numbered
        self.count = 0
        self.anchors: dict[str, tuple[Node, int]] = {}
        self.latest = Place(name)

    def place(self, event: Any) -> Place:
        # Values on one line share one Place, which keeps large tables small.
        if self.numbered and event.start_mark.line + 1 != self.latest.line:
            self.latest = Place(self.latest.file, event.start_mark.line + 1)
        return self.latest

    def admit(self, values: int, depth: int, place: Place) -> None:
        self.count += values
        if depth > MAX_NESTING:
            raise DeckError(
                f"the deck is nested deeper than the limit of {MAX_NESTING}", "Flatten it.", place
            )
        if self.count > MAX_VALUES:
            cause = f"the deck holds more than the limit of {MAX_VALUES} values, aliases expanded"
            raise DeckError(cause, "Use fewer aliases, and keep large tables in data files.", place)

    def from_events(self, event: Any, events: Iterator[Any], depth: int, in_flow: bool = False) -> Node:
        place, before = self.place(event), self.count
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                cause = f"the alias {quoted(f'*{event.anchor}')} has no complete anchor before it"
                raise DeckError(cause, "Define it with `&name` first, or quote the text.", place)
            node, size = self.anchors[str(event.anchor)]
            self.admit(size, depth, place)
            return node
        self.admit(1, depth, place)
        if event.tag not in _PLAIN_TAGS:
            raise DeckError(f"the YAML tag {quoted(event.tag)} is not allowed", "Remove it.", place)
        if isinstance(event, yaml.ScalarEvent):
            node = _scalar(event, in_flow, place)
        else:
            children = []
            while not isinstance(child := next(events), yaml.CollectionEndEvent):
                children.append(self.from_events(child, events, depth + 1, bool(event.flow_style)))
            is_list = isinstance(event, yaml.SequenceStartEvent)
            node = Items(children, place) if is_list else _entries(children, place)
        if event.anchor:
            self.anchors[event.anchor] = node, self.count - before
        return node

    def from_python(self, value: Any, depth: int) -> Node:
        place = self.latest
        self.admit(1, depth, place)
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, Mapping):
            return _entries(
                [self.from_python(part, depth + 1) for pair in value.items() for part in pair], place
            )
        if isinstance(value, list | tuple | range):
            return Items([self.from_python(item, depth + 1) for item in value], place)
        if value is None or (isinstance(value, float) and value != value):
            return Scalar(None, place)
        return Scalar(os.fspath(value) if isinstance(value, os.PathLike) else str(value), place)


def _scalar(event: Any, in_flow: bool, place: Place) -> Scalar:
    text = event.value
    if event.style:
        return Scalar(text, place)
    if in_flow and "(" in text and text.count("(") > text.count(")"):
        raise DeckError(
            f"{quoted(text)} has an open bracket; inside [...] or {{...}} YAML splits text at each comma",
            "Put the whole formula in double quotes, or on a line of its own.",
            place,
        )
    return Scalar(None if text in _NULLS else text, place)


def _entries(keys_and_values: list[Node], place: Place) -> Entries:
    entries: dict[str, Entry] = {}
    merged: dict[str, Entry] = {}
    for key, value in zip(keys_and_values[::2], keys_and_values[1::2], strict=True):
        if not isinstance(key, Scalar) or key.text is None:
            raise DeckError("a key must be a plain name", "Check the brackets and colons here.", key.place)
        if key.text == "<<":
            for other in value.items if isinstance(value, Items) else [value]:
                if not isinstance(other, Entries):
                    raise DeckError("`<<` merges maps only", "Follow it with the alias of a map.", key.place)
                merged = other.entries | merged
        elif key.text in entries:
            raise repeated_key(key.text, entries[key.text].place, key.place)
        else:
            entries[key.text] = Entry(value, key.place)
    return Entries(merged | entries, place)


def repeated_key(name: str, first: Place, again: Place) -> DeckError:
    where = f" (first on line {first.line})" if first.line else ""
    return DeckError(f"the key {quoted(name)} is repeated{where}", "Keep one of the two.", again)
