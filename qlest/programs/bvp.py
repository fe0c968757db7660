"""`bvp`: a boundary-value problem."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qlest.deck.kinds import Choice, Group, Key
from qlest.errors import SolverError
from qlest.formula.tree import Expr, symbols
from qlest.model.conditions import read_conditions
from qlest.model.integrals import with_integrals
from qlest.model.system import System
from qlest.numerics.arrays import Array
from qlest.numerics.grading import halved
from qlest.programs.base import Context, Program
from qlest.programs.common import keys
from qlest.programs.common.ode_deck import read_guess, read_ode_system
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
from qlest.programs.textbook import boundary
from qlest.programs.textbook import keys as named_keys
from qlest.programs.textbook.report import Printout
from qlest.report.layout import NOISE, block, bound, general, labelled, table_lines
from qlest.report.marks import BOTH_RUNS, Within, path
from qlest.report.panels import Panel
from qlest.report.result import Outcome, Table
from qlest.solvers.bvp.adaptive import Work
from qlest.solvers.bvp.boundary_value import solve_boundary_value
from qlest.solvers.bvp.curve import Curve
from qlest.solvers.bvp.guess import compiled_guess
from qlest.solvers.bvp.problem import BoundaryProblem, boundary_problem
from qlest.solvers.bvp.truncation import cut_off, first_cut
from qlest.solvers.ivp.confirmation import DEFAULT_TOLERANCE

_VANISHED = 1e-9  # of a parameter's start

KEYS = (
    keys.DOMAIN._replace(help="The variable with its ends: {x: [0, 1]}. An end may be inf or -inf."),
    keys.EQUATIONS,
    keys.CONDITIONS._replace(
        help="At any points, or on an integral: y(0) = 1, y'(inf) = 0, integral(y^2) = 1."
    ),
    keys.CONSTANTS,
    keys.PARAMETERS._replace(
        help="Unknown numbers, such as an eigenvalue. Each has a start, and needs one more condition."
    ),
    keys.GUESS._replace(help="Curves to start from, to pick one of several solutions: {y: cos(4*x)}."),
    keys.INPUTS,
    keys.OUTPUT,
    Key(
        "method",
        Choice("auto", "finite-difference", "shooting", aliases={"finite-differences": "finite-difference"}),
        "`auto` is quasilinearization on a mesh that adapts to the error. The others are textbook methods.",
        default="auto",
    ),
    keys.TOLERANCE,
    named_keys.STEPS,
    named_keys.ENDS,
    named_keys.SHOOTING,
    named_keys.MERSON,
    named_keys.TRACE,
)


@dataclass(frozen=True)
class Bvp:
    problem: BoundaryProblem
    parameters: tuple[keys.Parameter, ...]
    guess: tuple[Expr | None, ...]
    output: Array
    span: tuple[float, float]  # to plot: the domain, or where the solution of an infinite one takes shape
    tolerance: float
    echo: tuple[str, ...]
    named: boundary.Task | None  # None for the default method


def read(values: Group) -> Bvp:
    """Raises DeckError for anything that can be known without solving."""
    scope = replace(keys.read_scope(values, variables=1, span=keys.read_span), integrals=True)
    system = read_ode_system(values, scope)
    conditions = read_conditions(values["conditions"], system, values.place("conditions"), scope.parameters)
    system, conditions = with_integrals(system, conditions)
    parameters = keys.read_parameters(values["parameters"], scope.constants)
    for name in sorted(set(scope.parameters) - set(symbols(*system.rates, *conditions.residuals))):
        raise values["parameters"].error(
            name, f"no equation or condition uses `{name}`", "Remove it, or use it."
        )
    starts = np.array([parameter.start for parameter in parameters])
    guess = read_guess(values["guess"], system, dict(zip(scope.parameters, starts.tolist(), strict=True)))
    problem, span = boundary_problem(system, conditions, free=True), system.span
    if math.isinf(problem.length):
        if values["method"] != "auto":
            raise values.error("method", "a named method needs a finite domain", "Leave out `method`.")
        span = cut_off(problem, first_cut(problem, starts, compiled_guess(system, guess))).system.span
    output = keys.read_output(values["output"], scope).get(system.variable, keys.default_points(span))
    tolerance = values["tolerance"] or DEFAULT_TOLERANCE
    named = None
    if method := named_keys.read_method(values, system, len(output)):
        shoots = method.name == "shooting"
        shooting = named_keys.read_shooting(values["shooting"], system, conditions) if shoots else None
        named = boundary.Task(method, shooting, values["ends"] != "one-sided", problem, guess, starts)
    return Bvp(problem, parameters, guess, output, span, tolerance, model_echo(values, scope), named)


def solve(spec: Bvp, context: Context[Bvp]) -> Outcome:
    """By collocation, or by the named method."""
    problem, system = spec.problem, spec.problem.system
    if spec.named:
        outcome = boundary.solve(spec.named, Printout(system, spec.output, spec.echo))
        if "parameters" in outcome.tables:
            _refuse_out_of_bounds(spec, np.asarray(outcome.tables["parameters"]["estimate"]))
        return outcome
    starts = np.array([parameter.start for parameter in spec.parameters])
    given, work = compiled_guess(system, spec.guess), Work()
    fine, coarse, error, by_continuation, other = solve_boundary_value(
        problem, starts, given, spec.tolerance, work, spec.output
    )
    curve, left = fine.curve, fine.equations.residual(fine.equations.vector(fine.curve))
    residual = float(np.abs(left[-len(problem.involved) :]).max())  # of the conditions, which come last
    _refuse_out_of_bounds(spec, curve.parameters)
    cuts = [cut for cut in curve.mesh[[0, -1]].tolist() if cut not in system.span]
    tables: dict[str, Table] = {"solution": (table := _table(system, curve, spec.output))}
    if spec.parameters:
        tables["parameters"] = {
            "name": system.scope.parameters,
            "estimate": curve.parameters,
            "std_error": starts * np.nan,
        }

    def text() -> Iterator[str]:
        yield from spec.echo
        share = max(spec.tolerance, error)
        if spec.parameters:
            estimates: Table = {"name": system.scope.parameters, "estimate": curve.parameters}
            # An eigenvalue of zero has no size but that of its start.
            allowed = Within(BOTH_RUNS * share * 1e-3 * np.abs(starts), BOTH_RUNS * share)
            yield from block("PARAMETERS", table_lines(estimates, within={"estimate": allowed}))
        rows = curve.at(spec.output)
        errors = np.abs(rows - coarse.curve.at(spec.output)) / 10 + NOISE * fine.sizes / 100
        yield from solution_lines(
            table,
            error_table(system, spec.output, rows, errors, curve.parameters),
            within=solution_marks(system, spec.output, rows, share * fine.sizes, curve.parameters),
        )
        figures = [
            ("Estimated error, relative to each variable's size", bound(error, floor=spec.tolerance)),
            (
                "Largest residual of a condition",
                bound(residual, floor=1e-3 * spec.tolerance * fine.sizes.max()),
            ),
        ]
        figures += [("The domain was cut at", general(cut)) for cut in cuts]
        yield from path(block("ACCURACY", labelled(figures)))

    def panels() -> list[Panel]:
        low, high = np.sort(np.append(spec.span, spec.output))[[0, -1]]
        points = np.union1d(np.linspace(low, high, PLOT_POINTS), halved(curve.mesh).clip(low, high))
        return curve_panels(_table(system, curve, points))

    warnings = [_other_solution(system, curve, other)] if other else []
    warnings += [*undefined_warnings(table), *_trivial(spec, curve, problem.linear)]
    if error > spec.tolerance:
        warnings.append(
            f"Rounding keeps the error above the tolerance of {general(spec.tolerance)}; it is "
            f"{bound(error)}."
        )
    return Outcome(
        values={
            "estimated_error": error,
            "condition_residual": residual,
            "iterations": work.iterations,
            "intervals": len(curve.mesh) - 1,
            "continuation": by_continuation,
            **({"cut": cuts[-1]} if cuts else {}),
        },
        tables=tables,
        text=text,
        panels=panels,
        warnings=warnings,
    )


def _other_solution(system: System, shown: Curve, other: Curve) -> str:
    start = np.array([next(filter(math.isfinite, system.span), 0.0)])
    values = other.at(start)[0]
    state = int((np.abs(values - shown.at(start)[0]) / (shown.peaks + other.peaks + 1e-300)).argmax())
    return path(
        "There is more than one solution. This one grows out of the solution on a short domain; another "
        f"has {system.states[state]}({general(start[0])}) = {general(values[state], 4)}. A `guess` picks one."
    )


def _trivial(spec: Bvp, curve: Curve, linear: bool) -> Iterator[str]:
    remedy = "If that is only the trivial solution, give a `guess` of the one that you mean."
    if not (linear or curve.peaks.any()):
        yield f"Every unknown is zero. {remedy}"
    for parameter, value in zip(spec.parameters, curve.parameters, strict=True):
        if not linear and abs(value) < _VANISHED * abs(parameter.start):
            yield f"`{parameter.name}` has all but vanished. {remedy}"


def _table(system: System, curve: Curve, points: Array) -> dict[str, Array]:
    """The solution. A quantity such as T'/r takes its limit at an end where it is 0/0."""
    table = solution_table(system, points, curve.at(points), curve.parameters)
    for end, neighbour in curve.mesh[:2], curve.mesh[:-3:-1]:
        for name in (name for name in system.defined if not np.isfinite(table[name][points == end]).all()):
            inside = end + (neighbour - end) * np.array([1e-4, 2e-4])
            near, far = solution_table(system, inside, curve.at(inside), curve.parameters)[name]
            others = np.abs(table[name][points != end]).max(initial=0)
            table[name][points == end] = (
                2 * near - far if abs(near - far) < 1e-3 * max(abs(near), others) else np.nan
            )
    return table


def _refuse_out_of_bounds(spec: Bvp, found: Array) -> None:
    for parameter, value in zip(spec.parameters, found, strict=True):
        if not parameter.lower <= value <= parameter.upper or (parameter.log and value <= 0):
            cause = f"the solution that was found has {parameter.name} = {general(value)}, outside its bounds"
            raise SolverError(cause, "Start it elsewhere, or give a `guess` of the solution that you mean.")


PROGRAM = Program(
    about="A boundary-value problem: ODEs of any order, with conditions at any points. They may be "
    "nonlinear, and may fix unknown parameters.",
    keys=KEYS,
    read=read,
    solve=solve,
    path_is_result=lambda spec: spec.named is not None,
)
