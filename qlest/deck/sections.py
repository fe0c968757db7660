"""A deck's sections: the keys that every deck has, and inheritance."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from qlest.deck.kinds import Choice, Group, Integer, Key, Kind, Record, Site, Text
from qlest.deck.nodes import Document, Entries, Entry, Items, Node, Scalar, is_null
from qlest.deck.overrides import Override, apply_overrides, refuse_unused
from qlest.errors import DeckError, Place, quoted, suggest

FORMAT = 1
MAX_SECTIONS = 10_000
MAX_KEPT_VALUES = 10_000_000  # in all sections together, each with what it inherits
MAX_LIKE_WARNINGS = 5  # each of a thousand subjects may have the same

SECTION_KEYS = (
    Key("title", Text(), "A headline for the report. Not inherited.", default=""),
    Key("expect", Choice("failure", "success"), "`failure` if failing is the point. Not inherited."),
)
DECK_KEYS = (
    Key("program", Text(), "The program to run."),
    Key("format", Integer(least=1), f"The deck format; {FORMAT} today."),
    Key(
        "sections", Kind(), "A list of cases. Each keeps the keys of the one before that it does not restate."
    ),
)


class DeckSection(NamedTuple):
    title: str
    expects_failure: bool
    values: Group
    doubts: Sequence[str]  # on its tables; complete once the program has read them

    def warnings(self) -> Iterator[str]:
        """The doubts, with only the first few of those that differ just in their lines and cells."""
        kinds: dict[str, list[str]] = {}
        for doubt in dict.fromkeys(self.doubts):
            kinds.setdefault(re.sub(r"`[^`]*`|lines? \d[\d, ]*(and \d+ more)?", "", doubt), []).append(doubt)
        for alike in kinds.values():
            *first, last = alike[:MAX_LIKE_WARNINGS]
            more = len(alike) - MAX_LIKE_WARNINGS
            yield from (*first, f"{last} There are {more} more warnings like this." if more > 0 else last)


def program_name(document: Document, known: Sequence[str], asked: str | None = None) -> str:
    """The deck's program. `asked` is the one that a subcommand names."""
    entries = {name.casefold(): entry for name, entry in document.root.entries.items()}
    if "format" in entries and not is_null(entries["format"].node):
        version = Integer(least=1).read(entries["format"].node, Site("format", document.folder))
        if version > FORMAT:
            cause = f"the deck is in format {version}, and this qlest reads format {FORMAT}"
            raise DeckError(cause, "Install a newer qlest.", entries["format"].place)
    if "program" not in entries:
        if asked:
            return asked
        for written, entry in document.root.entries.items():
            if slip := suggest(written, ["program"], otherwise=" ").strip():
                raise DeckError(f"unknown key {quoted(written)}", slip, entry.place)
        remedy = f"Add `program:` with one of {', '.join(known)}."
        raise DeckError("the key `program` is missing", remedy, document.root.place)
    stated = Choice(*known).read(entries["program"].node, Site("program", document.folder))
    if asked and stated != asked:
        cause = f"the deck is for `{stated}`, not `{asked}`"
        raise DeckError(cause, "Run it with `qlest solve`.", entries["program"].place)
    return stated


def read_sections(
    document: Document, keys: Sequence[Key], overrides: Sequence[Override] = ()
) -> tuple[str, list[DeckSection]]:
    """The deck's title and its checked sections. A deck without `sections` is one section."""
    record = Record(*SECTION_KEYS, *keys)
    site = Site("", document.folder, cache(document.read))  # sections that keep a file share one copy
    top = Record(*DECK_KEYS, *SECTION_KEYS, *keys).spelled(document.root)
    listed = _listed_sections(top.get("sections"))
    top = {name: entry for name, entry in top.items() if name in record.keys}
    refuse_unused(overrides, document.root, record, len(listed) or 1)
    title = ""
    if listed:
        if "expect" in top:
            remedy = "Move it into the section that should fail."
            raise DeckError("`expect` is not inherited", remedy, top["expect"].place)
        title = Record(*SECTION_KEYS).read(Entries(_only(top, "title"), document.root.place), site)["title"]
    wholes = []
    sizes: dict[int, int] = {}
    total = 0
    kept = top if listed else {}
    for number, own in enumerate(listed or [Entries(top, document.root.place)], 1):
        entries = _inherit(kept, record.spelled(own), record)
        kept = apply_overrides(entries, [o for o in overrides if o.section == number], record)
        entries = apply_overrides(kept, [o for o in overrides if o.section is None], record)
        wholes.append(Entries(entries, own.place))
        if len(listed) > 1 and (total := total + _size(wholes[-1], sizes)) > MAX_KEPT_VALUES:
            cause = f"with what they inherit, the sections pass the limit of {MAX_KEPT_VALUES} values"
            raise DeckError(cause, "Put long tables in files, or use `qlest batch`.", own.place)
    sections = []
    for whole in wholes:
        site = replace(site, warnings=[])
        values = record.read(whole, site)
        sections.append(
            DeckSection(
                values["title"] if listed else "", values["expect"] == "failure", values, site.warnings
            )
        )
    return (title if listed else sections[0].values["title"]), sections


def _size(node: Node, known: dict[int, int]) -> int:
    """The values in a node, a long formula counting as many. Sections share nodes, hence `known`."""
    if isinstance(node, Scalar):
        return 1 + len(node.text or "") // 20
    if id(node) not in known:
        inside = node.items if isinstance(node, Items) else [entry.node for entry in node.entries.values()]
        known[id(node)] = sum(_size(each, known) for each in inside)
    return known[id(node)]


def _only(entries: Mapping[str, Entry], name: str) -> dict[str, Entry]:
    return {name: entries[name]} if name in entries else {}


def _listed_sections(entry: Entry | None) -> list[Entries]:
    if entry is None or is_null(entry.node):
        return []
    if not isinstance(entry.node, Items) or not entry.node.items:
        raise DeckError("`sections` must be a list of cases", "Begin each with `- `.", entry.place)
    if len(entry.node.items) > MAX_SECTIONS:
        cause = f"the deck has more than the limit of {MAX_SECTIONS} sections"
        raise DeckError(cause, "Use `qlest batch` for a large study.", entry.place)
    sections = []
    for item in entry.node.items:
        if not isinstance(item, Entries):
            raise _not_a_section(item.text if isinstance(item, Scalar) else None, item.place)
        sections.append(item)
    return sections


def _not_a_section(text: str | None, place: Place) -> DeckError:
    found = f", not {quoted(text)}" if text else ""
    return DeckError(f"a section must be a map of keys{found}", "Write `- title: ...`, or `- {}`.", place)


def _inherit(before: Mapping[str, Entry], own: Mapping[str, Entry], record: Record) -> dict[str, Entry]:
    entries = {name: entry for name, entry in before.items() if name not in ("title", "expect")}
    for name, entry in own.items():
        key, old, new = record.keys[name], entries[name].node if name in entries else None, entry.node
        if key.merge and isinstance(old, Entries) and isinstance(new, Entries):
            if isinstance(key.kind, Record):
                merged = key.kind.merged(old, new, name)
            else:
                merged = old.entries | new.entries
            entry = Entry(Entries(merged, new.place), entry.place)
        entries[name] = entry
    return entries
