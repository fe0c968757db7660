"""Unknown functions of two variables, and the calculus of formulas that hold them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from qlest.formula.derivative import directional
from qlest.formula.tree import ONE, ZERO, Expr, substitute, symbol, symbols, walk
from qlest.model.pde.subscripts import readings, subscripted
from qlest.model.scope import Scope

# The power of the radius in the area of a shell.
GEOMETRIES = {"slab": 0, "cylinder": 1, "sphere": 2}


def is_root(expr: Expr) -> bool:
    """Whether this node is a power that is not known to be whole."""
    whole = expr.op == "^" and expr.args[1].op == "number" and expr.args[1].value.is_integer()
    return expr.op in ("sqrt", "^") and not whole


def is_rough(expr: Expr) -> bool:
    """Whether a formula may have a jump or an infinite slope."""
    return any(is_root(each) or each.op in ("if", "sign") for each in walk([expr]))


class Term(NamedTuple):
    """An operation along one variable that a formula holds as a symbol, so that its form is not lost.

    kind        meaning
    div         (x^power * argument)_x / x^power; with a power of 0, the derivative of a bracket
    mean        the argument's mean over the volume
    integral    the integral of x^power * argument
    value       the argument at x = `at`
    """

    kind: Literal["div", "mean", "integral", "value"]
    argument: Expr
    variable: str
    power: int = 0
    at: float = 0.0


@dataclass(frozen=True, eq=False)
class Fields:
    """The `unknowns`. Formulas hold them and their derivatives as the symbols `u`, `u_x`, `u_xt`, and
    each of the `terms` as a symbol that has an @.
    """

    scope: Scope
    unknowns: tuple[str, ...]
    discrete: Mapping[str, str] = field(default_factory=dict)  # constants that events set, and the time
    terms: dict[str, Term] = field(default_factory=dict)
    _splits: dict[str, tuple[str, tuple[str, ...]] | None] = field(default_factory=dict, repr=False)
    _written_out: dict[str, Expr] = field(default_factory=dict, repr=False)

    def name(self, unknown: str, *by: str) -> str:
        """The symbol of an unknown's derivative."""
        return subscripted(unknown, by, list(self.scope.domain))

    def split(self, name: str) -> tuple[str, tuple[str, ...]] | None:
        """`u_xx` is ("u", ("x", "x")) and `u` is ("u", ()). None for any other kind of name."""
        if name in self.unknowns:
            return name, ()
        if name not in self._splits:
            found = (r for r in readings(name, self.scope.domain) if r[0] in self.unknowns)
            self._splits[name] = next(found, None)
        return self._splits[name]

    def held(self, *exprs: Expr) -> list[tuple[str, tuple[str, ...]]]:
        """Each unknown and derivative that is a symbol of the formulas, split."""
        return [found for name in symbols(*exprs) if (found := self.split(name))]

    def term(self, term: Term) -> Expr:
        """The symbol for a term, which is added if it is new."""
        if term.kind == "div" and term.argument is ZERO:
            return ZERO
        if (
            term.kind == "div"
            and not term.power
            and term.argument.op == "symbol"
            and self.held(term.argument)
        ):
            return self.differentiated(term.argument, term.variable)
        name = next((name for name, other in self.terms.items() if other == term), None)
        if name is None:
            name = f"{term.kind}@{len(self.terms)}"
            self.terms[name] = term
        return symbol(name)

    def as_term(self, name: str, variable: str) -> Term | None:
        """The term that a symbol is. A derivative by the variable counts as that of the one below it."""
        unknown, by = self.split(name) or (name, ())
        if variable not in by:
            return self.terms.get(name)
        cut = by.index(variable)
        return Term("div", symbol(self.name(unknown, *by[:cut], *by[cut + 1 :])), variable)

    def expanded(self, expr: Expr, which: Callable[[Term], bool] = lambda term: True) -> Expr:
        """The formula with its `div` terms, or the chosen ones, written out by the chain rule."""
        written_out = {}
        for name in symbols(expr):
            term = self.terms.get(name)
            if term and term.kind == "div" and which(term):
                if name not in self._written_out:
                    flux = self.expanded(term.argument)
                    curved = term.power * flux / symbol(term.variable)
                    self._written_out[name] = self.differentiated(flux, term.variable) + curved
                written_out[name] = self._written_out[name]
        return substitute([expr], written_out)[0] if written_out else expr

    def differentiated(self, expr: Expr, variable: str) -> Expr:
        """The total derivative, written out."""
        expr = self.expanded(expr)
        rates = {variable: ONE}
        for name in symbols(expr):
            if (found := self.split(name)) and self.discrete.get(found[0], variable) == variable:
                rates[name] = symbol(self.name(found[0], *found[1], variable))
            elif (term := self.terms.get(name)) and term.variable != variable:
                rates[name] = self.term(term._replace(argument=self.differentiated(term.argument, variable)))
        return directional([expr], rates)[0]

    def reached(self, exprs: Sequence[Expr]) -> list[Expr]:
        """The formulas, and the argument of every term within them."""
        found = dict.fromkeys(exprs)
        pending = list(found)
        while pending:
            for name in symbols(pending.pop()):
                if name in self.terms and self.terms[name].argument not in found:
                    found[self.terms[name].argument] = None
                    pending.append(self.terms[name].argument)
        return list(found)
