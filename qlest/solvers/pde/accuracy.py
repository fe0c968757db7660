"""The limit of the marches on a family of meshes, and a bound on its error.

Where the profiles are smooth, the error goes as h^2 and Richardson's rule removes it (Richardson and Gaunt
1927). Beside a jump or a corner it goes as h at best, and wavers as the front passes the nodes, so that two
meshes may agree by chance. A rule is then used only where four levels bear it out, and no value is
trusted while the place of a front near it is in doubt.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.refinement import estimated, richardson
from qlest.solvers.pde.probes import Profile

_SMOOTH = 0.38  # of the largest second difference a level before: 1/4 if smooth, 1/2 at a corner
_FRONT = 0.1  # of a field's size
_ROUGH_GAIN = 3  # the most that a level is taken to divide the error by, beside a front
_STEADY = 0.15  # how far the fall of the gaps may be from that of their order
_COLLAPSE = 100  # a gap that falls more times than this is in the tail of a front, and no accident


def _gap(coarse: Array, fine: Array) -> Array:
    return np.nan_to_num(np.abs(fine - coarse), posinf=0)


def limit(levels: Sequence[Array], smooth: bool) -> tuple[Array, Array]:
    """Values and errors, from three or four levels. Each has a row for each quantity."""
    values, errors = np.empty((2, *levels[-1].shape))
    for i, rows in enumerate(zip(*levels, strict=True)):
        values[i], errors[i] = _limit(rows, smooth)
    return values, errors


def _limit(levels: Sequence[Array], smooth: bool) -> tuple[Array, Array]:
    values, errors = levels[-1], _of_finest(levels, smooth)
    for gain in (4,) if smooth else (4, 2):
        rules = [richardson(*pair, gain) for pair in pairwise(levels)]
        bound = _of_smooth_rule(levels, rules) if smooth else _of_rule(levels, rules, gain)
        values, errors = np.where(bound <= errors, rules[-1], values), np.fmin(bound, errors)
    known = np.isfinite(values) & np.isfinite(levels[-2]) & np.isfinite(levels[-3])
    return np.where(np.isfinite(values), values, np.nan), np.where(known, errors, np.nan)


def _of_finest(levels: Sequence[Array], smooth: bool) -> Array:
    before, last = np.diff(levels[-3:], axis=0)
    if smooth:  # ahead of a steep front, levels converge faster than any power
        return np.maximum(2 * np.abs(last), estimated(levels, _gap, 16).errors)
    swinging = np.maximum(np.abs(last), np.abs(before) / _ROUGH_GAIN)
    errors = np.where(before * last > 0, estimated(levels, _gap, _ROUGH_GAIN).errors, swinging)
    return np.minimum(errors, _COLLAPSE * np.abs(last))


def _of_smooth_rule(levels: Sequence[Array], rules: Sequence[Array]) -> Array:
    before, last = np.diff(levels[-3:], axis=0)
    change = _gap(*rules[-2:])
    if len(rules) == 2:
        # The change is the error if the true order is one, and less than that if it is lower.
        slow = estimated(levels, _gap, 30).errors
        return np.maximum(np.where(slow > 1.5 * np.abs(last), slow, change), np.abs(last) / 30)
    # The change measures the error of the rule before. Half of the gain seen so far is counted on.
    gain = np.fmin(np.fmax(_gap(*rules[:2]) / change, 3), 9)
    return estimated(rules, _gap, 20).errors * np.where(np.abs(before / last - 4) < 1, 2 / (gain - 1), 1)


def _of_rule(levels: Sequence[Array], rules: Sequence[Array], gain: int) -> Array:
    """Infinite, unless the gaps have twice fallen by about the gain."""
    gaps = np.diff(levels, axis=0)
    steady = (np.abs(gaps[:-1] / gaps[1:] / gain - 1) < _STEADY).sum(axis=0) == 2
    changes = np.abs(np.diff(rules, axis=0))
    errors = np.maximum(1.5 * np.maximum(changes[-1], changes[0] / 2), np.abs(gaps[-1]) / (gain - 1) / 16)
    return np.where(steady, errors, np.inf)


def is_smooth(coarse: Sequence[Profile], fine: Sequence[Profile], nil: Array) -> bool:
    """Whether two levels show no jump or corner, except at the joints. Below `nil` a field's do not count."""
    for pair in zip(coarse, fine, strict=True):
        before, after = (np.abs(np.diff(_rises(profile))).max(axis=1) for profile in pair)
        if (after > np.maximum(_SMOOTH * before, nil)).any():
            return False
    return True


def _rises(profile: Profile) -> Array:
    """Across each cell. Beside a joint, where a field may jump for good, the next cell's stands in."""
    rises, joints = np.diff(profile.values), profile.mesh.joints[1:-1]
    rises[:, joints], rises[:, joints - 1] = rises[:, joints + 1], rises[:, joints - 2]
    return rises


def front_doubts(levels: Sequence[Profile], sizes: Array, x: Array) -> Array:
    """For each x, the share of its size by which a field would change if a front were as far off as it may
    be. That distance is the error of the area under the profile, over its height.
    """
    nodes, doubts = levels[-1].mesh.x, np.zeros(len(x))

    def area(coarse: Array, fine: Array) -> Array:
        return np.abs(fine - coarse)[:, 1:] @ np.diff(nodes) / sizes

    curves = [np.array([np.interp(nodes, p.mesh.x, field) for field in p.values]) for p in levels[-3:]]
    climbs = np.abs(_rises(levels[-1])).cumsum(axis=1) / sizes[:, None]
    for reach, climb in zip(estimated(curves, area, 4).errors, climbs, strict=True):
        low, high = np.interp([x - reach, x + reach], nodes, np.append(0, climb))
        doubts = np.fmax(doubts, np.where(high - low > _FRONT, high - low, 0))
    return doubts
