"""The operation codes of EXPRES1, a postfix machine (Kjær 1965), as expression trees.

Where the original failed, the tree's value is NaN.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from qlest.errors import DeckError, Place, counted
from qlest.formula.tree import NAN, ONE, ZERO, Expr, node, number

STACK_SIZE = 10
LARGEST_EXPONENT = 354  # exp(354) is near the top of GIER's range
FETCH_ONE, FETCH_X, FETCH_CONSTANT, FETCH_VARIABLE = 6, 7, 8, 9


class Instruction(NamedTuple):
    code: int
    which: int | None  # which constant or variable a fetch takes, from 1


def _only_if(condition: Expr, value: Expr) -> Expr:
    return node("if", condition, value, NAN)


def _divide(a: Expr, b: Expr) -> Expr:
    return _only_if(node("!=", b, ZERO), node("/", a, b))


def _power(a: Expr, b: Expr) -> Expr:
    # b == b keeps an earlier failure alive, since 1^NaN is 1.
    return _only_if(node("and", node(">=", a, ZERO), node("==", b, b)), node("^", a, b))


# Code: (name in the report, operands, result). Plain nodes, since simplifying 0*x would hide a failure in x.
_OPERATIONS: dict[int, tuple[str, int, Callable[..., Expr]]] = {
    1: ("Add", 2, lambda a, b: node("+", a, b)),
    2: ("Subtract", 2, lambda a, b: node("-", a, b)),
    3: ("Multiply", 2, lambda a, b: node("*", a, b)),
    4: ("Divide", 2, _divide),
    5: ("Raise to power", 2, _power),
    10: ("Take minus", 1, lambda a: node("neg", a)),
    11: ("Take recipr.", 1, lambda a: _divide(ONE, a)),
    12: ("Take sqrt", 1, lambda a: node("sqrt", a)),
    13: ("Take sin", 1, lambda a: node("sin", a)),
    14: ("Take cos", 1, lambda a: node("cos", a)),
    15: ("Take arctan", 1, lambda a: node("atan", a)),
    16: ("Take ln", 1, lambda a: _only_if(node(">", a, ZERO), node("log", a))),
    17: ("Take exp", 1, lambda a: _only_if(node("<=", a, number(LARGEST_EXPONENT)), node("exp", a))),
}


def operations(terms: Sequence[int], place: Place) -> list[Instruction]:
    """Pair each fetch of a constant or variable with the term that follows it."""
    found = []
    remaining = iter(terms)
    for code in remaining:
        if not 1 <= code <= 17:
            raise DeckError(f"there is no operation code {code}", "Codes run from 1 to 17.", place)
        which = None
        if code in (FETCH_CONSTANT, FETCH_VARIABLE) and (which := next(remaining, None)) is None:
            raise DeckError(f"the list ends in code {code}", "Follow it with the number to fetch.", place)
        found.append(Instruction(code, which))
    return found


def describe(operation: Instruction, constant: str, variable: str) -> str:
    """One line of the operation echo, given the program's words for its constants and variables."""
    code, which = operation
    if which is not None:
        fetched = constant if code == FETCH_CONSTANT else variable
        return f"{code:2d}: {f'Fetch {fetched}[n]':<16} n := {which}"
    name = {FETCH_ONE: "Fetch 1", FETCH_X: "Fetch x"}.get(code) or _OPERATIONS[code][0]
    return f"{code:2d}: {name}"


def from_codes(
    program: Sequence[Instruction],
    x: Expr,
    constants: Sequence[Expr],
    variables: Sequence[Expr],
    place: Place,
) -> Expr:
    """The expression that a list of operations leaves on the stack."""
    stack: list[Expr] = []
    for position, (code, which) in enumerate(program, 1):
        where = f"operation {position} (code {code})"
        if which is not None:
            pool, noun = (constants, "constant") if code == FETCH_CONSTANT else (variables, "variable")
            if not 1 <= which <= len(pool):
                cause = f"{where} fetches {noun} {which}, but the section has {counted(len(pool), noun)}"
                raise DeckError(cause, "They are numbered from 1.", place)
            stack.append(pool[which - 1])
        elif code in (FETCH_ONE, FETCH_X):
            stack.append(ONE if code == FETCH_ONE else x)
        else:
            _, count, build = _OPERATIONS[code]
            if len(stack) < count:
                cause = f"{where} needs {counted(count, 'operand')}, but the stack holds {len(stack)}"
                raise DeckError(cause, "Fetch the operands first: the codes are postfix.", place)
            stack[-count:] = [build(*stack[-count:])]
        if len(stack) > STACK_SIZE:
            cause = f"{where} overfills the stack of {STACK_SIZE}"
            raise DeckError(cause, "Reorder the operations, or write a formula.", place)
    if len(stack) != 1:
        cause = f"the operations leave {counted(len(stack), 'value')} on the stack"
        raise DeckError(cause, "They must leave exactly one.", place)
    return stack[0]
