"""`ivp`: an initial-value problem."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qlest.deck.kinds import Choice, Group, Key
from qlest.estimation.derived import Derived
from qlest.formula.compiler import for_arrays
from qlest.formula.switches import jumps
from qlest.model.initial_value import InitialValueProblem, initial_value_problem
from qlest.model.notation import is_hidden
from qlest.model.system import System
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.common import keys
from qlest.programs.common.derived import DERIVED, has_exact_rates, read_derived
from qlest.programs.common.ode_deck import (
    CONDITIONS,
    EVENTS,
    HISTORY,
    read_events,
    read_guess,
    read_ode_system,
    read_start,
)
from qlest.programs.common.ode_report import (
    PLOT_POINTS,
    curve_panels,
    error_table,
    model_echo,
    solution_lines,
    solution_marks,
    solution_table,
    undefined_warnings,
)
from qlest.programs.ivp_derived import derived_results
from qlest.programs.textbook import initial
from qlest.programs.textbook import keys as named_keys
from qlest.programs.textbook.report import Printout
from qlest.report.layout import block, bound, general, labelled
from qlest.report.marks import BOTH_RUNS, Within, path
from qlest.report.panels import Panel
from qlest.report.result import Outcome
from qlest.solvers.ivp.confirmation import DEFAULT_TOLERANCE, Confirmed, confirmed
from qlest.solvers.ivp.simulation import Simulation, simulate
from qlest.solvers.ivp.start import refuse_contradictions
from qlest.solvers.marching.driver import Firing
from qlest.solvers.textbook.integrator import ORDERS

_OWN_DIGITS = 1000  # tolerances: how well a value far below its variable's peak is held, relative to itself

KEYS = (
    keys.DOMAIN,
    keys.EQUATIONS,
    CONDITIONS,
    HISTORY,
    keys.CONSTANTS,
    keys.INPUTS,
    EVENTS,
    keys.OUTPUT,
    DERIVED,
    keys.GUESS._replace(
        help="Values near the start, to pick the root of a nonlinear condition or algebraic equation."
    ),
    Key(
        "method",
        Choice("auto", *ORDERS, aliases=named_keys.ALIASES),
        "`auto` controls its error, stiff or not. The others are the textbook methods.",
        default="auto",
    ),
    keys.TOLERANCE,
    named_keys.STEPS,
    named_keys.MERSON,
    named_keys.TRACE,
)


@dataclass(frozen=True)
class Ivp:
    problem: InitialValueProblem
    output: Array
    tolerance: float
    echo: tuple[str, ...]
    method: named_keys.Method | None  # None for the default
    derived: tuple[Derived, ...]  # each after those that it uses
    derived_order: tuple[str, ...]  # as the deck lists them


def read(values: Group) -> Ivp:
    scope = keys.read_scope(values, variables=1)
    system = read_ode_system(values, scope)
    events, guess = read_events(values["events"], system), read_guess(values["guess"], system, {})
    conditions = read_start(values, system, guess)
    output = keys.read_output(values["output"], scope).get(system.variable, keys.default_points(system.span))
    problem = initial_value_problem(system, conditions, events, guess)
    method = named_keys.read_method(values, system, len(output))
    if method and (
        system.pasts or problem.prelude or (system.invariants and (events or jumps(system.invariants)))
    ):
        cause = "a named method takes no delays, steady start, or jumps of an algebraic unknown"
        raise values.error("method", cause, "Leave out `method`.")
    refuse_contradictions(problem, conditions)
    if method and method.control and events:
        cause = "Merson's step control cannot handle events"
        raise values.error("events", cause, "Give `steps`, or leave out `method`.")
    if method and values["derived"]:
        raise values.error(
            "derived", "a textbook method has no curve between its steps", "Leave out `method`."
        )
    needs = dict.fromkeys((*system.states, *system.defined), (system.variable,))
    exact = has_exact_rates(system, events)
    derived = (
        read_derived(values, scope, needs, is_marched=True, exact_rates=exact),
        tuple(values["derived"] or ()),
    )
    tolerance = values["tolerance"] or DEFAULT_TOLERANCE
    return Ivp(problem, output, tolerance, model_echo(values, scope), method, *derived)


def solve(spec: Ivp, context: Context[Ivp]) -> Outcome:
    system = spec.problem.system
    if spec.method:
        return initial.solve(spec.problem, spec.method, Printout(system, spec.output, spec.echo))
    start, end = system.span
    sign = np.sign(end - start)
    ahead, position = np.unique(sign * np.append(spec.output, end), return_inverse=True)
    found = confirmed(spec.problem, sign * ahead, spec.tolerance)
    run = found.trajectory
    reached = position[:-1][position[:-1] < len(run.rows)]
    points, rows, errors = sign * ahead[reached], run.rows[reached], found.errors[reached]
    fired = (
        np.array([firing.t for firing in run.firings]),
        np.array([firing.y for firing in run.firings]).reshape(-1, len(system.states)),
    )
    fired_errors = _firing_errors(system, found, *fired)
    shown, shown_firings = points, np.array([_printed_time(spec, firing) for firing in run.firings])
    if run.stopped:
        kept = sign * points < sign * shown_firings[-1]  # the stop stands for a row that would read alike
        shown, points = np.append(points[kept], shown_firings[-1]), np.append(points[kept], fired[0][-1])
        rows, errors = np.vstack([rows[kept], fired[1][-1]]), np.vstack([errors[kept], fired_errors[-1]])
    tables = {"solution": solution_table(system, points, rows)}
    if spec.problem.events:
        tables["events"] = solution_table(system, *fired) | {
            "event": np.array([f.event + 1 for f in run.firings], int)
        }
    derived = derived_results(spec.problem, found, spec.derived, spec.derived_order) if spec.derived else None

    def text() -> Iterator[str]:
        # A domain far from zero, as in seconds since 1970, needs more digits to tell its points apart.
        digits = int(np.clip(7 + math.log10(max(abs(start), abs(end)) / abs(end - start)), 10, 15))
        yield from spec.echo
        allowed = _allowed_errors(spec, found)
        timing = {
            system.variable: Within(BOTH_RUNS * spec.tolerance * np.abs(fired[0] - start).max(initial=0))
        }
        marks = solution_marks(system, points, rows, allowed) | (timing if run.stopped else {})
        for state, column, error in zip(system.states, rows.T, errors.T, strict=True):
            if state in marks and _has_own_digits(column, error, spec.tolerance):
                marks[state] = marks[state]._replace(cap=_OWN_DIGITS * spec.tolerance)
        yield from solution_lines(
            tables["solution"] | {system.variable: shown},
            error_table(system, points, rows, errors),
            digits=digits,
            within=marks,
        )
        if run.firings:
            yield from solution_lines(
                tables["events"] | {system.variable: shown_firings},
                error_table(system, *fired, fired_errors),
                "EVENTS",
                digits,
                solution_marks(system, *fired, allowed) | timing,
            )
        elif spec.problem.events:
            yield from block("EVENTS", ["  None fired."])
        yield from derived.lines(spec.tolerance) if derived else ()
        estimate = bound(found.error, floor=spec.tolerance)
        yield from path(
            block("ACCURACY", labelled([("Estimated error, relative to each variable's size", estimate)]))
        )

    return Outcome(
        values={"estimated_error": found.error, "evaluations": run.evaluations},
        tables={**tables, "derived": derived.table} if derived else tables,
        text=text,
        panels=lambda: _panels(spec, found),
        warnings=[
            *_warnings(spec, found),
            *undefined_warnings(tables["solution"]),
            *(derived.warnings if derived else ()),
        ],
    )


def _allowed_errors(spec: Ivp, found: Confirmed) -> Array:
    """For each state. One that cannot be told from zero has the size of the others."""
    sizes = np.where(found.vanishing, found.peaks.max(), found.peaks) if len(found.vanishing) else found.peaks
    return max(spec.tolerance, found.error) * sizes


def _has_own_digits(column: Array, errors: Array, tolerance: float) -> bool:
    """Whether a state keeps its sign, and is known to its own size however small it gets."""
    is_known = (column == 0) | (errors <= 10 * tolerance * np.abs(column))
    return bool(is_known.all() and ((column >= 0).all() or (column <= 0).all()))


def _firing_errors(system: System, found: Confirmed, times: Array, rows: Array) -> Array:
    """A share of each state's peak, or less for one that has become small and slow."""
    if not len(times):
        return rows
    rates = for_arrays(system.rates, *system.arguments)(times, rows.T, np.empty(0)).T
    reach = np.abs(rates * (times - system.span[0])[:, None]) + np.abs(rows)
    share = max(found.error, found.accuracy.relative)
    return found.accuracy.absolute + share * np.fmin(reach, found.peaks / 3)


def _printed_time(spec: Ivp, firing: Firing) -> float:
    """A time that was computed keeps six digits of its distance from the start."""
    elapsed = abs(firing.t - spec.problem.system.span[0])
    if spec.problem.events[firing.event].surface is None or not elapsed:
        return firing.t
    return round(float(firing.t), 5 - math.floor(math.log10(elapsed)))


def _warnings(spec: Ivp, found: Confirmed) -> Iterator[str]:
    if found.error > spec.tolerance:
        tolerance = general(spec.tolerance)
        yield f"Rounding keeps the error above the tolerance of {tolerance}; it is {bound(found.error)}."
    for state, vanishes in zip(spec.problem.system.states, found.vanishing, strict=False):
        if vanishes and not is_hidden(state):
            yield path(
                f"`{state}` cannot be told from zero: its error is measured against the size of the other "
                "unknowns."
            )
    if (t := found.trajectory.first_fold) is not None:
        yield (
            f"At {spec.problem.system.variable} = {general(t, 4)}, two roots of an algebraic equation "
            "meet, and the solution goes on smoothly along the other. For a flow, write q*abs(q), not q^2."
        )
    if (t := found.trajectory.first_slide) is not None:
        yield (
            f"From {spec.problem.system.variable} = {general(t, 5)}, both sides of a switch push towards "
            "it, so the solution "
            "slides along it with the mean effect of switching infinitely fast. A quantity defined by "
            "that switch shows either side."
        )


def _panels(spec: Ivp, found: Confirmed) -> list[Panel]:
    """Curves on their own fine grid, with a logarithmic axis if the printed points are spread that way."""
    system = spec.problem.system
    start, end = system.span
    positive = np.unique(spec.output[spec.output > 0])
    log_x = (
        0 <= start < end
        and len(positive) > 2
        and positive[-1] > 1e3 * positive[0]
        and np.median(positive) < positive[-1] / 30
    )
    count = int(np.clip(found.trajectory.evaluations, PLOT_POINTS, 20_000))
    points = np.geomspace(positive[0], end, count) if log_x else np.linspace(start, end, count)
    run: Simulation = simulate(
        spec.problem,
        points,
        found.accuracy._replace(max_evaluations=10 * found.trajectory.evaluations + 10_000),
    )
    return curve_panels(solution_table(system, points[: len(run.rows)], run.rows), log_x=bool(log_x))


PROGRAM = Program(
    about="An initial-value problem: ODEs of any order, with all conditions at the start of the domain.",
    keys=KEYS,
    read=read,
    solve=solve,
    path_is_result=lambda spec: spec.method is not None,
)
