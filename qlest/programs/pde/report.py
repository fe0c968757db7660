"""The report of a PDE: its solution, its balance, how accurate they are, and their plots."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from qlest.errors import SolverError, counted
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.quantities import is_uniform, quantities
from qlest.numerics.arrays import Array
from qlest.programs.common.ode_report import PLOT_POINTS
from qlest.report.layout import block, bound, denoised, general, labelled, scientific, table_lines
from qlest.report.marks import BOTH_RUNS, PATH, Within, path
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome
from qlest.solvers.pde.balance import ENTRIES
from qlest.solvers.pde.march import Marcher
from qlest.solvers.pde.planning import ROUGH
from qlest.solvers.pde.probes import Points
from qlest.solvers.pde.refinement import MOST_WITHHELD, PdeSolution, usable_error

_MAX_DECIMALS = 10
_MAX_PROFILES = 12
_SLOPE_ERROR = 5  # times the tolerance, for a derivative that the mesh is not refined for


def outcome(
    marcher: Marcher, found: PdeSolution, points: Points, per_time: int, echo: Sequence[str]
) -> Outcome:
    """`points` are in order of time, with `per_time` positions for each."""
    problem, exprs = marcher.problem, marcher.quantities
    relative, withheld = found.relative_errors, found.withheld
    tolerance, controlled = found.tolerance, found.controlled
    errors = dict(zip(exprs, np.fmax.reduce(np.where(withheld, 0, relative), axis=1, initial=0), strict=True))
    estimate = max(error for error, counts in zip(errors.values(), controlled, strict=True) if counts)
    warnings = marcher.warnings
    for i, name in enumerate(exprs):
        if controlled[i]:
            if (withheld[i].mean() > MOST_WITHHELD and name in problem.fields.unknowns) or withheld[i].all():
                raise _unconverged(name, float(np.nanmax(relative[i])))
            warnings += _gaps(problem, name, points, withheld[i], np.isnan(found.values[i]))
    if estimate > tolerance:
        warnings.append(
            f"Within the limit of work the error stays above the tolerance of {general(tolerance)}; it is "
            f"{bound(estimate)}."
        )
    place = {v: points.x if v == problem.space else points.t for v in problem.scope.domain}
    columns = dict(zip(exprs, np.where(withheld, np.nan, found.values), strict=True))
    uniform = [name for name, expr in exprs.items() if is_uniform(problem, expr)]
    tables = {"solution": place | columns}
    if uniform:
        tables["history"] = {name: tables["solution"][name][::per_time] for name in (problem.time, *uniform)}
    if problem.events:
        tables["events"] = _events(problem, found, uniform)
    balance, stop = _balance(marcher, found), found.stop(problem)
    values = {"estimated_error": estimate, "nodes": found.nodes, "steps": found.steps}
    if problem.unbounded:
        values["cut"] = max(abs(edge - problem.unbounded.origin) for edge in problem.edges)
    if balance:
        values["imbalance"] = float(balance["imbalance"].max())
        warnings += [
            f"The balance of `{name}` is off by {general(gap, 1)} of its turnover; the solution may be too."
            for name, gap in zip(balance["unknown"], balance["imbalance"], strict=True)
            if gap > usable_error(tolerance)
        ]

    def text() -> Iterator[str]:
        shown = {
            name: denoised(columns[name], floor) for name, floor in zip(exprs, found.floors, strict=True)
        }
        digits = min(max(math.ceil(-math.log10(tolerance) - 1e-9), 3), _MAX_DECIMALS)
        yield from echo
        profiles = {problem.time: points.t, problem.space: points.x}
        shares = np.maximum(list(errors.values()), tolerance * np.where(controlled, 1, _SLOPE_ERROR))
        moves = np.where(withheld, math.inf, (BOTH_RUNS * shares * found.sizes)[:, None])
        allowed = dict(zip(exprs, moves, strict=True))
        # The time of a stop is a result too.
        late = BOTH_RUNS * max(found.firing_error, tolerance * np.ptp(problem.span))
        allowed[problem.time] = np.where(points.t == stop, late, 0.0)
        varying = {name: column for name, column in shown.items() if name not in uniform}
        yield from _table("SOLUTION", profiles, varying, allowed, digits)
        if uniform:
            history = {name: shown[name][::per_time] for name in uniform}
            allowed = {name: allowed[name][::per_time] for name in (problem.time, *uniform)}
            yield from _table("HISTORY", {problem.time: points.t[::per_time]}, history, allowed, digits)
        if problem.events:
            moves = BOTH_RUNS * tolerance * found.sizes
            yield from _event_lines(
                problem, tables["events"], dict(zip(exprs, moves, strict=True)), late, digits
            )
        if balance:
            yield from _balance_lines(problem, balance, found, tolerance)
        if "cut" in values:
            cut = f"  The infinite domain is cut {general(values['cut'])} out; a nearer cut gives the same."
            yield from path(["", cut])
        estimates = labelled((name, bound(error, floor=tolerance)) for name, error in errors.items())
        yield from path(block("ESTIMATED ERROR, RELATIVE TO EACH QUANTITY'S SIZE", estimates))

    return Outcome(
        values=values,
        tables={**tables, **({"balance": balance} if balance else {})},
        text=text,
        panels=lambda: _panels(marcher, found, points, uniform),
        warnings=warnings,
    )


def _unconverged(name: str, error: float) -> SolverError:
    cause = (
        f"`{name}` does not settle as the mesh is refined: within the limit of work its error is still about "
        f"{general(error, 1)} of its size"
    )
    remedy = (
        "Loosen `tolerance`, shorten the domain, or print away from a jump. The problem may also be "
        "chaotic or ill posed."
    )
    return SolverError(cause, remedy)


def _gaps(problem: Evolution, name: str, points: Points, withheld: Array, undefined: Array) -> Iterator[str]:
    def first(rows: Array) -> str:
        i = int(np.argmax(rows))
        others = f" and {counted(int(rows.sum()) - 1, 'other point')}" if rows.sum() > 1 else ""
        return f"{problem.space} = {general(points.x[i])}, {problem.time} = {general(points.t[i])}{others}"

    if undefined.any():
        yield f"`{name}` has no value at {first(undefined)}."
    if withheld.any():
        yield (
            f"`{name}` is left out at {first(withheld)}, where it does not settle as the mesh is refined. "
            "A jump or a corner probably lies there; a looser `tolerance` may give a rough value."
        )


def _table(
    heading: str,
    places: Mapping[str, Array],
    columns: Mapping[str, Array],
    allowed: Mapping[str, Array],
    digits: int,
) -> Iterator[str]:
    formats = dict.fromkeys(places, lambda value: general(value, 10))
    formats |= dict.fromkeys(columns, lambda value: scientific(value, digits, digits + 7))
    marks = {
        name: Within(allowed[name])
        for name in (*places, *columns)
        if name in allowed and np.any(allowed[name])
    }
    return block(heading, table_lines({**places, **columns}, formats, len(places), marks))


def _events(problem: Evolution, found: PdeSolution, uniform: Sequence[str]) -> dict[str, Array]:
    """With each unknown that is the same everywhere, just after the event."""
    after = np.array([firing.y for firing in found.firings]).reshape(-1, len(problem.states)).T
    return {
        problem.time: np.array([firing.t for firing in found.firings]),
        **{name: column for name, column in zip(problem.states, after, strict=True) if name in uniform},
        "event": np.array([firing.event + 1 for firing in found.firings], int),
    }


def _event_lines(
    problem: Evolution, table: Mapping[str, Array], allowed: Mapping[str, float], late: float, digits: int
) -> Iterator[str]:
    if not len(table["event"]):
        return block("EVENTS", ["  None fired."])
    marks = {name: Within(allowed.get(name, late)) for name in table if name != "event"}
    shown = {name: denoised(column, allowed.get(name, 0) / 100) for name, column in table.items()}
    formats = dict.fromkeys(marks, lambda value: scientific(value, digits, digits + 7))
    return block("EVENTS", table_lines({**shown, "event": table["event"]}, formats, within=marks))


def _balance(marcher: Marcher, found: PdeSolution) -> dict[str, Array]:
    if not marcher.accounts.unknowns:
        return {}
    table = dict(zip(ENTRIES[:-1], found.balance.T, strict=False))
    gap = table["end"] - table["start"] - table["in_at_low"] - table["in_at_high"] - table["produced"]
    return {
        "unknown": np.array(marcher.accounts.unknowns),
        **table,
        "imbalance": np.abs(gap) / _turnover(found),
    }


def _turnover(found: PdeSolution) -> Array:
    return np.maximum(np.abs(found.balance).max(axis=1), 1e-300)


def _balance_lines(
    problem: Evolution, balance: Mapping[str, Array], found: PdeSolution, tolerance: float
) -> Iterator[str]:
    low, high = (f"in at {problem.space} = {general(edge)}" for edge in problem.edges)
    start, end = (f"held at {problem.time} = {general(t)}" for t in problem.span)
    end = end if found.stop(problem) is None else "held at the stop"
    floors = np.maximum(2 * found.balance_errors, 1e-2 * tolerance * _turnover(found)[:, None]).T
    headings = start, low, high, "produced", end
    entries = {h: denoised(balance[e], floor) for h, e, floor in zip(headings, ENTRIES, floors, strict=False)}
    formats = dict.fromkeys(entries, lambda value: scientific(value, 3, 10))
    formats["imbalance"] = lambda value: bound(value, floor=tolerance)
    # The mesh is not refined for the balance either.
    allowed = np.maximum(found.balance_errors.max(axis=1), _SLOPE_ERROR * tolerance * _turnover(found))
    marks = dict.fromkeys(entries, Within(BOTH_RUNS * allowed)) | {"imbalance": PATH}
    table = {"of": balance["unknown"], **entries, "imbalance": balance["imbalance"]}
    return block("BALANCE", table_lines(table, formats, within=marks))


def _panels(marcher: Marcher, found: PdeSolution, printed: Points, uniform: Sequence[str]) -> list[Panel]:
    """Profiles at the printed times, and whatever is uniform in space against time."""
    problem = marcher.problem
    exprs = {
        n: e for n, e in quantities(problem).items() if n in problem.orders or n in problem.model.defined
    }
    times = np.unique(printed.t)
    times = times[np.unique(np.linspace(0, len(times) - 1, _MAX_PROFILES).round().astype(int))]
    meshes = [(0.0, found.finest.mesh), *found.finest.moves]
    in_use = (
        np.searchsorted([start for start, _ in meshes], np.abs(times - problem.span[0]), side="right") - 1
    )
    nodes = np.unique(np.concatenate([meshes[i][1].x for i in in_use]))
    if problem.unbounded:
        origin = problem.unbounded.origin
        nodes = nodes[np.abs(nodes - origin) <= (1.5 * np.abs(printed.x - origin).max() or np.inf)]
    x = np.append(nodes[: -1 : 1 + len(nodes) // (4 * PLOT_POINTS)], nodes[-1])
    t = np.linspace(
        problem.span[0],
        problem.span[1] if found.stop(problem) is None else printed.t[-1],
        PLOT_POINTS if uniform else 0,
    )
    points = Points(
        np.append(np.tile(x, len(times)), np.full(len(t), x[0])), np.append(np.repeat(times, len(x)), t)
    )
    settings = found.finest._replace(tolerance=min(10 * found.finest.tolerance, ROUGH), work_limit=math.inf)
    with np.errstate(all="ignore"):
        values = marcher.march(marcher.probes(exprs), points, np.empty(0), settings).values[:, 0]
    panels = []
    for name, column in zip(exprs, values, strict=True):
        if name in uniform:
            panels.append(Panel(problem.time, name, [Series(name, t, column[len(times) * len(x) :])]))
        else:
            profiles = column[: len(times) * len(x)].reshape(len(times), -1)
            series = [
                Series(f"{problem.time} = {general(at)}", x, p) for at, p in zip(times, profiles, strict=True)
            ]
            panels.append(Panel(problem.space, name, series, ordered=True))
    return panels
