"""Which of a table's headers name keys of a study's decks, and which are only remarks."""

from __future__ import annotations

import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

from qlest.deck import yaml_reader
from qlest.deck.nodes import Entries, Items
from qlest.deck.sections import DECK_KEYS, SECTION_KEYS, program_name
from qlest.errors import DeckError
from qlest.programs.registry import PROGRAMS, load

NAME_COLUMN = "case"
_REMARKS = ("note", "notes", "remark", "remarks", "comment", "comments", "status")  # however like a key
_LIKENESS = 0.8  # of a misspelt key


class DeckKeys:
    """The keys of the decks' programs, and the constants and parameters that the decks declare."""

    def __init__(self, decks: Sequence[Path]) -> None:
        self.keys = {key.name for key in (*DECK_KEYS, *SECTION_KEYS)}
        self.names: set[str] = set()
        faults = []
        for deck in decks:
            try:
                self._add(deck)
            except DeckError as fault:  # its cases will say so
                faults.append(fault)
        if len(faults) == len(decks):
            raise faults[0]

    def _add(self, deck: Path) -> None:
        document = yaml_reader.from_path(deck)
        self.keys.update(key.name for key in load(program_name(document, list(PROGRAMS))).keys)
        top = {name.casefold(): entry.node for name, entry in document.root.entries.items()}
        sections = listed.items if isinstance(listed := top.get("sections"), Items) else []
        for section in (node for node in (document.root, *sections) if isinstance(node, Entries)):
            for name, (node, _) in section.entries.items():
                if name.casefold() in ("constants", "parameters") and isinstance(node, Entries):
                    self.names.update(node.entries)

    def named_by(self, header: str) -> str | None:
        """The dotted key, as the decks spell it. What is nearly a key counts too, to be refused as a slip."""
        header = re.sub(r" ?[(\[].*[)\]]$", "", header[:200])  # its unit
        if header.casefold() == NAME_COLUMN:
            return NAME_COLUMN
        first, *rest = (part.strip() for part in header.split("."))
        if key := _spelled(re.sub("[- ]", "_", first), self.keys):
            if key in ("constants", "parameters") and rest:
                rest[0] = _spelled(rest[0], self.names) or rest[0]
            return ".".join([key, *rest])
        is_slip = header in self.names or get_close_matches(first.casefold(), self.keys, 1, _LIKENESS)
        return header if is_slip and first.casefold() not in _REMARKS and " " not in header else None


def _spelled(word: str, known: set[str]) -> str | None:
    alike = [word] if word in known else [name for name in known if name.casefold() == word.casefold()]
    return alike[0] if len(alike) == 1 else None
