"""Initial-value models by marching: for events, for large systems, and where collocation stalls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlest.estimation.forward.differences import by_differences
from qlest.estimation.forward.model import Prediction, Sample
from qlest.estimation.forward.ode import OdeForward
from qlest.formula.derivative import directional
from qlest.formula.tree import ONE, Expr, symbol
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array, Deferred
from qlest.solvers.ivp.simulation import simulate
from qlest.solvers.ivp.start import starting_state
from qlest.solvers.marching.ode import MAX_EVALUATIONS, TIGHTEST, Accuracy

_STEP_SHARE = 1e-2  # of the tolerance; the errors of the steps add up
_FLOOR = 1e-4  # down to this share of its peak, a state's error is kept relative
_FIRST_EVALUATIONS = 1_000_000
_GROWTH = 30  # how many times more work a trial may take; one that needs more has gone astray
_PROBES = np.append(np.linspace(0, 1, 14)[1:] * 0.987, 10.0 ** np.arange(-6, -1))  # shares of the domain


class _Run(NamedTuple):
    """What one run tells the next."""

    peaks: Array
    evaluations: int


@dataclass(frozen=True, eq=False)
class _Marcher(OdeForward):
    initial: InitialValueProblem

    def march(
        self, problem: InitialValueProblem, sample: Sample, parameters: Array, near: _Run | None, step: float
    ) -> tuple[Array, _Run]:
        """The problem's states at each row of the sample, with an error of `step` in each step."""
        count, (start, end) = len(self.system.states), self.system.span
        if near is None:  # a rough run, to learn the size of everything
            peaks = np.full(len(problem.start), 1e100)
            peaks[:count] = _FLOOR * _filled(np.abs(starting_state(self.initial, parameters)))
            first = _Run(peaks, _FIRST_EVALUATIONS // _GROWTH)
            _, near = self.march(problem, sample, parameters, first, 1e-5)
        sign, x = np.sign(end - start), self.times(sample)
        last = sign * (sign * x).max()
        times, rows = np.unique(sign * np.append(x, start + (last - start) * _PROBES), return_inverse=True)
        allowed = min(_GROWTH * near.evaluations + 20_000, MAX_EVALUATIONS)
        step = max(step, TIGHTEST)
        floors = np.where(np.arange(len(near.peaks)) < count, _FLOOR, 1.0)  # sensitivities need fewer digits
        accuracy = Accuracy(step, step * floors * near.peaks, allowed)
        run = simulate(problem, sign * times, accuracy, parameters)
        if run.failure and len(run.rows) < len(times):
            raise run.failure
        peaks = np.abs(np.vstack([run.rows, *(firing.y for firing in run.firings)])).max(axis=0)
        # A run that founders after its last point may spend all it is allowed; that earns the next no more.
        usual = min(run.evaluations, near.evaluations) if run.failure else run.evaluations
        return run.rows[rows[: len(x)]], _Run(_sizes(peaks.reshape(-1, count)).ravel(), usual)


def _filled(sizes: Array) -> Array:
    """Zero has no size of its own, so it borrows the smallest that there is."""
    return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1.0)


def _sizes(peaks: Array) -> Array:
    """From the peaks of the states, in the first row, and of their responses to each parameter."""
    states = np.maximum(_filled(peaks[0]), 1e-100)
    reach = (peaks[1:] / states).max(axis=1, keepdims=True)
    return np.vstack([states, np.where(reach > 0, reach * states, 1e100)])


@dataclass(frozen=True, eq=False)
class MarchedForward(_Marcher):
    """The derivatives by each parameter march beside the states, and share their Jacobian."""

    @cached_property
    def _extended(self) -> InitialValueProblem:
        system, problem = self.system, self.initial
        names = [[f"d{state}/d{name}" for state in system.states] for name in system.scope.parameters]

        def with_responses(exprs: tuple[Expr, ...]) -> tuple[Expr, ...]:
            extended = list(exprs)
            for parameter, responses in zip(system.scope.parameters, names, strict=True):
                moving = dict(zip(system.states, map(symbol, responses), strict=True))
                extended += directional(exprs, moving | {parameter: ONE})
            return tuple(extended)

        larger = replace(
            system,
            states=(*system.states, *(name for row in names for name in row)),
            rates=with_responses(system.rates),
            sources=system.sources * (len(names) + 1),
        )
        events = tuple(replace(event, after=with_responses(event.after)) for event in problem.events)
        return InitialValueProblem(larger, with_responses(problem.start), events)

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        rows, run = self.march(self._extended, sample, parameters, near, _STEP_SHARE * tolerance)
        blocks = rows.reshape(len(rows), len(parameters) + 1, -1)
        values, slopes = self.observe(sample, blocks[:, 0], blocks[:, 1:].transpose(0, 2, 1), parameters)
        return Prediction(values, Deferred(slopes), max(tolerance / 3, 1e-12), max(tolerance / 10, 1e-7), run)


@dataclass(frozen=True, eq=False)
class DifferenceForward(_Marcher):
    """Central differences, for jumps whose times move with the parameters."""

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        step = max(_STEP_SHARE**2 * tolerance, TIGHTEST)
        rows, run = self.march(self.initial, sample, parameters, near, step)
        response, rank_tolerance = by_differences(
            lambda moved: self.march(self.initial, sample, moved, run, step)[0],
            parameters,
            rows,
            run.peaks,
            step,
        )
        values, slopes = self.observe(sample, rows, response, parameters)
        return Prediction(values, Deferred(slopes), 30 * step, rank_tolerance, run)
