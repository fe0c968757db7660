"""y' = f(x, y, p) with g(y(points), p) = 0, by collocation on one mesh and Newton's method.

On each interval of width h, with increments Z at the stages:

    Z = h f(x + c h, y + a Z, p)        y_next = y + b Z

Newton's method on these is quasilinearization (Bellman and Kalaba 1965). The linearised stage equations are
eliminated on all intervals at once, which leaves y_next = G y + r (Ascher, Mattheij and Russell 1995,
Numerical Solution of Boundary Value Problems for Ordinary Differential Equations, 5.3 and 5.4).

Free parameters, and the share that a condition takes from each of its earlier points, are carried along the
mesh as constant extra states. Every condition then sits at one point, and the matrix is always banded.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array, Indices, Mask
from qlest.numerics.linear import Band, singular
from qlest.numerics.newton import newton
from qlest.solvers.bvp.curve import STAGES, Curve
from qlest.solvers.bvp.mesh import mesh_limit, most_intervals
from qlest.solvers.bvp.problem import BoundaryProblem

# A state smaller than this share of what feeds it is rounding noise, and is judged on that scale.
_NOISE_SHARE = 1e-6


class Collocation:
    """The equations on the mesh of `start`. A vector of unknowns holds the nodes, the increments and
    the free parameters. `factors` are the last that were made.
    """

    factors: Factors

    def __init__(self, problem: BoundaryProblem, start: Curve) -> None:
        self.problem, self.start, self.free = problem, start, list(problem.free)
        self.intervals, _, self.n = start.increments.shape
        if self.intervals > (most := most_intervals(problem)):
            raise mesh_limit(start.mesh, f"more than {most} intervals would be needed")
        self.widths = (start.mesh[1:] - start.mesh[:-1])[:, None, None]
        self.stages = start.mesh[:-1, None] + self.widths[:, 0] * start.scheme.c
        self.point_nodes = np.abs(start.mesh[:, None] - problem.points).argmin(axis=0)
        self.cuts = start.nodes.size, start.nodes.size + start.increments.size
        self.layout = _layout(problem, self.point_nodes, self.intervals)
        self.floors = np.zeros(self.n)
        self.factorisations = 0
        if problem.divisors:
            signs = np.sign(problem.divisors(self.stages, start.at_stages, start.parameters))
            self.sides = np.trunc(signs.mean(axis=(1, 2), keepdims=True))  # 0 for one that has no one sign

    def vector(self, curve: Curve) -> Array:
        """The unknowns of a curve on this mesh."""
        return np.concatenate([curve.nodes.ravel(), curve.increments.ravel(), curve.parameters[self.free]])

    def curve(self, vector: Array) -> Curve:
        """The inverse of `vector`."""
        parameters = self.start.parameters
        if self.free:
            parameters = parameters.copy()
            parameters[self.free] = vector[self.cuts[1] :]
        nodes = vector[: self.cuts[0]].reshape(-1, self.n)
        increments = vector[self.cuts[0] : self.cuts[1]].reshape(-1, STAGES, self.n)
        return Curve(self.start.scheme, self.start.mesh, nodes, increments, parameters)

    def state_sizes(self, nodes: Array) -> Array:
        """What each state is measured against; never zero."""
        sizes = np.maximum(np.abs(nodes).max(axis=0), self.floors)
        return sizes if sizes.all() else np.where(sizes > 0, sizes, sizes.max() * _NOISE_SHARE or 1e-150)

    def sizes(self, vector: Array) -> Array:
        """What each unknown is measured against."""
        sizes, states = np.empty(len(vector)), self.state_sizes(vector[: self.cuts[0]].reshape(-1, self.n))
        sizes[: self.cuts[1]].reshape(-1, self.n)[:] = np.maximum(states, _NOISE_SHARE * self.start.peaks)
        if self.free:
            sizes[self.cuts[1] :] = np.maximum(np.abs(vector[self.cuts[1] :]), self.factors.free_floors)
        return sizes

    def residual(self, vector: Array) -> Array:
        """The stage equations, then continuity, then the conditions."""
        curve = self.curve(vector)
        point = self.stages, curve.at_stages, curve.parameters
        if self.problem.divisors and (self.problem.divisors(*point) * self.sides < 0).any():
            return np.full(len(vector), np.nan)
        stages = curve.increments - self.widths * self.problem.rates(*point).transpose(1, 2, 0)
        gaps = curve.nodes[:-1] + curve.scheme.b @ curve.increments - curve.nodes[1:]
        misses, _ = self.problem.misses(curve.nodes[self.point_nodes].ravel(), curve.parameters)
        return np.concatenate([stages.ravel(), gaps.ravel(), misses])

    def factor(self, vector: Array, disturbance: Array | None = None) -> Factors:
        """Linearise and factor. A `disturbance` multiplies the Jacobian of the rates."""
        curve, problem = self.curve(vector), self.problem
        jacobian = problem.jacobian(self.stages, curve.at_stages, curve.parameters).transpose(2, 3, 0, 1)
        jacobian = jacobian * self.widths[..., None]
        if disturbance is not None:
            jacobian *= disturbance
        if not np.isfinite(jacobian.sum()):  # as for sqrt(y) at y = 0; Newton's method can do without those
            jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)
        _, of_conditions = problem.misses(curve.nodes[self.point_nodes].ravel(), curve.parameters)
        self._set_floors(jacobian[..., : self.n], curve.peaks)
        self.factorisations += 1
        self.factors = Factors(self, jacobian, of_conditions, self.state_sizes(curve.nodes))
        return self.factors

    def _set_floors(self, jacobian: Array, peaks: Array) -> None:
        coupling = np.abs(jacobian).sum(axis=(0, 1)) / STAGES
        fed = coupling @ peaks / (1 + coupling.diagonal())
        self.floors = _NOISE_SHARE * np.minimum(fed, peaks.max())
        for state, derivative in self.problem.chains:
            size = max(_NOISE_SHARE * peaks[state], self.floors[state]) / self.problem.length
            self.floors[derivative] = max(self.floors[derivative], size)

    def full_step(self, curve: Curve) -> Curve:
        """One undamped Newton step, come what may."""
        vector = self.vector(curve)
        return self.curve(vector - self.factor(vector)(self.residual(vector)))

    def solve(self, tolerance: float, max_iterations: int = 40, least_damping: float = 1e-4) -> Curve:
        """Quasilinearization from `start`."""
        vector = self.vector(self.start)
        if not self.problem.linear:
            root = newton(
                self.residual, self.factor, vector, self.sizes, tolerance, max_iterations, least_damping
            )
            return self.curve(root.x)
        solve = self.factor(vector)
        for _ in range(2):  # the second pass removes the rounding that a distant start leaves
            vector = vector - solve(self.residual(vector))
        if not np.isfinite(vector).all():
            raise SolverError(
                "the solution is not finite", "Check the equations for values that are not defined."
            )
        return self.curve(vector)


class _PointRows(NamedTuple):
    """A row for each `condition` at each of its points, in the order of the mesh.

    The row `is_last` of its condition, and adds up the shares; or else it defines one. `links` says so, in
    a column for each unknown at a node: the states, the free parameters, then the shares.
    """

    condition: Indices
    point: Indices
    is_last: Mask
    links: Array


@lru_cache(maxsize=8)
def _point_rows(problem: BoundaryProblem) -> _PointRows:
    involved = problem.involved.copy()
    involved[~involved.any(axis=1), 0] = True  # a condition on the parameters alone
    order = np.argsort(problem.points)
    place, condition = np.nonzero(involved.T[order])
    last = {each: row for row, each in enumerate(condition.tolist())}
    earlier = [row for row, each in enumerate(condition.tolist()) if row != last[each]]
    links = np.zeros((len(condition),) * 2)
    for share, row in enumerate(earlier, len(involved)):
        links[row, share], links[last[condition[row]], share] = -1, 1
    return _PointRows(condition, order[place], links.min(axis=1) == 0, links)


class _Layout(NamedTuple):
    """Where everything goes in the banded matrix, whose rows and columns follow the mesh."""

    points: _PointRows
    condition_rows: Indices  # of those that are the last of their conditions
    gap_rows: Indices  # (intervals, unknowns at a node)
    band: Band  # takes each interval's block, its -1s for the next node, and then the points' rows


def _layout(problem: BoundaryProblem, point_nodes: Indices, intervals: int) -> _Layout:
    points = _point_rows(problem)
    width, nodes = len(points.links), point_nodes[points.point]
    across = np.arange(width)
    columns = np.arange(intervals * width).reshape(intervals, width)
    gap_rows = columns + nodes.searchsorted(np.arange(intervals), side="right")[:, None]
    point_rows = nodes * width + across
    rows = gap_rows.repeat(width), gap_rows.ravel(), point_rows.repeat(width)
    blocks, at_points = columns.repeat(width, axis=0), nodes[:, None] * width + across
    places = (
        np.concatenate(rows),
        np.concatenate([blocks.ravel(), columns.ravel() + width, at_points.ravel()]),
    )
    return _Layout(points, point_rows[points.is_last], gap_rows, Band(*places, (intervals + 1) * width))


class Factors:
    """The linearised equations, factored; a call solves them. Inside, a state is in units of its `scale`."""

    def __init__(self, equations: Collocation, jacobian: Array, of_conditions: Array, sizes: Array) -> None:
        n, intervals, scheme, free = equations.n, equations.intervals, equations.start.scheme, equations.free
        self.start, self.layout, self.scale = equations.start, equations.layout, sizes / sizes.max()
        jacobian = jacobian / self.scale[:, None]
        by_state = jacobian[..., :n] * self.scale
        self.by_parameter = jacobian[..., n:].reshape(intervals, STAGES * n, -1)
        stage_matrix = (by_state[:, :, :, None, :] * -scheme.a[:, None, :, None]).reshape(intervals, -1)
        stage_matrix[:, :: STAGES * n + 1] += 1
        try:
            self.inverse = np.linalg.inv(stage_matrix.reshape(intervals, STAGES * n, STAGES * n))
        except np.linalg.LinAlgError:
            raise singular() from None
        driving, cut = by_state.reshape(intervals, STAGES * n, n), n * len(equations.point_nodes)
        at_points = of_conditions[:, :cut].reshape(len(of_conditions), -1, n) * self.scale
        self.conditions_by_parameter = of_conditions[:, cut:]
        # A free parameter is in units of the change that moves the curves by their own size.
        reach = np.abs(self.by_parameter[:, :, free]).sum(axis=0).max(axis=0)
        self.free_scale = 1 / np.where(reach > 0, reach, 1.0)
        self.free_floors = _NOISE_SHARE * sizes.max() * self.free_scale
        by_free = self.conditions_by_parameter[:, free] * self.free_scale
        self.row_sizes = np.abs(at_points).max(axis=(1, 2), initial=0)
        if free:
            driving = np.concatenate([driving, self.by_parameter[:, :, free] * self.free_scale], axis=2)
            self.row_sizes = np.maximum(self.row_sizes, np.abs(by_free).max(axis=1))
        if not self.row_sizes.min() > 0:
            raise singular()
        self.stage_gains = self.inverse @ driving
        transfer = (scheme.b @ self.stage_gains.reshape(intervals, STAGES, -1)).reshape(intervals, n, -1)
        self.banded = self.layout.band.factor(self._entries(transfer, at_points, by_free))

    def _entries(self, transfer: Array, at_points: Array, by_free: Array) -> Array:
        (intervals, n, known), (condition, point, is_last, links) = transfer.shape, self.layout.points
        blocks = np.zeros((intervals, *links.shape))
        blocks[:, :n, :known] = transfer
        blocks.reshape(intervals, -1)[:, :: len(links) + 1] += 1
        rows = links.copy()
        rows[:, :n], rows[:, n:known] = at_points[condition, point], by_free[condition] * is_last[:, None]
        rows[:, :known] /= self.row_sizes[condition, None]
        return np.concatenate([blocks.ravel(), np.full(intervals * len(links), -1.0), rows.ravel()])

    def _solve(self, stages: Array, gaps: Array | float, conditions: Array) -> tuple[Array, Array, Array]:
        """Changes of the nodes, increments and free parameters, for scaled right-hand sides with a
        last axis of cases.
        """
        points, condition_rows, gap_rows, band = self.layout
        (intervals, _, known), n, cases = self.stage_gains.shape, len(self.scale), conditions.shape[1]
        local = self.inverse @ stages
        right = np.zeros((band.size, cases), order="F")
        rises = self.start.scheme.b @ local.reshape(intervals, STAGES, -1)
        right[gap_rows[:, :n]] = gaps - rises.reshape(intervals, n, cases)
        right[condition_rows] = (conditions / self.row_sizes[:, None])[points.condition[points.is_last]]
        found = self.banded(right).reshape(intervals + 1, len(right) // (intervals + 1), cases)
        increments = (local + self.stage_gains @ found[:-1, :known]).reshape(intervals, STAGES, n, cases)
        scale = self.scale[:, None]
        return found[:, :n] * scale, increments * scale, found[0, n:known] * self.free_scale[:, None]

    def __call__(self, right: Array) -> Array:
        intervals, n = len(self.inverse), len(self.scale)
        cut = intervals * n * (STAGES + 1)
        scaled = right[:cut].reshape(-1, n) / self.scale
        stages, gaps = scaled[: intervals * STAGES], scaled[intervals * STAGES :, :, None]
        changes = self._solve(stages.reshape(intervals, -1, 1), gaps, right[cut:, None])
        return np.concatenate([part.ravel() for part in changes])

    def sensitivities(self) -> Curve:
        """The derivatives of the curves by each parameter, along a last axis. None may be free."""
        nodes, increments, _ = self._solve(self.by_parameter, 0.0, -self.conditions_by_parameter)
        return replace(self.start, nodes=nodes, increments=increments)

    def amplification(self) -> Array:
        """How strongly the curves respond: to a change in a condition, and to a smooth push on every rate."""
        count, intervals, n, mesh = len(self.row_sizes), len(self.inverse), len(self.scale), self.start.mesh
        shares = (mesh[1:] - mesh[:-1]) / (mesh[-1] - mesh[0])
        push = np.zeros((intervals, STAGES, n, count + 1))
        push[..., -1] = (shares * np.exp(shares.cumsum()))[:, None, None] * irregular(n)
        nodes, _, _ = self._solve(
            push.reshape(intervals, STAGES * n, -1), 0.0, np.eye(count, count + 1) * self.row_sizes[:, None]
        )
        responses = (np.abs(nodes).max(axis=0) / self.scale[:, None]).max(axis=0)
        return np.array([responses[:-1].max(), responses[-1]])


def irregular(count: int) -> Array:
    """Fixed numbers between 1 and 3, in no pattern that a model could share."""
    return 2 + np.sin(np.arange(1.0, count + 1) ** 2)
