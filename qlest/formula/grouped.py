"""The formulas of a large model at one point, as a few NumPy operations.

A network has thousands of operations but only a handful of kinds. All values lie in one table. The nodes of
one kind and depth are computed together, from index arrays into it, and a chain of sums counts as one node.
Whatever does not depend on the states is left to the compiler.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.formula.compiler import given
from qlest.formula.functions import on_arrays
from qlest.formula.tree import Expr, symbol, walk

# Takes the values of the known names, and gives a function of (t, y).
Binder = Callable[[Sequence[float]], Callable[[float, Any], Any]]

_SIGNS = {"+": (1.0, 1.0), "-": (1.0, -1.0), "neg": (-1.0,)}
# In operations of straight-line Python, which also pays for each item of the list that it returns.
_GROUP_COST, _CALL_COST, _ITEM_COST = 100, 200, 2
_FEWEST_OUTPUTS = 50  # with fewer, groups never win

_Terms = dict[Expr, list[tuple[Expr, float]]]  # what each node is computed from, and the signs in a sum


class _Group(NamedTuple):
    """The operation takes the table's values at each of the `arguments`."""

    operation: Callable[..., Any]
    arguments: tuple[NDArray[np.intp], ...]
    results: slice


def rates_given(outputs: Sequence[Expr], known: Sequence[str], time: str, states: Sequence[str]) -> Binder:
    """As the compiler's `given`, but in groups where that is faster. The values then come as an array."""
    if len(outputs) >= _FEWEST_OUTPUTS:
        terms = _terms(outputs, states)
        kinds, operations = _by_kind(terms), sum(len(each) - 1 for each in terms.values())
        if _CALL_COST + _GROUP_COST * len(kinds) < operations + _ITEM_COST * len(outputs):
            return _binder(outputs, known, time, states, terms, kinds)
    return given(outputs, known, time, states)


def _terms(outputs: Sequence[Expr], states: Sequence[str]) -> _Terms:
    """Of the operations that depend on the states. A sum takes in those sums that only it uses."""
    order = walk(outputs)
    uses = Counter(arg for expr in order for arg in expr.args) + Counter(outputs)
    moving = set(map(symbol, states))
    terms: _Terms = {}
    for expr in order:
        if moving.isdisjoint(expr.args):
            continue
        moving.add(expr)
        own: list[tuple[Expr, float]] = []
        for arg, sign in zip(expr.args, _SIGNS.get(expr.op, [1.0] * len(expr.args)), strict=True):
            if not (expr.op in _SIGNS and arg.op in _SIGNS and arg in terms and uses[arg] == 1):
                own.append((arg, sign))
            elif own or sign < 0:
                own += [(term, sign * inner) for term, inner in terms.pop(arg)]
            else:  # a long sum grows at its end, and is not to be copied each time
                own = terms.pop(arg)
        terms[expr] = own
    return terms


def _by_kind(terms: _Terms) -> list[list[Expr]]:
    """Nodes that one operation can compute together, after those that they need."""
    depths: dict[Expr, int] = {}
    kinds: dict[tuple[int, str, Any], list[Expr]] = {}
    for expr, own in terms.items():
        depths[expr] = depth = 1 + max(depths.get(term, 0) for term, _ in own)
        kinds.setdefault((depth, "+" if expr.op in _SIGNS else expr.op, expr.value), []).append(expr)
    return [kinds[key] for key in sorted(kinds, key=lambda key: key[0])]


def _binder(
    outputs: Sequence[Expr],
    known: Sequence[str],
    time: str,
    states: Sequence[str],
    terms: _Terms,
    kinds: list[list[Expr]],
) -> Binder:
    ys = dict.fromkeys(map(symbol, states))
    needed = dict.fromkeys([*(term for own in terms.values() for term, _ in own), *outputs])
    others, changing = [expr for expr in needed if expr not in terms and expr not in ys], {symbol(time)}
    for expr in walk(others):
        if not changing.isdisjoint(expr.args):
            changing.add(expr)
    timed, fixed = [e for e in others if e in changing], [e for e in others if e not in changing]

    parts = [list(ys), timed, fixed, *kinds]
    place = {expr: i for i, expr in enumerate(expr for part in parts for expr in part)}
    ends = list(accumulate(map(len, parts)))
    of_states, of_timed, of_fixed, *of_kinds = map(slice, [0, *ends], ends)
    groups = [_group(kind, terms, place, where) for kind, where in zip(kinds, of_kinds, strict=True)]
    wanted = np.array([place[expr] for expr in outputs])
    bind_timed, bind_fixed = given(timed, known, time), given(fixed, known)

    def bind(values: Sequence[float]) -> Callable[[float, Any], Any]:
        table, at_time = np.empty(len(place)), bind_timed(values)
        table[of_fixed] = bind_fixed(values)()
        read = table.__getitem__

        @np.errstate(all="ignore")
        def evaluate(t: float, y: Any) -> Any:
            table[of_states] = y
            if timed:
                table[of_timed] = at_time(t)
            for operation, arguments, results in groups:
                table[results] = operation(*map(read, arguments))
            return table[wanted]

        return evaluate

    return bind


def _group(kind: list[Expr], terms: _Terms, place: dict[Expr, int], results: slice) -> _Group:
    arguments = np.array([place[term] for expr in kind for term, _ in terms[expr]])
    if kind[0].op not in _SIGNS:
        columns = arguments.reshape(len(kind), -1).T.copy()
        return _Group(on_arrays(kind[0].op, kind[0].value), tuple(columns), results)
    owners = np.repeat(np.arange(len(kind)), [len(terms[expr]) for expr in kind])
    signs = np.array([sign for expr in kind for _, sign in terms[expr]])
    return _Group(partial(_sums, owners, signs), (arguments,), results)


def _sums(owners: NDArray[np.intp], signs: NDArray[np.float64], values: NDArray[np.float64]) -> Any:
    return np.bincount(owners, signs * values)
