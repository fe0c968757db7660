"""The memory of a 300 by 300 grid, its time against a plain SciPy script, and what refinement saves."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.sparse import diags_array, kronsum
from scipy.sparse.linalg import spsolve
from timing import QLEST, Figure, best_times, peak_megabytes

import qlest

STEPS = 300
DECK = {
    "program": "elliptic",
    "domain": {"x": [0, 1], "y": [0, 1]},
    "equations": "u_xx + u_yy = u^2",
    "conditions": ["u(0, y) = u(1, y) = 1", "u(x, 0) = u(x, 1) = 1"],
    "output": {"x": 0.5, "y": 0.5},
}


def figures(reference: Path | None) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "deck.yaml")
        path.write_text(json.dumps(DECK | {"steps": STEPS}))
        yield Figure("300 x 300 grid: peak memory, MB", peak_megabytes(QLEST, "solve", path), at_most=1024)
    truth = script()
    assert abs(centre(DECK | {"steps": STEPS}) - truth) < 1e-9 and abs(centre(DECK) - truth) < 1e-5
    fixed, default, plain = best_times(
        lambda: centre(DECK | {"steps": STEPS}), lambda: centre(DECK), script, repeats=2
    )
    yield Figure("300 x 300 grid / a spsolve script", fixed / plain, note=f"{fixed:.2f} s")
    yield Figure("default / 300 x 300 grid, at no larger an error", default / fixed, note=f"{default:.2f} s")


def centre(deck: dict) -> float:
    return qlest.solve(deck).sections[0].tables["solution"]["u"][0]


def script() -> float:
    """Newton's method on the five-point formula, for w = u - 1."""
    n = STEPS - 1
    second = STEPS**2 * diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    laplacian, w = kronsum(second, second).tocsc(), np.zeros(n * n)
    while True:
        step = spsolve(laplacian - diags_array(2 * (1 + w)), (1 + w) ** 2 - laplacian @ w)
        w += step
        if np.abs(step).max() < 1e-7:
            return 1 + w[n * n // 2]
