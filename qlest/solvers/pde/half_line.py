"""Where to cut a domain that has no end.

The conditions at infinity are imposed at the cut. It starts beyond every point, sensor and feature of the
model, and moves out until that no longer changes the answer (de Hoog and Weiss 1980, Computing 24).
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.formula.tree import Expr
from qlest.numerics.arrays import Array
from qlest.numerics.refinement import Estimate, UnsettledError, refine
from qlest.solvers.pde.march import Marcher
from qlest.solvers.pde.probes import Points
from qlest.solvers.pde.refinement import PdeSolution, solve

_FARTHER = 4  # times, from one cut to the next
_MOST_CUTS = 14
_SEARCHED = np.geomspace(1e-6, 1e12, 7)  # distances within which features are looked for
_MOST_FEATURES = 60  # more are an oscillation


class Cut(NamedTuple):
    """The model with its infinite ends at the distance `reach`, and its solution."""

    reach: float
    marcher: Marcher
    solution: PdeSolution


def first_reach(marcher: Marcher, x: Array, parameters: Array) -> float:
    """Twice as far as anything that is printed at these positions, read, or marked out by a formula."""
    problem = marcher.problem
    assert problem.unbounded
    origin, (low, high) = problem.unbounded.origin, problem.edges
    sensors = [
        t.at for t in problem.fields.terms.values() if t.kind == "value" and t.variable == problem.space
    ]
    marks = [x, np.array([at for at in sensors if low < at < high])]
    for distance in _SEARCHED:
        with suppress(SolverError):
            span = max(low, origin - distance), min(high, origin + distance)
            found = marcher.breakpoints(problem.space, span, parameters)
            marks += [each for each in found if len(each) <= _MOST_FEATURES]
    return 2 * float(np.abs(np.concatenate(marks) - origin).max()) or 1.0


def solve_unbounded(
    marcher: Marcher, names: Sequence[str], points: Points, tolerance: float, parameters: Array, reach: float
) -> Cut:
    """From a cut at `reach` outward. The errors of the solution include that of its cut."""
    problem = marcher.problem

    def cut_at(reach: float) -> Cut:
        assert problem.unbounded
        shorter = Marcher(problem.unbounded.cut(reach))
        exprs: Mapping[str, Expr] = {name: shorter.quantities[name] for name in names}
        return Cut(reach, shorter, solve(shorter, exprs, points, tolerance, parameters))

    def farther(so_far: Estimate[Cut]) -> list[Cut]:
        return [so_far.levels[-1], cut_at(_FARTHER * so_far.levels[-1].reach)]

    try:
        found = refine([cut_at(reach)], farther, _gap, tolerance, math.inf, 0.0, lambda cut: 0.0, _MOST_CUTS)
    except UnsettledError as unsettled:
        last = unsettled.latest.levels[-1].reach
        raise SolverError(
            f"the solution keeps changing as the infinite domain is cut farther out, even at {last:.2G}",
            "Check the condition at infinity. A mean, or the integral of what does not vanish there, has no "
            "value.",
        ) from None
    near, far = found.levels
    errors = np.maximum(far.solution.errors, _excess(near.solution, far.solution))
    return far._replace(solution=far.solution._replace(errors=errors))


def _excess(near: PdeSolution, far: PdeSolution) -> Array:
    """The part of their difference that the errors of their meshes do not explain."""
    return np.fmax(np.abs(far.values - near.values) - near.errors - far.errors, 0)


def _gap(near: Cut, far: Cut) -> float:
    a, b = near.solution, far.solution
    if [firing.event for firing in a.firings] != [firing.event for firing in b.firings]:
        return math.inf
    if (b.withheld != a.withheld)[b.controlled].mean() > 0.5:
        return math.inf
    delays = [
        abs(one.t - other.t) - a.firing_error - b.firing_error
        for one, other in zip(a.firings, b.firings, strict=True)
    ]
    start, end = far.marcher.problem.span
    return max(
        (_excess(a, b) / b.sizes[:, None])[b.controlled].max(), max(delays, default=0) / abs(end - start)
    )
