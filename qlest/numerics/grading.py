"""Families of graded meshes, in which each level halves the cells of one smooth map, and interpolation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import Array, Indices

_LEAST_CELLS = 3  # between two joints, for a cubic
_GRADATION = 0.3  # how much longer a cell may be than its neighbour, at level 0
_EVEN_SHARE = 0.5  # nodes spread evenly, per node that follows the curvature
_SHORTEST = 1e-8  # of the domain


class Mesh(NamedTuple):
    """Ascending nodes, and the indices of the `joints`: both ends, and each jump of the model's formulas."""

    x: Array
    joints: Indices

    def stencils(self, points: Array, width: int = 4, order: int = 1) -> tuple[Indices, Array]:
        """For each point, the `width` nearest nodes on its own side of every joint, shaped (points, width);
        and their weights in the value there and in each derivative up to the `order`.

        A point on a joint belongs to the piece above it.
        """
        piece = self.x[self.joints[1:-1]].searchsorted(points, side="right")
        # The offset settles a tie the same way whatever the rounding.
        first = np.floor(np.interp(points, self.x, np.arange(len(self.x))) - width / 2 + 1.001).astype(int)
        nodes = first.clip(self.joints[piece], self.joints[piece + 1] - width + 1)[:, None] + np.arange(width)
        x, weights = self.x[nodes], np.zeros((order + 1, *nodes.shape))
        weights[0] = 1
        for shift in range(1, width):  # Lagrange's products, a factor at a time
            other = x[:, (np.arange(width) + shift) % width]
            raised = np.arange(1, order + 1)[:, None, None] * weights[:-1]
            weights *= points[:, None] - other
            weights[1:] += raised
            weights /= x - other
        return nodes, weights


class Grading(NamedTuple):
    """The wanted length `h` of a cell, linear between the points `x`, which include the `joints`."""

    x: Array
    h: Array
    joints: Array

    def mesh(self, level: int = 0, least_cells: int = _LEAST_CELLS) -> Mesh:
        """With at least so many cells between two joints at level 0. Each further level halves them."""
        x, h = self.x, self.h
        # With the length linear between points, the count of cells is a logarithm.
        growth = np.log(h[1:] / h[:-1])
        growth[np.abs(growth) < 1e-12] = 1e-12
        passed = np.append(0, np.cumsum((x[1:] - x[:-1]) / h[:-1] * growth / np.expm1(growth)))
        marks = passed[x.searchsorted(self.joints)]
        cells = np.maximum(np.ceil(marks[1:] - marks[:-1] - 1e-6), least_cells).astype(int) * 2**level
        joints = np.append(0, np.cumsum(cells))
        wanted = np.interp(np.arange(joints[-1] + 1), joints, marks)
        i = passed[1:-1].searchsorted(wanted, side="right")
        share = (wanted - passed[i]) / np.maximum(passed[i + 1] - passed[i], 1e-300)
        nodes = x[i] + (x[i + 1] - x[i]) * np.expm1(share * growth[i]) / np.expm1(growth[i])
        nodes[joints] = self.joints
        return Mesh(nodes, joints)

    def gradual(self, growth: float, least: Array | float) -> Grading:
        """Shortened until the length grows by at most `growth` times the distance, but not below `least`."""
        h, ramp = np.maximum(self.h, least), growth * self.x
        h = np.minimum(h, np.maximum(np.minimum.accumulate(h - ramp) + ramp, least))
        h = np.minimum(h, np.maximum(np.minimum.accumulate((h + ramp)[::-1])[::-1] - ramp, least))
        return self._replace(h=h)

    def shortfall(self, wanted: Grading) -> float:
        """How many times too long the worst cell is, beside `wanted` at the same number of cells."""
        ratio = np.interp(wanted.x, self.x, self.h) / wanted.h
        return float(ratio.max() * len(self.mesh().x) / len(wanted.mesh().x))


def even(joints: Array, cells: int) -> Grading:
    """About so many cells of one length."""
    return Grading(joints, np.full(len(joints), (joints[-1] - joints[0]) / cells), joints)


def graded(x: Array, density: Array, joints: Array, cells: int) -> Grading:
    """About so many cells, a part of them in proportion to the `density` at the points `x`."""
    length, points = joints[-1] - joints[0], np.union1d(x, joints)
    density = np.interp(points, x, density)
    total = float(np.diff(points) @ (density[1:] + density[:-1])) / 2
    spread = max(_EVEN_SHARE * total, 1.0)
    h = (total + spread) / cells / (density + spread / length)
    gaps, at = np.diff(joints) / _LEAST_CELLS, np.searchsorted(points, joints)
    h[at] = np.minimum(h[at], at_nodes(gaps))
    shortest = max(_SHORTEST * length, 1e-11 * np.abs(joints).max())
    return Grading(points, h, joints).gradual(_GRADATION, shortest)


def halved(nodes: Array) -> Array:
    """With a node in the middle of every cell."""
    finer = np.empty(2 * len(nodes) - 1)
    finer[::2], finer[1::2] = nodes, (nodes[:-1] + nodes[1:]) / 2
    return finer


def at_nodes(h: Array) -> Array:
    """From a length for each cell, the shorter of those beside each node."""
    return np.minimum(np.append(h, np.inf), np.append(np.inf, h))


def curvature(x: Array, values: Array) -> Array:
    """|u''| at the nodes, along the last axis. Its root is the density that evens out the error."""
    slopes = (values[..., 1:] - values[..., :-1]) / (x[1:] - x[:-1])
    bends = np.empty(values.shape)
    bends[..., 1:-1] = np.abs(slopes[..., 1:] - slopes[..., :-1]) * (2 / (x[2:] - x[:-2]))
    bends[..., 0], bends[..., -1] = bends[..., 1], bends[..., -2]
    return bends
