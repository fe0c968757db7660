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
from qlest.numerics.linear import Solve, factor_sparse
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
    from scipy import sparse

    count, n = guess.shape
    identity = sparse.eye(n)
    # The equations are  on_states y + on_rates f(x, sampled y) = 0,  with x the nodes, then the midpoints.
    x = np.concatenate([nodes, (nodes[:-1] + nodes[1:]) / 2])
    sampled, at_points = (
        sparse.kron(identity, _interpolation(nodes, points), "csr") for points in (x, problem.points)
    )
    at_points = at_points[np.arange(at_points.shape[0]).reshape(n, -1).T.ravel()]  # point by point
    on_states, on_rates = _stencils(n, paired(problem), nodes, ghosts)

    def split(z: Array) -> tuple[Array, Array]:
        return z[: n * count], z[n * count :]

    def residual(z: Array) -> Array:
        y, p = split(z)
        rates = problem.rates(x, (sampled @ y).reshape(n, -1), p)
        return np.concatenate(
            [on_states @ y + on_rates @ rates.ravel(), problem.conditions(at_points @ y, p)]
        )

    def factor(z: Array) -> Solve:
        y, p = split(z)
        observe(y.reshape(n, count).T)
        slopes = problem.slopes(x, (sampled @ y).reshape(n, -1), p)
        slopes = np.where(np.isfinite(slopes), slopes, 0)  # as of a root at zero
        i, j, m = np.nonzero(slopes[:, :n])
        by_states = sparse.csr_matrix((slopes[i, j, m], (i * len(x) + m, j * len(x) + m)), (n * len(x),) * 2)
        by_parameters = slopes[:, n:].transpose(0, 2, 1).reshape(n * len(x), len(p))
        of_conditions = np.hsplit(problem.condition_slopes(at_points @ y, p), [at_points.shape[0]])
        blocks = [
            [on_states + on_rates @ by_states @ sampled, sparse.csr_matrix(on_rates @ by_parameters)],
            [sparse.csr_matrix(of_conditions[0]) @ at_points, sparse.csr_matrix(of_conditions[1])],
        ]
        return factor_sparse(sparse.bmat(blocks))

    def sizes(z: Array) -> Array:
        y, p = split(np.abs(z))
        peaks = y.reshape(n, count).max(axis=1)
        for u, v in problem.chains:
            peaks[v] = max(peaks[v], peaks[u] / problem.length)
        least = _LEAST_SIZE * peaks.max() + 1e-300
        return np.concatenate([np.repeat(peaks + least, count), p + np.abs(parameters) + least])

    # A second difference magnifies rounding by the square of the number of intervals.
    tolerance = max(_NEWTON_TOLERANCE, EPSILON * count**2)
    start = np.concatenate([guess.T.ravel(), parameters])
    y, p = split(full_or_damped_newton(residual, factor, start, sizes, tolerance))
    return y.reshape(n, count).T, p


def _interpolation(nodes: Array, x: Array) -> Any:
    """The matrix that takes values at the nodes to those at x, linearly."""
    from scipy import sparse

    i, share = located(nodes, x)
    entries = np.concatenate([1 - share, share]), (np.tile(np.arange(len(x)), 2), np.concatenate([i, i + 1]))
    return sparse.csr_matrix(entries, (len(x), len(nodes)))


def _stencils(
    n: int, pairs: Sequence[tuple[int, int]], nodes: Array, ghosts: Sequence[bool]
) -> tuple[Any, Any]:
    """The weights of the states at the nodes, and of the rates at the nodes and midpoints."""
    from scipy import sparse

    last = len(nodes) - 1
    k = (nodes[-1] - nodes[0]) / last
    inner, intervals = np.arange(1, last), np.arange(last)

    def rows(at: Any, width: int, terms: Sequence[tuple[int, int, float]]) -> Any:
        """An equation for each node of `at`. A term is a state, an offset from that node, and a weight."""
        columns = np.concatenate([state * width + at + offset for state, offset, _ in terms] or [at[:0]])
        weights = np.repeat([weight for *_, weight in terms], len(at))
        entries = weights, (np.tile(np.arange(len(at)), len(terms)), columns)
        return sparse.csr_matrix(entries, (len(at), n * width))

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
        sparse.vstack([rows(at, last + 1, terms) for at, terms, _ in equations], "csr"),
        sparse.vstack([rows(at, 2 * last + 1, terms) for at, _, terms in equations], "csr"),
    )
