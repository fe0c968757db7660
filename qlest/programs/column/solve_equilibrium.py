"""Bubble points, dew points and the T-x-y table of a `column` deck."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from qlest.distillation.equilibrium import azeotropes, dew_liquid, splits
from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.programs.column.deck import ColumnSpec
from qlest.programs.column.mixture import Mixture
from qlest.programs.column.report import SPLIT_WARNING, by_component, lines
from qlest.report.layout import block
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome, Table

_HEADINGS = {"txy": "T-x-y table", "azeotropes": "Azeotropes", "bubble": "Bubble points", "dew": "Dew points"}


def solve_equilibrium(spec: ColumnSpec) -> Outcome:
    """Raises SolverError for a mixture that has no bubble or dew point."""
    mixture = spec.mixture
    equilibrium, pressure = mixture.equilibrium, mixture.pressure
    liquids: dict[str, Any] = {}
    if spec.txy:
        liquids["txy"] = _binary(np.linspace(0, 1, spec.txy))
        liquids["azeotropes"] = _binary(np.array(azeotropes(equilibrium, pressure)))
    liquids["bubble"] = np.array(spec.bubble)
    liquids["dew"] = np.array([dew_liquid(equilibrium, y, pressure) for y in spec.dew])
    liquids = {name: x for name, x in liquids.items() if x.size}
    tables = {name: _table(mixture, x) for name, x in liquids.items()}
    split = any(splits(equilibrium, x, pressure) for x in liquids.values())

    def text() -> Iterator[str]:
        for name, table in tables.items():
            yield from block(_HEADINGS[name], lines(table))

    return Outcome(
        tables=tables,
        text=text,
        panels=lambda: _panels(mixture, tables) if tables else [],
        warnings=[SPLIT_WARNING] * split,
    )


def _binary(first: Array) -> Array:
    return np.stack([first, 1 - first], axis=-1)


def _table(mixture: Mixture, x: Array) -> Table:
    k_values = mixture.equilibrium.bubble(x, mixture.pressure).k_values
    if (bad := np.flatnonzero(~np.isfinite(k_values).all(axis=-1))).size:
        cause = f"no bubble point was found for the liquid {', '.join(f'{part:.6g}' for part in x[bad[0]])}"
        raise SolverError(cause, "Check the constants, and that the pressure is well below the critical one.")
    return _points(mixture, x)


def _points(mixture: Mixture, x: Array) -> Table:
    temperature, k_values = mixture.equilibrium.bubble(x, mixture.pressure)
    table = {"T": mixture.units.reading(temperature)} if mixture.has_temperature else {}
    return table | by_component("x", mixture, x) | by_component("y", mixture, k_values * x)


def _panels(mixture: Mixture, tables: dict[str, Table]) -> list[Panel]:
    """A binary's whole curves, with the points that were asked for."""
    name = mixture.names[0]
    x, y = f"x_{name}", f"y_{name}"
    points = {_HEADINGS[key].lower(): table for key, table in tables.items() if key != "txy"}
    curve = [_points(mixture, _binary(np.linspace(0, 1, 201)))] if len(mixture.names) == 2 else []
    series = [Series("equilibrium", c[x], c[y]) for c in curve] + [Series("y = x", [0, 1], [0, 1], "dashed")]
    series += [Series(label, table[x], table[y], "points") for label, table in points.items()]
    panels = [Panel(f"{name} in the liquid", f"{name} in the vapour", series)]
    if mixture.has_temperature:
        series = [
            Series(label, c[key], c["T"]) for c in curve for label, key in (("liquid", x), ("vapour", y))
        ]
        series += [Series(k, t[y if k.startswith("dew") else x], t["T"], "points") for k, t in points.items()]
        panels.insert(0, Panel(f"mole fraction of {name}", f"T ({mixture.units.temperature})", series))
    return panels
