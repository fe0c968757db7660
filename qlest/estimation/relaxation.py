"""Curves that compromise between data and differential equations, after Ramsay and others (2007).

The curves are continuous piecewise polynomials Y. For given parameters they minimise

    |data residuals|^2 + (penalty * |defects|)^2

where the defects are y' - f at the Gauss points, and the conditions. With a small penalty weight the curves
follow the data whatever the parameters are, so the parameters meet none of the false minima that phase errors
cause. With a large one they are the collocation solution, and the data hold an unstable mode in check.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array, Indices
from qlest.numerics.linear import factor_sparse, sparse_rows
from qlest.solvers.bvp.curve import KNOTS, STAGES, Curve, scheme, through
from qlest.solvers.bvp.problem import BoundaryProblem

_TO_POWERS = np.linalg.inv(np.vander(KNOTS, increasing=True))
_ITERATIONS = 8
_TRUSTED_STEP = 1e-2  # of a state's size; so short a step is taken whole
_RIDGE = 1e-12  # keeps a state that neither data nor equations hold where it is

# (states at the readings, parameters) -> weighted residuals, and their slopes by the states, then parameters
Misfit = Callable[[Array, Array], tuple[Array, Array]]


def _stencil(mesh: Array, x: Array, slope: bool = False) -> tuple[Indices, Array]:
    """The knots that give the value or slope at each x, and their weights."""
    i = mesh[1:-1].searchsorted(x, side="right")
    widths = mesh[i + 1] - mesh[i]
    powers = np.vander((x - mesh[i]) / widths, STAGES + 1, increasing=True)
    if slope:
        powers = np.roll(powers, 1, axis=1) * np.arange(STAGES + 1) / widths[:, None]
    return STAGES * i[:, None] + np.arange(STAGES + 1), powers @ _TO_POWERS


def _applied(stencil: tuple[Indices, Array], values: Array) -> Array:
    return np.einsum("pk,pk...->p...", stencil[1], values[stencil[0]])


class Relaxed(NamedTuple):
    """`values` (knots, states) and their `sensitivities` (knots, states, parameters); likewise the defects,
    which have been multiplied by the penalty.
    """

    mesh: Array
    parameters: Array
    values: Array
    sensitivities: Array
    defects: Array
    defect_jacobian: Array

    def at(self, x: Array) -> tuple[Array, Array]:
        stencil = _stencil(self.mesh, x)
        return _applied(stencil, self.values), _applied(stencil, self.sensitivities)

    def curve(self) -> Curve:
        return through(lambda _: self.values, scheme("gauss"), self.mesh, self.parameters)


class Relaxation:
    """On one mesh. Each state is measured against its `sizes`, so a defect of one is a rate that is
    wrong by that size over the length of the domain.
    """

    def __init__(
        self, problem: BoundaryProblem, mesh: Array, sizes: Array, readings: Array, misfit: Misfit
    ) -> None:
        self.problem, self.mesh, self.sizes, self.misfit = problem, mesh, sizes, misfit
        gauss, widths = scheme("gauss"), np.diff(mesh)[:, None]
        self.stages = (mesh[:-1, None] + widths * gauss.c).ravel()
        self.rate_weights = np.sqrt(widths * gauss.b * problem.length).reshape(-1, 1) / sizes
        self.at_stages, self.slope_at_stages = _stencil(mesh, self.stages), _stencil(mesh, self.stages, True)
        self.at_readings, self.at_points = _stencil(mesh, readings), _stencil(mesh, problem.points)
        self.condition_weights = np.empty(0)  # set on the first curves

    def solve(self, values: Array, parameters: Array, penalty: float, tolerance: float) -> Relaxed:
        """Gauss-Newton from these values at the knots."""
        from scipy.sparse import block_array, eye_array

        for _ in range(_ITERATIONS):
            r, H, c, C = self._linearised(values, parameters)
            cost = float(r[:, 0] @ r[:, 0] + penalty**2 * c[:, 0] @ c[:, 0])
            if not np.isfinite(cost + r.sum()):
                raise SolverError("the model has no finite value on curves through the data")
            # The normal equations would square the penalty; this form keeps its digits.
            normal = H.T @ H + _RIDGE * eye_array(values.size)
            matrix = block_array([[normal, C.T], [C, -(penalty**-2) * eye_array(len(c))]])
            found = factor_sparse(matrix)(-np.vstack([H.T @ r, c]))
            changes = found[: values.size].reshape(*values.shape, -1) * self.sizes[:, None]
            defects = found[values.size :] / penalty
            left = np.append(r[:, 0] + H @ found[: values.size, 0], defects[:, 0])
            longest = np.abs(found[: values.size, 0]).max()
            if longest <= tolerance or cost - left @ left <= tolerance * cost:
                return Relaxed(
                    self.mesh,
                    parameters,
                    values + changes[..., 0],
                    changes[..., 1:],
                    defects[:, 0],
                    defects[:, 1:],
                )
            step = changes[..., 0]
            while longest > _TRUSTED_STEP and not self._cost(values + step, parameters, penalty) < cost:
                step, longest = step / 3, longest / 3
            values = values + step
        actual = penalty * self._defects(values, parameters)
        return Relaxed(self.mesh, parameters, values, changes[..., 1:], actual, defects[:, 1:])

    def _cost(self, values: Array, parameters: Array, penalty: float) -> float:
        r, c = (
            self.misfit(_applied(self.at_readings, values), parameters)[0],
            self._defects(values, parameters),
        )
        return float(r @ r + penalty**2 * c @ c)

    def _defects(self, values: Array, parameters: Array) -> Array:
        rates = self.problem.rates(self.stages, _applied(self.at_stages, values).T, parameters).T
        in_rates = self.rate_weights * (_applied(self.slope_at_stages, values) - rates)
        conditions, _ = self.problem.misses(_applied(self.at_points, values).ravel(), parameters)
        return np.append(in_rates, conditions * self.condition_weights)

    def _linearised(self, values: Array, parameters: Array) -> tuple[Array, Any, Array, Any]:
        """The data's residuals with their slopes by the parameters, and by the knots; then the defects'."""
        from scipy.sparse import vstack

        problem, n = self.problem, len(self.sizes)
        residuals, slopes = self.misfit(_applied(self.at_readings, values), parameters)
        where, weights = self.at_readings
        H = self._matrix(where, weights[:, :, None] * slopes[:, None, :n])

        _, at_points = problem.misses(_applied(self.at_points, values).ravel(), parameters)
        by_states = at_points[:, : n * len(problem.points)].reshape(len(at_points), -1, n)
        if not len(self.condition_weights):  # a miss counts like a jump of that size within one interval
            reach = np.abs(by_states * self.sizes).max(axis=(1, 2))
            self.condition_weights = np.sqrt(len(self.mesh)) / np.where(reach > 0, reach, 1.0)
        where, weights = self.at_points
        entries = (
            weights[None, :, :, None] * by_states[:, :, None, :] * self.condition_weights[:, None, None, None]
        )
        conditions = self._matrix(
            np.tile(where.ravel(), (len(entries), 1)), entries.reshape(len(entries), -1, n)
        )

        f = problem.jacobian(self.stages, _applied(self.at_stages, values).T, parameters).transpose(2, 0, 1)
        f = np.where(np.isfinite(f), f, 0.0) * self.rate_weights[:, :, None]
        where, weights = self.at_stages
        own = np.eye(n) * self.rate_weights[:, :, None]
        entries = (
            self.slope_at_stages[1][:, None, :, None] * own[:, :, None]
            - weights[:, None, :, None] * f[:, :, None, :n]
        )
        rates = self._matrix(where.repeat(n, axis=0), entries.reshape(-1, STAGES + 1, n))

        by_parameters = np.vstack(
            [
                -f[:, :, n:].reshape(-1, len(parameters)),
                at_points[:, -len(parameters) :] * self.condition_weights[:, None],
            ]
        )
        c = np.column_stack([self._defects(values, parameters), by_parameters])
        return np.column_stack([residuals, slopes[:, n:]]), H, c, vstack([rates, conditions])

    def _matrix(self, where: Indices, entries: Array) -> Any:
        """Row i has `entries[i, k]`, for each state, at knot `where[i, k]`."""
        rows, _, n = entries.shape
        columns = (n * where[:, :, None] + np.arange(n)).reshape(rows, -1)
        return sparse_rows(
            columns, (entries * self.sizes).reshape(rows, -1), n * (STAGES * (len(self.mesh) - 1) + 1)
        )
