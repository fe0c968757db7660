"""A boundary-value problem, compiled from its formulas for the collocation solver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from qlest.formula.compiler import ArrayFunction, for_arrays, for_point
from qlest.formula.derivative import flat_jacobian
from qlest.formula.switches import jumps
from qlest.formula.tree import Expr, depends_on, symbols, walk
from qlest.model.breakpoints import Breakpoints, breakpoints
from qlest.model.conditions import Conditions, at_point
from qlest.model.system import System
from qlest.numerics.arrays import Array, Mask


@dataclass(frozen=True, eq=False)
class BoundaryProblem:
    """y' = f(x, y, p) for n states and m parameters, with conditions g(y(points), p) = 0."""

    system: System
    conditions: Conditions
    chains: tuple[tuple[int, int], ...]  # (i, j) where state j stands for the derivative of state i
    free: tuple[int, ...] = ()  # the parameters to solve for; there is an extra condition for each
    # The arguments of rounded switches, in units of their widths. The mesh must resolve them.
    switches: tuple[Expr, ...] = ()

    def compiled(self, exprs: Sequence[Expr]) -> ArrayFunction:
        """A function of x, of y shaped (n, *x.shape), and of p."""
        return for_arrays(exprs, *self.system.arguments)

    @cached_property
    def rates(self) -> ArrayFunction:
        """f, in the shape of y."""
        return self.compiled(self.system.rates)

    @cached_property
    def jacobian(self) -> Callable[[Array, Array, Array], Array]:
        """The derivatives of f by y and then by p, shaped (n, n + m, *x.shape)."""
        function, n = self.compiled(self._rate_derivatives), len(self.system.states)
        return lambda x, y, p: function(x, y, p).reshape(n, -1, *x.shape)

    @cached_property
    def misses(self) -> Callable[[Array, Array], tuple[Array, Array]]:
        """From the states at each point in turn, flat, and p: g, and its derivatives by those and by p."""
        residuals, names = self.conditions.residuals, self.conditions.symbols(self.system)
        function = for_point([*residuals, *self._condition_derivatives], names, self.system.scope.parameters)

        def evaluate(y: Array, p: Array) -> tuple[Array, Array]:
            values = np.array(function(y, p))
            return values[: len(residuals)], values[len(residuals) :].reshape(len(residuals), -1)

        return evaluate

    @property
    def _rate_derivatives(self) -> tuple[Expr, ...]:
        return flat_jacobian(self.system.rates, (*self.system.states, *self.system.scope.parameters))

    @property
    def _condition_derivatives(self) -> tuple[Expr, ...]:
        names = (*self.conditions.symbols(self.system), *self.system.scope.parameters)
        return flat_jacobian(self.conditions.residuals, names)

    @cached_property
    def _jumps(self) -> list[Expr]:
        return [switch.argument for switch in jumps([*self.system.rates, *self.conditions.residuals])]

    @cached_property
    def linear(self) -> bool:
        """In the states and the free parameters."""
        system = self.system
        unknowns = {*system.states, *self.conditions.symbols(system)}
        unknowns.update(system.scope.parameters[k] for k in self.free)
        return unknowns.isdisjoint(
            symbols(*self._rate_derivatives, *self._condition_derivatives, *self._jumps)
        )

    @cached_property
    def divisors(self) -> ArrayFunction | None:
        """What the rates divide by. Newton's method must not jump a pole, as of y/(K + y)."""
        found = [expr.args[1] for expr in walk(self.system.rates) if expr.op == "/"]
        found = [divisor for divisor in found if depends_on(divisor, self.system.states)]
        return self.compiled(found) if found and not self._jumps else None

    @cached_property
    def points(self) -> Array:
        """Those of the conditions."""
        return np.array(self.conditions.points)

    @cached_property
    def involved(self) -> Mask:
        """Shaped (conditions, points): whether a condition holds a state at a point."""
        there = [{at_point(state, i) for state in self.system.states} for i in range(len(self.points))]
        return np.array([[depends_on(g, names) for names in there] for g in self.conditions.residuals])

    @cached_property
    def breakpoints(self) -> Breakpoints:
        """Of the equations as they were written."""
        return _breakpoints(self.system.written, self.system.variable, self.system.span)

    @cached_property
    def fixed(self) -> Array:
        """Ascending points that every mesh keeps: the ends, the conditions' points, and the switches."""
        required = np.array(sorted({*self.system.span, *self.conditions.points}))
        return merged(required, self.breakpoints.switches, self.system.scope.slack(self.system.variable))

    @property
    def length(self) -> float:
        """Of the domain."""
        return abs(self.system.span[1] - self.system.span[0])

    def with_parameter(self, name: str, rates: Sequence[Expr]) -> BoundaryProblem:
        """A family of problems: these `rates` hold one more parameter, which comes last."""
        scope = replace(self.system.scope, parameters=(*self.system.scope.parameters, name))
        return replace(self, system=replace(self.system, scope=scope, rates=tuple(rates)))


_breakpoints = lru_cache(maxsize=32)(breakpoints)  # the members of a family share them


def merged(required: Array, extra: Array, slack: float) -> Array:
    """Two ascending sets of points, without those `extra` ones that are within `slack` of another."""
    if not len(extra):
        return required
    extra = extra[np.diff(extra, prepend=-np.inf) > slack]
    is_apart = required.searchsorted(extra - slack) == required.searchsorted(extra + slack, side="right")
    return np.union1d(required, extra[is_apart])


def boundary_problem(system: System, conditions: Conditions, free: bool) -> BoundaryProblem:
    """With `free`, the parameters are unknowns that the conditions fix."""
    states = system.states
    # Only a later state counts, so that y1' = y2, y2' = y1 is a chain and not a loop.
    chains = tuple(
        (i, states.index(rate.value))
        for i, rate in enumerate(system.rates)
        if rate.op == "symbol" and rate.value in states[i + 1 :]
    )
    return BoundaryProblem(system, conditions, chains, tuple(range(len(system.scope.parameters) * free)))
