"""The formulas and the cells of PEtab's tables as expression trees."""

from __future__ import annotations

import math
from collections.abc import Mapping

from qlest.errors import counted, quoted, suggest
from qlest.exchange.algebra import TIME, build, literal
from qlest.exchange.functions import applied
from qlest.exchange.petab.tables import PetabRow, as_float
from qlest.formula.functions import FUNCTIONS
from qlest.formula.parser import Source, parse
from qlest.formula.tree import Expr, node, number, rewrite, symbol

# SymPy's names, which PEtab 1 uses, where MathML has others.
_MATHML = {"pow": "power", "ceil": "ceiling", "sqrt": "root", "log10": "log", "log": "ln"}
_MATHML |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}


def read_formula(row: PetabRow, column: str, meanings: Mapping[str, Expr]) -> Expr:
    """The formula in a cell, with each id replaced by its meaning."""
    if not row[column]:
        raise row.error(f"the row has no `{column}`", "Fill it in.")
    source = Source(row[column], row.place)

    def meaning(old: Expr, args: list[Expr]) -> Expr:
        if old.op == "apply":
            return _called(old.value, args, source)
        if old.op == "prime":
            raise source.error("a prime has no meaning here", "Remove it.")
        if old.op != "symbol":
            return build(old.op, *args) if args else old
        found = meanings.get(old.value) or {"time": TIME, "t": TIME, "pi": symbol("pi")}.get(old.value)
        if found is None:
            remedy = suggest(old.value, meanings, "Declare it in the model or the parameter table.")
            raise source.error(f"`{old.value}` is not declared", remedy)
        return found

    return rewrite([parse(source)], meaning)[0]


def _called(name: str, args: list[Expr], source: Source) -> Expr:
    name = name.lower()
    if name == "log2" or (name == "log" and len(args) == 2):  # SymPy has the base last
        found = applied("log", [number(2), *args] if name == "log2" else args[::-1])
    else:
        found = applied(_MATHML.get(name, name), args)
    if found is None and name in FUNCTIONS and FUNCTIONS[name].arity == len(args):
        found = node(name, *args)
    if found is None:
        cause = f"`{name}` with {counted(len(args), 'argument')} cannot be imported"
        raise source.error(cause, "Move it to an assignment rule of the model.")
    return found


def read_cell(cell: str, row: PetabRow, parameters: Mapping[str, Expr]) -> Expr:
    """A number, or the id of a parameter."""
    value = as_float(cell)
    if value is not None and math.isfinite(value):
        return literal(value)
    if cell not in parameters:
        remedy = suggest(cell, parameters, "Write a number with a decimal point, or add the parameter.")
        raise row.error(f"{quoted(cell)} is neither a finite number nor a parameter", remedy)
    return parameters[cell]
