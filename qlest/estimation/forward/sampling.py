"""The mesh of the linear pass: a trajectory read at its nodes, and a better mesh where that is too coarse.

Times here are multiplied by the direction of the march, so they ascend. The pass sees the trajectory only at
the nodes, so a mesh is judged by how well the cubic through them finds one more point of it.
"""

from __future__ import annotations

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.radau import NODES

# Shares of an interval: its start, the Radau nodes, and the point that checks them.
_SHARES = np.array([0.0, NODES[0], 0.4, NODES[1], 1.0])
AT_NODES = [1, 3, 4]
_KNOWN = [0, *AT_NODES]
_MISS = np.insert(np.linalg.solve(np.vander(_SHARES[_KNOWN]).T, np.vander(_SHARES[2:3], 4)[0]), 2, -1.0)
_MOST_MERGED, _MOST_SPLIT = 3.0, 8.0
_MARGIN = 1.2  # times the intervals that are thought to be enough
_LAYER = 0.25 ** np.arange(2, 8)  # shares of an interval that holds an unresolved start
_UNRESOLVED = 0.02
_BESIDE = 0.02  # of the way between two samples; a straight line finds a zero better than that
# Beside a state's peak: errors count against this much of it while it rises from nothing, and this much
# once it has died away. A state that grows from a seed is measured against so many times its size.
_RISING, _DEAD, _GROWING = 1e-2, 1e-4, 30.0


def with_points(mesh: Array, points: Array, slack: float) -> Array:
    """The ascending `points`, and those of the mesh that lie between them by more than `slack`."""
    if len(points) < 2:
        return points
    above = points[1:-1].searchsorted(mesh) + 1
    apart = (mesh > points[above - 1] + slack) & (mesh < points[above] - slack)
    return np.sort(np.concatenate([mesh[apart], points]))


def sample_times(mesh: Array) -> Array:
    """Shaped (intervals, 5)."""
    times = mesh[:-1, None] + (mesh[1:] - mesh[:-1])[:, None] * _SHARES
    times[:, -1] = mesh[1:]
    return times


def roughness(y: Array, noise: Array) -> Array:
    """The cubic's relative error on each interval, from y at the `sample_times`. No state counts as smaller
    than its `noise`.
    """
    here = np.abs(y).max(axis=1)
    still_to_come = np.maximum.accumulate(here[::-1])[::-1]
    peaks, seeds = still_to_come[0], np.abs(y[0, 0])
    least = np.where(seeds > 0, np.minimum(_RISING * peaks, seeds), _RISING * peaks)
    sizes = np.minimum(np.maximum(_GROWING * here, least), still_to_come)
    return (np.abs(_MISS @ y) / np.maximum(sizes, np.maximum(_DEAD * least / _RISING, noise))).max(axis=1)


def wanted_intervals(rough: Array, target: float) -> Array:
    """In place of each one."""
    return np.clip(_MARGIN * (rough / target) ** 0.25, 1 / _MOST_MERGED, _MOST_SPLIT)


def remeshed(mesh: Array, rough: Array, target: float, kept: Array, restarts: Array) -> Array:
    """A mesh that spreads the error evenly. `kept` are points of the old one that stay. At the `restarts`
    among them a transient may begin, whose width no even division would find soon.
    """
    passed = np.append(0, np.cumsum(wanted_intervals(rough, target)))
    marks = passed[mesh.searchsorted(kept)]
    joints = np.append(0, np.cumsum(np.ceil(marks[1:] - marks[:-1]).astype(int)))
    finer = np.interp(np.interp(np.arange(joints[-1] + 1), joints, marks), passed, mesh)
    first = mesh.searchsorted(restarts[restarts < mesh[-1]])
    first = first[rough[first] > _UNRESOLVED]
    layers = mesh[first, None] + (mesh[first + 1] - mesh[first])[:, None] * _LAYER
    return np.union1d(finer, layers) if len(first) else finer


def about_zeros(times: Array, values: Array) -> Array:
    """Points close on either side of where functions change sign, from their values at the `sample_times`."""
    before, after = values[..., :-1], values[..., 1:]
    function, interval, i = np.nonzero(before * after < 0)
    share = before[function, interval, i] / (before - after)[function, interval, i]
    start, width = times[interval, i], times[interval, i + 1] - times[interval, i]
    return (start + (share + np.array([[-_BESIDE], [_BESIDE]])) * width).ravel()
