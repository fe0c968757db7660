"""A boundary-value problem as an initial-value problem with unknown starts."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_point
from qlest.formula.derivative import derivative, directional, flat_jacobian
from qlest.formula.parser import Source
from qlest.formula.tree import ONE, ZERO, Expr, substitute, symbol, symbols
from qlest.model.conditions import Conditions, at_point
from qlest.model.elimination import nonlinear_in
from qlest.model.system import System
from qlest.numerics.arrays import Array
from qlest.solvers.textbook.integrator import March
from qlest.solvers.textbook.shooting import Trial

MAX_TRIALS = 200
MAX_EVALUATIONS = 5_000_000  # of all the trials together


@dataclass(frozen=True, eq=False)
class Target:
    """The states at the start are `start`, in the `unknowns`: some of those states, then the parameters.
    `misses` are the conditions that this leaves to be met.
    """

    system: System
    unknowns: tuple[str, ...]
    start: tuple[Expr, ...]
    misses: Conditions


def shooting_target(system: System, conditions: Conditions, wanted: Collection[str]) -> Target:
    """Each condition at the start gives a state in which it is linear, if possible not a `wanted` one."""
    first = system.span[0]
    here = conditions.points.index(first) if first in conditions.points else len(conditions.points)
    plain = {at_point(state, here): symbol(state) for state in system.states}
    start: list[Expr] = [symbol(state) for state in system.states]
    left: list[tuple[Expr, Source]] = []
    for residual, source in zip(conditions.residuals, conditions.sources, strict=True):
        (local,) = substitute(substitute([residual], plain), dict(zip(system.states, start, strict=True)))
        used = symbols(local)
        given = [state for state in system.states if state in used and not nonlinear_in(local, [state])]
        given = [state for state in given if derivative(local, state) is not ZERO]
        if not given or any("@" in name for name in used):
            left.append((residual, source))
            continue
        state = min(given, key=lambda name: name in wanted)
        start = substitute(start, {state: -substitute([local], {state: ZERO})[0] / derivative(local, state)})
    free = [state for state, value in zip(system.states, start, strict=True) if value is symbol(state)]
    misses = Conditions(
        conditions.points, tuple(miss for miss, _ in left), tuple(source for _, source in left)
    )
    return Target(system, (*free, *system.scope.parameters), tuple(start), misses)


def with_variations(target: Target) -> System:
    """The system, followed by the equations of each state's derivative by each unknown in turn."""
    system = target.system
    states, rates = list(system.states), list(system.rates)
    for j, unknown in enumerate(target.unknowns):
        varied = {state: symbol(f"{state}@start{j}") for state in system.states}
        states += [name.value for name in varied.values()]
        rates += directional(system.rates, {unknown: ONE} | varied)
    sources = system.sources * (len(target.unknowns) + 1)
    return replace(system, states=tuple(states), rates=tuple(rates), sources=sources)


@dataclass
class Shots:
    """Makes trials and keeps them. With `variations`, `integrate` is for `with_variations(target)`.

    A trial hits if no miss exceeds `allowed`; or, if that is None, `relative` times the size of its terms.
    """

    target: Target
    integrate: Callable[[Array, Array], March]
    variations: bool
    allowed: float | None
    relative: float
    trials: list[Trial] = field(default_factory=list)
    marches: list[March] = field(default_factory=list)
    sizes: list[Array] = field(default_factory=list)  # of the terms of each trial's misses

    def __call__(self, starts: Array) -> Trial:
        if len(self.trials) == MAX_TRIALS:
            raise SolverError(f"the conditions are not met after {MAX_TRIALS} trials")
        if sum(march.evaluations for march in self.marches) > MAX_EVALUATIONS:
            raise SolverError(f"the trials need more than the limit of {MAX_EVALUATIONS} evaluations")
        target, system = self.target, self.target.system
        n, parameters = len(system.states), self.parameters(starts)
        first = [*target.start]
        if self.variations:
            first += [derivative(value, unknown) for unknown in target.unknowns for value in target.start]
        state = np.array(for_point(first, target.unknowns)(starts))
        if not np.isfinite(state).all():
            raise SolverError("the conditions give no finite start for a trial")
        march = self.integrate(state, parameters)
        points = np.array(target.misses.points)
        reached = np.isin(points, march.path.reached(points))
        rows = np.where(reached[:, None], march.path.at(points), march.last)
        names, values = target.misses.symbols(system), rows[:, :n].ravel()
        misses = self.evaluated(target.misses.residuals, values, parameters)
        entries = flat_jacobian(target.misses.residuals, (*names, *system.scope.parameters))
        gradient = self.evaluated(entries, values, parameters).reshape(
            len(misses), len(names) + len(parameters)
        )
        sizes = np.abs(gradient) @ np.append(np.tile(self.peaks(march), len(points)), np.abs(parameters))
        allowed = self.relative * sizes if self.allowed is None else self.allowed
        stopped = march.stopped
        if not stopped and not np.isfinite(misses).all():
            stopped = SolverError("a condition has no value at the end of a trial")
        trial = Trial(starts, misses, not stopped and bool((np.abs(misses) <= allowed).all()), stopped)
        if self.variations and not stopped:
            by_unknown = rows[:, n:].reshape(len(points), len(starts), n).transpose(0, 2, 1)
            of_parameters = np.eye(len(starts))[len(starts) - len(parameters) :]
            trial.slopes = gradient @ np.vstack([by_unknown.reshape(len(names), len(starts)), of_parameters])
        self.trials.append(trial)
        self.marches.append(march)
        self.sizes.append(sizes)
        return trial

    def peaks(self, march: March) -> Array:
        """Each state's size. A derivative that is zero throughout takes one from its unknown."""
        system = self.target.system
        peaks = np.abs(march.path.rows[:, : len(system.states)]).max(axis=0)
        for i, rate in enumerate(system.rates[:-1]):
            if rate is symbol(system.states[i + 1]):
                peaks[i + 1] = max(peaks[i + 1], peaks[i] / abs(system.span[1] - system.span[0]))
        return peaks

    def parameters(self, starts: Array) -> Array:
        return starts[len(starts) - len(self.target.system.scope.parameters) :]

    def evaluated(self, formulas: Sequence[Expr], values: Array, parameters: Array) -> Array:
        system = self.target.system
        function = for_point(formulas, self.target.misses.symbols(system), system.scope.parameters)
        return np.array(function(values, parameters))
