"""`fit` on models of real size: speed beside `odeint` + MINPACK, memory, and many experiments.

The networks are synthetic. A reference folder puts its networks.json in their place, and adds sloppy.json.
"""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bench_fit import Deck, decks_in, ours, speeds, theirs
from synthetic_fits import binding, cascade
from timing import QLEST, Figure, peak_megabytes, processor_times

# On one machine, the faster of COPASI and AMICI took 7.15 s for the eight sloppy fits, and the script
# 0.96 s for cascade-25.
PEERS_OVER_SCRIPT = 7.15 / 0.96


def figures(reference: Path | None) -> Iterator[Figure]:
    decks = {f"cascade-{n}": cascade(n) for n in (3, 10, 25, 50)} | {"binding-12": binding(12)}
    decks = decks_in(reference / "networks.json") if reference else decks
    mean, ratios = speeds("networks, times the speed of odeint + MINPACK", decks, "odeint", 8, repeats=2)
    yield mean
    yield Figure("the least of those", min(ratios.values()), at_least=1.5)
    if reference:
        yield _sloppy(decks_in(reference / "sloppy.json"), decks["cascade-25"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "deck.json")
        path.write_text(json.dumps(cascade(200)))
        yield Figure("200 states, 400 parameters: peak megabytes", peak_megabytes(QLEST, "solve", path), 2000)
    few, many = processor_times(
        *(partial(ours, _repeated(cascade(10), count)) for count in (10, 100)), repeats=2
    )
    yield Figure("100 experiments over 10", many / few, at_most=12, note=f"{many:.2f} s")


def _sloppy(decks: dict[str, Deck], yardstick: Deck) -> Figure:
    jobs = (partial(ours, deck) for deck in decks.values())
    script, *times = processor_times(partial(theirs, "odeint", yardstick), *jobs, repeats=2)
    note = ", ".join(f"{name} {time:.2f}" for name, time in zip(decks, times, strict=True))
    name = "sloppy fits, total time over the faster peer's"
    return Figure(
        name, sum(times) / (PEERS_OVER_SCRIPT * script), 2, note=f"{note}; the script {script:.2f} s"
    )


def _repeated(deck: Deck, count: int) -> Deck:
    """Each experiment starts a little differently."""
    experiments = [{"conditions": [f"x1(0) = {0.05 + 1e-5 * i}"], "data": deck["data"]} for i in range(count)]
    return {key: value for key, value in deck.items() if key != "data"} | {"experiments": experiments}
