"""Solving a boundary-value problem unaided: which attempts to make, and what to say when all fail."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.numerics.linear import SingularError
from qlest.solvers.bvp.adaptive import (
    Confirmed,
    MeshLimitError,
    SingularProblemError,
    Work,
    confirmed,
    most_intervals,
)
from qlest.solvers.bvp.continuation import IllConditionedError, TurningPointError, continued
from qlest.solvers.bvp.curve import Curve, scheme, through
from qlest.solvers.bvp.equations import Collocation, irregular
from qlest.solvers.bvp.guess import Guess, polynomial_guess
from qlest.solvers.bvp.mesh import first_mesh, halved
from qlest.solvers.bvp.problem import BoundaryProblem

ACCEPTABLE = 1e-6  # where rounding keeps a tighter tolerance out of reach
# Where the unknowns that no condition places are tried, in turn.
_LEVELS = (0.0, 1.0, 0.1, 10.0, -1.0, 300.0)
_LEAPS = (1, 3, 8)


class Solution(NamedTuple):
    confirmed: Confirmed
    iterations: int
    by_continuation: bool


class UndefinedGuessError(SolverError):
    """The equations have no value on any guess; `x` and `y` are one such point."""

    def __init__(self, x: float, y: Array) -> None:
        super().__init__(
            "the equations are not defined on the first guess",
            "Give a `guess` on which the equations are defined.",
        )
        self.x, self.y = x, y


def solve_boundary_problem(
    problem: BoundaryProblem,
    parameters: Array,
    given: Guess,
    peaks: Array,
    tolerance: float,
    work: Work | None = None,
) -> Solution:
    """Newton's method from the guess; failing that, continuation from easier problems, then other guesses."""
    work = work or Work()
    failures: list[SolverError] = []
    for guess, weakened, leaps in _attempts(problem, parameters, given):
        first_curve = partial(first_curve_of, guess, peaks)
        try:
            start = (
                continued(problem, weakened, first_curve, parameters, work)
                if weakened
                else first_curve(problem, parameters)
            )
            for _ in range(leaps):
                start = Collocation(problem, start).leap()
            solved = work.solve(problem, start, 1e-4, patience=60)
            return Solution(
                confirmed(problem, solved, tolerance, ACCEPTABLE, work), work.iterations, bool(weakened)
            )
        except SingularProblemError as error:
            failures.append(_diagnosis(problem, error.curve))
        except IllConditionedError:
            failures.append(_not_unique())
        except SolverError as error:
            singular_as_given = isinstance(error, SingularError) and problem.linear
            failures.append(
                _diagnosis(problem, first_curve(problem, parameters)) if singular_as_given else error
            )
        if problem.linear or work.spent > work.limit:
            break
    raise _most_telling(failures, problem.linear)


class _Attempt(NamedTuple):
    guess: Guess
    weakened: Sequence[int] = ()  # the rows to continue in
    leaps: int = 0  # undamped steps to begin with, which can clear a singular point that stalls damped ones


def _attempts(problem: BoundaryProblem, parameters: Array, given: Guess) -> Iterator[_Attempt]:
    x = problem.fixed[0] + problem.length * (np.arange(40) + 0.4321) / 40
    tried: list[Array] = []
    undefined = None
    for level in _LEVELS:
        guess = polynomial_guess(problem, parameters, given, level)
        values = guess(x)
        finite = np.isfinite(problem.rates(x, values.T, parameters)).all(axis=0)
        if not finite.all():
            undefined = undefined or UndefinedGuessError(x[finite.argmin()], values[finite.argmin()])
        elif not any(np.allclose(values, other, rtol=0.1, atol=0.02) for other in tried):
            tried.append(values)
            yield _Attempt(guess)
            if len(tried) == 1 and np.nan_to_num(given(x) - values, nan=1.0)[values != 0].any():
                # From zero, the iterates for a saturating rate such as y/(K + y) rise steadily.
                yield _Attempt(lambda x: np.nan_to_num(given(x)))
            if len(tried) <= 2:
                everything = list(range(values.shape[1]))
                yield _Attempt(
                    guess, [row for row in everything if row not in dict(problem.chains)] or everything
                )
                if problem.chains:
                    yield _Attempt(guess, everything)  # as if the domain were short
                yield from (_Attempt(guess, leaps=leaps) for leaps in _LEAPS)
            if len(tried) == 1 and problem.chains:
                yield _Attempt(_bent(problem, parameters, guess, x))
    if undefined and not tried:
        raise undefined


def _bent(problem: BoundaryProblem, parameters: Array, guess: Guess, x: Array) -> Guess:
    """The guess with the mean curvature that the equations give it. On a straight one a condition can be
    blind to the parameters, as the length of a chain is to its tension.
    """
    curvatures = problem.rates(x, guess(x).T, parameters).mean(axis=1)
    first, last = problem.fixed[[0, -1]]

    def bent(points: Array) -> Array:
        values = guess(points).copy()
        for state, derivative in problem.chains:
            values[:, state] += curvatures[derivative] * (points - first) * (points - last) / 2
            values[:, derivative] += curvatures[derivative] * (points - (first + last) / 2)
        return values

    return bent


def first_curve_of(guess: Guess, peaks: Array, problem: BoundaryProblem, parameters: Array) -> Curve:
    most = most_intervals(guess(problem.fixed[:1]).shape[1])
    mesh = first_mesh(problem, guess, parameters, peaks, most)
    if len(mesh) > most:
        raise MeshLimitError(
            f"mesh limit reached: more than {most} intervals would be needed", "Simplify the model."
        )
    return through(guess, scheme("gauss"), mesh, parameters)


class _VerdictError(SolverError):
    """The problem has been shown to have no solution, or many."""


def _diagnosis(problem: BoundaryProblem, curve: Curve) -> SolverError:
    """Nudge the conditions until they are regular. As the nudge fades, only an impossible problem's
    solution grows.
    """
    if problem.linear:
        curve = replace(curve, nodes=0 * curve.nodes, increments=0 * curve.increments).on(halved(curve.mesh))
    try:
        nudged, fainter = (
            Work().solve(_nudged(problem, curve, nudge), curve, 1e-5).curve.peaks().max()
            for nudge in (1e-3, 1e-5)
        )
    except SolverError:
        return SolverError(
            "the conditions do not determine one solution",
            "Check that they involve every unknown and parameter.",
        )
    if fainter > 10 * nudged:
        remedy = (
            "Check the conditions: what enters must balance what leaves, and forcing must not be at "
            "resonance."
        )
        return _VerdictError("no solution: the conditions contradict the equations or each other", remedy)
    return _not_unique()


def _not_unique() -> SolverError:
    remedy = (
        "Replace a condition with one that fixes the level, the amplitude or the place of a front; for an "
        "eigenvalue, add it under `parameters`. If in theory there is just one solution, it hangs on "
        "exponentially small terms: solve half the domain, by symmetry."
    )
    return _VerdictError(
        "the solution is not unique: within rounding, a whole family of curves meets the conditions", remedy
    )


def _nudged(problem: BoundaryProblem, curve: Curve, nudge: float) -> BoundaryProblem:
    n = curve.nodes.shape[1]
    units = np.ones(n)
    for state, derivative in problem.chains:
        units[derivative] = units[state] * problem.length
    here = curve.at(problem.points).ravel()
    slopes = problem.condition_slopes(here, curve.parameters)
    shape = (*problem.involved.shape, n)
    sizes = (np.abs(slopes[:, : len(here)]).reshape(shape) / units).max(axis=(1, 2), keepdims=True)
    change = (nudge * irregular(*shape) * sizes * units * problem.involved[:, :, None]).reshape(
        len(slopes), -1
    )
    padded = np.pad(change, ((0, 0), (0, len(curve.parameters))))
    return replace(
        problem,
        conditions=lambda y, p: problem.conditions(y, p) + change @ (y - here),
        condition_slopes=lambda y, p: problem.condition_slopes(y, p) + padded,
    )


def _most_telling(failures: list[SolverError], linear: bool) -> SolverError:
    if linear:
        return failures[0]
    for failure in failures:
        if isinstance(failure, TurningPointError):
            cause = (
                "no solution was found: followed from a weaker form of the equations, the solutions turn "
                f"back at about {min(failure.strength, 0.99):.0%} of full strength"
            )
            return SolverError(
                cause,
                "Most likely there is none for these constants, as in a thermal runaway. If you know of "
                "one, give a `guess`.",
            )
    known = (
        failure
        for kind in (_VerdictError, MeshLimitError)
        for failure in failures
        if isinstance(failure, kind)
    )
    cause = (
        "no solution was found: Newton's method failed from every guess, and so did continuation from "
        "easier problems"
    )
    return next(known, SolverError(cause, "Give a `guess` near the solution, or check that there is one."))
