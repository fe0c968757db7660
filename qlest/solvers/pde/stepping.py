"""Radau's method on a mesh, with what a sharp front needs.

A front that crosses a cell makes an error of first order in space, so the steps need not follow that
crossing in detail, and it is Newton's method that limits them. A step across a change of phase needs the
exact Jacobian of all three stages, with each update cut short where the enthalpy is steepest (Jenny,
Tchelepi and Lee 2009, J. Comput. Phys. 228).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qlest.formula.switches import jumps
from qlest.numerics.arrays import Array
from qlest.numerics.banded import stage_factors
from qlest.numerics.linear import SingularError
from qlest.numerics.radau import DIFFERENTIATION, NODES, Radau, RadauStep, StalledError, mixed
from qlest.solvers.marching.integrator import Clock
from qlest.solvers.pde.scale import FieldScale
from qlest.solvers.pde.semidiscrete import Semidiscrete

_ROUGHNESS = 1 / 8  # of the fourth differences of a step's change: the error that the mesh makes anyway
_AT_JUMP = 1 / 32  # likewise, of an enthalpy that jumps
# After Newton's method has failed, the steps stay below this share of that step. The bound doubles within
# so many steps, and then rises ever faster.
_RETREAT, _WARY_STEPS = 0.7, 12
_ROUGH_SHARE = 0.1  # of the tolerance: what Newton's method may leave from then on
_MAX_ITERATIONS = 12
_NEWTON_SHARE = 0.03
_BEYOND = 1e-10  # of an update: how far past a level it is stopped


class FieldRadau(Radau):
    """An Integrator for a smooth solution, whose steps will be read at the elapsed `samples`."""

    system: Semidiscrete

    def __init__(self, system: Semidiscrete, scale: FieldScale, samples: Array) -> None:
        super().__init__(system, scale, math.inf, abs(system.origin))
        problem = system.scheme.problem
        self.clock, self._samples = Clock(system.origin, system.sign), samples
        # An amount is judged by its unknown, and a velocity by its displacement. Otherwise the steps chase
        # fast modes of no size.
        self._judged = np.isin(problem.states, problem.fields.unknowns)

    def steps(
        self, start: float, y: Array, end: float, samples: Array, alarm: Any = None
    ) -> Iterator[RadauStep]:
        return super().steps(start, y, end, self._samples)

    def error(self, h: float, increments: Array, weights: Array, first: bool) -> float:
        return super().error(h, increments, weights * self._judged, first)


class FrontRadau(FieldRadau):
    """For a solution that may have a jump or a corner."""

    _failed, _since = math.inf, 0

    def error(self, h: float, increments: Array, weights: Array, first: bool) -> float:
        rough = np.diff(increments[2].reshape(-1, len(weights)), 4, axis=0)
        leeway = self.leeway(np.sqrt((rough * rough).mean(axis=0)) * weights)
        return super().error(h, increments, weights / (1 + leeway), first)

    def leeway(self, roughness: Array) -> Array:
        """The error that the mesh makes anyway in each field, in tolerances."""
        return _ROUGHNESS * roughness

    def allowed(self) -> float:
        relief = 2 ** min((self._since / _WARY_STEPS) ** 2, 100)
        return min(self.longest, _RETREAT * self._failed * relief)

    def collocate(self, h: float, increments: Array, lenient: bool) -> tuple[Array, Array, float] | None:
        follows_a_step = increments.any()
        if follows_a_step and self._failed < math.inf:  # a cubic through a corner foretells little
            increments = h * NODES[:, None, None] * self.rate
        solved = self._solved(h, increments, lenient)
        self._since += 1
        # The plain iteration fails wherever a node passes a switch, however short the step.
        is_too_long = isinstance(self, PhaseRadau) or not self.system.scheme.has_switch
        if not solved and self.fresh and follows_a_step and is_too_long:
            self._failed, self._since, self.newton_share = h, 0, _ROUGH_SHARE
        return solved

    def _solved(self, h: float, increments: Array, lenient: bool) -> tuple[Array, Array, float] | None:
        return super().collocate(h, increments, lenient)


class PhaseRadau(FrontRadau):
    """For a model whose diffusivity jumps, or whose stores are steep at the `levels` of some fields."""

    def __init__(self, levels: Mapping[int, Array], *task: Any) -> None:
        super().__init__(*task)
        self.levels, problem = levels, self.system.scheme.problem
        self._stores = slice(self.system.fields - len(problem.stores), None)
        self._amount_jumps = not levels or bool(jumps(problem.amounts))

    def leeway(self, roughness: Array) -> Array:
        if not self._amount_jumps:
            return super().leeway(roughness)
        # An enthalpy that jumps places the front only to within a cell, and so the temperature too.
        return _AT_JUMP * np.maximum(roughness, roughness[self._stores].max(initial=0))

    def settle(self, instant: float) -> None:
        if not self.levels:
            super().settle(instant)
        elif solved := self._newton(np.full(3, self.now), instant, False):
            self.y = self.y + solved[0][2]
            self.scale.reach(self.y[0], afresh=not self.t)
        else:
            raise StalledError(self.t, self.y[0], self.trial)

    def _solved(self, h: float, increments: Array, lenient: bool) -> tuple[Array, Array, float] | None:
        return self._newton(self.stage_times(h), h, lenient)

    def _newton(self, times: Array, h: float, lenient: bool) -> tuple[Array, Array, float] | None:
        system, slopes = self.system, DIFFERENTIATION / h
        stages, solve, self.fresh = np.stack([self.y] * 3), None, True
        for _ in range(_MAX_ITERATIONS):
            self.attempts += 1
            self.trial, rates = stages[2, 0], mixed(slopes, stages - self.y)
            residuals = system.residual(times, stages, rates)[:, 0].T
            weights = self.scale.weights(stages[2, 0], lenient)
            # Factors from the steep side would take any error in an amount for a tiny one in its unknown.
            misses = np.abs(residuals).reshape(-1, system.fields, 3).max(axis=(0, 2)) * weights
            if solve and (misses[self._stores] < 1).all():
                change = solve(residuals.reshape(1, -1)).reshape(-1, 1, 3).T
                if self.norm(change[:, 0], weights) < _NEWTON_SHARE:
                    return (stages - change - self.y, weights, 1.0) if self.factor(h) else None
            try:
                stack = system.pencils(times, stages, rates)
                solve, self.pencil = next(stage_factors(stack, slopes[None])), stack.at(2)
            except SingularError:
                return None
            change = solve(residuals.reshape(1, -1)).reshape(-1, 1, 3).T
            if not np.isfinite(change.sum()):
                return None
            stages = self._cut_short(stages, stages - change)
        return None

    def _cut_short(self, old: Array, new: Array) -> Array:
        for field, levels in self.levels.items():
            before, after = (y[..., field :: self.system.fields] for y in (old, new))
            for level in levels:
                passed = (before - level) * (after - level) < 0
                after[passed] = level + _BEYOND * (after[passed] - level)
        return new
