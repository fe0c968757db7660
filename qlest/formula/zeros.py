"""Where a constant of zero must be folded into a formula, and cannot be left as a factor."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from qlest.formula.tree import COMPARISONS, ZERO, Expr, walk

_FINITE = frozenset(("+", "-", "*", "neg", "abs", "min", "max", "if", "exp", "sin", "cos", *COMPARISONS))


def delicate_zeros(exprs: Sequence[Expr], names: Collection[str], variables: Collection[str]) -> set[str]:
    """Those of the `names` whose zero may be a divisor, or may hide a term that has no value for some of the
    `variables`, as in 0*log(y). The zero of any other gives the same numbers, folded or not.
    """
    zeros: dict[Expr, frozenset[str]] = {}  # the names through which a node may fold to zero
    varying: set[Expr] = set()
    doubtful: set[Expr] = set()
    found: set[str] = set()
    for expr in walk(exprs):
        op, args = expr.op, expr.args
        parts = [zeros[arg] for arg in args]
        if op == "symbol" and expr.value in names:
            zeros[expr] = frozenset([expr.value])
        else:
            zeros[expr] = frozenset().union(*parts if op not in ("+", "-") or all(parts) else ())
        if (op == "symbol" and expr.value in variables) or not varying.isdisjoint(args):
            varying.add(expr)
        if not (doubtful.isdisjoint(args) and _keeps_finite(expr, varying, zeros)):
            doubtful.add(expr)
            found |= zeros[expr] if op in ("*", "/") else set()
        if op == "/":
            found |= parts[1]
    return found


def _keeps_finite(expr: Expr, varying: set[Expr], zeros: dict[Expr, frozenset[str]]) -> bool:
    """Whether it is finite where its arguments are. A divisor such as K + y is taken never to be zero."""
    if not expr.args or expr.op in _FINITE:
        return True
    last = expr.args[-1]
    if expr.op == "/":
        return last is not ZERO and (last not in varying or (last.op == "+" and not varying >= {*last.args}))
    if expr.op == "^" and last.op == "number" and last.value > 0 and last.value.is_integer():
        return True
    return expr not in varying and not zeros[expr]
