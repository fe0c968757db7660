"""What each boundary condition does. One that can be solved for a derivative gives the flux through the
edge, so that nothing is lost there; any other takes the place of an equation at the end node.

Here end 0 is the lower end of space, however the domain is written.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from qlest.errors import DeckError, counted, quoted
from qlest.formula.derivative import derivative
from qlest.formula.tree import ZERO, Expr, substitute, symbol, symbols, walk
from qlest.model.elimination import nonlinear_in, solve_linear
from qlest.model.pde.evolution import Evolution, matched
from qlest.model.pde.reader import FAR, Condition
from qlest.model.pde.structure import is_undefined_at, leading_term, written_sign
from qlest.model.pde.transport import coefficient, drift, velocities


@dataclass(frozen=True)
class Edge:
    """`slopes` are derivatives by name, and `laws` the residuals that gave them. `rows` has the residual
    that replaces an unknown's equation; its symbols that finish with FAR belong to the other end.
    """

    slopes: dict[str, Expr] = field(default_factory=dict)
    laws: dict[str, Expr] = field(default_factory=dict)
    rows: dict[str, Expr] = field(default_factory=dict)
    served: list[str] = field(default_factory=list)  # an unknown for each condition


@dataclass(frozen=True)
class Boundaries:
    edges: tuple[Edge, Edge]
    periodic: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def joined(self) -> bool:
        """Whether an equation holds nodes of both ends."""
        rows = [row for edge in self.edges for row in edge.rows.values()]
        return self.periodic or any(name.endswith(FAR) for name in symbols(*rows))


def read_boundaries(problem: Evolution) -> Boundaries:
    conditions = [c for c in problem.model.conditions if c.variable == problem.space]
    orders = {
        u: max(
            problem.space_order(*problem.model.residuals, of=u),
            min(problem.space_order(problem.residual(u)), 1),
        )
        for u in problem.fields.unknowns
    }
    if conditions and all(condition.periodic for condition in conditions):
        _check_periodic(problem, conditions)
        return Boundaries((Edge(), Edge()), periodic=True)
    flipped = problem.scope.domain[problem.space][0] != problem.edges[0]
    if flipped:
        conditions = [
            c._replace(residual=_seen_from_afar(problem, c.residual))
            if c.end is None
            else c._replace(end=1 - c.end)
            for c in conditions
        ]
    conditions.sort(key=lambda condition: condition.end is None)
    seats = matched([_seats(problem, condition, orders) for condition in conditions])
    edges, warnings = (Edge(), Edge()), []
    solvable: list[dict[str, tuple[str, Expr]]] = [{}, {}]
    for condition, seat in zip(conditions, seats, strict=True):
        if seat is None:
            warnings.append(_unused(problem, condition, orders))
            continue
        end, unknown, _ = seat
        edges[end].served.append(unknown)
        residual = (
            _seen_from_afar(problem, condition.residual)
            if condition.end is None and end
            else condition.residual
        )
        slope = _slope_given(problem, condition, unknown, orders[unknown])
        if slope and slope not in solvable[end]:
            solvable[end][slope] = unknown, residual
        else:
            _refuse_value_at_centre(problem, unknown, end, condition)
            _replace_row(edges[end], unknown, residual, condition)
    for edge, given in zip(edges, solvable, strict=True):
        _solve_slopes(edge, given)
    _require_enough(problem, edges)
    return Boundaries(edges, warnings=tuple(warnings))


def _check_periodic(problem: Evolution, conditions: Sequence[Condition]) -> None:
    named = {name for condition in conditions for name, _ in problem.fields.held(condition.residual)}
    for unknown in problem.fields.unknowns:
        if unknown not in named and problem.space_order(problem.residual(unknown), of=unknown):
            low, high = (edge_example(problem, unknown, end) for end in (0, 1))
            raise DeckError(f"`{unknown}` has no boundary condition", f"Add {low} = {high}.", problem.place)
    if problem.model.power:
        raise conditions[0].source.error("a radius cannot be periodic", "Use `geometry: slab`.")


def _seen_from_afar(problem: Evolution, residual: Expr) -> Expr:
    names = [name for name in symbols(residual) if problem.fields.split(name.removesuffix(FAR))]
    swapped = {n: symbol(n.removesuffix(FAR) if n.endswith(FAR) else n + FAR) for n in names}
    return substitute([residual], swapped)[0]


def _inflow(problem: Evolution, unknown: str, end: int) -> Expr | None:
    """The speed into the domain of an unknown that is only carried along, by itself."""
    matrix = velocities(problem)
    coupled = any(a != b and unknown == a and (b, a) in matrix for a, b in matrix)
    if coupled or (unknown, unknown) not in matrix or problem.space_order(problem.residual(unknown)) != 1:
        return None
    return substitute([(1 - 2 * end) * matrix[unknown, unknown]], {problem.space: problem.edges[end]})[0]


def _seats(problem: Evolution, condition: Condition, orders: dict[str, int]) -> list[tuple[int, str, int]]:
    """(end, unknown, which of its conditions there) that this one could be, the likeliest first."""
    ranked = []
    for name in symbols(condition.residual):
        if found := problem.fields.split(name.removesuffix(FAR)):
            unknown, by = found
            end = int(name.endswith(FAR)) if condition.end is None else condition.end
            inflow = _inflow(problem, unknown, end) if orders[unknown] == 1 else None
            leaves = inflow is not None and written_sign(inflow) < 0
            moves = problem.space_order(problem.residual(unknown)) > 0
            if moves and not (leaves and inflow and inflow.op == "number"):
                rank = leaves, -by.count(problem.space)
                ranked += [(rank, (end, unknown, k)) for k in range((orders[unknown] + 1) // 2)]
    return [seat for _, seat in sorted(ranked, key=lambda pair: pair[0])]


def _unused(problem: Evolution, condition: Condition, orders: dict[str, int]) -> str:
    """The warning for a condition that the equations have no use for. One too many is an error."""
    if _seats(problem, condition, orders):
        remedy = "An unknown that diffuses takes one condition at each end. Remove one, or move it."
        raise condition.source.error("there are too many conditions at this end", remedy)
    return (
        f"{quoted(condition.source.text)} is not used: its unknown neither diffuses nor flows in at that end."
    )


def _slope_given(problem: Evolution, condition: Condition, unknown: str, order: int) -> str | None:
    """The derivative of the unknown that the condition can always be solved for."""
    highest = problem.space_order(condition.residual)
    name = problem.fields.name(unknown, *[problem.space] * highest)
    if condition.end is None or not 0 < highest < order or name not in symbols(condition.residual):
        return None
    peers = [problem.fields.name(u, *[problem.space] * highest) for u in problem.fields.unknowns]
    factor = derivative(condition.residual, name)
    switched_off = any(expr.op == "if" and ZERO in expr.args[1:] for expr in walk([factor]))
    return None if switched_off or nonlinear_in(condition.residual, peers) else name


def _refuse_value_at_centre(problem: Evolution, unknown: str, end: int, condition: Condition) -> None:
    """A point has no area for a flux to pass, so it cannot hold a value, unless a term like u/r^2 does."""
    central = problem.model.power and not problem.edges[end] and not problem.space_order(condition.residual)
    if central and problem.space_order(problem.residual(unknown), of=unknown) == 2:
        reaction = derivative(problem.residual(unknown), unknown)
        if not is_undefined_at(reaction, problem.space, 0.0):
            remedy = "Leave it out, for symmetry; or start the domain at an inner radius."
            raise condition.source.error("a value cannot be imposed at the very centre", remedy)


def _replace_row(edge: Edge, unknown: str, residual: Expr, condition: Condition) -> None:
    if unknown in edge.rows:
        remedy = "Write one of them as linear in its highest derivative."
        raise condition.source.error(f"two conditions fix the value of `{unknown}` at this end", remedy)
    edge.rows[unknown] = residual


def _solve_slopes(edge: Edge, given: dict[str, tuple[str, Expr]]) -> None:
    """Those that hold each other are solved together; lower derivatives stay as symbols."""
    for name, (unknown, residual) in given.items():
        subscript = name.removeprefix(unknown)
        peers = [other for other, (owner, _) in given.items() if other == owner + subscript]
        solved = solve_linear([given[other][1] for other in peers], peers)
        if solved is None:
            edge.rows[unknown] = residual
        else:
            edge.slopes[name], edge.laws[name] = solved[peers.index(name)][0], residual


def _require_enough(problem: Evolution, edges: tuple[Edge, Edge]) -> None:
    """What flows in is checked during the march, since its direction may depend on the solution."""
    for unknown in problem.fields.unknowns:
        residual = problem.residual(unknown)
        order = problem.space_order(residual, of=unknown)
        if not order and problem.space_order(residual) == 2:  # as in u_t = v_xx, v_t = -u_xx
            mutual = any(
                problem.space_order(residual, of=v)
                == problem.space_order(problem.residual(v), of=unknown)
                == 2
                for v in problem.fields.unknowns
            )
            order = 2 * mutual
        counts = [edge.served.count(unknown) for edge in edges]
        steady = order == 1 and not problem.orders[unknown]
        for end, count in enumerate(counts):
            short = count < order // 2 or ((steady or order > 2) and sum(counts) < order)
            inflow = _inflow(problem, unknown, end)
            enters = not count and inflow is not None and inflow.op == "number" and inflow.value > 0
            if (short or enters) and not _closed_by_itself(problem, unknown, end, order):
                cause = (
                    f"`{unknown}` has {counted(count, 'condition') if count else 'no condition'} at "
                    f"{problem.space} = {problem.edge_name(end)}"
                )
                value, slope = (
                    edge_example(problem, n, end) for n in (unknown, f"{unknown}_{problem.space}")
                )
                more = f"An equation of order {order} needs {order} in all. " if order > 2 else ""
                more = "It flows in there. " if enters else more
                raise DeckError(cause, f"{more}Add one such as {value} = 0 or {slope} = 0.", problem.place)


def _closed_by_itself(problem: Evolution, unknown: str, end: int, order: int) -> bool:
    """At a centre of symmetry, or where the diffusivity vanishes, there is nothing to prescribe."""
    if order != 2:
        return False
    bend = coefficient(problem, unknown, unknown, 2)
    pull = coefficient(problem, unknown, unknown, 1) + drift(problem, unknown, unknown)
    bend_power, pull_power = (leading_term(e, problem.space, problem.edges, end).power for e in (bend, pull))
    return bend is not ZERO and (bend_power > 0 or pull_power < 0)


def edge_example(problem: Evolution, name: str, end: int) -> str:
    """`u(0, t)`."""
    places = (problem.edge_name(end) if v == problem.space else v for v in problem.scope.domain)
    return f"{name}({', '.join(places)})"
