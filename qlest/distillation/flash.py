"""A mixture z under a given pressure, with a given share of it as vapour; 0 is the bubble point.

    ln K = the model's ln K(x, y, T),    sum(y) = sum(x),    x = z/(1 + share (K - 1)),    y = K x

Newton's method finds ln K and ln T together (Michelsen 1980, Fluid Phase Equilib. 4), for many states at
once. Derivatives are by complex steps (Squire and Trapp 1998, SIAM Rev. 40).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qlest.distillation.equilibrium import COMPLEX_STEP, BubblePoint, Equilibrium, within_reach
from qlest.numerics.arrays import Array

# Of a mixture's x, y, T and P, and of the share that is vapour.
Property = Callable[[Array, Array, Array, Array, Array], Array]

_MAX_ITERATIONS = 40
_LAST_CORRECTION = 1e-7  # the error that it leaves is about its square
_LONGEST_STEPS = 1.0, 0.05  # in ln K and in ln T
_APPROACH = 0.5, 0.7, 0.8, 0.9, 0.95, 1.0  # of the pressure, near a critical point
_BLOCK = 2**20  # states times the cube of the components, worked on at once


def flash(
    model: Equilibrium, z: Array, pressure: Array | float, share: Array | float = 0.0
) -> tuple[Array, BubblePoint]:
    """The liquid, and its bubble point. A state that has none gives NaN."""
    found = _in_blocks(lambda *block: _solved(model, *block), within_reach(z), pressure, share)
    k_values = np.exp(found[..., :-1])
    x = z / (1 + np.asarray(share)[..., None] * (k_values - 1))
    return x, BubblePoint(np.exp(found[..., -1]), k_values)


def partial_molar(
    model: Equilibrium,
    molar: Property,
    x: Array,
    boiling: BubblePoint,
    pressure: Array | float,
    share: Array | float,
) -> Array:
    """What a mole of each component adds to a property of the whole, if the amount of vapour stays."""
    count = x.shape[-1]

    def slopes(solved: Array, pressure: Array, share: Array) -> Array:
        def equations(point: Array) -> Array:
            total = point[..., :count].sum(axis=-1)
            z, vapour = point[..., :count] / total[..., None], share[:, None] / total
            residuals, phases = _equations(model, point[..., count:], z, pressure[:, None], vapour)
            return np.dstack([residuals, total * molar(*phases, pressure[:, None], vapour)])

        jacobian = _linearised(equations, solved)[1]
        moves = _solve(jacobian[:, :-1, count:], jacobian[:, :-1, :count])
        return jacobian[:, -1, :count] - (jacobian[:, -1:, count:] @ moves)[:, 0]

    z = x * (1 + np.asarray(share)[..., None] * (boiling.k_values - 1))
    return _in_blocks(slopes, np.concatenate([z, _unknowns(boiling)], axis=-1), pressure, share)


def _solved(model: Equilibrium, z: Array, pressure: Array, share: Array) -> Array:
    """From the ideal model's bubble point; or, where that fails, by way of lower pressures."""
    start = _unknowns(model.ideal.bubble(z, pressure))
    unknowns = _newton(model, np.nan_to_num(start), z, pressure, share)
    if (lost := np.isnan(unknowns[:, 0]) & ~np.isnan(start[:, -1])).any():
        offset: Array | float = 0.0
        for fraction in _APPROACH:
            ideal = _unknowns(model.ideal.bubble(z[lost], fraction * pressure[lost]))
            unknowns[lost] = _newton(model, ideal + offset, z[lost], fraction * pressure[lost], share[lost])
            offset = unknowns[lost] - ideal
    unknowns[np.isnan(start[:, -1]), -1] = np.nan  # constant volatilities have no temperature
    return unknowns


def _newton(model: Equilibrium, unknowns: Array, z: Array, pressure: Array, share: Array) -> Array:
    """Not `numerics.newton`: each state converges or fails by itself, and a failure is no error."""
    longest = np.repeat(_LONGEST_STEPS, [z.shape[1], 1])
    given = z[:, None], pressure[:, None], share[:, None]
    for _ in range(_MAX_ITERATIONS):
        residuals, jacobian = _linearised(lambda trial: _equations(model, trial, *given)[0], unknowns)
        step = _solve(jacobian, -residuals[..., None])[..., 0]
        unknowns += step / np.maximum(np.abs(step / longest).max(axis=1, keepdims=True), 1)
        if not (moving := np.abs(step).max(axis=1) > _LAST_CORRECTION).any():
            break
    unknowns[moving] = np.nan
    return unknowns


def _unknowns(boiling: BubblePoint) -> Array:
    return np.log(np.concatenate([boiling.k_values, boiling.temperature[..., None]], axis=-1))


def _equations(
    model: Equilibrium, unknowns: Array, z: Array, pressure: Array, share: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """The residuals; and x, y and T."""
    k_values, temperature = np.exp(unknowns[..., :-1]), np.exp(unknowns[..., -1])
    x = z / (1 + share[..., None] * (k_values - 1))
    y = k_values * x
    liquid, vapour = x.sum(axis=-1, keepdims=True), y.sum(axis=-1, keepdims=True)
    phases = x / liquid, y / vapour, temperature
    return np.dstack([unknowns[..., :-1] - model.ln_k(*phases, pressure), np.log(vapour / liquid)]), phases


def _linearised(equations: Callable[[Array], Array], points: Array) -> tuple[Array, Array]:
    """The values and the Jacobian at each row of `points`."""
    moved: Any = points[:, None] + 1j * COMPLEX_STEP * np.eye(points.shape[1])
    values = equations(moved)
    return values[:, 0].real, values.imag.swapaxes(1, 2) / COMPLEX_STEP


def _solve(matrices: Array, right: Array) -> Array:
    """NaN for a singular matrix, which would otherwise stop all the rest."""
    is_sound = (np.abs(np.linalg.det(matrices)) > 0)[:, None, None]
    solutions = np.linalg.solve(np.where(is_sound, matrices, np.eye(matrices.shape[1])), right)
    return np.where(is_sound, solutions, np.nan)


def _in_blocks(
    function: Callable[[Array, Array, Array], Array],
    vectors: Array,
    pressure: Array | float,
    share: Array | float,
) -> Array:
    """The function of a row for each state, taken so many at a time that the memory is bounded."""
    *shape, width = vectors.shape
    rows = vectors.reshape(-1, width), *(np.broadcast_to(each, shape).ravel() for each in (pressure, share))
    size = max(_BLOCK // width**3, 1)
    blocks = [function(*(each[i : i + size] for each in rows)) for i in range(0, len(rows[0]), size)]
    return np.concatenate(blocks).reshape(*shape, -1)
