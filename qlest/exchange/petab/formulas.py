"""The formulas and the cells of PEtab's tables as expression trees.

Version 1 leaves the syntax to its library, which reads the one that version 2 lays down. It is not a deck's:
truths and numbers stand for each other, and `&&` binds no tighter than `||`.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

from qlest.errors import DeckError, counted, quoted, suggest
from qlest.exchange.algebra import FALSE, TIME, TRUE, literal
from qlest.exchange.functions import applied, as_number
from qlest.exchange.petab.tables import PetabRow, as_float
from qlest.formula.functions import FUNCTIONS
from qlest.formula.parser import MAX_LENGTH, MAX_NESTING, NAME, NUMBER, Source, to_float
from qlest.formula.tree import Expr, node, number, symbol

_TOKEN = re.compile(rf"{NUMBER}|{NAME}|\*\*|[<>=!]=|&&|\|\||\S")
# From the loosest to the tightest, with their names in MathML. Signs and `!` bind as a power does.
_LEVELS = (
    {"&&": "and", "||": "or"},
    {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"},
    {"+": "plus", "-": "minus"},
    {"*": "times", "/": "divide"},
    {"^": "power", "**": "power"},
)
_INFIX = {sign: (level, name) for level, names in enumerate(_LEVELS) for sign, name in names.items()}
_PREFIX = {"+": "plus", "-": "minus", "!": "not"}
_POWER = len(_LEVELS) - 1
_WORDS = {"time": TIME, "t": TIME, "pi": symbol("pi"), "true": TRUE, "false": FALSE, "inf": number(math.inf)}
# PEtab's and SymPy's functions, where MathML has other names.
_MATHML = {"pow": "power", "ceil": "ceiling", "sqrt": "root", "log10": "log", "log": "ln"}
_MATHML |= {
    f"a{name}{h}": f"arc{name}{h}" for name in ("sin", "cos", "tan", "sec", "csc", "cot") for h in ("", "h")
}


def read_formula(row: PetabRow, column: str, meanings: Mapping[str, Expr]) -> Expr:
    """The formula in a cell, with each id replaced by its meaning."""
    if not row[column]:
        raise row.error(f"the row has no `{column}`", "Fill it in.")
    reader = _FormulaReader(Source(row[column], row.place), meanings)
    expr = reader.formula()
    reader.expect("")
    return as_number(expr)


class _FormulaReader:
    """By precedence climbing."""

    def __init__(self, source: Source, meanings: Mapping[str, Expr]) -> None:
        if len(source.text) > MAX_LENGTH:
            raise source.error(f"the formula passes the limit of {MAX_LENGTH} characters", "Split it.")
        self.source, self.meanings = source, meanings
        self.tokens = ["", *reversed(_TOKEN.findall(source.text.replace("−", "-")))]  # the next is the last

    def formula(self, loosest: int = 0, depth: int = 0) -> Expr:
        if depth > MAX_NESTING:
            raise self.source.error(f"the formula passes the limit of {MAX_NESTING} levels", "Split it.")
        left = self.operand(depth + 1)
        while _INFIX.get(self.tokens[-1], (-1,))[0] >= loosest:
            level, name = _INFIX[self.tokens.pop()]
            left = self.called(name, [left, self.formula(min(level + 1, _POWER), depth + 1)])
        return left

    def operand(self, depth: int) -> Expr:
        token = self.tokens[-1]
        if token not in (*_PREFIX, "(") and not re.fullmatch(f"{NUMBER}|{NAME}", token):
            raise self.unexpected("a number or a name")
        self.tokens.pop()
        if token in _PREFIX:
            return self.called(_PREFIX[token], [self.formula(_POWER, depth)])
        if token == "(":
            inner = self.formula(0, depth)
            self.expect(")")
            return inner
        if re.fullmatch(NUMBER, token):
            return number(to_float(token))
        if self.tokens[-1] != "(":
            return self.named(token)
        args: list[Expr] = []
        while self.tokens[-1] == ("," if args else "("):
            self.tokens.pop()
            args.append(self.formula(0, depth))
        self.expect(")")
        return self.called(token.lower(), args)

    def named(self, id_: str) -> Expr:
        found = self.meanings.get(id_) or _WORDS.get(id_)
        if found is None:
            remedy = suggest(id_, self.meanings, "Declare it in the model or the parameter table.")
            raise self.source.error(f"`{id_}` is not declared", remedy)
        return found

    def called(self, name: str, args: list[Expr]) -> Expr:
        if name == "log2" or (name == "log" and len(args) == 2):  # PEtab has the base last
            found = applied("log", [number(2), *args] if name == "log2" else args[::-1])
        else:
            found = applied(_MATHML.get(name, name), args)
        if found is None and name in FUNCTIONS and FUNCTIONS[name].arity == len(args):
            found = node(name, *map(as_number, args))
        if found is None:
            cause = f"`{name}` with {counted(len(args), 'argument')} is no function of PEtab"
            raise self.source.error(cause, "Correct it, or move it to an assignment rule of the model.")
        return found

    def expect(self, token: str) -> None:
        if self.tokens[-1] != token:
            raise self.unexpected(f"`{token}`" if token else "an operator")
        self.tokens.pop()

    def unexpected(self, wanted: str) -> DeckError:
        found = f"{quoted(self.tokens[-1])} stands" if self.tokens[-1] else "the formula ends"
        return self.source.error(
            f"{found} where {wanted} should be", "Write decimals with a point, and no unit."
        )


def read_cell(cell: str, row: PetabRow, parameters: Mapping[str, Expr]) -> Expr:
    """A number, or the id of a parameter."""
    value = as_float(cell)
    if value is not None and math.isfinite(value):
        return literal(value)
    if cell not in parameters:
        remedy = suggest(cell, parameters, "Write a number with a decimal point, or add the parameter.")
        raise row.error(f"{quoted(cell)} is neither a finite number nor a parameter", remedy)
    return parameters[cell]
