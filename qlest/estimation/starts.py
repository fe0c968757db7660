"""Other places to start from."""

from __future__ import annotations

from contextlib import suppress
from itertools import permutations

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.objective import Attempt, Objective
from qlest.estimation.problem import Problem, Space
from qlest.estimation.quality import idle
from qlest.formula.tree import COMPARISONS, walk
from qlest.numerics.arrays import Array
from qlest.numerics.trust_region import column_lengths

# How many decades a start may lie from the user's, in turn. A position needs a little, a rate much.
_REACHES = np.array([1.0, 0.3, 2.0, 0.1, 1.0, 3.0])
_SIGN_CHANGES = 0.15
_SLOWINGS = 10.0 ** -np.arange(1.5, 20, 1.5)
_MOST_SLOWED = 8  # parameters


def magnitudes(space: Space, best: Attempt | None, about_the_best: bool) -> Array:
    """A parameter that starts at zero takes its size from where it went, or must go to matter."""
    sizes = np.where(space.start != 0, np.abs(space.start), 1.0)
    if best is None:
        return sizes
    reached = np.abs(best.state.parameters)
    reach = best.at.size / column_lengths(best.at.jacobian)
    reach = np.where(np.isfinite(reach) & (reach > 0), reach, 1.0)
    learnt = (space.start == 0) | (about_the_best & (reached != 0) & ~idle(best))
    return np.where(learnt, np.where(reached != 0, reached, reach), sizes)


def scattered(problem: Problem, sizes: Array, count: int, seed: int, is_asked: bool = True) -> Array:
    """A Latin hypercube of values of x, a row each. Their magnitudes lie about `sizes`.

    A parameter with both bounds covers them, on its own scale. But if they are linear and span many
    times its start, every other row stays near the start; and likewise on a log scale, unless a global search
    `is_asked` for. In every other row, a position covers the data. A parameter's own `Draw` comes first.
    """
    space, random = problem.space, np.random.default_rng(seed)
    shape = count, len(space.names)
    shares = (random.permuted(np.indices(shape)[0], axis=0) + random.random(shape)) / count
    drawn = sizes * 10 ** (np.resize(_REACHES, count)[:, None] * (2 * shares - 1))
    flips = random.random(shape) < np.where(space.start != 0, _SIGN_CHANGES, 0.5)
    signs = np.where(space.start < 0, -1, 1) * np.where(flips & ~space.log, -1, 1)
    signs = np.where(space.lower >= 0, 1, np.where(space.upper <= 0, -1, signs))
    nearby = signs * drawn
    # One that falls beyond a bound goes between that bound and the start instead.
    edges = np.clip(nearby, space.lower, space.upper)
    nearby = np.where(edges == nearby, nearby, space.start + (edges - space.start) * np.abs(2 * shares - 1))
    for j, places in _positions(problem).items():
        nearby[::2, j] = np.quantile(places, shares[::2, j])
    lower, upper = space.bounds
    boxed = np.isfinite(space.upper) & np.where(space.log, space.lower > 0, np.isfinite(space.lower))
    loose = upper - lower > np.where(space.log, np.inf if is_asked else np.log(1e3), 30 * np.abs(space.start))
    covering = boxed & ~(loose & (np.arange(count) % 2 == 1)[:, None])
    for j, draw in problem.draws.items():
        nearby[:, j] = np.clip(draw.quantiles(shares[:, j]), space.lower[j], space.upper[j])
        covering[:, j] = False
    return np.where(covering, lower + shares * (upper - lower), space.x(nearby))


def slowed(objective: Objective, x: Array) -> Array | None:
    """The best point with one parameter many decades below its value in `x`, if that is better than `x`.

    A diffusivity of 1 in SI units ends the process before the first reading, and so do all starts near it.
    """
    space = objective.problem.space
    try:
        at = objective(x, None)
    except SolverError:
        return None
    best, least = None, at.cost - 4 * at.cost_error
    for chosen in np.eye(len(x), dtype=bool)[space.parameters(x) != 0][:_MOST_SLOWED]:
        with suppress(SolverError):
            for factor in _SLOWINGS:
                parameters = space.parameters(x) * np.where(chosen, factor, 1.0)
                if (parameters < space.lower).any() or (parameters > space.upper).any():
                    break
                if (cost := objective(space.x(parameters), at).cost) < least:
                    best, least = space.x(parameters), cost
                elif cost > 1.01 * at.cost + at.cost_error > 0:
                    break
    return best


def _positions(problem: Problem) -> dict[int, Array]:
    """The parameters that mark a place on a variable, as in x - centre or t < onset, each with the places
    of the readings that lie within its bounds.
    """
    space, found = problem.space, {}
    for _, model, readings in problem.experiments:
        for expr in walk(model.formulas):
            if expr.op not in ("-", *COMPARISONS) or any(side.op != "symbol" for side in expr.args):
                continue
            for name, variable in permutations(side.value for side in expr.args):
                if name in space.names and variable in readings.sample.points:
                    j, x = space.names.index(name), np.unique(readings.sample.points[variable])
                    if len(inside := x[(space.lower[j] <= x) & (x <= space.upper[j])]) > 1:
                        found[j] = inside
    return found
