"""Kallianpur's method (1978, Part II) for Y_t = (C(Y) Y_x)_x, with Y = 0 at x = 0 and no flux at the far end.

Crank-Nicolson on an even mesh, with C at the mean of a step's two levels; second order in x and t. Each
step is quasilinearized until it converges. Its last matrix then carries the homogeneous solutions dY/dp
across the step, so they are the exact derivatives of the scheme.

The thesis differences the expanded equation. Here the differences are of fluxes, and C at a face is its
mean over the values of Y between the two nodes, since it may fall twentyfold within one interval.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.forward.model import ForwardModel, Observer, Prediction, Sample
from qlest.formula.compiler import ArrayFunction, for_arrays
from qlest.formula.derivative import derivative
from qlest.formula.tree import Expr, call, substitute, symbol
from qlest.numerics.arrays import Array, Deferred
from qlest.numerics.linear import solve_tridiagonal
from qlest.numerics.newton import full_step_newton

_WETTEST = 1 - 1e-12  # the law has no value above Y = 1, where the scheme may ring
_MOST_CHANGE, _LAST_CHANGE = 0.1, 1e-7  # of Y in an iteration; the last leaves an error of about its square
_NOISE = 1e-12
# Gauss's four points, as shares of the way from one node's value to the next's, and their weights.
_OFFSETS = np.sqrt(3 / 7 + 2 / 7 * np.sqrt(6 / 5) * np.array([1, -1, -1, 1])) * [-1, -1, 1, 1]
_SHARES, _WEIGHTS = (1 + _OFFSETS) / 2, (18 + np.sqrt(30) * np.array([-1, 1, 1, -1])) / 72


@dataclass(frozen=True, eq=False)
class CrankNicolson(ForwardModel):
    """`diffusivity` and the `quantities` are formulas in Y and the `parameters`. `times` are the levels."""

    diffusivity: Expr
    quantities: Mapping[str, Expr]
    parameters: tuple[str, ...]
    initial: float
    depth: float
    intervals: int
    times: Array

    def halved(self) -> CrankNicolson:
        """The same with half of every step, in x and in t."""
        levels = np.arange(len(self.times))
        times = np.interp(np.arange(2 * len(levels) - 1) / 2, levels, self.times)
        return replace(self, intervals=2 * self.intervals, times=times)

    def predict(self, sample: Sample, parameters: Array, near: Any, tolerance: float) -> Prediction:
        """Linear between the nodes and between the levels. The grid is the user's, whatever the tolerance."""
        x, t = sample.points["x"], sample.points["t"]
        later = self.times.searchsorted(t).clip(1, len(self.times) - 1)
        levels = np.array(list(self._march(parameters, int(later.max()))))
        waited = ((t - self.times[later - 1]) / np.diff(self.times)[later - 1])[:, None]
        place = x / self.depth * self.intervals
        node = np.minimum(place.astype(int), self.intervals - 1)
        left, right = (
            (1 - waited) * levels[later - 1, j] + waited * levels[later, j] for j in (node, node + 1)
        )
        fields = left + (place - node)[:, None] * (right - left)
        exprs = _within_the_law([self.quantities[name] for name in sample.quantities])
        observer = Observer(exprs, ("x", "t"), ["Y"], self.parameters)
        values, sensitivities = observer(np.array([x, t]), fields[:, :1], fields[:, None, 1:], parameters)
        return Prediction(values, Deferred(sensitivities), _NOISE, _NOISE**0.75)

    @cached_property
    def _laws(self) -> tuple[ArrayFunction, ArrayFunction]:
        """C with its derivative by Y; and its derivatives by the parameters."""
        (c,) = _within_the_law([self.diffusivity])
        groups = [c, derivative(c, "Y")], [derivative(c, name) for name in self.parameters]
        by_field, by_parameters = (for_arrays(exprs, "Y", self.parameters) for exprs in groups)
        return by_field, by_parameters

    def _march(self, parameters: Array, steps: int) -> Iterator[Array]:
        """Each level from the first, with a row for each node: Y, then dY/dp."""
        level = np.zeros((self.intervals + 1, 1 + len(parameters)))
        level[1:, 0] = self.initial
        yield level
        for t, dt in zip(self.times[1 : steps + 1], np.diff(self.times), strict=False):
            try:
                level = self._step(level, dt, parameters)
            except SolverError:
                cause = f"the Crank-Nicolson step to t = {t:.6g} does not converge"
                raise SolverError(cause, "Shorten the `time_steps`.") from None
            yield level

    def _step(self, level: Array, dt: float, parameters: Array) -> Array:
        by_field, by_parameters = self._laws
        ratios = np.full(self.intervals, dt * (self.intervals / self.depth) ** 2)
        ratios[-1] *= 2  # the last node has half a cell
        old = level[:, 0]

        def gains(fluxes: Array) -> Array:
            """Of each node but the surface's, from C dY at each face, which is the last axis."""
            net = -fluxes
            net[..., :-1] += fluxes[..., 1:]
            return ratios * net

        def linearised(new: Array) -> tuple[Array, tuple[Array, Array, Array], Array, Array]:
            """The residual and its tridiagonal Jacobian; and Y at each face's Gauss points, and its rise."""
            mean = (old + np.append(0.0, new)) / 2
            rises = mean[1:] - mean[:-1]
            between = mean[:-1] + _SHARES[:, None] * rises
            c, slope = by_field(between, parameters)
            face = _WEIGHTS @ c
            # A face's flux by the new Y on its left and on its right.
            left = ((_WEIGHTS * (1 - _SHARES)) @ slope * rises - face) / 2
            right = ((_WEIGHTS * _SHARES) @ slope * rises + face) / 2
            diagonal = 1 + ratios * (right - np.append(left[1:], 0.0))
            matrix = (ratios * left)[1:], diagonal, -ratios[:-1] * right[1:]
            return new - old[1:] - gains(face * rises), matrix, between, rises

        def correction(new: Array) -> Array:
            residual, matrix, *_ = linearised(new)
            step = solve_tridiagonal(*matrix, -residual)
            return step / max(np.abs(step).max() / _MOST_CHANGE, 1)

        root = full_step_newton(correction, old[1:], lambda _: np.array(_LAST_CHANGE))
        after = np.zeros_like(level)
        after[1:, 0] = root.x + root.correction
        _, matrix, between, rises = linearised(after[1:, 0])
        forcing = gains(_WEIGHTS @ by_parameters(between, parameters) * rises).T
        # The scheme's matrix for the old level is twice the identity less that for the new.
        after[1:, 1:] = solve_tridiagonal(*matrix, 2 * level[1:, 1:] + forcing) - level[1:, 1:]
        return after


def _within_the_law(exprs: list[Expr]) -> list[Expr]:
    return substitute(exprs, {"Y": call("min", symbol("Y"), _WETTEST)})
