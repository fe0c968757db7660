"""y' = f(t, y, p) from its initial values, through its switches and events, at one tolerance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_point
from qlest.model.breakpoints import breakpoints, shoulders
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array
from qlest.solvers.ivp.diagnosis import explained
from qlest.solvers.ivp.dynamics import Segment, SystemDynamics
from qlest.solvers.ivp.start import starting_state
from qlest.solvers.marching.driver import Restart, Trajectory, drive, slack
from qlest.solvers.marching.integrator import MarchError
from qlest.solvers.marching.ode import Accuracy


@dataclass
class Simulation(Trajectory):
    """`segments` are kept only on request."""

    first_slide: float | None = None
    evaluations: int = 0
    segments: Sequence[Segment] = ()


@np.errstate(all="ignore")
def simulate(
    problem: InitialValueProblem,
    times: Array,
    accuracy: Accuracy,
    parameters: Sequence[float] | Array = (),
    restarts: Sequence[Restart] | None = None,
    recorded: bool = False,
) -> Simulation:
    """The states at `times`, which are in the domain and in its order. A time at an event is taken after
    it. `restarts` are the problem's `schedule`, if that is at hand, or a first part of it.
    """
    values = [float(value) for value in parameters]
    try:
        y = starting_state(problem, values)
        dynamics = SystemDynamics(problem, values, accuracy, y, recorded)
        run = drive(dynamics, y, restarts or schedule(problem, values), times)
    except SolverError as error:
        return Simulation(np.empty((0, len(problem.system.states))), failure=error)
    failure = (
        explained(run.failure, problem.system, values) if isinstance(run.failure, MarchError) else run.failure
    )
    return Simulation(
        run.rows,
        run.firings,
        run.stopped,
        failure,
        dynamics.first_slide,
        dynamics.evaluations,
        dynamics.segments,
    )


def schedule(problem: InitialValueProblem, parameters: Sequence[float] = ()) -> list[Restart]:
    """The breakpoints from the start of the domain to its end, each with the events that are due there."""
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
    return [Restart(t, sorted(due)) for t, due in merged]
