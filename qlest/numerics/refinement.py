"""Refine, compare, and bound the error: the driver of every solver that confirms its own answer.

If the gaps between successive levels fall by a steady ratio r, the last level is off by gap * r/(1 - r)
(Roache 1994, J. Fluids Eng. 116). One gap proves nothing, since two levels can agree by chance. So the
bound also needs the gap before it, or else an estimate that each level makes of its own error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array

Level = TypeVar("Level")
Values = TypeVar("Values", float, Array)

_SAFETY = 1.5  # on the sum of the gaps still to come
_SLOWEST = 0.85  # gaps that fall more slowly than this, or grow, are taken for rounding at this ratio


@dataclass(frozen=True)
class Estimate(Generic[Level]):
    """`errors` bound those of the last of the `levels`, in the shape and the units of the gaps."""

    levels: Sequence[Level]
    errors: Array

    @property
    def error(self) -> float:
        """The largest of the errors."""
        return float(self.errors.max(initial=0))


class UnsettledError(SolverError, Generic[Level]):
    """The levels ran out first. `latest` is the last estimate, and `best` the one with the least error."""

    def __init__(self, best: Estimate[Level], latest: Estimate[Level]) -> None:
        super().__init__("the solution keeps changing as it is refined", "Loosen `tolerance`.")
        self.best, self.latest = best, latest


def refine(
    levels: Sequence[Level],
    finer: Callable[[Estimate[Level]], Sequence[Level] | None],
    compare: Callable[[Level, Level], Array | float],
    tolerance: float,
    gain: float,
    acceptable: float = 0.0,
    own_error: Callable[[Level], float] | None = None,
    max_rounds: int = 60,
) -> Estimate[Level]:
    """From the first `levels`, coarsest first, go on until every error is within the tolerance.

    `finer(estimate)` solves once more and gives the levels to judge next: `[*estimate.levels, new]`, a
    fresh set on an adapted mesh, or None if no more can be afforded. The last three are kept.
    `compare(coarse, fine)` gives their gaps, relative to the solution's size. `gain` is the most that
    one level can plausibly divide the error by. Two levels are judged only with `own_error(level)`.

    If the error stops falling, the levels run out or `finer` fails, an `acceptable` error will do.
    Otherwise that failure is raised, or UnsettledError.
    """
    best = latest = estimated(levels, compare, gain, own_error)
    for _ in range(max_rounds):
        if latest.error <= tolerance:
            break
        try:
            found = finer(latest)
        except SolverError:
            if best.error <= acceptable:
                break
            raise
        if found is None:
            break
        latest = estimated(found, compare, gain, own_error)
        has_stalled = best.error <= acceptable and best.error / 2 < latest.error < math.inf
        best = latest if latest.error <= best.error else best
        if has_stalled:
            break
    if best.error <= max(tolerance, acceptable):
        return best
    raise UnsettledError(best, latest)


def estimated(
    levels: Sequence[Level],
    compare: Callable[[Level, Level], Array | float],
    gain: float,
    own_error: Callable[[Level], float] | None = None,
) -> Estimate[Level]:
    """The verdict of `refine` on one set of levels. With too little evidence, the errors are infinite."""
    levels = levels[-3:]
    gaps = [np.asarray(compare(coarse, fine), float) for coarse, fine in pairwise(levels)]
    with np.errstate(all="ignore"):
        if len(gaps) == 2:
            before, gap = gaps
            least = before / gain
            # One entry's gap may have been small by chance, so a slow fall must show in the largest too.
            ratio = np.fmin(gap / before, gap.max(initial=0) / before.max(initial=0))
        elif gaps and own_error:
            coarse, least = (np.asarray(own_error(level)) for level in levels)
            gap, ratio = gaps[0], least / coarse
        else:
            return Estimate(levels, np.full(gaps[0].shape if gaps else (), np.inf))
        ratio = np.minimum(np.fmax(ratio, 0), _SLOWEST)
        errors = np.maximum(gap, least) * np.maximum(_SAFETY * ratio / (1 - ratio), 1.0)
    return Estimate(levels, np.where(np.isnan(errors), np.inf, errors))


def richardson(coarse: Values, fine: Values, gain: float = 4.0) -> Values:
    """The limit of two levels whose errors are in the ratio `gain`: 4 for second order and half the step."""
    return fine + (fine - coarse) / (gain - 1)
