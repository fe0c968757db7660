"""The ways that textbooks write a derivative, all brought to primes."""

from __future__ import annotations

import re
from collections.abc import Container, Sequence

from qlest.formula.parser import MAX_LENGTH, NAME, Source
from qlest.formula.tree import Expr, node, rewrite, symbol, walk

MAX_ORDER = 12

_ORDER = r"(?:\^?([2-9])|([²³⁴]))?"
_SUPERSCRIPTS = {"²": "2", "³": "3", "⁴": "4"}


def split_primes(name: str) -> tuple[str, int]:
    """`y''` is ("y", 2)."""
    base = name.rstrip("'")
    return base, len(name) - len(base)


def primed(name: str, order: int) -> str:
    return name + "'" * order


def hidden(name: str) -> str:
    """The name of a state that qlest adds for itself. No deck can write it, and no report shows it."""
    return f"~{name}"


def is_hidden(name: str) -> bool:
    return name.startswith("~")


def with_primes(source: Source, variable: str) -> Source:
    """dy/dt, d2y/dt2, d^2y/dt^2, d(V*C)/dt and d/dt(V*C), rewritten as y', y'' and (V*C)'."""
    if len(source.text) > MAX_LENGTH:
        return source  # for the parser to refuse
    below = rf"\s*/\s*d{re.escape(variable)}{_ORDER}(?!\w)"

    def rewritten(match: re.Match[str]) -> str:
        above, beneath = (
            int(a or _SUPERSCRIPTS.get(b, "1")) for a, b in (match.group(1, 2), match.group(4, 5))
        )
        return primed(match[3], above) if above == beneath else match[0]

    text = re.sub(rf"(?<![\w.])d{_ORDER} ?({NAME}'*){below}", rewritten, source.text)
    pairs = _bracket_pairs(text)
    edits = []  # (start, end, replacement)
    for opening, closing in pairs.items():
        before = text[max(opening - len(variable) - 12, 0) : opening]
        after = re.compile(rf"\s*/\s*d{re.escape(variable)}(?![\w^])").match(text, closing + 1)
        if after and re.search(r"(?<![\w.])d$", before):
            edits += [(opening - 1, opening, ""), (closing + 1, after.end(), "'")]
        elif operator := re.search(rf"(?<![\w.])d ?/ ?d{re.escape(variable)} ?$", before):
            edits += [(opening - len(operator[0]), opening, ""), (closing + 1, closing + 1, "'")]
    for start, end, replacement in sorted(edits, reverse=True):
        text = text[:start] + replacement + text[end:]
    return Source(text, source.place)


def _bracket_pairs(text: str) -> dict[int, int]:
    pairs, open_at = {}, []
    for match in re.finditer("[()]", text):
        if match[0] == "(":
            open_at.append(match.start())
        elif open_at:
            pairs[open_at.pop()] = match.start()
    return pairs


def without_arguments(expr: Expr, variable: str, functions: set[str]) -> Expr:
    """y(t) and y'(t) as plain y and y', for the given functions of the variable."""

    def plain(old: Expr, args: list[Expr]) -> Expr:
        if old.op == "apply" and args == [symbol(variable)] and split_primes(old.value)[0] in functions:
            return symbol(old.value)
        return node(old.op, *args, value=old.value)

    return rewrite([expr], plain)[0]


def written_names(*exprs: Expr) -> list[tuple[str, int]]:
    """Each name in unresolved formulas, called or not, with its number of primes."""
    return [split_primes(expr.value) for expr in walk(exprs) if expr.op in ("symbol", "apply")]


def is_primed(sides: Sequence[Expr], inputs: Container[str]) -> bool:
    """The slope of an input, P'(t), is known, and makes no differential equation."""
    named = any(order and base not in inputs for base, order in written_names(*sides))
    return named or any(expr.op == "prime" for expr in walk(sides))
