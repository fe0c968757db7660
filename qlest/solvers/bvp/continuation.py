"""Reaching a hard problem from an easier one.

The easier problem has some of its rates multiplied by a small strength. For y'' = f that widens
every layer and weakens every source at once, with no need to know which constant makes it hard.
The logarithm of the strength is an extra, last parameter, which is raised to zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array
from qlest.solvers.bvp.adaptive import Solved, Work, adapted
from qlest.solvers.bvp.curve import Curve
from qlest.solvers.bvp.problem import BoundaryProblem

# The way there need not be accurate, until a new mesh moves a shock by more than its thickness.
_TOLERANCE, _TIGHTEST = 1e-3, 1e-7
_PATIENCE = 10  # Newton iterations; a shorter step is cheaper than more
_EASY_STRENGTHS = (-2.5, -5.0, -9.0, -15.0, -25.0, -45.0, -90.0)
_FIRST_STEP, _LEAST_STEP = 1.5, 0.03
_FAITHFUL_STEP, _JUMP = 0.25, 2.0
_MAX_STEPS = 200
# Past a turning point, a branch whose log strength has fallen this far is not coming back.
_FALLEN = 25.0
_ILL_CONDITIONED = 1e8  # a response to the conditions that no approach to a turning point reaches


class TurningPointError(SolverError):
    """The branch of solutions turns back at `strength`, short of the real problem."""

    def __init__(self, strength: float) -> None:
        super().__init__("the branch of solutions turns back")
        self.strength = strength


class IllConditionedError(SolverError):
    """On the way, the solution came to hang on ever smaller changes of the conditions."""


def continued(
    problem: BoundaryProblem,
    rows: Sequence[int],
    first_curve: Callable[[BoundaryProblem, Array], Curve],
    parameters: Array,
    work: Work,
    faithful: bool = False,
) -> Curve:
    """A rough solution of the problem, by way of ones whose `rows` are weakened.

    A `faithful` way takes short steps, and refuses one that seems to land on another branch.
    """
    weak = _weakened(problem, list(rows), len(parameters))
    path = [_easy_start(weak, first_curve, parameters, work)]
    step, tolerance = _FIRST_STEP, _TOLERANCE
    for _ in range(_MAX_STEPS):
        strength = path[-1].parameters[-1]
        if strength == 0:
            return replace(path[-1], parameters=path[-1].parameters[:-1])
        before, step = work.iterations, min(step, _FAITHFUL_STEP if faithful else math.inf)
        start = _at_strength(path[-1], min(strength + step, 0.0))
        solved = _tried(work, partial(work.solve, weak, start, tolerance / 10, _PATIENCE))
        effort = work.iterations - before
        if faithful and solved and len(path) > 1 and _jumps(path[-2], path[-1], solved.curve):
            solved = None
        if solved and (reached := _remeshed(weak, solved, tolerance, work)):
            path.append(reached)
            step *= 2 if effort <= 3 else 1.3 if effort <= 6 else 0.8
        elif solved and tolerance > 2 * _TIGHTEST and len(path) > 1:
            path.pop()
            step, tolerance = strength - path[-1].parameters[-1], tolerance / 10
        elif (step := min(step, -strength) / 3) < _LEAST_STEP:
            break
    if work.solve(weak, path[-1], _TOLERANCE).equations.latest.amplification()[0] > _ILL_CONDITIONED:
        raise IllConditionedError("the problem is too ill-conditioned")
    return _round_the_bend(weak, path[-2:], work)


def _jumps(*curves: Curve) -> bool:
    """Whether the last of three curves lies much further on than the pace of the first two would put it."""
    mesh, sizes = curves[1].mesh, curves[1].peaks() + 1e-300
    before, after = (
        np.abs((new.at(mesh) - old.at(mesh)) / sizes).max() / (new.parameters[-1] - old.parameters[-1])
        for old, new in pairwise(curves)
    )
    return bool(after > _JUMP * before)


def _lost() -> SolverError:
    return SolverError("continuation from an easier problem did not arrive")


def _at_strength(curve: Curve, strength: float) -> Curve:
    return replace(curve, parameters=np.append(curve.parameters[:-1], strength))


def _weakened(problem: BoundaryProblem, rows: list[int], count: int) -> BoundaryProblem:
    def rates(x: Array, y: Array, p: Array) -> Array:
        values = problem.rates(x, y, p[:count])
        values[rows] *= np.exp(p[-1])
        return values

    def slopes(x: Array, y: Array, p: Array) -> Array:
        by_strength = np.zeros(y.shape)
        by_strength[rows] = problem.rates(x, y, p[:count])[rows]
        values = np.concatenate([problem.slopes(x, y, p[:count]), by_strength[:, None]], axis=1)
        values[rows] *= np.exp(p[-1])
        return values

    def unweakened(
        function: Callable[[Array, Array, Array], Array],
    ) -> Callable[[Array, Array, Array], Array]:
        return lambda x, y, p: function(x, y, p[:count])

    return replace(
        problem,
        rates=rates,
        slopes=slopes,
        conditions=lambda y, p: problem.conditions(y, p[:count]),
        condition_slopes=lambda y, p: np.pad(problem.condition_slopes(y, p[:count]), ((0, 0), (0, 1))),
        linear=False,
        divisors=unweakened(problem.divisors) if problem.divisors else None,
        switches=unweakened(problem.switches) if problem.switches else None,
    )


def _attempt(problem: BoundaryProblem, start: Curve, work: Work) -> Curve | None:
    solved = _tried(work, lambda: work.solve(problem, start, _TOLERANCE / 10, _PATIENCE))
    return _remeshed(problem, solved, _TOLERANCE, work) if solved else None


def _remeshed(problem: BoundaryProblem, solved: Solved, tolerance: float, work: Work) -> Curve | None:
    found = _tried(work, lambda: adapted(problem, solved, tolerance, work, rounds=4, patience=_PATIENCE))
    # A curve that stays rough has jumped to a false solution, as across a pole of the rates.
    return found.curve if found and found.is_smooth(10 * _TOLERANCE) else None


def _tried(work: Work, solve: Callable[[], Solved]) -> Solved | None:
    try:
        return solve()
    except SolverError:
        if work.spent > work.limit:
            raise
        return None


def _easy_start(
    weak: BoundaryProblem,
    first_curve: Callable[[BoundaryProblem, Array], Curve],
    parameters: Array,
    work: Work,
) -> Curve:
    for strength in _EASY_STRENGTHS:
        if curve := _attempt(weak, first_curve(weak, np.append(parameters, strength)), work):
            return curve
    raise _lost()


def _round_the_bend(weak: BoundaryProblem, path: list[Curve], work: Work) -> Curve:
    """Follow the branch by stepping the value that changes fastest, with the strength unknown."""
    if len(path) == 1:
        path = [_attempt(weak, _at_strength(path[0], path[0].parameters[-1] - 0.1), work) or path[0], path[0]]
    (earlier, latest), strongest, share = path, path[-1].parameters[-1], 0.03
    for _ in range(_MAX_STEPS):
        sizes = latest.peaks() + 1e-300
        change = latest.nodes - earlier.at(latest.mesh)
        # A derivative can turn where its own state does not, so only the states themselves are stepped.
        candidates = np.abs(change) / sizes
        candidates[:, [derivative for _, derivative in weak.chains]] = 0
        node, state = np.unravel_index(candidates.argmax(), change.shape)
        value = latest.nodes[node, state] + math.copysign(share * sizes[state], change[node, state])
        reached = _attempt(_pinned(weak, latest, latest.mesh[node], int(state), value), latest, work)
        strength = reached.parameters[-1] if reached else math.nan
        if reached and strength >= 0:
            nearest = reached if strength < -latest.parameters[-1] else latest
            if arrived := _attempt(weak, _at_strength(nearest, 0.0), work):
                return replace(arrived, parameters=arrived.parameters[:-1])
        if reached and strength < 0:
            earlier, latest, share, strongest = (
                latest,
                reached,
                min(1.6 * share, 0.3),
                max(strongest, strength),
            )
        elif (share := share / 3) < 1e-4:
            break
        if latest.parameters[-1] < strongest - _FALLEN:
            break
    raise TurningPointError(math.exp(strongest)) if latest.parameters[-1] < strongest - 0.05 else _lost()


def _pinned(weak: BoundaryProblem, curve: Curve, point: float, state: int, value: float) -> BoundaryProblem:
    """The problem with its strength free, and one state given at one more point."""
    n = curve.nodes.shape[1]
    cut = n * len(weak.points)

    def condition_slopes(y: Array, p: Array) -> Array:
        slopes = np.pad(
            np.insert(weak.condition_slopes(y[:cut], p), [cut] * n, 0.0, axis=1), ((0, 1), (0, 0))
        )
        slopes[-1, cut + state] = 1
        return slopes

    involved = np.pad(weak.involved, (0, 1))
    involved[-1, -1] = True
    return replace(
        weak,
        conditions=lambda y, p: np.append(weak.conditions(y[:cut], p), y[cut + state] - value),
        condition_slopes=condition_slopes,
        points=np.append(weak.points, point),
        involved=involved,
        fixed=np.union1d(weak.fixed, [point]),
        free=(*weak.free, len(curve.parameters) - 1),
    )
