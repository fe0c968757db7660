"""Giving a parsed formula's names their meaning."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from graphlib import CycleError, TopologicalSorter

from qlest.errors import DeckError, counted, suggest
from qlest.formula.functions import FUNCTIONS
from qlest.formula.parser import Source, parse
from qlest.formula.tree import Expr, call, number, rewrite, symbol, symbols

Names = Mapping[str, Expr]
# What `name(args)` means for a name that the model declares, such as an input table.
Callables = Mapping[str, Callable[[list[Expr], Source], Expr]]

_SYNONYMS = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
# Functions that are made of others, each with its number of arguments.
_COMPOSED: dict[str, tuple[int, Callable[..., Expr]]] = {
    "ceil": (1, lambda a: -call("floor", -a)),
    "mod": (2, lambda a, b: a - b * call("floor", a / b)),
}
# Undeclared, these are never taken for an unknown or a column of data. `floor` can be either.
RESERVED = frozenset((*FUNCTIONS, "pi", "π")) - {"floor"}


def as_symbols(*names: str) -> dict[str, Expr]:
    """Names that stand for themselves."""
    return {name: symbol(name) for name in names}


def is_function(name: str) -> bool:
    return name in FUNCTIONS or name in _SYNONYMS or name in _COMPOSED


def as_numbers(values: Mapping[str, float]) -> dict[str, Expr]:
    return {name: number(value) for name, value in values.items()}


def resolve(
    expr: Expr,
    source: Source,
    names: Names,
    callables: Callables | None = None,
    prime: Callable[[Expr], Expr] | None = None,
) -> Expr:
    """Replace each name by its meaning, refusing undeclared ones. `prime` says what `(...)'` is."""

    def meaning(old: Expr, args: list[Expr]) -> Expr | None:
        if old.op == "symbol":
            return _named(old.value, source, names)
        if old.op == "apply":
            return _applied(old.value, args, source, names, callables or {})
        if old.op == "prime":
            if prime is None:
                raise source.error("a bracket cannot be differentiated here", "Write the derivative out.")
            return prime(args[0])
        return None

    return rewrite([expr], meaning)[0]


def read_formula(source: Source, names: Names, callables: Callables | None = None) -> Expr:
    """Parse and resolve."""
    return resolve(parse(source), source, names, callables)


def read_number(source: Source, constants: Mapping[str, float]) -> float:
    """The value of a formula of constants."""
    expr = parse(source)
    used = {name: number(constants[name]) for name in symbols(expr) if name in constants}
    for name in symbols(expr):
        if name not in constants and name not in ("pi", "π"):
            remedy = suggest(name, constants, "Only numbers and `constants` can be used here.")
            raise source.error(f"`{name}` is not a constant", remedy)
    value = resolve(expr, source, used).value
    if not math.isfinite(value):
        raise source.error("the value is not finite", "Look for a zero divisor or a negative root.")
    return value


def read_constants(sources: Mapping[str, Source]) -> dict[str, float]:
    """The values of constants that may be formulas of each other, in any order."""
    values: dict[str, float] = {}
    for name in definition_order({name: (parse(source), source) for name, source in sources.items()}):
        values[name] = read_number(sources[name], values)
    return {name: values[name] for name in sources}


def definition_order(definitions: Mapping[str, tuple[Expr, Source]]) -> Sequence[str]:
    """The defined names, each after those that it uses."""
    formulas = {name: expr for name, (expr, _) in definitions.items()}
    try:
        return list(_sorter(formulas).static_order())
    except CycleError:
        ring = ring_of(formulas)
        raise definitions[ring[0]][1].error(
            f"the definition is circular: {' needs '.join(ring[:12])}",
            "Rearrange it so that nothing depends on itself.",
        ) from None


def ring_of(formulas: Mapping[str, Expr]) -> list[str]:
    """Names of which each uses the next, and whose last is the first again. Empty if there are none."""
    try:
        _sorter(formulas).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


def _sorter(formulas: Mapping[str, Expr]) -> TopologicalSorter[str]:
    return TopologicalSorter(
        {
            name: [used for used in (s.rstrip("'") for s in symbols(expr)) if used in formulas]
            for name, expr in formulas.items()
        }
    )


def _named(name: str, source: Source, names: Names) -> Expr:
    if name in names:
        return names[name]
    if name in ("pi", "π"):
        return number(math.pi)
    if is_function(name):
        raise source.error(f"`{name}` is a function", f"Give it an argument, as in {name}(x).")
    if name == "e":
        raise source.error("`e` is not declared", "Write exp(x) for e^x.")
    raise source.error(f"`{name}` is not declared", _how_to_declare(name, names))


def _how_to_declare(name: str, names: Names) -> str:
    for cut in range(1, min(len(name), 40)):
        if name[:cut] in names and name[cut:] in names:
            return f"For a product, write {name[:cut]}*{name[cut:]}."
    return suggest(name, names, "Give it a value under `constants`, or in a fit a start under `parameters`.")


def _applied(name: str, args: list[Expr], source: Source, names: Names, callables: Callables) -> Expr:
    if name in callables:
        return callables[name](args, source)
    op = _SYNONYMS.get(name, name)
    if not is_function(op):
        raise _not_a_function(name, source, names, callables)
    if op in ("min", "max") and len(args) > 1:
        return _in_pairs(op, args)
    arity, build = _COMPOSED.get(op) or (FUNCTIONS[op].arity, partial(call, op))
    if len(args) != arity:
        wanted = counted(arity, "argument")
        raise source.error(f"`{name}` takes {wanted}, not {len(args)}", "Check the commas.")
    return build(*args)


def _in_pairs(op: str, args: list[Expr]) -> Expr:
    """A balanced tree: each min or max is a switch, whose cost is the size of what lies below it."""
    half = (len(args) + 1) // 2
    return args[0] if len(args) == 1 else call(op, _in_pairs(op, args[:half]), _in_pairs(op, args[half:]))


def _not_a_function(name: str, source: Source, names: Names, callables: Callables) -> DeckError:
    if name in names:
        return source.error(f"`{name}` is not a function", f"For a product, write {name}*(...).")
    if name.lower() in ("heaviside", "step"):
        return source.error(f"there is no function `{name}`", "Write a step as if(t > 1, 1, 0).")
    if name.lower() in ("rem", "fmod", "square"):
        remedy = "Use mod: a square wave of period P is if(mod(t, P) < P/2, 1, 0)."
        return source.error(f"there is no function `{name}`", remedy)
    return source.error(
        f"there is no function `{name}`", suggest(name, [*callables, *FUNCTIONS, *_COMPOSED, "ln", "if"])
    )
