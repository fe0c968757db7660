"""Expression trees to straight-line Python, with common subexpressions shared.

The generated source holds only generated names and numbers, never the user's text. Compiled
functions never raise or warn for arithmetic: an undefined value is NaN or infinite.

Each parameter of a compiled function is given as one name, or as a sequence of names that the
argument is unpacked into: `for_point(rates, "t", ["B", "D"])` makes `f(t, y)`.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlest.formula.functions import FUNCTIONS
from qlest.formula.tree import COMPARISONS, ZERO, Expr, symbol, walk

Parameter = str | Sequence[str]
PointFunction = Callable[..., list[float]]
ArrayFunction = Callable[..., NDArray[np.float64]]

_Parameters = tuple[str | tuple[str, ...], ...]
_INFIX = frozenset(("+", "-", "*", "/", *COMPARISONS))
# Python's parser limits nesting, so a longer expression is cut at a temporary.
_MAX_INLINE_LENGTH = 200
_CACHED_FUNCTIONS = 128


def for_point(outputs: Sequence[Expr], *parameters: Parameter) -> PointFunction:
    """A function of numbers that returns a list with one float for each output."""
    return given(outputs, (), *parameters)(())


def given(
    outputs: Sequence[Expr], known: Sequence[str], *parameters: Parameter
) -> Callable[..., PointFunction]:
    """`for_point` in two stages: first the values of the `known` names. What depends on those alone is
    computed then, and only once.
    """
    return _point_binder(tuple(outputs), _hashable([known, *parameters]))


def for_arrays(outputs: Sequence[Expr], *parameters: Parameter) -> ArrayFunction:
    """A function of arrays that returns an array of shape (outputs, *broadcast shape of the arguments)."""
    return _array_function(tuple(outputs), _hashable(parameters))


def _hashable(parameters: Sequence[Parameter]) -> _Parameters:
    return tuple(p if isinstance(p, str) else tuple(p) for p in parameters)


@lru_cache(maxsize=_CACHED_FUNCTIONS)
def _point_binder(outputs: tuple[Expr, ...], parameters: _Parameters) -> Callable[..., PointFunction]:
    """The first parameter is bound."""
    variables, arguments = _variables(parameters)
    once, body, results, namespace = _straight_line(outputs, variables, arrays=False, known=parameters[0])
    unpack = [
        f"{targets} = float(a{i})"
        if isinstance(parameters[i], str)
        else f"{targets} = a{i}.tolist() if type(a{i}) is ndarray else a{i}"
        for i, targets in enumerate(arguments)
    ]
    signature = ", ".join(f"a{i}" for i in range(1, len(parameters)))

    # `math` is fast but raises, even in the branch of an `if` that is not taken. NumPy does not.
    def guarded(lines: list[str], otherwise: str) -> list[str]:
        return ["try:", *_indented(lines), "except (ArithmeticError, ValueError):", f"    return {otherwise}"]

    inner = [*unpack[1:], *guarded([*body, f"return [{', '.join(results)}]"], f"careful(a0, {signature})")]
    lines = [
        unpack[0],
        *(guarded(once, "partial(careful, a0)") if once else ()),
        f"def bound({signature}):",
        *_indented(inner),
        "return bound",
    ]
    namespace |= {
        "ndarray": np.ndarray,
        "partial": partial,
        "careful": lambda *args: _array_function(outputs, parameters)(*args).tolist(),
    }
    return _define("a0", lines, namespace)


@lru_cache(maxsize=_CACHED_FUNCTIONS)
def _array_function(outputs: tuple[Expr, ...], parameters: _Parameters) -> ArrayFunction:
    variables, arguments = _variables(parameters)
    _, body, results, namespace = _straight_line(outputs, variables, arrays=True)
    unpack = [f"{targets} = a{i}" for i, targets in enumerate(arguments)]
    stores = [f"out[{i}] = {result}" for i, result in enumerate(results) if outputs[i] is not ZERO]
    signature = ", ".join(["out", *(f"a{i}" for i in range(len(parameters)))])
    fill = _define(signature, [*unpack, *body, *stores, "return out"], namespace)
    leading_axes = [int(not isinstance(parameter, str)) for parameter in parameters]

    def evaluate(*args: Any) -> NDArray[np.float64]:
        arrays = [_as_floats(arg, axes) for arg, axes in zip(args, leading_axes, strict=True)]
        shapes = {array.shape[axes:] for array, axes in zip(arrays, leading_axes, strict=True)} - {()}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        with np.errstate(all="ignore"):
            return fill(np.zeros((len(outputs), *shape)), *arrays)

    return evaluate


def _as_floats(arg: Any, leading_axes: int) -> NDArray[np.float64]:
    if leading_axes and not isinstance(arg, np.ndarray):
        arg = np.broadcast_arrays(*arg)
    return np.asarray(arg, dtype=float)


def _variables(parameters: _Parameters) -> tuple[dict[str, str], list[str]]:
    """The generated name of each symbol, and the assignment target for each argument."""
    variables: dict[str, str] = {}
    targets = []
    for i, parameter in enumerate(parameters):
        names = (parameter,) if isinstance(parameter, str) else parameter
        generated = [f"x{i}_{j}" for j in range(len(names))]
        variables.update(zip(names, generated, strict=True))
        targets.append(generated[0] if isinstance(parameter, str) else f"[{', '.join(generated)}]")
    return variables, targets


def _straight_line(
    outputs: tuple[Expr, ...], variables: dict[str, str], arrays: bool, known: Sequence[str] = ()
) -> tuple[list[str], list[str], list[str], dict[str, Any]]:
    """The assignments that need only the `known` names, the others, the code of each output, and the objects
    that they refer to.
    """
    namespace: dict[str, Any] = {name: f.on_arrays if arrays else f.at_point for name, f in FUNCTIONS.items()}
    namespace |= {"nan": math.nan, "inf": math.inf, "power": np.power if arrays else math.pow}
    namespace |= {"where": np.where, "divide": np.divide}
    namespace |= {"and_": np.logical_and, "or_": np.logical_or, "not_": np.logical_not}
    order = walk(outputs)
    uses = Counter(arg for expr in order for arg in expr.args) + Counter(outputs)
    uses.update(expr.args[0] for expr in order if expr.op == "^")  # small powers repeat their base
    code: dict[Expr, str] = {}
    once: list[str] = []
    body: list[str] = []
    fixed = set(map(symbol, known))
    for expr in order if known else ():
        if expr.op == "number" or (expr.args and fixed.issuperset(expr.args)):
            fixed.add(expr)
        else:
            uses.update(fixed.intersection(expr.args))
    uses.update(fixed.intersection(outputs))
    for expr in order:
        if expr.op == "symbol":
            code[expr] = variables[expr.value]
        elif expr.op == "number":
            code[expr] = f"({expr.value!r})"
        else:
            text = _operation(expr, [code[arg] for arg in expr.args], arrays, namespace)
            if uses[expr] > 1 or len(text) > _MAX_INLINE_LENGTH:
                name = f"v{len(once) + len(body)}"
                (once if expr in fixed else body).append(f"{name} = {text}")
                text = name
            code[expr] = text
    return once, body, [code[output] for output in outputs], namespace


def _operation(expr: Expr, args: list[str], arrays: bool, namespace: dict[str, Any]) -> str:
    op = expr.op
    if op == "/" and arrays and expr.args[1] is ZERO:
        return f"divide({args[0]}, 0.0)"  # two literals would divide as Python floats, and raise
    if op in _INFIX or (op in ("and", "or") and not arrays):
        return f"({args[0]} {op} {args[1]})"
    if op == "neg":
        return f"(-{args[0]})"
    if op == "^":
        if expr.args[1].op == "number" and expr.args[1].value in (2, 3, 4):
            return f"({' * '.join([args[0]] * int(expr.args[1].value))})"
        op = "power"
    elif op == "if":
        if not arrays:
            return f"({args[1]} if {args[0]} else {args[2]})"
        op = "where"
    elif op in ("and", "or", "not"):
        if not arrays:
            return f"(not {args[0]})"
        op += "_"
    elif op in ("lookup", "slope"):
        table = expr.value
        method = table.slope if op == "slope" else table.on_arrays if arrays else table.at_point
        op = f"table{len(namespace)}"
        namespace[op] = method if arrays else lambda x: float(method(x))
    return f"{op}({', '.join(args)})"


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _define(signature: str, lines: list[str], namespace: dict[str, Any]) -> Any:
    source = f"def compiled({signature}):\n" + "".join(f"    {line}\n" for line in lines)
    exec(compile(source, "<formula>", "exec"), namespace)
    return namespace.pop("compiled")
