"""A first guess: the simplest polynomials that meet the conditions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial

from qlest.numerics.arrays import Array
from qlest.solvers.bvp.problem import BoundaryProblem

Guess = Callable[[Array], Array]  # points -> values shaped (points, states)

_EXTRA_DEGREES = 2  # beyond an unknown's order, for one that has more conditions than derivatives
_COST_OF_A_DEGREE = 1e-2


def polynomial_guess(problem: BoundaryProblem, parameters: Array, given: Guess, level: float) -> Guess:
    """`given` has NaN for the states that it leaves open. Those start at `level`, and bend as little
    as the conditions allow.
    """
    start, length = problem.fixed[0], problem.length
    is_open = np.isnan(given(np.array([start + 0.4321 * length]))[0])
    derivative_of = dict(problem.chains)
    heads = [
        state
        for state in np.flatnonzero(is_open).tolist()
        if not any(is_open[i] and j == state for i, j in problem.chains)
    ]
    terms = []  # for each coefficient: its weight, and what it adds to each state of its chain
    for head in heads:
        chain = [head]
        while derivative_of.get(chain[-1], head) not in chain and is_open[derivative_of[chain[-1]]]:
            chain.append(derivative_of[chain[-1]])
        for degree in range(len(chain) + _EXTRA_DEGREES):
            power = Polynomial.basis(degree, domain=[start, start + length])
            weight = _COST_OF_A_DEGREE ** max(degree - len(chain) + 1, min(degree, 1) / 2)
            terms.append([(state, weight * power.deriv(order)) for order, state in enumerate(chain)])
    base = np.where(np.isin(np.arange(len(is_open)), heads), level, 0.0)

    def basis(x: Array) -> Array:
        values = np.zeros((len(x), len(is_open), len(terms)))
        for k, term in enumerate(terms):
            for state, polynomial in term:
                values[:, state, k] = polynomial(x)
        return values

    def without_terms(x: Array) -> Array:
        return np.where(is_open, base, np.nan_to_num(given(x)))

    rest, matrix = (
        without_terms(problem.points).ravel(),
        basis(problem.points).reshape(len(problem.points) * len(is_open), -1),
    )
    coefficients = _least_change(problem, parameters, rest, matrix)
    return lambda x: without_terms(x) + basis(x) @ coefficients


def _least_change(problem: BoundaryProblem, parameters: Array, rest: Array, matrix: Array) -> Array:
    """Gauss-Newton on the conditions alone, taking the shortest step each time."""
    coefficients = np.zeros(matrix.shape[1])
    for _ in range(30 if len(coefficients) else 0):
        values = rest + matrix @ coefficients
        residual = problem.conditions(values, parameters)
        slopes = problem.condition_slopes(values, parameters)[:, : len(rest)] @ matrix
        if not np.isfinite(slopes.sum() + residual.sum()):
            return np.zeros(matrix.shape[1])
        norms = np.abs(slopes).max(axis=1)
        norms[norms == 0] = np.inf
        step = np.linalg.lstsq(slopes / norms[:, None], -residual / norms, rcond=1e-10)[0]
        coefficients += step
        if np.abs(step).max() <= 1e-3 * np.abs(coefficients).max():
            break
    return coefficients
