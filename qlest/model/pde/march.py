"""One march of a PDE model on one mesh."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_arrays
from qlest.formula.tree import Expr, substitute, symbols, walk
from qlest.model.pde.balance import Accounts, Ledger
from qlest.model.pde.checks import Checks, Watch, backward_diffusion, check_start, explained
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.probes import Points, Probes, Readings
from qlest.model.pde.semidiscrete import Discretisation, Semidiscrete, Settings
from qlest.model.switches import landmarks
from qlest.numerics.arrays import Array
from qlest.numerics.grading import curvature
from qlest.numerics.radau import Radau, StalledError, field_sizes

# Work is counted in unknowns times steps. A step has a fixed cost too, that of about this many unknowns.
STEP_OVERHEAD = 400
_MAX_JOINTS = 60
_SURVEY_POINTS = 2049
_BUMPS = ("exp", "tanh", "cosh", "erf", "erfc", "atan", "sin", "cos", "lookup")
_WATCH_EVERY = 4  # steps


class WorkLimitError(SolverError):
    """A march would take more work than it is allowed."""


class Marched(NamedTuple):
    """`values` are shaped (quantities, 1 + changes, points). `density` is where the nodes were needed."""

    values: Array
    x: Array
    density: Array
    sizes: Array
    steps: int
    work: float
    balance: Array | None


class Marcher:
    """A model, made ready to be marched on any mesh."""

    def __init__(self, problem: Evolution) -> None:
        self.problem, self.scheme = problem, Discretisation(problem)
        self._probes: dict[tuple[str, ...], Probes] = {}

    def probes(self, exprs: Mapping[str, Expr]) -> Probes:
        if tuple(exprs) not in self._probes:
            self._probes[tuple(exprs)] = Probes(self.scheme, exprs)
        return self._probes[tuple(exprs)]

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
        marks = np.concatenate(landmarks(self._formulas(parameters), problem.time, problem.span))
        elapsed = np.sort(np.append(problem.sign * (marks - problem.span[0]), [0, last]))
        elapsed = elapsed[elapsed <= last]
        apart = np.diff(elapsed) > 10 * problem.scope.slack(problem.time)
        return [*elapsed[1:][apart][:-1].tolist(), last]

    def joints(self, parameters: Array) -> Array:
        """The ends of space, and the places between them where the model jumps or has a corner."""
        low, high = self.problem.edges
        switches = landmarks(self._formulas(parameters), self.problem.space, (low, high)).switches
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
        peaks = landmarks(formulas, problem.space, (low, high)).peaks
        near = (high - low) * np.geomspace(1e-7, 1e-3, 14)
        beside = peaks[:_MAX_JOINTS, None] + np.append(near, -near)
        x = np.union1d(np.linspace(low, high, _SURVEY_POINTS), beside[(beside > low) & (beside < high)])
        x = x[np.append(True, np.diff(x) > 1e-8 * (high - low))]
        # A formula of both variables is judged by its shape at the start.
        formulas = substitute(formulas, {problem.time: problem.span[0]})
        alone = {e for e in walk(formulas) if symbols(e) == [problem.space]}
        widest = {a for e in walk(formulas) if e not in alone for a in e.args if a in alone}
        shapes = for_arrays([e for e in widest if any(f.op in _BUMPS for f in walk([e]))], problem.space)(x)
        shapes = shapes[np.isfinite(shapes).all(axis=1)]
        sizes = np.maximum(field_sizes(shapes.min(axis=1), shapes.max(axis=1)), 1e-300)
        density = np.sqrt((curvature(x, shapes) / sizes[:, None]).max(axis=0, initial=0))
        at_joints = np.searchsorted(x, joints[1:-1])[:, None] + np.arange(-2, 3)
        density[at_joints.clip(0, len(x) - 1)] = 0
        return joints, x, density

    def march(self, probes: Probes, points: Points, parameters: Array, settings: Settings) -> Marched:
        problem, x = self.problem, settings.mesh.x
        sizes = np.zeros(len(problem.states)) if settings.sizes is None else settings.sizes
        system = Semidiscrete(self.scheme, settings, parameters)
        start = system.start()
        check_start(system, start)
        readings, watch = Readings(probes, system, points, sizes), Watch(self.checks, system)
        ledger = Ledger(self.accounts, system, start) if settings.with_balance else None
        span = abs(problem.span[1] - problem.span[0])
        last = span if ledger else readings.times[-1] or 1e-6 * span
        first = min([last, *readings.times[readings.times > 0][:1]])
        stepper = Radau(system, start, settings.tolerance, sizes, abs(problem.span[0]))
        cost, steps = start.size + STEP_OVERHEAD, 0
        bends, history = np.zeros((len(sizes), len(x))), [(0.0, np.zeros(len(sizes)))]
        try:
            for step in stepper.march(self.stops(parameters, last), readings.times):
                if not steps:
                    readings.take_start(start, step)
                readings.take(step)
                if ledger:
                    ledger.take(step)
                if steps % _WATCH_EVERY == 0 or step.end == last:
                    watch.look(step.end, stepper.y, stepper.rate)
                    history.append((step.end, stepper.sizes))
                # What happens long before anything is read has mostly diffused away by then.
                weight = min(step.end / first, 1.0) ** 0.5
                np.maximum(
                    bends, weight * curvature(x, np.array(system.layout.split(stepper.y[0]))), out=bends
                )
                steps += 1
                if stepper.attempts * cost > settings.work_limit:
                    raise backward_diffusion(system, step.end, stepper.y[0]) or _too_much(
                        system, step.end, steps
                    )
        except StalledError as stall:
            usual = next(size for t, size in reversed(history) if t <= 0.9 * stall.t)
            raise explained(stall, system, usual) from None
        watch.conclude()
        density = np.sqrt((bends / stepper.sizes[:, None]).max(axis=0))
        balance = ledger.closed(stepper.t, stepper.y) if ledger else None
        return Marched(readings.values(), x, density, stepper.sizes, steps, stepper.attempts * cost, balance)


def _too_much(system: Semidiscrete, elapsed: float, steps: int) -> WorkLimitError:
    cause = (
        f"the limit of work is reached at {system.scheme.problem.time} = {system.time(elapsed):.3G}, after "
        f"{steps} steps on {len(system.mesh.x)} nodes"
    )
    return WorkLimitError(cause, "Shorten the domain, loosen `tolerance`, or smooth a switch in the model.")
