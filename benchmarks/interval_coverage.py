"""Seeded experiments on a known decay, to count how often 95% intervals hold the truth.

Each case makes a deck from a random generator, and says which of its intervals should hold which numbers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import qlest

Array = NDArray[np.float64]
TIMES = np.linspace(0.2, 6, 30)
START, RATE = 40.0, 0.5
CURVE = START * np.exp(-RATE * TIMES)


class Case(NamedTuple):
    draw: Callable[[np.random.Generator], Array]  # a set of readings
    keys: Mapping[str, Any]
    limit: float = -math.inf  # readings below it are censored


def _even(random: np.random.Generator) -> Array:
    return CURVE + 2 * random.standard_normal(len(CURVE))


CASES = {
    "even noise": Case(_even, {}),
    "combined error model": Case(
        lambda random: CURVE + np.hypot(0.5, 0.1 * CURVE) * random.standard_normal(len(CURVE)),
        {"sigma": "sqrt(a^2 + (b*fitted)^2)", "parameters": {"a": 0.5, "b": 0.1}},
    ),
    "log-normal": Case(
        lambda random: CURVE * np.exp(0.3 * random.standard_normal(len(CURVE))), {"distribution": "lognormal"}
    ),
    "counts": Case(lambda random: random.poisson(CURVE).astype(float), {"distribution": "poisson"}),
    "censored, four in ten": Case(_even, {}, limit=6.5),
}


def covered(case: Case, trials: int, seed: int = 0) -> dict[str, float]:
    """The share of the trials in which each interval held the truth: for a parameter, for a derived
    quantity, and for new readings at the same times. A fit that fails holds nothing.
    """
    hits = np.zeros(3)
    for trial in range(trials):
        random = np.random.default_rng([seed, trial])
        cells = [f"<{case.limit}" if y < case.limit else y for y in case.draw(random).tolist()]
        deck = {
            "program": "fit",
            "equations": ["y = c*exp(-k*t)"],
            "data": {
                "columns": ["t", "y"],
                "rows": [[t, y] for t, y in zip(TIMES.tolist(), cells, strict=True)],
            },
            "derived": {"half_life": "log(2)/k"},
            "band": "prediction",
            **case.keys,
            "parameters": {"c": 30, "k": 0.4, **case.keys.get("parameters", {})},
        }
        try:
            tables = qlest.solve(deck).sections[0].tables
        except qlest.SolverError:
            continue
        new, band = case.draw(random), tables["prediction"]
        hits += (
            tables["parameters"]["lower"][0] <= START <= tables["parameters"]["upper"][0],
            tables["derived"]["lower"][0] <= math.log(2) / RATE <= tables["derived"]["upper"][0],
            np.mean((band["y lower"] <= new) & (new <= band["y upper"])),
        )
    return dict(zip(("parameter", "half-life", "new reading"), (hits / trials).tolist(), strict=True))
