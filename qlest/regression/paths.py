"""Finding decks, and the golden of each."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from qlest.errors import DeckError

DECK_SUFFIXES = (".yaml", ".yml")


def find_decks(path: Path) -> list[Path]:
    """The deck itself, or those in a folder and below it, hidden ones left out."""
    if not path.exists():
        raise DeckError(f"there is no file or folder {path}", "Name a deck or a folder of decks.")
    if not path.is_dir():
        return [path]
    found = [
        deck
        for deck in sorted(path.rglob("*"))
        if deck.suffix.lower() in DECK_SUFFIXES
        and not any(part.startswith(".") for part in deck.relative_to(path).parts)
        and not deck.is_dir()
    ]
    if not found:
        raise DeckError(f"there is no deck in {path}", "Decks end in .yaml or .yml.")
    return found


def pair_with_goldens(paths: Sequence[Path], goldens: Path) -> list[tuple[Path, Path]]:
    owners: dict[Path, Path] = {}
    for path in paths:
        for deck in find_decks(path):
            golden = goldens / _mirrored(deck, path, goldens).with_suffix(".txt")
            if not owners.setdefault(golden, deck).samefile(deck):
                cause = f"{owners[golden]} and {deck} would share the golden {golden}"
                raise DeckError(cause, "Rename one, or check them with different --golden folders.")
    return [(deck, golden) for golden, deck in owners.items()]


def goldens_without_decks(paths: Sequence[Path], goldens: Path, paired: Collection[Path]) -> list[Path]:
    """Those that stand where the goldens of the named folders do, but are not `paired` with a deck."""
    found: dict[Path, None] = {}
    for folder in (path for path in paths if path.is_dir()):
        for golden in sorted((goldens / _mirrored(folder / "deck", folder, goldens).parent).rglob("*.txt")):
            if golden not in paired and not _has_deck_elsewhere(golden, goldens) and _opens_as_golden(golden):
                found[golden] = None
    return list(found)


def _has_deck_elsewhere(golden: Path, goldens: Path) -> bool:
    """Several folders of decks beside `goldens` may share it."""
    name, beside = golden.relative_to(goldens), Path(os.path.abspath(goldens)).parent
    with suppress(OSError):
        folders = [beside, *beside.iterdir()]
        return any(os.path.isfile(f / name.with_suffix(suffix)) for f in folders for suffix in DECK_SUFFIXES)
    return False


def _opens_as_golden(path: Path) -> bool:
    """The folder may hold other text, such as notes or data."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return bool(re.search(rb"(?i)#\s*(recorded|source)\b", file.read(1000).replace(b"\0", b"")))
    return False


def _mirrored(deck: Path, named: Path, goldens: Path) -> Path:
    """The deck's path below the top of its tree, the same whether it or a folder above it was named."""
    deck, named, beside = (Path(os.path.abspath(path)) for path in (deck, named, goldens / ".."))
    parts = deck.relative_to(beside).parts if deck.is_relative_to(beside) else deck.parts
    if "decks" in parts[:-1]:
        return Path(*parts[parts.index("decks") + 1 :])
    if named.is_relative_to(beside) and named != beside:
        return Path(*parts[1:] or parts)
    return deck.relative_to(named) if named != deck else Path(deck.name)
