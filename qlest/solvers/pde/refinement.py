"""The default method: marches on finer and finer meshes, extrapolated, until the answer stands still.

Rough marches first find where the nodes are needed. Each level then halves the cells and tightens the time
steps, and the last levels give the answer and its error (see `accuracy`). Each printed value has an error of
its own, so that one on a shock can be given up while the others are refined (Berzins 1988, SIAM J. Sci.
Stat. Comput. 9, on balancing the errors in space and time).
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.formula.tree import Expr
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.quantities import is_uniform
from qlest.numerics.arrays import Array, Mask
from qlest.numerics.refinement import richardson
from qlest.solvers.marching.driver import Firing
from qlest.solvers.pde.accuracy import front_doubts, is_smooth, limit
from qlest.solvers.pde.march import BudgetError, Marched, Marcher
from qlest.solvers.pde.planning import ROUGH, WORTH_REGRADING, MeshPlan, Planner, coarseness
from qlest.solvers.pde.probes import Points
from qlest.solvers.pde.scale import field_sizes
from qlest.solvers.pde.semidiscrete import Settings

DEFAULT_TOLERANCE = 1e-4
MAX_WORK = 4e7
MAX_UNKNOWNS = 400_000
MOST_WITHHELD = 0.25  # of the values of an unknown, beyond which the solve has failed

_COSTLY = 1e5  # the work of a march, from which it pays to follow a front
_RESOLVING, _SMOOTHLY = 0.9, 0.6  # of the coarseness a level before: 1 at a jump, 0.7 at a corner
_DISTURBANCE_SHARE = 0.1
_SMALLEST_PRINTED = 1e-3  # of a quantity's size; a smaller value is not refined for its own digits
_TIGHTEST_STEP = 1e-11
# Until this share of the work is spent, the aim has a margin, and small values get digits of their own.
_CHEAP, _MARGIN = 0.004, 0.3
_PATIENCE = 0.08  # of the work, spent before any value is given up
_DAMPED = 10  # times the tolerance of a step: the size of the modes that a beam may have lost
_BENEFIT_OF_DOUBT = 1.5
_SLOPE_LEEWAY = 10  # a derivative that nobody asked for is printed with this much more error


class PdeSolution(NamedTuple):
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
    firings: list[Firing]
    firing_error: float  # of their times; infinite if the meshes do not agree on which events fire
    is_smooth: bool

    def stop(self, problem: Evolution) -> float | None:
        """The time at which an event ended the march, if one did."""
        return next((firing.t for firing in self.firings if problem.events[firing.event].stops), None)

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


def step_tolerance(tolerance: float) -> float:
    """The estimate for a step is of lower order than the result, so it may be larger than the error."""
    return min(0.1 * tolerance**0.75, ROUGH)


def solve(
    marcher: Marcher, exprs: Mapping[str, Expr], points: Points, tolerance: float, parameters: Array
) -> PdeSolution:
    """Refine until the controlled quantities are within the tolerance, or no more can be done."""
    probes, duration = marcher.probes(exprs), float(np.ptp(marcher.problem.span))
    planner = Planner(marcher, probes, points, parameters)
    grading, latest = planner.explore(MAX_WORK / 4)
    levels: list[Marched] = []
    found: PdeSolution | None = None
    plan, level, replanned_at, spent = MeshPlan([0.0], [grading]), 0, 0, 0.0
    while True:
        step = max(step_tolerance(tolerance) * 2.0 ** (2 - level), _TIGHTEST_STEP)
        mesh, moves = plan.meshes(level)
        sizes = latest.reached.max(axis=1)
        # Levels that all took one step between two breakpoints would share its error, and so hide it.
        settings = Settings(
            mesh, step, sizes, MAX_WORK - spent, with_balance=True, moves=moves, least_steps=1 + level // 2
        )
        try:
            latest = marcher.march(probes, points, parameters, settings)
        except BudgetError:
            if found is None:
                raise
            break
        levels.append(latest)
        level, spent = level + 1, spent + latest.work
        if len(levels) < 3:
            continue
        before, found = (
            found,
            _combined(levels[-4:], settings, exprs, marcher.problem, points, tolerance),
        )
        growth = max(latest.work / levels[-2].work, 2.0)
        budget = _budget(found)
        affordable = min(
            math.log(max(budget - spent, 1) / latest.work, growth),
            math.log2(MAX_UNKNOWNS / latest.nodes / len(latest.sizes)),
        )
        wanting = _wanting(found, before if len(levels) > 3 else None, spent, affordable)
        is_late = found.firing_error > tolerance * duration
        if affordable < 1 or not (wanting[found.controlled].any() or is_late):
            break
        if (
            level > replanned_at
            and spent < budget / 8
            and (better := _replanned(planner, plan, level, *levels[-2:]))
        ):
            (plan, level), levels = better, []
            replanned_at = level + 3
    if found.firing_error > usable_error(tolerance) * duration:
        remedy = "A trigger may only graze its level, or sit on a front. Move it, or loosen `tolerance`."
        raise SolverError("the times of the events do not settle as the mesh is refined", remedy)
    return found


def _replanned(
    planner: Planner, plan: MeshPlan, level: int, before: Marched, latest: Marched
) -> tuple[MeshPlan, int] | None:
    """A plan on which three levels cost less than the next `level` of this one, and the first of them."""
    # A jump is as sharp as its mesh, so following it ever more closely would only shorten the steps.
    fall = coarseness(latest) / (coarseness(before) or 1.0)
    if planner.marcher.scheme.may_jump:
        is_resolving = fall < _SMOOTHLY
    else:
        is_resolving = fall < _RESOLVING or len(plan.gradings) == 1
    worthwhile = latest.work > _COSTLY and is_resolving
    following = planner.following(latest.track) if worthwhile else None
    if following and len(following.gradings) > WORTH_REGRADING * len(plan.gradings):
        return following, max(round(-math.log2(coarseness(latest))) - 2, 0)
    if len(plan.gradings) > 1 or (latest.work > _COSTLY and not is_resolving):
        return None
    wanted = planner.grading(latest.track, len(plan.gradings[0].mesh().x))
    return (
        (MeshPlan([0.0], [wanted]), level - 3)
        if plan.gradings[0].shortfall(wanted) > WORTH_REGRADING
        else None
    )


def usable_error(tolerance: float) -> float:
    """A value that may be further off than this is no result."""
    return 10 * max(tolerance, DEFAULT_TOLERANCE)


def _budget(found: PdeSolution) -> float:
    """A jump converges so slowly that the whole limit of work would add little."""
    if found.is_smooth or _is_failing(found):
        return MAX_WORK
    return MAX_WORK / (2 if found.withheld[found.controlled].any() else 5)


def _is_failing(found: PdeSolution) -> bool:
    return bool(found.withheld[found.controlled].mean(axis=1).max(initial=0) > MOST_WITHHELD)


def _wanting(found: PdeSolution, before: PdeSolution | None, spent: float, affordable: float) -> Mask:
    """The values that are worth more levels, of which so many are `affordable`."""
    tolerance, errors = found.tolerance, found.relative_errors
    if spent < _CHEAP * MAX_WORK:
        return found.errors > _MARGIN * tolerance * found.printed_sizes
    is_usable = not (found.is_smooth or found.withheld[found.controlled].any())
    patience = _PATIENCE * (4 if _is_failing(found) else 1 / 4 if is_usable else 1)
    if before is None or spent < patience * MAX_WORK:
        return errors > tolerance
    # On a jump or a corner the error falls so slowly that more work would change nothing.
    foreseen = errors * (found.errors / before.errors) ** math.floor(affordable) / _BENEFIT_OF_DOUBT
    goal = np.where(errors > usable_error(tolerance), usable_error(tolerance), tolerance)
    if is_usable and ((errors > tolerance) & (foreseen >= goal))[found.controlled].any():
        return np.zeros(errors.shape, bool)  # the warning would stand, whatever the others gained
    return (errors > tolerance) & (foreseen < goal)


def _combined(
    levels: Sequence[Marched],
    finest: Settings,
    exprs: Mapping[str, Expr],
    problem: Evolution,
    points: Points,
    tolerance: float,
) -> PdeSolution:
    names = list(exprs)
    smooth = is_smooth(levels[-2].profiles, levels[-1].profiles, tolerance * levels[-1].sizes)
    # The steps damp a beam's fastest modes, so its profiles look smoother than they are.
    rings = any(n > 1 and problem.space_order(problem.residual(u)) > 2 for u, n in problem.orders.items())
    smooth &= not rings
    values, errors = limit([level.values[:, 0] for level in levels], smooth)
    accounts = [level.balance for level in levels if level.balance is not None]
    # One rule for all entries, so that they still add up.
    balance = richardson(accounts[-2], accounts[-1]) if smooth else accounts[-1]
    best, balance_errors = limit(accounts, smooth)
    balance_errors += np.abs(balance - best)
    sizes, printed = _sizes(levels[-1], values, errors, names, problem, points)
    if rings:
        is_plain = values == levels[-1].values[:, 0]
        errors = np.maximum(errors, is_plain * _DAMPED * finest.tolerance * sizes[:, None])
    elif not smooth:
        doubts = _front_doubts(levels, np.abs(points.t - problem.span[0]), points.x)
        varying = [not is_uniform(problem, expr) for expr in exprs.values()]
        errors = np.maximum(errors, np.outer(sizes * varying, doubts))
    controlled = np.isin(names, [*problem.fields.unknowns, *problem.model.defined])
    nodes, steps = levels[-1].nodes, levels[-1].steps
    return PdeSolution(
        values,
        errors,
        sizes,
        printed,
        balance,
        balance_errors,
        finest,
        nodes,
        steps,
        tolerance,
        controlled,
        *_firings(levels, smooth),
        smooth,
    )


def _sizes(
    finest: Marched, values: Array, errors: Array, names: Sequence[str], problem: Evolution, points: Points
) -> tuple[Array, Array]:
    """The `sizes` and `printed_sizes` of a solution."""
    # Where the levels disagree, as at a singular corner, a value says nothing about the quantity's size.
    trusted = np.where(errors <= 0.1 * np.abs(values), values, np.nan)
    sizes = np.nan_to_num(field_sizes(np.fmin.reduce(trusted, axis=1), np.fmax.reduce(trusted, axis=1)))
    disturbed = np.abs(np.nan_to_num(finest.values[:, 1], posinf=0, neginf=0))
    reached = dict(zip(problem.states, finest.reached, strict=True))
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
    return sizes, printed


def _firings(levels: Sequence[Marched], smooth: bool) -> tuple[list[Firing], float]:
    """The events, and the largest error of their times."""
    latest = levels[-1].firings
    alike = [run.firings for run in levels if [f.event for f in run.firings] == [f.event for f in latest]]
    if not latest and len(alike) == len(levels):
        return [], 0.0
    if len(alike) < 3 or alike[-3] is not levels[-3].firings:
        return latest, math.inf
    values, errors = limit([np.array([[f.t, *f.y] for f in run]).T for run in alike], smooth)
    found = [Firing(f.event, row[0], row[1:]) for f, row in zip(latest, values.T, strict=True)]
    return found, float(errors[:1].max(initial=0))


def _front_doubts(levels: Sequence[Marched], elapsed: Array, x: Array) -> Array:
    """For each point whose time has a profile."""
    doubts, times = np.zeros(len(x)), np.array([profile.t for profile in levels[-1].profiles])
    for i, profiles in enumerate(zip(*(level.profiles for level in levels), strict=True)):
        chosen = np.minimum(elapsed, times[-1]) == times[i]
        doubts[chosen] = front_doubts(profiles, levels[-1].sizes, x[chosen])
    return doubts
