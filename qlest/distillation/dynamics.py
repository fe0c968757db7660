"""A column under one set of settings as a system of ODEs with a banded Jacobian.

The equations are those of `balances`, and the Jacobian is by differences.
The state has a row for the bottoms receiver, each vessel and the distillate receiver, and a column for
each component's amount, so that the integrator conserves every component to rounding. Under purity
control there is one more column, for the reset in the drum's row. Three totals of heat come last.

Before those totals lies a run of idle zeros, as long as the lower band. LSODA's norm of a banded Jacobian
overlooks that many columns at the end: without them it would not see a small drum's stiffness.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlest.distillation.balances import Flows, accumulation, flows
from qlest.distillation.blocks import block_band, without_vapour
from qlest.distillation.plant import Column, Operation, PurityControl
from qlest.distillation.steady import DIFFERENCE_STEP, with_vapour
from qlest.numerics.arrays import Array
from qlest.numerics.differences import difference_blocks
from qlest.numerics.linear import Band
from qlest.solvers.marching.ode import Accuracy, Ode

TRACE = 1e-4  # a smaller mole fraction is followed to an absolute accuracy, not a relative one
MAX_EVALUATIONS = 500_000
_HEAT_TOTALS = 3  # supplied, removed, and carried off by the products
_LATENT_HEAT = 3e4  # J/mol: the order of magnitude, for an absolute tolerance
# The Jacobian follows a stage's effect on the vapour upward until this share of it is left. That changes
# only how fast the integrator's iteration converges, not what it converges to.
_FORGOTTEN = 1e-4
_ENERGY_MEMORY = 12  # stages; the effect on the vapour rate does not fade, but is weak


@dataclass(frozen=True, eq=False)
class ColumnOde:
    column: Column
    operation: Operation
    components: int

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.column.holdup) + 2, self.components + isinstance(self.operation.reflux, PurityControl)

    def state(self, held: Array) -> Array:
        """With empty receivers, and a controller that has drawn nothing yet."""
        rows = np.zeros(self.shape)
        rows[1:-1, : self.components] = held
        return np.append(rows, np.zeros(self._band.below + _HEAT_TOTALS))

    def amounts(self, states: Array) -> Array:
        return self._rows(states)[..., : self.components]

    def reset(self, states: Array) -> Array:
        return self._rows(states)[..., -2, -1]

    def heat_totals(self, states: Array) -> Array:
        return states[..., -_HEAT_TOTALS:]

    def flows(self, states: Array) -> Flows:
        return flows(self.column, self.operation, self.amounts(states)[..., 1:-1, :], self.reset(states))

    def accuracy(self, relative: float) -> Accuracy:
        holdup = self.column.holdup
        sizes = np.ones(self.shape)
        sizes[:, : self.components] = np.r_[holdup[0], TRACE * holdup, 100 * TRACE * holdup[0]][:, None]
        heat = np.full(_HEAT_TOTALS, _LATENT_HEAT * holdup.sum())
        idle = np.full(self._band.below, sizes.min())
        return Accuracy(relative, relative * np.r_[sizes.ravel(), idle, heat], MAX_EVALUATIONS)

    def system(self) -> Ode:
        return Ode(self._rates, self._jacobian, (self._band.below, self._band.above))

    def _rows(self, states: Array) -> Array:
        return states[..., : math.prod(self.shape)].reshape(*states.shape[:-1], *self.shape)

    def _row_rates(self, rows: Array, streams: Flows) -> Array:
        rates = accumulation(self.operation, streams)
        if isinstance(control := self.operation.reflux, PurityControl):
            rates = np.concatenate([rates, np.zeros_like(rates[..., :1])], axis=-1)
            rates[..., -2, -1] = (streams.share - rows[..., -2, -1]) / control.integral_time
        return rates

    def _rates(self, t: float, state: Array) -> Array:
        rows = self._rows(state)
        streams = flows(self.column, self.operation, rows[1:-1, : self.components], rows[-2, -1])
        rates = np.zeros(len(state))
        rates[: rows.size] = self._row_rates(rows, streams).ravel()
        if heat := streams.heat:
            products = (
                streams.liquid[0] * heat.liquid_enthalpy[0] + streams.distillate * heat.liquid_enthalpy[-1]
            )
            rates[-_HEAT_TOTALS:] = heat.duty, heat.cooling, products
        return rates

    @cached_property
    def _memory(self) -> int:
        passing = 1 - self.column.efficiency.min()
        memory = math.ceil(math.log(_FORGOTTEN) / math.log(min(passing, 0.999))) if passing else 0
        return min(max(memory, _ENERGY_MEMORY if self.column.enthalpy else 0), len(self.column.efficiency))

    @cached_property
    def _band(self) -> Band:
        return block_band(self._memory + 5, *self.shape, 2)

    def _jacobian(self, t: float, state: Array) -> Array:
        """The totals of heat affect nothing, so the iteration needs no derivatives of them."""
        count, width = self.components, self.shape[1]

        def equations(z: Array) -> Array:
            rows = z[..., :width]
            held, trial = rows[..., 1:-1, :count], z[..., 1:-2, width:]
            streams = flows(self.column, self.operation, held, rows[..., -2, -1], trial)
            values = -z  # only the stages have a vapour
            values[..., :width], values[..., 1:-2, width:] = self._row_rates(rows, streams), streams.mismatch
            return values

        z = np.zeros((self.shape[0], width + count + 1))
        z[:, :width] = self._rows(state)
        steps = np.full_like(z, DIFFERENCE_STEP)
        vessels = np.s_[1:-1, np.r_[:count, width : width + count + 1]]
        z[vessels], steps[vessels] = with_vapour(self.column, z[1:-1, :count], self.flows(state))
        band = self._band.packed(
            without_vapour(difference_blocks(equations, z, steps, 2), width, self._memory)
        )
        return np.pad(band, ((0, 0), (0, len(state) - band.shape[1])))
