"""`bvp` by finite differences or by shooting."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from qlest.errors import SolverError
from qlest.formula.tree import Expr
from qlest.numerics.arrays import Array
from qlest.numerics.linear import SingularError
from qlest.programs.textbook import report
from qlest.programs.textbook.initial import stops_for
from qlest.programs.textbook.keys import MAX_VALUES, SHOOTING_UPDATES, Method, Shooting
from qlest.programs.textbook.refinement import (
    Answer,
    Reference,
    reference_tolerance,
    refined,
    unconfirmed,
)
from qlest.report.layout import NOISE, block, denoised, general, wrapped
from qlest.report.result import Outcome, Table
from qlest.solvers.bvp.adaptive import Work
from qlest.solvers.bvp.boundary_value import solve_boundary_value
from qlest.solvers.bvp.guess import Guess, compiled_guess, first_guess
from qlest.solvers.bvp.problem import BoundaryProblem
from qlest.solvers.textbook.finite_difference import paired, solve_differences
from qlest.solvers.textbook.integrator import ControlledIntegrator, March, in_equal_steps
from qlest.solvers.textbook.shooting import Aim
from qlest.solvers.textbook.shots import Shots, with_variations
from qlest.solvers.textbook.stepping import NodalSolution

MOST_STEPS = {"finite-difference": 100_000, "shooting": 20_000}  # that are taken unasked
_HIT = 1e-10  # a miss, relative to the size of the condition's terms
_UNMET = 1e-3  # the same, for a search that can go no further
_SECOND_TRIAL = 0.1  # its distance from the first, relative to the unknown's size
# An answer this far from the reference may be near another solution of the problem.
_ANOTHER_SOLUTION = 0.01
_UPDATE_NAMES = {
    "newton": "Newton's method, with variational equations",
    "secant": "the secant method",
    "interpolation": "linear interpolation",
    "bisection": "bisection",
    "differences": "Newton's method, by differences",
}


@dataclass(frozen=True)
class Task:
    """`shooting` is None for finite differences."""

    method: Method
    shooting: Shooting | None
    ghost_nodes: bool
    problem: BoundaryProblem
    guess: tuple[Expr | None, ...]
    parameters: Array


def solve(task: Task, printout: report.Printout) -> Outcome:
    """With the error measured against the default method."""
    system, method, problem = printout.system, task.method, task.problem
    given = compiled_guess(system, task.guess)
    guess = first_guess(problem, task.parameters, given)
    references: list[Reference] = []

    def reference_for(answer: Answer) -> Reference:
        """The solution nearest to the answer, of those that the default method has found from one."""
        assert answer.path
        error = partial(Reference.error, rows=answer.path.at(printout.output), parameters=answer.parameters)
        if min(map(error, references), default=np.inf) > _ANOTHER_SOLUTION:
            try:
                references.append(_reference(printout, task, Guess(answer.path.at), answer.parameters))
            except SolverError:
                references[:] = references or [_reference(printout, task, given, task.parameters)]
        return min(references, key=error)

    def answer(steps: int | None) -> Answer:
        if task.shooting:
            found = _by_shooting(task, task.shooting, printout, guess, steps)
        else:
            found = _by_differences(task, guess, steps or 2)
        if found.failure and not references:
            # If there is no solution to find, this says why.
            references.append(_reference(printout, task, given, task.parameters))
        return found

    most = min(MOST_STEPS[method.name], MAX_VALUES // len(system.states))
    return report.outcome(printout, method, refined(method, answer, reference_for, printout.output, most))


def _reference(printout: report.Printout, task: Task, guess: Guess, parameters: Array) -> Reference:
    tolerance = reference_tolerance(task.method)
    try:
        fine, _, error, *_ = solve_boundary_value(task.problem, parameters, guess, tolerance, Work())
    except SolverError as failure:
        raise unconfirmed(failure) from None
    found, floor = fine.curve.parameters, 10 * max(tolerance, error)
    # A parameter that turns out to be zero is measured against its start.
    starts = np.where(task.parameters == 0, 1, np.abs(task.parameters))
    sizes = np.where(np.abs(found) > floor * starts, np.abs(found), starts)
    return Reference(fine.curve.at(printout.output), fine.sizes, found, floor, sizes)


def _by_differences(task: Task, guess: Guess, steps: int) -> Answer:
    problem, system = task.problem, task.problem.system
    nodes = np.linspace(*system.span, steps + 1)
    first = guess(nodes)
    # An equation with a term such as y'/x cannot be written at x = 0, so that end cannot have a ghost node.
    defined = np.isfinite(problem.rates(nodes[[0, -1]], first[[0, -1]].T, task.parameters)).all(axis=0)
    ghosts = [task.ghost_nodes and bool(end) for end in np.atleast_1d(defined)]
    facts: list[tuple[str, object]] = [
        (f"End at {system.variable} = {general(end)}", "ghost node" if ghost else "one-sided")
        for end, ghost in zip(system.span, ghosts, strict=True)
        if paired(problem)
    ]
    iterates: list[Array] = []
    path, parameters, failure = None, task.parameters, None

    def keep(rows: Array) -> None:
        iterates.append(rows if task.method.trace else np.empty(0))

    try:
        rows, parameters = solve_differences(problem, nodes, ghosts, first, parameters, keep)
        path = NodalSolution(nodes, rows, np.gradient(rows, nodes[1] - nodes[0], axis=0, edge_order=2))
    except SolverError as error:
        failure = SolverError(
            error.cause, "Give a `guess` near the solution, take more `steps`, or leave out `method`."
        )
    values = {"iterations": len(iterates)}
    if not task.method.trace:
        return Answer(path, parameters, facts, values=values, failure=failure)
    shown = [*iterates, path.rows] if path else iterates
    table = report.stacked(
        "iterate no.",
        [report.state_table(system, nodes, rows, shown[-1] if path else None) for rows in shown],
        first=0,
    )
    return Answer(
        path,
        parameters,
        facts,
        lambda: block("NEWTON'S ITERATES", report.lines_of(table, keys=2)),
        values,
        {"iterates": table},
        failure=failure,
    )


def _by_shooting(
    task: Task, shooting: Shooting, printout: report.Printout, guess: Guess, steps: int | None
) -> Answer:
    system, method, target = printout.system, task.method, shooting.target
    variations = shooting.update == "newton"
    marching = with_variations(target) if variations else system
    peaks = np.abs(guess(np.linspace(*system.span, 21))).max(axis=0, initial=0)
    peaks = np.where(peaks > NOISE * peaks.max(), peaks, peaks.max() or 1)
    integrate: Callable[[Array, Array], March] = partial(in_equal_steps, marching, method.scheme, steps or 1)
    if method.control:
        stops = stops_for(system.span, np.append(printout.output, task.problem.points))
        integrate = ControlledIntegrator(marching, method.control, stops, peaks)
    # A step control makes the misses rough, at about its own tolerance.
    hit = max(method.tolerance / 100, _HIT) if method.control else _HIT
    shots = Shots(target, integrate, variations, shooting.miss_tolerance, hit)
    failure = None
    try:
        aim = _aim(task, shooting, shots, guess, peaks)
        SHOOTING_UPDATES[shooting.update if target.unknowns else "newton"](aim)
    except SolverError as error:
        failure = _shooting_failure(error, shots)
    if not shots.trials:
        return Answer(None, failure=failure)
    trial, march, warnings = shots.trials[-1], shots.marches[-1], []
    if trial.stopped and not failure:
        if len(march.path.reached(printout.output)) < len(printout.output):
            failure = _shooting_failure(trial.stopped, shots)
        warnings.append(
            "The last trial stopped beyond the printed points; its miss was taken where it stopped."
        )
    elif (
        not (failure or trial.hits or any(shooting.start_tolerances))
        and (np.abs(trial.misses) > _UNMET * shots.sizes[-1]).any()
    ):
        cause = "the conditions cannot be met: the misses jump with the last digit of a start"
        failure = SolverError(cause, "Shoot from the other end of `domain`, or use `finite-difference`.")
    n, slopes = len(system.states), march.path.slopes
    tables = {"trials": _trial_table(shots)}
    if method.trace:
        reached = [(m.path, m.path.reached(printout.output)) for m in shots.marches]
        tables["paths"] = report.stacked(
            "trial no.", [report.state_table(system, x, path.at(x)) for path, x in reached]
        )
    return Answer(
        NodalSolution(march.path.nodes, march.path.rows[:, :n], None if slopes is None else slopes[:, :n]),
        shots.parameters(trial.starts),
        [("Next trial by", _UPDATE_NAMES[shooting.update])],
        lambda: _trial_lines(shots, tables),
        {"trials": len(shots.trials), "evaluations": sum(m.evaluations for m in shots.marches)},
        tables,
        warnings,
        failure,
    )


def _aim(task: Task, shooting: Shooting, shots: Shots, guess: Guess, peaks: Array) -> Aim:
    """Starts that the deck leaves open come from the guess, rounded so that a trial can be retyped."""
    system = shooting.target.system
    names = (*system.states, *system.scope.parameters)
    guessed = denoised(guess(np.array(system.span[:1]))[0], 1e-6 * peaks)
    values = dict(zip(names, [*(float(f"{value:.3g}") for value in guessed), *task.parameters], strict=True))
    sizes = dict(zip(names, [*peaks, *np.ones(len(task.parameters))], strict=True))
    first, second = [], []
    for name, stated in zip(shooting.target.unknowns, shooting.start, strict=True):
        first.append(stated[0] if stated else values[name])
        apart = float(f"{_SECOND_TRIAL * (abs(first[-1]) or sizes[name]):.3g}")
        second.append(stated[1] if len(stated) > 1 else first[-1] + apart)
    return Aim(
        shots, np.array(first), np.array(second), np.array([t or 0.0 for t in shooting.start_tolerances])
    )


def _shooting_failure(error: SolverError, shots: Shots) -> SolverError:
    remedy = (
        "Give a `start` nearer the solution under `shooting`, try another `update`, or leave out `method`."
    )
    if isinstance(error, SingularError):
        return SolverError("the misses do not change with the unknown starts", remedy)
    stopped = bool(shots.trials) and error is shots.trials[-1].stopped
    cause = f"in trial {len(shots.trials)}, {error.cause}" if stopped else error.cause
    return SolverError(cause, remedy, error.place)


def _trial_table(shots: Shots) -> Table:
    trials, unknowns = shots.trials, shots.target.unknowns
    starts, misses = np.array([t.starts for t in trials]).T, np.array([t.misses for t in trials]).T
    table = {"trial no.": np.arange(len(trials)) + 1, **dict(zip(unknowns, starts, strict=True))}
    table |= {f"miss {n}": np.where(np.isfinite(miss), miss, np.nan) for n, miss in enumerate(misses, 1)}
    if len(unknowns) == 1 and any(t.slopes is not None for t in trials):
        table["miss slope"] = np.array([np.nan if t.slopes is None else t.slopes.item() for t in trials])
    return table


def _trial_lines(shots: Shots, tables: dict[str, Table]) -> Iterator[str]:
    table = dict(tables["trials"])
    sources = shots.target.misses.sources
    for n, sizes in enumerate(np.array(shots.sizes).T, 1):
        table[f"miss {n}"] = report.rounded(table[f"miss {n}"], NOISE * sizes)
    yield from block("TRIALS", report.lines_of(table))
    for n, source in enumerate(sources, 1):
        yield from wrapped(f"Miss {n} is the left side less the right of {source.text}", "  ")
    if early := [str(n) for n, trial in enumerate(shots.trials, 1) if trial.stopped]:
        yield from wrapped(
            f"Stopped before the end, with the miss taken there: trial {', '.join(early)}", "  "
        )
    if "paths" in tables:
        yield from block("PATHS OF THE TRIALS", report.lines_of(tables["paths"], keys=2))
