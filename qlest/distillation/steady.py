"""The steady state of a continuous column, and its slowest time constant.

The balances are solved by pseudo-transient continuation: implicit Euler steps that lengthen until they
are Newton's. The vapour is kept as an unknown beside the liquid, which makes the Jacobian block
tridiagonal whatever the efficiency and the energy balance, and the work proportional to the trays.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qlest.distillation.balances import Flows, accumulation, flows
from qlest.distillation.blocks import as_band, bandwidths
from qlest.distillation.plant import Column, Operation, RefluxRate
from qlest.distillation.weirs import LinearWeir, typical_weir
from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.numerics.differences import difference_blocks
from qlest.numerics.linear import Solve, factor_banded

DIFFERENCE_STEP = 1e-6  # of a holdup or a vapour rate: truncation and rounding are both below 1e-10
# In residence times of a stage. Rounding hides any slower motion, so no step is longer.
LONGEST_TIME = 1e10
_MAX_STEPS = 1000
_AIMED_CHANGE = 0.5  # of a mole fraction in one step
_LAST_CHANGE = 1e-7  # the error that such a Newton step leaves is far smaller
_NEWTON_TRIES = 10
_KRYLOV_SIZE = 24


@dataclass(frozen=True, eq=False)
class Steady:
    """`correction` is the largest change of a mole fraction in the last of the longest steps."""

    streams: Flows
    correction: float
    iterations: int


def steady_state(column: Column, operation: Operation, start: Array | None = None) -> Steady:
    """From the mole fractions `start`, or from a column full of feed. Flows may come out negative."""
    assert operation.feed is not None
    # Holdups and weirs do not affect a steady state, so these are chosen to be harmless.
    holdup = np.full_like(column.holdup, column.flow_scale)
    spilling = column.weir.spill(column.holdup[1:-1], operation.feed.composition)
    weir = typical_weir(holdup[1:-1], np.maximum(spilling, 0.1 * column.flow_scale))
    column = replace(column, holdup=holdup, weir=weir, levels=None, vapour_holdup=None)
    held = holdup[:, None] * (operation.feed.composition if start is None else start)
    time_step, longest, tries, correction = 30.0 if start is None else 1e3, LONGEST_TIME, 0, np.inf
    for iteration in range(1, _MAX_STEPS + 1):
        step, change, time_step = _euler_step(column, operation, held, time_step)
        held = np.maximum(held + step, 0.01 * held)
        if time_step == longest:
            correction = change if longest == LONGEST_TIME else correction
            if change < _LAST_CHANGE:
                return Steady(flows(column, operation, held, floor=-np.inf), correction, iteration)
            # In an almost perfect split the profile creeps for ever. Let all the rest settle around it.
            if (tries := tries + 1) % _NEWTON_TRIES == 0:
                longest /= 1e3
        time_step = min(time_step * _AIMED_CHANGE / max(change, 1e-3 * _AIMED_CHANGE), longest)
    raise _not_found()


def _euler_step(
    column: Column, operation: Operation, held: Array, time_step: float
) -> tuple[Array, float, float]:
    """The change of the amounts, its size, and the time step, which is cut until the change is modest."""
    blocks, rates = _linearised(column, operation, held)
    while time_step > 1e-6:
        step = _implicit_solver(blocks, time_step)(rates)
        change = float(np.abs(step / held.sum(axis=1, keepdims=True)).max())
        if change <= 2 * _AIMED_CHANGE:
            return step, change, time_step
        time_step /= 4
    raise _not_found()


def find_boilup(column: Column, operation: Operation, distillate: float) -> tuple[Operation, Steady]:
    """The boil-up at which a given reflux leaves this distillate, by the secant method from `operation`'s."""
    assert isinstance(operation.reflux, RefluxRate) and operation.boilup is not None
    boilup, slope, before, start = operation.boilup, 1.0, None, None
    for _ in range(30):
        operation = replace(operation, boilup=boilup)
        steady = steady_state(column, operation, start)
        miss = float(steady.streams.distillate) - distillate
        if abs(miss) <= 1e-11 * column.flow_scale:
            return operation, steady
        if before:
            slope = (miss - before[1]) / (boilup - before[0])
        before, start = (boilup, miss), steady.streams.x
        boilup = max(boilup - miss / slope, boilup / 2)
    raise SolverError("no boil-up gives that reflux and distillate", "Raise the reflux, or give `boilup`.")


def resting_at(column: Column, streams: Flows, keep_flow: bool, keep_time: bool) -> tuple[Column, Array]:
    """The column with these steady flows as its nominal ones, and what each of its vessels then holds.

    Linear weirs' flows and time constants are kept if they were chosen, not estimated.
    """
    spilling, weir = streams.liquid[1:-1], column.weir
    if isinstance(weir, LinearWeir):
        flow = weir.flow if keep_flow else spilling
        typical = typical_weir(
            weir.holdup, np.where(flow > 1e-6 * column.flow_scale, flow, column.flow_scale)
        )
        weir = LinearWeir(weir.holdup, flow, weir.time if keep_time else typical.time)
    levels = column.levels and replace(
        column.levels,
        reflux=streams.liquid[-1],
        distillate=float(streams.distillate),
        bottoms=streams.liquid[0],
    )
    holdup = column.holdup.copy()
    holdup[1:-1] = weir.holding(spilling, streams.x[1:-1])
    return replace(column, weir=weir, levels=levels), column.filled(holdup, streams.x)


def slowest_rate(column: Column, operation: Operation, held: Array) -> float:
    """The real part of the eigenvalue nearest zero, by Arnoldi's method on the inverse of the Jacobian."""
    column = replace(column, restoring=1e3)  # so that a perfectly held level is never the slowest thing
    solve = _implicit_solver(_linearised(column, operation, held)[0], np.inf)
    # A component that is not fed is not there to be disturbed.
    start = np.random.default_rng(0).uniform(0.5, 1, held.shape) * held
    size = min(_KRYLOV_SIZE, int(np.count_nonzero(start)))
    basis, images = np.zeros((2, size, held.size))
    vector = start.ravel()
    for k in range(size):
        for _ in range(2):  # a second pass removes what rounding left
            vector = vector - (basis @ vector) @ basis
        basis[k] = vector / (np.linalg.norm(vector) or 1.0)
        images[k] = vector = solve(basis[k].reshape(held.shape)).ravel()
    inverses = np.linalg.eigvals(basis @ images.T)
    return float(-(1 / inverses[np.abs(inverses).argmax()]).real)


def _linearised(column: Column, operation: Operation, held: Array) -> tuple[Array, Array]:
    """The Jacobian of each vessel's balances and vapour, and the balances themselves."""
    count = held.shape[1]

    def equations(z: Array) -> Array:
        streams = flows(column, operation, z[..., :count], trial=z[..., :-1, count:], floor=-np.inf)
        assert streams.mismatch is not None
        values = -z  # the drum has no vapour, and its unknowns for one stay at 0
        values[..., :count] = accumulation(operation, streams)[..., 1:-1, :]
        values[..., :-1, count:] = streams.mismatch
        return values

    streams = flows(column, operation, held, floor=-np.inf)
    z, steps = with_vapour(column, held, streams)
    return difference_blocks(equations, z, steps, 1), accumulation(operation, streams)[1:-1]


def with_vapour(column: Column, held: Array, streams: Flows) -> tuple[Array, Array]:
    """For each vessel: its amounts, y and V; and a difference step for each of those."""
    count = held.shape[1]
    z = np.zeros((len(held), 2 * count + 1))
    z[:, :count], z[:-1, count:-1], z[:-1, -1] = held, streams.y, streams.vapour
    sizes = np.ones_like(z)
    sizes[:, :count], sizes[:, -1] = streams.holdup[:, None], column.flow_scale
    return z, DIFFERENCE_STEP * sizes


def _implicit_solver(blocks: Array, time_step: float) -> Solve:
    """Rates to the change of the amounts in one linearised implicit Euler step."""
    rows, width = blocks.shape[1:3]
    count = width // 2
    matrix = -blocks
    matrix[1, :, range(count), range(count)] += 1 / time_step
    below, above = bandwidths(3, width, 1)
    solve = factor_banded(np.vstack([np.zeros((below, rows * width)), as_band(matrix, 1)]), below, above)

    def change(rates: Array) -> Array:
        right = np.zeros((rows, width))
        right[:, :count] = rates
        return solve(right.ravel()).reshape(rows, width)[:, :count]

    return change


def _not_found() -> SolverError:
    return SolverError(
        "no steady state was found",
        "Check that the flows leave both products positive, or give `charge` and `phases` to start it up.",
    )
