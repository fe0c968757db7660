"""`fit` beside the usual scripts: speed at equal accuracy, success from poor starts, and long data sets.

The problems are those of fits.json in the reference folder. Without one, two shipped examples stand in.
"""

from __future__ import annotations

import copy
import json
import math
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import scipy_script
import yaml
from timing import QLEST, ROOT, Figure, best_times, peak_megabytes, process

import qlest
from qlest.formula import compiler, tree

Deck = dict[str, Any]

# Relative errors in the sum of squares: what qlest gives by default, and what counts as the optimum.
EQUAL_ACCURACY, SAME_OPTIMUM = 1e-7, 1e-5
TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
RANDOM_STARTS = 100
MOST_EVALUATIONS = 1500  # a peer that needs more has lost its way


def figures(reference: Path | None) -> Iterator[Figure]:
    decks = _decks(reference)
    oscillator = decks.get("hare_lynx") or decks["predator-prey"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield from _in_process(decks)
        yield _whole_process(oscillator)
        yield from _poor_starts(oscillator)
    yield from _long_data()


def _decks(reference: Path | None) -> dict[str, Deck]:
    if reference is None:
        paths = (ROOT / "decks" / "examples" / f"{name}.yaml" for name in ("oxygen-sag", "predator-prey"))
        decks = {path.stem: yaml.safe_load(path.read_text()) for path in paths}
        decks["predator-prey"]["parameters"] |= {"a": 0.5, "b": 0.025, "c": 1, "d": 0.025}
        return decks
    cases = json.loads((reference / "fits.json").read_text())
    return {case["name"]: case["deck"] for case in cases if "starts" not in case["deck"]}


def _ours(deck: Deck) -> float:
    # Each solve compiles its formulas afresh, as that of a new deck would.
    compiler._point_function.cache_clear()
    compiler._array_function.cache_clear()
    tree._symbols.cache_clear()
    return qlest.solve(deck).sections[0].values["ssr"]


def _limited(problem: scipy_script.Script) -> scipy_script.Script:
    count = iter(range(MOST_EVALUATIONS))
    return problem._replace(residuals=lambda p: (next(count), problem.residuals(p))[1])


def _scipy(integrator: str, deck: Deck, tolerance: float) -> float:
    return 2 * scipy_script.fit(_limited(scipy_script.script(deck, integrator, tolerance))).cost


def _lmfit(deck: Deck, tolerance: float) -> float:
    import lmfit

    problem, parameters = _limited(scipy_script.script(deck, "odeint", tolerance)), lmfit.Parameters()
    for i, (start, lower, upper) in enumerate(zip(*problem[1:], strict=True)):
        parameters.add(f"p{i}", start, min=lower, max=upper)
    return lmfit.minimize(lambda p: problem.residuals(p.valuesdict().values()), parameters).chisqr


def _error(job: Callable[[], float], optimum: float) -> float:
    try:
        return abs(job() / optimum - 1)
    except (ValueError, ArithmeticError, StopIteration, qlest.SolverError):
        return math.inf


def _loosest(errors: dict[float, float], allowed: float) -> float | None:
    """The loosest tolerance that is accurate enough, and not by luck: the next tighter one is too."""
    pairs = zip(TOLERANCES, (*TOLERANCES[1:], TOLERANCES[-1]), strict=True)
    return next((one for one, tighter in pairs if max(errors[one], errors[tighter]) <= allowed), None)


def _in_process(decks: dict[str, Deck]) -> Iterator[Figure]:
    """qlest runs at its defaults, and each peer at the loosest tolerance that gives the accuracy."""
    peers = {f"{name} + least_squares": partial(_scipy, name) for name in ("solve_ivp", "odeint")}
    peers |= {"odeint + lmfit": _lmfit} if find_spec("lmfit") else {}
    optima = {name: _ours(deck | {"tolerance": 1e-8}) for name, deck in decks.items()}
    worst = max(_error(partial(_ours, deck), optima[name]) for name, deck in decks.items())
    yield Figure("qlest's largest relative error in the sum of squares", worst, at_most=EQUAL_ACCURACY)
    for label, peer in peers.items():
        errors = {}
        for name, deck in decks.items():
            if _error(partial(peer, deck, TOLERANCES[-1]), optima[name]) < 1e-3:  # else it is lost
                errors[name] = {each: _error(partial(peer, deck, each), optima[name]) for each in TOLERANCES}
        for allowed in (EQUAL_ACCURACY, SAME_OPTIMUM):
            ratios = {}
            for name, found in errors.items():
                if tolerance := _loosest(found, allowed):
                    jobs = partial(_ours, decks[name]), partial(peer, decks[name], tolerance)
                    ours, theirs = best_times(*jobs, repeats=3)
                    ratios[name] = theirs / ours
            note = ", ".join(f"{name} {f'{ratios[name]:.1f}' if name in ratios else '-'}" for name in decks)
            target = 5 if label.startswith("solve_ivp") and allowed == EQUAL_ACCURACY else None
            name = f"speed, times that of {label} good to {allowed:.0E}"
            yield Figure(name, geometric_mean(ratios.values()), at_least=target, note=note)


def _whole_process(deck: Deck) -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "deck.json")
        path.write_text(json.dumps(deck))
        jobs = process(QLEST, "solve", path), process(sys.executable, scipy_script.__file__, path)
        ours, theirs = best_times(*jobs, repeats=7)
    note = f"{ours:.2f} s against {theirs:.2f} s"
    return Figure("Lotka-Volterra, whole process, over the solve_ivp script", ours / theirs, 0.6, note=note)


def _poor_starts(deck: Deck) -> Iterator[Figure]:
    best = qlest.solve(deck).sections[0]
    rates, random = best.tables["parameters"]["estimate"][:4], np.random.default_rng(1)
    decks = [copy.deepcopy(deck) for _ in range(RANDOM_STARTS)]
    for each in decks:
        for name, start in zip("abcd", (rates * 10 ** random.uniform(-1, 1, 4)).tolist(), strict=True):
            each["parameters"][name] = {"start": start, "min": 0}
    for label, solver, target in (
        ("qlest", _ours, 95),
        ("odeint script", partial(_scipy, "odeint", tolerance=1e-8), None),
    ):
        share = 100 * np.mean(
            [_error(partial(solver, each), best.values["ssr"]) <= SAME_OPTIMUM for each in decks]
        )
        yield Figure(f"% of starts up to ten times off that reach it: {label}", float(share), at_least=target)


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
