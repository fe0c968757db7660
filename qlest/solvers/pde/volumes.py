"""The equations of the default method, one for each state at each node, as formulas over a mesh."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from qlest.formula.derivative import derivative
from qlest.formula.tree import COMPARISONS, ZERO, Expr, call, substitute, symbol, symbols, walk
from qlest.model.elimination import nonlinear_in
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.structure import leading_term
from qlest.model.pde.transport import coefficient, storage, velocities, wave_speeds
from qlest.solvers.pde.jumps import TINY, size_of
from qlest.solvers.pde.metrics import Metrics, metric
from qlest.solvers.pde.stencils import Stencils, rate_of

ALL, ENDS = slice(None), (slice(0, 1), slice(-1, None))
# Smaller changes across a cell, as a share of the field's size, are not limited. The scheme is then linear
# wherever the solution is resolved, which allows long steps.
_RIPPLE = 0.02


class NodeEquation(NamedTuple):
    """The residual for a state at some `nodes`. A later row overwrites an earlier one."""

    state: str
    nodes: slice
    residual: Expr


def rows(stencils: Stencils) -> list[NodeEquation]:
    problem, speeds = stencils.problem, wave_speeds(stencils.problem)
    found = [row for u in problem.fields.unknowns for row in _rows_of(stencils, u, speeds.get(u))]
    for state, name in problem.stores.items():
        found.append(
            NodeEquation(
                state,
                ALL,
                symbol(state) - stencils.both_sides(stencils.stored(problem.fields.terms[name].argument)),
            )
        )
    if stencils.boundaries.periodic:
        for state in problem.states:
            first, last = (stencils.at_end(symbol(state), end) for end in (0, 1))
            found.append(NodeEquation(state, ENDS[1], last - first))
    return found


def _rows_of(stencils: Stencils, unknown: str, speed: Expr | None) -> Iterator[NodeEquation]:
    problem, fields = stencils.problem, stencils.fields
    chain = [fields.name(unknown, *[problem.time] * k) for k in range(max(problem.orders[unknown], 1))]
    conditions = {
        e: edge.rows[unknown] for e, edge in enumerate(stencils.boundaries.edges) if unknown in edge.rows
    }
    for state, rate in pairwise(chain):
        yield NodeEquation(state, ALL, problem.sign * symbol(rate_of(state)) - symbol(rate))
    stored = {name: problem.sign * symbol(rate_of(state)) for state, name in problem.stores.items()}
    (residual,) = substitute([problem.model.residuals[problem.equations[unknown]]], stored)
    residual = fields.expanded(residual, lambda term: term.variable == problem.time)
    if not problem.orders[unknown] and problem.space_order(residual, of=unknown) == len(conditions) == 1:
        # An ODE in space at each instant: centred between the nodes, it has no sawtooth solution.
        yield NodeEquation(
            unknown, slice(1, None) if 0 in conditions else slice(-1), stencils.faces(residual)
        )
    else:
        balance = at_nodes(stencils, residual, list(conditions))
        if speed is not None:
            balance -= stencils.divergence(
                stencils.padded(damping_flux(stencils, unknown, speed)), problem.model.power
            )
        yield NodeEquation(chain[-1], ALL, balance)
    for end, condition in conditions.items():
        # A condition on u binds u_t too, and one on u_t leaves u to follow it.
        lowest = max((by.count(problem.time) for _, by in fields.held(condition)), default=0)
        for k, state in enumerate(chain[min(lowest, len(chain) - 1) :]):
            condition = fields.differentiated(condition, problem.time) if k else condition
            yield NodeEquation(state, ENDS[end], stencils.edge(condition, end))


def at_nodes(stencils: Stencils, residual: Expr, fixed: Sequence[int] = ()) -> Expr:
    """The mean of a residual over each node's volume."""
    problem, fields = stencils.problem, stencils.fields
    residual, carried = _as_shells(problem, residual), ZERO
    for unknown in fields.unknowns:
        slope = fields.name(unknown, problem.space)
        factor = derivative(residual, slope)
        local = not any(by for _, by in fields.held(fields.expanded(factor)))
        if factor is not ZERO and local and not nonlinear_in(residual, [slope]):
            # Taken on the faces, a(u)*u_x is the difference of a flux, so a shock has the right speed.
            residual = substitute([residual], {slope: ZERO})[0]
            carried += stencils.faces(factor * symbol(slope))
    values = stencils.nodes(residual, fixed)
    if carried is not ZERO:
        halves = stencils.padded(0.5 * metric(Metrics.cell) * carried)
        values += (stencils.lower(halves) + stencils.upper(halves)) / metric(Metrics.volume, 0)
    if not (stencils.boundaries.periodic or jumps_in_space(problem, residual)):
        return values
    return stencils.both_sides(values * _per_flux(stencils, residual))


def starting_profile(stencils: Stencils, state: str) -> Expr:
    """Where two materials meet at a node, its value is the one that holds the same amount as both halves."""
    problem = stencils.problem
    profile = stencils.pointwise(problem.initial[state])
    if problem.orders.get(state) == 1 and jumps_in_space(problem, residual := problem.residual(state)):
        weight = stencils.nodes(storage(problem, state)) * _per_flux(stencils, residual)
        needed = stencils.graph.needed([weight])
        if not needed and not {problem.time, *problem.states}.intersection(symbols(weight)):
            mean = stencils.both_sides(weight)
            return call("if", call("==", mean, ZERO), profile, stencils.both_sides(weight * profile) / mean)
    return stencils.both_sides(profile)


def jumps_in_space(problem: Evolution, expr: Expr) -> bool:
    switches = [e for e in walk([expr]) if e.op in (*COMPARISONS, "sign", "lookup")]
    return problem.space in symbols(*switches)


def _per_flux(stencils: Stencils, residual: Expr) -> Expr | float:
    """Weights for the two sides of a joint, so that div(F)/c(x) is averaged as c(x)*u_t = div(F) is."""
    problem = stencils.problem
    for name in symbols(residual):
        factor = derivative(residual, name)
        if problem.space_order(symbol(name)) == 2 and jumps_in_space(problem, factor):
            here = call("abs", stencils.nodes(factor))
            below = substitute([here], {metric(Metrics.node).value: metric(Metrics.node_below)})[0]
            above = substitute([here], {metric(Metrics.node).value: metric(Metrics.node_above)})[0]
            return call("if", call("==", above, below), 1, 2 - 2 * here / (above + below))
    return 1.0


def _as_shells(problem: Evolution, residual: Expr) -> Expr:
    """(x^2*F)_x/x^2, written out by hand, as the divergence in a sphere that it is; and so for a cylinder."""
    if problem.edges[0] != 0:
        return residual
    fields, x, shells = problem.fields, symbol(problem.space), {}
    for name in symbols(residual):
        term = fields.terms.get(name)
        if term and term.kind == "div" and not term.power:
            pole = -leading_term(derivative(residual, name), problem.space, problem.edges, 0).power
            if pole in (1, 2):
                power = int(pole)
                flux = term._replace(argument=term.argument / x**power, power=power)
                shells[name] = x**power * fields.term(flux)
    return substitute([residual], shells)[0]


def damping_flux(stencils: Stencils, unknown: str, speed: Expr) -> Expr:
    """Diffusion that makes the centred scheme an upwind one at a jump, and is of third order elsewhere.

    This is Jameson's symmetric limited positive scheme with van Albada's smooth limiter. It fades out
    as soon as the equation's own diffusion spans a cell.
    """
    problem, cell = stencils.problem, metric(Metrics.cell)
    state = problem.fields.name(unknown, *[problem.time] * (problem.orders[unknown] - 1))
    slope = stencils.difference(symbol(state)) / cell
    around = stencils.padded(
        slope, lambda end: 2 * stencils.at_end(slope, end) - stencils.at_end(slope, end, True)
    )
    a, b = stencils.lower(stencils.lower(around)), stencils.upper(stencils.upper(around))
    share: Expr | float = _RIPPLE
    if nonlinear_in(velocities(problem).get((unknown, unknown), ZERO), [unknown]):
        # Where the flux is not convex, a ripple that does not vanish leaves a shock of the wrong height.
        share = call("min", share, 0.5 * metric(Metrics.fineness))
    ripple = (share * symbol(size_of(state)) / cell + TINY) ** 2
    limited = (a + b) * (a * b + 0.5 * ripple) / (a * a + b * b + ripple)
    upwind = stencils.midway(problem.sign * storage(problem, unknown) * speed) * (0.5 * cell)
    if problem.orders[unknown] == 1 and (own := coefficient(problem, unknown, unknown, 2)) is not ZERO:
        diffusion = stencils.midway(own)
        upwind *= upwind * upwind / (upwind * upwind + (diffusion * diffusion + TINY**2))
    return upwind * (slope - limited)
