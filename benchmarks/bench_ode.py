"""`bvp` beside solve_bvp, `ivp` beside solve_ivp, and the cost of a larger mesh.

qlest's time covers reading the deck, compiling it and confirming the error. SciPy's covers one call,
with the settings that are found, knowing the answer, to be the loosest that are accurate enough.
"""

from __future__ import annotations

import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ode_problems import BOUNDARY, INITIAL, Boundary, Initial
from scipy.integrate import solve_bvp, solve_ivp
from timing import Figure, best_times, forget_formulas

import qlest

SIX_DIGITS = 1e-6
LUCK = 1e-8  # an error below this is a matter of chance, and SciPy is not asked to match it
MAX_NODES = 20_000
# Ten times the work, and a fifth more for the noise of timing and for arrays that outgrow the cache.
ABOUT_TEN = 12

Job = Callable[[], Any]


def figures(reference: Path | None) -> Iterator[Figure]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield from _boundary_figures()
        yield from _initial_figures()
    yield from _scaling_figures()


def _solved(deck: dict[str, Any]) -> Any:
    forget_formulas()
    return qlest.solve(deck).sections[0]


def _boundary_figures() -> Iterator[Figure]:
    totals, solved = np.zeros(2), 0
    for name, case in BOUNDARY.items():
        job = _solve_bvp_job(case)
        ours = partial(_solved, case.deck)
        if job is None:
            yield Figure(f"{name}, ms", 1e3 * best_times(ours, repeats=3)[0], note="solve_bvp fails")
            continue
        times = best_times(ours, job, repeats=3)
        totals, solved = totals + times, solved + 1
        yield Figure(f"{name} / solve_bvp", times[0] / times[1], note=f"{1e3 * times[0]:.0f} ms")
    name = f"bvp / solve_bvp at six digits, total of the {solved} in {len(BOUNDARY)} that it solves"
    yield Figure(name, totals[0] / totals[1], at_most=1, note=f"{totals[0]:.2f} s")


def _solve_bvp_job(case: Boundary) -> Job | None:
    a, b = case.deck["domain"]["x"]
    near = np.geomspace(1e-5, 0.5, 40) * (b - a)  # so that the layers are judged too
    x = np.unique(np.concatenate([np.linspace(a, b, 201), a + near, b - near]))
    truth, ours = (
        _solved(case.deck | {"output": {"x": x.tolist()}, "tolerance": tolerance}).tables["solution"]["y"]
        for tolerance in (1e-9, SIX_DIGITS)
    )
    allowed = SIX_DIGITS * np.abs(truth).max()
    assert np.abs(ours - truth).max() <= allowed
    for nodes in 11, 101:
        mesh = np.linspace(a, b, nodes)
        for tolerance in 10.0 ** -np.arange(2, 9):
            job = partial(solve_bvp, case.rates, case.conditions, mesh, case.guess(mesh), **case.options)
            job = partial(job, tol=tolerance, max_nodes=MAX_NODES)
            if not (found := job()).success:
                break
            if np.abs(found.sol(x)[0] - truth).max() <= allowed:
                return job
    return None


def _initial_figures() -> Iterator[Figure]:
    totals = np.zeros(3)
    for name, case in INITIAL.items():
        times = best_times(partial(_solved, case.deck), *_solve_ivp_jobs(case), repeats=3)
        totals += times
        yield Figure(f"{name} / solve_ivp", times[0] / times[1], note=f"{1e3 * times[0]:.0f} ms")
    note = f"{totals[0]:.2f} s"
    yield Figure(
        "ivp / solve_ivp's fastest method at equal error, total", totals[0] / totals[1], 1, note=note
    )
    yield Figure("ivp / solve_ivp's fastest method at six digits, total", totals[0] / totals[2])


def _solve_ivp_jobs(case: Initial) -> list[Job]:
    """The quickest call that ends as near the truth as qlest does, and the quickest with six digits."""
    span = case.deck["domain"]["t"]
    stiff = case is not INITIAL["Arenstorf"]
    call = partial(solve_ivp, case.rates, span, np.array(case.start, dtype=float))
    # A closed orbit ends where it began.
    truth = call("Radau", rtol=1e-12, atol=1e-24).y[:, -1] if stiff else np.array(case.start)
    sizes = np.abs(truth) if stiff else np.ones(len(truth))
    ours = np.array([column[-1] for column in _solved(case.deck).tables["solution"].values()][1:])
    error = np.abs((ours - truth) / sizes).max()
    assert error <= SIX_DIGITS

    def loosest(method: str, allowed: float) -> Iterator[Job]:
        for tolerance in 10.0 ** -np.arange(5, 13.6, 0.25):
            job = partial(call, method, rtol=tolerance, atol=tolerance * np.minimum(sizes, 1))
            if np.abs((job().y[:, -1] - truth) / sizes).max() <= allowed:
                yield job
                return

    def quickest(allowed: float) -> Job:
        jobs = list(loosest("LSODA", allowed))
        if not (stiff and jobs):  # Radau is many times slower wherever LSODA is accurate enough
            jobs += loosest("Radau" if stiff else "DOP853", allowed)
        return min(jobs, key=lambda job: best_times(job, repeats=1))

    return [quickest(max(error, LUCK)), quickest(SIX_DIGITS)]


def _scaling_figures() -> Iterator[Figure]:
    """T16 has ten times the waves, and so ten times the mesh, at a tenth of its eps."""
    jobs = [partial(_solved, BOUNDARY["T16"].deck | {"constants": {"eps": eps}}) for eps in (1.1e-3, 1.1e-4)]
    times, intervals, peaks = best_times(*jobs, repeats=3), [], []
    for job in jobs:
        tracemalloc.start()
        intervals.append(job().values["intervals"])
        peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()
    sizes = f"{intervals[1]} intervals / {intervals[0]}"
    yield Figure(f"time, {sizes}", times[1] / times[0], at_most=ABOUT_TEN, note=f"{times[1]:.2f} s")
    yield Figure(f"memory, {sizes}", peaks[1] / peaks[0], at_most=ABOUT_TEN, note=f"{peaks[1]:.0f} MB")
