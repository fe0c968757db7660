"""`ivp` by a named integrator."""

from __future__ import annotations

from functools import partial

import numpy as np

from qlest.errors import SolverError
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array
from qlest.programs.textbook import report
from qlest.programs.textbook.keys import MAX_VALUES, Method
from qlest.programs.textbook.refinement import (
    Answer,
    Reference,
    reference_tolerance,
    refined,
    unconfirmed,
)
from qlest.report.layout import block
from qlest.report.result import Outcome
from qlest.solvers.ivp.confirmation import Confirmed, UnconfirmedError, confirmed
from qlest.solvers.ivp.simulation import simulate
from qlest.solvers.ivp.start import starting_state
from qlest.solvers.marching.ode import Accuracy
from qlest.solvers.textbook.integrator import ControlledIntegrator, in_equal_steps

MOST_STEPS = 100_000  # that are taken unasked
_PROBES = 41  # points that show each state's size
_ROUGH = 1e-8


def solve(problem: InitialValueProblem, method: Method, printout: report.Printout) -> Outcome:
    """With the error measured against the default method."""
    system, none = problem.system, np.empty(0)
    reference = _reference(problem, printout.output, method)
    start = starting_state(problem)

    def answer(steps: int | None) -> Answer:
        if method.control:
            stops = stops_for(system.span, printout.output)
            integrate = ControlledIntegrator(system, method.control, stops, reference.sizes, method.trace)
            march = integrate(start, none)
        else:
            march = in_equal_steps(system, method.scheme, steps or 1, start, none, problem)
        found = partial(
            Answer,
            march.path,
            facts=report.march_facts(method, system, march),
            values={"evaluations": march.evaluations},
            failure=march.stopped,
            firings=march.firings,
            stop=next((firing.t for firing in march.firings if problem.events[firing.event].stops), None),
        )
        if not method.trace:
            return found()
        if method.control:
            tables = {"stages": report.stage_table(system, march.attempts)}
            return found(tables=tables, trace=lambda: report.stage_lines(system, march.attempts))
        table = report.state_table(system, march.path.nodes, march.path.rows)
        return found(tables={"steps": table}, trace=lambda: block("STEPS", report.lines_of(table)))

    most = min(MOST_STEPS, MAX_VALUES // len(start))
    return report.outcome(
        printout, method, refined(method, answer, lambda _: reference, printout.output, most)
    )


def stops_for(span: tuple[float, float], points: Array) -> Array:
    """The ends and the points, once each and in the order of the domain."""
    return np.union1d(span, points)[:: 1 if span[0] < span[1] else -1]


def _reference(problem: InitialValueProblem, output: Array, method: Method) -> Reference:
    span, tolerance, doubt = problem.system.span, reference_tolerance(method), ""
    times = stops_for(span, np.append(output, np.linspace(*span, _PROBES)))
    try:
        found = confirmed(problem, times, tolerance)
    except UnconfirmedError as error:
        if not (method.steps or method.control):
            error.remedy = "End the domain sooner, or give `steps` to run the method with an unknown error."
            raise unconfirmed(error) from None
        found, doubt = _rough(problem, times, error), error.cause
    except SolverError as error:
        raise unconfirmed(error) from None
    run, sign = found.trajectory, np.sign(span[1] - span[0])
    rows = np.vstack([run.rows, *(firing.y for firing in run.firings[-1:] if run.stopped)])
    peaks = np.abs(np.vstack([rows, *(firing.y for firing in run.firings)])).max(axis=0)
    # A state that cannot be told from zero has no size of its own.
    sizes = np.where(peaks > 10 * found.errors.max(axis=0), peaks, peaks.max() or 1)
    printed = np.minimum((sign * times).searchsorted(sign * output), len(rows) - 1)
    floor = 10 * max(tolerance, found.error)
    return Reference(rows[printed], sizes, np.empty(0), floor, firings=run.firings, doubt=doubt)


def _rough(problem: InitialValueProblem, times: Array, error: SolverError) -> Confirmed:
    """One run, for the size of a solution that cannot be confirmed."""
    accuracy = Accuracy(_ROUGH, _ROUGH**2 * (np.abs(starting_state(problem)).max() or 1))
    if (run := simulate(problem, times, accuracy)).failure:
        raise unconfirmed(error)
    return Confirmed(run, 0 * run.rows, 0.0, accuracy)
