"""How often a fit's 95% intervals hold the truth, and how its cost grows with the number of subjects."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from interval_coverage import CASES, covered
from timing import QLEST, Figure, peak_megabytes

import qlest

TRIALS = 1000  # a share of 95% then has a standard error of 0.7%
_TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
_DECK = """
program: fit
domain: {t: [0, 24]}
equations: ["G' = -ka*G", "C' = ka*G/V - ke*C"]
conditions: [G(0) = dose, C(0) = 0]
parameters: {ke: 0.05, ka: {start: 1, each: true}, V: {start: 1, each: true}}
derived: {half_life: log(2)/ke}
group: subject
data: study.csv
"""


def _study(folder: Path, subjects: int) -> Path:
    """Synthetic oral doses, each subject with its own absorption and volume."""
    random, rows = np.random.default_rng(0), ["subject,dose,t,C"]
    for subject in range(subjects):
        ka, volume = random.lognormal(np.log([1.5, 0.5]), [0.3, 0.2])
        dose = round(random.uniform(3, 6), 2)
        exact = dose / volume * ka / (ka - 0.09) * (np.exp(-0.09 * _TIMES) - np.exp(-ka * _TIMES))
        readings = exact + 0.3 * random.standard_normal(len(_TIMES))
        rows += [f"{subject},{dose},{t},{c:.3f}" for t, c in zip(_TIMES, readings, strict=True)]
    (folder / "study.csv").write_text("\n".join(rows))
    (folder / "study.yaml").write_text(_DECK)
    return folder / "study.yaml"


def figures(reference: Path | None) -> Iterator[Figure]:
    for name, case in CASES.items():
        for what, share in covered(case, TRIALS).items():
            yield Figure(f"{name}: {what} in its 95% interval, %", 100 * share, at_least=92.5)
    with tempfile.TemporaryDirectory() as folder:
        seconds = {}
        for subjects in (3, 100, 1000):  # the first only warms up
            deck, start = _study(Path(folder), subjects), time.process_time()
            qlest.solve(deck)
            seconds[subjects] = time.process_time() - start
        ratio = seconds[1000] / seconds[100]
        yield Figure("1,000 subjects over 100, processor time", ratio, 12, note=f"{seconds[1000]:.0f} s")
        yield Figure("1,000 subjects, MB", peak_megabytes(QLEST, "solve", deck), 1000)
