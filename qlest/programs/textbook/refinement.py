"""A named method's error, measured against the default method, and the choice of its steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.programs.textbook.keys import MAX_TRACED_STEPS, Method
from qlest.report.layout import general
from qlest.report.result import Table, Value
from qlest.solvers.marching.driver import Firing
from qlest.solvers.textbook.stepping import NodalSolution

FIRST_STEPS = 10  # so that the default output falls on nodes
_MOST_STEPS_AFTER_FAILURE = 640
_ASYMPTOTIC = 0.3  # an observed order this close to the method's shows what further steps will bring
ROUGH = 0.1  # an error that leaves no good digit
# An error this many times the solution's own size is no approximation of it.
_MEANINGLESS = 10


@dataclass(frozen=True)
class Answer:
    """A run of the method. `facts` and `trace` are for the report. A `failure` may leave no `path`."""

    path: NodalSolution | None
    parameters: Array = field(default_factory=lambda: np.empty(0))
    facts: Sequence[tuple[str, object]] = ()
    trace: Callable[[], Iterable[str]] = tuple
    values: Mapping[str, Value] = field(default_factory=dict)
    tables: Mapping[str, Table] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    failure: SolverError | None = None
    firings: Sequence[Firing] = ()
    stop: float | None = None  # where an event ended the run

    def at(self, points: Array) -> Array:
        """Beyond a stop, the state stays as it was."""
        assert self.path
        return self.path.at(np.clip(points, *sorted(self.path.nodes[[0, -1]])))


class Reference(NamedTuple):
    """The default method's solution at the printed points. Errors below `floor` cannot be measured.

    With a `doubt`, which says why it is unconfirmed, it shows only how large the solution is.
    """

    rows: Array
    sizes: Array
    parameters: Array
    floor: float
    parameter_sizes: Array | float = 1.0
    firings: Sequence[Firing] = ()
    doubt: str = ""

    def error(self, rows: Array, parameters: Array) -> float:
        """The largest, relative to the size of its variable."""
        gaps = np.append(
            (rows - self.rows) / self.sizes, (parameters - self.parameters) / self.parameter_sizes
        )
        return float(np.abs(gaps).max(initial=0))

    def error_of_events(self, firings: Sequence[Firing], start: float) -> float:
        """The largest, of a state at an event or of its time."""
        gaps = [
            max(
                abs(ours.t - true.t) / (abs(true.t - start) or 1),
                np.abs((ours.y - true.y) / self.sizes).max(),
            )
            for ours, true in zip(firings, self.firings, strict=False)
        ]
        return float(max(gaps, default=0))


class Measured(NamedTuple):
    """`steps` is None under step control. A failed answer has no reference, and an error of NaN."""

    steps: int | None
    answer: Answer
    reference: Reference | None = None
    error: float = math.nan


def reference_tolerance(method: Method) -> float:
    """Tight enough that the default method can stand for the truth."""
    return max(min(method.tolerance / 100, 1e-9), 1e-12)


def unconfirmed(error: SolverError) -> SolverError:
    """The default method's failure, as the reason why a named method's numbers are no result."""
    return SolverError(
        f"the default method cannot confirm a solution: {error.cause}", error.remedy, error.place
    )


def refined(
    method: Method,
    solve: Callable[[int | None], Answer],
    reference_for: Callable[[Answer], Reference],
    output: Array,
    most_steps: int,
) -> list[Measured]:
    """A run for each of the deck's `steps`, or else ever finer ones. The last is the result."""

    def measured(steps: int | None) -> Measured:
        answer = solve(steps)
        if answer.failure or answer.path is None:
            return Measured(steps, answer)
        reference = reference_for(answer)
        error = reference.error(answer.at(output), answer.parameters)
        if not error <= _MEANINGLESS:
            cause = f"the method is unstable here: its error is over {_MEANINGLESS} times the solution's size"
            remedy = f"{'Take more `steps`' if steps else 'Tighten the tolerance'}, or leave out `method`."
            return Measured(steps, replace(answer, failure=SolverError(cause, remedy)))
        if reference.doubt:
            return Measured(steps, answer, reference)
        error = max(error, reference.error_of_events(answer.firings, answer.path.nodes[0]))
        if method.control and error > ROUGH:
            cause = "the step control was deceived: the result has no good digit"
            remedy = "Tighten the tolerance, put `output` points on any short pulse, or leave out `method`."
            return Measured(steps, replace(answer, failure=SolverError(cause, remedy)))
        return Measured(steps, answer, reference, error)

    if method.steps or method.control:
        return [measured(steps) for steps in method.steps or (None,)]
    most_steps = min(most_steps, MAX_TRACED_STEPS) if method.trace else most_steps
    runs = [measured(steps := FIRST_STEPS)]
    while not (runs[-1].reference and runs[-1].error <= max(method.tolerance, runs[-1].reference.floor)):
        last = runs[-1]
        # An integrator may only be unstable, and fails early. A failed iteration is too dear to go on with.
        patience = (
            most_steps if method.name == method.scheme != "finite-difference" else _MOST_STEPS_AFTER_FAILURE
        )
        if last.answer.failure and 2 * steps > patience:
            break
        if 2 * steps > most_steps or _steps_needed(method, runs) > 2 * most_steps:
            cause = f"the tolerance of {general(method.tolerance)} needs more than {most_steps} steps"
            failure = SolverError(cause, "Loosen `tolerance`, give `steps`, or leave out `method`.")
            return [*runs[:-1], last._replace(answer=replace(last.answer, failure=failure))]
        runs.append(measured(steps := 2 * steps))
    return runs


def observed_orders(runs: Sequence[Measured]) -> list[float]:
    """Each run's order of convergence from the one before; NaN where the errors cannot tell."""
    orders = [math.nan]
    for coarse, fine in pairwise(runs):
        floor = fine.reference.floor if fine.reference else math.inf
        if coarse.steps and fine.steps and coarse.error > floor and fine.error > floor:
            orders.append(math.log(coarse.error / fine.error) / math.log(fine.steps / coarse.steps))
        else:
            orders.append(math.nan)
    return orders


def _steps_needed(method: Method, runs: Sequence[Measured]) -> float:
    """Zero until the errors fall at the method's own rate."""
    if len(runs) < 3 or not all(abs(o - method.order) < _ASYMPTOTIC for o in observed_orders(runs)[-2:]):
        return 0
    return (runs[-1].steps or 0) * (runs[-1].error / method.tolerance) ** (1 / method.order)
