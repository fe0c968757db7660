"""The collocation equations on one mesh, and their Newton solution.

On each interval of width h, with increments Z at the stages:

    Z = h f(x + c h, y + a Z, p)        y_next = y + b Z

The linearised stage equations are eliminated on all
intervals at once, which leaves y_next = G y + r. Free parameters, and the share that a condition
takes from each of its earlier points, are carried along the mesh as constant extra states. Every
condition then sits at one point, and the matrix is banded whatever the conditions are.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array, Indices
from qlest.numerics.linear import Solve, factor_banded, singular
from qlest.numerics.newton import newton
from qlest.solvers.bvp.curve import STAGES, Curve
from qlest.solvers.bvp.problem import BoundaryProblem

# A state smaller than this share of what feeds it is rounding noise, and is judged on that scale.
_NOISE_SHARE = 1e-6
SUSPECT_AMPLIFICATION = 1e5  # below this, a problem is plainly regular
_ROUNDING = 1e-11  # a problem that this change upsets cannot give six digits


class Collocation:
    """The equations on the mesh of `start`. A vector of unknowns holds the nodes, the increments and
    the free parameters.
    """

    def __init__(self, problem: BoundaryProblem, start: Curve) -> None:
        self.problem, self.start = problem, start
        self.intervals, _, self.n = start.increments.shape
        self.free = list(problem.free)
        self.widths = np.diff(start.mesh)
        self.stages = start.mesh[:-1, None] + self.widths[:, None] * start.scheme.c
        self.point_nodes = np.abs(start.mesh[:, None] - problem.points).argmin(axis=0)
        self.cuts = start.nodes.size, start.nodes.size + start.increments.size
        self.start_peaks = start.peaks()
        self.floors = np.zeros(self.n)
        self.factorisations = 0
        self._layout = _band_layout(problem, self.point_nodes, self.intervals, self.n)
        self.latest: Factors
        if problem.divisors:
            signs = np.sign(problem.divisors(self.stages, self._stage_values(start), start.parameters))
            self.sides = np.trunc(signs.mean(axis=(1, 2), keepdims=True))  # 0 for one that has no one sign

    def vector(self, curve: Curve) -> Array:
        return np.concatenate([curve.nodes.ravel(), curve.increments.ravel(), curve.parameters[self.free]])

    def curve(self, vector: Array) -> Curve:
        parameters = self.start.parameters
        if self.free:
            parameters = parameters.copy()
            parameters[self.free] = vector[self.cuts[1] :]
        nodes = vector[: self.cuts[0]].reshape(-1, self.n)
        increments = vector[self.cuts[0] : self.cuts[1]].reshape(-1, STAGES, self.n)
        return Curve(self.start.scheme, self.start.mesh, nodes, increments, parameters)

    def state_sizes(self, vector: Array) -> Array:
        peaks = np.abs(vector[: self.cuts[0]]).reshape(-1, self.n).max(axis=0)
        sizes = np.maximum(peaks, self.floors)
        return sizes if sizes.all() else np.where(sizes > 0, sizes, sizes.max() * _NOISE_SHARE or 1e-150)

    def sizes(self, vector: Array) -> Array:
        sizes = np.empty(len(vector))
        sizes[: self.cuts[1]].reshape(-1, self.n)[:] = np.maximum(
            self.state_sizes(vector), _NOISE_SHARE * self.start_peaks
        )
        if self.free:
            sizes[self.cuts[1] :] = np.maximum(np.abs(vector[self.cuts[1] :]), self.latest.free_floors)
        return sizes

    def _stage_values(self, curve: Curve) -> Array:
        return (curve.nodes[:-1, None] + curve.scheme.a @ curve.increments).transpose(2, 0, 1)

    def residual(self, vector: Array) -> Array:
        """The stage equations, then continuity, then the conditions."""
        curve = self.curve(vector)
        point = self.stages, self._stage_values(curve), curve.parameters
        if self.problem.divisors and (self.problem.divisors(*point) * self.sides < 0).any():
            return np.full(len(vector), np.nan)
        rates = self.problem.rates(*point)
        stages = curve.increments - self.widths[:, None, None] * rates.transpose(1, 2, 0)
        gaps = curve.nodes[:-1] + curve.scheme.b @ curve.increments - curve.nodes[1:]
        conditions = self.problem.conditions(curve.nodes[self.point_nodes].ravel(), curve.parameters)
        return np.concatenate([stages.ravel(), gaps.ravel(), conditions])

    def factor(self, vector: Array, disturbance: float = 0.0) -> Solve:
        curve = self.curve(vector)
        values = self._stage_values(curve)
        slopes = self.problem.slopes(self.stages, values, curve.parameters).transpose(2, 3, 0, 1)
        slopes = slopes * self.widths[:, None, None, None]
        if disturbance:
            slopes *= 1 + disturbance * irregular(*slopes.shape[2:])
        if not np.isfinite(slopes.sum()):  # as for sqrt(y) at y = 0; Newton's method can do without those
            slopes = np.where(np.isfinite(slopes), slopes, 0.0)
        condition_slopes = self.problem.condition_slopes(
            curve.nodes[self.point_nodes].ravel(), curve.parameters
        )
        self._set_floors(slopes[..., : self.n], np.abs(values).max(axis=(1, 2)))
        sizes = self.state_sizes(vector)
        self.factorisations += 1
        self.latest = Factors(self, slopes, condition_slopes, sizes / sizes.max(), sizes.max())
        return self.latest.solve

    def hangs_on_rounding(self, curve: Curve) -> bool:
        """Whether the problem is singular but for rounding: a tiny change in it changes its response."""
        factors = self.latest
        before = factors.amplification()
        if before.max() < SUSPECT_AMPLIFICATION:
            return False
        responses = []
        for disturbance in 0.0, _ROUNDING:
            self.factor(self.vector(curve), disturbance)
            responses.append(self.latest.amplification())
        self.latest = factors
        return not np.allclose(responses[0], responses[1], rtol=0.1)

    def _set_floors(self, slopes: Array, peaks: Array) -> None:
        coupling = np.abs(slopes).sum(axis=(0, 1)) / STAGES
        fed = coupling @ peaks / (1 + coupling.diagonal())
        self.floors = _NOISE_SHARE * np.minimum(fed, peaks.max())
        for state, derivative in self.problem.chains:
            size = max(_NOISE_SHARE * peaks[state], self.floors[state]) / self.problem.length
            self.floors[derivative] = max(self.floors[derivative], size)

    def leap(self) -> Curve:
        """One full Newton step from `start`, come what may."""
        vector = self.vector(self.start)
        return self.curve(vector - self.factor(vector)(self.residual(vector)))

    def solve(self, tolerance: float, max_iterations: int = 40, least_damping: float = 1e-4) -> Curve:
        """Quasilinearization from `start`. Afterwards `latest` holds the last factors."""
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


class _Layout(NamedTuple):
    """Where everything goes in the banded matrix, whose rows and columns follow the mesh."""

    width: int  # unknowns at a node: the states, the free parameters, then the carried shares
    below: int
    above: int
    owners: list[
        tuple[int, int, int]
    ]  # for each point row: its condition, its point, and the share it defines or -1
    point_rows: Indices
    point_columns: Indices
    gap_rows: Indices  # (intervals, width)


def _band_layout(problem: BoundaryProblem, point_nodes: Indices, intervals: int, n: int) -> _Layout:
    width = n + len(problem.free)
    owners = []
    for condition, involved in enumerate(problem.involved.tolist()):
        *earlier, last = [point for point, holds in enumerate(involved) if holds] or [0]
        owners += [(condition, last, -1), *((condition, point, width + k) for k, point in enumerate(earlier))]
        width += len(earlier)
    owners.sort(key=lambda owner: point_nodes[owner[1]])
    nodes = point_nodes[[point for _, point, _ in owners]]
    before = nodes.searchsorted(np.arange(intervals), side="right")
    gap_rows = (np.arange(intervals) * width + before)[:, None] + np.arange(width)
    below, above = max(int(before[-1]), 1) + width - 1, max(width - int(before[0]), width - 1)
    return _Layout(width, below, above, owners, nodes * width + np.arange(width), nodes * width, gap_rows)


class Factors:
    """The linearised equations, factored. Inside, each state is in units of its `scale`."""

    def __init__(
        self, equations: Collocation, slopes: Array, condition_slopes: Array, scale: Array, size: float
    ) -> None:
        n, intervals, scheme = equations.n, equations.intervals, equations.start.scheme
        self.start, self.free, self.layout, self.scale = (
            equations.start,
            equations.free,
            equations._layout,
            scale,
        )
        self.condition_slopes = condition_slopes
        slopes = slopes / scale[:, None]
        by_state = slopes[..., :n] * scale
        self.by_parameter = slopes[..., n:].reshape(intervals, STAGES * n, -1)
        stage_matrix = (by_state[:, :, :, None, :] * -scheme.a[:, None, :, None]).reshape(intervals, -1)
        stage_matrix[:, :: STAGES * n + 1] += 1
        try:
            self.inverse = np.linalg.inv(stage_matrix.reshape(intervals, STAGES * n, STAGES * n))
        except np.linalg.LinAlgError:
            raise singular() from None
        driving = by_state.reshape(intervals, STAGES * n, n)
        at_points = (
            condition_slopes[:, : n * len(equations.point_nodes)].reshape(len(condition_slopes), -1, n)
            * scale
        )
        by_free = condition_slopes[:, at_points[0].size :][:, self.free]
        # A free parameter is in units of the change that moves the curves by their own size.
        reach = (
            np.abs(self.by_parameter[:, :, self.free]).sum(axis=0).max(axis=0, initial=0)
            if self.free
            else np.empty(0)
        )
        self.free_scale = 1 / np.where(reach > 0, reach, 1.0)
        self.free_floors = _NOISE_SHARE * size * self.free_scale
        if self.free:
            driving = np.concatenate([driving, self.by_parameter[:, :, self.free] * self.free_scale], axis=2)
        self.stage_response = self.inverse @ driving
        self.transfer = (scheme.b @ self.stage_response.reshape(intervals, STAGES, -1)).reshape(
            intervals, n, -1
        )
        self.row_sizes = np.abs(
            np.hstack([at_points.reshape(len(by_free), -1), by_free * self.free_scale])
        ).max(axis=1)
        if not (self.row_sizes > 0).all():
            raise singular()
        rows = at_points / self.row_sizes[:, None, None], by_free * self.free_scale / self.row_sizes[:, None]
        self.banded = factor_banded(self._band(*rows), self.layout.below, self.layout.above)

    def _band(self, at_points: Array, by_free: Array) -> Array:
        width, below, above, owners, point_rows, point_columns, gap_rows = self.layout
        intervals, n, known = self.transfer.shape
        blocks = np.zeros((intervals, width, width))
        blocks[:, :n, :known] = self.transfer
        blocks.reshape(intervals, -1)[:, :: width + 1] += 1
        points = np.zeros((width, width))
        for row, (condition, point, share) in zip(points, owners, strict=True):
            row[:n] = at_points[condition, point]
            if share >= 0:
                row[share] = -1
            else:
                row[n:known] = by_free[condition]
                row[[k for c, _, k in owners if c == condition and k >= 0]] = 1
        band = np.zeros((2 * below + above + 1, (intervals + 1) * width), order="F")
        across = np.arange(width)
        columns = np.arange(intervals * width).reshape(intervals, width)
        band[below + above + gap_rows[:, :, None] - columns[:, None, :], columns[:, None, :]] = blocks
        band[below + above + gap_rows - columns - width, columns + width] = -1
        columns = point_columns[:, None] + across
        band[below + above + point_rows[:, None] - columns, columns] = points
        return band

    def _solve(self, stages: Array, gaps: Array | float, conditions: Array) -> tuple[Array, Array, Array]:
        """Changes of the nodes, increments and free parameters, for scaled right-hand sides with a
        last axis of cases.
        """
        layout, (intervals, n, known), cases = self.layout, self.transfer.shape, conditions.shape[1]
        local = self.inverse @ stages
        right = np.zeros(((intervals + 1) * layout.width, cases), order="F")
        right[layout.gap_rows[:, :n]] = gaps - (
            self.start.scheme.b @ local.reshape(intervals, STAGES, -1)
        ).reshape(intervals, n, cases)
        for row, (condition, _, share) in zip(layout.point_rows, layout.owners, strict=True):
            if share < 0:
                right[row] = conditions[condition] / self.row_sizes[condition]
        found = self.banded(right).reshape(intervals + 1, layout.width, cases)
        increments = (local + self.stage_response @ found[:-1, :known]).reshape(intervals, STAGES, n, cases)
        scale = self.scale[:, None]
        return found[:, :n] * scale, increments * scale, found[0, n:known] * self.free_scale[:, None]

    def solve(self, right: Array) -> Array:
        intervals, n, _ = self.transfer.shape
        cut = intervals * n * (STAGES + 1)
        scaled = right[:cut].reshape(-1, n) / self.scale
        stages, gaps = (
            scaled[: intervals * STAGES].reshape(intervals, -1, 1),
            scaled[intervals * STAGES :, :, None],
        )
        return np.concatenate([part.ravel() for part in self._solve(stages, gaps, right[cut:, None])])

    def response(self) -> Curve:
        """The derivative of the curves by each parameter, along a last axis. For problems without
        free parameters.
        """
        count = self.by_parameter.shape[2]
        nodes, increments, _ = self._solve(self.by_parameter, 0.0, -self.condition_slopes[:, -count:])
        return replace(self.start, nodes=nodes, increments=increments)

    def amplification(self) -> Array:
        """How strongly the curves respond: to a change in a condition, and to a smooth push on every rate."""
        count, (intervals, n, _) = len(self.row_sizes), self.transfer.shape
        shares = np.diff(self.start.mesh) / np.ptp(self.start.mesh)
        push = np.zeros((intervals, STAGES, n, count + 1))
        push[..., -1] = (shares * np.exp(shares.cumsum()))[:, None, None] * irregular(n)
        nodes, _, _ = self._solve(
            push.reshape(intervals, STAGES * n, -1), 0.0, np.eye(count, count + 1) * self.row_sizes[:, None]
        )
        responses = (np.abs(nodes).max(axis=0) / self.scale[:, None]).max(axis=0)
        return np.array([responses[:-1].max(), responses[-1]])


def irregular(*shape: int) -> Array:
    """Fixed numbers between 1 and 3, in no pattern that a model could share."""
    return 2 + np.sin(np.arange(1.0, np.prod(shape) + 1) ** 2).reshape(shape)
