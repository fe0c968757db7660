"""A PDE's time derivatives at one node, as formulas of that node and its two neighbours.

A state at the node below, the node itself and the node above is the symbol `u#-1`, `u#0` or `u#1`.
At an end, a given slope enters as it would through a ghost node, a given value replaces the equation, and
with neither the difference is one-sided.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from qlest.errors import DeckError
from qlest.formula.derivative import derivative
from qlest.formula.tree import ZERO, Expr, number, substitute, symbol, symbols
from qlest.model.elimination import nonlinear_in, solve_linear
from qlest.model.pde.boundaries import Boundaries, Edge
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.fields import Term
from qlest.model.pde.structure import is_undefined_at

USE_DEFAULT = "Remove `method` and `steps`: the default method takes such problems."
# How a first derivative is taken. `averaged` is central, with the neighbours' mean in place of the node.
Differencing = Literal["forward", "backward", "central", "averaged"]


@dataclass(frozen=True, eq=False)
class Explicit:
    """A problem solved for its time derivatives. At each end, `values` has the states that a condition
    gives, as formulas of time and the other states there.
    """

    problem: Evolution
    boundaries: Boundaries
    rates: Mapping[str, Expr]
    values: tuple[Mapping[str, Expr], ...]

    @property
    def states(self) -> list[str]:
        return list(self.rates)


def at(state: str, offset: int) -> Expr:
    """A state at the node itself, or at a neighbour."""
    return symbol(f"{state}#{offset}")


def explicit_form(problem: Evolution, boundaries: Boundaries) -> Explicit:
    """Raises DeckError for a problem that no named scheme can take."""
    fields, unknowns = problem.fields, problem.fields.unknowns
    highest = [problem.highest(unknown) for unknown in unknowns]
    for unknown in unknowns:
        _check_equation(problem, unknown, highest)
    solved = solve_linear([problem.residual(unknown) for unknown in unknowns], highest)
    if solved is None:
        raise problem.source(unknowns[0]).error("the time derivatives cannot be solved for", USE_DEFAULT)
    rates: dict[str, Expr] = {}
    for unknown, (rate, _) in zip(unknowns, solved, strict=True):
        chain = [fields.name(unknown, *[problem.time] * k) for k in range(problem.orders[unknown])]
        rates |= dict(zip(chain, [*map(symbol, chain[1:]), rate], strict=True))
    values = tuple(_given_values(problem, edge, list(rates)) for edge in boundaries.edges)
    return Explicit(problem, boundaries, rates, values)


def _check_equation(problem: Evolution, unknown: str, highest: Sequence[str]) -> None:
    fields, residual = problem.fields, problem.residual(unknown)
    expanded = fields.expanded(residual)
    in_time = [(u, by.count(problem.time)) for u, by in fields.held(expanded) if problem.space in by]
    faults = {
        "has no time derivative": not problem.orders[unknown],
        "is not linear in its time derivative": nonlinear_in(residual, highest),
        "is of more than second order in space": problem.space_order(residual) > 2,
        "holds a mean, an integral or a value from elsewhere": set(symbols(expanded)) & set(fields.terms),
        "has a mixed highest derivative": any(0 < count == problem.orders[u] for u, count in in_time),
    }
    for fault in filter(faults.get, faults):
        raise problem.source(unknown).error(
            f"a named scheme cannot take an equation that {fault}", USE_DEFAULT
        )


def _given_values(problem: Evolution, edge: Edge, states: Sequence[str]) -> dict[str, Expr]:
    rows, names = list(edge.rows.values()), list(edge.rows)
    solved = None if any(nonlinear_in(row, names) for row in rows) else solve_linear(rows, names)
    if solved is None or not set(symbols(*rows, *edge.slopes.values())) <= {*states, problem.time}:
        cause = (
            "for a named scheme, each boundary condition must be linear in the value or slope that it gives"
        )
        raise DeckError(cause, USE_DEFAULT, problem.place)
    values = {name: value for name, (value, _) in zip(names, solved, strict=True)}
    for name in names:
        for k in range(1, problem.orders[name]):
            lower, higher = (problem.fields.name(name, *[problem.time] * n) for n in (k - 1, k))
            if lower in values and set(symbols(values[lower])) <= {problem.time}:
                values[higher] = derivative(values[lower], problem.time)
    return values


class Stencil:
    """The formulas of an inner node, or of the node at `end` 0 or 1, on a grid of this `step`."""

    def __init__(self, form: Explicit, step: float, differencing: Differencing, end: int | None) -> None:
        self.form, self.step, self.differencing, self.end = form, step, differencing, end
        self.problem, self.fields = form.problem, form.problem.fields
        self.x = symbol(self.problem.space)
        self.inward = 0 if end is None else 1 - 2 * end
        # As u_r/r is on an axis. The `div` of a cylinder or sphere needs no such care.
        self.is_singular = end is not None and any(
            is_undefined_at(rate, self.problem.space, self.problem.edges[end]) for rate in form.rates.values()
        )

    def rates(self) -> list[Expr]:
        """Of each state; 0 for one whose value is given."""
        given = {} if self.end is None else self.form.values[self.end]
        return [ZERO if state in given else self._at_node(rate) for state, rate in self.form.rates.items()]

    def _at_node(self, rate: Expr) -> Expr:
        # At a singular end the equation is taken in the middle of the half cell.
        values = {self.problem.space: self.x + self.is_singular * self.inward * self.step / 4}
        averaged = self.differencing == "averaged" and self.end is None
        for name in symbols(rate):
            if name in self.form.rates:
                values[name] = (at(name, -1) + at(name, 1)) / 2 if averaged else at(name, 0)
            elif term := self.fields.as_term(name, self.problem.space):
                values[name] = self._outflow(term)
        return substitute([rate], values)[0]

    def _outflow(self, term: Term) -> Expr:
        """A derivative or a divergence: what leaves the node's cell, over its volume."""
        flux, power = self.fields.expanded(term.argument), term.power
        if self.end is None:
            low, high = self.x - self.step / 2, self.x + self.step / 2
            below, above = (
                self._between(flux, -1, self.differencing),
                self._between(flux, 0, self.differencing),
            )
        else:
            if not power and (slope := self._slope(flux)):
                given = self._on_edge(symbol(slope))
                return (given + self._slopes(-self.end)[slope]) / 2 if self.is_singular else given
            low, high = self.x - self.end * self.step / 2, self.x + (1 - self.end) * self.step / 2
            below, above = (self._on_edge(flux), self._between(flux, -self.end, "central"))[:: self.inward]
        volume = (high ** (power + 1) - low ** (power + 1)) / (power + 1)
        if not power:
            volume = number(self.step / (1 + abs(self.inward)))
        return (high**power * above - low**power * below) / volume

    def _slope(self, flux: Expr) -> str | None:
        """The name of the flux's derivative, if the flux is a state as it stands."""
        if flux.op == "symbol" and flux.value in self.form.rates:
            unknown, by = self.fields.split(flux.value) or ("", ())
            return self.fields.name(unknown, *by, self.problem.space)
        return None

    def _slopes(self, offset: int) -> dict[str, Expr]:
        """Between a node and the next."""
        return {
            self._slope(symbol(state)) or "": (at(state, offset + 1) - at(state, offset)) / self.step
            for state in self.form.rates
        }

    def _between(self, flux: Expr, offset: int, differencing: Differencing) -> Expr:
        """The flux between a node and the next."""
        states, slopes, space = self.form.states, self._slopes(offset), self.problem.space
        if slopes.keys().isdisjoint(symbols(flux)):
            low, high = (
                substitute([flux], {s: at(s, n) for s in states} | {space: self.x + n * self.step})[0]
                for n in (offset, offset + 1)
            )
            return {"forward": high, "backward": low}.get(differencing, (low + high) / 2)
        share = {"forward": 1.0, "backward": 0.0}.get(differencing, 0.5)
        means = {s: (1 - share) * at(s, offset) + share * at(s, offset + 1) for s in states}
        return substitute([flux], means | slopes | {space: self.x + (offset + 0.5) * self.step})[0]

    def _on_edge(self, flux: Expr) -> Expr:
        assert self.end is not None
        here = {state: at(state, 0) for state in self.form.rates}
        slopes = self._slopes(-self.end)
        for unknown in self.fields.unknowns:
            # One that diffuses may go without a condition only at a centre, where it is level.
            diffuses = self.problem.space_order(self.problem.residual(unknown), of=unknown) == 2
            if diffuses and unknown not in self.form.values[self.end]:
                slopes[self.fields.name(unknown, self.problem.space)] = ZERO
        given = self.form.boundaries.edges[self.end].slopes
        slopes |= zip(given, substitute(list(given.values()), here), strict=True)
        return substitute([flux], here | slopes)[0]
