"""Skogestad's column A against a plain SciPy script, and the cost of ten times the trays."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from timing import Figure, best_times

import qlest

REFLUX, BOILUP = 2.70629, 3.20629
HEXANE_HEPTANE = {
    "components": {
        "hexane": {"antoine": [9.00139, 1170.875, -48.833], "cp": [19]},
        "heptane": {"antoine": [9.02023, 1263.909, -56.718], "cp": [22]},
    },
    "antoine": {"form": "log10", "pressure": "Pa", "temperature": "K"},
    "units": {"pressure": "atm", "cp": "R"},
    "pressure": 1,
    "efficiency": 0.7,
}


def figures(reference: Path | None) -> Iterator[Figure]:
    ours = qlest.solve(column_a(39)).sections[0].values["xD_light"]
    assert all(abs(script(method) - ours) < 1e-6 for method in ("LSODA", "BDF"))
    solved, *scripts = best_times(
        lambda: qlest.solve(column_a(39)), lambda: script("LSODA"), lambda: script("BDF"), repeats=7
    )
    name = "column A to steady state / the faster solve_ivp script"
    yield Figure(name, solved / min(scripts), at_most=1, note=f"{1e3 * solved:.0f} ms")
    for name, deck in ("steady state", column_a), ("step response", step), ("batch, energy balance", batch):
        short, tall = best_times(
            lambda deck=deck: qlest.solve(deck(39)), lambda deck=deck: qlest.solve(deck(390)), repeats=2
        )
        yield Figure(f"390 trays / 39 trays: {name}", tall / short, at_most=20, note=f"{tall:.2f} s")


def column_a(trays: int) -> dict:
    return {
        "program": "column",
        "components": {"light": {"volatility": 1.5}, "heavy": {"volatility": 1}},
        "trays": trays,
        "holdup": {"still": 0.5, "tray": 0.5, "drum": 0.5},
        "weir": {"time_constant": 0.063},
        "level_control": {"drum": 10, "still": 10},
        "feed": {"stage": (trays + 1) // 2, "rate": 1, "composition": [0.5, 0.5]},
        "reflux": REFLUX,
        "boilup": BOILUP,
    }


def step(trays: int) -> dict:
    return column_a(trays) | {"phases": [{"feed": {"rate": 1.1}, "until": {"time": 500}}]}


def batch(trays: int) -> dict:
    return HEXANE_HEPTANE | {
        "program": "column",
        "trays": trays,
        "holdup": {"still": 100, "tray": 0.1, "drum": 2},
        "charge": [0.5, 0.5],
        "duty": 300,
        "phases": [{"reflux": "total", "until": {"time": 10}}, {"reflux_ratio": 3, "until": {"amount": 20}}],
    }


def script(method: str) -> float:
    """Column A as one would write it, marched from a uniform start until the purity has six digits."""
    nominal = np.where(np.arange(1, 40) <= 20, REFLUX + 1, REFLUX)

    def rates(t: float, state: np.ndarray) -> np.ndarray:
        x, m = state[:41], state[41:]
        y = 1.5 * x[:-1] / (1 + 0.5 * x[:-1])
        down = np.append(nominal + (m[1:-1] - 0.5) / 0.063, REFLUX)
        bottoms, distillate = 0.5 + 10 * (m[[0, -1]] - 0.5)
        dm = -np.diff(np.concatenate(([-bottoms], BOILUP - down, [distillate])))
        dmx = -np.diff(np.concatenate(([-bottoms * x[0]], BOILUP * y - down * x[1:], [distillate * x[-1]])))
        dm[20] += 1
        dmx[20] += 0.5
        return np.concatenate(((dmx - x * dm) / m, dm))

    return solve_ivp(rates, (0, 5000), np.full(82, 0.5), method, rtol=1e-6, atol=1e-9).y[40, -1]
