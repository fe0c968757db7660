"""The balances of a tray column (the course notes).

For stage n, with holdup m, liquid x and L leaving downward, and vapour y and V leaving upward:

    d(m x)/dt = L[n+1] x[n+1] + V[n-1] y[n-1] - L[n] x[n] - V[n] y[n] + F z
    y[n] = y[n-1] + efficiency (K x[n] - y[n-1])

The energy balance gives V[n]. The notes iterate for the term m dh/dt. Here dh/dt = (dh/dx)(dx/dt), since
the liquid stays at its bubble point, and that makes the balance linear in V[n]. A fixed amount of vapour may
be held above the liquid and in equilibrium with it; m x and m h then stand for the whole contents.

Arrays end in (vessels,) or (vessels, components). Any axes before those are separate states, so that a
whole history or Jacobian costs one call.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qlest.distillation.enthalpy import Enthalpies
from qlest.distillation.plant import (
    Column,
    DistillateRate,
    Operation,
    PurityControl,
    RefluxRate,
    RefluxRatio,
)
from qlest.numerics.arrays import Array


class Flows(NamedTuple):
    """`liquid` leaves each vessel downward: first the bottoms, and last the reflux."""

    held: Array  # of each component, in both phases
    holdup: Array
    x: Array
    temperature: Array
    y: Array
    vapour: Array
    liquid: Array
    distillate: Array
    share: Array | float  # of the condensate, that a ratio or a controller draws off
    heat: Heat | None
    mismatch: Array | None  # how far a trial vapour is from its balances


class Heat(NamedTuple):
    duty: Array
    cooling: Array
    liquid_enthalpy: Array  # molar, by vessel
    stored: Array  # in all the vessels together


class _VapourLaw(NamedTuple):
    """V[n] = carried[n] V[n-1] + raised[n], and `per_reflux` times the reflux more from the top stage."""

    carried: Array | float
    raised: Array
    per_reflux: Array | float
    latent: Array | float = 0.0  # the heat to boil a mole off the still
    inflow_heat: Array | float = 0.0  # what the tray above and the feed bring to the still
    reflux_heat: Array | float = 0.0  # what a mole of reflux does, if there is no tray


def flows(
    column: Column,
    operation: Operation,
    held: Array,
    reset: Array | float = 0.0,
    trial: Array | None = None,
    floor: float = 0.0,
) -> Flows:
    """Every stream, from the amount of each component `held` in each vessel.

    A stage's vapour depends on every stage below. With a `trial` vapour (y, then V, for each stage) that
    is not worked out: the trial is used as it stands, so that each stage depends on its neighbours alone.
    No liquid stream falls below `floor`.
    """
    holdup = column.liquid_holdup(held)
    x, boiling, vapour_share = column.liquids(held)
    efficiency = column.efficiency[:, None]
    fresh = efficiency * (boiling.k_values * x)[..., :-1, :]
    y = _climb(1 - efficiency, fresh) if trial is None else trial[..., :-1]
    excess = holdup - column.holdup
    liquid = np.zeros_like(holdup)
    liquid[..., 1:-1] = np.maximum(column.weir.spill(holdup[..., 1:-1], x[..., 1:-1, :]), floor)
    if column.enthalpy:
        vessels = column.enthalpy.at(x, boiling, column.pressure, vapour_share)
        rising = column.enthalpy.vapour(y, boiling.temperature[..., :-1], column.pressure[:-1])
        law = _energy_law(column, operation, x, y, liquid, vessels, rising)
    else:
        law = _constant_flow_law(operation, y)
    share = drawn_share(operation, x[..., -1, :], reset)
    (base, slope), (drawn, drawn_slope) = _drum_laws(column, operation, excess[..., -1], share)
    mismatch = None
    if trial is None:
        vapour = _climb_rates(law)
        reflux = np.maximum((base + slope * vapour[..., -1]) / (1 - slope * law.per_reflux), floor)
        vapour[..., -1] += law.per_reflux * reflux
    else:
        vapour = trial[..., -1]
        reflux = np.maximum(base + slope * vapour[..., -1], floor)
        mismatch = np.concatenate([fresh, law.raised[..., None]], axis=-1) - trial
        mismatch[..., 1:, :-1] += (1 - efficiency[1:]) * y[..., :-1, :]
        mismatch[..., 1:, -1] += law.carried * vapour[..., :-1]
        mismatch[..., -1, -1] += law.per_reflux * reflux
    liquid[..., -1] = reflux
    if operation.feed:
        liquid[..., 0] = np.maximum(_bottoms(column, operation, excess[..., 0], liquid, vapour), floor)
    distillate = np.maximum(drawn + drawn_slope * vapour[..., -1], floor)
    heat = None
    if column.enthalpy:
        duty = law.latent * vapour[..., 0] - law.inflow_heat - law.reflux_heat * reflux
        cooling = vapour[..., -1] * (
            rising[..., -1] - (y[..., -1, :] * vessels.partial[..., -1, :]).sum(axis=-1)
        )
        heat = Heat(duty, cooling, vessels.liquid, (held.sum(axis=-1) * vessels.contents).sum(axis=-1))
    return Flows(held, holdup, x, boiling.temperature, y, vapour, liquid, distillate, share, heat, mismatch)


def accumulation(operation: Operation, streams: Flows) -> Array:
    """d(m x)/dt for the bottoms receiver, each vessel, and the distillate receiver."""
    x = streams.x
    rising = -streams.liquid[..., None] * x  # the net flow into each vessel from below
    rising[..., 1:, :] += streams.vapour[..., None] * streams.y
    drawn = streams.distillate[..., None, None] * x[..., -1:, :]
    rates = np.concatenate([-rising[..., :1, :], rising, drawn], axis=-2)
    rates[..., 1:-2, :] -= rising[..., 1:, :]
    rates[..., -2:-1, :] -= drawn
    if feed := operation.feed:
        rates[..., feed.stage + 1, :] += feed.rate * feed.composition
    return rates


def _climb(carried: Array, added: Array) -> Array:
    """s[n] = carried[n] s[n-1] + added[n] along the stages, by doubling. `added` is overwritten."""
    if carried.any():
        carried, reach = carried.copy(), 1
        while reach < added.shape[-2]:
            added[..., reach:, :] += carried[..., reach:, :] * added[..., :-reach, :]
            carried[..., reach:, :] *= carried[..., :-reach, :]
            reach *= 2
    return added


def _climb_rates(law: _VapourLaw) -> Array:
    if isinstance(law.carried, float):
        return law.raised.cumsum(axis=-1)
    # Each factor is about a ratio of latent heats, so their running product stays near 1.
    product = np.ones_like(law.raised)
    product[..., 1:] = law.carried.cumprod(axis=-1)
    return product * (law.raised / product).cumsum(axis=-1)


def _constant_flow_law(operation: Operation, y: Array) -> _VapourLaw:
    raised = np.zeros(y.shape[:-1])
    if feed := operation.feed:
        raised[..., feed.stage] = (1 - feed.quality) * feed.rate
    raised[..., 0] = operation.boilup
    return _VapourLaw(1.0, raised, 0.0)


def _energy_law(
    column: Column,
    operation: Operation,
    x: Array,
    y: Array,
    liquid: Array,
    vessels: Enthalpies,
    enthalpy: Array,
) -> _VapourLaw:
    """Each stream counts by its enthalpy above `stored`: what the stage keeps for each mole that stays.

    `enthalpy` is that of the vapour which leaves each stage.
    """
    h, feed = vessels.liquid, operation.feed
    if column.energy == "full":
        stored = vessels.partial[..., :-1, :]
    else:
        stored = h[..., :-1, None] * np.ones_like(y)
        if column.energy == "no-accumulation":
            # Under level control the still's holdup is constant, and the two shortcuts agree.
            stored[..., 1 if feed else 0 :, :] = 0.0
    latent = enthalpy - (stored * y).sum(axis=-1)
    from_above = h[..., 1:] - (stored * x[..., 1:, :]).sum(axis=-1)
    from_below = enthalpy[..., :-1] - (stored[..., 1:, :] * y[..., :-1, :]).sum(axis=-1)
    gained = liquid[..., 1:] * from_above - column.heat_loss  # the reflux is still 0 here
    if column.energy == "no-accumulation":
        gained[..., 1:] -= liquid[..., 1:-1] * h[..., 1:-1]
    if feed:
        gained[..., feed.stage] += feed.rate * (feed.enthalpy - stored[..., feed.stage, :] @ feed.composition)
    raised = gained / latent
    per_reflux = from_above[..., -1] / latent[..., -1]
    alone = len(column.efficiency) == 1
    if operation.duty is None:
        raised[..., 0] = operation.boilup
        per_reflux = 0.0 if alone else per_reflux
    else:
        raised[..., 0] += operation.duty / latent[..., 0]
    reflux_heat = from_above[..., 0] if alone else 0.0
    return _VapourLaw(
        from_below / latent[..., 1:], raised, per_reflux, latent[..., 0], gained[..., 0], reflux_heat
    )


def drawn_share(operation: Operation, x: Array, reset: Array | float) -> Array | float:
    """The share of the condensate that a ratio or a controller draws off, if the drum holds x."""
    policy = operation.reflux
    if isinstance(policy, PurityControl):
        error = (x[..., policy.component] - policy.target) / (1 - policy.target)
        return np.clip(reset + policy.gain * error, 0.0, 1.0)
    return 1 / (1 + policy.ratio) if isinstance(policy, RefluxRatio) else 0.0


_Line = tuple[Array | float, Array | float]


def _drum_laws(
    column: Column, operation: Operation, excess: Array, share: Array | float
) -> tuple[_Line, _Line]:
    """The reflux and the distillate, each as a constant and a multiple of the vapour that is condensed."""
    policy, levels = operation.reflux, column.levels
    gain = levels.drum_gain if levels else column.restoring * column.flow_scale / column.holdup[-1]
    surplus, follows = gain * excess, 0.0 if levels else 1.0
    if isinstance(policy, RefluxRate):
        return (policy.rate, 0.0), (surplus + (levels.distillate if levels else -policy.rate), follows)
    if isinstance(policy, DistillateRate):
        return (surplus + (levels.reflux if levels else -policy.rate), follows), (policy.rate, 0.0)
    outflow = surplus + (levels.reflux + levels.distillate if levels else 0.0)
    return ((1 - share) * outflow, (1 - share) * follows), (share * outflow, share * follows)


def _bottoms(column: Column, operation: Operation, excess: Array, liquid: Array, vapour: Array) -> Array:
    if column.levels:
        return column.levels.bottoms + column.levels.still_gain * excess
    fed = operation.feed.rate if operation.feed and operation.feed.stage == 0 else 0.0
    restoring = column.restoring * column.flow_scale / column.holdup[0] * excess
    return liquid[..., 1] + fed - vapour[..., 0] + restoring
