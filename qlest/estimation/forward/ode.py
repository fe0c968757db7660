"""What the forward models of an ODE model share."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from qlest.estimation.forward.model import ForwardModel, Observer, Sample
from qlest.formula.tree import Expr
from qlest.model.conditions import Conditions
from qlest.model.initial_value import InitialValueProblem
from qlest.model.system import System
from qlest.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class OdeForward(ForwardModel):
    system: System
    conditions: Conditions
    guess: tuple[Expr | None, ...]
    initial: InitialValueProblem | None  # None for a boundary-value problem

    @cached_property
    def _observers(self) -> dict[tuple[str, ...], Observer]:
        return {}

    def times(self, sample: Sample) -> Array:
        return sample.points[self.system.variable]

    def observer(self, sample: Sample) -> Observer:
        system = self.system
        if sample.quantities not in self._observers:
            exprs = [expr for name in sample.quantities if (expr := system.quantity(name))]
            observer = Observer(exprs, [system.variable], system.states, system.scope.parameters)
            self._observers[sample.quantities] = observer
        return self._observers[sample.quantities]

    def observe(self, sample: Sample, y: Array, S: Array, parameters: Array) -> tuple[Array, Array]:
        """The sample's quantities and their sensitivities, from those of the states at its rows."""
        return self.observer(sample)(self.times(sample)[None], y, S, parameters)
