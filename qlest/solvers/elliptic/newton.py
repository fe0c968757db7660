"""The difference equations of one grid, solved by Newton's method with sparse factors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu

from qlest.errors import SolverError, quoted
from qlest.formula.tree import ZERO, Expr, substitute, symbol, symbols, walk
from qlest.model.pde.elliptic import at_places
from qlest.model.pde.reader import FAR
from qlest.numerics.arrays import Array, Mask
from qlest.numerics.linear import SingularError, Solve, singular
from qlest.numerics.newton import NoConvergenceError, full_step_newton, newton, pseudo_transient
from qlest.solvers.elliptic.differences import SIDES, Differences, compiled, on_side

_TOLERANCE = 1e-7  # of the last correction, which leaves a far smaller error
_SINGULAR = 1e13  # a solve that magnifies this much, with rows of size 1, has only rounding to go on
_MAX_ITERATIONS = 60
_FALSE_TIMES = (1.0, 1e7)  # the first and the last step, in times of diffusion across a cell
_LEAST = 1e-40  # of its size: the nearest to zero that a value under a root is taken
_PIVOT = 1e-3  # of its column: a diagonal entry as large as this is kept as the pivot


class NotUniqueError(SolverError):
    """The equations are singular wherever they were tried, so a finer grid will not help."""


class ScaledFactors:
    """Of a matrix whose unknowns have the given sizes. A call solves with it."""

    def __init__(self, matrix: Any, sizes: Array) -> None:
        matrix = matrix @ diags_array(sizes)
        self._columns, self._rows = sizes, 1 / (abs(matrix) @ np.ones(len(sizes)))
        if not np.isfinite(self._rows).all():
            raise singular()
        matrix = (diags_array(self._rows) @ matrix).tocsc()
        # A symmetric ordering halves the fill, but is ruined if the pivots must leave the diagonal.
        ordering = "MMD_AT_PLUS_A" if np.abs(matrix.diagonal()).min() > _PIVOT else "COLAMD"
        try:
            self._lu = splu(matrix, ordering, diag_pivot_thresh=_PIVOT)
        except RuntimeError:
            raise singular() from None

    def __call__(self, right: Array) -> Array:
        return self._columns * self._lu.solve(self._rows * right)

    def solve_transposed(self, right: Array) -> Array:
        return self._rows * self._lu.solve(self._columns * right, "T")

    def refuse_singular(self) -> None:
        if not np.abs(self._lu.solve(np.random.default_rng(0).random(len(self._rows)))).max() < _SINGULAR:
            raise singular()


@dataclass(frozen=True, eq=False)
class GridSolution:
    grid: Differences
    state: Array
    iterations: int
    factors: ScaledFactors

    @property
    def values(self) -> Array:
        """At the nodes, shaped (unknowns, x, y)."""
        return self.state[:, 1:-1, 1:-1]


def magnitudes(values: Array) -> Array:
    """Each unknown's largest value. One that is lost in the rounding of the others has theirs."""
    own = np.abs(values).max(axis=(1, 2))
    return np.where(own > 1e-14 * own.max(), own, own.max() or 1.0)


def solve_from(grid: Differences, values: Array) -> GridSolution:
    """From values at the nodes that should be near."""
    return _first_success(grid, [grid.state(values)], check=False)


def solve_afresh(grid: Differences, guess: Mapping[str, Expr]) -> GridSolution:
    """From the guess, or from the boundary values."""
    states = [grid.state(values) for values in _starts(grid, guess)]
    usable = [state for state in states if not grid.undefined(state)]
    if not usable and (found := grid.undefined(states[0])):
        law, x, y = found
        first, second = grid.problem.variables
        cause = f"{quoted(law.source.text)} has no finite value at {first} = {x:.6g}, {second} = {y:.6g}"
        raise SolverError(cause, "Check it, or give a `guess` at which it is defined.", law.source.place)
    return _first_success(grid, usable, check=True)


def _first_success(grid: Differences, states: Sequence[Array], check: bool) -> GridSolution:
    """From each state, by Newton's method alone and then after steps in a false time.

    With `check`, a matrix that is singular but for rounding is noticed, at the cost of one more solve.
    """
    singular_starts = 0
    for state in states:
        try:
            return _newton(grid, state.ravel(), check)
        except (NoConvergenceError, SingularError) as error:
            singular_starts += isinstance(error, SingularError)
        with suppress(NoConvergenceError, SingularError):
            return _newton(grid, _relaxed(grid, state.ravel()), check=True)
    if singular_starts == len(states):
        raise NotUniqueError(
            "the problem has no unique solution: nothing fixes the level of an unknown",
            "With only fluxes given, any constant can be added to a solution, and there is none unless they "
            "balance the source. Give a value or a mixed condition on one side.",
        )
    remedy = "There may be none, as when a source is too strong. If there is, give a `guess` near it."
    raise SolverError("Newton's method found no solution", remedy)


def _sizes(grid: Differences, state: Array) -> Array:
    x, y = grid.axes
    largest = magnitudes(state.reshape(grid.shape)[:, 1:-1, 1:-1])
    return (largest[:, None, None] * x.slot_sizes[:, None] * y.slot_sizes).ravel()


def _newton(grid: Differences, state: Array, check: bool) -> GridSolution:
    def factor(at: Array) -> ScaledFactors:
        factors = ScaledFactors(grid.jacobian(at), _sizes(grid, at))
        if check:
            factors.refuse_singular()
        return factors

    def sizes(at: Array) -> Array:
        # From zero, any step is a long one, whatever the units.
        return _sizes(grid, at) * (1.0 if at.any() else 1e-300)

    # Where a reactant runs out, a whole step would pass zero.
    rooted = _under_roots(grid).ravel()
    state = np.where(rooted, np.maximum(state, _LEAST * _sizes(grid, state)), state)
    root = newton(
        grid.residual,
        factor,
        state,
        sizes,
        _TOLERANCE,
        _MAX_ITERATIONS,
        positive=rooted if rooted.any() else None,
    )
    if not np.isfinite(grid.residual(root.x)).all():
        raise NoConvergenceError("the equations are not defined at the solution", root.x)
    return GridSolution(grid, root.x.reshape(grid.shape), root.iterations, root.factors)


def _under_roots(grid: Differences) -> Mask:
    """Whether each slot is a value of which an equation takes a root, as in a reaction of half order."""
    fields = grid.problem.fields
    bases = {
        expr.args[0]
        for expr in walk(fields.reached([law.residual for law in grid.problem.equations]))
        if expr.op == "sqrt"
        or (expr.op == "^" and expr.args[1].op == "number" and 0 < expr.args[1].value < 1)
    }
    bases |= {arg for base in bases if base.op in ("max", "abs") for arg in base.args}
    return grid.keeps_equation & np.array([symbol(u) in bases for u in fields.unknowns])[:, None, None]


def _relaxed(grid: Differences, state: Array) -> Array:
    def linearise(at: Array) -> Callable[[float], Solve]:
        matrix = grid.jacobian(at)
        return lambda h: ScaledFactors(matrix + diags_array(_masses(grid, matrix) / h), _sizes(grid, at))

    return pseudo_transient(grid.residual, linearise, state, partial(_sizes, grid), _FALSE_TIMES)


def _masses(grid: Differences, matrix: Any) -> Array:
    """For each PDE, the size of its row, with the sign that diffusion gives its diagonal."""
    kept = grid.keeps_equation
    weights = (abs(matrix) @ np.ones(kept.size)).reshape(kept.shape)
    neighbours = (matrix @ np.ones(kept.size) - matrix.diagonal()).reshape(kept.shape)
    signs = np.where((neighbours * kept).sum(axis=(1, 2), keepdims=True) < 0, 1.0, -1.0)
    return (kept * signs * np.where(weights > 0, weights, weights.max())).ravel()


def _starts(grid: Differences, guess: Mapping[str, Expr]) -> Iterator[Array]:
    """Values at the nodes. The later ones are for equations that are singular or undefined at the first."""
    fields, (x, y) = grid.problem.fields, (axis.nodes for axis in grid.axes)
    first = np.array(
        [
            at_places(fields, guess[name], x[:, None], y) if name in guess else _from_sides(grid, k)
            for k, name in enumerate(fields.unknowns)
        ]
    )
    yield first
    free = np.array([name not in guess for name in fields.unknowns])
    if free.any():
        bump = np.outer(*(0.1 + np.sin(np.pi * (n - n[0]) / (n[-1] - n[0])) for n in (x, y)))
        yield first + (free * magnitudes(first) / 2)[:, None, None] * bump


def _from_sides(grid: Differences, k: int) -> Array:
    """A blend of the values at which each side's condition would hold with no flux."""
    total, weights = np.zeros((2, grid.shape[1] - 2, grid.shape[2] - 2))
    for axis, end in SIDES:
        nodes = grid.axes[axis].nodes
        level = np.expand_dims(_level(grid, axis, end, k), axis)
        distance = np.expand_dims(np.abs(nodes - nodes[-end]) / (nodes[-1] - nodes[0]), 1 - axis)
        weight = np.isfinite(level) / (distance + 1e-9)
        total, weights = total + weight * np.nan_to_num(level), weights + weight
    return total / np.where(weights > 0, weights, 1.0)


def _level(grid: Differences, axis: int, end: int, k: int) -> Array:
    """NaN where the condition sets none."""
    problem, along = grid.problem, grid.axes[1 - axis].nodes
    residual, unknown = problem.conditions[axis, end, k].residual, problem.fields.unknowns[k]
    others = {
        name: symbol(unknown) if name == unknown + FAR else ZERO
        for name in symbols(residual)
        if name not in (unknown, *problem.variables)
    }
    names, function = compiled(substitute([residual], others)[0], problem.variables)
    level = np.ones(len(along))

    def correction(at: Array) -> Array:
        value, *slope = function(*on_side(axis, 0.0, along), *[at] * len(names))
        return -value / slope[0] if slope else at * np.nan

    is_set = np.isfinite(correction(level))
    with suppress(NoConvergenceError):
        found = full_step_newton(
            lambda at: np.where(is_set, correction(at), 0), level, lambda at: 1e-12 * abs(at), 100
        )
        return np.where(is_set, found.x, np.nan)
    return level * np.nan
