"""A first guess: the user's curves, and for the other states the simplest polynomials that meet the
conditions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from qlest.formula.compiler import for_arrays
from qlest.formula.tree import ZERO, Expr
from qlest.model.integrals import totals
from qlest.model.system import System
from qlest.numerics.arrays import Array
from qlest.solvers.bvp.adaptive import ACCEPTABLE, Solution, Work
from qlest.solvers.bvp.curve import Curve, scheme, through
from qlest.solvers.bvp.mesh import FIRST_INTERVALS, first_mesh, remeshed, smooth_enough
from qlest.solvers.bvp.problem import BoundaryProblem, merged

WARM = 300.0  # a temperature in kelvin, at which radiation and Arrhenius's law are felt
_LEVELS = (0.0, 1.0, 0.1, WARM)  # for y, log(y), log(y*(1 - y)) and sqrt(T - 273)
_EXTRA_DEGREES = 2  # beyond an unknown's order, for one that has more conditions than derivatives
_COST_OF_A_DEGREE = 1e-2
_NEGLIGIBLE = 1e-9  # a bend, beside the largest state


@dataclass(frozen=True)
class Guess:
    """A call gives values shaped (points, states), with zero for the `open_states`, of which it knows
    nothing. The solution of a neighbouring problem brings its `mesh` along.
    """

    values: Callable[[Array], Array]
    open_states: tuple[int, ...] = ()
    mesh: Array = field(default_factory=lambda: np.empty(0))
    picks: bool = True  # whether it says which of several solutions is meant

    def __call__(self, x: Array) -> Array:
        return self.values(x)

    def curve(self, problem: BoundaryProblem, parameters: Array) -> Curve:
        """On a first mesh."""
        mesh = first_mesh(problem, self, parameters)
        if len(self.mesh):
            fixed, slack = problem.fixed, problem.system.scope.slack(problem.system.variable)
            known = self.mesh.clip(fixed[0], fixed[-1])
            beyond = mesh[(mesh < known[0]) | (mesh > known[-1])]
            mesh = merged(fixed, np.union1d(known, beyond), slack)
        return through(self, scheme("gauss"), mesh, parameters)


@dataclass(frozen=True)
class Start:
    """What a strategy has to go on: the user's guess as `given`, and as completed to a first `guess`."""

    problem: BoundaryProblem
    parameters: Array
    given: Guess
    guess: Guess
    work: Work

    def curve(self, guess: Guess) -> Curve:
        """On a first mesh."""
        return guess.curve(self.problem, self.parameters)


def compiled_guess(system: System, curves: Sequence[Expr | None]) -> Guess:
    """The user's curves. Where one has no value, it counts as zero."""
    open_states = tuple(i for i, curve in enumerate(curves) if curve is None)
    if not any(curves):
        return Guess(lambda x: np.zeros((len(x), len(curves))), open_states, picks=False)
    function = for_arrays([curve or ZERO for curve in curves], system.variable)
    return Guess(lambda x: np.nan_to_num(function(x).T), open_states)


def like(solution: Solution) -> Guess:
    """A solution as a guess, with a mesh no finer than it needs. Beyond its ends it stays level."""
    curve, coarse = solution.fine.curve, solution.coarse
    mesh = remeshed(
        coarse.curve.mesh, coarse.roughness, smooth_enough(ACCEPTABLE), coarse.equations.problem.fixed
    )
    return Guess(partial(_level_beyond, curve), mesh=mesh)  # no lambda: a fit sends it to other processes


def _level_beyond(curve: Curve, x: Array) -> Array:
    return curve.at(x.clip(curve.mesh[0], curve.mesh[-1]))


def first_guess(problem: BoundaryProblem, parameters: Array, given: Guess) -> Guess:
    """The polynomial guess at the first level at which the equations are defined, if there is one."""
    x = inner_points(problem)
    for level in _LEVELS:
        guess = polynomial_guess(problem, parameters, given, level)
        if np.isfinite(problem.rates(x, guess(x).T, parameters)).all():
            return guess
    return polynomial_guess(problem, parameters, given, 0.0)


def inner_points(problem: BoundaryProblem) -> Array:
    """The stages of an even first mesh, but for the middle ones, which may fall on a pole."""
    shares = np.arange(FIRST_INTERVALS)[:, None] + scheme("gauss").c[[0, 1, -2, -1]]
    return problem.fixed[0] + problem.length / FIRST_INTERVALS * shares.ravel()


def polynomial_guess(problem: BoundaryProblem, parameters: Array, given: Guess, level: float) -> Guess:
    """The open states start at `level`, and bend as little as the conditions allow."""
    if not given.open_states:
        return given
    derivative_of = {i: j for i, j in problem.chains if i in given.open_states and j in given.open_states}
    chains = [[head] for head in given.open_states if head not in derivative_of.values()]
    for chain in chains:
        while chain[-1] in derivative_of:
            chain.append(derivative_of[chain[-1]])
    # Polynomials in s, which runs from -1 to 1, as coefficients shaped (powers, states).
    middle, half = (problem.fixed[0] + problem.fixed[-1]) / 2, problem.length / 2
    degrees = np.arange(max(map(len, chains)) + _EXTRA_DEGREES)
    base = np.zeros((len(degrees), len(problem.system.states)))
    base[0, [chain[0] for chain in chains]] = level
    terms = [(chain, degree) for chain in chains for degree in range(len(chain) + _EXTRA_DEGREES)]
    basis = np.zeros((*base.shape, len(terms)))
    for k, (chain, degree) in enumerate(terms):
        factor = _COST_OF_A_DEGREE ** max(degree - len(chain) + 1, min(degree, 1) / 2)
        for power, state in zip(range(degree, -1, -1), chain, strict=False):
            basis[power, state, k], factor = factor, factor * power / half

    def powers(x: Array) -> Array:
        return np.vander((x - middle) / half, len(degrees), increasing=True)

    there = powers(problem.points)
    matrix = (there @ basis.reshape(len(degrees), -1)).reshape(-1, len(terms))
    rest = (given(problem.points) + there @ base).ravel()
    polynomials = base + basis @ _least_change(problem, parameters, rest, matrix)
    guess = Guess(lambda x: given(x) + powers(x) @ polynomials)
    for total in totals(problem.system):  # that of an integral is the one along these curves
        x = inner_points(problem)
        polynomials[:, total] = 0
        polynomials[0, total] = problem.rates(x, guess(x).T, parameters)[total - 1].mean() * problem.length
    return guess


def _least_change(problem: BoundaryProblem, parameters: Array, rest: Array, matrix: Array) -> Array:
    """Gauss-Newton on the conditions alone, which leave much open, taking the shortest step each time."""
    coefficients = np.zeros(matrix.shape[1])
    for _ in range(30):
        misses, jacobian = problem.misses(rest + matrix @ coefficients, parameters)
        jacobian = jacobian[:, : len(rest)] @ matrix
        if not np.isfinite(jacobian.sum() + misses.sum()):
            return np.zeros(matrix.shape[1])
        norms = np.abs(jacobian).max(axis=1)
        norms[norms == 0] = np.inf
        if np.abs(misses / norms).max() <= 1e-3 * np.abs(coefficients).max():
            break
        coefficients += np.linalg.lstsq(jacobian / norms[:, None], -misses / norms, rcond=1e-10)[0]
    return coefficients


def bent(problem: BoundaryProblem, parameters: Array, guess: Guess) -> Guess:
    """The guess with the mean curvature that the equations give it, or where that is none, with a hump.

    The bend is lopsided, so that it holds odd modes as well as even ones.
    """
    x, first, length = inner_points(problem), problem.fixed[0], problem.length
    curvatures = problem.rates(x, guess(x).T, parameters).mean(axis=1)
    curvatures[np.abs(curvatures) * length**2 <= _NEGLIGIBLE * np.abs(guess(x)).max()] = -8 / length**2

    def values(points: Array) -> Array:
        rows, s = guess(points).copy(), (points - first) / length
        for state, derivative in problem.chains:
            rows[:, state] += curvatures[derivative] * length**2 * (s**3 - s) / 3
            rows[:, derivative] += curvatures[derivative] * length * (s**2 - 1 / 3)
        return rows

    return Guess(values)
