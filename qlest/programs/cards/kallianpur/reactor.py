"""Kallianpur 1978, Part I: the reaction and mixing groups of a tubular reactor, by quasilinearization."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qlest.deck.kinds import Choice, Group, Integer, Key, Number, Record
from qlest.deck.tables import TableOf
from qlest.errors import SolverError
from qlest.programs.base import Context, Program
from qlest.programs.cards.ibm360 import singles
from qlest.programs.cards.kallianpur import reactor_1978
from qlest.programs.cards.quasilinear import (
    MAX_ITERATIONS,
    Estimation,
    estimate_lines,
    linearisation,
    singular_warning,
)
from qlest.programs.cards.superposition import Approximation, EndCondition, MultipointProblem, Variant
from qlest.programs.cards.survey import Survey, read_rates, read_survey, require_readings
from qlest.report.layout import fixed, general, in_rows
from qlest.report.marks import path
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome

# x is the concentration along the reactor, P the Peclet number and R the reaction-rate group.
MODEL = {"x": "y", "y": "P*y + P*R*x^2"}
UNKNOWNS = ("R", "P")
LEVEL_OUTLET = EndCondition(vanishing=1, free=1)  # y(end) = 0, which fixes y(0)
RESTART = 1.0  # what the listing puts for an estimate that is not positive
LISTED_ITERATIONS, LISTED_START, LISTED_SLOPE = 15, 1.0, -0.5
MAX_EMULATED_STEPS = 50_000
# An emulated run that ends further than this from the double-precision answer has not found it.
ROUND_OFF = 0.05

_POSITIVE = Number(above=0)
KEYS = (
    Key("step", _POSITIVE, "Card 1, DT: the Runge-Kutta step. By default 1/100 of the length."),
    Key("end", _POSITIVE, "Card 1, TF: the outlet, where x' = 0.", default=1.0),
    Key("initial", _POSITIVE, "Card 1, XE: x(0), just inside the inlet; not the feed.", required=True),
    Key("tolerance", Number(least=0), "Card 1, EPS: stop when R and P change by less than this.", 0.0),
    Key(
        "data", TableOf(), "Cards 2 to 11, BS: measured x, with its place t along the reactor.", required=True
    ),
    Key(
        "parameters",
        Record(
            Key("R", _POSITIVE, "The reaction-rate group.", default=LISTED_START),
            Key("P", _POSITIVE, "The Peclet number.", default=LISTED_START),
        ),
        "Card 12, RINT and PINT: the starts.",
        merge=True,
    ),
    Key(
        "guess",
        Record(
            Key("x", Number(), "X0. By default `initial`."),
            Key("y", Number(), "Y0, the slope of x.", default=LISTED_SLOPE),
        ),
        "Fixed in the listing: the level start curves.",
        merge=True,
    ),
    Key(
        "iterations",
        Integer(least=1, most=MAX_ITERATIONS),
        f"{LISTED_ITERATIONS} in the listing. Without it, double precision goes on until it has converged.",
    ),
    Key("limit", _POSITIVE, "Fixed in the listing: the largest R or P allowed.", default=10.0),
    Key(
        "arithmetic",
        Choice("double", "ibm360"),
        "`ibm360` computes as the 1978 run did, in hexadecimal single precision.",
        default="double",
    ),
)


@dataclass(frozen=True)
class Reactor:
    survey: Survey
    initial: float
    start: Approximation
    iterations: int | None
    tolerance: float
    limit: float
    emulated: bool


def read(values: Group) -> Reactor:
    """Raises DeckError for anything that can be known without solving."""
    survey = read_survey(values, ["x"], values["end"])
    require_readings(values, survey, len(UNKNOWNS))
    emulated = values["arithmetic"] == "ibm360"
    iterations = values["iterations"] or (LISTED_ITERATIONS if emulated else None)
    if emulated and (iterations or 0) * len(survey.grid) > MAX_EMULATED_STEPS:
        cause = f"the emulation would take more than the limit of {MAX_EMULATED_STEPS} steps"
        raise values.error("arithmetic", cause, "Lengthen `step`, lower `iterations`, or use `double`.")
    guess = values["guess"] or {"x": None, "y": LISTED_SLOPE}
    levels = [values["initial"] if guess["x"] is None else guess["x"], guess["y"]]
    starts = values["parameters"] or dict.fromkeys(UNKNOWNS, LISTED_START)
    start = Approximation(
        np.array([starts[name] for name in UNKNOWNS]), np.tile(levels, (len(survey.grid), 1))
    )
    return Reactor(
        survey, values["initial"], start, iterations, values["tolerance"], values["limit"], emulated
    )


def solve(spec: Reactor, context: Context[Reactor]) -> Outcome:
    """A run that fails keeps its table of iterations."""
    survey, states = spec.survey, list(MODEL)
    linearised = linearisation(read_rates(MODEL, UNKNOWNS, {}), states, UNKNOWNS)
    problem = MultipointProblem(
        linearised, survey.grid, np.array([spec.initial, 0]), survey.readings(), LEVEL_OUTLET
    )
    method = Variant(look_ahead=True, limit=lambda value: RESTART if value <= 0 else min(value, spec.limit))
    run = Estimation(problem, method, UNKNOWNS, [spec.start])
    if spec.emulated:
        run = _emulated(spec, run)
    else:
        run.advance(spec.iterations, spec.tolerance)
        _judge(spec, run)
        # Level start curves make the first iteration singular on every run, which is no news.
        singular = {number: rank for number, rank in run.singular_iterations().items() if number > 1}
        run.warnings[:0] = path(singular_warning(singular, len(UNKNOWNS)))
    tables = {"iterations": run.iterations(), "data": {"t": survey.times, "x": survey.values[:, 0]}}
    if run.failure:
        return Outcome(tables=tables, text=lambda: _report(spec, run), failure=run.failure)
    solution = {"t": survey.grid, **dict(zip(states, run.history[-1].curves.T, strict=True))}
    estimates = run.estimates()
    return Outcome(
        values=run.values(),
        tables={"solution": solution, "parameters": estimates, **tables},
        text=lambda: [*_report(spec, run), *(() if spec.emulated else estimate_lines(estimates, 5))],
        panels=lambda: _panels(survey, run),
        warnings=run.warnings,
    )


def _judge(spec: Reactor, run: Estimation) -> None:
    run.judge(spec.tolerance)
    # Curves that are combined with replaced parameters no longer meet the outlet condition.
    replaced = run.history[-1].limited
    hits = sum(np.asarray(step.parameters == spec.limit) for step in run.history)
    if (replaced and spec.limit in run.history[-1].parameters) or (run.failure and np.max(hits) > 1):
        cause = f"{UNKNOWNS[np.argmax(hits)]} keeps reaching its limit of {general(spec.limit)}"
        run.failure = SolverError(cause, "Raise `limit`, try other starts, or use `program: fit`.")
    elif replaced:
        remedy = "Check that x falls from `initial`, try other starts, or use `program: fit`."
        run.failure = SolverError("least squares ended at an R or P that is not positive", remedy)


def _emulated(spec: Reactor, double: Estimation) -> Estimation:
    """The run in System/360 arithmetic. Double precision carries on from its end, to judge it."""
    method = replace(
        double.method,
        numbers=singles,
        step=reactor_1978.classical_step,
        least_squares=reactor_1978.normal_equations,
    )
    run = Estimation(
        replace(double.problem, linearised=reactor_1978.linearised), method, UNKNOWNS, [spec.start]
    )
    try:
        run.advance(spec.iterations, spec.tolerance)
    except ArithmeticError as error:
        fault = "divided by zero" if isinstance(error, ZeroDivisionError) else "overflowed"
        run.failure = SolverError(f"iteration {len(run.history)} {fault}", "Write `arithmetic: double`.")
    if run.failure:
        return run
    double.history = run.history[-1:]
    double.advance(None)
    _judge(spec, double)
    ours, best = run.history[-1].parameters, double.history[-1].parameters
    run.failure = double.failure
    if not run.failure and np.abs(ours / best - 1).max() > ROUND_OFF:
        cause = f"the last estimates are more than {ROUND_OFF:.0%} from those of double precision"
        run.failure = SolverError(cause, "Raise `iterations`, or write `arithmetic: double`.")
    run.warnings = [
        "These digits carry the round-off of single precision; iteration 1 is singular, and is nothing else. "
        f"Double precision goes on to R = {fixed(best[0], 5)}, P = {fixed(best[1], 5)}.",
        *double.warnings,
    ]
    return run


def _report(spec: Reactor, run: Estimation) -> Iterator[str]:
    yield ""
    for name, start in zip(UNKNOWNS, spec.start.parameters, strict=True):
        yield f"         {name}0     {fixed(start, 1) if round(start, 1) == start else general(start)}"
    yield "          N          R        P          GENERAL SOLUTIONS AT CORRESPONDING DATA POINTS"
    for number, step in enumerate(run.history[1:], 1):
        lead = f"{number:11d}     {''.join(' ' + fixed(value, 5, 8) for value in step.parameters)}     "
        yield ""
        yield from in_rows([" " + fixed(x, 2) for x in step.curves[spec.survey.points, 0]], 10, lead)


def _panels(survey: Survey, run: Estimation) -> list[Panel]:
    data = Series("data", survey.times, survey.values[:, 0], "points")
    path = run.iterations()
    return [
        Panel("t", "x", [data, Series("estimate", survey.grid, run.history[-1].curves[:, 0])]),
        Panel("iteration", "estimate", [Series(name, path["iteration"], path[name]) for name in UNKNOWNS]),
    ]


PROGRAM = Program(
    about="Part I of Kallianpur (1978): estimate R and P of a tubular reactor with axial mixing, "
    "x''/P - x' = R*x^2 with x(0) known and x'(end) = 0, from concentrations along it.",
    keys=KEYS,
    read=read,
    solve=solve,
)
