"""Differences and interpolation along one axis of a grid.

An unknown has a slot for its value at each node, and before and after those one for its slope at each
end. The slope does the work of the textbook's ghost node, and gives the same numbers, but no formula is
ever evaluated outside the domain.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.grading import Mesh
from qlest.numerics.linear import sparse_rows

# The nodes; the faces of their cells, which are the midpoints and the two ends; or one end.
Site = Literal["nodes", "faces", 0, 1]


@dataclass(frozen=True, eq=False)
class Axis:
    """No interpolation reaches across the `breaks`, which are nodes. At a `singular` end the equation is
    taken in the middle of the half cell.
    """

    nodes: Array
    breaks: Array
    singular: tuple[bool, bool] = (False, False)

    @property
    def slots(self) -> int:
        return len(self.nodes) + 2

    @cached_property
    def faces(self) -> Array:
        return np.r_[self.nodes[0], (self.nodes[1:] + self.nodes[:-1]) / 2, self.nodes[-1]]

    @cached_property
    def slot_sizes(self) -> Array:
        """What each slot holds when the values vary by 1 from node to node."""
        steps = np.diff(self.nodes)
        return np.r_[1 / steps[0], np.ones(len(self.nodes)), 1 / steps[-1]]

    def cells(self, site: Site) -> tuple[Array, Array, Array]:
        """The lower edge, the point and the upper edge of what each place of a site stands for."""
        if site == "faces":
            return np.r_[self.nodes[0], self.nodes], self.faces, np.r_[self.nodes, self.nodes[-1]]
        if site != "nodes":
            return (self.nodes[[-site]],) * 3
        low, points, high = self.faces[:-1], self.nodes.copy(), self.faces[1:]
        for i in -np.flatnonzero(self.singular):
            points[i] = (low[i] + high[i]) / 2
        return low, points, high

    def operator(self, site: Site, order: int) -> Any:
        """From the slots to a derivative at the places of a site."""
        return self._operators[site, order]

    @cached_property
    def _operators(self) -> dict[tuple[Site, int], Any]:
        count, steps = len(self.nodes), np.diff(self.nodes)
        pairs = np.arange(count + 1)[:, None] + np.arange(2)
        means = np.vstack([(0, 1), np.full((count - 1, 2), 0.5), (1, 0)])
        slopes = sparse_rows(pairs, np.vstack([(1, 0), np.outer(1 / steps, (-1, 1)), (0, 1)]), self.slots)
        # The slope at a node lies between those at the faces of its cell.
        share = (self.cells("nodes")[1] - self.faces[:-1]) / np.diff(self.faces)
        at_nodes = (
            sparse_rows(pairs[:-1, 1:], 1.0, self.slots),
            sparse_rows(pairs[:-1], np.c_[1 - share, share], count + 1) @ slopes,
            self.divergence(0) @ slopes,
        )
        found: dict[tuple[Site, int], Any] = {("nodes", order): at for order, at in enumerate(at_nodes)}
        found |= {("faces", 0): sparse_rows(pairs, means, self.slots), ("faces", 1): slopes}
        for order, matrix in enumerate((at_nodes[0], slopes, at_nodes[2])):
            found |= {(0, order): matrix[:1], (1, order): matrix[-1:]}
        return found

    def divergence(self, power: int) -> Any:
        """From a flux at the faces to its net outflow from each cell, per volume."""
        areas, volumes = self.faces**power, np.diff(self.faces ** (power + 1)) / (power + 1)
        pairs = np.arange(len(self.nodes))[:, None] + np.arange(2)
        return sparse_rows(pairs, np.c_[-areas[:-1], areas[1:]] / volumes[:, None], len(self.faces))

    @cached_property
    def closure(self) -> Any:
        """For each end, its slope less that of the parabola through the three nearest values."""
        nodes, weights = Mesh(self.nodes, self.mesh.joints[[0, -1]]).stencils(self.nodes[[0, -1]], 3)
        return sparse_rows(np.c_[[0, self.slots - 1], nodes + 1], np.c_[np.ones(2), -weights[1]], self.slots)

    @cached_property
    def mesh(self) -> Mesh:
        """The nodes, with the breaks as joints."""
        return Mesh(self.nodes, np.r_[0, self.nodes.searchsorted(self.breaks), len(self.nodes) - 1])

    def interpolation(self, points: Array, order: int, width: int) -> Any:
        """From the values at the nodes to a derivative at the points, by polynomials of `width` nodes."""
        width = min(width, int(np.diff(self.mesh.joints).min()) + 1)
        nodes, weights = self.mesh.stencils(points, width, order)
        return sparse_rows(nodes, weights[order] if order < width else np.nan, len(self.nodes))
