"""Formula text to expression trees, by a closed grammar. The text is never executed.

sum       = product {("+" | "-") product}
product   = signed {("*" | "/") signed}
signed    = {"+" | "-"} atom ["^" signed]
atom      = number | name ["(" sum {"," sum} ")"] | "(" sum ")" {"'"} | "if(" condition "," sum "," sum ")"
condition = comparisons of sums, joined by and, or, not and brackets
"""

from __future__ import annotations

import math
import re
import unicodedata
from functools import lru_cache, reduce
from typing import NamedTuple

from qlest.errors import DeckError, Place, quoted
from qlest.formula.tree import COMPARISONS, Expr, node, number, symbol

MAX_NESTING = 64
MAX_LENGTH = 100_000
_REMEMBERED = 4096  # formulas; each experiment of a fit reads the deck's own again

NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"\s*(?:({NUMBER})|({NAME}'*)|(\*\*|[<>=!]=|[-+*/^(),<>='])|(\S))")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
# What word processors make of a formula.
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
    | {"′": "'", "’": "'", "‘": "'", "″": "''", "”": "''", '"': "''", "‴": "'''"}
)
_LOGICAL = (*COMPARISONS, "and", "or", "not")


class Source(NamedTuple):
    """Formula text and the line that it came from."""

    text: str
    place: Place

    def error(self, cause: str, remedy: str) -> DeckError:
        return DeckError(f"in {quoted(self.text)}: {cause}", remedy, self.place)


def normal_name(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and Greek mu."""
    return unicodedata.normalize("NFKC", name)


def to_float(digits: str) -> float:
    """The value of text that matches NUMBER, Fortran's D exponent included."""
    return float(digits.replace("D", "e").replace("d", "e"))


@lru_cache(maxsize=_REMEMBERED)
def parse(source: Source) -> Expr:
    """A formula with a numerical value. Names stay symbols; `names.resolve` gives them meaning."""
    parser = _Parser(source)
    return parser.finish(parser.value())


def parse_equation(source: Source) -> list[Expr]:
    """The two or more sides of `a = b` or `a = b = c`."""
    parser = _Parser(source)
    sides = [parser.value()]
    while parser.take("=", "=="):
        sides.append(parser.value())
    parser.finish(sides[0])
    if len(sides) == 1:
        raise source.error("there is no `=`", "Write an equation, such as y' = -k*y or y(0) = 1.")
    return sides


def parse_condition(source: Source) -> Expr:
    """A true-or-false formula, such as `y < 0 or y > 100`."""
    parser = _Parser(source)
    return parser.finish(parser.truth(parser.condition()))


def _tokens(source: Source) -> list[tuple[str, str]]:
    """(kind, text) pairs. An operator is its own kind."""
    if len(source.text) > MAX_LENGTH:
        raise source.error(
            f"the formula is longer than the limit of {MAX_LENGTH} characters", "Split it into named parts."
        )
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda m: f"^({m[0].translate(_SUPERSCRIPTS)})", source.text)
    found = []
    for digits, name, sign, other in _TOKEN.findall(normal_name(text.translate(_TYPOGRAPHY)).strip()):
        if other:
            remedy = "Use round brackets." if other in "[]{}" else "Formulas use + - * / ^ and brackets."
            raise source.error(f"{quoted(other)} has no meaning here", remedy)
        kind = "number" if digits else "name" if name else "^" if sign == "**" else sign
        found.append((kind, digits or name or sign))
    return [*found, ("end", "")]


class _Parser:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.tokens = _tokens(source)
        self.position = 0
        self.depth = 0

    def take(self, *kinds: str) -> str:
        """Pass the next token if it is of one of these kinds, and return its kind."""
        kind = self.tokens[self.position][0]
        if kind not in kinds:
            return ""
        self.position += 1
        return kind

    def take_word(self, word: str) -> bool:
        found = self.tokens[self.position] == ("name", word)
        self.position += found
        return found

    def unexpected(self, wanted: str) -> DeckError:
        kind, text = self.tokens[self.position]
        before = self.tokens[self.position - 1]
        if kind == "end":
            return self.source.error(f"the formula ends where {wanted} should follow", "Complete it.")
        if kind in ("name", "number", "(") and before[0] in ("name", "number", ")"):
            cause = f"no operator stands between {quoted(before[1])} and {quoted(text)}"
            return self.source.error(cause, "Write products with `*`, as in 2*x, and leave out units.")
        remedies = {
            ",": "Write decimals with a point, and one formula to a line.",
            ")": "Check that the brackets pair up.",
            "=": "Only a value belongs here, not an equation.",
        } | dict.fromkeys(COMPARISONS, "Put a comparison inside if(condition, a, b).")
        cause = f"{quoted(text)} stands where {wanted} should be"
        return self.source.error(cause, remedies.get(kind, "Check the formula there."))

    def expect(self, kind: str) -> None:
        if not self.take(kind):
            raise self.unexpected(f"`{kind}`")

    def finish(self, expr: Expr) -> Expr:
        if not self.take("end"):
            raise self.unexpected("an operator")
        return expr

    def numeric(self, expr: Expr) -> Expr:
        if expr.op in _LOGICAL:
            raise self.source.error("a comparison is used as a number", "Write if(condition, 1, 0).")
        return expr

    def truth(self, expr: Expr) -> Expr:
        if expr.op not in _LOGICAL:
            raise self.source.error("a number is used as a condition", "Compare it, as in x > 0.")
        return expr

    def condition(self) -> Expr:
        left = self.conjunction()
        while self.take_word("or"):
            left = node("or", self.truth(left), self.truth(self.conjunction()))
        return left

    def conjunction(self) -> Expr:
        left = self.comparison()
        while self.take_word("and"):
            left = node("and", self.truth(left), self.truth(self.comparison()))
        return left

    def comparison(self) -> Expr:
        negations = 0
        while self.take_word("not"):
            negations += 1
        left = self.sum()
        links = []
        while op := self.take(*COMPARISONS, "="):
            right = self.value()
            links.append(node("==" if op == "=" else op, self.numeric(left), right))
            left = right
        expr = reduce(lambda a, b: node("and", a, b), links) if links else left
        return node("not", self.truth(expr)) if negations % 2 else expr

    def value(self) -> Expr:
        return self.numeric(self.sum())

    def sum(self) -> Expr:
        left = self.product()
        while op := self.take("+", "-"):
            left = node(op, self.numeric(left), self.numeric(self.product()))
        return left

    def product(self) -> Expr:
        left = self.signed()
        while op := self.take("*", "/"):
            left = node(op, self.numeric(left), self.numeric(self.signed()))
        return left

    def signed(self) -> Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.source.error(
                f"the formula is nested deeper than the limit of {MAX_NESTING}", "Split it into named parts."
            )
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        expr = self.atom()
        if self.take("^"):
            expr = node("^", self.numeric(expr), self.numeric(self.signed()))
        self.depth -= 1
        return node("neg", self.numeric(expr)) if negative else expr

    def atom(self) -> Expr:
        text = self.tokens[self.position][1]
        if self.take("number"):
            if math.isinf(to_float(text)):
                raise self.source.error(f"{quoted(text)} is too large", "Numbers reach about 1e308.")
            return number(to_float(text))
        if self.take("name"):
            return self.application(text) if self.take("(") else symbol(text)
        if not self.take("("):
            raise self.unexpected("a number or a name")
        inner = self.condition()
        self.expect(")")
        primes = 0
        while self.take("'"):
            if (primes := primes + 1) > MAX_NESTING:
                raise self.source.error(
                    f"a bracket has more than the limit of {MAX_NESTING} primes", "Write a system instead."
                )
            inner = node("prime", self.numeric(inner))
        return inner

    def application(self, name: str) -> Expr:
        args = [self.truth(self.condition()) if name == "if" else self.value()]
        while self.take(","):
            args.append(self.value())
        self.expect(")")
        if name != "if":
            return node("apply", *args, value=name)
        if len(args) != 3:
            raise self.source.error("`if` takes three arguments", "Write if(condition, a, b).")
        return node("if", *args)
