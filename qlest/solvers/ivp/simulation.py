"""y' = f(t, y, p) from its initial values, through its switches and events, at one tolerance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_point
from qlest.model.breakpoints import breakpoints, shoulders
from qlest.model.initial_value import InitialValueProblem
from qlest.model.system import System
from qlest.numerics.arrays import Array, Mask
from qlest.solvers.ivp.consistency import consistency
from qlest.solvers.ivp.delays import DelayDynamics
from qlest.solvers.ivp.diagnosis import explained
from qlest.solvers.ivp.dynamics import Segment, SystemDynamics
from qlest.solvers.ivp.start import starting_state
from qlest.solvers.marching.driver import Restart, Trajectory, drive, slack
from qlest.solvers.marching.integrator import MarchError
from qlest.solvers.marching.ode import Accuracy

_BEYOND = 1e6  # lengths of the domain, within which switches are looked for on the way to a steady state


@dataclass
class Simulation(Trajectory):
    """`segments` are kept only on request."""

    first_slide: float | None = None
    evaluations: int = 0
    segments: Sequence[Segment] = ()
    first_fold: float | None = None  # where two roots of an algebraic equation met


@np.errstate(all="ignore")
def simulate(
    problem: InitialValueProblem,
    times: Array,
    accuracy: Accuracy,
    parameters: Sequence[float] | Array = (),
    restarts: Sequence[Restart] | None = None,
    recorded: bool = False,
    steady: Array | None = None,
) -> Simulation:
    """The states at `times`, which are in the domain and in its order. A time at an event is taken after
    it, and an infinite one is the steady state. `restarts` are the problem's `schedule`, if that is at hand,
    or a first part of it; and likewise `steady` is the steady state of its prelude.
    """
    values = [float(value) for value in parameters]
    try:
        y = _start(problem, values, accuracy, steady)
        kind = DelayDynamics if problem.system.pasts else SystemDynamics
        dynamics = kind(problem, values, accuracy, y, recorded)
        is_endless = len(times) > 0 and math.isinf(times[-1])
        run = drive(dynamics, y, restarts or schedule(problem, values, is_endless), times)
    except SolverError as error:
        return Simulation(np.empty((0, len(problem.system.states))), failure=error)
    failure = (
        explained(run.failure, problem.system, values) if isinstance(run.failure, MarchError) else run.failure
    )
    return Simulation(
        dynamics.without_drift(times[: len(run.rows)], run.rows),
        run.firings,
        run.stopped,
        failure,
        dynamics.first_slide,
        dynamics.evaluations,
        dynamics.segments,
        dynamics.first_fold,
    )


def steady_run(
    problem: InitialValueProblem, accuracy: Accuracy, parameters: Sequence[float] = (), recorded: bool = False
) -> Simulation:
    """With the steady state as its one row. Raises SolverError if it reaches none."""
    start, end = problem.system.span
    run = simulate(
        problem, np.array([math.copysign(math.inf, end - start)]), accuracy, parameters, None, recorded
    )
    if run.failure:
        raise run.failure
    return run


def _start(
    problem: InitialValueProblem, parameters: list[float], accuracy: Accuracy, steady: Array | None
) -> Array:
    if problem.prelude is None:
        return starting_state(problem, parameters)
    system = problem.system
    absolute = np.broadcast_to(accuracy.absolute, len(system.states))[: len(system.marched)]
    if steady is None:
        steady = steady_run(problem.prelude, Accuracy(accuracy.relative, absolute), parameters).rows[0]
    cleared = _without_traces(problem.prelude.system, steady, np.abs(steady) < 10 * absolute, parameters)
    y = np.array(for_point(problem.resumed, system.marched, system.scope.parameters)(cleared, parameters))
    return consistency(system).restored(system.span[0], y, parameters) if system.invariants else y


def _without_traces(system: System, y: Array, is_faint: Mask, parameters: list[float]) -> Array:
    """With zero for the states that have died away: a trace might grow again, or have no real root."""
    gone = is_faint
    while gone.any():
        rates = for_point(system.rates, *system.arguments)(system.span[0], np.where(gone, 0.0, y), parameters)
        if not np.array(rates)[gone].any():
            break
        gone = gone & (np.array(rates) == 0)  # the others are fed, however faintly
    return np.where(gone | (is_faint & (y < 0)), 0.0, y)


def schedule(
    problem: InitialValueProblem, parameters: Sequence[float] = (), is_endless: bool = False
) -> list[Restart]:
    """The breakpoints from the start of the domain to its end, each with the events that are due there. A
    run that `is_endless` also gets the switches beyond.
    """
    system = problem.system
    start, end = system.span
    formulas = [*system.written, *(event.surface for event in problem.events if event.surface)]
    known = dict(zip(system.scope.parameters, parameters, strict=True))
    switches, peaks = breakpoints(formulas, system.variable, system.span, known)
    flanks = shoulders(formulas, system.variable, system.span, peaks, known)
    stops = [(t, -1) for t in [start, *switches.tolist(), *peaks.tolist(), *flanks.tolist(), end]]
    for number, event in enumerate(problem.events):
        instants = for_point(event.times, system.scope.parameters)(parameters)
        stops += [
            (t, number) for at in instants if (t := system.scope.inside(system.variable, at)) is not None
        ]
    merged: list[tuple[float, list[int]]] = []
    for t, number in sorted(stops, key=lambda stop: abs(stop[0] - start)):
        if not merged or abs(t - merged[-1][0]) > slack(t, merged[-1][0]):
            merged.append((t, []))
        if number >= 0:
            merged[-1][1].append(number)
    merged[-1] = end, merged[-1][1]
    if is_endless:
        beyond = breakpoints(formulas, system.variable, (end, end + _BEYOND * (end - start)), known).switches
        merged += [(t, []) for t in sorted(beyond.tolist(), key=lambda t: abs(t - end))]
        merged += [(start + 2 * (merged[-1][0] - start), [])]  # past whatever happens at the last of them
    return [Restart(t, sorted(due)) for t, due in merged]
