"""Formulas over a whole mesh: pointwise expressions joined by a few linear operators.

The result of an operator is a symbol, so the ordinary calculus gives exact derivatives of a whole scheme.
The last axis of an array runs along the mesh; a value that is the same everywhere may have length one.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from qlest.formula.derivative import directional
from qlest.formula.functions import FUNCTIONS
from qlest.formula.tree import ZERO, Expr, symbol, symbols, walk
from qlest.numerics.arrays import Array

Evaluate = Callable[..., list[Array]]

_POINTWISE: dict[str, Callable[..., Any]] = {
    **{name: function.on_arrays for name, function in FUNCTIONS.items()},
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "if": np.where,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}
_SLICES = {
    "lower": slice(None, -1),
    "upper": slice(1, None),
    "first": slice(0, 1),
    "second": slice(1, 2),
    "penultimate": slice(-2, -1),
    "last": slice(-1, None),
}


class MeshOperation(NamedTuple):
    """One of the slices above, or:

    pad       (edge, faces, edge) as one array, which is one longer than the nodes
    ends      (first, nodes, last): the nodes with new end values
    total     the sum along the mesh
    gauss     the sum over the quadrature points, which have an axis of their own in front
    """

    operator: str
    args: tuple[Expr, ...]


class Graph:
    """The operations of a scheme by name, each after those that it uses."""

    def __init__(self) -> None:
        self.operations: dict[str, MeshOperation] = {}
        self._symbols: dict[MeshOperation, Expr] = {}

    def apply(self, operator: str, *args: Expr) -> Expr:
        if all(arg is ZERO for arg in args) or (operator in _SLICES and args[0].op == "number"):
            return args[0]
        operation = MeshOperation(operator, args)
        if operation not in self._symbols:
            name = f"{operator}#{len(self.operations)}"
            self.operations[name], self._symbols[operation] = operation, symbol(name)
        return self._symbols[operation]

    def needed(self, outputs: Iterable[Expr]) -> dict[str, MeshOperation]:
        wanted = set(symbols(*outputs))
        for name in reversed(self.operations):
            if name in wanted:
                wanted.update(symbols(*self.operations[name].args))
        return {name: operation for name, operation in self.operations.items() if name in wanted}

    def tangents(self, outputs: Sequence[Expr], rates: Mapping[str, Expr]) -> list[Expr]:
        """Like `directional`. An operation that is named in `rates` has that rate, whatever it holds."""
        rates = dict(rates)
        for name, (operator, args) in self.needed(outputs).items():
            if name not in rates:
                rates[name] = self.apply(operator, *directional(args, rates))
        return directional(outputs, rates)


class Kernel:
    """The outputs as a list of array operations. Symbols that are not `inputs` are fixed for a mesh."""

    def __init__(self, graph: Graph, outputs: Sequence[Expr], inputs: Sequence[str]) -> None:
        self._operations = graph.needed(outputs)
        roots = [e for name, (_, args) in self._operations.items() for e in (*args, symbol(name))]
        self._inputs = [symbol(name) for name in inputs]
        order = walk([*self._inputs, *roots, *outputs])
        self._slot = {expr: i for i, expr in enumerate(order)}
        self._results, self._outputs = outputs, [self._slot[expr] for expr in outputs]
        self._fixed: list[Expr] = []
        self._varying: list[Expr] = []
        varies = set(self._inputs)
        for expr in order[len(inputs) :]:
            if varies.isdisjoint(self._args(expr)):
                self._fixed.append(expr)
            else:
                varies.add(expr)
                self._varying.append(expr)
        # A result takes the place of one that is no longer needed, which keeps large meshes in the cache.
        last_use = {arg: expr for expr in self._varying for arg in self._args(expr)}
        kept = set(outputs)
        for expr in self._varying:
            spent = [a for a in self._args(expr) if a in varies and last_use[a] is expr and a not in kept]
            if spent and expr not in kept:
                self._slot[expr] = self._slot[spent[0]]

    def _args(self, expr: Expr) -> tuple[Expr, ...]:
        operation = self._operations.get(expr.value) if expr.op == "symbol" else None
        return operation.args if operation else expr.args

    def _function(self, expr: Expr, nodes: int) -> Callable[..., Any]:
        if expr.op in ("lookup", "slope"):
            return expr.value.on_arrays if expr.op == "lookup" else expr.value.slope
        if expr.op != "symbol":
            return _POINTWISE[expr.op]
        operator = self._operations[expr.value].operator
        if operator in _SLICES:
            return partial(_sliced, (Ellipsis, _SLICES[operator]))
        if operator in ("pad", "ends"):
            return partial(_joined, nodes + (operator == "pad"), operator == "pad")
        return _total if operator == "total" else _over_points

    def bind(self, nodes: int, known: Callable[[str], Any]) -> Evaluate:
        """A function of the inputs, for a mesh of so many nodes. `known` gives the other symbols."""
        start: list[Any] = [None] * len(self._slot)
        for expr in self._fixed:
            if args := self._args(expr):
                value = self._function(expr, nodes)(*(start[self._slot[arg]] for arg in args))
            else:
                value = expr.value if expr.op == "number" else known(expr.value)
            start[self._slot[expr]] = np.asarray(value)
        code: list[Any] = []
        live = set(self._results)
        for expr in filter(live.__contains__, reversed(self._varying)):
            function, args = self._function(expr, nodes), self._args(expr)
            if expr.op == "if" and (chosen := start[self._slot[args[0]]]) is not None and chosen.size == 1:
                function, args = np.asarray, (args[1 if chosen else 2],)  # the other branch is not needed
            live.update(args)
            code.append((function, self._slot[expr], *[*map(self._slot.get, args), -1, -1][:3]))
        code.reverse()

        def evaluate(*inputs: Array) -> list[Array]:
            v = start.copy()
            v[: len(inputs)] = inputs
            for function, result, a, b, c in code:
                if b < 0:
                    v[result] = function(v[a])
                else:
                    v[result] = function(v[a], v[b]) if c < 0 else function(v[a], v[b], v[c])
            return [v[i] for i in self._outputs]

        return evaluate

    def reach(self, nodes: int, inputs: Sequence[Array], cut: Collection[str]) -> list[Array]:
        """Positive wherever an output depends on a positive input, except through the `cut` operations."""
        nothing = np.zeros(())
        found = dict(zip(self._inputs, inputs, strict=True))
        for expr in self._varying:
            args = [found.get(arg, nothing) for arg in self._args(expr)]
            if expr.op != "symbol":
                found[expr] = np.minimum(sum(args, nothing), 1)
            elif expr.value not in cut:
                found[expr] = self._function(expr, nodes)(*args)
        by_slot = {self._slot[expr]: value for expr, value in found.items()}
        return [by_slot.get(slot, nothing) for slot in self._outputs]


def _sliced(index: Any, array: Array) -> Array:
    return array[index] if array.ndim and array.shape[-1] > 1 else array


@lru_cache(maxsize=256)
def _leading(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(shape[:-1] for shape in shapes))


def _joined(length: int, between: bool, first: Array, body: Array, last: Array) -> Array:
    joined = np.empty((*_leading(first.shape, body.shape, last.shape), length))
    joined[..., slice(1, -1) if between else slice(None)] = body
    joined[..., :1], joined[..., -1:] = first, last
    return joined


def _total(array: Array) -> Array:
    return array.sum(axis=-1, keepdims=True)


def _over_points(array: Array) -> Array:
    return array[0] + array[1] if array.ndim == 4 else 2 * array
