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

from qlest.errors import SolverError
from qlest.formula.tree import Expr
from qlest.model.pde.checks import ModelError
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.march import Marched, Marcher, WorkLimitError
from qlest.model.pde.probes import Points, Probes
from qlest.model.pde.semidiscrete import Settings
from qlest.numerics.arrays import Array
from qlest.numerics.grading import Grading, graded
from qlest.numerics.radau import field_sizes

DEFAULT_TOLERANCE = 1e-4
MAX_WORK = 4e7
MAX_UNKNOWNS = 400_000
ROUGH = 1e-3  # the step tolerance of a march that only looks for the shape of the solution

_FEWEST_CELLS, _MOST_CELLS = 24, 200  # at level 0
_CELLS_PER_BEND = 3.0  # per unit of the integral of the density
_SCOUTS = 6
_WORTH_REGRADING = 2.0
_RETRIES = 2
_DISTURBANCE_SHARE = 0.1
_TIGHTEST_STEP = 1e-11
# Until this share of the work is spent, the aim has a margin, and small values get digits of their own.
_CHEAP, _MARGIN = 0.004, 0.3
_PATIENCE = 0.08  # of the work, spent before any value is given up
_BENEFIT_OF_DOUBT = 1.5

Mask = NDArray[np.bool_]


class Solution(NamedTuple):
    """`values` and their estimated `errors` are shaped (quantities, points); `sizes` has the scale of each
    quantity over the whole march, and `printed_sizes` at the points, which is less if it has died away.
    """

    values: Array
    errors: Array
    sizes: Array
    printed_sizes: Array
    balance: Array
    balance_errors: Array
    finest: Settings
    steps: int


def extrapolated(coarse: Array, fine: Array) -> Array:
    return fine + (fine - coarse) / 3


def step_tolerance(tolerance: float) -> float:
    """The estimate for a step is of lower order than the result, so it may be larger than the error."""
    return min(0.1 * tolerance**0.75, ROUGH)


class Scout:
    """Finds the grading of the mesh, for some points and parameters."""

    def __init__(self, marcher: Marcher, probes: Probes, points: Points, parameters: Array) -> None:
        self.marcher, self.task = marcher, (probes, points, parameters)
        self.joints, self._x, self._density = marcher.survey(parameters)

    def grading(self, marched: Marched | None, cells: int | None = None) -> Grading:
        x, density = self._x, self._density
        if marched:
            x = np.union1d(x, marched.x)
            density = np.maximum(np.interp(x, self._x, density), np.interp(x, marched.x, marched.density))
        wanted = _CELLS_PER_BEND * float(np.diff(x) @ density[1:])
        return graded(x, density, self.joints, cells or int(np.clip(wanted, _FEWEST_CELLS, _MOST_CELLS)))

    def explore(self, work_limit: float) -> tuple[Grading, Marched]:
        grading, sizes, failures = self.grading(None), None, 0
        for _ in range(_SCOUTS):
            try:
                marched = self.marcher.march(*self.task, Settings(grading.mesh(), ROUGH, sizes, work_limit))
            except SolverError as error:
                # A mesh that is too coarse can overshoot to where the model is not defined.
                failures += 1
                if isinstance(error, (ModelError, WorkLimitError)) or failures > _RETRIES:
                    raise
                grading = grading._replace(h=grading.h / 3)
                continue
            wanted = self.grading(marched, len(marched.x) if failures else None)
            settled = grading.shortfall(wanted) < _WORTH_REGRADING and len(wanted.mesh().x) < 1.5 * len(
                marched.x
            )
            grading, sizes = wanted, marched.sizes
            if settled:
                break
        return grading, marched


def solve(
    marcher: Marcher, exprs: Mapping[str, Expr], points: Points, tolerance: float, controlled: Sequence[bool]
) -> Solution:
    """Refine until the `controlled` quantities are within the tolerance, or no more can be done."""
    probes, parameters = marcher.probes(exprs), np.empty(0)
    scout = Scout(marcher, probes, points, parameters)
    grading, latest = scout.explore(MAX_WORK / 4)
    levels: list[Marched] = []
    found: Solution | None = None
    level, regraded_at, spent = 0, 0, 0.0
    while True:
        step = max(step_tolerance(tolerance) * 2.0 ** (2 - level), _TIGHTEST_STEP)
        settings = Settings(grading.mesh(level), step, latest.sizes, MAX_WORK - spent, with_balance=True)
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
        before, found = found, _combined(levels[-4:], settings, list(exprs), marcher.problem, points)
        growth = max(latest.work / levels[-2].work, 2.0)
        affordable = min(
            math.log(max(MAX_WORK - spent, 1) / latest.work, growth),
            math.log2(MAX_UNKNOWNS / len(latest.x) / len(latest.sizes)),
        )
        wanting = _wanting(found, before if len(levels) > 3 else None, tolerance, spent, affordable)
        if affordable < 1 or not wanting[list(controlled)].any():
            return found
        # Three levels on a better mesh of this size cost less than one more level, and gain more.
        wanted = scout.grading(latest, len(grading.mesh().x))
        if level > regraded_at and grading.shortfall(wanted) > _WORTH_REGRADING and spent < MAX_WORK / 8:
            grading, levels, regraded_at, level = wanted, [], level + 1, level - 3


def usable_error(tolerance: float) -> float:
    """A value that may be further off than this is no result."""
    return 10 * max(tolerance, DEFAULT_TOLERANCE)


def _wanting(
    found: Solution, before: Solution | None, tolerance: float, spent: float, affordable: float
) -> Mask:
    """The values that are worth more levels, of which so many are `affordable`."""
    if spent < _CHEAP * MAX_WORK:
        return found.errors > _MARGIN * tolerance * found.printed_sizes[:, None]
    errors = found.errors / found.sizes[:, None]
    if before is None or spent < _PATIENCE * MAX_WORK:
        return errors > tolerance
    # On a jump or a corner the error falls so slowly that more work would change nothing.
    foreseen = errors * (found.errors / before.errors) ** math.floor(affordable) / _BENEFIT_OF_DOUBT
    goal = np.where(errors > usable_error(tolerance), usable_error(tolerance), tolerance)
    return (errors > tolerance) & (foreseen < goal)


def _combined(
    levels: Sequence[Marched], finest: Settings, names: Sequence[str], problem: Evolution, points: Points
) -> Solution:
    values, errors = _best([level.values[:, 0] for level in levels])
    balance, balance_errors = _best([level.balance for level in levels if level.balance is not None])
    # Where the levels disagree, as at a singular corner, a value says nothing about the quantity's size.
    trusted = np.where(errors <= 0.1 * np.abs(values), values, np.nan)
    sizes = np.nan_to_num(field_sizes(np.fmin.reduce(trusted, axis=1), np.fmax.reduce(trusted, axis=1)))
    disturbed = np.abs(np.nan_to_num(levels[-1].values[:, 1], posinf=0, neginf=0))
    states = problem.states
    for i, name in enumerate(names):
        if name in states:
            sizes[i] = max(sizes[i], levels[-1].sizes[states.index(name)])
        else:
            magnitude = np.nan_to_num(np.fmax.reduce(np.abs(trusted[i])))
            sizes[i] = max(sizes[i], _DISTURBANCE_SHARE * max(magnitude, disturbed[i].max()), 1e-300)
    later = np.fmax.reduce(np.abs(values[:, points.t != problem.span[0]]), axis=1, initial=0)
    printed = np.clip(later, 1e-3 * sizes, sizes)
    printed = np.where(np.isin(names, states), printed, sizes)
    return Solution(values, errors, sizes, printed, balance, balance_errors, finest, levels[-1].steps)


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
