"""The JSON Schema of decks, from the declarations that check them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from qlest.deck.kinds import Key, Record
from qlest.deck.sections import DECK_KEYS, FORMAT, MAX_SECTIONS, SECTION_KEYS

_DRAFT = "http://json-schema.org/draft-07/schema#"  # the latest that every common editor reads in full
_HELP = {key.name: key.help for key in DECK_KEYS}


def deck_schema(programs: Mapping[str, tuple[str, Sequence[Key]]]) -> dict[str, Any]:
    """`programs` has each one's description and keys. A definition is one section of that program."""
    sections = {name: Record(*SECTION_KEYS, *keys).json_schema() for name, (_, keys) in programs.items()}
    whole = {"$schema": _DRAFT, "title": "qlest deck", "type": "object", "definitions": sections}
    decks = {name: _deck(name, section) for name, section in sections.items()}
    if len(decks) == 1:  # under its own subcommand, a deck need not name its program
        return whole | next(iter(decks.values()))
    choice = {
        "description": _HELP["program"],
        "enum": list(programs),
        "enumDescriptions": [about for about, _ in programs.values()],
    }
    branches = [
        {"if": {"properties": {"program": {"const": name}}, "required": ["program"]}, "then": deck}
        for name, deck in decks.items()
    ]
    return whole | {"properties": {"program": choice}, "required": ["program"], "allOf": branches}


def _deck(name: str, section: Mapping[str, Any]) -> dict[str, Any]:
    definition = f"#/definitions/{name}"
    listed = {
        "type": ["array", "null"],
        "items": {"$ref": definition},
        "minItems": 1,
        "maxItems": MAX_SECTIONS,
    }
    own: dict[str, Any] = {"program": {"const": name}, "format": {"const": FORMAT}, "sections": listed}
    properties = {key: {"description": _HELP[key], **schema} for key, schema in own.items()}
    properties |= {key: {"$ref": f"{definition}/properties/{key}"} for key in section["properties"]}
    return {"properties": properties, "additionalProperties": False}
