"""Algebraic equations and delays, beside the SciPy scripts that one would write for them.

Akzo Nobel and Robertson are from Mazzia and Magherini's test set (2008); SciPy gets them with the algebraic
unknown removed by hand. The delay equation is Mackey and Glass's (1977). qlest's time covers reading,
compiling and confirming. SciPy's covers one call, at the loosest tolerance that is found to be as accurate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from math import sqrt
from pathlib import Path
from typing import Any

import numpy as np
from bench_ode import LUCK
from scipy.integrate import solve_ivp
from timing import Figure, forget_formulas, processor_times

import qlest

Script = Callable[[str, float], Any]  # from a method and a tolerance to the state at the end

AKZO = [
    "r1 = 18.7*a^4*sqrt(b)",
    "r2 = 0.58*c*d",
    "r3 = 0.58/34.4*a*e",
    "r4 = 0.09*a*d^2",
    "r5 = 0.42*f^2*sqrt(b)",
    "a' = -2*r1 + r2 - r3 - r4",
    "b' = -r1/2 - r4 - r5/2 + 3.3*(0.9/737 - b)",
    "c' = r1 - r2 + r3",
    "d' = -r2 + r3 - 2*r4",
    "e' = r2 - r3 + r5",
    "0 = 115.83*a*d - f",
]
ROBERTSON = ["a' = -0.04*a + 1e4*b*c", "b' = 0.04*a - 1e4*b*c - 3e7*b^2", "a + b + c = 1"]
MACKEY_GLASS = ["a' = 0.2*a(t - 17)/(1 + a(t - 17)^10) - 0.1*a"]


def _akzo(t: float, y: Any) -> list[float]:
    a, b, c, d, e = y.tolist()
    root = sqrt(max(b, 0))
    r1, r2, r3, r4 = 18.7 * a**4 * root, 0.58 * c * d, 0.58 / 34.4 * a * e, 0.09 * a * d * d
    r5, inflow = 0.42 * (115.83 * a * d) ** 2 * root, 3.3 * (0.9 / 737 - b)
    return [
        r2 - 2 * r1 - r3 - r4,
        inflow - r1 / 2 - r4 - r5 / 2,
        r1 - r2 + r3,
        r3 - r2 - 2 * r4,
        r2 - r3 + r5,
    ]


def _robertson(t: float, y: Any) -> list[float]:
    a, b = y.tolist()
    back = 1e4 * b * (1 - a - b)
    return [back - 0.04 * a, 0.04 * a - back - 3e7 * b * b]


def _reduced(rates: Any, end: float, start: list[float], sizes: Any, method: str, tolerance: float) -> Any:
    return solve_ivp(rates, (0, end), start, method, rtol=tolerance, atol=tolerance * sizes).y[:, -1]


def _method_of_steps(end: float, start: list[float], method: str, tolerance: float) -> Any:
    def rates(t: float, y: Any) -> Any:
        old = past(t - 17)[0] if past else start[0]
        return [0.2 * old / (1 + old**10) - 0.1 * y[0]]

    past, y = None, start
    for t in np.arange(0, end, 17):
        span = t, min(t + 17, end)
        found = solve_ivp(rates, span, y, method, rtol=tolerance, atol=tolerance, dense_output=True)
        past, y = found.sol, found.y[:, -1]
    return y


def figures(reference: Path | None) -> Iterator[Figure]:
    for name, equations, rates, end, start in (
        ("Akzo Nobel", AKZO, _akzo, 180, [0.444, 0.00123, 0, 0.007, 0]),
        ("Robertson", ROBERTSON, _robertson, 4e5, [1, 0]),
    ):
        truth = _reduced(rates, end, start, 1e-10, "Radau", 1e-13)
        script = partial(_reduced, rates, end, start, truth)
        ours = partial(_solved, equations, end, start)
        yield _compared(f"{name} / Radau on the reduced form", ours, script, truth, ["Radau"], at_most=1)
        yield _compared(f"{name} / LSODA on the reduced form", ours, script, truth, ["LSODA"])
    script, ours = partial(_method_of_steps, 300, [1.2]), partial(_solved, MACKEY_GLASS, 300, [1.2])
    methods = ["DOP853", "LSODA"]
    yield _compared(
        "Mackey-Glass / method of steps", ours, script, script("DOP853", 3e-14), methods, at_most=1
    )


def _solved(equations: list[str], end: float, start: list[float]) -> Any:
    forget_formulas()
    names = "abcde"[: len(start)]
    conditions = [f"{name}(0) = {value}" for name, value in zip(names, start, strict=True)]
    model = {"domain": {"t": [0, end]}, "equations": equations, "conditions": conditions}
    solution = qlest.solve({"program": "ivp", **model, "output": {"t": [end]}}).sections[0].tables["solution"]
    return np.array([solution[name][0] for name in names])


def _compared(
    name: str,
    ours: Callable[[], Any],
    script: Script,
    truth: Any,
    methods: list[str],
    at_most: float | None = None,
) -> Figure:
    error, jobs = np.abs(ours() / truth - 1).max(), []
    for method in methods:
        tried = (partial(script, method, tolerance) for tolerance in 10.0 ** -np.arange(4, 13.6, 0.25))
        jobs.append(next(job for job in tried if np.abs(job() / truth - 1).max() <= max(error, LUCK)))
    own, *theirs = processor_times(ours, *jobs)
    return Figure(
        f"{name}, at equal error", own / min(theirs), at_most, note=f"{1e3 * own:.0f} ms, error {error:.0E}"
    )
