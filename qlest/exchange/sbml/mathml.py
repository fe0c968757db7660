"""libSBML's formulas as expression trees, with the model's function definitions written out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from qlest.errors import counted, quoted, suggest
from qlest.exchange.algebra import FALSE, TIME, TRUE, literal, replaced
from qlest.exchange.functions import applied, as_number, as_truth
from qlest.exchange.sbml.file import SbmlFile, library
from qlest.formula.parser import MAX_LENGTH, MAX_NESTING
from qlest.formula.tree import ONE, Expr, node, number, symbol, walk

AVOGADRO = 6.02214179e23  # as SBML level 3 fixes it
_RATE_MARK = "wikipedia.org/wiki/Derivative"


class MathReader:
    """Reads the formulas of one model. `rateOf(x)` becomes a `prime` node, for the caller to resolve."""

    def __init__(self, file: SbmlFile, names: Mapping[str, str]) -> None:
        self.file, self.names = file, names
        self.definitions = {each.getId(): each for each in file.model.getListOfFunctionDefinitions()}
        self.bodies: dict[str, Expr] = {}
        self.reading: list[str] = []  # the function definitions that are open
        sbml = self.sbml = library()
        self.leaves = {
            sbml.AST_NAME_TIME: TIME,
            sbml.AST_NAME_AVOGADRO: number(AVOGADRO),
            sbml.AST_CONSTANT_E: node("exp", ONE),
            sbml.AST_CONSTANT_PI: number(math.pi) if "pi" in names else symbol("pi"),
            sbml.AST_CONSTANT_TRUE: TRUE,
            sbml.AST_CONSTANT_FALSE: FALSE,
        }

    def value(self, element: Any, local: Mapping[str, str] | None = None) -> Expr:
        """The element's formula as a number. `local` has the names that hide the model's."""
        return as_number(self._tree(element.getMath(), element, local or {}))

    def truth(self, element: Any) -> Expr:
        return as_truth(self._tree(element.getMath(), element, {}))

    def _tree(self, root: Any, element: Any, local: Mapping[str, str]) -> Expr:
        order, pending = [], [root]  # no recursion: a long sum is a deep tree
        while pending:
            order.append(ast := pending.pop())
            pending += map(ast.getChild, range(ast.getNumChildren()))
        built: list[Expr] = []
        for ast in reversed(order):
            first = len(built) - ast.getNumChildren()
            built[first:] = [self._node(ast, built[first:], element, local)]
        return built[0]

    def _node(self, ast: Any, args: list[Expr], element: Any, local: Mapping[str, str]) -> Expr:
        kind, sbml = ast.getType(), self.sbml
        # Published models bracket a name as <apply><ci> k </ci></apply>, which reads as a call.
        bracketed = kind == sbml.AST_FUNCTION and not args and ast.getName() not in self.definitions
        if kind == sbml.AST_NAME or bracketed:
            id_ = ast.getName() or ""
            if id_ not in local and id_ not in self.names:
                raise self.file.error(element, f"{quoted(id_)} is not declared", suggest(id_, self.names))
            return symbol(local.get(id_) or self.names[id_])
        if kind in self.leaves:
            return self.leaves[kind]
        if kind == sbml.AST_RATIONAL:
            return node("/", literal(ast.getNumerator()), literal(ast.getDenominator()))
        if kind == sbml.AST_REAL_E:  # libSBML's product of the two may be off in the last digit
            return literal(float(f"{ast.getMantissa():.17f}e{ast.getExponent()}"))
        if ast.isNumber():
            return literal(ast.getValue())
        if kind == sbml.AST_FUNCTION:
            return self._called(ast.getName() or "", args, element)
        if kind == sbml.AST_FUNCTION_RATE_OF and len(args) == 1:
            return node("prime", *args)
        if kind == sbml.AST_FUNCTION_DELAY:
            remedy = "Take it out, and write the term in the deck as y(t - tau)."
            raise self.file.unsupported(element, "the function `delay`", remedy)
        name = (ast.getOperatorName() if ast.isOperator() else ast.getName()) or "lambda"
        result = applied(name, args)
        if result is None:
            what = f"{quoted(name)} with {counted(len(args), 'argument')}"
            raise self.file.unsupported(element, what, "Correct the formula.")
        return result

    def _called(self, id_: str, args: list[Expr], element: Any) -> Expr:
        definition = self.definitions.get(id_)
        if definition is None or definition.getBody() is None:
            raise self.file.error(element, f"the function {quoted(id_)} is not defined")
        # Before level 3 version 2, a definition with no value and this mark stood for `rateOf`.
        if len(args) == 1 and definition.getBody().isNaN() and _RATE_MARK in definition.getAnnotationString():
            return node("prime", *args)
        # No id holds a `#`, so an argument is never taken for one of the model's symbols.
        slots = {definition.getArgument(i).getName(): f"#{i}" for i in range(definition.getNumArguments())}
        if len(args) != len(slots):
            raise self.file.error(element, f"{quoted(id_)} takes {counted(len(slots), 'argument')}")
        if id_ not in self.bodies:
            if id_ in self.reading or len(self.reading) > MAX_NESTING:
                cause = f"the function {quoted(id_)} calls itself, or lies over {MAX_NESTING} calls deep"
                raise self.file.error(definition, cause)
            self.reading.append(id_)
            self.bodies[id_] = self._tree(definition.getBody(), definition, slots)
            self.reading.pop()
        given = {symbol(slot): as_number(arg) for slot, arg in zip(slots.values(), args, strict=True)}
        result = replaced(self.bodies[id_], given)
        if len(walk([result])) > MAX_LENGTH:
            cause = f"the function {quoted(id_)}, written out, passes the limit of {MAX_LENGTH} operations"
            raise self.file.error(element, cause, "Give its parts names, with assignment rules.")
        return result
