"""The cases of a study: each deck, with each row of a table, with each combination of the sweeps."""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path, PurePath
from typing import NamedTuple

from qlest.batch.case_table import CaseTable
from qlest.batch.job import Job, Setting, digest
from qlest.errors import DeckError, Place, quoted
from qlest.regression.paths import find_decks

MAX_CASES = 1_000_000
MAX_NAME = 120  # characters of a name made from values
_DEVICE = r"(?i)^(con|prn|aux|nul|com[0-9¹²³]|lpt[0-9¹²³])(?=\.|$)"  # on Windows, with any suffix


class Case(NamedTuple):
    """`name` is the report's path within the output folder, without its suffix."""

    name: str
    job: Job


class Sweep(NamedTuple):
    key: str
    values: tuple[str, ...]


@dataclass(frozen=True)
class Study:
    """Gives its cases one at a time, since they may be far more than their description."""

    decks: dict[str, Path]  # by name
    fixed: Sequence[Setting]
    sweeps: Sequence[Sweep]
    table: CaseTable | None

    @property
    def varied(self) -> list[str]:
        return [*(self.table.keys if self.table else ()), *(sweep.key for sweep in self.sweeps)]

    def __len__(self) -> int:
        rows = self.table.count if self.table else 1
        return min(len(self.decks) * rows * math.prod(len(s.values) for s in self.sweeps), MAX_CASES + 1)

    def __iter__(self) -> Iterator[Case]:
        keys = [sweep.key for sweep in self.sweeps]
        labels = _labels(keys)
        for deck_name, deck in self.decks.items():
            for row_name, row in self.table.rows() if self.table else [("", [])]:
                for values in product(*(sweep.values for sweep in self.sweeps)):
                    swept = (Setting(key, value, "--sweep") for key, value in zip(keys, values, strict=True))
                    parts = [row_name, *map("=".join, zip(labels, values, strict=True))]
                    variant = _file_name("_".join(filter(None, parts)))
                    name = f"{deck_name}/{variant}" if variant else deck_name
                    yield Case(name, Job(str(deck), (*self.fixed, *row, *swept)))


def plan_study(
    paths: Sequence[Path], settings: Sequence[str], sweeps: Sequence[str], table: Path | None
) -> Study:
    decks = _named_decks(paths)
    study = Study(
        decks,
        [_setting(text, "--set") for text in settings],
        [_sweep(text) for text in sweeps],
        CaseTable(table, list(decks.values())) if table else None,
    )
    for key, count in Counter([*study.varied, *{setting.key for setting in study.fixed}]).items():
        if count > 1:
            remedy = "Give all of its values in one --sweep, or in one column of --cases."
            raise DeckError(f"{quoted(key)} is given twice", remedy)
    if len(study) > MAX_CASES:
        cause = f"the study has more than the limit of {MAX_CASES} cases"
        raise DeckError(cause, "Sweeps multiply. Use fewer values, or list the cases with --cases.")
    return study


def _named_decks(paths: Sequence[Path]) -> dict[str, Path]:
    """Each deck under its path from the folder that holds them all."""
    found = {Path(os.path.abspath(deck)): deck for path in paths for deck in find_decks(path)}
    folders = [Path(os.path.abspath(path if path.is_dir() else path.parent)) for path in paths]
    decks: dict[str, Path] = {}
    for whole, deck in found.items():
        name = name_below(folders, whole)
        if decks.setdefault(name, deck) != deck:
            raise DeckError(f"{decks[name]} and {deck} would share one report", "Rename one.")
    return decks


def name_below(folders: Sequence[PurePath], deck: PurePath) -> str:
    """The deck's path from the folder that holds all the `folders`. On Windows, drives count as folders."""
    shared = [top for top in deck.parents if all(folder.is_relative_to(top) for folder in folders)]
    parts = deck.with_suffix("").parts[len(shared) :]
    return "/".join(re.sub(r"\W+", "-", part).strip("-") if part == deck.anchor else part for part in parts)


def _setting(assignment: str, option: str) -> Setting:
    key, equals, value = assignment.partition("=")
    if not equals:
        example = "1,2,3" if option == "--sweep" else "2"
        raise DeckError(f"{quoted(assignment)} is not KEY=VALUE", f"Write {option} constants.K={example}.")
    return Setting(key.strip(), value, option)


def _sweep(assignment: str) -> Sweep:
    whole = _setting(assignment, "--sweep")
    values = tuple(_split(whole.value))
    place = Place(f"--sweep {whole.key[:60]}")
    # Some file systems do not tell `a` from `A`.
    for value, count in Counter(value.casefold() for value in values).items():
        if not value:
            raise DeckError("a value is empty", "Put one comma between values, and no spaces.", place)
        if count > 1:
            raise DeckError(f"{quoted(value)} is listed twice", "Write decimals with a point.", place)
    whole._replace(value=values[0]).override()
    return Sweep(whole.key, values)


def _split(text: str) -> Iterator[str]:
    """At the commas outside brackets and double quotes."""
    depth = start = 0
    for match in re.finditer(r'"[^"]*"|[,()\[\]{}]', text):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == "," and depth <= 0:
            yield text[start : match.start()].strip()
            start = match.end()
    yield text[start:].strip()


def _labels(keys: Sequence[str]) -> list[str]:
    """`K` for `constants.K`, unless another key would get the same label."""
    short = [re.sub(r"^(constants|parameters)\.(?!\d)", "", key) for key in keys]
    return short if len(set(short)) == len(short) else list(keys)


def _file_name(text: str) -> str:
    """The text if it is safe as a name on every system; otherwise a safe likeness that is still its own."""
    safe = re.sub(r"[^\w=.+-]+|^\.", "-", text)
    safe = re.sub(_DEVICE, r"\1_", safe)
    if safe == text and len(text.encode()) <= MAX_NAME:
        return text
    likeness = safe.encode()[:MAX_NAME].decode(errors="ignore").strip("-.")
    return f"{likeness or 'case'}-{digest(text.encode(errors='backslashreplace'))[:12]}"
