"""`qlest batch`: 300 small fits against a shell loop over a SciPy script, and memory as cases grow."""

from __future__ import annotations

import csv
import json
import math
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml
from timing import QLEST, ROOT, Figure, best_times, peak_megabytes, process

import qlest

FITS = 300
LOOPED = 10  # each turn of the loop is a fresh process, so its time is scaled up from so many
TINY = "program: de1\nzones: 1\ninitial: 1\ntolerances: 1e-4\nconstants: {K: 1}\nderivatives: -K*y1\n"


def figures(reference: Path | None) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _speed(Path(folder))
        yield from _memory(Path(folder))


def _write_fits(folder: Path) -> None:
    """Synthetic repeats of the oxygen sag: its fitted curves, with fresh noise of the size of its own."""
    deck = yaml.safe_load((ROOT / "decks/examples/oxygen-sag.yaml").read_text(encoding="utf-8"))
    deck.pop("band", None)
    fitted, rng = qlest.solve(deck).sections[0], np.random.default_rng(0)
    rows = np.column_stack([fitted.tables["solution"][name] for name in deck["data"]["columns"]])
    sigma = fitted.values["residual_sd"]
    for number in range(FITS):
        deck["data"]["rows"] = (rows + rng.normal(0, [0, sigma, sigma], rows.shape)).round(4).tolist()
        (folder / f"{number:03d}.yaml").write_text(yaml.safe_dump(deck, default_flow_style=None))
        if number < LOOPED:
            (folder / f"{number:03d}.json").write_text(json.dumps(deck))


def _speed(folder: Path) -> Iterator[Figure]:
    decks, out = folder / "decks", folder / "out"
    decks.mkdir()
    _write_fits(decks)

    def batch(jobs: int) -> None:
        shutil.rmtree(out, ignore_errors=True)
        process(QLEST, "batch", decks, "-o", out, "--jobs", jobs)()

    script = 'for deck in "$2"/*.json; do "$0" "$1" "$deck" > "$deck.txt"; done'
    loop = process("sh", "-ec", script, sys.executable, ROOT / "benchmarks/scipy_script.py", decks)
    again = process(QLEST, "batch", decks, "-o", out)
    one, two, resumed, looped = best_times(lambda: batch(1), lambda: batch(2), again, loop, repeats=2)
    with (out / "summary.csv").open(encoding="utf-8") as stream:
        for row, theirs in zip(csv.DictReader(stream), sorted(decks.glob("*.txt")), strict=False):
            if not math.isclose(float(row["ssr"]), float(theirs.read_text().split()[0]), rel_tol=1e-5):
                raise AssertionError(f"the two disagree on case {row['case']}")
    looped *= FITS / LOOPED
    note = f"{looped:.0f} s (scaled from {LOOPED}) / {two:.1f} s"
    yield Figure(f"{FITS} fits: SciPy shell loop / two workers", looped / two, at_least=20, note=note)
    yield Figure(
        f"{FITS} fits: one worker / two workers", one / two, at_least=1.6, note=f"{one:.1f} s / {two:.1f} s"
    )
    yield Figure(f"{FITS} fits, all up to date: seconds", resumed)


def _memory(folder: Path) -> Iterator[Figure]:
    (folder / "tiny.yaml").write_text(TINY)
    peaks = []
    for count in 1_000, 10_000:
        table = folder / "cases.csv"
        table.write_text("constants.K\n" + "".join(f"{i / count}\n" for i in range(count)))
        command = (
            QLEST,
            "batch",
            folder / "tiny.yaml",
            "--cases",
            table,
            "--jobs",
            2,
            "-o",
            folder / str(count),
        )
        peaks.append(peak_megabytes(*command))
    note = f"{peaks[1]:.0f} MB / {peaks[0]:.0f} MB"
    yield Figure("Largest process: 10,000 cases / 1,000 cases", peaks[1] / peaks[0], at_most=1.1, note=note)
