"""`fit` beside the usual scripts on small models: speed, success from poor starts, and long data sets.

The models are synthetic. A reference folder puts the classic problems of its fits.json in their place.
"""

from __future__ import annotations

import json
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import scipy_script
import synthetic_fits
import yaml
from timing import QLEST, ROOT, Figure, best_times, forget_formulas, peak_megabytes, process, processor_times

import qlest

Deck = dict[str, Any]

SAME_OPTIMUM = 1e-4  # the relative error in the sum of squares
RANDOM_STARTS = 100
MOST_EVALUATIONS = 1500  # a peer that needs more has lost its way


def figures(reference: Path | None) -> Iterator[Figure]:
    decks = decks_in(reference / "fits.json") if reference else synthetic_fits.textbook()
    decks = {name: deck for name, deck in decks.items() if "starts" not in deck}
    example = yaml.safe_load((ROOT / "decks" / "examples" / "predator-prey.yaml").read_text())
    example["parameters"] |= {"a": 0.5, "b": 0.025, "c": 1, "d": 0.025}
    oscillator = decks.get("hare_lynx", example)
    # The targets are those of the classic problems. A script fits the synthetic ones in a few milliseconds.
    for integrator, target in ("odeint", reference and 2), ("solve_ivp", reference and 5):
        yield speeds(f"small fits, times the speed of the {integrator} script", decks, integrator, target)[0]
    yield _whole_process(oscillator)
    yield from _poor_starts(oscillator)
    yield from _long_data()


def decks_in(path: Path) -> dict[str, Deck]:
    return {case["name"]: case["deck"] for case in json.loads(path.read_text())}


def ours(deck: Deck) -> float:
    forget_formulas()
    return qlest.solve(deck).sections[0].values["ssr"]


def theirs(integrator: str, deck: Deck) -> float:
    problem, count = scipy_script.script(deck, integrator), iter(range(MOST_EVALUATIONS))
    limited = problem._replace(residuals=lambda p: (next(count), problem.residuals(p))[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return scipy_script.fit(limited)[0]


def _reaches(job: Callable[[], float], optimum: float) -> bool:
    try:
        return abs(job() / optimum - 1) <= SAME_OPTIMUM
    except (ValueError, ArithmeticError, StopIteration, qlest.SolverError):
        return False


def speeds(
    name: str, decks: dict[str, Deck], integrator: str, target: float | None, repeats: int = 5
) -> tuple[Figure, dict[str, float]]:
    """The geometric mean and each ratio, over the decks on which the script reaches qlest's optimum."""
    ratios = {}
    for label, deck in decks.items():
        if _reaches(partial(theirs, integrator, deck), ours(deck)):
            times = processor_times(partial(ours, deck), partial(theirs, integrator, deck), repeats=repeats)
            ratios[label] = times[1] / times[0]
    note = ", ".join(f"{label} {f'{ratios[label]:.1f}' if label in ratios else '-'}" for label in decks)
    return Figure(name, geometric_mean(ratios.values()), at_least=target, note=note), ratios


def _whole_process(deck: Deck) -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "deck.json")
        path.write_text(json.dumps(deck))
        jobs = process(QLEST, "solve", path), process(sys.executable, scipy_script.__file__, path)
        our_time, their_time = best_times(*jobs, repeats=7)
    note = f"{our_time:.2f} s against {their_time:.2f} s"
    return Figure(
        "Lotka-Volterra, whole process, over the solve_ivp script", our_time / their_time, 0.6, note=note
    )


def _poor_starts(deck: Deck) -> Iterator[Figure]:
    best = qlest.solve(deck).sections[0]
    rates, optimum = best.tables["parameters"]["estimate"][:4], best.values["ssr"]
    for decades, target in (1, 100), (2, 98):
        random, decks = np.random.default_rng(1), []
        for _ in range(RANDOM_STARTS):
            starts = (rates * 10 ** random.uniform(-decades, decades, 4)).tolist()
            drawn = {name: {"start": start, "min": 0} for name, start in zip("abcd", starts, strict=True)}
            decks.append(deck | {"parameters": deck["parameters"] | drawn})
        found, peer = (
            sum(_reaches(partial(solver, each), optimum) for each in decks)
            for solver in (ours, partial(theirs, "odeint"))
        )
        name = f"of {RANDOM_STARTS} starts up to {10**decades} times off, those that reach the optimum"
        yield Figure(name, found, at_least=target, note=f"the odeint script: {peer}")


def _long_data() -> Iterator[Figure]:
    deck = yaml.safe_load((ROOT / "decks" / "examples" / "oxygen-sag.yaml").read_text()) | {"band": False}
    with tempfile.TemporaryDirectory() as folder:
        paths = []
        for rows in (10_000, 100_000):
            t = np.linspace(0, 1, rows)
            noise = 0.2 * np.random.default_rng(0).standard_normal((2, rows))
            exact = qlest.solve(deck | {"output": {"t": {"count": rows}}}).sections[0].tables["solution"]
            data = Path(folder, f"{rows}.csv")
            table = np.c_[t, exact["B"] + noise[0], exact["D"] + noise[1]]
            np.savetxt(data, table, "%.7g", ",", header="t,B,D", comments="")
            paths.append(data.with_suffix(".yaml"))
            paths[-1].write_text(json.dumps(deck | {"data": data.name}))
        short, long = best_times(*(partial(qlest.solve, path) for path in paths), repeats=3)
        yield Figure("100,000 rows over 10,000, in process", long / short, at_most=12, note=f"{long:.2f} s")
        yield Figure("100,000 rows, peak megabytes", peak_megabytes(QLEST, "solve", paths[1]), at_most=500)
