"""DE-2's printout, and the tables of its test programs d-211, d-212 and d-224 to d-226."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qlest.numerics.arrays import Array
from qlest.programs.cards.kjaer.bessel_series import KJAER_ROOTS, BesselSeries
from qlest.programs.cards.kjaer.de2_deck import De2
from qlest.programs.cards.kjaer.papadeq import PER_CENT, Station
from qlest.report.layout import block, fixed, general, gier, in_rows
from qlest.report.marks import added

LABEL_WIDTH = 55
PER_LINE = 8
_METHOD_NUMBERS = {"explicit": 1, "implicit": 2}


def shown(station: Station) -> dict[str, Array]:
    """The profiles in the units of the report."""
    return {"t": station.t, "t0": station.t0, "z": PER_CENT * station.z}


def printed_names(spec: De2) -> list[str]:
    """The original prints t0 only with cooling tubes, and z only if it diffuses."""
    return [name for name, wanted in (("t", True), ("t0", spec.bed.lambda1), ("z", spec.bed.gamma)) if wanted]


def report(
    spec: De2, previous: De2 | None, stations: Sequence[Station], values: Mapping[str, Any] | None
) -> Iterator[str]:
    """`values` is None if the march failed."""
    if spec.report == "full":
        yield from _echo(spec, previous if previous and previous.report == "full" else None)
        yield from _stations(spec, stations)
    else:
        yield from _node_table(spec, stations) if spec.report == "nodes" else _grid_table(spec, stations)
    if values is None:
        yield from ("", "Calculation trouble")
        return
    if spec.report == "full":
        means = (f"{name}:{_value(values[f'mean_{name}'])}" for name in printed_names(spec))
        yield from block("Radial mean values:", ["", "     ".join(means)])
        if "max_iterations" in values:
            yield from ("", f"Maximum number of iterations:{values['max_iterations']:5d}")
    if "wall_error" in values:
        axis, wall = (fixed(values[name], 2) for name in ("axis_error", "wall_error"))
        yield from ("", f"Numerical minus analytic t at the outlet: {axis} on the axis, {wall} at the wall")
    x, r = (general(values[f"hot_spot_{name}"], 4) for name in "xr")
    yield from added(["", f"Hot spot: {fixed(values['hot_spot'], 2)} deg.C at x = {x} m, r = {r} m"])


def series_report(
    spec: De2,
    previous: De2 | None,
    series: BesselSeries,
    stations: Sequence[Station],
    values: Mapping[str, Any],
) -> Iterator[str]:
    """Program d-224: the roots, the temperatures, and the most terms that a point took."""
    yield from ("", "  n     lam[n]          p[n]           B[n]")
    for n in range(KJAER_ROOTS):
        yield f"{n + 1:3d}" + "".join(f"  {gier(c[n], 6)}" for c in (series.lam, series.p, series.b))
    yield from report(spec, previous, stations, values)
    station, node = np.unravel_index(series.terms.argmax(), series.terms.shape)
    # The original's counter stops one past the last term.
    yield from block(" cmax rmax imax", [f"{series.terms.max() + 1:5d}{node:5d}{station + 1:5d}"])


def _value(value: float) -> str:
    return " " + fixed(value, 2, 7)


def _positions(spec: De2, stations: Sequence[Station]) -> list[str]:
    """Each x with the original's two decimals, or with more if those would misstate it."""
    x = np.array([station.x for station in stations])
    decimals = 2
    if not np.allclose(x, x.round(decimals), rtol=1e-9, atol=0):
        decimals = max(3, 1 - math.floor(math.log10(spec.height / spec.axial_prints)))
    width = max(5, len(fixed(x[-1], decimals)))
    return [fixed(value, decimals, width) for value in x]


def _stations(spec: De2, stations: Sequence[Station]) -> Iterator[str]:
    yield from block(" " * 30 + "INTEGRATION RESULTS", ["", " " * 12 + "Radial direction ->", " x(m)"])
    for x, station in zip(_positions(spec, stations), stations, strict=True):
        margin = len(x) + len(" t:")
        yield ""
        for name in printed_names(spec):
            lead = f"{x} t:" if name == "t" else f"{name}:".rjust(margin)
            yield from in_rows([_value(value) for value in shown(station)[name]], PER_LINE, lead)
        yield "tann:".rjust(margin) + _value(station.tann)
        if spec.method == "implicit":
            yield "count:".rjust(margin) + f"{station.iterations:5d}"


def _node_table(spec: De2, stations: Sequence[Station]) -> Iterator[str]:
    positions = _positions(spec, stations)
    names = [f" {f't[{node}]':>7}" for node in spec.printed_nodes]
    yield ""
    yield from in_rows(names, PER_LINE, "x".center(len(positions[0])))
    for x, station in zip(positions, stations, strict=True):
        fields = [_value(t) for t in station.t]
        if station.iterations:
            fields[-1] += f" {station.iterations + 1:3d}"  # d-212 prints the loop's counter
        yield from in_rows(fields, PER_LINE, x)


def _grid_table(spec: De2, stations: Sequence[Station]) -> Iterator[str]:
    if spec.method == "implicit":
        yield from ("", f"nrad: {spec.radial_steps:4d}   nax: {spec.axial_steps:4d}")
    positions = _positions(spec, stations)
    y = [_value(node / spec.radial_steps) for node in spec.printed_nodes]
    yield ""
    yield from in_rows(y, PER_LINE, "y".center(len(positions[0])))
    yield "x".center(len(positions[0]))
    for x, station in zip(positions, stations, strict=True):
        yield from in_rows([_value(t) for t in station.t], PER_LINE, x)


def _echo(spec: De2, previous: De2 | None) -> Iterator[str]:
    """Only the lines whose data changed. As in the original's store, all data start at zero."""
    before = _data(previous) if previous else {}
    for heading, data in _data(spec).items():
        old = {label: value for label, value, _ in before.get(heading, ())}
        changed = [f"{label:<{LABEL_WIDTH}} {text}" for label, v, text in data if v != old.get(label, 0)]
        if changed:
            yield from block(heading, ["", *changed])
    if previous is None or (spec.rate, spec.zfunc) != (previous.rate, previous.zfunc):
        yield from block(" " * 31 + "LIST OF OPERATIONS", ["", "Function  Operation"])
        for name, expression in ("RATE", spec.rate), ("ZFUNC", spec.zfunc):
            yield from in_rows(expression.echo("CONST", "FUNCT"), 1, name.ljust(10))


def _data(spec: De2) -> dict[str, list[tuple[str, float, str]]]:
    """Each block's heading, with the label, value and printed form of each line."""
    bed, inlet = spec.bed, spec.inlet
    parameters = [
        _count("Number of radial steps", spec.radial_steps),
        _count("Number of axial steps", spec.axial_steps),
        _count("Number of radial printing points", spec.radial_prints),
        _count("Number of axial printing points", spec.axial_prints),
        _engineering("Cylinder height (m)", spec.height, 4),
        _engineering("Cylinder diameter (m)", 2 * bed.radius, 4),
        *(_count(f"Non-uniform {u}-inlet, 0: no, 1: yes", u in spec.profiles) for u in ("t", "t0", "z")),
        _count("Number of RATE terms", spec.rate.terms),
        _count("Number of ZFUNC terms", spec.zfunc.terms),
        _count("Number of constants", len(spec.constants)),
        _count("Integration method, 1: explicite, 2: implicite", _METHOD_NUMBERS.get(spec.method, 0)),
        _count("Transfer from last section, 0: no, 1: yes", spec.transfer),
        _count("Maximum number of iterations", spec.max_iterations),
    ]
    coefficients = [
        _decimal("Adiabatic temperature increase, tau (deg.C)", bed.tau, 2),
        _engineering("Thermal diffusivity, beta (m)", bed.beta),
        _engineering("Mass diffusivity, gamma (m)", bed.gamma),
        _engineering("Bed cooling constant, lambda1 (/m)", bed.lambda1),
        _engineering("Wall cooling constant, lambda2 (/m)", bed.lambda2),
        _engineering("Wall ratio, lambda3 = 2U/K (/m)", bed.lambda3),
        _decimal("Permissible error in integration (deg.C)", spec.tolerance, 4),
    ]
    inlets = [
        _decimal("Catalyst temperature (deg.C)", inlet.get("t", 0), 2),
        _decimal("Cooling tube temperature (deg.C)", inlet.get("t0", 0), 2),
        _decimal("Annulus temperature (deg.C)", inlet.get("tann", 0), 2),
        _decimal("Mole per cent of key component", inlet.get("z", 0), 4),
    ]
    constants = [
        _engineering(f"Constant no. {n:2d}" + ("" if name == f"k{n}" else f", {name}"), value)
        for n, (name, value) in enumerate(spec.constants.items(), 1)
    ]
    return {
        " " * 29 + "CALCULATION PARAMETERS": parameters,
        " " * 20 + "HEAT TRANSFER AND DIFFUSION COEFFICIENTS": coefficients,
        " " * 23 + "INLET TEMPERATURES AND COMPOSITION": inlets,
        " " * 31 + "LIST OF CONSTANTS": constants,
    }


def _count(label: str, value: int) -> tuple[str, float, str]:
    return label, value, f"{value:5d}"


def _decimal(label: str, value: float, decimals: int) -> tuple[str, float, str]:
    if value and not round(value, decimals):
        return _engineering(label, value)
    return label, value, fixed(value, decimals, 6 + decimals)


def _engineering(label: str, value: float, digits: int = 5) -> tuple[str, float, str]:
    """GIER's picture -ndd.dd00E-dd: so many digits, and an exponent that three divides."""
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    thousands, shift = divmod(int(exponent), 3)
    decimals = digits - 1 - shift
    text = fixed(float(mantissa) * 10**shift, decimals, 6 + decimals)
    return label, value, text + (f"E{3 * thousands:+03d}" if thousands else "")
