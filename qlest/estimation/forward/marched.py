"""Initial-value models: march the states alone, then find all their sensitivities in one linear pass.

That is quasilinearization about the marched curves (Bellman and Kalaba 1965; Hwang 1970). A trial that the
iteration refuses costs one march and no pass.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qlest.estimation.forward.delayed import DelaySensitivities
from qlest.estimation.forward.model import Prediction, Sample
from qlest.estimation.forward.ode import OdeForward
from qlest.estimation.forward.sensitivities import Sensitivities
from qlest.estimation.forward.steady_start import steady_start
from qlest.estimation.forward.trial import LONG_RECORD, MarchedTrial, Readout
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array, Deferred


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
        memory, found = near, near and near.recalled(parameters, tolerance, times)
        if found is None:
            prelude, before = self.initial.prelude, near and near.before
            steady = steady_start(prelude, self.fixed, parameters, before, tolerance) if prelude else None
            trial = MarchedTrial(self.initial, times, parameters, near, tolerance, steady)
            S = Deferred(lambda: trial.sensitivities(self.sensitivities))
            memory, found = trial.memory, Readout(parameters.copy(), times, trial.states(), S)
            memory.solved = found
        y = found.y

        def differentiate() -> Array:
            return self.observe(sample, y, found.S(), parameters)[1]

        values = self.observer(sample).values(times[None], y, parameters)
        noise, rank_tolerance = max(tolerance / 10, 1e-12), max(tolerance / 10, 1e-7)
        return Prediction(values, Deferred(differentiate), noise, rank_tolerance, memory)
