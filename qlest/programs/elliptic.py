"""`elliptic`: steady PDEs on a rectangle."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from qlest.deck.kinds import Choice, Group, Key
from qlest.errors import SolverError, counted, suggest
from qlest.formula.names import read_formula
from qlest.formula.tree import Expr
from qlest.model.pde.elliptic import Elliptic, elliptic_problem
from qlest.model.pde.reader import read_model
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.common import keys
from qlest.programs.common.grid_steps import STEPS, grid_points, read_steps
from qlest.programs.common.ode_report import model_echo
from qlest.report.layout import block, bound, denoised, general, labelled, scientific, table_lines
from qlest.report.marks import BOTH_RUNS, Within, path, within
from qlest.report.panels import Contours, Panel
from qlest.report.result import Outcome
from qlest.solvers.elliptic.probes import quantities, varies_with
from qlest.solvers.elliptic.refinement import (
    DEFAULT_TOLERANCE,
    MAX_WORK,
    SurfaceSolution,
    on_fixed_grid,
    refined,
)

_TIGHTEST = 1e-8
_ACCEPTED = 10  # times the tolerance: an error up to this gets a warning, and a larger one is a failure
_FIXED_DIGITS = 6  # decimals of a number on a fixed grid
_PLOT_POINTS = 161

KEYS = (
    keys.DOMAIN._replace(help="The two space variables with their ends: {x: [0, 1], y: [0, 2]}."),
    Key(
        "geometry",
        Choice("slab", "cylinder", aliases={"cylindrical": "cylinder", "cartesian": "slab"}),
        "With `cylinder`, div, mean and integral take `r`, or else the first variable, as a radius.",
        default="slab",
    ),
    keys.EQUATIONS._replace(
        help="Such as u_xx + u_yy = u^2. A bare new name on the left defines a quantity."
    ),
    keys.CONDITIONS._replace(help="One on each side for each unknown: u(x, 0) = 1, u_x(1, y) = -u(1, y)."),
    keys.CONSTANTS,
    keys.INPUTS,
    keys.GUESS._replace(help="Surfaces to start from, to pick one of several solutions: {u: x*y}."),
    keys.OUTPUT._replace(help="Where to print: {x: [0, 0.5], y: [1]}, or evenly, with these keys."),
    STEPS._replace(help="A fixed grid of so many equal steps, {x: 4, y: 4}, whose error is not controlled."),
    keys.TOLERANCE,
)


@dataclass(frozen=True)
class Spec:
    problem: Elliptic
    guess: Mapping[str, Expr]
    points: tuple[Array, ...]
    steps: tuple[int, ...] | None
    tolerance: float
    echo: tuple[str, ...]


def read(values: Group) -> Spec:
    """Raises DeckError for anything that can be known without solving."""
    scope = keys.read_scope(values, variables=2)
    radial = "r" if "r" in scope.domain else next(iter(scope.domain))
    if values["geometry"] == "cylinder" and min(scope.domain[radial]) < 0:
        raise values.error("domain", f"the radius {radial} is negative", "Start it at 0 or above.")
    model = read_model(values["equations"], values["conditions"], scope, values["geometry"], radial)
    keys.refuse_short_inputs(model.formulas, scope, values["inputs"])
    problem = elliptic_problem(model, values.place("conditions"))
    unknowns = model.fields.unknowns
    if model.diffusing_as_in_a_slab:
        remedy = f"Write div({unknowns[0]}_{radial}) for the radial term, or remove `geometry`."
        raise values.error("geometry", "the geometry is a cylinder, but the equations are a slab's", remedy)
    steps = read_steps(values, scope, list(scope.domain), least=2) if values["steps"] else {}
    if steps and math.prod(n + 1 for n in steps.values()) * len(unknowns) ** 2 > MAX_WORK:
        cause = f"the grid is past the limit of {MAX_WORK // len(unknowns) ** 2} nodes"
        raise values.error("steps", cause, "Take fewer steps, or leave `steps` out to have them chosen.")
    if steps and values.given("tolerance"):
        raise values.error("tolerance", "a fixed grid cannot keep to a `tolerance`", "Remove it, or `steps`.")
    if (tolerance := values["tolerance"] or DEFAULT_TOLERANCE) < _TIGHTEST:
        raise values.error("tolerance", "the tolerance is out of reach", f"Give {_TIGHTEST:g} or more.")
    listed = keys.read_output(values["output"], scope)
    points = tuple(listed.get(v, grid_points(span, steps.get(v))) for v, span in scope.domain.items())
    if (rows := len(points[0]) * len(points[1])) > keys.MAX_ROWS:
        cause = f"the output has {rows} rows, more than the limit of {keys.MAX_ROWS}"
        raise values.error("output", cause, "Ask for fewer points.")
    guess = {}
    for name, source in (values["guess"] or {}).items():
        if name not in unknowns:
            raise source.error(f"`{name}` is not an unknown of the equations", suggest(name, unknowns))
        guess[name] = read_formula(source, scope.names(), scope.callables())
    return Spec(problem, guess, points, tuple(steps.values()) or None, tolerance, model_echo(values, scope))


def solve(spec: Spec, context: Context[Spec]) -> Outcome:
    """On the deck's grid, or on one that meets the tolerance."""
    problem, exprs = spec.problem, quantities(spec.problem)
    if spec.steps:
        found = on_fixed_grid(problem, spec.steps, spec.guess, spec.points)
    else:
        found = refined(problem, spec.tolerance, spec.guess, spec.points)
    warnings = _shortfall(spec, found)
    # Rows run along the first variable, as they do in `pde`.
    places = dict(zip(problem.variables, (p.ravel() for p in np.meshgrid(*spec.points)), strict=True))
    flat = found.values.swapaxes(1, 2).reshape(len(exprs), -1)
    columns = dict(zip(exprs, np.where(np.isfinite(flat), flat, np.nan), strict=True))
    single = [name for name, expr in exprs.items() if not varies_with(problem.fields, expr)]
    for name, column in columns.items():
        if len(gaps := np.flatnonzero(np.isnan(column))):
            at = ", ".join(f"{v} = {general(along[gaps[0]])}" for v, along in places.items())
            others = f" and {counted(len(gaps) - 1, 'other point')}" * (len(gaps) > 1)
            warnings.append(f"`{name}` is infinite or has no single value at {at}{others}.")

    def text() -> Iterator[str]:
        decimals = _FIXED_DIGITS if spec.steps else max(math.ceil(-math.log10(spec.tolerance) - 1e-9), 3)
        floors = found.sizes * (1e-9 if spec.steps else spec.tolerance / 10)
        shown = {name: denoised(columns[name], floor) for name, floor in zip(exprs, floors, strict=True)}
        formats = dict.fromkeys(places, lambda value: general(value, 10))
        formats |= dict.fromkeys(exprs, lambda value: scientific(value, decimals, decimals + 7))
        yield from spec.echo
        table = places | {name: column for name, column in shown.items() if name not in single}
        share = 0.0 if spec.steps else BOTH_RUNS * max(spec.tolerance, found.error or 0.0)
        marks = {name: Within(share * size) for name, size in zip(exprs, found.sizes, strict=True)}
        yield from block("SOLUTION", table_lines(table, formats, keys=2, within=marks))
        if single:
            totals = ((name, within(formats[name](shown[name][0]), marks[name])) for name in single)
            yield from block("TOTALS", labelled(totals))
        accuracy = block("ACCURACY", labelled([_accuracy(spec, found)]))
        yield from accuracy if spec.steps else path(accuracy)

    return Outcome(
        values={
            "estimated_error": found.error,
            "nodes": found.surface.values[0].size,
            "iterations": found.iterations,
        },
        tables={"solution": places | columns},
        text=text,
        panels=lambda: _panels(found, single),
        warnings=warnings,
    )


def _shortfall(spec: Spec, found: SurfaceSolution) -> list[str]:
    """The warning for an error a little above the tolerance. Raises if it is far above."""
    if found.error is None or found.worst is None or found.error <= spec.tolerance:
        return []
    name, *point = found.worst
    at = ", ".join(f"{v} = {general(p, 4)}" for v, p in zip(spec.problem.variables, point, strict=True))
    where = f" at {at}" if varies_with(spec.problem.fields, quantities(spec.problem)[name]) else ""
    size = general(found.error, 1)
    cause = f"within the limit of work the error of `{name}`{where} is still {size} of its size"
    if found.error > _ACCEPTED * spec.tolerance:
        raise SolverError(
            f"the solution does not settle as the grid is refined: {cause}",
            "Loosen `tolerance`, or smooth a jump that does not follow a grid line. The problem may also be "
            "at resonance, or the quantity infinite.",
        )
    return [f"The tolerance of {general(spec.tolerance)} is missed: {cause}."]


def _accuracy(spec: Spec, found: SurfaceSolution) -> tuple[str, str]:
    if spec.steps:
        return f"A fixed grid of {spec.steps[0]} by {spec.steps[1]} steps", "the error is not estimated"
    return "Estimated error, relative to each quantity's size", bound(found.error or 0, floor=spec.tolerance)


def _panels(found: SurfaceSolution, single: list[str]) -> list[Panel]:
    """On even points and, to show thin layers, on some of the grid's own."""
    surface = found.surface
    x, y = points = [
        np.union1d(np.linspace(axis.nodes[0], axis.nodes[-1], _PLOT_POINTS), axis.nodes[::4])
        for axis in surface.axes
    ]
    plain = replace(surface, plain=True)
    with np.errstate(all="ignore"):
        maps = {
            n: plain.read(e, points).values for n, e in quantities(surface.problem).items() if n not in single
        }
    first, second = surface.problem.variables
    return [Panel(first, second, contours=Contours(name, x, y, values.T)) for name, values in maps.items()]


PROGRAM = Program(
    about="Steady PDEs of second order on a rectangle: Laplace, Poisson, nonlinear sources and systems, with "
    "value, flux, mixed or periodic sides.",
    keys=KEYS,
    read=read,
    solve=solve,
    path_is_result=lambda spec: spec.steps is not None,
)
