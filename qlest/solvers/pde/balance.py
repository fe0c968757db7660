"""The account of each equation that is a conservation law: what was held, what came in, what was made."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qlest.formula.derivative import derivative
from qlest.formula.tree import ZERO, Expr, call, substitute, symbol, symbols
from qlest.model.elimination import nonlinear_in
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.structure import leading_term
from qlest.model.pde.transport import wave_speeds
from qlest.numerics.arrays import Array
from qlest.numerics.radau import NODES, WEIGHTS, RadauStep
from qlest.solvers.pde.metrics import Metrics, metric
from qlest.solvers.pde.semidiscrete import Discretisation, Semidiscrete
from qlest.solvers.pde.volumes import at_nodes, damping_flux

# `gross` is the integral of the amount's magnitude, which an imbalance is measured against.
ENTRIES = ("start", "in_at_low", "in_at_high", "produced", "end", "gross")


class ConservationLaw(NamedTuple):
    """amount_t + div(flux) + sink is `sign` times the equation's residual."""

    amount: Expr
    flux: Expr
    sink: Expr
    sign: float


def conservation_law(problem: Evolution, unknown: str) -> ConservationLaw | None:
    """None unless the equation is written in that form."""
    fields, time, space = problem.fields, problem.time, problem.space
    rest, amount, flux, sign = problem.model.residuals[problem.equations[unknown]], ZERO, ZERO, 0.0
    for name in symbols(rest):
        term, factor = fields.as_term(name, space) or fields.as_term(name, time), derivative(rest, name)
        if not term or term.kind != "div" or nonlinear_in(rest, [name]):
            continue
        varies_with = set(symbols(factor)) - set(problem.scope.parameters)
        if term.variable == time and varies_with <= {space}:
            stored = [symbol(state) for state, bracket in problem.stores.items() if bracket == name]
            amount += factor * (stored[0] if stored else term.argument)
            sign = sign or math.copysign(1.0, leading_term(factor, space, problem.edges, 0).factor)
        elif term.variable != space or term.power != problem.model.power:
            continue
        elif varies_with <= {time}:
            flux += factor * term.argument
        elif (
            term.argument is symbol(unknown)
            and varies_with == {unknown}
            and not nonlinear_in(factor, [unknown])
        ):
            flux += substitute([factor], {unknown: symbol(unknown) / 2})[0] * symbol(unknown)
        else:
            continue
        (rest,) = substitute([rest], {name: ZERO})
    unsorted = [by for _, by in fields.held(*map(fields.expanded, (amount, flux, rest))) if time in by]
    if problem.orders[unknown] != 1 or amount is ZERO or unsorted or problem.space_order(rest):
        return None
    return ConservationLaw(sign * amount, sign * flux, sign * rest, sign)


class Accounts:
    """For each law, formulas for the amount held, for that in the two end volumes if a condition sets it,
    for its magnitude, and for the rates of inflow at both ends and of production.
    """

    def __init__(self, scheme: Discretisation) -> None:
        problem = scheme.problem
        unknowns = [u for u in problem.fields.unknowns if u not in problem.fields.discrete]
        laws = {u: law for u in unknowns if not problem.unbounded and (law := conservation_law(problem, u))}
        self.unknowns = list(laws)
        pairs = [_formulas(scheme, unknown, law) for unknown, law in laws.items()]
        self.held, self.flows = (scheme.kernel([e for pair in pairs for e in pair[i]]) for i in (0, 1))


def _formulas(scheme: Discretisation, unknown: str, law: ConservationLaw) -> tuple[list[Expr], list[Expr]]:
    problem, stencils, power = scheme.problem, scheme.stencils, scheme.problem.model.power
    volume, area = metric(Metrics.measure, power), metric(Metrics.area, power)
    held = volume * stencils.both_sides(stencils.nodes(law.amount))
    sink = volume * (at_nodes(stencils, law.sink) if law.sink is not ZERO else ZERO)
    through = stencils.faces(law.flux)
    if (speed := wave_speeds(problem).get(unknown)) is not None:
        through -= law.sign * damping_flux(stencils, unknown, speed)
    imposed, inflows = [], []
    for end, edge in enumerate(scheme.boundaries.edges):
        inward, fixed = 1 - 2 * end, unknown in edge.rows
        imposed.append(stencils.at_end(held, end) if fixed else ZERO)
        if fixed:  # whatever the end volume passes on or uses up must have come in
            passed = stencils.at_end(area, end, inward=True) * stencils.at_end(through, end)
            inflows.append(inward * passed + stencils.at_end(sink, end))
        elif scheme.boundaries.periodic or (power and not problem.edges[end]):
            inflows.append(ZERO)
        else:
            inflows.append(inward * stencils.at_end(area, end) * stencils.edge(law.flux, end))
    total = [scheme.graph.apply("total", each) for each in (held, call("abs", held), -sink)]
    return [total[0], *imposed, total[1]], [*inflows, total[2]]


class Ledger:
    """The accounts of one march."""

    def __init__(self, accounts: Accounts, system: Semidiscrete, start: Array) -> None:
        self._accounts, self._sums = accounts, np.zeros((len(accounts.unknowns), 3))
        self._move_to(system, 0.0, start)
        self._first = self._opening

    def go_on_from(self, t: float, old: Array, system: Semidiscrete, new: Array) -> None:
        """On another mesh; or on the same after an event, whose change counts as produced."""
        held, is_event = self.closed(t, old)[:, ENTRIES.index("end")], system is self._system
        self._move_to(system, t, new)
        self._sums[:, 2] += (self._opening[:, 0] - held) * is_event

    def _move_to(self, system: Semidiscrete, t: float, y: Array) -> None:
        self._system = system
        self._held, self._flows = system.bound(self._accounts.held), system.bound(self._accounts.flows)
        self._opening = self._holding(t, y)

    def _holding(self, t: float, y: Array) -> Array:
        values = self._held(*self._system.arguments(np.array([t]), y[None, :1], y[None, :1]))
        return np.array([value.item() for value in values]).reshape(-1, 4)

    def take(self, step: RadauStep) -> None:
        h, stages = step.end - step.t, (step.y + step.increments)[:, :1]
        if len(self._sums):
            # Short of the step's end, beyond which the model may jump.
            times = step.t + h * (1 - 1e-7) * NODES
            for i, flow in enumerate(
                self._flows(*self._system.arguments(times, stages, step.rates()[:, :1]))
            ):
                self._sums.flat[i] += self._system.sign * h * (WEIGHTS * flow.ravel()).sum()

    def closed(self, t: float, y: Array) -> Array:
        """Shaped (laws, ENTRIES)."""
        first, last = self._first, self._holding(t, y)
        self._sums[:, :2] += last[:, 1:3] - self._opening[:, 1:3]
        return np.column_stack([first[:, 0], self._sums, last[:, 0], np.maximum(first, last)[:, 3]])
