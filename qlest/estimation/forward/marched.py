"""Initial-value models: march the states alone, then find all their sensitivities in one linear pass.

That is quasilinearization about the marched curves (Bellman and Kalaba 1965; Hwang 1970). A trial that the
iteration refuses costs one march and no pass.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qlest.estimation.forward.delayed import DelaySensitivities
from qlest.estimation.forward.model import Prediction, Sample
from qlest.estimation.forward.ode import OdeForward
from qlest.estimation.forward.sensitivities import Sensitivities
from qlest.estimation.forward.steady_start import steady_start
from qlest.estimation.forward.trial import LONG_RECORD, MarchedTrial, MarchMemory
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array, Deferred


@dataclass(frozen=True, eq=False)
class Readout:
    """The states at some times, their sensitivities with a column for every parameter, and the memory.

    Nothing in the trial refers back to this, so a refused one, with all its steps, is freed at once.
    """

    parameters: Array
    times: Array
    y: Array
    S: Deferred
    memory: MarchMemory

    @property
    def evaluations(self) -> int:
        return self.memory.evaluations

    def __getstate__(self) -> dict[str, Any]:
        """Sensitivities that nobody has asked for are not worked out just to be sent to another process."""
        return vars(self) if self.S.is_ready else vars(self) | {"S": Deferred(np.empty(0))}

    def recalled(self, parameters: Array, tolerance: float, times: Array) -> Readout | None:
        """At these times, if that march found them."""
        if times is self.times:  # the same readings again: the march is to be improved
            return None
        if tolerance != self.memory.tolerance or not np.array_equal(parameters, self.parameters):
            return None
        known = {t: row for row, t in enumerate(self.times.tolist())}
        rows = np.array([known.get(t, -1) for t in times.tolist()], dtype=int)
        if (rows < 0).any():
            return None
        return replace(self, times=times, y=self.y[rows], S=Deferred(lambda: self.S()[rows]))


@dataclass(frozen=True, eq=False)
class MarchedForward(OdeForward):
    """The parameters that are `fixed` are not differentiated by."""

    initial: InitialValueProblem
    fixed: frozenset[str] = frozenset()
    is_surest = True

    @cached_property
    def sensitivities(self) -> Sensitivities:
        return (DelaySensitivities if self.system.pasts else Sensitivities)(self.initial, self.fixed)

    def suits(self, sample: Sample) -> bool:
        return len(sample) <= LONG_RECORD

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        times = self.times(sample)
        # A report asks for the solution at the optimum once more, with all its quantities.
        state, found = near, near and near.recalled(parameters, tolerance, times)
        if found is None:
            prelude, memory = self.initial.prelude, near and near.memory
            before = memory and memory.before
            steady = steady_start(prelude, self.fixed, parameters, before, tolerance) if prelude else None
            trial = MarchedTrial(self.initial, times, parameters, memory, tolerance, steady)
            S = Deferred(lambda: trial.sensitivities(self.sensitivities))
            state = found = Readout(parameters.copy(), times, trial.states(), S, trial.memory)
        y = found.y

        def differentiate() -> Array:
            return self.observe(sample, y, found.S(), parameters)[1]

        values = self.observer(sample).values(times[None], y, parameters)
        noise, rank_tolerance = max(tolerance / 10, 1e-12), max(tolerance / 10, 1e-7)
        return Prediction(values, Deferred(differentiate), noise, rank_tolerance, state)
