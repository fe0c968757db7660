"""Changing a deck from the command line: `--set constants.K=2`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from qlest.deck.kinds import Record
from qlest.deck.nodes import Entries, Entry, Items, Node, Scalar, is_null
from qlest.deck.yaml_reader import MAX_NESTING, parse_yaml
from qlest.errors import DeckError, Place, counted, quoted, suggest


class Override(NamedTuple):
    """A value for a dotted path: in every section, or from `section` on, as if written there."""

    section: int | None
    path: tuple[str, ...]
    node: Node
    place: Place


class UnusedSetting(DeckError):
    """A setting names something that the deck does not have, whatever its value."""


def parse_override(assignment: str, origin: str | Place = "--set") -> Override:
    """`origin` is the option that gave it, or its place in a file."""
    dotted, equals, text = assignment.partition("=")
    place = origin if isinstance(origin, Place) else Place(f"{origin} {dotted[:60]}")
    path = tuple(part.strip() for part in dotted.split("."))
    if not equals or not all(path) or len(path) > MAX_NESTING:
        raise DeckError(f"{quoted(assignment)} is not KEY=VALUE", "Write it like constants.K=2.", place)
    section = None
    if path[0] == "sections":
        if len(path) < 3 or (section := _position(path[1])) is None:
            raise DeckError("a section is named by its number", "Write sections.2.constants.K=2.", place)
        path = path[2:]
    if not text.strip() and path[-1] != "title":  # most likely a shell variable that was not set
        raise DeckError("the value is empty", "Give one, or `null` to remove the key.", place)
    return Override(section, path, _value(text, place), place)


def _value(text: str, place: Place) -> Node:
    """YAML, except that bare text has no comments: `Run #3` is all title."""
    if "#" in text and not text.lstrip().startswith(("'", '"', "[", "{")):
        return Scalar(text.strip(), place)
    return parse_yaml(text, str(place), numbered=False)


def refuse_unused(overrides: Sequence[Override], root: Entries, record: Record, sections: int) -> None:
    """Refuse a setting that would change nothing, such as a misspelt constant."""
    for section, path, _, place in overrides:
        if section is not None and not 1 <= section <= sections:
            raise UnusedSetting(f"the deck has {counted(sections, 'section')}", "They count from 1.", place)
        if path[0] in ("program", "format"):
            raise UnusedSetting(f"`{path[0]}` cannot be set from outside", "Change it in the deck.", place)
        try:
            key = record.canonical(path[0], place)
        except DeckError as error:
            owners = (
                k
                for k, e in root.entries.items()
                if isinstance(e.node, Entries) and path[0] in e.node.entries
            )
            remedy = next((f"Did you mean `{owner}.{path[0]}`?" for owner in owners), error.remedy)
            raise UnusedSetting(error.cause, remedy, place) from None
        if key in ("constants", "parameters") and len(path) > 1 and _position(path[1]) is None:
            texts = [*_texts(root), *(t for other in overrides for t in _texts(other.node))]
            words = {word for text in texts for word in re.findall(r"[^\W\d]\w*", text)}
            if path[1] not in words:
                remedy = suggest(path[1], sorted(words), "Name one that the deck uses.")
                raise UnusedSetting(f"the deck has no {quoted(path[1])}", remedy, place)


def apply_overrides(
    entries: Mapping[str, Entry], overrides: Sequence[Override], record: Record
) -> dict[str, Entry]:
    changed = dict(entries)
    for override in overrides:
        name = record.canonical(override.path[0], override.place)
        changed[name] = _changed_entry(changed.get(name), override.path[1:], override)
    return changed


def _changed_entry(old: Entry | None, path: Sequence[str], override: Override) -> Entry:
    if old is None or not path:
        return Entry(_changed(None, path, override), override.place)
    return Entry(_changed(old.node, path, override), old.place)


def _changed(node: Node | None, path: Sequence[str], override: Override) -> Node:
    if not path:
        return override.node
    step, rest = path[0], path[1:]
    if isinstance(node, Items):
        position = _position(step)
        if position is None or not 1 <= position <= len(node.items):
            cause = f"{quoted(step)} is not an item of that list"
            raise DeckError(cause, f"Its items are numbered 1 to {len(node.items)}.", override.place)
        items = list(node.items)
        items[position - 1] = _changed(items[position - 1], rest, override)
        return Items(items, node.place)
    if node is None or is_null(node):
        node = Entries({}, override.place)
    if isinstance(node, Scalar) and (key := _short_for(override.path[: -len(path)])):
        node = Entries({key: Entry(node, node.place)}, node.place)
    if not isinstance(node, Entries):
        remedy = "Set the whole of it."
        raise DeckError(
            f"the deck has one value there, with no {quoted(step)} inside", remedy, override.place
        )
    return Entries(node.entries | {step: _changed_entry(node.entries.get(step), rest, override)}, node.place)


def _short_for(path: Sequence[str]) -> str | None:
    """The key that a lone value stands for at this path: `data: a.csv` is `data: {file: a.csv}`."""
    owner, name = ("", *path)[-2:]
    if owner.casefold() == "parameters":
        return "start"
    return "file" if owner.casefold() == "inputs" or name.casefold() == "data" else None


def _position(step: str) -> int | None:
    return int(step) if re.fullmatch("[0-9]{1,9}", step) else None


def _texts(root: Node) -> Iterator[str]:
    stack = [root]
    while stack:
        node = stack.pop()
        if isinstance(node, Scalar):
            yield node.text or ""
        elif isinstance(node, Items):
            stack += node.items
        else:
            yield from node.entries
            stack += [entry.node for entry in node.entries.values()]
