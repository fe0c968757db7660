"""A boundary-value problem by second-order differences on M equal intervals of width k.

Where v = u' and v' = f, each inner node has the course notes' central forms

    (u[m+1] - 2 u[m] + u[m-1])/k^2 = f[m]        (u[m+1] - u[m-1])/(2k) = v[m].

A ghost-node end has both too, with the node beyond it eliminated. A one-sided end has only
v[0] = (-3 u[0] + 4 u[1] - u[2])/(2k). Keeping v as an unknown lets a condition be any formula.
Higher orders are such pairs in turn, and a state left over follows the midpoint rule.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qlest.numerics.arrays import EPSILON, Array
from qlest.numerics.linear import Solve, factor_sparse, sparse_rows
from qlest.solvers.bvp.problem import BoundaryProblem
from qlest.solvers.textbook.stepping import full_or_damped_newton, located

_NEWTON_TOLERANCE = 1e-10
# Newton's corrections to a state are not measured against less than this share of the largest.
_LEAST_SIZE = 1e-4


def paired(problem: BoundaryProblem) -> list[tuple[int, int]]:
    """The states (u, v) that are differenced as one second-order unknown."""
    pairs: list[tuple[int, int]] = []
    for pair in problem.chains:
        if not any(set(pair) & set(other) for other in pairs):
            pairs.append(pair)
    return pairs


def solve_differences(
    problem: BoundaryProblem,
    nodes: Array,
    ghosts: Sequence[bool],
    guess: Array,
    parameters: Array,
    observe: Callable[[Array], None],
) -> tuple[Array, Array]:
    """The states, shaped (nodes, states) like `guess`, and the parameters, by Newton's method on all at once.

    `ghosts` says which of the two ends have a ghost node. `observe` sees each iterate.
    """
    from scipy.sparse import block_array, csr_array

    count, n = guess.shape
    # The equations are  on_states y + on_rates f(x, sampled y) = 0,  with x the nodes, then the midpoints.
    x = np.concatenate([nodes, (nodes[:-1] + nodes[1:]) / 2])
    sampled, at_points = _interpolation(nodes, x, n), _interpolation(nodes, problem.points, n)
    on_states, on_rates = _stencils(n, paired(problem), nodes, ghosts)

    def split(z: Array) -> tuple[Array, Array]:
        return z[: n * count], z[n * count :]

    def residual(z: Array) -> Array:
        y, p = split(z)
        rates = problem.rates(x, (sampled @ y).reshape(-1, n).T, p).T
        return np.append(on_states @ y + on_rates @ rates.ravel(), problem.misses(at_points @ y, p)[0])

    def factor(z: Array) -> Solve:
        y, p = split(z)
        observe(y.reshape(count, n))
        blocks = (
            problem.jacobian(x, (sampled @ y).reshape(-1, n).T, p).transpose(2, 0, 1).reshape(n * len(x), -1)
        )
        blocks = np.where(np.isfinite(blocks), blocks, 0)  # as of a root at zero
        own_states = np.arange(len(blocks)).reshape(-1, n).repeat(n, axis=0)
        by_states = on_states + on_rates @ sparse_rows(own_states, blocks[:, :n], len(blocks)) @ sampled
        by_values, by_parameters = np.hsplit(problem.misses(at_points @ y, p)[1], [at_points.shape[0]])
        rows = [[by_states, on_rates @ blocks[:, n:]], [csr_array(by_values) @ at_points, by_parameters]]
        return factor_sparse(block_array(rows))

    def sizes(z: Array) -> Array:
        y, p = split(np.abs(z))
        peaks = y.reshape(count, n).max(axis=0)
        for u, v in problem.chains:
            peaks[v] = max(peaks[v], peaks[u] / problem.length)
        least = _LEAST_SIZE * peaks.max() + 1e-300
        return np.concatenate([np.tile(peaks + least, count), p + np.abs(parameters) + least])

    # A second difference magnifies rounding by the square of the number of intervals.
    tolerance = max(_NEWTON_TOLERANCE, EPSILON * count**2)
    start = np.append(guess, parameters)
    y, p = split(full_or_damped_newton(residual, factor, start, sizes, tolerance))
    return y.reshape(count, n), p


def _interpolation(nodes: Array, x: Array, n: int) -> Any:
    """The matrix that takes the n states at each node to those at x, linearly."""
    i, share = located(nodes, x)
    columns = (n * i[:, None] + np.arange(n)).reshape(-1, 1) + np.array([0, n])
    return sparse_rows(columns, np.c_[1 - share, share].repeat(n, axis=0), n * len(nodes))


def _stencils(
    n: int, pairs: Sequence[tuple[int, int]], nodes: Array, ghosts: Sequence[bool]
) -> tuple[Any, Any]:
    """The weights of the states at the nodes, and of the rates at the nodes and midpoints."""
    from scipy.sparse import vstack

    last = len(nodes) - 1
    k = (nodes[-1] - nodes[0]) / last
    inner, intervals = np.arange(1, last), np.arange(last)

    def rows(at: Any, width: int, terms: Sequence[tuple[int, int, float]]) -> Any:
        """An equation for each node of `at`. A term is a state, an offset from that node, and a weight."""
        columns = n * at[:, None] + np.array([n * offset + state for state, offset, _ in terms], int)
        return sparse_rows(columns, [weight for *_, weight in terms], n * width)

    equations: list[tuple[Any, list[tuple[int, int, float]], list[tuple[int, int, float]]]] = []
    for u, v in pairs:
        equations.append((inner, [(u, -1, 1), (u, 0, -2), (u, 1, 1)], [(v, 0, -k * k)]))
        equations.append((inner, [(u, -1, -1), (u, 1, 1), (v, 0, -2 * k)], []))
        for end, inward, ghost in zip(np.array([[0], [last]]), (1, -1), ghosts, strict=True):
            slope = v, 0, -2 * k * inward
            if ghost:
                equations.append((end, [(u, 0, -2), (u, inward, 2), slope], [(v, 0, -k * k)]))
            else:
                equations.append((end, [(u, 0, -3), (u, inward, 4), (u, 2 * inward, -1), slope], []))
    for u in sorted(set(range(n)).difference(*pairs)):
        equations.append((intervals, [(u, 0, -1), (u, 1, 1)], [(u, last + 1, -k)]))
    return (
        vstack([rows(at, last + 1, terms) for at, terms, _ in equations], "csr"),
        vstack([rows(at, 2 * last + 1, terms) for at, _, terms in equations], "csr"),
    )
