"""What a fitted model gives beside its fit to the readings: curves, and derived quantities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qlest.estimation.derived import Deriver
from qlest.estimation.forward.model import Sample
from qlest.estimation.objective import Objective, State
from qlest.estimation.problem import Problem
from qlest.numerics.arrays import Array, Indices
from qlest.numerics.arrow import Matrix


def predicted(
    objective: Objective,
    state: State,
    number: int,
    sample: Sample,
    with_sensitivities: bool,
    parameters: Array | None = None,
) -> tuple[Array, Array]:
    """The values of experiment `number`, NaN where not finite; and their sensitivities to the declared
    parameters, or else zeros. Those are the state's, unless others are given.
    """
    problem, forward = objective.problem, objective.forwards[number]
    declared = problem.declared_values(state.parameters, number) if parameters is None else parameters
    found = forward.predict(sample, problem.bound(declared, number), state.nears[number], objective.tolerance)
    values = np.where(np.isfinite(found.values), found.values, np.nan)
    if with_sensitivities:
        return values, problem.chained(found.sensitivities, declared, number)
    return values, np.zeros((*values.shape, len(declared)))


def by_x(problem: Problem, state: State, derivatives: Array, owners: Indices | int) -> Matrix:
    """Rows of derivatives by the declared parameters of their owners, as gradients by the fit's x."""
    return problem.spread_out(derivatives, owners) * problem.space.slopes(state.parameters)


class DerivedRow(NamedTuple):
    """One line of the table: a derived quantity of this experiment, or of all alike."""

    label: str
    name: str
    experiment: int


@dataclass(frozen=True)
class Derivation:
    """A fit's derived quantities, with a deriver for each experiment."""

    rows: tuple[DerivedRow, ...] = ()
    derivers: tuple[Deriver, ...] = ()

    def __call__(
        self, objective: Objective, state: State, confirmed: bool = False, with_gradients: bool = True
    ) -> tuple[Array, Matrix]:
        """The value of each row, and its gradient by x. If `confirmed`, a model that was only solved as
        finely as the readings need is solved more finely.
        """
        problem, found = objective.problem, {}
        for number in dict.fromkeys(row.experiment for row in self.rows):
            deriver = self.derivers[number]
            observe = partial(_observed, objective, state, number, confirmed)
            results = deriver(observe, problem.declared_values(state.parameters, number), with_gradients)
            found[number] = dict(zip((each.name for each in deriver.quantities), results, strict=True))
        features = [found[row.experiment][row.name] for row in self.rows]
        values = np.array([each.value for each in features])
        owners = np.array([row.experiment for row in self.rows])
        gradients = by_x(problem, state, np.array([each.gradient for each in features]), owners)
        return np.where(np.isfinite(values), values, np.nan), gradients

    def only(self, row: DerivedRow) -> Derivation:
        """Without the work that this row does not need."""
        deriver, wanted = self.derivers[row.experiment], {row.name}
        for each in reversed(deriver.quantities):
            wanted.update(each.uses if each.name in wanted else ())
        derivers = list(self.derivers)
        derivers[row.experiment] = replace(
            deriver, quantities=[each for each in deriver.quantities if each.name in wanted]
        )
        return Derivation((row,), tuple(derivers))


def derivation(problem: Problem, derivers: Sequence[Deriver], order: Sequence[str]) -> Derivation:
    """A quantity gets a row for each experiment, unless it is one formula of shared parameters in all."""
    first = derivers[0]
    own = {name for name, is_own in zip(first.scope.parameters, problem.is_own, strict=True) if is_own}
    alike = [{each.name: each for each in deriver.quantities} for deriver in derivers]
    for each in first.quantities if len(derivers) > 1 else ():
        if own.intersection(each.uses) or any(other[each.name] != each or each.probes for other in alike):
            own.add(each.name)
    rows = [
        DerivedRow(f"{name}[{experiment.name}]" if name in own else name, name, number)
        for name in order
        for number, experiment in enumerate(problem.experiments[: None if name in own else 1])
    ]
    return Derivation(tuple(rows), tuple(derivers))


def _observed(
    objective: Objective,
    state: State,
    number: int,
    confirmed: bool,
    sample: Sample,
    parameters: Array,
    with_gradients: bool,
) -> tuple[Array, Array]:
    values, sensitivities = predicted(objective, state, number, sample, with_gradients, parameters)
    if confirmed:
        forward, tolerance = objective.forwards[number], objective.problem.tolerance
        better = forward.confirmed(
            sample, objective.problem.bound(parameters, number), state.nears[number], tolerance
        )
        values = values if better is None else np.where(np.isnan(better), values, better)
    return values[:, 0], sensitivities[:, 0]
