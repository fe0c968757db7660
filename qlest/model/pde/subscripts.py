"""Partial derivatives as names: `u_x`, `u_xx`, `u_xt`, and the other ways that textbooks write them."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Sequence

from qlest.formula.parser import MAX_LENGTH, NAME, Source
from qlest.model.notation import with_primes

MAX_ORDER = 6


def subscript_variables(subscript: str, variables: Iterable[str]) -> tuple[str, ...] | None:
    """`xt` or `x_t` is ("x", "t"). None if the subscript holds anything else."""
    one = "|".join(map(re.escape, sorted(variables, key=len, reverse=True)))
    found = re.findall(one, subscript)
    return tuple(found) if found and "".join(found).replace("_", "") == subscript.replace("_", "") else None


def readings(name: str, variables: Collection[str]) -> list[tuple[str, tuple[str, ...]]]:
    """Each way to read a name as a derivative, as (base, variables), with the longest base first."""
    cuts = [i for i in range(len(name) - 2, 0, -1) if name[i] == "_"][: 2 * MAX_ORDER]
    return [(name[:i], by) for i in cuts if (by := subscript_variables(name[i + 1 :], variables))]


def subscripted(base: str, by: Sequence[str], variables: Sequence[str]) -> str:
    """The one name of a derivative: its subscripts are in the order of `variables`."""
    return f"{base}_{''.join(sorted(by, key=list(variables).index))}" if by else base


def with_subscripts(source: Source, variables: Sequence[str], declared: Callable[[str], bool]) -> Source:
    """The text with `u_x` for du/dx or ∂u/∂x, and with the call `_x(F)` for (F)_x or d/dx(F)."""
    if len(source.text) > MAX_LENGTH:
        return source  # for the parser to refuse
    text = source.text.replace("∂", "d")
    for variable in variables:
        if "'" not in text and not declared(f"d{variable}"):
            text = _primes_as(variable, with_primes(Source(text, source.place), variable).text)
    return Source(_brackets_as_calls(text, variables), source.place)


def _primes_as(variable: str, text: str) -> str:
    return re.sub("'+", lambda primes: "_" + variable * len(primes[0]), text)


def _brackets_as_calls(text: str, variables: Sequence[str]) -> str:
    pieces: list[str] = []
    opened: list[int] = []  # the place in `pieces` of each bracket that is still open
    for piece in re.split(rf"((?:(?<![\w.]){NAME}'*)?\(|\)(?:_\w+)?)", text):
        if piece.endswith("("):
            opened.append(len(pieces))
        elif piece.startswith(")") and opened:
            first = opened.pop()
            if subscript_variables(piece[2:], variables):
                pieces[first], piece = f"{piece[1:]}({pieces[first]}", "))"
        pieces.append(piece)
    return "".join(pieces)
