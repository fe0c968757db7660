"""The functions of MathML, by their names there, in terms of the deck's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

from qlest.errors import Place
from qlest.exchange.algebra import FALSE, LOGICAL, TRUE, build, combined, replaced
from qlest.formula.functions import FUNCTIONS
from qlest.formula.parser import MAX_NESTING, Source, parse
from qlest.formula.tree import NAN, ONE, ZERO, Expr, node, number, rewrite, symbol, symbols

_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_MOST_PIECES = MAX_NESTING // 2  # in one chain of `if`; a longer one is halved
_TRUNCATED = "if(a/b < 0, ceil(a/b), floor(a/b))"
# In the first argument `a` and the second `b`.
_FORMULAS = {
    **{name: f"{name}(a)" for name in ("abs", "exp", "floor", "factorial")},
    **{name: f"{name}(a)" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": f"a{name}(a)" for name in ("sin", "cos", "tan")},
    "ceiling": "ceil(a)",
    "ln": "log(a)",
    "divide": "a/b",
    "power": "a^b",
    "log": "log(b)/log(a)",
    "root": "b^(1/a)",
    "quotient": _TRUNCATED,
    "rem": f"a - b*{_TRUNCATED}",
    "sec": "1/cos(a)",
    "csc": "1/sin(a)",
    "cot": "cos(a)/sin(a)",
    "sech": "1/cosh(a)",
    "csch": "1/sinh(a)",
    "coth": "1/tanh(a)",
    "arcsec": "acos(1/a)",
    "arccsc": "asin(1/a)",
    "arccot": "atan(1/a)",
    "arcsinh": "log(a + sqrt(a^2 + 1))",
    "arccosh": "log(a + sqrt(a^2 - 1))",
    "arctanh": "log((1 + a)/(1 - a))/2",
    "arcsech": "log((1 + sqrt(1 - a^2))/a)",
    "arccsch": "log(1/a + sqrt(1/a^2 + 1))",
    "arccoth": "log((a + 1)/(a - 1))/2",
}


def as_truth(expr: Expr) -> Expr:
    """SBML takes any number but zero as true."""
    if expr.op in LOGICAL:
        return expr
    if expr.op == "number":
        return TRUE if expr.value else FALSE
    if expr.op == "if" and expr.args[1:] == (ONE, ZERO):
        return expr.args[0]
    return node("!=", expr, ZERO)


def as_number(expr: Expr) -> Expr:
    """SBML takes true as 1 and false as 0."""
    return build("if", expr, ONE, ZERO) if expr.op in LOGICAL else expr


def applied(name: str, args: Sequence[Expr]) -> Expr | None:
    """A MathML operator on its arguments; None if there is none of that name for so many."""
    if name in _CONNECTIVES:
        return _CONNECTIVES[name]([as_truth(arg) for arg in args])
    if name == "piecewise":
        return _piecewise(args)
    args = [as_number(arg) for arg in args]
    if name in _RELATIONS:
        return combined("and", (node(_RELATIONS[name], a, b) for a, b in pairwise(args)), TRUE)
    if name in ("plus", "times"):
        return combined("+", args, ZERO) if name == "plus" else combined("*", args, ONE)
    if name == "minus" and len(args) in (1, 2):
        return build("neg" if len(args) == 1 else "-", *args)
    if name in ("min", "max") and args:
        return node("apply", *args, value=name) if args[1:] else args[0]
    for general, first, special in ("root", 2, "sqrt"), ("log", 10, "log10"):
        if name == general and args and args[:-1] in ([], [number(first)]):
            return node(special, args[-1])
    if name not in _FORMULAS or len(args) != len(symbols(_template(name))):
        return None
    return replaced(_template(name), dict(zip(map(symbol, "ab"), args, strict=False)))


@cache
def _template(name: str) -> Expr:
    def call(old: Expr, args: list[Expr]) -> Expr:
        known = old.op == "apply" and old.value in FUNCTIONS
        return node(old.value, *args) if known else node(old.op, *args, value=old.value)

    return rewrite([parse(Source(_FORMULAS[name], Place(name)))], call)[0]


def _piecewise(args: Sequence[Expr]) -> Expr:
    """Value, condition, value, condition, ..., and perhaps a value for all else."""
    if len(args) > 2 * _MOST_PIECES:
        half = len(args) // 4 * 2
        in_first = combined("or", map(as_truth, args[1:half:2]), FALSE)
        return build("if", in_first, _piecewise(args[: half - 1]), _piecewise(args[half:]))
    result = as_number(args[-1]) if len(args) % 2 else NAN
    for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
        result = build("if", as_truth(condition), as_number(value), result)
    return result


def _odd(truths: list[Expr]) -> Expr:
    result, *others = truths or [FALSE]
    for other in others:
        result = node("!=", as_number(result), as_number(other))
    return result


_CONNECTIVES: dict[str, Callable[[list[Expr]], Expr | None]] = {
    "and": lambda truths: combined("and", truths, TRUE),
    "or": lambda truths: combined("or", truths, FALSE),
    "xor": _odd,
    "not": lambda truths: node("not", *truths) if len(truths) == 1 else None,
    "implies": lambda truths: node("or", node("not", truths[0]), truths[1]) if len(truths) == 2 else None,
}
