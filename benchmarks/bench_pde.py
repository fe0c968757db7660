"""The drying fit against SciPy scripts on the same grid, and the cost of a march against its size."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.sparse import diags_array
from timing import ROOT, Figure, best_times, forget_formulas, processor_times

import qlest
from qlest.errors import Place
from qlest.formula.parser import Source
from qlest.model.pde.evolution import read_evolution
from qlest.model.pde.quantities import quantities
from qlest.model.scope import Scope
from qlest.numerics.grading import even
from qlest.solvers.pde.march import Marcher
from qlest.solvers.pde.probes import Points
from qlest.solvers.pde.semidiscrete import Settings

DECK = yaml.safe_load((ROOT / "decks/kallianpur-1978/drying.yaml").read_text(encoding="utf-8"))
TRUTH = np.array([0.05, 2.6, 6])
INTERVALS = 48
GAUSS = 0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3)
BOUNDS = np.log([[0.005, 1.05, 2], [0.9, 10, 40]])
STARTS = list(itertools.product((0.02, 0.1, 0.3), (1.5, 2.3, 4), (3, 8, 20)))
# Ten times the work, and a tenth more for the noise of timing.
ABOUT_TEN = 11


def figures(reference: Path | None) -> Iterator[Figure]:
    yield from _against_scipy()
    # The thesis's method has the error of its fixed grid.
    for name, method, error in ("drying", "auto", 2e-3), ("drying by Crank-Nicolson", "crank-nicolson", 3e-3):
        starts = (dict(zip(DECK["parameters"], start, strict=True)) for start in STARTS)
        reached = sum(np.allclose(_estimates(method=method, parameters=s), TRUTH, rtol=error) for s in starts)
        yield Figure(f"{name}, starts that reach the optimum", reached, at_least=len(STARTS))
    base, wider, longer = best_times(_march(2000, 2), _march(20_000, 2), _march(2000, 20), repeats=3)
    for what, seconds in ("nodes", wider), ("time, and so steps", longer):
        name = f"march, ten times the {what} / 2000 nodes"
        yield Figure(name, seconds / base, at_most=ABOUT_TEN, note=f"{seconds:.2f} s")


def _against_scipy() -> Iterator[Figure]:
    """Each script gets the loosest tolerance at which its estimates are as close to the grid's own optimum
    as qlest's are, or within 1e-4 of it if that is easier.
    """
    exact = _script("LSODA", 1e-11)
    error = np.abs(_estimates(intervals=INTERVALS) / exact - 1).max()
    for method, target in ("BDF", 5), ("LSODA", 3):
        ladder = 10.0 ** -np.arange(4, 11)
        rtol = next(r for r in ladder if np.abs(_script(method, r) / exact - 1).max() <= max(error, 1e-4))
        ours, theirs = processor_times(_afresh, lambda m=method, r=rtol: _script(m, r), repeats=9)
        note = f"{theirs:.2f} s at rtol {rtol:.0e} / {ours:.2f} s; qlest's estimates are within {error:.0e}"
        name = f"drying fit on {INTERVALS} intervals, least_squares + banded {method} / qlest"
        yield Figure(name, theirs / ours, at_least=target, note=note)


def _afresh() -> None:
    forget_formulas()
    _estimates(intervals=INTERVALS)


def _estimates(**changes: Any) -> Any:
    return qlest.solve(DECK | changes).sections[0].tables["parameters"]["estimate"]


def _script(method: str, rtol: float) -> Any:
    """What a careful user would write: the same fluxes, the Jacobian's pattern, logarithms and bounds."""
    x, t, data = np.transpose(DECK["data"]["rows"])
    times, when = np.unique(t, return_inverse=True)
    nodes = np.rint(x * INTERVALS).astype(int) - 1
    volumes = np.append(np.ones(INTERVALS - 1), 0.5) / INTERVALS**2
    pattern = diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(INTERVALS, INTERVALS))
    band = {"jac_sparsity": pattern} if method == "BDF" else {"lband": 1, "uband": 1}
    y, flux = np.zeros(INTERVALS + 1), np.zeros(INTERVALS + 1)

    def rates(_: float, inner: Any, alpha: float, beta: float, gamma: float) -> Any:
        y[1:] = inner
        rise = y[1:] - y[:-1]
        c = alpha + (1 - alpha) / (1 + (beta * np.maximum(1 - y[:-1] - GAUSS * rise, 0)) ** gamma)
        flux[:-1] = 0.5 * (c[0] + c[1]) * rise
        return (flux[1:] - flux[:-1]) / volumes

    def residuals(logs: Any) -> Any:
        options = {"t_eval": times, "args": tuple(np.exp(logs)), "rtol": rtol, "atol": rtol, **band}
        return solve_ivp(rates, (0, times[-1]), np.ones(INTERVALS), method, **options).y[nodes, when] - data

    start = np.log(list(DECK["parameters"].values()))
    return np.exp(least_squares(residuals, start, bounds=BOUNDS, xtol=1e-5).x)


def _march(intervals: int, periods: int) -> Callable[[], object]:
    """One march on a given mesh, which no deck can ask for."""
    place = Place("benchmark")
    equations = [Source("u_t = div((1 + u^2)*u_x)", place)]
    conditions = [Source(c, place) for c in ("u(x, 0) = 0", "u(0, t) = sin(2*pi*t)^3", "u_x(1, t) = 0")]
    marcher = Marcher(
        read_evolution(equations, conditions, Scope({"x": (0, 1), "t": (0, periods)}), "slab", place)
    )
    settings = Settings(even(np.array([0.0, 1.0]), intervals).mesh(), 1e-4, np.ones(1), np.inf)
    probes, points = (
        marcher.probes(quantities(marcher.problem)),
        Points(np.ones(1), np.full(1, float(periods))),
    )
    return lambda: marcher.march(probes, points, np.empty(0), settings)
