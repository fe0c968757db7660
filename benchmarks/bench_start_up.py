"""The card decks, whole process, against importing the base libraries."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from timing import BASE_START_UP, QLEST, ROOT, Figure, best_times, process

FOLDERS = ("hwang-1970", "kallianpur-1978", "ipc-1976")


def figures(reference: Path | None) -> Iterator[Figure]:
    yield _figure(ROOT / "decks/kjaer-1965/de1.yaml", 1.6)
    for deck in (deck for folder in FOLDERS for deck in sorted((ROOT / "decks" / folder).glob("*.yaml"))):
        lines = deck.read_text(encoding="utf-8").splitlines()
        if "program: drying" not in lines:  # a PDE fit, which has its own benchmark
            yield _figure(deck, 10 if "arithmetic: ibm360" in lines else 3)


def _figure(deck: Path, limit: float) -> Figure:
    ours, base = best_times(process(QLEST, "solve", deck), process(*BASE_START_UP), repeats=15)
    return Figure(
        f"{deck.parent.name}/{deck.stem} / start-up", ours / base, at_most=limit, note=f"{ours:.2f} s"
    )
