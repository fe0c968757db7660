"""The kinds of value that a key can hold.

A program declares its keys once with these; the declaration converts and checks a deck, writes
`--help`, and gives the JSON Schema.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from qlest.deck.nodes import Entries, Entry, Items, Node, Scalar, is_null
from qlest.deck.yaml_reader import repeated_key
from qlest.errors import DeckError, Place, counted, quoted, suggest
from qlest.files import Reader, read_bytes
from qlest.formula.names import read_number
from qlest.formula.parser import NAME, NUMBER, Source, normal_name, to_float

_SIGNED_NUMBER = re.compile(rf"[-+]?{NUMBER}")
# 1/3 and 2*pi are numbers. 2024-01-02, 1/2/2024 and 10-6 are slips, not arithmetic.
_SIMPLE_PRODUCT = re.compile(rf"-?(?:{NUMBER}|(?:{NUMBER} ?\* ?)?pi)(?: ?/ ?{NUMBER})?")
_FLAGS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


@dataclass(frozen=True)
class Site:
    """The key being read, for messages, and the folder that paths are relative to."""

    path: str
    folder: Path
    read: Reader = read_bytes
    sources: dict[Any, Any] = field(
        default_factory=dict
    )  # of the deck's tables, so that like ones are shared
    warnings: list[str] = field(default_factory=list)  # the section's, to which its tables add when read

    def inside(self, name: str) -> Site:
        path = f"{self.path}.{name}" if self.path else name
        return Site(path, self.folder, self.read, self.sources, self.warnings)


class Kind:
    """Base of the kinds. `shapes` lists the node types that a kind can read."""

    shapes: tuple[type, ...] = (Scalar,)
    noun = "a value"

    def read(self, node: Node, site: Site) -> Any:
        if not isinstance(node, self.shapes) or is_null(node):
            raise self.mismatch(node, site)
        return self.convert(node, site)

    def convert(self, node: Any, site: Site) -> Any:
        raise NotImplementedError

    def json_schema(self) -> dict[str, Any]:
        raise NotImplementedError

    def nested_keys(self) -> Sequence[Key]:
        """Keys that `--help` lists below the key of this kind."""
        return ()

    def mismatch(self, node: Node, site: Site, remedy: str = "") -> DeckError:
        if isinstance(node, Scalar):
            found = "empty" if node.text is None else quoted(node.text)
        else:
            found = "a list" if isinstance(node, Items) else "a map"
            if isinstance(node, Entries) and Entries not in self.shapes:
                remedy = "A colon makes a map: write equations with `=`, and quote text that has a colon."
        cause = f"`{site.path}` must be {self.noun}, but is {found}"
        return DeckError(cause, remedy or "Correct it; the program's --help describes each key.", node.place)


class Text(Kind):
    noun = "text"

    def convert(self, node: Any, site: Site) -> str:
        return node.text

    def json_schema(self) -> dict[str, Any]:
        return {"type": ["string", "number"]}


class Name(Text):
    noun = "a name"

    def convert(self, node: Any, site: Site) -> str:
        name = normal_name(node.text.strip())
        if not re.fullmatch(f"{NAME}'*", name):
            raise self.mismatch(node, site, "Names begin with a letter, and hold letters, digits and `_`.")
        return name


class Formula(Text):
    """Gives a Source, which the program parses once it knows the names."""

    noun = "a formula"

    def convert(self, node: Any, site: Site) -> Any:
        return Source(node.text, node.place)


class Number(Kind):
    how_to_write = "Write it like 0.25 or 1e-6: a decimal point, and no unit."

    def __init__(self, *, above: float | None = None, least: float | None = None, most: float | None = None):
        self.above, self.least, self.most = above, least, most
        self.noun = f"a number{self._range()}"

    def _range(self) -> str:
        limits = (("above", self.above), ("at least", self.least), ("at most", self.most))
        stated = [f"{word} {limit:.10g}" for word, limit in limits if limit is not None]
        return f" ({', '.join(stated)})" if stated else ""

    def convert(self, node: Any, site: Site) -> float:
        text = node.text.strip().replace("−", "-")
        if _SIGNED_NUMBER.fullmatch(text):
            value = to_float(text)
        elif _SIMPLE_PRODUCT.fullmatch(text):
            value = read_number(Source(text, node.place), {})
        else:
            raise self.mismatch(node, site, self.how_to_write)
        too_low = (self.above is not None and value <= self.above) or (
            self.least is not None and value < self.least
        )
        if too_low or (self.most is not None and value > self.most) or not math.isfinite(value):
            raise self.mismatch(node, site, "Give a value in that range.")
        return value

    def json_schema(self) -> dict[str, Any]:
        # Editors read 1.0D-6 and 1/3 as strings.
        limits = {"exclusiveMinimum": self.above, "minimum": self.least, "maximum": self.most}
        stated = {word: limit for word, limit in limits.items() if limit is not None}
        return {"type": ["number", "string"], "pattern": r"^[-+]?([0-9.]|pi)[-+0-9.eEdD*/ pi]*$", **stated}


class Integer(Number):
    how_to_write = "Write it in digits, like 200."

    def __init__(self, *, least: int | None = None, most: int | None = None):
        super().__init__(least=least, most=most)
        self.noun = f"a whole number{self._range()}"

    def convert(self, node: Any, site: Site) -> int:
        value = super().convert(node, site)
        if not value.is_integer():
            raise self.mismatch(node, site, "Leave out the fraction.")
        return int(value)

    def json_schema(self) -> dict[str, Any]:
        return super().json_schema() | {"type": ["integer", "string"]}


class Flag(Kind):
    noun = "true or false"

    def convert(self, node: Any, site: Site) -> bool:
        if node.text.lower() not in _FLAGS:
            raise self.mismatch(node, site, "Write `true` or `false`.")
        return _FLAGS[node.text.lower()]

    def json_schema(self) -> dict[str, Any]:
        return {"enum": [True, False, 0, 1, "yes", "no", "on", "off"]}


class Choice(Kind):
    """One of some words, in any letter case. `aliases` maps other spellings to them."""

    def __init__(self, *options: str, aliases: Mapping[str, str] | None = None):
        self.options = options
        self.spellings = {option: option for option in options} | dict(aliases or {})
        self.noun = options[0] if len(options) == 1 else f"one of {', '.join(options)}"

    def convert(self, node: Any, site: Site) -> str:
        for spelling, option in self.spellings.items():
            if _folded(spelling) == _folded(node.text):
                return option
        raise self.mismatch(node, site, suggest(node.text, self.options, "Choose one of those."))

    def json_schema(self) -> dict[str, Any]:
        return {"enum": [*self.spellings, *(int(word) for word in self.spellings if word.isdigit())]}


class ListOf(Kind):
    """Gives a tuple. A lone item stands for a list of one."""

    def __init__(self, item: Kind, *, least: int = 1, most: int = 1_000_000):
        self.item, self.least, self.most = item, least, most
        self.shapes = (Items, *item.shapes) if least <= 1 else (Items,)
        self.noun = f"a list{f' of {least}' if least == most else ''}, each {item.noun}"

    def convert(self, node: Any, site: Site) -> tuple[Any, ...]:
        items = node.items if isinstance(node, Items) else [node]
        if not self.least <= len(items) <= self.most:
            wanted = f"at least {self.least}" if len(items) < self.least else f"at most {self.most}"
            remedy = f"Give {self.least if self.least == self.most else wanted}."
            raise DeckError(f"`{site.path}` has {counted(len(items), 'item')}", remedy, node.place)
        if not isinstance(node, Items):
            return (self.item.read(node, site),)  # the user wrote no list, so messages number no item
        return tuple(self.item.read(item, site.inside(str(i))) for i, item in enumerate(items, 1))

    def json_schema(self) -> dict[str, Any]:
        item = self.item.json_schema()
        array = {"type": "array", "items": item, "minItems": self.least, "maxItems": self.most}
        return {"anyOf": [array, item]} if self.least <= 1 else array

    def nested_keys(self) -> Sequence[Key]:
        return self.item.nested_keys()


class MapOf(Kind):
    """The user's own names, each with a value. Gives a Group; a null value leaves its name out."""

    shapes = (Entries,)

    def __init__(self, value: Kind, *, names: Kind | None = None):
        self.value, self.names = value, names or Name()
        self.noun = f"a map of names, each to {value.noun}"

    def convert(self, node: Any, site: Site) -> Group:
        values: dict[str, Any] = {}
        places: dict[str, Place] = {}
        for written, entry in node.entries.items():
            if is_null(entry.node):
                _refuse_split_entry(written, entry.place)
                continue
            name = self.names.read(Scalar(written, entry.place), site.inside(written[:40]))
            if name in values:
                raise repeated_key(name, places[name], entry.place)
            values[name], places[name] = self.value.read(entry.node, site.inside(name)), entry.place
        return Group(values, places, node.place)

    def json_schema(self) -> dict[str, Any]:
        return {"type": "object", "additionalProperties": _or_null(self.value.json_schema())}

    def nested_keys(self) -> Sequence[Key]:
        return self.value.nested_keys()


class Either(Kind):
    """The first of several kinds that reads this shape of node: text, list or map."""

    def __init__(self, *kinds: Kind):
        self.kinds = kinds
        self.shapes = tuple(shape for kind in kinds for shape in kind.shapes)
        self.noun = ", or ".join(kind.noun for kind in kinds)

    def convert(self, node: Any, site: Site) -> Any:
        return next(kind for kind in self.kinds if isinstance(node, kind.shapes)).read(node, site)

    def json_schema(self) -> dict[str, Any]:
        return {"anyOf": [kind.json_schema() for kind in self.kinds]}

    def nested_keys(self) -> Sequence[Key]:
        return [key for kind in self.kinds for key in kind.nested_keys()]


class Key(NamedTuple):
    """One key of a deck. With `merge`, a section's map adds to the one before instead of replacing it."""

    name: str
    kind: Kind
    help: str
    default: Any = None
    required: bool = False
    merge: bool = False


class Record(Kind):
    """A map with fixed keys, in any letter case. Gives a Group that has every key, given or not."""

    shapes: tuple[type, ...] = (Entries,)

    def __init__(self, *keys: Key):
        self.keys = {key.name: key for key in keys}
        self.noun = f"a map with the keys {', '.join(self.keys)}"

    def canonical(self, written: str, place: Place, within: str = "") -> str:
        """The declared spelling of a key."""
        if written in self.keys:
            return written
        matches = [name for name in self.keys if _folded(name) == _folded(written)]
        if len(matches) != 1:
            _refuse_split_entry(written, place)
            inside = f" in `{within}`" if within else ""
            raise DeckError(f"unknown key {quoted(written)}{inside}", suggest(written, self.keys), place)
        return matches[0]

    def spelled(self, node: Entries, within: str = "") -> dict[str, Entry]:
        """The node's entries under their declared spellings."""
        entries: dict[str, Entry] = {}
        for written, entry in node.entries.items():
            name = self.canonical(written, entry.place, within)
            if name in entries:
                raise repeated_key(name, entries[name].place, entry.place)
            entries[name] = entry
        return entries

    def merged(self, old: Entries, new: Entries, within: str) -> dict[str, Entry]:
        """A section's entries, laid over those that it inherits."""
        return self.spelled(old, within) | self.spelled(new, within)

    def convert(self, node: Any, site: Site) -> Group:
        given = {name: e for name, e in self.spelled(node, site.path).items() if not is_null(e.node)}
        values = {name: self.keys[name].kind.read(e.node, site.inside(name)) for name, e in given.items()}
        for key in self.keys.values():
            if key.required and key.name not in given:
                raise DeckError(
                    f"`{site.inside(key.name).path}` is missing", f"Add it. {key.help}", node.place
                )
        values = {name: values.get(name, key.default) for name, key in self.keys.items()}
        return Group(values, {name: entry.place for name, entry in given.items()}, node.place)

    def json_schema(self) -> dict[str, Any]:
        # Nothing is listed as required, since a section may inherit any key.
        properties = {
            name: {"description": key.help, **_or_null(key.kind.json_schema())}
            for name, key in self.keys.items()
        }
        return {"type": "object", "properties": properties, "additionalProperties": False}

    def nested_keys(self) -> Sequence[Key]:
        return list(self.keys.values())


class Group(Mapping[str, Any]):
    """Checked values that remember their lines."""

    def __init__(self, values: Mapping[str, Any], places: Mapping[str, Place], start: Place) -> None:
        self._values, self._places, self.start = values, places, start

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def given(self, name: str) -> bool:
        """Whether the deck states this key, as opposed to leaving it at its default."""
        return name in self._places

    def place(self, name: str) -> Place:
        return self._places.get(name, self.start)

    def error(self, name: str, cause: str, remedy: str) -> DeckError:
        return DeckError(cause, remedy, self.place(name))


def _folded(word: str) -> str:
    return re.sub("[-_ ]", "_", word.strip().casefold())


def _or_null(schema: dict[str, Any]) -> dict[str, Any]:
    return {"anyOf": [schema, {"type": "null"}]}


def _refuse_split_entry(written: str, place: Place) -> None:
    """Explain a key that is really the debris of `{k: 0,5}`, `{k:1}` or `{k = 1}`."""
    if _SIGNED_NUMBER.fullmatch(written):
        raise DeckError(f"{quoted(written)} stands alone in a map", "Write decimals with a point.", place)
    if ":" in written or "=" in written:
        remedy = "Write `name: value`, with a space after the colon."
        raise DeckError(f"{quoted(written)} is not a key with a value", remedy, place)
