"""Expression trees.

Equal subtrees are one object, so `is` compares expressions and common subexpressions are shared
for free. Nothing here recurses: a sum of a thousand terms is a tree a thousand deep.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from threading import Lock
from typing import Any
from weakref import WeakValueDictionary

from qlest.formula.functions import fold

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Expr:
    """One node: an `op`, its `args`, and a `value` for the ops that carry one.

    op                        value
    number                    the float
    symbol                    the name, with its primes
    apply                     the name in `name(args)`, until a model says what it means
    lookup, slope             the Lookup table that is interpolated
    + - * / ^ neg, prime, if, and, or, not, a comparison, or a name in `functions.FUNCTIONS`

    The arithmetic operators simplify as they build; `node` does not.
    """

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any

    def __add__(self, other: Expr | float) -> Expr:
        return simplified("+", self, as_expr(other))

    def __radd__(self, other: float) -> Expr:
        return simplified("+", number(other), self)

    def __sub__(self, other: Expr | float) -> Expr:
        return simplified("-", self, as_expr(other))

    def __rsub__(self, other: float) -> Expr:
        return simplified("-", number(other), self)

    def __mul__(self, other: Expr | float) -> Expr:
        return simplified("*", self, as_expr(other))

    def __rmul__(self, other: float) -> Expr:
        return simplified("*", number(other), self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return simplified("/", self, as_expr(other))

    def __rtruediv__(self, other: float) -> Expr:
        return simplified("/", number(other), self)

    def __pow__(self, other: Expr | float) -> Expr:
        return simplified("^", self, as_expr(other))

    def __neg__(self) -> Expr:
        return simplified("neg", self)

    def __reduce__(self) -> tuple[Any, ...]:
        order = walk([self])
        position = {expr: i for i, expr in enumerate(order)}
        return _from_rows, ([(e.op, e.value, [position[a] for a in e.args]) for e in order],)

    def __repr__(self) -> str:
        return str(self.value) if self.op in ("number", "symbol") else f"<{self.op} expression>"


_interned: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()
_interning = Lock()


def node(op: str, *args: Expr, value: Any = None) -> Expr:
    """The one node with this op, value and arguments."""
    key = (op, value, args)
    found = _interned.get(key)
    if found is None:
        fresh = Expr()
        fresh.op, fresh.args, fresh.value = op, args, value
        with _interning:  # two threads must not each make their own
            found = _interned.setdefault(key, fresh)
    return found


def _from_rows(rows: Sequence[tuple[str, Any, list[int]]]) -> Expr:
    built: list[Expr] = []
    for op, value, args in rows:
        built.append(node(op, *(built[i] for i in args), value=value))
    return built[-1]


def number(value: float) -> Expr:
    # Adding zero turns -0.0 into 0.0; the shared NaN object lets NaN be interned.
    return node("number", value=float(value) + 0.0 if value == value else math.nan)


def symbol(name: str) -> Expr:
    return node("symbol", value=name)


def as_expr(value: Expr | float) -> Expr:
    return value if isinstance(value, Expr) else number(value)


ZERO, ONE, MINUS_ONE, NAN = number(0), number(1), number(-1), number(math.nan)


def call(op: str, *args: Expr | float) -> Expr:
    """A function, comparison or `if`, simplified."""
    return simplified(op, *map(as_expr, args))


def simplified(op: str, *args: Expr, value: Any = None) -> Expr:
    """Like `node`, but with constants folded and zeros and ones dropped."""
    if op == "if":
        if args[0].op == "number":
            return args[1] if args[0].value else args[2]
        if args[1] is args[2]:
            return args[1]
    elif args and args[0].op == "number" and args[-1].op == "number" and op not in ("apply", "prime"):
        return number(fold(op, value, [arg.value for arg in args]))
    elif op == "neg":
        if args[0].op == "neg":
            return args[0].args[0]
    elif len(args) == 2 and (shorter := _without_identity(op, *args)) is not None:
        return shorter
    return node(op, *args, value=value)


def _without_identity(op: str, a: Expr, b: Expr) -> Expr | None:
    if op == "+":
        return b if a is ZERO else a if b is ZERO else a - b.args[0] if b.op == "neg" else None
    if op == "-":
        return a if b is ZERO else -b if a is ZERO else ZERO if a is b else None
    if op == "*":
        if a is ZERO or b is ZERO:
            return ZERO
        return b if a is ONE else a if b is ONE else -b if a is MINUS_ONE else -a if b is MINUS_ONE else None
    if op == "/":
        return a if a is ZERO or b is ONE else -a if b is MINUS_ONE else None
    if op == "^":
        return a if b is ONE else ONE if b is ZERO else None
    return None


def walk(roots: Iterable[Expr]) -> list[Expr]:
    """Every distinct node under the roots, arguments before the nodes that use them."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack: list[Expr | None] = [*reversed([*roots])]  # None closes the latest of the opened nodes
    opened: list[Expr] = []
    while stack:
        expr = stack.pop()
        if expr is None:
            order.append(opened.pop())
        elif expr not in seen:
            seen.add(expr)
            if expr.args:
                opened.append(expr)
                stack.append(None)
                stack += expr.args[::-1]
            else:
                order.append(expr)
    return order


def symbols(*roots: Expr) -> list[str]:
    """The names used, in reading order."""
    return list(_symbols(roots))


@lru_cache(maxsize=256)  # reading a model asks this of the same formulas many times
def _symbols(roots: tuple[Expr, ...]) -> tuple[str, ...]:
    return tuple(expr.value for expr in walk(roots) if expr.op == "symbol")


def depends_on(expr: Expr, names: Collection[str]) -> bool:
    """Whether any of the names is used."""
    return any(name in names for name in _symbols((expr,)))


def rewrite(roots: Sequence[Expr], rule: Callable[[Expr, list[Expr]], Expr | None]) -> list[Expr]:
    """Rebuild from the leaves up. `rule(old node, new arguments)` may return the node's replacement."""
    new: dict[Expr, Expr] = {}
    for expr in walk(roots):
        args = [new[arg] for arg in expr.args]
        replacement = rule(expr, args)
        if replacement is None:
            replacement = simplified(expr.op, *args, value=expr.value) if args else expr
        new[expr] = replacement
    return [new[root] for root in roots]


def substitute(roots: Sequence[Expr], values: Mapping[str, Expr | float]) -> list[Expr]:
    """The expressions with symbols replaced by name."""
    return rewrite(
        roots, lambda e, _: as_expr(values[e.value]) if e.op == "symbol" and e.value in values else None
    )
