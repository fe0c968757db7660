"""Parameter estimation by quasilinearization and superposition (Hwang 1970; Kallianpur 1978, Part I).

The model z' = f(z, p) is linearised about the previous curves and parameters:

    z' = J z + F p + g,    J = df/dz,    F = df/dp,    g = f - J z_previous - F p_previous.

One particular solution, and one homogeneous solution for each unknown, are integrated by
Runge-Kutta. Least squares on the readings gives the constants that combine them, and the
combination is the next curves. The theses solve normal equations; here a singular value
decomposition does, so that a singular iteration is recognised.

There are n states, m parameters and N grid points. Nothing here depends on the type of number,
except `smallest_change` and one shortcut in `_solutions`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.statistics import spread
from qlest.numerics.arrays import Array, Indices
from qlest.numerics.runge_kutta import RK4, runge_kutta_step

# With columns of unit length, singular values below this are round-off. In the theses' runs the singular
# iterations lie below 1e-15, and the worst of the others above 1e-10.
RANK_CUT = 1e-10


class GridReadings(NamedTuple):
    """Each measured value, with the grid point and the state that it belongs to."""

    points: Indices
    states: Indices
    values: Array


class EndCondition(NamedTuple):
    """State `vanishing` is zero at the last point, and in return state `free` has no known start."""

    vanishing: int
    free: int


class Approximation(NamedTuple):
    """`parameters` (m) and `curves` (N, n).

    `sensitivities` (readings, m) is the slope of the fitted values by the parameters. `limited` says that
    the method's `limit` changed the parameters.
    """

    parameters: Any
    curves: Any
    sensitivities: Any = None
    limited: bool = False


def rank(sensitivities: Array) -> int:
    """With columns of unit length, so that no unit affects it."""
    return spread(sensitivities, RANK_CUT).rank


def smallest_change(sensitivities: Array, target: Array, previous: Array) -> Array:
    """Of the parameters that minimise |sensitivities p - target|, those nearest to the previous ones."""
    if not np.isfinite(np.sum(sensitivities**2) + np.sum(target)):
        raise _overflow()
    found = spread(sensitivities, RANK_CUT)
    misses = target - sensitivities @ previous
    change = found.root @ np.linalg.lstsq(sensitivities @ found.root, misses, rcond=None)[0]
    unseen = np.linalg.qr(found.blind)[0]
    return previous + change - unseen @ (unseen.T @ change)


def standard_errors(sensitivities: Array, residuals: Array) -> Array:
    """From the pooled variance of the residuals. NaN for a parameter that the readings leave open."""
    found = spread(sensitivities, RANK_CUT)
    freedom = len(residuals) - found.rank
    variance = residuals @ residuals / freedom if freedom > 0 else np.nan
    return np.sqrt(variance) * found.deviations(np.eye(sensitivities.shape[1]))


@dataclass(frozen=True)
class MultipointProblem:
    """`linearised(curves, parameters)` gives [J, F, g] at each point, shaped (N, n, n + m + 1)."""

    linearised: Callable[[Any, Any], Any]
    grid: Array
    initial: Array
    readings: GridReadings
    end: EndCondition | None = None


_doubles = partial(np.asarray, dtype=float)
_classical_step = partial(runge_kutta_step, RK4)


@dataclass(frozen=True)
class Variant:
    """The choices in which the original programs differ.

    The previous curves are known only at grid points. A step's first stage reads them at its left
    end; so do the other stages, unless `look_ahead` makes them read the right end.
    """

    numbers: Callable[[Any], Any] = _doubles
    step: Callable[..., Any] = _classical_step
    least_squares: Callable[[Any, Any, Any], Any] = smallest_change
    look_ahead: bool = False
    limit: Callable[[float], float] = float


def iterate(
    problem: MultipointProblem, method: Variant, last: Approximation, imposed: Array | None = None
) -> Approximation:
    """The next iterate. `imposed` parameters take the place of the least-squares ones."""
    numbers, (points, states, values) = method.numbers, problem.readings
    previous = numbers(last.parameters)
    solutions = _solutions(problem, method, problem.linearised(numbers(last.curves), previous))
    at_readings = solutions[points, states]
    if problem.end:
        # The end condition ties the free start to the other constants, so it leaves the least squares.
        at_end = solutions[-1, problem.end.vanishing]
        pivot, tie = at_end[1], np.delete(at_end, 1)
        at_readings = np.delete(at_readings, 1, axis=1) - np.outer(at_readings[:, 1] / pivot, tie)
    sensitivities, target = at_readings[:, 1:], numbers(values) - at_readings[:, 0]
    fitted = method.least_squares(sensitivities, target, previous) if imposed is None else numbers(imposed)
    free_start = [-(tie @ numbers([1, *fitted])) / pivot] if problem.end else []
    parameters = np.array([method.limit(float(value)) for value in fitted])
    curves = (solutions @ numbers([1, *free_start, *parameters])).astype(float)
    if not np.isfinite(curves).all():
        raise _overflow()
    return Approximation(
        parameters, curves, sensitivities.astype(float), bool((parameters != fitted.astype(float)).any())
    )


def _solutions(problem: MultipointProblem, method: Variant, linearised: Any) -> Any:
    """Shaped (N, n, solutions): the particular one, the free start's if any, then one for each parameter."""
    count, n, _ = linearised.shape
    slopes, free = linearised[..., :n], [problem.end.free] if problem.end else []
    no_forcing = method.numbers(np.zeros((count, n, len(free))))
    forcing = np.concatenate([linearised[..., -1:], no_forcing, linearised[..., n:-1]], axis=-1)
    start = np.zeros(forcing.shape[1:])
    start[:, 0], start[free, 1] = problem.initial, 1
    steps, ahead = method.numbers(np.diff(problem.grid)), int(method.look_ahead)

    def advance(forcing: Any, left: Any, z: Any, h: Any) -> Any:
        points = chain([left], repeat(left + ahead))

        def rates(_: Any, z: Any) -> Any:
            point = next(points)
            return slopes[point] @ z + forcing[point]

        return method.step(rates, 0, z, h)

    solutions = [method.numbers(start)]
    if linearised.dtype == object:  # every rounding counts, so take the steps one by one
        for left, h in enumerate(steps):
            solutions.append(advance(forcing, left, solutions[-1], h))
    else:  # a step is linear, z -> carry z + gain, so all steps can be worked out at once
        lefts, widths = np.arange(count - 1), steps[:, None, None]
        carries = advance(np.zeros_like(slopes), lefts, np.eye(n), widths)
        for carry, gain in zip(carries, advance(forcing, lefts, 0 * start, widths), strict=True):
            solutions.append(carry.dot(solutions[-1]) + gain)
    return np.array(solutions)


def _overflow() -> SolverError:
    return SolverError(
        "the linearised solutions overflowed",
        "Start nearer the answer, shorten `step`, or use `program: fit`.",
    )
