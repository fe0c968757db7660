"""`pde` with a named `method`: the course notes' schemes on the user's grid."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qlest.deck.kinds import Choice, Group, Key
from qlest.errors import notify
from qlest.model.pde.boundaries import read_boundaries
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.quantities import is_uniform, quantities
from qlest.numerics.arrays import Array
from qlest.programs.common import grid_steps, keys
from qlest.programs.common.ode_report import model_echo
from qlest.report.layout import block, denoised, general, labelled, scientific, table_lines
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome
from qlest.solvers.textbook.schemes import readings
from qlest.solvers.textbook.schemes.run import Breach, Plan, run
from qlest.solvers.textbook.schemes.stencil import explicit_form
from qlest.solvers.textbook.schemes.stepping import DIFFERENCING, LINES

MAX_UNKNOWNS = 100_000  # nodes times states
MAX_STEPS = 5_000_000
MAX_UPDATES = 2_000_000_000  # unknowns times steps
MAX_STORED = 20_000_000  # unknowns times printed times
LINES_TOLERANCE = 1e-8
_NOISE = 1e-10  # of a quantity's size, or of the unknowns that it is made of
_MAX_PROFILES = 12

METHOD = Key(
    "method",
    Choice("auto", *DIFFERENCING, aliases={"ctcs": "leapfrog", "lines": LINES, "mol": LINES}),
    "`auto` controls its error in space and time. The others are textbook schemes on the grid of `steps`.",
    default="auto",
)
STEPS = grid_steps.STEPS._replace(
    help="For a named method, the number of equal steps: {x: 40, t: 800}. The method of lines takes x alone."
)


@dataclass(frozen=True)
class Named:
    plan: Plan
    x: Array
    t: Array
    echo: tuple[str, ...]


def read_named(values: Group, problem: Evolution) -> Named | None:
    """None for the default method."""
    scheme, scope, space, time = values["method"], problem.scope, problem.space, problem.time
    if scheme == "auto":
        if values.given("steps"):
            raise values.error(
                "steps", "the default method chooses its own steps", "Name a `method`, or remove `steps`."
            )
        return None
    if scheme == LINES and isinstance(values["steps"], Group) and time in values["steps"]:
        raise values.error(
            "steps", "the method of lines chooses its own steps in time", f"Give {space} alone."
        )
    if scheme != LINES and values.given("tolerance"):
        raise values.error("tolerance", f"{scheme} has fixed steps, and keeps no `tolerance`", "Remove it.")
    if scheme != LINES and isinstance(values["steps"], int):
        remedy = f"Write, say, `steps: {{{space}: 20, {time}: {values['steps']}}}`."
        raise values.error("steps", f"{scheme} needs a number of steps for each variable", remedy)
    steps = grid_steps.read_steps(values, scope, [space] if scheme == LINES else [space, time])
    form = explicit_form(problem, read_boundaries(problem))
    readings.check_quantities(form, quantities(problem))
    listed = keys.read_output(values["output"], scope)
    x, t = (listed.get(v, grid_steps.grid_points(scope.domain[v], steps.get(v))) for v in (space, time))
    unknowns, count = (steps[space] + 1) * len(form.states), steps.get(time, 1)
    if steps[space] < 2 + form.boundaries.periodic:
        raise values.error("steps", f"there are too few steps in {space}", "Take at least 3.")
    for key, what, size, limit in (
        ("steps", "unknowns", unknowns, MAX_UNKNOWNS),
        ("steps", "steps in time", count, MAX_STEPS),
        ("steps", "updates of an unknown", unknowns * count, MAX_UPDATES),
        ("output", "rows", len(x) * len(t), keys.MAX_ROWS),
        ("output", "stored values", unknowns * len(t), MAX_STORED),
    ):
        if size > limit:
            raise values.error(
                key, f"{size} {what} are past the limit of {limit}", f"Ask for less under `{key}`."
            )
    nodes = keys.default_points(problem.edges, steps[space] + 1)
    plan = Plan(form, scheme, nodes, count, values["tolerance"] or LINES_TOLERANCE)
    return Named(plan, x, t, model_echo(values, scope))


def solve_named(spec: Named) -> Outcome:
    """One run, with its stability judged."""
    plan, problem = spec.plan, spec.plan.form.problem
    ahead, position = np.unique(problem.sign * spec.t, return_inverse=True)
    times = problem.sign * ahead
    found = run(plan, times, lambda breach: notify(_warning(plan, breach)))
    warnings = [*problem.model.warnings, *plan.form.boundaries.warnings]
    warnings += [_warning(plan, found.breach)] if found.breach else []
    values = {"nodes": len(plan.x), "steps": None if plan.scheme == LINES else plan.steps}
    opening = (*spec.echo, *block("SCHEME", labelled(_description(plan, found.limit))))
    if found.failure:
        return Outcome(
            values | {"stable_step": found.limit}, {}, lambda: opening, tuple, warnings, found.failure
        )
    exprs = quantities(problem)

    def at(name: str, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return readings.read(plan.form, plan.x, times, found.profiles, exprs[name], points)

    x, t = np.tile(spec.x, len(spec.t)), np.repeat(spec.t, len(spec.x))
    columns = {name: at(name, spec.x)[position].ravel() for name in exprs}
    columns = {name: np.where(np.isfinite(column), column, np.nan) for name, column in columns.items()}
    warnings += [f"`{name}` has no value at some points." for name, c in columns.items() if np.isnan(c).any()]
    uniform = [name for name, expr in exprs.items() if is_uniform(problem, expr)]
    tables = {"solution": {v: x if v == problem.space else t for v in problem.scope.domain} | columns}
    if uniform:
        tables["history"] = {n: tables["solution"][n][:: len(spec.x)] for n in (problem.time, *uniform)}

    def text() -> Iterator[str]:
        yield from opening
        decimals = 6 if plan.scheme != LINES else max(math.floor(-math.log10(plan.tolerance)) - 3, 3)
        formats = dict.fromkeys(problem.scope.domain, lambda value: general(value, 10))
        formats |= dict.fromkeys(exprs, lambda value: scientific(value, decimals, decimals + 7))
        noise = 10 * plan.tolerance if plan.scheme == LINES else _NOISE
        shown = {name: denoised(c, noise * size(name)) for name, c in columns.items()}
        table = {problem.time: t, problem.space: x} | {n: c for n, c in shown.items() if n not in uniform}
        yield from block("SOLUTION", table_lines(table, formats, keys=2))
        if uniform:
            history = {problem.time: spec.t} | {name: shown[name][:: len(spec.x)] for name in uniform}
            yield from block("HISTORY", table_lines(history, formats))

    def size(name: str) -> float:
        """With how far the quantity moves as the states do, since an error's own size is nearly nothing."""
        own = at(name, plan.x)
        with np.errstate(all="ignore"):
            raised = found.profiles + 1e-6 * np.abs(found.profiles).max(axis=(0, 1))
            moved = readings.read(plan.form, plan.x, times, raised, exprs[name], plan.x)
            sizes = np.fmax(np.abs(own), 1e6 * np.abs(moved - own))
        return float(sizes[np.isfinite(sizes)].max(initial=0))

    def panel(name: str) -> Panel:
        profiles = at(name, plan.x)
        if name in uniform:
            return Panel(problem.time, name, [Series(name, times, profiles[:, 0])])
        chosen = np.unique(np.linspace(0, len(times) - 1, _MAX_PROFILES).round().astype(int))
        series = [Series(f"{problem.time} = {general(float(times[i]))}", plan.x, profiles[i]) for i in chosen]
        return Panel(problem.space, name, series, ordered=True)

    plotted = [name for name in exprs if name in problem.orders or name in problem.model.defined]
    return Outcome(
        values | {"stable_step": found.limit}, tables, text, lambda: [*map(panel, plotted)], warnings
    )


def _rounded_down(step: float) -> str:
    """To three digits, so that the step that is printed is itself stable."""
    unit = 10.0 ** (math.floor(math.log10(step) + 1e-9) - 2)
    return general(unit * math.floor(step / unit + 1e-7), 3)


def _description(plan: Plan, limit: float) -> Iterator[tuple[str, str]]:
    problem = plan.form.problem
    yield "Method", f"{plan.scheme}, whose error is not estimated"
    yield f"Steps in {problem.space}", f"{len(plan.x) - 1} of {general(plan.x[1] - plan.x[0])}"
    if plan.scheme == LINES:
        yield f"Steps in {problem.time}", f"chosen for a tolerance of {general(plan.tolerance)}"
        return
    yield f"Steps in {problem.time}", f"{plan.steps} of {general(abs(plan.step))}"
    yield (
        "Largest stable step",
        "no limit" if limit == math.inf else _rounded_down(limit) if limit else "none",
    )


def _warning(plan: Plan, breach: Breach) -> str:
    problem = plan.form.problem
    start, end = problem.span
    when = "" if breach.t == start else f" by {problem.time} = {general(breach.t, 3)}"
    if not breach.limit:
        return f"No step is stable for {plan.scheme} on this equation{when}. Choose another `method`."
    needed = math.ceil(abs(end - start) / breach.limit * (1 - 1e-9))
    step, more = general(abs(plan.step)), ", and more if the limit goes on falling" if when else ""
    return (
        f"The step of {step} in {problem.time} is above the stability limit of {plan.scheme}{when}. "
        f"The largest stable step is {_rounded_down(breach.limit)}: take at least {needed} steps{more}."
    )
