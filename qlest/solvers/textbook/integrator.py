"""y' = f(t, y) under a named integrator: in equal steps, or under Merson's step control.

The methods are those of the course notes and of Kjær (1965), and Gill's (1951, Proc. Camb. Phil. Soc. 47).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError, quoted
from qlest.formula.compiler import for_point
from qlest.formula.derivative import flat_jacobian
from qlest.formula.tree import NAN, Expr, call
from qlest.model.initial_value import InitialValueProblem
from qlest.model.system import System
from qlest.numerics.arrays import Array
from qlest.numerics.runge_kutta import EULER, GILL, RK4, runge_kutta_step
from qlest.solvers.marching.driver import Firing
from qlest.solvers.textbook.events import through_events
from qlest.solvers.textbook.merson import MERSON, Merson, Stage, StageLimitError, Vector
from qlest.solvers.textbook.stepping import NodalSolution, StepFunction, implicit_euler_step, marched

TABLEAUS = {"euler": EULER, "rk4": RK4, "gill": GILL, "merson": MERSON}
ORDERS = {"euler": 1, "implicit-euler": 1, "rk4": 4, "gill": 4, "merson": 4}
MAX_STAGES = 500_000  # of one integration under step control
# A term such as y'/x has no value at the start itself, and is read this share of the domain further on.
_OFF_THE_START = 1e-9
_IDLE_STEP, _LEAST_STEP = 1e-13, 1e-100  # shares of x, and of the domain
_MAX_IDLE_ATTEMPTS = 20  # shorter than those, with no longer step accepted between
_RUNAWAY = 1e30  # times a variable's start


class StepControl(NamedTuple):
    """Merson's options. A state with no absolute tolerance is allowed `relative` times its size."""

    relative: float
    tolerances: tuple[float | None, ...]
    controlling: int | None = None
    guard: bool = True
    outside: Expr | None = None
    max_outside: int | None = None
    restart: bool = False


class MersonAttempt(NamedTuple):
    """The stages of one try at a step, and how it ended: accepted, rejected or outside."""

    stages: list[Stage]
    verdict: str


@dataclass(frozen=True)
class March:
    """One integration. If it `stopped` early, `last` is the state at which it did."""

    path: NodalSolution
    last: Array
    evaluations: int
    stopped: SolverError | None = None
    attempts: Sequence[MersonAttempt] = ()
    firings: Sequence[Firing] = ()


class _Rates:
    """f(t, y) for given parameters. It counts its calls, and keeps the first that had no value."""

    def __init__(self, system: System, formulas: Sequence[Expr], parameters: Array) -> None:
        self.function, self.parameters = for_point(formulas, *system.arguments), parameters.tolist()
        self.system = system
        self.start, end = system.span
        self.nearby = self.start + math.copysign(
            max(_OFF_THE_START * abs(end - self.start), 4 * math.ulp(self.start)), end - self.start
        )
        self.calls = 0
        self.undefined_at: tuple[float, Array] | None = None

    def __call__(self, t: float, y: Vector | Array) -> list[float]:
        self.calls += 1
        values = self.function(t, y, self.parameters)
        if not math.isfinite(sum(values)):
            if t == self.start:
                values = self.limit(np.array(y))
            if self.undefined_at is None and not math.isfinite(sum(values)):
                self.undefined_at = t, np.array(y)
        return values

    def limit(self, y: Array) -> list[float]:
        """The value just off the start. One implicit step to there does what l'Hôpital's rule would."""
        system, p = self.system, self.parameters
        rates, slopes = (
            for_point(f, *system.arguments)
            for f in (system.rates, flat_jacobian(system.rates, system.states))
        )
        moved = implicit_euler_step(
            lambda t, w: np.array(rates(t, w, p)),
            lambda t, w: np.reshape(slopes(t, w, p), (len(y), -1)),
            self.start,
            y,
            self.nearby - self.start,
        )
        return self.function(self.nearby, moved, p)

    def as_array(self, t: float, y: Array) -> Array:
        return np.array(self(t, y))


def in_equal_steps(
    system: System,
    method: str,
    steps: int,
    start: Array,
    parameters: Array,
    eventful: InitialValueProblem | None = None,
) -> March:
    """With the events of the `eventful` problem, if one is given."""
    rates = _Rates(system, system.rates, parameters)
    step: StepFunction
    if method in TABLEAUS:
        step = partial(runge_kutta_step, TABLEAUS[method], rates.as_array)
    else:
        slopes = _Rates(system, flat_jacobian(system.rates, system.states), parameters)
        step = partial(
            implicit_euler_step, rates.as_array, lambda t, y: slopes.as_array(t, y).reshape(len(y), -1)
        )
    nodes = np.linspace(*system.span, steps + 1)
    if eventful and eventful.events:
        nodes, rows, run = through_events(eventful, step, nodes, start)
        firings, ended = run.firings, run.stopped
    else:
        rows, firings, ended = marched(step, nodes, start), [], False
    nodes, evaluations, stopped = nodes[: len(rows)], rates.calls, None
    if nodes[-1] != system.span[1] and not ended:
        where = f"{system.variable} = {nodes[-1]:.6G}"
        remedy = "Take more `steps`, or leave out `method`."
        if method not in TABLEAUS:
            stopped = SolverError(f"Newton's method cannot solve the implicit step from {where}", remedy)
        elif rates.undefined_at and np.abs(rates.undefined_at[1]).max() < _RUNAWAY * (
            1 + np.abs(start).max()
        ):
            stopped = _undefined(system, *rates.undefined_at, parameters, remedy)
        else:
            remedy = (
                "Take more `steps`. If the equations are stiff, use `implicit-euler` or leave out `method`."
            )
            stopped = SolverError(f"the steps overflow after {where}", remedy)
    path = NodalSolution(nodes, rows, _slopes(rates, nodes, rows) if ORDERS[method] > 2 else None)
    return March(path, rows[-1], evaluations, stopped, firings=firings)


def _slopes(rates: _Rates, nodes: Array, rows: Array) -> Array:
    return np.array([rates(t, y) for t, y in zip(nodes.tolist(), rows.tolist(), strict=True)])


def _undefined(system: System, t: float, y: Array, parameters: Array, remedy: str) -> SolverError:
    rates = for_point(system.rates, *system.arguments)(t, y, parameters)
    # An equation of higher order is the source of several states; its own rate is the one that can fail.
    source = system.sources[int(np.isfinite(rates).argmin())]
    values = [
        f"{name} = {value:.6G}" for name, value in zip(system.states, y, strict=True) if "@" not in name
    ]
    cause = (
        f"{quoted(source.text)} has no finite value at {system.variable} = {t:.6G}, {', '.join(values[:6])}"
    )
    return SolverError(cause, remedy, source.place)


@dataclass
class ControlledIntegrator:
    """RUKU1 to RUKU4, called once for each of the `stops`, which run from the start of the domain to
    its end. As in the originals, the last step of one integration is the first of the next.
    """

    system: System
    control: StepControl
    stops: Array
    sizes: Array  # of the states under control; any further ones are carried along
    keeps_attempts: bool = False
    step: float | None = field(default=None, init=False)

    def __call__(self, start: Array, parameters: Array) -> March:
        system, control = self.system, self.control
        formulas = [call("if", control.outside, NAN, f) if control.outside else f for f in system.rates]
        rates = _Rates(system, formulas, parameters)
        merson = Merson(rates, [], MAX_STAGES, control.controlling, step=self.step)
        merson.observe = watch = _Watch(self, merson, parameters)
        y: Vector = start.tolist()
        stopped = None
        try:
            for x, end in pairwise(self.stops.tolist()):
                y = merson.advance(x, y, end, first=control.restart)
                watch.arrive(end, y)
        except StageLimitError:
            cause = f"Merson's method needs more than the limit of {MAX_STAGES} evaluations {watch.where()}"
            stopped = SolverError(
                cause, "The equations may be stiff: leave out `method`, or loosen the tolerance."
            )
        except SolverError as error:
            stopped = error
        watch.close("outside" if any(stage.outside for stage in watch.stages) else "rejected")
        self.step = None if stopped else merson.step
        nodes, rows = np.array(watch.nodes), np.array(watch.rows)
        last = np.array(watch.strayed) if watch.strayed is not None else rows[-1]
        return March(
            NodalSolution(nodes, rows, _slopes(rates, nodes, rows)),
            last,
            merson.stages,
            stopped,
            watch.attempts,
        )


class _Watch:
    """Follows Merson's stages: keeps the accepted steps, scales the tolerances, and ends a hopeless run."""

    def __init__(self, owner: ControlledIntegrator, merson: Merson, parameters: Array) -> None:
        self.owner, self.control, self.merson, self.parameters = owner, owner.control, merson, parameters
        self.nodes: list[float] = []
        self.rows: list[Vector] = []
        self.stages: list[Stage] = []  # of the attempt under way
        self.attempts: list[MersonAttempt] = []
        self.outside_attempts = self.idle = 0
        self.strayed: Vector | None = None

    def __call__(self, stage: Stage) -> None:
        if stage.number == 0:
            self.arrive(stage.x, stage.y)
        first_outside = stage.outside and not any(earlier.outside for earlier in self.stages)
        self.stages.append(stage)
        system, control = self.owner.system, self.control
        if first_outside:
            self.outside_attempts += 1
            if not control.guard or (stage.number == 0 and control.outside is None):
                remedy = (
                    "Without `guard: false`, such a step is halved."
                    if stage.number
                    else "Check the model there."
                )
                raise _undefined(system, stage.x, np.array(stage.y), self.parameters, remedy)
            if control.max_outside is not None and self.outside_attempts > control.max_outside:
                self.strayed = stage.y if math.isfinite(sum(stage.y)) else None
                cause = f"more than {control.max_outside} attempts went outside {self.where()}"
                raise SolverError(cause, "Check `outside`, or raise `max_outside`.")
        self.idle += stage.number == 4 and self.is_idle(stage.x)
        if self.idle > _MAX_IDLE_ATTEMPTS:
            cause = f"the step shrinks to nothing {self.where()}"
            raise SolverError(
                cause, "Check whether the solution goes `outside` there, and loosen the tolerance."
            )

    def is_idle(self, x: float) -> bool:
        """Whether a step to x is too short to get anywhere."""
        start, end = self.owner.system.span
        return abs(x - self.nodes[-1]) <= max(_IDLE_STEP * abs(x), _LEAST_STEP * abs(end - start))

    def arrive(self, x: float, y: Vector) -> None:
        moved = not self.nodes or x != self.nodes[-1]
        self.close(
            "accepted" if moved else "outside" if self.stages and self.stages[-1].outside else "rejected"
        )
        if moved:
            self.idle = self.idle if self.idle and self.is_idle(x) else 0
            self.nodes.append(x)
            self.rows.append(y)
            relative, stated = self.control.relative, self.control.tolerances
            self.merson.tolerances = [
                *(
                    tolerance or relative * max(size, abs(value))
                    for tolerance, size, value in zip(stated, self.owner.sizes.tolist(), y, strict=False)
                ),
                *[math.inf] * (len(y) - len(stated)),
            ]

    def close(self, verdict: str) -> None:
        if self.stages and self.owner.keeps_attempts:
            self.attempts.append(MersonAttempt(self.stages, verdict))
        self.stages = []

    def where(self) -> str:
        return f"after {self.owner.system.variable} = {self.nodes[-1]:.6G}"
