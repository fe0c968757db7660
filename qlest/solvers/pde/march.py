"""One march of a PDE model on given meshes, by the method of lines (Schiesser 1991).

The model becomes F(t, y, y') = 0 on the mesh, and the common driver takes it from one breakpoint to the
next. A change of mesh is one more breakpoint.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.formula.tree import Expr
from qlest.model.breakpoints import Breakpoints, breakpoints
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.quantities import quantities
from qlest.model.pde.stores import is_latent, with_stores
from qlest.numerics.arrays import Array
from qlest.numerics.grading import curvature
from qlest.numerics.radau import RadauStep, StalledError
from qlest.solvers.marching.driver import Dynamics, Firing, Piece, Restart, Trigger, drive, slack
from qlest.solvers.marching.integrator import Clock
from qlest.solvers.marching.leg import Leg
from qlest.solvers.pde.balance import Accounts, Ledger
from qlest.solvers.pde.checks import Checks, ModelError, Monitor, check_start, explained
from qlest.solvers.pde.events import Events, Jump, Latches
from qlest.solvers.pde.probes import Points, Probes, Profile, Recorder
from qlest.solvers.pde.scale import FieldScale
from qlest.solvers.pde.semidiscrete import Discretisation, Semidiscrete, Settings
from qlest.solvers.pde.stepping import FieldRadau, FrontRadau, PhaseRadau

# Work is counted in unknowns times steps. A step has a fixed cost too, that of about this many unknowns.
STEP_OVERHEAD = 400
_MAX_JOINTS = 60
_LEAST_STEPS = 8
_INSTANT = 1e-9  # of a step
_STRETCH = 3  # steps


class BudgetError(SolverError):
    """A march would take more work than it is allowed."""


class Stretch(NamedTuple):
    """The `density` of nodes that a few steps needed, up to the elapsed time `end`."""

    end: float
    x: Array
    density: Array


class Marched(NamedTuple):
    """`values` are shaped (quantities, 2, points): see Recorder. `sizes` are those of the states at the end,
    and `reached` (states, points) those by the time of each point. `nodes` is the most that a mesh had.
    A firing has each state at the first node. `history` is empty unless the settings ask for it.
    """

    values: Array
    profiles: list[Profile]
    track: list[Stretch]
    sizes: Array
    reached: Array
    nodes: int
    steps: int
    work: float
    balance: Array | None
    firings: list[Firing]
    system: Semidiscrete
    history: list[RadauStep | Jump]
    breakpoints: list[float]  # elapsed


def _keep_freed_memory() -> None:
    """glibc returns large temporaries to the system, and faulting them back takes 40% of a march on a fine
    mesh. It stops doing so below the size of the largest block that it has seen freed (mallopt(3)).
    """
    np.empty(30_000_000, np.uint8)


class Marcher:
    """A model, made ready to be marched on any mesh."""

    def __init__(self, problem: Evolution) -> None:
        self.problem = with_stores(problem)
        self.scheme = Discretisation(self.problem)
        self.events = Events(self.scheme)
        conditions = [condition.residual for condition in problem.model.conditions]
        changes = [expr for event in problem.events for expr in event.after.values()]
        self.formulas = problem.fields.reached([*problem.model.residuals, *conditions, *changes])
        self._probes: dict[tuple[str, ...], Probes] = {}

    def probes(self, exprs: Mapping[str, Expr]) -> Probes:
        """Raises DeckError if a quantity cannot be worked out."""
        if tuple(exprs) not in self._probes:
            self._probes[tuple(exprs)] = Probes(self.scheme, exprs)
        return self._probes[tuple(exprs)]

    @property
    def warnings(self) -> list[str]:
        """On the model as it is written."""
        return [*self.problem.model.warnings, *self.scheme.boundaries.warnings]

    @cached_property
    def quantities(self) -> dict[str, Expr]:
        """The columns of a solution."""
        return quantities(self.problem)

    @cached_property
    def accounts(self) -> Accounts:
        return Accounts(self.scheme)

    @cached_property
    def checks(self) -> Checks:
        return Checks(self.scheme)

    def known(self, parameters: Array) -> dict[str, float]:
        """The parameters by name."""
        return dict(zip(self.problem.scope.parameters, parameters.tolist(), strict=True))

    def breakpoints(self, variable: str, span: tuple[float, float], parameters: Array) -> Breakpoints:
        """Of the whole model."""
        return breakpoints(self.formulas, variable, span, self.known(parameters))

    def joints(self, parameters: Array) -> Array:
        """The ends of space, and the places between them where the model jumps or has a corner."""
        low, high = self.problem.edges
        switches = self.breakpoints(self.problem.space, (low, high), parameters).switches
        joints = np.concatenate([[low], switches if len(switches) <= _MAX_JOINTS else [], [high]])
        joints = joints[np.append(True, np.diff(joints) > 1e-9 * (high - low))]
        joints[-1] = high
        return joints

    def steep_levels(self, parameters: Array) -> dict[int, Array]:
        """For each field at which a store is abrupt, the values where it is."""
        problem, known = self.problem, self.known(parameters)
        amounts = list(filter(is_latent, problem.amounts))
        found = {
            problem.states.index(unknown): np.union1d(*breakpoints(amounts, unknown, (-1e15, 1e15), known))
            for unknown in (problem.fields.unknowns if amounts else ())
        }
        return {field: levels for field, levels in found.items() if 0 < len(levels) <= _MAX_JOINTS}

    def march(self, probes: Probes, points: Points, parameters: Array, settings: Settings) -> Marched:
        """Raises SolverError where it cannot go on."""
        _keep_freed_memory()
        lines = _Lines(self, probes, points, parameters, settings)
        run = drive(lines, lines.start[0], lines.restarts(), np.empty(0))
        if isinstance(stall := run.failure, StalledError):
            usual = next(sizes for t, sizes in reversed(lines.sizes) if t <= 0.9 * stall.t)
            raise explained(stall, self.checks, lines.system, usual)
        if type(run.failure) is SolverError and run.firings:  # the driver's own, which no mesh would mend
            raise ModelError(run.failure.cause, run.failure.remedy)
        if run.failure:
            raise run.failure
        return lines.concluded(run.firings, run.stopped)


class _Lines(Dynamics):
    """A march under way, with all that looks at its steps."""

    def __init__(
        self, marcher: Marcher, probes: Probes, points: Points, parameters: Array, settings: Settings
    ) -> None:
        problem, nothing = marcher.problem, np.zeros(len(marcher.problem.states))
        sizes = nothing if settings.sizes is None else settings.sizes
        self.marcher, self.parameters, self.settings = marcher, parameters, settings
        self.variable, self.tolerance = problem.time, settings.tolerance
        self.triggers = [Trigger(e.direction if e.surface else None, e.stops) for e in problem.events]
        self.system = system = Semidiscrete(marcher.scheme, settings, parameters)
        self.start = system.start()[:1]
        check_start(system, self.start)
        # Left to itself, such a march spends all the work that it is allowed.
        if backward := marcher.checks.backward_diffusion(system, 0.0, self.start[0], certain=True):
            raise backward
        self.recorder = Recorder(probes, system, points, sizes)
        self.monitor = Monitor(marcher.checks, system)
        self.ledger = Ledger(marcher.accounts, system, self.start) if settings.with_balance else None
        self.clock, times = Clock(system.origin, system.sign), self.recorder.times
        span = self.clock.elapsed(problem.span[1])
        self.last = span if self.ledger else times[-1] or 1e-6 * span
        self.first = min([self.last, *times[times > 0][:1]])
        self.moves = {self.clock.time(t): mesh for t, mesh in settings.moves if t < self.last}
        self.scale = FieldScale(self.start[0], self.tolerance, sizes)
        task, levels = (system, self.scale, times), marcher.steep_levels(parameters)
        plain = FrontRadau if marcher.scheme.may_jump else FieldRadau
        self.stepper = PhaseRadau(levels, *task) if levels or marcher.scheme.changes_phase else plain(*task)
        self.now, self.y, self.rate = 0.0, self.start, np.zeros_like(self.start)
        self.sizes, self.breakpoints = [(0.0, nothing)], [0.0]
        self.track: list[Stretch] = []
        self.watched = [number for number, event in enumerate(problem.events) if event.surface]
        self.latches = Latches([problem.events[number].direction for number in self.watched])
        self.history: list[RadauStep | Jump] = []
        self.bends: Array | float = 0.0
        self.steps, self.attempts, self.work = 0, 0, 0.0

    def restarts(self) -> list[Restart]:
        """Where the model jumps or peaks, an event is due or the mesh changes."""
        problem, clock = self.marcher.problem, self.clock
        near, end = 10 * problem.scope.slack(problem.time), clock.time(self.last)
        due: dict[float, list[int]] = {t: [] for t in (problem.span[0], *self.moves, end)}
        marks = np.concatenate(self.marcher.breakpoints(problem.time, problem.span, self.parameters))
        timed = [*self.marcher.events.timetable(self.parameters), *((t, None) for t in marks.tolist())]
        fixed, latest = np.array(list(due)), problem.span[0]
        for t, event in sorted(timed, key=lambda pair: clock.elapsed(pair[0])):
            if -near <= clock.elapsed(t) <= self.last + near:
                nearest = fixed[np.abs(fixed - t).argmin()]
                latest = next((float(other) for other in (nearest, latest) if abs(other - t) <= near), t)
                due.setdefault(latest, []).extend([] if event is None else [event])
        if due[end]:  # one more instant, in which the edges follow the event
            due[clock.time(self.last * (1 + 1e-9)) + clock.sign * near] = []
        return [Restart(t, sorted(due[t])) for t in sorted(due, key=clock.elapsed)]

    def piece(self, t: float, y: Array, stop: float) -> Piece:
        self.breakpoints.append(self.clock.elapsed(stop))
        self.stepper.longest = min(self.last / _LEAST_STEPS, abs(stop - t) / self.settings.least_steps)
        return Piece(self.stepper, observe=self.take)

    def take(self, step: Any, until: float) -> None:
        self.latches.muted.clear()
        if until - step.t < _INSTANT * (step.end - step.t):  # the edges have thrown it across a surface
            self.y = step.y
            return
        system, step = self.system, step.cut(until)
        if not self.steps:
            self.recorder.take_start(self.start, step)
        self.recorder.take(step)
        if self.ledger:
            self.ledger.take(step)
        if self.settings.with_history:
            self.history.append(step)
        self.now, self.y, self.rate = until, step.y + step.increments[2], step.rates()[2]
        # What happens long before anything is read has mostly diffused away by then.
        weight = min(until / self.first, 1.0) ** 0.5
        bends = weight * curvature(system.mesh.x, np.array(system.numbering.split(self.y[0])))
        self.bends = np.maximum(self.bends, bends)
        if self.steps % _STRETCH == 0 or until == self.breakpoints[-1]:
            self._look()
        self.work += (self.stepper.attempts - self.attempts) * (self.y.size + STEP_OVERHEAD)
        self.steps, self.attempts = self.steps + 1, self.stepper.attempts
        if self.work > self.settings.work_limit:
            raise self.marcher.checks.backward_diffusion(system, until, self.y[0]) or self._too_much()

    def _look(self) -> None:
        bends = self.bends + np.zeros((self.system.fields, len(self.system.mesh.x)))
        self.monitor.look(self.now, self.y, self.rate[0])
        self.sizes.append((self.now, self.scale.sizes))
        self.track.append(Stretch(self.now, self.system.mesh.x, bends))
        self.bends = 0.0

    def arrived(self, leg: Leg, events: Sequence[int]) -> Array:
        if not (mesh := self.moves.get(leg.t)):
            return leg.y
        system = Semidiscrete(self.marcher.scheme, self.settings._replace(mesh=mesh), self.parameters)
        self.rate = system.transferred(self.system, self.rate)
        self._go_on_from(system, system.transferred(self.system, leg.y[None]))
        self.system = self.stepper.system = system
        self.recorder.move_to(system)
        self.monitor.move_to(system)
        return self.y[0]

    def _go_on_from(self, system: Semidiscrete, y: Array) -> None:
        if self.ledger:
            self.ledger.go_on_from(self.now, self.y, system, y)
        self.y = y

    def surfaces(self, times: Array, states: Array, sides: Array | None = None) -> Array:
        gaps = self.marcher.events.surfaces(self.system, self.clock.elapsed(times), states.T)
        return self.latches.seen(gaps, self.clock.elapsed(times) == 0, sides)

    def changed(self, event: int, t: float, y: Array, earlier: Array) -> Array:
        jump = Jump(event, self.now, y[None], self.rate)
        if self.settings.with_history:
            self.history.append(jump)
        self._go_on_from(self.system, self.marcher.events.after(self.system, jump))
        if self.watched:
            gaps = self.marcher.events.surfaces(self.system, np.full(2, self.now), np.vstack([y, self.y]))
            self.latches.fired(self.watched.index(event) if event in self.watched else None, *gaps.T)
        self.scale.reach(self.y[0])
        self.recorder.go_back(self.now - slack(t, self.now))
        self.start = self.start if self.steps else self.y
        return self.y[0]

    def concluded(self, firings: Sequence[Firing], stopped: bool) -> Marched:
        if stopped:
            self.recorder.stop(self.now, self.y, self.rate)
            self._look()
        self.monitor.conclude()
        reached = self._sizes_by(self.clock.elapsed(self.recorder.points.t)).T
        # Only now is it known what size each field's bends should be measured against.
        scales = self._sizes_by(np.maximum([s.end for s in self.track], self.recorder.times[-1]))
        track = [
            s._replace(density=np.sqrt((s.density / scale[:, None]).max(axis=0)))
            for s, scale in zip(self.track, scales, strict=True)
        ]
        return Marched(
            self.recorder.values(),
            list(self.recorder.profiles.values()),
            track,
            self.scale.sizes,
            reached,
            max(len(stretch.x) for stretch in track),
            self.steps,
            self.work,
            self.ledger.closed(self.now, self.y) if self.ledger else None,
            [firing._replace(y=firing.y[: self.system.fields].copy()) for firing in firings],
            self.system,
            self.history,
            self.breakpoints,
        )

    def _sizes_by(self, elapsed: Array) -> Array:
        """A row for each time."""
        ends, sizes = zip(*self.sizes[1:], strict=True)
        return np.array(sizes)[np.searchsorted(ends[:-1], elapsed)]

    def _too_much(self) -> BudgetError:
        where, nodes = f"{self.variable} = {self.clock.time(self.now):.3G}", len(self.system.mesh.x)
        cause = f"the limit of work is reached at {where}, after {self.steps} steps on {nodes} nodes"
        return BudgetError(cause, "Shorten the domain, loosen `tolerance`, or smooth a switch in the model.")
