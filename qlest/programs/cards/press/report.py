"""The printout of EXPL and CN1, and Tables III to V of the 1976 wet-press report."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import Array
from qlest.programs.cards.press.deck import Compression
from qlest.programs.cards.press.record import Pressing
from qlest.report.layout import MISSING, block, denoised, fixed, general, printable, scientific, wrapped

Columns = Mapping[str, Array]

MARGIN = " " * 4
# The hydraulic pressure is the load less the stress. Below this share of the load, its digits are noise.
PRESSURE_FLOOR = 1e-7
_CN_PROGRAMS = {"davies": "CN1", "carroll": "CN2", "measured": "CN3"}


class _Column(NamedTuple):
    heading: Sequence[str]  # the quantity, which one it is, and the unit
    values: Array
    show: Callable[[float], str]


def real(value: float) -> str:
    """Fortran's E15.7: `0.1234567E+03`."""
    if not math.isfinite(value):
        return scientific(value, width=15)
    mantissa, exponent = f"{abs(value):.6e}".split("e")
    sign = "-" if value < 0 else ""
    return f"{sign}0.{mantissa.replace('.', '')}E{int(exponent) + bool(value):+03d}".rjust(15)


def report(spec: Compression, tables: Mapping[str, Columns]) -> Iterator[str]:
    """Of a compression: the programs' printout, or Table V."""
    if spec.report == "full":
        yield from _echo(spec)
        yield from _blocks(spec, tables["history"], tables["solution"])
        yield from _summary(tables["history"])
    else:
        yield from _wet_table(tables.get("comparison", tables["history"]))
    yield from _notes(spec.pressing, spec.mat.compressibility.notes)


def _line(*fields: float) -> str:
    return MARGIN + (" " * 5).join(f"{f:5d}" if isinstance(f, int) else real(f) for f in fields)


def _echo(spec: Compression) -> Iterator[str]:
    mat = spec.mat

    def card(*names: str) -> str:
        return _line(*(float(mat.constants[name]) for name in names if name in mat.constants))

    program = "EXPL" if spec.method == "explicit" else _CN_PROGRAMS[mat.resistance]
    yield from ("", f"{MARGIN}PROGRAM {program}, {mat.resistance.upper()} RESISTANCE")
    yield from block(
        f"{MARGIN}DATA FOR MAIN PROGRAM", ["", _line(spec.intervals, spec.report_every, spec.steps)]
    )
    if program == "EXPL" and mat.resistance == "davies":
        yield _line(spec.initial_stress, spec.lam, mat.constants["coeff"])
        yield card("param", "N", "b", "c0")
        yield card("M", "rho") + " " + _line(spec.basis_weight)
    else:
        yield _line(spec.initial_stress, spec.lam, spec.basis_weight, spec.tolerance)
        cards = card("N", "c0", "M", "rho"), card("b", "coeff", "param", "mu", "Sv")
        yield from block(f"{MARGIN}DATA FOR SUBPROGRAM SWIFT", ["", *cards])
        if mat.permeability:
            yield f"{MARGIN}  K = {printable(mat.permeability)}"
    if mat.compressibility.description:
        yield f"{MARGIN}  c = {mat.compressibility.description}"
    if not spec.pressing:
        yield from block(f"{MARGIN}DATA FOR SUBPROGRAM FNCT", ["", _line(spec.load.x[-1], spec.load.y[-1])])


def _blocks(spec: Compression, history: Columns, solution: Columns) -> Iterator[str]:
    names = ("u",) if spec.method == "explicit" else ("solids_fraction", "u")
    nodes = np.column_stack([solution[name] for name in names]).reshape(-1, spec.intervals + 1, len(names))
    for i, step in enumerate(history["step"].tolist()):
        if i < 2:
            yield from ("", "", MARGIN + ("INITIAL STATE", "REPORTS AT EQUAL INTERVALS")[i])
        yield from ("", _line(step, history["t"][i], history["thickness"][i], history["water"][i]), "")
        yield from (_line(number, *node) for number, node in enumerate(nodes[i].tolist(), 1))


def _summary(history: Columns) -> Iterator[str]:
    """Not in the originals, which never print the hydraulic pressure."""
    columns = [
        _Column(("step", ""), history["step"], str),
        _Column(("time", "s"), history["t"], scientific),
        _Column(("load", "dyn/cm2"), history["P"], scientific),
        _Column(("thickness", "cm"), history["thickness"], scientific),
        _Column(("water", "cm3/cm2"), history["water"], scientific),
        _Column(("hydraulic pressure", "dyn/cm2"), _hydraulic_pressure(history), lambda p: scientific(p, 4)),
    ]
    yield ""
    yield from _table("SUMMARY", columns)


def _hydraulic_pressure(table: Columns) -> Array:
    return denoised(table["hydraulic_pressure"], PRESSURE_FLOOR * table["P"])


def _wet_table(table: Columns) -> Iterator[str]:
    """Table V. A column of measurements is left out if it has none."""
    blank = np.full(len(table["t"]), np.nan)
    load, thickness, pressure = (
        table.get(f"{name}_measured", blank) for name in ("P", "thickness", "hydraulic_pressure")
    )
    three, four = _digits(3), _digits(4)
    columns = [
        _Column(("t", "", "ms"), table["t"] * 1e3, _distinguishing(table["t"] * 1e3)),
        _Column(("P", "meas.", "1E6 dyn/cm2"), load / 1e6, three),
        _Column(("P", "corr.", "1E6 dyn/cm2"), table["P"] / 1e6, three),
        _Column(("L", "meas.", "cm"), thickness, four),
        _Column(("L", "pred.", "cm"), table["thickness"], four),
        _Column(("p", "meas.", "1E5 dyn/cm2"), pressure / 1e5, three),
        _Column(("p", "pred.", "1E5 dyn/cm2"), _hydraulic_pressure(table) / 1e5, three),
    ]
    return _table("COMPRESSION OF WET MAT", columns)


def inertia_report(table: Columns, pressing: Pressing) -> Iterator[str]:
    """Table III."""
    four = _digits(4)
    corrected = "given" if "P" in pressing.source.values else "corr."
    columns = [
        _Column(("t", "", "ms"), table["t"] * 1e3, general),
        _Column(("P", "meas.", "1E6 dyn/cm2"), table["P_measured"] / 1e6, four),
        _Column(("L", "meas.", "cm"), table["thickness"], four),
        _Column(("dL/dt", "", "cm/s"), table["velocity"], general),
        _Column(("d2L/dt2", "", "cm/s2"), table["acceleration"], general),
        _Column(("P", corrected, "1E6 dyn/cm2"), table["P"] / 1e6, four),
        _Column((f"P {corrected}/", "P meas.", ""), table["ratio"], _digits(3)),
    ]
    yield from _table("PRESSURE CORRECTION", columns)
    yield from _notes(pressing)


def static_report(table: Columns, pressing: Pressing, notes: Sequence[str]) -> Iterator[str]:
    """Table IV."""
    decimals = _decimals(np.nanmax(table["static_thickness"]), 4)

    def length(value: float) -> str:
        return fixed(value, decimals)

    def ratio(value: float) -> str:
        return fixed(value, 3)

    static = "given" if pressing.has("static_thickness") else "calc."
    columns = [
        _Column(("t", "", "ms"), table["t"] * 1e3, general),
        _Column(("L", "meas.", "cm"), table["thickness"], length),
        _Column(("L", static, "cm"), table["static_thickness"], length),
        _Column((f"L {static}/", "L meas.", ""), table["ratio"], ratio),
        _Column(("dL", "meas.", "cm"), table["change"], length),
        _Column(("dL", "calc.", "cm"), table["static_change"], length),
        _Column(("dL meas./", "dL calc.", ""), table["change_ratio"], ratio),
    ]
    yield from _table("COMPARISON OF DYNAMIC AND STATIC COMPRESSION", columns)
    yield from _notes(pressing, notes)


def _table(heading: str, columns: Sequence[_Column]) -> Iterator[str]:
    cells = [[*c.heading, *map(c.show, c.values.tolist())] for c in columns if not np.isnan(c.values).all()]
    widths = [max(map(len, column)) for column in cells]
    rows = (zip(row, widths, strict=True) for row in zip(*cells, strict=True))
    return block(
        MARGIN + heading, ["", *("".join(MARGIN + cell.rjust(n) for cell, n in row) for row in rows)]
    )


def _notes(pressing: Pressing | None, others: Sequence[str] = ()) -> Iterator[str]:
    for note in (*(pressing.notes if pressing else ()), *others):
        yield from ("", *wrapped(note, "NOTE: "))


def _decimals(value: float, digits: int) -> int:
    """The decimals that show so many digits of the value."""
    return max(0, digits - 1 - int(f"{value:.{digits - 1}e}".partition("e")[2] or 0))


def _digits(count: int) -> Callable[[float], str]:
    return lambda value: (
        MISSING if value != value else fixed(value, _decimals(value, count)) if value else "0"
    )


def _distinguishing(times: Array) -> Callable[[float], str]:
    """The table's three digits, or as many as tell its times apart."""
    distinct = np.unique(times).tolist()
    shows = map(_digits, range(3, 16))
    return next((show for show in shows if len(set(map(show, distinct))) == len(distinct)), repr)
