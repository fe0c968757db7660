"""A model's formulas on a mesh: at its nodes, on the faces between them, and at its two edges.

These are finite volumes around the nodes, of second order. Even derivatives live at the nodes and odd ones
on the faces. A flux that is nonlinear in the unknowns is averaged along the straight path between its two
nodes, which follows a diffusivity that changes a hundredfold within one cell.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cache

from qlest.errors import DeckError
from qlest.formula.derivative import derivative
from qlest.formula.tree import ZERO, Expr, call, rewrite, substitute, symbol, symbols
from qlest.model.elimination import nonlinear_in
from qlest.model.pde.antiderivative import abrupt_integral
from qlest.model.pde.boundaries import Boundaries
from qlest.model.pde.evolution import Evolution, at_start
from qlest.model.pde.fields import Term
from qlest.model.pde.reader import FAR
from qlest.model.pde.stores import is_latent
from qlest.solvers.pde.jumps import TINY, Span, Spread, smoothed, swing
from qlest.solvers.pde.kernel import Graph
from qlest.solvers.pde.metrics import Metrics, metric

_AT_END = ("first", "last")
_NEXT_TO_END = ("second", "penultimate")


def rate_of(state: str) -> str:
    """The symbol of a state's rate along the march."""
    return f"rate#{state}"


class Stencils:
    """Each method turns a formula of the model into one for a Kernel of `graph`."""

    def __init__(self, problem: Evolution, boundaries: Boundaries) -> None:
        self.problem, self.fields, self.boundaries = problem, problem.fields, boundaries
        self.graph = Graph()
        self._node, self._face, self._edge = cache(self._at_node), cache(self._at_face), cache(self._at_edge)

    def nodes(self, expr: Expr, fixed: Collection[int] = ()) -> Expr:
        """The value at the `fixed` ends is not wanted, which spares the flux through them."""
        return self._mapped(expr, lambda name: self._node(name, tuple(fixed)), self._across_volume)

    def pointwise(self, expr: Expr) -> Expr:
        """At the nodes, with each switch looking at its own node alone."""
        return self._mapped(expr, lambda name: self._node(name, ()))

    def exactly(self, expr: Expr) -> Expr:
        """Likewise, with no switch rounded."""
        return substitute([expr], {name: self.pointwise(symbol(name)) for name in symbols(expr)})[0]

    def stored(self, expr: Expr) -> Expr:
        """At the nodes, with a jump such as a latent heat spread over a range that shrinks with the cells."""

        def mushy(surface: Expr) -> Span:
            # Newton's method finds a narrow range only where it knows the level beforehand.
            is_level = (
                is_latent(expr) and len(set(symbols(surface)) - set(self.problem.scope.parameters)) == 1
            )
            width = metric(Metrics.fineness) ** (1 + is_level) * swing(self.problem, surface, self.pointwise)
            return Span(self.pointwise(surface), width + TINY, straight=True, is_rounded=False)

        return self._mapped(expr, lambda name: self._node(name, ()), mushy)

    def faces(self, expr: Expr) -> Expr:
        """Between the nodes. A coefficient that jumps with its unknown goes into Kirchhoff's potential."""
        flux = self.fields.expanded(expr)
        brackets = [self.fields.terms[name].argument for name in symbols(expr) if name in self.fields.terms]
        for unknown in () if self.problem.space in symbols(*brackets) else self.fields.unknowns:
            slope = self.fields.name(unknown, self.problem.space)
            factor = derivative(flux, slope)
            if slope not in symbols(factor) and (potentials := abrupt_integral(factor, unknown)):
                rises = (self.faces(f) * self.difference(p) for p, f in potentials.items())
                rest = self.faces(substitute([flux], {slope: ZERO})[0])
                return sum(rises, ZERO) / metric(Metrics.cell) + rest
        plain = [
            n for n in symbols(expr) if (held := self.fields.split(n)) and self.problem.space not in held[1]
        ]
        if not nonlinear_in(expr, plain):
            return self.midway(expr)

        def on_path(name: str) -> Expr:
            if name not in plain:
                return self._face(name)
            values = self._node(name, ())
            return self.lower(values) + metric(Metrics.path) * self.difference(values)

        return 0.5 * self.graph.apply("gauss", self._mapped(expr, on_path, self._across_cell))

    def midway(self, expr: Expr) -> Expr:
        """On the faces, from the mean of the two nodes."""
        return self._mapped(expr, self._face, self._across_cell)

    def edge(self, expr: Expr, end: int) -> Expr:
        """With the derivatives that the conditions give; others are extrapolated."""
        expr = substitute([self.fields.expanded(expr)], {self.problem.space: metric(Metrics.edge, end)})[0]
        for name, law in self.boundaries.edges[end].laws.items():
            # A condition on the flux itself holds even where the diffusivity is zero.
            ours, theirs = derivative(expr, name), derivative(law, name)
            if ours.op != "number" and not nonlinear_in(expr, [name]):
                for sign in (s for s in (1, -1) if ours is s * theirs):
                    expr = substitute([expr - sign * law], {name: ZERO})[0]
        return self._mapped(expr, lambda name: self._edge(name, end))

    def lower(self, values: Expr) -> Expr:
        return self.graph.apply("lower", values)

    def upper(self, values: Expr) -> Expr:
        return self.graph.apply("upper", values)

    def difference(self, values: Expr) -> Expr:
        return self.upper(values) - self.lower(values)

    def average(self, values: Expr) -> Expr:
        return 0.5 * (self.lower(values) + self.upper(values))

    def at_end(self, values: Expr, end: int, inward: bool = False) -> Expr:
        return self.graph.apply((_NEXT_TO_END if inward else _AT_END)[end], values)

    def padded(self, faces: Expr, edge: Callable[[int], Expr] = lambda end: ZERO) -> Expr:
        """With a value beyond each end node: the edge's, or on a ring that of the opposite face."""
        low, high = (self.at_end(faces, 1 - e) if self.boundaries.periodic else edge(e) for e in (0, 1))
        return self.graph.apply("pad", low, faces, high)

    def divergence(self, padded: Expr, power: int) -> Expr:
        return self.difference(metric(Metrics.area, power) * padded if power else padded) / metric(
            Metrics.volume, power
        )

    def _mapped(self, expr: Expr, meaning: Callable[[str], Expr], spread: Spread | None = None) -> Expr:
        def mapped(part: Expr) -> Expr:
            return self._mapped(part, meaning, spread)

        def rule(old: Expr, args: list[Expr]) -> Expr | None:
            if old.op != "symbol":
                return smoothed(self.problem, old, args, mapped, spread or (lambda e: Span(mapped(e))))
            ours = old.value == self.problem.space or old.value in self.fields.terms
            return meaning(old.value) if ours or self.fields.split(old.value.removesuffix(FAR)) else None

        return rewrite([expr], rule)[0]

    def _across_cell(self, expr: Expr) -> Span:
        values = self.pointwise(expr)
        return Span(self.average(values), 0.5 * call("abs", self.difference(values)), straight=True)

    def _across_volume(self, expr: Expr) -> Span:
        return Span(self.pointwise(expr), 2 * self.average(self.padded(self._across_cell(expr).reach)))

    def _state(self, name: str) -> Expr:
        """A state, or the rate of one."""
        problem, (unknown, by) = self.problem, self.fields.split(name) or (name, ())
        if name in problem.initial:
            return symbol(name)
        below = self.fields.name(unknown, *by[1:])
        if below not in problem.initial:
            raise problem.source(unknown).error(
                f"`{name}` is used, but this equation is of lower order in {problem.time}",
                "Write that derivative out from the equation.",
            )
        return problem.sign * symbol(rate_of(below))

    def _at_node(self, name: str, fixed: tuple[int, ...]) -> Expr:
        if name == self.problem.space:
            return metric(Metrics.node)
        term = self.fields.as_term(name, self.problem.space)
        if term is None:
            return self._state(name)
        if term.variable == self.problem.time:
            return self.nodes(self._in_time(name, term), fixed)
        if term.kind != "div":
            return self._scalar(term)
        if self.fields.split(name) and self.problem.space_order(symbol(name)) % 2:
            slopes = self.padded(
                self._face(name), lambda end: ZERO if end in fixed else self._edge(name, end)
            )
            return self.lower(slopes) + metric(Metrics.lean) * self.difference(slopes)

        def through(end: int) -> Expr:
            centre = term.power and not self.problem.edges[end]
            return ZERO if end in fixed or centre else self.edge(term.argument, end)

        values = self.divergence(self.padded(self.faces(term.argument), through), term.power)
        given = [self._given(name, end) for end in (0, 1)]
        if given == [None, None]:
            return values
        low, high = (self.at_end(values, end) if value is None else value for end, value in enumerate(given))
        return self.graph.apply("ends", low, values, high)

    def _at_face(self, name: str) -> Expr:
        if name == self.problem.space:
            return metric(Metrics.face)
        term = self.fields.as_term(name, self.problem.space)
        if term and term.variable == self.problem.time:
            return self.faces(self._in_time(name, term))
        if term and term.kind != "div":
            return self._scalar(term)
        if term is None or self.problem.space_order(term.argument) % 2:
            return self.average(self._node(name, ()))
        values = self.nodes(term.argument)
        return self.difference(values) / metric(Metrics.cell) + term.power * self.average(values) / metric(
            Metrics.face
        )

    def _at_edge(self, name: str, end: int) -> Expr:
        if name.endswith(FAR):
            return self._edge(name.removesuffix(FAR), 1 - end)
        if (given := self._given(name, end)) is not None:
            return given
        if (
            self.fields.split(name)
            and self.problem.space_order(symbol(name)) % 2
            and not self.boundaries.periodic
        ):
            near, inner = (self.at_end(self._face(name), end, inward) for inward in (False, True))
            return near + metric(Metrics.overhang, end) * (near - inner)
        return self.at_end(self._node(name, ()), end)

    def _given(self, name: str, end: int) -> Expr | None:
        """A derivative as the conditions give it. With u_x they give u_xt."""
        unknown, by = self.fields.split(name) or (name, ())
        in_space = [v for v in by if v == self.problem.space]
        value = self.boundaries.edges[end].slopes.get(self.fields.name(unknown, *in_space))
        if value is None:
            return None
        for _ in range(len(by) - len(in_space)):
            value = self.fields.differentiated(value, self.problem.time)
        return self._mapped(value, lambda other: self._edge(other, end))

    def _scalar(self, term: Term) -> Expr:
        """Every dependence on distant nodes goes through a `total`."""
        if term.kind != "value":
            weights = metric(Metrics.share if term.kind == "mean" else Metrics.measure, term.power)
            return self.graph.apply("total", weights * self.both_sides(self.nodes(term.argument)))
        if term.at not in self.problem.edges:
            return self.graph.apply("total", metric(Metrics.probe, term.at) * self.nodes(term.argument))
        low, high = (
            self.edge(term.argument, e) if term.at == at else ZERO for e, at in enumerate(self.problem.edges)
        )
        return self.graph.apply("total", self.graph.apply("ends", low, ZERO, high))

    def both_sides(self, values: Expr) -> Expr:
        """The mean over a node's volume of a formula that may jump at the node."""
        below = substitute([values], {metric(Metrics.node).value: metric(Metrics.node_below)})[0]
        return values + metric(Metrics.lower_part, self.problem.model.power) * (below - values)

    def _in_time(self, name: str, term: Term) -> Expr:
        problem = self.problem
        if term.kind == "div":
            return self.fields.expanded(symbol(name))
        if term.at != problem.span[0]:
            remedy = f"Only the start, {problem.time} = {problem.span[0]:g}, can be referred to."
            raise DeckError(
                f"a formula uses the solution at {problem.time} = {term.at:g}", remedy, problem.place
            )
        return at_start(self.fields, term.argument, problem.initial, problem.time, term.at)
