"""F(t, y, y', z) = 0 as explicit rates, with the invariants that the rates keep.

Equations that are linear in their unknowns are solved for them as formulas. Any other algebraic unknown
becomes a state. An equation that is left with states alone is an invariant, and its derivative takes its
place, until every state has a rate (Gear 1988, SIAM J. Sci. Stat. Comput. 9). So the index may be any, and
a singular mass matrix shows as rows that depend on the others.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qlest.errors import DeckError
from qlest.formula.derivative import sparse_jacobian
from qlest.formula.identity import generic_values
from qlest.formula.parser import Source
from qlest.formula.tree import ONE, ZERO, Expr, call, rewrite, substitute, symbol, symbols, walk
from qlest.model.elimination import independent_part, nonlinear_in, solve_linear
from qlest.model.matching import Matching, require_match
from qlest.model.notation import is_hidden, primed, split_primes

MAX_NODES = 300_000  # in the solved equations
MAX_COUPLINGS = 10_000  # pairs of an equation and an unknown, among those that are solved together
_ARITHMETIC = frozenset(("+", "-", "*", "/", "neg", "symbol", "number"))


class Row(NamedTuple):
    """A formula, and the equation that it came from."""

    expr: Expr
    source: Source


class Reduction:
    """`solved` has the highest derivative of each state, and each unknown that was eliminated, in the
    `states`. `implicit` are the states that nonlinear equations determine. The `held` names never change.
    """

    def __init__(
        self, rows: Sequence[Row], unknowns: Mapping[str, Source], variable: str, held: Sequence[str]
    ) -> None:
        self.variable, self._held, self._given = variable, held, rows
        self.orders = dict.fromkeys(unknowns, 0)
        names = [[split_primes(name) for name in symbols(row.expr)] for row in rows]
        for base, order in (name for each in names for name in each if name[0] in unknowns):
            self.orders[base] = max(self.orders[base], order)
        self._derivatives = [primed(name, order) for name, order in self.orders.items() if order]
        self._free = {primed(name, order): None for name, order in self.orders.items()}
        self._pending = list(rows)
        self.solved: dict[str, Row] = {}
        self.invariants: list[Row] = []
        self.implicit: list[str] = []
        self._signs: list[Expr] = []
        if not self._solved_at_once():
            bases = [dict.fromkeys(base for base, _ in each if base in unknowns) for each in names]
            require_match(bases, [row.source for row in rows], unknowns)
            self._require_linear()
            while self._pending:
                self._sweep()

    @property
    def states(self) -> list[str]:
        return [primed(name, k) for name, order in self.orders.items() for k in range(order)]

    def rate(self, state: str) -> Row:
        """Of one of the states."""
        base, _ = split_primes(state)
        highest = self.solved[primed(base, self.orders[base])]
        return self.solved.get(f"{state}'") or Row(symbol(f"{state}'"), highest.source)

    def written(self) -> list[Expr]:
        """Formulas with every switch and pulse of the equations, but not the pivots of their solution."""
        residuals = [row.expr for row in self._given]
        if not self.invariants and all(self.orders.values()):
            return residuals
        return self._in_states([e for e in walk(residuals) if e.op not in _ARITHMETIC] + self._signs)

    def mass(self) -> dict[tuple[int, int], Expr]:
        """A matrix M that maps a jump to zero, if the equations allow it. It has a column for the jump of
        each state, and then one for the impulse of each eliminated unknown, such as a constraint's force.
        """
        column = {f"{state}'": j for j, state in enumerate(self.states)}
        lower = [j for name, j in column.items() if name in self.states and name not in self.implicit]
        eliminated = [name for name, order in self.orders.items() if not order]
        column |= {name: j for j, name in enumerate(eliminated, len(column) + len(self._held))}
        names = [*self._derivatives, *eliminated]
        entries = sparse_jacobian([row.expr for row in self._given], names)
        places = [(i, column[names[j]]) for i, j in entries]
        found = dict(zip(places, self._in_states(list(entries.values())), strict=True))
        return found | {(len(self._given) + i, j): ONE for i, j in enumerate(lower)}

    def _in_states(self, exprs: Sequence[Expr]) -> list[Expr]:
        return substitute(
            exprs, {name: self.solved[name].expr for name in symbols(*exprs) if name in self.solved}
        )

    def _free_in(self, expr: Expr) -> list[str]:
        return [name for name in symbols(expr) if name in self._free]

    def _solved_at_once(self) -> bool:
        """As most are: each equation gives one derivative."""
        own = [self._free_in(row.expr) for row in self._pending]
        if len(own) != len(self._derivatives) or sorted(own) != sorted([name] for name in self._free):
            return False
        sides = [(*expr.args, ZERO)[:2] if expr.op == "-" else (expr, ZERO) for expr, _ in self._pending]
        if all(left.op == "symbol" and not self._free_in(right) for left, right in sides):
            for (left, right), (_, source) in zip(sides, self._pending, strict=True):
                self.solved[left.value] = Row(right, source)
            return True
        self._require_linear()
        return self._solve(self._pending, self._derivatives)

    def _require_linear(self) -> None:
        for residual, source in self._given:
            if name := nonlinear_in(residual, self._derivatives):
                cause = f"the equation is not linear in its highest derivative, {name}"
                raise source.error(cause, f"Solve it for {name}, or write {name} = z and solve for z.")

    def _solve(self, rows: Sequence[Row], names: Sequence[str]) -> bool:
        found = solve_linear([row.expr for row in rows], names)
        for name, (value, i) in zip(names, found, strict=True) if found else ():
            self.solved[name] = Row(value, rows[i].source)
            del self._free[name]
        return bool(found)

    def _sweep(self) -> None:
        """Differentiate the equations that have no unknown left, and solve what can be solved."""
        rows = [self._differentiated(row) for row in self._pending]
        matching = Matching([self._free_in(row.expr) for row in rows], list(self._free))
        blocks, left, done = matching.blocks(), [], set()
        if not blocks:
            raise self._singular(rows[-1])
        for block in blocks:
            exprs = self._in_states([rows[i].expr for i in block])
            own = [Row(expr, rows[i].source) for expr, i in zip(exprs, block, strict=True)]
            names = [matching.unknown_of[i] for i in block]
            left += self._solve_block(own, names)
            done.update(block)
            if not self._free.keys().isdisjoint(names):  # later blocks have waited for these in vain
                break
        left += [row for i, row in enumerate(rows) if i not in done]
        everything = [*left, *self.solved.values()]
        exprs = self._in_states([row.expr for row in everything])
        if len(walk(exprs)) > MAX_NODES:
            raise _too_large(rows[-1], f"{MAX_NODES} operations")
        everything = [Row(expr, row.source) for expr, row in zip(exprs, everything, strict=True)]
        self._pending = everything[: len(left)]
        self.solved = dict(zip(self.solved, everything[len(left) :], strict=True))

    def _solve_block(self, rows: Sequence[Row], names: Sequence[str]) -> list[Row]:
        """Gives the equations that are left, which hold none of the names as unknowns."""
        if sum(len(self._free_in(row.expr)) for row in rows) > MAX_COUPLINGS:
            raise _too_large(rows[0], f"{MAX_COUPLINGS} couplings in one block")
        if any(nonlinear_in(row.expr, names) for row in rows):
            if self._solve_signed_squares(rows, names):
                return []
            for name in names:
                self.orders[split_primes(name)[0]] += 1
                del self._free[name]
                self._free[f"{name}'"] = None
            self.implicit += names
            return list(rows)
        kept, columns = independent_part([row.expr for row in rows], names)
        if kept and not self._solve([rows[i] for i in kept], [names[j] for j in columns]):
            raise self._singular(rows[-1])
        absent = dict.fromkeys(names, ZERO)  # what is left of them cancels
        dependent = [row for i, row in enumerate(rows) if i not in kept]
        return [Row(substitute(self._in_states([expr]), absent)[0], source) for expr, source in dependent]

    def _solve_signed_squares(self, rows: Sequence[Row], names: Sequence[str]) -> bool:
        """If the equations are linear in each q|q|, as a loss of pressure is. Where such a flow starts or
        reverses, its rate is infinite, so it must not become a state.
        """
        exprs = [row.expr for row in rows]
        flows = [name for name in names if call("abs", symbol(name)) in walk(exprs)]
        sizes = {call("abs", symbol(name)): symbol(name) for name in flows}
        linear = rewrite(exprs, lambda old, _: ONE if old in sizes else None)
        restored = substitute(linear, {q.value: q * size for size, q in sizes.items()})
        if any(nonlinear_in(expr, names) for expr in linear) or any(
            generic_values([a - b for a, b in zip(exprs, restored, strict=True)])
        ):
            return False
        if not self._solve([Row(expr, row.source) for expr, row in zip(linear, rows, strict=True)], names):
            return False
        for name in flows:
            square, source = self.solved[name]
            self._signs.append(call("sign", square))
            self.solved[name] = Row(self._signs[-1] * call("sqrt", call("abs", square)), source)
        return True

    def _differentiated(self, row: Row) -> Row:
        """As often as it takes to reach an unknown."""
        while not self._free_in(row.expr):
            states = set(self.states)
            moving = [name for name in symbols(row.expr) if name in states]
            if not moving or len(self.invariants) >= len(states):
                raise self._singular(row)
            if any(map(is_hidden, set(symbols(row.expr)).difference(self._held))):
                remedy = "Solve it for its unknown, or give that unknown a short lag of its own."
                raise row.source.error("a delayed value is in an implicit algebraic equation", remedy)
            self.invariants.append(row)
            speeds = [*(symbol(f"{name}'") for name in moving), ONE]
            slopes = sparse_jacobian([row.expr], [*moving, self.variable])
            rate = sum((slope * speeds[j] for (_, j), slope in slopes.items()), ZERO)
            row = Row(self._in_states([rate])[0], row.source)
        return row

    def _singular(self, row: Row) -> DeckError:
        cause = f"the equations cannot be solved for {', '.join(list(self._free)[:8])}"
        return row.source.error(cause, "Check that no equation repeats or contradicts what the others say.")


def _too_large(row: Row, limit: str) -> DeckError:
    cause = f"solving the equations for their unknowns exceeds the limit of {limit}"
    return row.source.error(cause, "Couple fewer unknowns.")
