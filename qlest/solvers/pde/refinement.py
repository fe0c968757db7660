"""The default method: marches on finer and finer meshes, extrapolated, until the answer stands still.

Rough marches first find where the nodes are needed. Each level then halves the cells and tightens the time
steps. Richardson's rule removes the h^2 term from the last two levels, and the change from the same rule
on the two before is the error estimate. It holds whatever the true order, as long as that is one or more.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.formula.tree import Expr
from qlest.model.pde.evolution import Evolution
from qlest.numerics.arrays import Array
from qlest.solvers.pde.march import Marched, Marcher, WorkLimitError
from qlest.solvers.pde.probes import Points
from qlest.solvers.pde.scale import field_sizes
from qlest.solvers.pde.scouting import ROUGH, WORTH_REGRADING, Plan, Scout, coarseness
from qlest.solvers.pde.semidiscrete import Settings

DEFAULT_TOLERANCE = 1e-4
MAX_WORK = 4e7
MAX_UNKNOWNS = 400_000
MOST_WITHHELD = 0.25  # of the values of an unknown, beyond which the solve has failed

_COSTLY = 1e5  # the work of a march, from which it pays to follow a front
_RESOLVING = 0.9  # of the coarseness at the level before
_DISTURBANCE_SHARE = 0.1
_SMALLEST_PRINTED = 1e-3  # of a quantity's size; a smaller value is not refined for its own digits
_TIGHTEST_STEP = 1e-11
# Until this share of the work is spent, the aim has a margin, and small values get digits of their own.
_CHEAP, _MARGIN = 0.004, 0.3
_PATIENCE = 0.08  # of the work, spent before any value is given up
_BENEFIT_OF_DOUBT = 1.5
_SLOPE_LEEWAY = 10  # a derivative that nobody asked for is printed with this much more error

Mask = NDArray[np.bool_]


class Solution(NamedTuple):
    """`values` and their estimated `errors` are shaped (quantities, points). `sizes` has the scale of each
    quantity up to the last point, and `printed_sizes` that at each point, which is less if the quantity has
    died away or has yet to grow.
    """

    values: Array
    errors: Array
    sizes: Array
    printed_sizes: Array
    balance: Array
    balance_errors: Array
    finest: Settings
    nodes: int
    steps: int
    tolerance: float
    controlled: Mask  # the unknowns and what the model defines; the mesh is not refined for a derivative

    @property
    def relative_errors(self) -> Array:
        return self.errors / self.sizes[:, None]

    @property
    def floors(self) -> Array:
        """A value below its floor cannot be told from zero."""
        return np.maximum(2 * self.errors, 1e-2 * self.tolerance * self.printed_sizes)

    @property
    def withheld(self) -> Mask:
        """The values that are no result."""
        leeway = np.where(self.controlled, 1, _SLOPE_LEEWAY)[:, None]
        return self.relative_errors > usable_error(self.tolerance) * leeway


def extrapolated(coarse: Array, fine: Array) -> Array:
    return fine + (fine - coarse) / 3


def step_tolerance(tolerance: float) -> float:
    """The estimate for a step is of lower order than the result, so it may be larger than the error."""
    return min(0.1 * tolerance**0.75, ROUGH)


def solve(
    marcher: Marcher, exprs: Mapping[str, Expr], points: Points, tolerance: float, parameters: Array
) -> Solution:
    """Refine until the controlled quantities are within the tolerance, or no more can be done."""
    probes = marcher.probes(exprs)
    scout = Scout(marcher, probes, points, parameters)
    grading, latest = scout.explore(MAX_WORK / 4)
    levels: list[Marched] = []
    found: Solution | None = None
    plan, level, replanned_at, spent = Plan([0.0], [grading]), 0, 0, 0.0
    while True:
        step = max(step_tolerance(tolerance) * 2.0 ** (2 - level), _TIGHTEST_STEP)
        mesh, moves = plan.meshes(level)
        sizes = latest.reached.max(axis=1)
        settings = Settings(mesh, step, sizes, MAX_WORK - spent, with_balance=True, moves=moves)
        try:
            latest = marcher.march(probes, points, parameters, settings)
        except WorkLimitError:
            if found is None:
                raise
            return found
        levels.append(latest)
        level, spent = level + 1, spent + latest.work
        if len(levels) < 3:
            continue
        before, found = (
            found,
            _combined(levels[-4:], settings, list(exprs), marcher.problem, points, tolerance),
        )
        growth = max(latest.work / levels[-2].work, 2.0)
        affordable = min(
            math.log(max(MAX_WORK - spent, 1) / latest.work, growth),
            math.log2(MAX_UNKNOWNS / latest.nodes / len(latest.sizes)),
        )
        wanting = _wanting(found, before if len(levels) > 3 else None, spent, affordable)
        if affordable < 1 or not wanting[found.controlled].any():
            return found
        if (
            level > replanned_at
            and spent < MAX_WORK / 8
            and (better := _replanned(scout, plan, level, *levels[-2:]))
        ):
            (plan, level), levels = better, []
            replanned_at = level + 3


def _replanned(
    scout: Scout, plan: Plan, level: int, before: Marched, latest: Marched
) -> tuple[Plan, int] | None:
    """A plan on which three levels cost less than the next `level` of this one, and the first of them."""
    # A jump is as sharp as its mesh, so following it ever more closely would only shorten the steps.
    worthwhile = latest.work > _COSTLY and (
        len(plan.gradings) == 1 or coarseness(latest) < _RESOLVING * coarseness(before)
    )
    following = scout.following(latest.track) if worthwhile else None
    if following and len(following.gradings) > WORTH_REGRADING * len(plan.gradings):
        return following, max(round(-math.log2(coarseness(latest))) - 2, 0)
    if len(plan.gradings) > 1:
        return None
    wanted = scout.grading(latest.track, len(plan.gradings[0].mesh().x))
    return (
        (Plan([0.0], [wanted]), level - 3) if plan.gradings[0].shortfall(wanted) > WORTH_REGRADING else None
    )


def usable_error(tolerance: float) -> float:
    """A value that may be further off than this is no result."""
    return 10 * max(tolerance, DEFAULT_TOLERANCE)


def _wanting(found: Solution, before: Solution | None, spent: float, affordable: float) -> Mask:
    """The values that are worth more levels, of which so many are `affordable`."""
    tolerance, errors = found.tolerance, found.relative_errors
    if spent < _CHEAP * MAX_WORK:
        return found.errors > _MARGIN * tolerance * found.printed_sizes
    failing = (errors > usable_error(tolerance)).mean(axis=1).max() > MOST_WITHHELD
    if before is None or spent < _PATIENCE * MAX_WORK * (4 if failing else 1):
        return errors > tolerance
    # On a jump or a corner the error falls so slowly that more work would change nothing.
    foreseen = errors * (found.errors / before.errors) ** math.floor(affordable) / _BENEFIT_OF_DOUBT
    goal = np.where(errors > usable_error(tolerance), usable_error(tolerance), tolerance)
    return (errors > tolerance) & (foreseen < goal)


def _combined(
    levels: Sequence[Marched],
    finest: Settings,
    names: Sequence[str],
    problem: Evolution,
    points: Points,
    tolerance: float,
) -> Solution:
    values, errors = _best([level.values[:, 0] for level in levels])
    balance, balance_errors = _best([level.balance for level in levels if level.balance is not None])
    # Where the levels disagree, as at a singular corner, a value says nothing about the quantity's size.
    trusted = np.where(errors <= 0.1 * np.abs(values), values, np.nan)
    sizes = np.nan_to_num(field_sizes(np.fmin.reduce(trusted, axis=1), np.fmax.reduce(trusted, axis=1)))
    disturbed = np.abs(np.nan_to_num(levels[-1].values[:, 1], posinf=0, neginf=0))
    reached = dict(zip(problem.states, levels[-1].reached, strict=True))
    for i, name in enumerate(names):
        if name in reached:
            sizes[i] = max(sizes[i], reached[name].max())
        else:
            magnitude = np.nan_to_num(np.fmax.reduce(np.abs(trusted[i])))
            sizes[i] = max(sizes[i], _DISTURBANCE_SHARE * max(magnitude, disturbed[i].max()), 1e-300)
    later = np.fmax.reduce(np.abs(values[:, points.t != problem.span[0]]), axis=1, initial=0)
    printed = np.array(
        [
            np.clip(np.minimum(largest, reached[name]), _SMALLEST_PRINTED * size, size)
            if name in reached
            else np.full(len(points.t), size)
            for name, largest, size in zip(names, later, sizes, strict=True)
        ]
    )
    controlled = np.isin(names, [*problem.fields.unknowns, *problem.model.defined])
    nodes, steps = levels[-1].nodes, levels[-1].steps
    return Solution(
        values, errors, sizes, printed, balance, balance_errors, finest, nodes, steps, tolerance, controlled
    )


def _best(levels: Sequence[Array]) -> tuple[Array, Array]:
    """Values and errors from three or four levels. Each is shaped (quantities, points)."""
    coarse, middle, fine = levels[-3:]
    rules = [extrapolated(*pair) for pair in pairwise(levels)]
    change = np.abs(rules[-1] - rules[-2])
    # Two numbers may agree by chance, so no estimate may fall implausibly fast.
    if len(rules) == 2:
        error = np.maximum(change, np.abs(fine - middle) / 30)
    else:
        # The change measures the error of the rule before. Half of the gain seen so far is counted on.
        before = np.abs(rules[1] - rules[0])
        regular = np.abs((middle - coarse) / (fine - middle) - 4) < 1
        gain = np.where(regular, np.fmin(np.fmax(before / change, 3), 9), 3)
        error = np.maximum(change, before / 20) * 2 / (gain - 1)
    # Beside a jump the levels can converge faster than h^2, and then the finest is best.
    plain = np.maximum(2 * np.abs(fine - middle), np.abs(middle - coarse) / 16)
    values = np.where(plain < error, fine, rules[-1])
    return np.where(np.isfinite(values), values, np.nan), np.minimum(plain, error)
