"""A fitting problem, with its readings in order of time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qlest.estimation.forward.choice import ode_model
from qlest.estimation.forward.direct import DirectForward
from qlest.estimation.forward.marched import MarchedForward
from qlest.estimation.forward.model import ForwardModel, Model, Sample
from qlest.estimation.forward.ode import OdeForward
from qlest.estimation.problem import Experiment, Problem, Readings
from qlest.formula.tree import symbol
from qlest.numerics.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Observations:
    """The problem's first experiment has the readings. A second, if there is one, has the priors.

    Step k is the k-th distinct time at which something was read.
    """

    problem: Problem

    @property
    def model(self) -> Model:
        return self.problem.experiments[0].model

    @property
    def forward(self) -> ForwardModel:
        return self.model.forward_of(MarchedForward) or self.model.forwards[-1]

    @property
    def readings(self) -> Readings:
        return self.problem.experiments[0].readings

    @property
    def variable(self) -> str:
        return self.model.variables[0]

    @property
    def sign(self) -> float:
        start, end = self.model.scope.domain.get(self.variable, (0, 1))
        return 1.0 if end > start else -1.0

    @cached_property
    def reading_times(self) -> Array:
        return self.readings.sample.points[self.variable][self.readings.rows]

    @cached_property
    def times(self) -> Array:
        """Of each step."""
        return self.sign * np.unique(self.sign * self.reading_times)

    def steps_at(self, times: Array) -> Indices:
        """The latest step at or before each time, but for rounding; -1 before the first."""
        slack = 1e-15 * np.abs(times)
        return (self.sign * self.times).searchsorted(self.sign * times + slack, side="right") - 1

    @cached_property
    def steps(self) -> Indices:
        """Of each reading."""
        return self.steps_at(self.reading_times)

    @cached_property
    def order(self) -> Indices:
        return np.argsort(self.steps, kind="stable")

    @cached_property
    def counts(self) -> Indices:
        """The number of readings up to each step."""
        return np.bincount(self.steps, minlength=len(self.times)).cumsum()

    def marched(self, step: int) -> Problem:
        """The problem so far, with the one forward model that goes no further than it is asked to."""
        return self._until(step, replace(self.model, forwards=(self.forward,)))

    def shortened(self, step: int) -> Problem:
        """The problem so far, with every forward model. A model that can end at that step does."""
        forward = self.model.forwards[0]
        if not (
            isinstance(forward, OdeForward) and forward.initial and self.times[step] != forward.system.span[0]
        ):
            return self._until(step, self.model)
        span = forward.system.span[0], float(self.times[step])
        system = replace(forward.system, scope=replace(forward.system.scope, domain={self.variable: span}))
        return self._until(step, ode_model(system, forward.conditions, forward.initial.events, forward.guess))

    def _until(self, step: int, model: Model) -> Problem:
        readings, kept = self.readings, self.steps <= step
        used, rows = np.unique(readings.rows[kept], return_inverse=True)
        seen, columns = np.unique(readings.columns[kept], return_inverse=True)
        names = tuple(readings.sample.quantities[i] for i in seen)
        sample = Sample({self.variable: readings.sample.points[self.variable][used]}, names)
        own = Experiment(
            "", model, Readings(sample, rows, columns, readings.values[kept], readings.weights[kept])
        )
        return replace(self.problem, experiments=(own, *self.problem.experiments[1:]))


def with_priors(problem: Problem, deviations: Mapping[str, float]) -> Problem:
    """Each of these starts counts as a reading of its parameter, with this standard deviation.

    Unlike one of `estimation.priors`, it then counts among the readings that an estimated sigma rests on.
    """
    if not deviations:
        return problem
    space, model = problem.space, problem.experiments[0].model
    defined = {f"start of {name}": symbol(name) for name in deviations}
    forward = DirectForward(defined, model.variables, space.names)
    direct = replace(model, quantities=tuple(defined), forwards=(forward,), formulas=tuple(defined.values()))
    readings = Readings(
        Sample({model.variables[0]: np.zeros(1)}, tuple(defined)),
        np.zeros(len(defined), dtype=np.intp),
        np.arange(len(defined)),
        space.start[[space.names.index(name) for name in deviations]],
        1 / np.array(list(deviations.values())),
    )
    return replace(problem, experiments=(*problem.experiments, Experiment("prior", direct, readings)))
