"""A first-order system y' = f(t, y, p), and the formulas that can be written in its names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from qlest.formula.derivative import directional
from qlest.formula.names import as_symbols, resolve
from qlest.formula.parser import Source
from qlest.formula.tree import ONE, Expr, simplified, symbol, symbols
from qlest.model.notation import (
    MAX_ORDER,
    primed,
    split_primes,
    without_arguments,
)
from qlest.model.scope import Scope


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
    written: tuple[Expr, ...]  # the differential equations as residuals, before they were solved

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

    def formula(self, expr: Expr, source: Source) -> Expr:
        """A parsed formula in the model's names, as in an event."""
        expr = without_arguments(expr, self.variable, {*self.states, *self.defined})
        names = declared_names(self.scope, self.variable) | as_symbols(*self.states, *self.defined)
        names |= {name: found for name in symbols(expr) if (found := self.quantity(name))}
        return resolve(expr, source, names, self.scope.callables(), self.along)


def declared_names(scope: Scope, variable: str) -> dict[str, Expr]:
    """The scope's names, with a bare input `P` standing for P(t)."""
    bare = {name: simplified("lookup", symbol(variable), value=table) for name, table in scope.inputs.items()}
    return scope.names() | bare
