"""Formulas that stay as their author wrote them, and their text.

`formula.tree` folds 1/3 and drops 0*k as it builds. Here only signs and factors of one are tidied.
A negative number is `neg` of a positive one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import partial, reduce
from graphlib import CycleError, TopologicalSorter

from qlest.errors import DeckError
from qlest.formula.parser import MAX_LENGTH
from qlest.formula.tree import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    node,
    number,
    rewrite,
    substitute,
    symbol,
    symbols,
)

TIME = symbol("t")
TRUE, FALSE = node("==", ZERO, ZERO), node("!=", ZERO, ZERO)
LOGICAL = (*COMPARISONS, "and", "or", "not")

_BINDING = {"or": 1, "and": 2, "not": 3, "+": 5, "-": 5, "neg": 6, "*": 6, "/": 6, "^": 7}
_BINDING |= dict.fromkeys(COMPARISONS, 4)
_ATOM = 8


def literal(value: float) -> Expr:
    return node("neg", number(-value)) if value < 0 else number(value)


def value_of(expr: Expr, known: Mapping[str, Expr | float] | None = None) -> float | None:
    """The number that a formula comes to, or None if that depends on a name that is not `known`."""
    (folded,) = substitute([expr], known or {})
    return folded.value if folded.op == "number" else None


def build(op: str, *args: Expr) -> Expr:
    """One operation, with minus signs moved outward and ones and zeros that do nothing left out."""
    if op == "neg" and (args[0].op == "neg" or args[0] is ZERO):
        return args[0].args[0] if args[0].args else ZERO
    if op == "if" and args[0] in (TRUE, FALSE):
        return args[1] if args[0] is TRUE else args[2]
    if op not in ("+", "-", "*", "/", "^"):
        return node(op, *args)
    a, b = args
    if b is (ZERO if op in "+-" else ONE) or (op == "*" and a is ONE):
        return b if op == "*" and a is ONE else a
    if op in "+-" and a is ZERO:
        return b if op == "+" else build("neg", b)
    if op in "+-" and b.op == "neg":
        return node("-" if op == "+" else "+", a, b.args[0])
    if op in "*/" and "neg" in (a.op, b.op):
        a, b = (build("neg", a), b) if a.op == "neg" else (a, build("neg", b))
        return build("neg", build(op, a, b))
    return node(op, a, b)


def combined(op: str, terms: Iterable[Expr], empty: Expr) -> Expr:
    """The sum, product, `and` or `or` of any number of terms."""
    terms = list(terms)
    return reduce(partial(build, op), terms) if terms else empty


def replaced(expr: Expr, parts: Mapping[Expr, Expr]) -> Expr:
    """The formula with whole subformulas, such as symbols, exchanged."""

    def rebuilt(old: Expr, args: list[Expr]) -> Expr:
        if old in parts or not args:
            return parts.get(old, old)
        return node(old.op, *args, value=old.value) if old.value else build(old.op, *args)

    return rewrite([expr], rebuilt)[0]


def in_order(formulas: Mapping[str, Expr]) -> list[str]:
    """The names, each after those that its formula uses."""
    uses = {name: [used for used in symbols(expr) if used in formulas] for name, expr in formulas.items()}
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cause = f"the model is circular: {' needs '.join(error.args[1][::-1][:12])}"
        raise DeckError(cause, "Rearrange it so that nothing depends on itself.") from None


def expansions(definitions: Mapping[str, Expr]) -> dict[Expr, Expr]:
    """For `replaced`: each defined symbol, in terms of those that are not."""
    done: dict[Expr, Expr] = {}
    for name in in_order(definitions):
        done[symbol(name)] = replaced(definitions[name], done)
    return done


def number_text(value: float) -> str:
    """The shortest digits that give the same float."""
    if not math.isfinite(value):
        return "(0/0)" if value != value else "(1/0)"
    digits, _, exponent = repr(value).removesuffix(".0").partition("e")
    return f"{digits}e{int(exponent)}" if exponent else digits


def text(expr: Expr) -> str:
    """The formula in the deck's notation, with only the brackets that it needs."""
    written: list[str] = []
    length = 0
    pending: list[Expr | str] = [expr]
    while pending:
        part = pending.pop()
        if isinstance(part, Expr):
            pending += reversed(_parts(part))
            continue
        written.append(part)
        if (length := length + len(part)) > MAX_LENGTH:
            cause = f"a formula, written out, is longer than the limit of {MAX_LENGTH} characters"
            raise DeckError(cause, "Give its parts names, with assignment rules.")
    return "".join(written)


def _parts(expr: Expr) -> list[Expr | str]:
    op, args = expr.op, expr.args
    if not args:
        return [number_text(expr.value) if op == "number" else expr.value]
    if op not in _BINDING:
        listed = [part for arg in args for part in (", ", arg)]
        return [expr.value or op, "(", *listed[1:], ")"]
    binding = _BINDING[op]
    if len(args) == 1:
        return ["-" if op == "neg" else "not ", *_bound(args[0], binding if op == "neg" else _ATOM)]
    # a + (b - c) and a*(b/c) need no brackets. Powers of powers get them, to be read at a glance.
    left = _bound(args[0], binding + (op == "^"))
    right = _bound(args[1], _ATOM if _opens_with_minus(args[1]) and binding > 4 else binding + (op in "-/^"))
    return [*left, op if binding > 5 else f" {op} ", *right]


def _bound(expr: Expr, binding: int) -> list[Expr | str]:
    return [expr] if _BINDING.get(expr.op, _ATOM) >= binding else ["(", expr, ")"]


def _opens_with_minus(expr: Expr) -> bool:
    while expr.op in ("+", "-", "*", "/"):
        expr = expr.args[0]
    return expr.op == "neg"
