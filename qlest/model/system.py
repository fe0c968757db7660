"""A first-order system y' = f(t, y, p), and the formulas that can be written in its names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from qlest.formula.derivative import directional
from qlest.formula.names import Callables, as_symbols, resolve
from qlest.formula.parser import Source
from qlest.formula.tree import ONE, ZERO, Expr, call, simplified, symbol, symbols
from qlest.model.notation import (
    MAX_ORDER,
    is_hidden,
    primed,
    split_primes,
    without_arguments,
)
from qlest.model.scope import Scope


class Past(NamedTuple):
    """The value that the state of this number had at the time `when`."""

    state: int
    when: Expr
    source: Source


@dataclass(frozen=True, eq=False)
class Constraints:
    """What is left of a system's algebraic equations: `invariants` that its rates keep at zero.

    `implicit` are the states that only they determine. `mass` has the entries of `Reduction.mass`.
    """

    invariants: tuple[Expr, ...]
    sources: tuple[Source, ...]
    implicit: tuple[str, ...]
    mass: Mapping[tuple[int, int], Expr]


@dataclass(frozen=True, eq=False)
class System:
    """Every formula here is in the variable, the states and the parameters alone.

    `states` are the unknowns and their lower derivatives: y and y' for an equation in y''.
    """

    scope: Scope
    variable: str
    states: tuple[str, ...]
    rates: tuple[Expr, ...]
    sources: tuple[Source, ...]  # the equation that gives each state's rate
    defined: Mapping[str, Expr]
    written: tuple[Expr, ...]  # with the switches of the equations, and not the pivots that solved them
    discrete: Mapping[str, Expr] = field(default_factory=dict)  # the constants that events set: first values
    constraints: Constraints | None = None  # if it has algebraic equations
    pasts: tuple[Past, ...] = ()  # what its last states are, if it has delays

    @property
    def invariants(self) -> tuple[Expr, ...]:
        return self.constraints.invariants if self.constraints else ()

    @property
    def implicit(self) -> tuple[str, ...]:
        return self.constraints.implicit if self.constraints else ()

    @property
    def is_semi_explicit(self) -> bool:
        """Whether its invariants do no more than determine the implicit states."""
        return len(self.implicit) == len(self.invariants)

    @property
    def marched(self) -> tuple[str, ...]:
        """The states that have a rate."""
        return self.states[: len(self.states) - len(self.pasts)]

    @property
    def freedom(self) -> int:
        """How many conditions it takes."""
        return len(self.marched) - len(self.discrete) - len(self.invariants)

    @property
    def held(self) -> list[str]:
        """The states that only events can change."""
        return [state for state, rate in zip(self.states, self.rates, strict=True) if rate is ZERO]

    @property
    def quantities(self) -> tuple[str, ...]:
        """The columns of its solution."""
        return (*(state for state in self.states if not is_hidden(state)), *self.defined)

    @property
    def span(self) -> tuple[float, float]:
        return self.scope.domain[self.variable]

    @property
    def arguments(self) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
        """For the compiler, to make f(t, y, p)."""
        return self.variable, self.states, self.scope.parameters

    def along(self, expr: Expr) -> Expr:
        """The rate of change of a formula along a solution."""
        return directional([expr], {self.variable: ONE, **dict(zip(self.states, self.rates, strict=True))})[0]

    def quantity(self, name: str) -> Expr | None:
        """An unknown, a defined quantity, or any derivative of one. None for another name."""
        base, order = split_primes(name)
        if name in self.states:
            return symbol(name)
        if not order or order > MAX_ORDER:
            return self.defined.get(name)
        lower = self.quantity(primed(base, order - 1))
        return lower and self.along(lower)

    def waiting_until(self, time: Expr) -> System:
        """With its states held until then."""
        is_early = call("<", symbol(self.variable), time)
        rates = tuple(call("if", is_early, ZERO, rate) for rate in self.rates)
        return replace(self, rates=rates, written=(*self.written, is_early))

    def formula(self, expr: Expr, source: Source, functions: Callables | None = None) -> Expr:
        """A parsed formula in the model's names, as in an event, which may have `functions` of its own."""
        expr = without_arguments(expr, self.variable, {*self.states, *self.defined})
        names = declared_names(self.scope, self.variable) | as_symbols(*self.states, *self.defined)
        names |= {name: found for name in symbols(expr) if (found := self.quantity(name))}
        return resolve(expr, source, names, {**(functions or {}), **self.scope.callables()}, self.along)


@dataclass(frozen=True, eq=False)
class AlgebraicSystem:
    """`residuals` that must vanish, in the `unknowns` and whatever the scope declares."""

    scope: Scope
    unknowns: tuple[str, ...]
    residuals: tuple[Expr, ...]
    sources: tuple[Source, ...]
    defined: Mapping[str, Expr]


def declared_names(scope: Scope, variable: str) -> dict[str, Expr]:
    """The scope's names, with a bare input `P` standing for P(t)."""
    bare = {name: simplified("lookup", symbol(variable), value=table) for name, table in scope.inputs.items()}
    return scope.names() | bare
