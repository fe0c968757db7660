"""What a formula does at an edge of the domain, read from its tree.

No value is made up for an unknown: a diffusivity such as exp(-5000/T) is zero at most made-up values.
Whatever does not depend on the position is taken to be finite and not zero, unless it is written as 0.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from qlest.formula.derivative import derivative
from qlest.formula.tree import NAN, ONE, ZERO, Expr, call, number, rewrite, simplified, substitute, walk

_ROUNDING = 1e-14  # of a sum's terms or a sine's argument: a smaller result is zero
_MOST_DERIVATIVES = 4  # a zero of higher order counts as one of the next
_BESIDE = 1e-12  # of the domain: where a switch of the position is read, so that it has a side


class LeadingTerm(NamedTuple):
    """factor * distance^power, times each of the `others` to its exponent. Zero has an infinite power."""

    power: float
    factor: float = 1.0
    others: Mapping[Expr, float] = {}

    @property
    def limit(self) -> float | None:
        """The value on the edge, if that is a known number."""
        if self.power:
            return 0.0 if self.power > 0 else math.copysign(math.inf, self.factor)
        return None if self.others else self.factor


_NOTHING = LeadingTerm(math.inf, 0.0)


def leading_term(expr: Expr, variable: str, span: Sequence[float], end: int, depth: int = 0) -> LeadingTerm:
    """As the variable nears one end of its ascending span from within."""
    edge, inward = span[end], 1 - 2 * end
    beside = edge + inward * max(_BESIDE * (span[1] - span[0]), 4 * math.ulp(edge))

    def sided(old: Expr, args: list[Expr]) -> Expr | None:
        if old.op not in ("if", "sign", "slope"):
            return None
        (switch,) = substitute(args[:1], {variable: beside})
        return simplified(old.op, switch, *args[1:], value=old.value) if switch.op == "number" else None

    (expr,) = rewrite([expr], sided)
    terms: dict[Expr, LeadingTerm] = {}
    for part in walk([expr]):
        if part.op == "symbol" and part.value == variable:
            term = LeadingTerm(0, edge) if edge else LeadingTerm(1, inward)
        else:
            term = _combined(part, [terms[arg] for arg in part.args])
        if not term.factor and term.power < math.inf:  # it cancels, so L'Hopital's rule decides
            slope = LeadingTerm(term.power)
            if depth < _MOST_DERIVATIVES:
                slope = leading_term(derivative(part, variable), variable, span, end, depth + 1)
            power = max(slope.power + 1, term.power)
            term = LeadingTerm(power, inward * slope.factor / (power or 1), slope.others)
        terms[part] = term
    return terms[expr]


def _combined(expr: Expr, args: list[LeadingTerm]) -> LeadingTerm:
    """A node's term from those of its arguments. The factor is zero where they cancel."""
    if expr.op == "number":
        return LeadingTerm(0, expr.value) if expr.value else _NOTHING
    unknown = LeadingTerm(0, 1.0, {expr: 1})
    if not args:
        return unknown
    a, b, limits = args[0], args[-1], [arg.limit for arg in args]
    if expr.op == "neg":
        return a._replace(factor=-a.factor)
    if expr.op in ("*", "/"):
        return _product(a, b if expr.op == "*" else _raised(b, -1))
    if expr.op in ("+", "-"):
        b = b._replace(factor=-b.factor) if expr.op == "-" else b
        if a.power != b.power:
            return a if a.power < b.power else b
        if a.others != b.others:
            return unknown._replace(power=a.power, factor=-1.0 if max(a.factor, b.factor) < 0 else 1.0)
        total = a.factor + b.factor
        return a._replace(factor=total if abs(total) > _ROUNDING * abs(a.factor) else 0.0)
    if expr.op == "sqrt" or (expr.op == "^" and b.limit is not None):
        return _raised(a, 0.5 if expr.op == "sqrt" else b.limit or 0.0)
    if expr.op == "^" and a.power:  # an exponent that is not known, such as a parameter, is taken as positive
        return unknown._replace(power=a.power)
    if expr.op == "abs":
        return a._replace(factor=abs(a.factor))
    if expr.op == "if":
        return unknown._replace(power=min(args[1].power, b.power))
    known = [number(limit) for limit in limits if limit is not None]
    if len(known) < len(args):
        return unknown
    value = simplified(expr.op, *known, value=expr.value).value
    if expr.op == "exp" and not 0 < value < math.inf:
        return LeadingTerm(math.inf if value == 0 else -math.inf) if a.power else unknown
    if expr.op in ("sin", "cos", "tan") and abs(value) <= _ROUNDING * abs(known[0].value):
        value = 0.0
    return LeadingTerm(0, value) if math.isfinite(value) else unknown


def _product(a: LeadingTerm, b: LeadingTerm) -> LeadingTerm:
    if math.inf in (a.power, b.power):
        return _NOTHING
    exponents = {e: a.others.get(e, 0) + b.others.get(e, 0) for e in (*a.others, *b.others)}
    factor = a.factor * b.factor or math.copysign(math.ulp(0), a.factor * b.factor)  # underflow is no zero
    return LeadingTerm(a.power + b.power, factor, {e: n for e, n in exponents.items() if n})


def _raised(term: LeadingTerm, exponent: float) -> LeadingTerm:
    if not exponent:
        return LeadingTerm(0)
    factor = (number(term.factor if exponent % 1 == 0 else abs(term.factor)) ** exponent).value
    others = {e: n * exponent for e, n in term.others.items()}
    return LeadingTerm(term.power * exponent, factor or math.ulp(0), others)


def is_undefined_at(expr: Expr, variable: str, point: float) -> bool:
    """Whether the formula cannot be evaluated there whatever the unknowns are, as u_r/r on an axis."""

    def rule(old: Expr, args: list[Expr]) -> Expr | None:
        if old.op == "symbol":
            return number(point) if old.value == variable else None
        if old.op == "if" or all(arg.op == "number" for arg in args):
            return None
        infinite = any(arg.op == "number" and not math.isfinite(arg.value) for arg in args)
        return NAN if infinite or (old.op == "/" and args[1] is ZERO) else None

    (there,) = rewrite([expr], rule)
    return there.op == "number" and not math.isfinite(there.value)


def written_sign(expr: Expr) -> float:
    """The sign of a product, if each name and each bracket in it is positive."""
    signs: dict[Expr, float] = {}
    for part in walk([expr]):
        if part.op in ("*", "/", "neg"):
            signs[part] = math.prod(signs[arg] for arg in part.args) * (-1 if part.op == "neg" else 1)
        else:
            signs[part] = math.copysign(1, part.value) if part.op == "number" else 1.0
    return signs[expr]


def _alone(exprs: Sequence[Expr], variables: Collection[str]) -> set[Expr]:
    found: set[Expr] = set()
    for expr in walk(exprs):
        if (expr.op != "symbol" or expr.value in variables) and found.issuperset(expr.args):
            found.add(expr)
    return found


def widest_parts(exprs: Sequence[Expr], variables: Collection[str]) -> list[Expr]:
    """The largest parts of the formulas that depend on some of these variables and on nothing else."""
    alone = _alone(exprs, variables)
    parts = [*exprs, *(arg for expr in walk(exprs) if expr not in alone for arg in expr.args)]
    return [part for part in dict.fromkeys(parts) if part in alone and part.op != "number"]


def support(expr: Expr, variables: Collection[str]) -> Expr:
    """A formula of the variables alone that is zero where this one is, whatever the unknowns are."""
    alone = _alone([expr], variables)

    def rule(old: Expr, args: list[Expr]) -> Expr | None:
        if old in alone or old.op in ("*", "neg") or (old.op == "if" and old.args[0] in alone):
            return None
        if old.op in ("+", "-", "if"):
            return call("abs", args[-2]) + call("abs", args[-1])
        return args[0] if old.op == "/" else ONE

    return rewrite([expr], rule)[0]
