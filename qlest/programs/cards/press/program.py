"""The 1976 wet-press report: the compression of a saturated fibre mat, and the calculations around it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from qlest.deck.kinds import Group
from qlest.errors import SolverError, counted
from qlest.formula.compiler import for_arrays
from qlest.numerics.arrays import Array
from qlest.numerics.newton import NoConvergenceError
from qlest.programs.base import Program
from qlest.programs.cards.press import desk as press_desk
from qlest.programs.cards.press.consolidation import (
    STABILITY_LIMIT,
    UnstableError,
    crank_nicolson_step,
    explicit_step,
)
from qlest.programs.cards.press.deck import END_SLACK, KEYS, Compression, read_compression
from qlest.programs.cards.press.report import report
from qlest.report.layout import general
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome

# The stress stays within the range of the loads so far. Passing it by this share of the largest is ringing.
OVERSHOOT = 0.01
UNRESOLVED = 0.75  # of the range of the loads, across the last interval

Columns = Mapping[str, Array]


class Consolidation(NamedTuple):
    """A row for every step, and the stresses of the reported steps, as far as the run came."""

    history: Columns
    profiles: dict[int, Array]
    iterations: int
    warnings: list[str]
    failure: SolverError | None


def compress(spec: Compression) -> Outcome:
    """A run that fails keeps the steps that it made."""
    run = _run(spec)
    reported = list(run.profiles)
    stress = np.array(list(run.profiles.values()))
    density = for_arrays([spec.mat.compressibility.density], "u")
    solution = {
        "t": np.repeat(run.history["t"][reported], spec.intervals + 1),
        "w": np.tile(np.linspace(0, spec.basis_weight, spec.intervals + 1), len(reported)),
        "u": stress.ravel(),
        "solids_fraction": density(stress.ravel())[0] / spec.mat.constants["rho"],
    }
    history = {"step": np.array(reported), **{name: column[reported] for name, column in run.history.items()}}
    tables: dict[str, Columns] = {"solution": solution, "history": history}
    if spec.pressing:
        tables["comparison"] = _comparison(spec, run.history)
    values = {"time_step": spec.time_step, "lambda": spec.lam}
    if not run.failure:
        values |= {"steps": spec.steps, "max_iterations": run.iterations}
        values |= {name: run.history[name][-1] for name in ("thickness", "water")}
        values["peak_hydraulic_pressure"] = run.history["hydraulic_pressure"].max()
    return Outcome(
        values=values,
        tables=tables,
        text=lambda: report(spec, tables),
        panels=lambda: _panels(spec, run),
        warnings=[*spec.mat.warnings, *run.warnings],
        failure=run.failure,
    )


def _run(spec: Compression) -> Consolidation:
    volume = for_arrays([1 / spec.mat.compressibility.density], "u")
    weights = np.full(spec.intervals + 1, spec.basis_weight / spec.intervals)
    weights[[0, -1]] /= 2
    reported = set(spec.reported_steps)
    rows = np.empty((spec.steps + 1, 5))
    profiles, most_iterations, failure, done = {}, 0, None, 0
    try:
        for u, iterations in _march(spec):
            rows[done] = weights @ volume(u)[0], u[0], u[-1], u.min(), u.max()
            most_iterations = max(most_iterations, iterations)
            if done in reported:
                profiles[done] = u
            done += 1
    except SolverError as error:
        failure = error
    thickness, at_plate, load, least, most = rows[:done].T
    history = {
        "t": spec.times[:done],
        "P": load,
        "thickness": thickness,
        "water": thickness - spec.basis_weight / spec.mat.constants["rho"],
        "hydraulic_pressure": load - at_plate,
    }
    floor, ceiling = np.minimum.accumulate(load), np.maximum.accumulate(load)
    ringing = history["t"][np.maximum(floor - least, most - ceiling) > OVERSHOOT * ceiling]
    warnings = [
        f"At t = {general(t)} s the stress in the mat leaves the range of the loads, which only a coarse "
        "grid allows. Shorten the time step, and then raise `intervals`, until this warning goes."
        for t in ringing[: 0 if failure else 1]
    ]
    if not failure and abs(u[-1] - u[-2]) > UNRESOLVED * np.ptp(load) > 0:
        warnings.append(
            "To the end, the compressed layer lies within one interval of the piston, so the thickness is "
            "the grid's rather than the mat's. Raise `intervals`, or check the units."
        )
    return Consolidation(history, profiles, most_iterations, warnings, failure)


def _march(spec: Compression) -> Iterator[tuple[Array, int]]:
    """The stress at the start and after each step, with the Newton iterations that it took."""
    explicit, lam = spec.method == "explicit", spec.lam
    coefficients = for_arrays(spec.mat.coefficients[: 2 if explicit else 4], "u")
    u, iterations = np.full(spec.intervals + 1, spec.initial_stress), 0
    law = spec.mat.compressibility
    yield u, iterations
    for t, load in zip(spec.times[1:], spec.loads[1:], strict=True):
        try:
            if explicit:
                u = explicit_step(coefficients, u, load, lam)
            else:
                u, iterations = crank_nicolson_step(
                    coefficients, u, load, lam, spec.tolerance, spec.max_iterations
                )
        except SolverError as error:
            raise _explained(error, spec, t) from None
        if not (least := u[:-1].min()) > 0:
            raise _negative_stress(t)
        # The largest load is within a table, so only the start of a ramp can take the mat out of it.
        if least < (1 - OVERSHOOT) * law.span[0]:
            raise SolverError(f"at t = {general(t)} s {law.beyond(least)}", "Extend the table downward.")
        yield u, iterations


def _explained(error: SolverError, spec: Compression, t: float) -> SolverError:
    if isinstance(error, UnstableError):
        lam = 0.99 * STABILITY_LIMIT / spec.sampled()[2].max()  # still safe when rounded to three digits
        limits = f"`lambda` to {lam:.3g} or `time_step` to {spec.time_step * lam / spec.lam:.3g}"
        remedy = f"For this load, lower {limits}; or use `method: crank-nicolson`."
        return SolverError(f"{error.cause} at t = {general(t)} s", remedy)
    if isinstance(error, NoConvergenceError) and error.last.min() <= 0:
        return _negative_stress(t)
    limit = counted(spec.max_iterations, "iteration")
    cause = f"Newton's method did not converge within {limit} at t = {general(t)} s"
    return SolverError(cause, "Shorten the time step, or raise `max_iterations`.")


def _negative_stress(t: float) -> SolverError:
    remedy = "The load changes too fast for the grid: shorten the time step, raise `intervals`, or smooth it."
    return SolverError(f"the stress in the mat became negative at t = {general(t)} s", remedy)


def _comparison(spec: Compression, history: Columns) -> Columns:
    """The rows of the load table that the run covers, with predictions interpolated between steps."""
    assert spec.pressing is not None
    start, end = history["t"][[0, -1]]
    covered = (spec.pressing["t"] >= start) & (spec.pressing["t"] <= end + END_SLACK * (end - start))
    t = spec.pressing["t"][covered]
    table = {"t": t, "P_measured": spec.pressing["P_measured"][covered], "P": spec.pressing["P"][covered]}
    for name in "thickness", "hydraulic_pressure":
        table[f"{name}_measured"] = spec.pressing[name][covered]
        table[name] = np.interp(t, history["t"], history[name])
    return table


def _panels(spec: Compression, run: Consolidation) -> list[Panel]:
    t = run.history["t"]
    panels = [Panel("t (s)", "load (dyn/cm2)", [Series("load", t, run.history["P"])])]
    labels = {
        "thickness": "thickness (cm)",
        "hydraulic_pressure": "hydraulic pressure at the plate (dyn/cm2)",
    }
    for name, label in labels.items():
        series = [Series("predicted", t, run.history[name])]
        if spec.pressing and spec.pressing.has(name):
            series.append(Series("measured", spec.pressing["t"], spec.pressing[name], "points"))
        panels.append(Panel("t (s)", label, series))
    w = np.linspace(0, spec.basis_weight, spec.intervals + 1)
    profiles = [Series(f"t = {general(t[step], 3)}", w, u) for step, u in run.profiles.items()]
    return [*panels, Panel("fibre mass from the plate (g/cm2)", "stress (dyn/cm2)", profiles, ordered=True)]


def read(values: Group) -> Callable[[], Outcome]:
    """The section's calculation, bound to its checked data."""
    match values["calculation"]:
        case "inertia":
            return partial(press_desk.inertia, press_desk.read_inertia(values))
        case "static":
            return partial(press_desk.static, press_desk.read_static(values))
        case "tridiagonal":
            return partial(press_desk.tridiagonal, press_desk.read_system(values))
    return partial(compress, read_compression(values))


PROGRAM: Program[Callable[[], Outcome]] = Program(
    about="The programs EXPL and CN1 to CN3 of the 1976 wet-press report: a saturated fibre mat between a "
    "solid plate and a permeable piston. Units are cgs. Cards are numbered as in CN1.",
    keys=KEYS,
    read=read,
    solve=lambda calculation, context: calculation(),
)
