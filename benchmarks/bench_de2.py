"""DE-2's cost against the size of its grid."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

import yaml
from timing import QLEST, ROOT, Figure, best_times, peak_megabytes

import qlest

DECK = ROOT / "decks/kjaer-1965/d-212.yaml"
# Ten times the work, and a tenth more for the noise of timing.
ABOUT_TEN = 11
# Per method: a grid large enough for the march to outweigh reading the deck, and stable when refined.
GRIDS = {"implicit": (2000, 200), "explicit": (20, 1000)}


def figures(reference: Path | None) -> Iterator[Figure]:
    for method, (nodes, steps) in GRIDS.items():
        base, wider, longer = best_times(
            _job(method, nodes, steps), _job(method, 10 * nodes, steps), _job(method, nodes, 10 * steps)
        )
        for what, seconds in ("nodes", wider), ("steps", longer):
            name = f"{method}, ten times the {what} / {nodes} nodes and {steps} steps"
            yield Figure(name, seconds / base, at_most=ABOUT_TEN, note=f"{seconds:.2f} s")
    for nodes, steps in (20_000, 200), (2000, 2000):
        grid = "--set", f"radial_steps={nodes}", "--set", f"axial_steps={steps}"
        megabytes = peak_megabytes(QLEST, "solve", DECK, *grid)
        yield Figure(f"peak MB, {nodes} nodes and {steps} steps", megabytes, at_most=150)


def _job(method: str, nodes: int, steps: int) -> Callable[[], object]:
    deck = yaml.safe_load(DECK.read_text(encoding="utf-8"))
    return lambda: qlest.solve(deck | {"method": method, "radial_steps": nodes, "axial_steps": steps})
