"""The steady state of a continuous column, and its slowest time constant.

The balances d(m x)/dt = 0 are solved by implicit Euler steps that lengthen until they are Newton's. The
vapour is kept as an unknown beside the liquid, as by Naphtali and Sandholm (1971, AIChE J. 17). That makes
the Jacobian block tridiagonal whatever the efficiency and the energy balance, and the work proportional to
the trays.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qlest.distillation.balances import Flows, accumulation, flows
from qlest.distillation.blocks import block_band
from qlest.distillation.plant import Column, Operation, RefluxRate
from qlest.distillation.weirs import LinearWeir, typical_weir
from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.numerics.differences import difference_blocks
from qlest.numerics.linear import Solve
from qlest.numerics.newton import NoConvergenceError, full_step_newton, pseudo_transient

DIFFERENCE_STEP = 1e-6  # of a holdup or a vapour rate: truncation and rounding are both below 1e-10
# In residence times of a stage. Rounding hides any slower motion, so no step is longer.
LONGEST_TIME = 1e10
_MAX_STEPS = 1000
_FIRST_TIME, _LENGTHENING = 30.0, 1e3  # the first step, and the most that the next may be multiplied by
# In an almost perfect split the profile creeps for ever, and shorter steps let all the rest settle around it.
_LONGEST_TIMES = LONGEST_TIME, 1e7, 1e4, 10.0
_MOST_CHANGE = 0.5  # of a mole fraction in one of Newton's steps
_LAST_CHANGE = 1e-7  # the error that such a Newton step leaves is far smaller
_NEWTON_TRIES = 10
_KRYLOV_SIZE = 24


@dataclass(frozen=True, eq=False)
class SteadyColumn:
    """`correction` is 0, or the largest change of a mole fraction that the longest step would still make."""

    streams: Flows
    correction: float
    iterations: int


def steady_state(column: Column, operation: Operation, distillate: float | None = None) -> SteadyColumn:
    """From a column full of feed. With a `distillate`, the boil-up is found too. Flows may be negative."""
    assert operation.feed is not None
    # Holdups and weirs do not affect a steady state, so these are chosen to be harmless.
    holdup = np.full_like(column.holdup, column.flow_scale)
    spilling = column.weir.spill(column.holdup[1:-1], operation.feed.composition)
    weir = typical_weir(holdup[1:-1], np.maximum(spilling, 0.1 * column.flow_scale))
    column = replace(column, holdup=holdup, weir=weir, levels=None, vapour_holdup=None)
    held = holdup[:, None] * operation.feed.composition
    iterations, correction, positive = 0, 0.0, np.ones(held.shape, dtype=bool)

    def running(held: Array) -> Operation:
        return operation if distillate is None else _leaving(column, operation, distillate, held)

    def residual(held: Array) -> Array:
        return -accumulation(operation, flows(column, running(held), held, floor=-np.inf))[1:-1]

    def linearise(held: Array) -> Callable[[float], Solve]:
        nonlocal iterations
        iterations += 1
        return _implicit_solver(column, running, held)

    def sizes(held: Array) -> Array:
        return held.sum(axis=1, keepdims=True)

    def step(time_step: float, held: Array) -> Array:
        """Cut short rather than damped, since a sharp split lies in a curved valley where damping stalls."""
        full = linearise(held)(time_step)(-residual(held))
        return np.maximum(full / max(np.abs(full / sizes(held)).max() / _MOST_CHANGE, 1), -0.99 * held)

    for longest in _LONGEST_TIMES:
        try:
            span = min(_FIRST_TIME, longest), longest
            held = pseudo_transient(
                residual, linearise, held, sizes, span, _MAX_STEPS, positive, _LENGTHENING
            )
            root = full_step_newton(
                partial(step, longest), held, lambda x: _LAST_CHANGE * sizes(x), _NEWTON_TRIES
            )
            held = root.x + root.correction
            return SteadyColumn(flows(column, running(held), held, floor=-np.inf), correction, iterations)
        except NoConvergenceError as error:
            held = error.last
            correction = correction or float(np.abs(step(longest, held)).max() / column.flow_scale)
    raise _not_found()


def _leaving(column: Column, operation: Operation, distillate: float, held: Array) -> Operation:
    """The operation whose boil-up holds the still's level, while the bottoms take the rest of the feed."""
    feed, holdup = operation.feed, column.liquid_holdup(held)
    assert feed is not None and isinstance(operation.reflux, RefluxRate)
    spilling = column.weir.spill(holdup[..., 1:-1], feed.composition)
    inflow = (spilling[..., 0] if spilling.size else operation.reflux.rate) + feed.rate * (feed.stage == 0)
    boilup: Any = inflow - (feed.rate - distillate) + (holdup[..., 0] - column.holdup[0])
    return replace(operation, boilup=boilup)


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
    solve = _implicit_solver(column, lambda _: operation, held)(np.inf)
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


def with_vapour(column: Column, held: Array, streams: Flows) -> tuple[Array, Array]:
    """For each vessel: its amounts, y and V; and a difference step for each of those."""
    count = held.shape[1]
    z = np.zeros((len(held), 2 * count + 1))
    z[:, :count], z[:-1, count:-1], z[:-1, -1] = held, streams.y, streams.vapour
    sizes = np.ones_like(z)
    sizes[:, :count], sizes[:, -1] = streams.holdup[:, None], column.flow_scale
    return z, DIFFERENCE_STEP * sizes


def _implicit_solver(
    column: Column, running: Callable[[Array], Operation], held: Array
) -> Callable[[float], Solve]:
    """For a time step: from the rates to the change of the amounts in one linearised implicit Euler step."""
    rows, count = held.shape

    def equations(z: Array) -> Array:
        operation = running(z[..., :count])
        streams = flows(column, operation, z[..., :count], trial=z[..., :-1, count:], floor=-np.inf)
        assert streams.mismatch is not None
        values = -z  # the drum has no vapour, and its unknowns for one stay at 0
        values[..., :count] = accumulation(operation, streams)[..., 1:-1, :]
        values[..., :-1, count:] = streams.mismatch
        return values

    z, steps = with_vapour(column, held, flows(column, running(held), held, floor=-np.inf))
    blocks = difference_blocks(equations, z, steps, 1)

    def factor(time_step: float) -> Solve:
        matrix = -blocks
        matrix[1, :, range(count), range(count)] += 1 / time_step
        solve = block_band(3, *z.shape, 1).factor(matrix)
        return lambda rates: solve(np.hstack([rates, np.zeros((rows, count + 1))]).ravel()).reshape(z.shape)[
            :, :count
        ]

    return factor


def _not_found() -> SolverError:
    return SolverError(
        "no steady state was found",
        "Check that the flows leave both products positive, or give `charge` and `phases` to start it up.",
    )
