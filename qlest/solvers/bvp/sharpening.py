"""A problem with switches that move with the solution, as the limit of ones where they are rounded off.

The logarithm of the sharpness is an extra, last parameter. It is raised until the solution stops changing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qlest.errors import SolverError
from qlest.formula.tree import Expr, call, substitute, symbol
from qlest.numerics.arrays import Array
from qlest.numerics.grading import halved
from qlest.numerics.refinement import Estimate, refine
from qlest.solvers.bvp.adaptive import ACCEPTABLE, Solution, Solved, Work, confirmed, gap
from qlest.solvers.bvp.continuation import follow, without_last
from qlest.solvers.bvp.curve import Curve
from qlest.solvers.bvp.guess import Start, inner_points, like
from qlest.solvers.bvp.problem import BoundaryProblem
from qlest.solvers.bvp.smoothing import smoothed
from qlest.solvers.bvp.strategies import by_strategies

_BRIEF_WORK = 2e4  # about 150 iterations on a coarse mesh
_FIRST_WIDTH = 0.1  # of the size of what a switch compares
_NARROWING, _MOST_NARROWINGS = 6.0, 19  # from one level to the next; the last is at rounding
# Until a switch is this narrow beside the range of its argument, a small change proves nothing.
_SHARP = 1e4
# Where a solution comes to rest on a switch, its slope is off by the root of the width, and rounding
# stops the width before that is small. The error is then reported as it is.
_ACCEPTABLE = 1e-4
_SHARPNESS = "sharpness@"


def with_switches(start: Start, tolerance: float) -> Solution:
    """The problem as it stands, if its solution keeps to one side of every switch; else by sharpening."""
    problem, (_, switches, jumps) = start.problem, smoothed(start.problem.system)
    roots, others = ([s.left - s.right for s in switches if s.root == kind] for kind in (True, False))
    direct, brief, near = None, Work(_BRIEF_WORK), start
    with suppress(SolverError):
        direct = by_strategies(replace(start, work=brief), tolerance)
    start.work.iterations += brief.iterations
    if direct:
        curve = direct.fine.curve
        if not any(side.min() < 0 < side.max() for side in _along(problem, others, curve)):
            return direct
        near = Start(problem, curve.parameters, like(direct), like(direct), start.work)
    try:
        found = _sharpened(near, tolerance)
        # A root was continued as zero, which is sound only if its argument came no further than zero.
        if all(side.min() >= -ACCEPTABLE * side.max() for side in _along(problem, roots, found.fine.curve)):
            return found
    except SolverError:
        if jumps:
            cause = "no solution was found: none remains as the switch of an `if` or `sign` is made sharp"
            remedy = "Give a `guess`, or round the switch off, as in a + (b - a)*(1 + tanh((y - c)/0.01))/2."
            raise SolverError(cause, remedy) from None
    return direct if direct and not jumps else by_strategies(start, tolerance)


def _along(problem: BoundaryProblem, exprs: Sequence[Expr], curve: Curve) -> Array:
    x = halved(halved(curve.mesh))[1:-1]
    return problem.compiled(exprs)(x, curve.at(x).T, curve.parameters)


def _rounded(start: Start) -> BoundaryProblem:
    problem, (rates, switches, _) = start.problem, smoothed(start.problem.system)
    x, compared = inner_points(problem), [call("abs", s.left) + call("abs", s.right) for s in switches]
    sizes = problem.compiled(compared)(x, start.guess(x).T, start.parameters)
    sizes = np.max(sizes, axis=1, where=np.isfinite(sizes), initial=0).tolist()
    share = _FIRST_WIDTH * call("exp", -symbol(_SHARPNESS))
    widths = {switch.width: (size or 1.0) * share for switch, size in zip(switches, sizes, strict=True)}
    in_widths = tuple((s.left - s.right) / widths[s.width] for s in switches)
    return replace(problem.with_parameter(_SHARPNESS, substitute(rates, widths)), switches=in_widths)


def _sharpened(start: Start, tolerance: float) -> Solution:
    rounded, work = _rounded(start), start.work

    def sharpness(level: Solved) -> float:
        return float(np.nanmax(np.abs(_along(rounded, rounded.switches, level.curve))))

    def narrower(estimate: Estimate[Solved]) -> list[Solved] | None:
        wide = estimate.levels[-1]
        end = wide.curve.parameters[-1] + math.log(_NARROWING)
        # An error larger than the width would move the switch off the fine part of the mesh.
        accuracy = float(np.clip(1 / (_NARROWING * sharpness(wide) + 1), 1e-10, 1e-4))
        narrow = follow(wide, end, accuracy, work)[-1]
        return [*estimate.levels, narrow] if narrow.curve.parameters[-1] == end else None

    def compare(wide: Solved, narrow: Solved) -> float:
        return gap(wide, narrow).size if sharpness(narrow) > _SHARP else math.inf

    widest = by_strategies(replace(start, problem=rounded, parameters=np.append(start.parameters, 0.0)), 1e-4)
    limit = refine(
        [widest.coarse], narrower, compare, tolerance, _NARROWING**2, _ACCEPTABLE, None, _MOST_NARROWINGS
    )
    found = confirmed(limit.levels[-1], tolerance, work, _ACCEPTABLE)
    fine, wider = (replace(each, curve=without_last(each.curve)) for each in (found.fine, limit.levels[-2]))
    return Solution(fine, wider, max(found.error, limit.error), by_continuation=True)
