"""The lengths, areas and volumes of a mesh, which a scheme holds as symbols."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qlest.formula.tree import Expr, symbol
from qlest.numerics.arrays import Array, Indices
from qlest.numerics.grading import Mesh

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


def metric(method: Callable[..., Any], *args: float) -> Expr:
    """The symbol for what a method of Metrics returns."""
    return symbol("#".join(["metric", method.__name__, *map(repr, args)]))


class Metrics:
    """`power` is that of the radius in an area. On a `ring` both end nodes stand for one whole volume."""

    def __init__(self, mesh: Mesh, ring: bool) -> None:
        self.mesh, self.x, self.ring = mesh, mesh.x, ring
        self._values: dict[str | bytes, Any] = {}
        self._bounds = np.concatenate([self.x[:1], self.face(), self.x[-1:]])
        # Formulas are read just beside a node, so that a jump or a 1/x there has a side.
        self._aside = max(1e-13 * np.abs(self.x).max(), 1e-9 * self.cell().min())

    def __call__(self, name: str) -> Any:
        if name not in self._values:
            _, method, *args = name.split("#")
            self._values[name] = getattr(self, method)(*map(float, args))
        return self._values[name]

    def stencils(self, points: Array) -> tuple[Indices, Array]:
        """Those of the mesh, for the values and the slopes at these points."""
        key = points.tobytes()
        if key not in self._values:
            self._values[key] = self.mesh.stencils(points)
        return self._values[key]

    def node(self) -> Array:
        return self.beside(self.x)

    def beside(self, points: Array) -> Array:
        """The points, with those on a joint moved into the piece that they are counted to."""
        moved = np.where(np.isin(points, self.x[self.mesh.joints]), points + self._aside, points)
        return np.minimum(moved, self.x[-1] - self._aside)

    def node_above(self) -> Array:
        """The same as `node`, under a name that is left alone when that is swapped for `node_below`."""
        return self.node()

    def node_below(self) -> Array:
        below = self.node()
        below[self.mesh.joints[1:-1]] -= 2 * self._aside
        below[0] = below[-1 if self.ring else 0]
        return below

    def edge(self, end: float) -> float:
        return self.node()[-int(end)]

    def face(self) -> Array:
        return (self.x[1:] + self.x[:-1]) / 2

    def cell(self) -> Array:
        return np.diff(self.x)

    def fineness(self) -> float:
        return 1 / (len(self.x) - 1)

    def path(self) -> Array:
        """Where between two nodes a nonlinear flux is sampled."""
        return _GAUSS.reshape(2, 1, 1, 1)

    def area(self, power: float) -> Array:
        return self._bounds**power

    def measure(self, power: float) -> Array:
        """The weights of an integral."""
        return _shell(self._bounds[:-1], self._bounds[1:], power)

    def share(self, power: float) -> Array:
        """The weights of a mean."""
        return self.measure(power) / self.measure(power).sum()

    def volume(self, power: float) -> Array:
        volume = self.measure(power)
        if self.ring:
            volume[[0, -1]] = volume[0] + volume[-1]
        return volume

    def lower_part(self, power: float) -> Array:
        """The share of each volume that lies below its node."""
        part = _shell(self._bounds[:-1], self.x, power)
        part[0] = part[-1] if self.ring else 0
        return part / self.volume(power)

    def lean(self) -> Array:
        """The weight of the upper face in the slope at a node."""
        return self.lower_part(0)

    def overhang(self, end: float) -> float:
        """How far an edge lies beyond the nearest face, per distance to the next."""
        near, inner = self.cell()[[-1, -2] if end else [0, 1]]
        return near / (near + inner)

    def probe(self, point: float) -> Array:
        """The weights of the value at a point."""
        nodes, (values, _) = self.mesh.stencils(np.array([point]))
        return np.bincount(nodes[0], values[0], len(self.x)).astype(float)


def _shell(inner: Array, outer: Array, power: float) -> Array:
    """The integral of x^power, without the cancellation of a difference of powers."""
    terms = sum(inner**k * outer ** (power - k) for k in range(int(power) + 1))
    return (outer - inner) * terms / (power + 1)
