"""A stiff reaction network of 500 states: beside SciPy's solvers, and what a fit of it costs.

The network is synthetic. SciPy gets its rates in NumPy, its exact sparse Jacobian, the size of each state,
and the loosest tolerance that is found, knowing the answer, to be accurate enough.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from bench_ode import LUCK, SIX_DIGITS
from scipy.integrate import solve_ivp
from scipy.sparse import csr_array
from timing import Figure, forget_formulas, processor_times

import qlest

STATES, HUBS, RATE_CONSTANTS = 500, 20, 50
TIMES = np.array([1, 3, 10, 30, 100, 200, 400, 600, 800, 1000.0])
MEASURED = (25, 60, 150, 400)


class Network(NamedTuple):
    """Reaction r is left[r] + hub[r] <-> product[r], with the constants numbered `on[r]` and `off[r]`."""

    left: np.ndarray
    hub: np.ndarray
    product: np.ndarray
    on: np.ndarray
    off: np.ndarray
    constants: np.ndarray
    start: np.ndarray


def network(states: int) -> Network:
    """A few abundant proteins bind in turn to a tree of complexes, at rates that span six decades."""
    random, product = np.random.default_rng(0), np.arange(HUBS, states)
    left = np.where(product < 2 * HUBS, product % HUBS, product // 2)
    hub = (left + random.integers(1, HUBS, len(product))) % HUBS
    kind = random.integers(RATE_CONSTANTS // 2, size=len(product))
    speeds = np.repeat(10 ** random.uniform(-2, 4, RATE_CONSTANTS // 2), 2)
    constants = speeds * 10 ** random.uniform(-0.5, 0.5, RATE_CONSTANTS)
    start = np.append(random.uniform(1, 10, HUBS), np.zeros(len(product)))
    return Network(left, hub, product, 2 * kind, 2 * kind + 1, constants, start)


def model(net: Network) -> dict[str, Any]:
    """The keys that an `ivp` deck and a `fit` deck share."""
    terms, fluxes = ["0"] * len(net.start), []
    for r, (a, b, c, on, off) in enumerate(zip(*net[:5], strict=True)):
        fluxes.append(f"v{r} = k{on}*x{a}*x{b} - k{off}*x{c}")
        for state, sign in (a, "-"), (b, "-"), (c, "+"):
            terms[state] += f" {sign} v{r}"
    return {
        "domain": {"t": [0, TIMES[-1].item()]},
        "equations": [*(f"x{i}' = {rate}" for i, rate in enumerate(terms)), *fluxes],
        "conditions": [f"x{i}(0) = {value}" for i, value in enumerate(net.start.tolist())],
    }


def by_qlest(net: Network) -> np.ndarray:
    forget_formulas()
    constants = {f"k{j}": value for j, value in enumerate(net.constants.tolist())}
    deck = model(net) | {"program": "ivp", "constants": constants, "output": {"t": TIMES.tolist()}}
    table = qlest.solve(deck).sections[0].tables["solution"]
    return np.array([table[f"x{i}"] for i in range(len(net.start))])


def by_scipy(net: Network, method: str, tolerance: float, sizes: np.ndarray) -> np.ndarray:
    n, m, on, off = len(net.start), len(net.left), net.constants[net.on], net.constants[net.off]
    states, reactions = np.concatenate(net[:3]), np.tile(np.arange(m), 3)
    stoichiometry = csr_array((np.repeat([-1.0, -1.0, 1.0], m), (states, reactions)), (n, m))

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        return stoichiometry @ (on * y[net.left] * y[net.hub] - off * y[net.product])

    def jacobian(t: float, y: np.ndarray) -> Any:
        slopes = np.concatenate([on * y[net.hub], on * y[net.left], -off])
        return (stoichiometry @ csr_array((slopes, (reactions, states)), (m, n))).tocsc()

    span, absolute = (0, TIMES[-1]), tolerance * sizes
    return solve_ivp(rates, span, net.start, method, TIMES, rtol=tolerance, atol=absolute, jac=jacobian).y


def figures(reference: Path | None) -> Iterator[Figure]:
    net = network(STATES)
    sizes = np.abs(found := by_qlest(net)).max(axis=1)
    truth = by_scipy(net, "Radau", 1e-11, sizes)

    def error(rows: np.ndarray) -> float:
        return float((np.abs(rows - truth) / sizes[:, None]).max())

    def loosest(method: str, allowed: float) -> Callable[[], object]:
        jobs = (partial(by_scipy, net, method, tolerance, sizes) for tolerance in 10.0 ** -np.arange(4, 14))
        return next(job for job in jobs if error(job()) <= allowed)

    own = error(found)
    yield Figure("500 states, ivp: error over each state's size", own, at_most=SIX_DIGITS)
    for what, allowed in ("at equal error", max(own, LUCK)), ("asked for only six digits", SIX_DIGITS):
        jobs = (loosest(method, allowed) for method in ("BDF", "Radau"))
        ours, bdf, radau = processor_times(partial(by_qlest, net), *jobs, repeats=2)
        note = f"{ours:.2f} s; BDF {bdf:.2f} s, Radau {radau:.2f} s"
        yield Figure(f"ivp / SciPy's faster sparse solver, {what}", ours / min(bdf, radau), note=note)
    small, large = processor_times(*(partial(by_qlest, network(n)) for n in (250, 1000)), repeats=2)
    yield Figure("1000 states over 250", large / small, at_most=8, note=f"{large:.2f} s")
    yield from _fit_figures(net, truth[list(MEASURED)], ours)


def _fit_figures(net: Network, readings: np.ndarray, solve_time: float) -> Iterator[Figure]:
    """The readings have 2% of noise, and every rate constant starts up to a fifth off."""
    random, names = np.random.default_rng(1), [f"x{i}" for i in MEASURED]
    sigmas = 0.02 * readings.max(axis=1)
    noisy = readings.T + sigmas * random.standard_normal(readings.T.shape)
    starts = (net.constants * 1.2 ** random.uniform(-1, 1, RATE_CONSTANTS)).tolist()
    deck = model(net) | {
        "program": "fit",
        "parameters": {
            f"k{j}": {"start": start, "min": start / 2, "max": start * 2, "scale": "log"}
            for j, start in enumerate(starts)
        },
        "data": {"columns": ["t", *names], "rows": np.column_stack([TIMES, noisy]).tolist()},
        "sigma": dict(zip(names, sigmas.tolist(), strict=True)),
    }
    found: list[Any] = []
    (time,) = processor_times(lambda: found.append(qlest.solve(deck).sections[0].values), repeats=1)
    note = f"{time:.1f} s, {found[0]['iterations']} iterations"
    yield Figure("a fit of its 50 rate constants, time over that ivp's", time / solve_time, note=note)
    at_truth = float((((noisy - readings.T) / sigmas) ** 2).sum())
    yield Figure("its sum of squares over that of the true constants", found[0]["ssr"] / at_truth, at_most=1)
