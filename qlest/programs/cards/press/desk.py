"""The small calculations of the 1976 wet-press report: Tables III and IV, and the driver of TRI."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qlest.deck.kinds import Group
from qlest.errors import DeckError, SolverError
from qlest.formula.compiler import for_arrays
from qlest.formula.tree import Expr
from qlest.numerics.arrays import Array
from qlest.numerics.linear import SingularError, solve_tridiagonal
from qlest.programs.cards.press.compressibility import check_law, read_compressibility
from qlest.programs.cards.press.mat import require
from qlest.programs.cards.press.record import Pressing, read_pressing
from qlest.programs.cards.press.report import inertia_report, real, static_report
from qlest.report.layout import NOISE, denoised
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome


class Static(NamedTuple):
    pressing: Pressing
    thickness: Expr | None  # in the stress u; None if the table gives it
    notes: tuple[str, ...] = ()  # on a table of the compressibility


def read_inertia(values: Group) -> Pressing:
    """The record, which must hold the measured load."""
    require(values, "`calculation: inertia`", "load")
    return read_pressing(values, ("P_measured",))


def inertia(pressing: Pressing) -> Outcome:
    """The load on the mat is the load on the piston, less what accelerates the piston."""
    names = ("t", "P_measured", "thickness", "velocity", "acceleration", "P")
    table = {name: pressing[name] for name in names}
    table["ratio"] = _ratio(table["P"], table["P_measured"])
    t = table["t"]
    series = [Series("corrected", t, table["P"]), Series("measured", t, table["P_measured"], "points")]
    return Outcome(
        tables={"solution": table},
        text=lambda: inertia_report(table, pressing),
        panels=lambda: [Panel("t (s)", "load (dyn/cm2)", series)],
    )


def read_static(values: Group) -> Static:
    """The record, and the thickness at rest unless the record gives it."""
    purpose = "`calculation: static`"
    require(values, purpose, "load")
    pressing = read_pressing(values)
    if pressing.has("static_thickness"):
        return Static(pressing, None)
    require(values, purpose, "basis_weight", "compressibility")
    pressing.refuse(pressing["P"] < 0, "the load is negative", "A mat has no static thickness under tension.")
    law = read_compressibility(values)
    check_law(values, law, pressing["P"][~np.isnan(pressing["P"])])
    return Static(pressing, values["basis_weight"] / law.density, law.notes)


def static(spec: Static) -> Outcome:
    """The thickness at rest under each load, against the one measured in motion. Changes count from the
    first measured thickness."""
    t, load, measured = (spec.pressing[name] for name in ("t", "P", "thickness"))
    at_rest = (
        for_arrays([spec.thickness], "u")(load)[0] if spec.thickness else spec.pressing["static_thickness"]
    )
    first = measured[np.isfinite(measured).argmax()]
    table = {
        "t": t,
        "P": load,
        "thickness": measured,
        "static_thickness": at_rest,
        "ratio": at_rest / measured,
        "change": first - measured,
        "static_change": first - at_rest,
        "change_ratio": _ratio(first - measured, first - at_rest),
    }
    series = [Series("static", t, at_rest)]
    series += [Series("measured", t, measured, "points")] if spec.pressing.has("thickness") else []
    return Outcome(
        tables={"solution": table},
        text=lambda: static_report(table, spec.pressing, spec.notes),
        panels=lambda: [Panel("t (s)", "thickness (cm)", series)],
    )


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom == 0, np.nan, bottom)


def read_system(values: Group) -> Array:
    """The rows A, B, C and R. The first A and the last C lie outside the matrix."""
    require(values, "`calculation: tridiagonal`", "system")
    table = values["system"].read(tuple("ABCR"))
    system = np.array([table.values[name] for name in "ABCR"])
    system[0, 0] = system[2, -1] = 0
    if (empty := np.isnan(system).any(axis=0)).any():
        remedy = "Only the first A and the last C may be left out."
        raise DeckError("the row lacks a value", remedy, table.place(int(empty.argmax())))
    return system


def tridiagonal(system: Array) -> Outcome:
    """The driver of TRI."""
    lower, diagonal, upper, right = system
    try:
        x = solve_tridiagonal(lower[1:], diagonal, upper[:-1], right)
    except SingularError:
        raise SolverError("the system has no single solution", "Check the rows of `system`.") from None
    if not np.isfinite(x).all():
        raise SolverError("the solution has overflowed", "Scale the rows of `system`.")
    i = np.arange(1, len(x) + 1)
    return Outcome(
        tables={"solution": {"i": i, "x": x}},
        text=lambda: ["", *(f"    {real(value)}" for value in denoised(x, NOISE * np.abs(x).max()))],
        panels=lambda: [Panel("i", "x", [Series("x", i, x, "points")])],
    )
