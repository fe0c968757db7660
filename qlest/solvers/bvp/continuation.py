"""Reaching a hard problem from an easier one, in steps of a parameter.

The easier problem has some of its rates multiplied by a small strength. For y'' = f that widens every layer
and weakens every source at once, with no need to know which constant makes it hard. The logarithm of the
strength is an extra, last parameter, which is raised to zero. Round a turning point, a value of the solution
is stepped instead (Seydel 2010, Practical Bifurcation and Stability Analysis, 4.5).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np

from qlest.errors import SolverError
from qlest.formula.tree import call, symbol
from qlest.model.conditions import at_point
from qlest.solvers.bvp.adaptive import SingularProblemError, Solved, Work, adapted
from qlest.solvers.bvp.curve import Curve
from qlest.solvers.bvp.guess import Start
from qlest.solvers.bvp.problem import BoundaryProblem

# The way there need not be accurate, until a new mesh moves a shock by more than its thickness.
_TOLERANCE, _TIGHTEST = 1e-3, 1e-7
_PATIENCE, _MESHES = 10, 4  # Newton iterations and meshes for one step; a shorter step is cheaper than more
_EASY_STRENGTHS = (-2.5, -5.0, -9.0, -15.0, -25.0, -45.0, -90.0)
_FIRST_STEP, _LEAST_STEP = 1.8, 0.03
_FAITHFUL_STEP, _JUMP = 0.5, 0.5
_MAX_STEPS = 200
# Past a turning point, a branch whose log strength has fallen this far is not coming back.
_FALLEN = 25.0
_ILL_CONDITIONED = 1e8  # a response to the conditions that no approach to a turning point reaches
_STRENGTH = "strength@"


class TurningPointError(SolverError):
    """The branch of solutions turns back short of the real problem."""

    def __init__(self, strength: float) -> None:
        super().__init__(
            "no solution was found: followed from a weaker form of the equations, the solutions turn back "
            f"at about {min(strength, 0.99):.0%} of full strength",
            "Most likely there is none for these constants, as in a thermal runaway. If you know of one, "
            "give a `guess`.",
        )


def continued(rows: Collection[int], start: Start, work: Work, faithful: bool = False) -> Curve:
    """A rough solution of the problem, by way of ones whose `rows` are weakened. See `follow`."""
    problem, strength = start.problem, call("exp", symbol(_STRENGTH))
    rates = [strength * rate if row in rows else rate for row, rate in enumerate(problem.system.rates)]
    weak = problem.with_parameter(_STRENGTH, rates)
    curves = (start.guess.curve(weak, np.append(start.parameters, easy)) for easy in _EASY_STRENGTHS)
    if not (easiest := next(filter(None, (_step(weak, curve, work) for curve in curves)), None)):
        raise _lost()
    path = follow(easiest, 0.0, _TOLERANCE, work, faithful)
    if _place(path[-1]) == 0:
        return without_last(path[-1].curve)
    if max(solved.amplification[0] for solved in path) > _ILL_CONDITIONED:
        raise SingularProblemError
    return without_last(_round_the_bend(weak, path[-2:][0], path[-1], work).curve)


def follow(start: Solved, end: float, tolerance: float, work: Work, faithful: bool = False) -> list[Solved]:
    """Solutions for a last parameter that rises to `end`, or as far as it can.

    A `faithful` way takes short steps along the tangent, and refuses one that lands on another branch.
    """
    problem, path, step = start.equations.problem, [start], _FIRST_STEP
    for _ in range(_MAX_STEPS):
        if (place := _place(path[-1])) == end:
            break
        before, step = work.iterations, min(step, _FAITHFUL_STEP if faithful else math.inf, end - place)
        trial = _moved(path[-1], end if step == end - place else place + step)
        if faithful:
            trial = path[-1].curve.predicted(path[-1].sensitivities, trial.parameters)
        solved = _tried(work, partial(work.solve, problem, trial, tolerance / 10, _PATIENCE))
        effort = work.iterations - before
        if faithful and solved and _jumps(path[-1], solved):
            solved = None
        if solved and (reached := _remeshed(solved, tolerance, work)):
            path.append(reached)
            step *= 2 if effort <= 3 else 1.3 if effort <= 6 else 0.8
        elif solved and tolerance > 2 * _TIGHTEST and len(path) > 1:
            path.pop()
            step, tolerance = place - _place(path[-1]), tolerance / 10
        elif (step := step / 3) < _LEAST_STEP:
            break
    return path


def without_last(curve: Curve) -> Curve:
    """A member of a family, without the family's parameter."""
    return replace(curve, parameters=curve.parameters[:-1])


def _place(solved: Solved) -> float:
    return float(solved.curve.parameters[-1])


def _moved(solved: Solved, place: float) -> Curve:
    return replace(solved.curve, parameters=np.append(solved.curve.parameters[:-1], place))


def _jumps(old: Solved, new: Solved) -> bool:
    """Whether the tangent at the new solution, which is on the same mesh, points well past the old one."""
    change = (new.curve.nodes - old.curve.nodes) / new.sizes
    tangent = new.sensitivities.nodes[..., -1] / new.sizes
    miss = np.abs(change - tangent * (_place(new) - _place(old))).max()
    return bool(miss > _JUMP * np.abs(change).max() + _TOLERANCE)


def _lost() -> SolverError:
    return SolverError("continuation from an easier problem did not arrive")


def _step(problem: BoundaryProblem, start: Curve, work: Work) -> Solved | None:
    solved = _tried(work, lambda: work.solve(problem, start, _TOLERANCE / 10, _PATIENCE))
    return solved and _remeshed(solved, _TOLERANCE, work)


def _remeshed(solved: Solved, tolerance: float, work: Work) -> Solved | None:
    found = _tried(work, lambda: adapted(solved, tolerance, work, _MESHES, _PATIENCE))
    # A curve that stays rough has jumped to a false solution, as across a pole of the rates.
    return found if found and found.is_smooth(10 * _TOLERANCE) else None


def _tried(work: Work, solve: Callable[[], Solved]) -> Solved | None:
    try:
        return solve()
    except SolverError:
        if work.spent > work.limit:
            raise
        return None


def _round_the_bend(weak: BoundaryProblem, earlier: Solved, latest: Solved, work: Work) -> Solved:
    """Follow the branch by stepping the value that changes fastest, with the strength unknown."""
    strongest, share = _place(latest), 0.03
    for _ in range(_MAX_STEPS):
        curve = latest.curve
        change = (curve.nodes - earlier.curve.at(curve.mesh)) / latest.sizes
        # A derivative can turn where its own state does not, so only the states themselves are stepped.
        change[:, [derivative for _, derivative in weak.chains]] = 0
        node, state = np.unravel_index(np.abs(change).argmax(), change.shape)
        value = curve.nodes[node, state] + math.copysign(share * latest.sizes[state], change[node, state])
        reached = _step(_pinned(weak, curve.mesh[node], int(state), value), curve, work)
        if reached and _place(reached) >= 0:
            nearest = min(reached, latest, key=lambda solved: abs(_place(solved)))
            if arrived := _step(weak, _moved(nearest, 0.0), work):
                return arrived
        if reached and _place(reached) < 0:
            earlier, latest = latest, reached
            share, strongest = min(1.6 * share, 0.3), max(strongest, _place(reached))
        elif (share := share / 3) < 1e-4:
            break
        if _place(latest) < strongest - _FALLEN:
            break
    raise TurningPointError(math.exp(strongest)) if _place(latest) < strongest - 0.05 else _lost()


def _pinned(weak: BoundaryProblem, point: float, state: int, value: float) -> BoundaryProblem:
    """The problem with its strength free, and one state given at one more point."""
    old, system = weak.conditions, weak.system
    pin = symbol(at_point(system.states[state], len(old.points))) - float(value)
    conditions = replace(old, points=(*old.points, float(point)), residuals=(*old.residuals, pin))
    return replace(weak, conditions=conditions, free=(*weak.free, len(system.scope.parameters) - 1))
