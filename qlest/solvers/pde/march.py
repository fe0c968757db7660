"""One march of a PDE model on given meshes."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_arrays
from qlest.formula.tree import Expr, substitute, walk
from qlest.model.breakpoints import breakpoints
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.structure import widest_parts
from qlest.numerics.arrays import Array
from qlest.numerics.grading import curvature
from qlest.numerics.radau import Radau, RadauStep, StalledError
from qlest.solvers.pde.balance import Accounts, Ledger
from qlest.solvers.pde.checks import Checks, Watch, check_start, explained
from qlest.solvers.pde.probes import Points, Probes, Readings
from qlest.solvers.pde.scale import FieldScale, field_sizes
from qlest.solvers.pde.semidiscrete import Discretisation, Semidiscrete, Settings

# Work is counted in unknowns times steps. A step has a fixed cost too, that of about this many unknowns.
STEP_OVERHEAD = 400
_MAX_JOINTS = 60
_SURVEY_POINTS = 2049
_BUMPS = ("exp", "tanh", "cosh", "erf", "erfc", "atan", "sin", "cos", "lookup")
_LEAST_STEPS = 8
_STRETCH = 3  # steps


class WorkLimitError(SolverError):
    """A march would take more work than it is allowed."""


class Stretch(NamedTuple):
    """The `density` of nodes that a few steps needed, up to the elapsed time `end`."""

    end: float
    x: Array
    density: Array


class Marched(NamedTuple):
    """`values` are shaped (quantities, 1 + changes, points). `sizes` are those of the states at the end, and
    `reached` (states, points) those by the time of each point. `nodes` is the most that a mesh had.
    """

    values: Array
    track: list[Stretch]
    sizes: Array
    reached: Array
    nodes: int
    steps: int
    work: float
    balance: Array | None


def _keep_freed_memory() -> None:
    """glibc returns large temporaries to the system, and faulting them back takes 40% of a march on a fine
    mesh. It stops doing so below the size of the largest block that it has seen freed (mallopt(3)).
    """
    np.empty(30_000_000, np.uint8)


class Marcher:
    """A model, made ready to be marched on any mesh."""

    def __init__(self, problem: Evolution) -> None:
        self.problem, self.scheme = problem, Discretisation(problem)
        self._probes: dict[tuple[str, ...], Probes] = {}

    def probes(self, exprs: Mapping[str, Expr]) -> Probes:
        if tuple(exprs) not in self._probes:
            self._probes[tuple(exprs)] = Probes(self.scheme, exprs)
        return self._probes[tuple(exprs)]

    @property
    def warnings(self) -> list[str]:
        """On the model as it is written."""
        return [*self.problem.model.warnings, *self.scheme.boundaries.warnings]

    @cached_property
    def accounts(self) -> Accounts:
        return Accounts(self.scheme)

    @cached_property
    def checks(self) -> Checks:
        return Checks(self.scheme)

    def _formulas(self, parameters: Array) -> list[Expr]:
        problem = self.problem
        conditions = [c.residual for c in problem.model.conditions]
        formulas = problem.fields.reached([*problem.model.residuals, *conditions])
        return substitute(formulas, dict(zip(problem.scope.parameters, parameters.tolist(), strict=True)))

    def stops(self, parameters: Array, last: float) -> list[float]:
        """The elapsed times at which the model jumps or peaks, up to the `last`."""
        problem = self.problem
        marks = np.concatenate(breakpoints(self._formulas(parameters), problem.time, problem.span))
        elapsed = np.sort(np.append(problem.sign * (marks - problem.span[0]), [0, last]))
        elapsed = elapsed[elapsed <= last]
        apart = np.diff(elapsed) > 10 * problem.scope.slack(problem.time)
        return [*elapsed[1:][apart][:-1].tolist(), last]

    def joints(self, parameters: Array) -> Array:
        """The ends of space, and the places between them where the model jumps or has a corner."""
        low, high = self.problem.edges
        switches = breakpoints(self._formulas(parameters), self.problem.space, (low, high)).switches
        joints = np.concatenate([[low], switches if len(switches) <= _MAX_JOINTS else [], [high]])
        joints = joints[np.append(True, np.diff(joints) > 1e-9 * (high - low))]
        joints[-1] = high
        return joints

    def survey(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The joints, and fine points with the density of nodes that the formulas of space ask for, so that
        no narrow pulse or source falls between two nodes.
        """
        problem, formulas, joints = self.problem, self._formulas(parameters), self.joints(parameters)
        low, high = problem.edges
        peaks = breakpoints(formulas, problem.space, (low, high)).peaks
        near = (high - low) * np.geomspace(1e-7, 1e-3, 14)
        beside = peaks[:_MAX_JOINTS, None] + np.append(near, -near)
        x = np.union1d(np.linspace(low, high, _SURVEY_POINTS), beside[(beside > low) & (beside < high)])
        x = x[np.append(True, np.diff(x) > 1e-8 * (high - low))]
        # A formula of both variables is judged by its shape at the start.
        formulas = substitute(formulas, {problem.time: problem.span[0]})
        widest = widest_parts(formulas, [problem.space])
        shapes = for_arrays([e for e in widest if any(f.op in _BUMPS for f in walk([e]))], problem.space)(x)
        shapes = shapes[np.isfinite(shapes).all(axis=1)]
        sizes = np.maximum(field_sizes(shapes.min(axis=1), shapes.max(axis=1)), 1e-300)
        density = np.sqrt((curvature(x, shapes) / sizes[:, None]).max(axis=0, initial=0))
        at_joints = np.searchsorted(x, joints[1:-1])[:, None] + np.arange(-2, 3)
        density[at_joints.clip(0, len(x) - 1)] = 0
        return joints, x, density

    def march(self, probes: Probes, points: Points, parameters: Array, settings: Settings) -> Marched:
        _keep_freed_memory()
        passage = _Passage(self, probes, points, parameters, settings)
        stepper, stops = passage.stepper, self.stops(parameters, passage.last)
        moves = [(t, mesh) for t, mesh in settings.moves if t < passage.last]
        try:
            for end, mesh in [*moves, (passage.last, None)]:
                for stop in [*(stop for stop in stops if stepper.t < stop < end), end]:
                    for step in stepper.steps(stepper.t, stepper.y, stop, passage.readings.times):
                        passage.take(step, step.end == end)
                if mesh:
                    passage.move_to(Semidiscrete(self.scheme, settings._replace(mesh=mesh), parameters))
        except StalledError as stall:
            usual = next(sizes for t, sizes in reversed(passage.sizes) if t <= 0.9 * stall.t)
            raise explained(stall, self.checks, passage.system, usual) from None
        return passage.concluded()


class _Passage:
    """A march under way, with all that looks at its steps."""

    def __init__(
        self, marcher: Marcher, probes: Probes, points: Points, parameters: Array, settings: Settings
    ) -> None:
        problem, nothing = marcher.problem, np.zeros(len(marcher.problem.states))
        sizes = nothing if settings.sizes is None else settings.sizes
        self.system = system = Semidiscrete(marcher.scheme, settings, parameters)
        self.start = system.start()
        check_start(system, self.start)
        # Left to itself, such a march spends all the work that it is allowed.
        if backward := marcher.checks.backward_diffusion(system, 0.0, self.start[0], certain=True):
            raise backward
        self.readings, self.watch = Readings(probes, system, points, sizes), Watch(marcher.checks, system)
        self.ledger = Ledger(marcher.accounts, system, self.start) if settings.with_balance else None
        span, times = abs(problem.span[1] - problem.span[0]), self.readings.times
        self.last = span if self.ledger else times[-1] or 1e-6 * span
        self.scale = FieldScale(self.start[0], settings.tolerance, sizes)
        self.stepper = Radau(system, self.scale, self.last / _LEAST_STEPS, abs(problem.span[0]))
        self.stepper.y = self.start
        self.first = min([self.last, *times[times > 0][:1]])
        self.sizes = [(0.0, nothing)]
        self.track: list[Stretch] = []
        self.bends: Array | float = 0.0
        self.steps, self.attempts, self.work, self.work_limit = 0, 0, 0.0, settings.work_limit

    def take(self, step: RadauStep, ends_mesh: bool) -> None:
        system, stepper = self.system, self.stepper
        if not self.steps:
            self.readings.take_start(self.start, step)
        self.readings.take(step)
        if self.ledger:
            self.ledger.take(step)
        # What happens long before anything is read has mostly diffused away by then.
        weight = min(step.end / self.first, 1.0) ** 0.5
        bends = weight * curvature(system.mesh.x, np.array(system.layout.split(stepper.y[0])))
        self.bends = np.maximum(self.bends, bends)
        if self.steps % _STRETCH == 0 or ends_mesh:
            self.watch.look(step.end, stepper.y, stepper.rate)
            self.sizes.append((step.end, self.scale.sizes))
            self.track.append(Stretch(step.end, system.mesh.x, self.bends))
            self.bends = 0.0
        self.work += (stepper.attempts - self.attempts) * (stepper.y.size + STEP_OVERHEAD)
        self.steps, self.attempts = self.steps + 1, stepper.attempts
        if self.work > self.work_limit:
            raise self.watch.checks.backward_diffusion(system, step.end, stepper.y[0]) or self._too_much()

    def move_to(self, system: Semidiscrete) -> None:
        t, y = self.stepper.t, system.transferred(self.system, self.stepper.y)
        if self.ledger:
            self.ledger.closed(t, self.stepper.y)
            self.ledger.move_to(system, t, y)
        self.system = system
        self.stepper.system, self.stepper.y = system, y
        self.readings.move_to(system)
        self.watch.move_to(system)

    def concluded(self) -> Marched:
        self.watch.conclude()
        sizes, points = self.scale.sizes, self.readings.points
        reached = self._sizes_by(np.abs(points.t - self.system.origin)).T
        # Only now is it known what size each field's bends should be measured against.
        scales = self._sizes_by(np.maximum([s.end for s in self.track], self.readings.times[-1]))
        track = [
            s._replace(density=np.sqrt((s.density / scale[:, None]).max(axis=0)))
            for s, scale in zip(self.track, scales, strict=True)
        ]
        balance = self.ledger.closed(self.stepper.t, self.stepper.y) if self.ledger else None
        nodes = max(len(stretch.x) for stretch in track)
        return Marched(self.readings.values(), track, sizes, reached, nodes, self.steps, self.work, balance)

    def _sizes_by(self, elapsed: Array) -> Array:
        """A row for each time."""
        ends, sizes = zip(*self.sizes[1:], strict=True)
        return np.array(sizes)[np.searchsorted(ends[:-1], elapsed)]

    def _too_much(self) -> WorkLimitError:
        where = f"{self.system.scheme.problem.time} = {self.system.time(self.stepper.t):.3G}"
        nodes = len(self.system.mesh.x)
        cause = f"the limit of work is reached at {where}, after {self.steps} steps on {nodes} nodes"
        return WorkLimitError(
            cause, "Shorten the domain, loosen `tolerance`, or smooth a switch in the model."
        )
