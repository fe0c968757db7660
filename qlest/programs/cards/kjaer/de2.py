"""DE-2 (Kjær 1965): radial and axial profiles of temperature and composition in a catalyst bed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from qlest.errors import DeckError, SolverError
from qlest.formula.compiler import for_arrays
from qlest.formula.derivative import derivative
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.cards.kjaer.bessel_series import BesselSeries, bessel_series
from qlest.programs.cards.kjaer.de2_deck import KEYS, De2, read
from qlest.programs.cards.kjaer.de2_report import printed_names, report, series_report, shown
from qlest.programs.cards.kjaer.gier import cover_lines
from qlest.programs.cards.kjaer.papadeq import PER_CENT, Station, explicit, implicit
from qlest.report.layout import general
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome, Table, Value

_ABSOLUTE_ZERO = -273.16
_SAME_HEAT = 1e-6  # degrees: on a level stretch, rounding must not place the hot spot
_AXIS_LABELS = {"t": "catalyst t (deg.C)", "t0": "cooling tube t0 (deg.C)", "z": "z (mole per cent)"}


def solve(spec: De2, context: Context[De2]) -> Outcome:
    """A march that fails keeps the stations that it reached."""
    if spec.method == "series":
        return _series_outcome(spec, context.previous)
    last = _transferred(spec, context) if spec.transfer else _inlet(spec)
    nodes, printed_steps = spec.printed_nodes, set(spec.printed_steps)
    stations = [_at_nodes(last, nodes)]
    most_iterations, hottest = 0, last
    try:
        for step, station in enumerate(_march(spec, last), 1):
            last, most_iterations = station, max(most_iterations, station.iterations)
            hottest = _hotter(hottest, station)
            if step in printed_steps:
                stations.append(_at_nodes(_finite(station), nodes))
    except SolverError as failure:
        return Outcome(
            tables=_tables(spec, stations),
            text=lambda: report(spec, context.previous, stations, None),
            failure=failure,
        )
    values: dict[str, Value] = {"x": last.x, "tann": last.tann, **_hot_spot(spec, hottest)}
    values |= {f"mean_{name}": _radial_mean(profile) for name, profile in shown(last).items()}
    if spec.method == "implicit":
        values["max_iterations"] = most_iterations
    outlet = {"r": spec.radii, **shown(last)}
    if spec.source:
        outlet["error"] = last.t - _series(spec, np.array([last.x])).t[0]
        values |= {"axis_error": outlet["error"][0], "wall_error": outlet["error"][-1]}
    return Outcome(
        values=values,
        tables=_tables(spec, stations) | {"outlet": outlet},
        text=lambda: report(spec, context.previous, stations, values),
        panels=lambda: _panels(spec, stations),
        warnings=list(_unphysical(spec, stations)),
    )


def _hotter(first: Station, later: Station) -> Station:
    return later if later.t.max() > first.t.max() + _SAME_HEAT else first


def _hot_spot(spec: De2, hottest: Station) -> dict[str, float]:
    node = np.argmax(hottest.t >= hottest.t.max() - _SAME_HEAT)
    return {"hot_spot": hottest.t[node], "hot_spot_x": hottest.x, "hot_spot_r": spec.radii[node]}


def _unphysical(spec: De2, stations: Sequence[Station]) -> Iterator[str]:
    """z is judged only where it is printed, since a deck may otherwise ignore it."""
    for name, least, most in ("t", _ABSOLUTE_ZERO, np.inf), ("z", -0.005, PER_CENT + 0.005):
        for station in stations if name in printed_names(spec) else ():
            profile = shown(station)[name]
            if len(outside := profile[(profile < least) | (profile > most)]):
                yield (
                    f"At x = {general(station.x)}, {name} is {general(outside[0], 4)}, which no bed can "
                    "have. Check `rate`, in which z is a fraction, or raise `axial_steps`."
                )
                break


def _inlet(spec: De2) -> Station:
    t, t0, z = (
        spec.profiles.get(name, np.full(spec.radial_steps + 1, spec.inlet.get(name, 0.0)))
        for name in ("t", "t0", "z")
    )
    return Station(0.0, t, t0, z / PER_CENT, spec.inlet.get("tann", 0.0))


def _transferred(spec: De2, context: Context[De2]) -> Station:
    before, outcome = context.previous, context.previous_outcome
    if before is None or outcome is None or before.method == "series":
        cause = "`transfer` needs an explicit or implicit section before this one"
        raise DeckError(cause, "Turn it on only in a later section.", spec.transfer_place)
    if (before.radial_steps, before.bed.radius) != (spec.radial_steps, spec.bed.radius):
        cause = "`radial_steps` and `diameter` cannot change in a section with `transfer`"
        remedy = "Keep them, or write `transfer: false`: it stays on from the section that set it."
        raise DeckError(cause, remedy, spec.transfer_place)
    if outcome.failure:
        raise SolverError(
            "the section before failed, so there is nothing to transfer", "Mend that one first."
        )
    t, t0, z = (np.asarray(outcome.tables["outlet"][name]) for name in ("t", "t0", "z"))
    x, tann = np.array([outcome.values["x"], outcome.values["tann"]])
    return Station(x, t, t0, z / PER_CENT, tann)


def _march(spec: De2, inlet: Station) -> Iterator[Station]:
    rate, zfunc, dx = spec.rate.tree, spec.zfunc.tree, spec.height / spec.axial_steps
    if spec.method == "implicit":
        kinetics = for_arrays([rate, zfunc], "x", "t", "z")
        return implicit(spec.bed, kinetics, inlet, dx, spec.axial_steps, spec.tolerance, spec.max_iterations)
    feedback = spec.bed.tau * derivative(rate, "t") + zfunc * derivative(rate, "z")
    return explicit(spec.bed, for_arrays([rate, zfunc, feedback], "x", "t", "z"), inlet, dx, spec.axial_steps)


def _finite(station: Station) -> Station:
    for name, profile in (shown(station) | {"tann": station.tann}).items():
        if not np.isfinite(profile).all():
            cause = f"{name} has overflowed by x = {general(station.x)}"
            raise SolverError(cause, "Check `rate` and the coefficients.")
    return station


def _at_nodes(station: Station, nodes: Sequence[int]) -> Station:
    return station._replace(t=station.t[nodes], t0=station.t0[nodes], z=station.z[nodes])


def _radial_mean(profile: Array) -> float:
    """The original's rule, which weights node j by j, the wall included."""
    return float(np.average(profile, weights=np.arange(len(profile))))


def _series(spec: De2, x: Array) -> BesselSeries:
    assert spec.source is not None
    y = spec.radii / spec.bed.radius
    series = bessel_series(spec.bed, *spec.source, spec.inlet["t"], spec.inlet["tann"], x, y)
    if not np.isfinite(series.t).all():
        raise SolverError("the series has overflowed", "Check `rate` and the coefficients.")
    return series


def _series_outcome(spec: De2, previous: De2 | None) -> Outcome:
    inlet = _inlet(spec)
    x = np.array(spec.printed_steps[1:]) * spec.height / spec.axial_steps
    series = _series(spec, x)
    whole = [inlet, *(inlet._replace(x=at, t=t) for at, t in zip(x, series.t, strict=True))]
    stations = [_at_nodes(station, spec.printed_nodes) for station in whole]
    values = {"x": spec.height, "tann": inlet.tann, "mean_t": _radial_mean(series.t[-1])}
    values |= _hot_spot(spec, reduce(_hotter, whole))
    roots = {"n": np.arange(1, len(series.lam) + 1), "lam": series.lam, "p": series.p, "B": series.b}
    return Outcome(
        values=values,
        tables=_tables(spec, stations) | {"outlet": {"r": spec.radii, "t": series.t[-1]}, "roots": roots},
        text=lambda: series_report(spec, previous, series, stations, values),
        panels=lambda: _panels(spec, stations),
    )


def _tables(spec: De2, stations: Sequence[Station]) -> dict[str, Table]:
    radii = spec.radii[spec.printed_nodes]
    along = {name: [getattr(station, name) for station in stations] for name in ("x", "tann", "iterations")}
    names = ("t",) if spec.method == "series" else ("t", "t0", "z")
    solution = {
        "x": np.repeat(along["x"], len(radii)),
        "r": np.tile(radii, len(stations)),
        **{name: np.concatenate([shown(station)[name] for station in stations]) for name in names},
        "tann": np.repeat(along["tann"], len(radii)),
    }
    return {"solution": solution, "stations": along}


def _panels(spec: De2, stations: Sequence[Station]) -> list[Panel]:
    radii = spec.radii[spec.printed_nodes]
    return [
        Panel(
            "r (m)",
            _AXIS_LABELS[name],
            [Series(f"x = {general(station.x)}", radii, shown(station)[name]) for station in stations],
            ordered=True,
        )
        for name in printed_names(spec)
    ]


PROGRAM = Program(
    about="DE-2 of Kjær (1965): temperature and composition across and along a cylindric catalyst bed with "
    "cooling tubes and a cooled wall. The keys are the original data groups; `title` is group 1.",
    keys=KEYS,
    read=read,
    solve=solve,
    cover=lambda spec: cover_lines(
        spec.cover, "Solution of Partial Differential Equations in Cylindric Catalytic Reactors", "DE-2"
    ),
    always_numbered=True,
)
