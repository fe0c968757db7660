"""What DE-1 and DE-2 share: the cover page, numbered constants, and expressions as codes or text."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from qlest.deck.kinds import (
    Either,
    Formula,
    Group,
    Integer,
    Key,
    Kind,
    ListOf,
    MapOf,
    Number,
    Record,
    Site,
    Text,
)
from qlest.deck.nodes import Items
from qlest.formula.names import as_numbers, read_constants, read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import Expr, number
from qlest.programs.cards.kjaer.codes import Instruction, describe, from_codes, operations
from qlest.report.layout import printable

PAGE_WIDTH = 80

COVER = Key(
    "cover",
    Record(
        Key("calculation", Text(), "The calculation number."),
        Key("file", Text(), "The file number."),
        Key("text", Text(), "Text for the cover page."),
    ),
    "Group 0: the cover page.",
)
CONSTANTS = Either(ListOf(Number(), least=0), MapOf(Formula()))


class _Codes(Kind):
    """Gives the terms and their place."""

    shapes = (Items,)
    noun = "a list of operation codes"
    terms = ListOf(Integer(), most=100_000)

    def convert(self, node: Any, site: Site) -> Any:
        return self.terms.read(node, site), node.place

    def json_schema(self) -> dict[str, Any]:
        return self.terms.json_schema()


EXPRESSION = Either(Formula(), _Codes())


@dataclass(frozen=True)
class Expression:
    """An expression, and how it was written: as `text` or as `operations`."""

    tree: Expr = field(compare=False)
    text: str = ""
    operations: tuple[Instruction, ...] = ()

    @property
    def terms(self) -> int:
        return sum(1 + (operation.which is not None) for operation in self.operations)

    def echo(self, constant: str, variable: str) -> list[str]:
        return [describe(step, constant, variable) for step in self.operations] or [printable(self.text)]


def numbered_constants(values: Group, reserved: Sequence[str]) -> dict[str, float]:
    """The `constants` key in order. A plain list is named k1, k2, ..."""
    given = values["constants"] or ()
    if not isinstance(given, Group):
        return {f"k{n}": value for n, value in enumerate(given, 1)}
    for name in set(given) & set(reserved):
        raise given.error(
            name, f"`{name}` is a variable, so it cannot be a constant too", "Rename the constant."
        )
    return read_constants(given)


def read_expression(
    written: Any, x: Expr, variables: Mapping[str, Expr], constants: Mapping[str, float]
) -> Expression:
    """The value of an EXPRESSION key. Codes fetch variables and constants by their position."""
    if isinstance(written, Source):
        names = as_numbers(constants) | dict(variables) | {"x": x}
        return Expression(read_formula(written, names), text=written.text)
    terms, place = written
    steps = operations(terms, place)
    tree = from_codes(
        steps, x, [number(value) for value in constants.values()], list(variables.values()), place
    )
    return Expression(tree, operations=tuple(steps))


def cover_lines(cover: Group | None, subject: str, program: str) -> Iterator[str]:
    """Data group 0, and the program's own heading."""
    if cover:
        if cover["file"]:
            yield f"File No. {printable(cover['file'])}".center(PAGE_WIDTH)
        yield from (printable(line).center(PAGE_WIDTH) for line in (cover["text"] or "").splitlines())
        if cover["calculation"]:
            yield f"GIER Calculation No. {printable(cover['calculation'])}".center(PAGE_WIDTH)
        yield ""
    yield subject.center(PAGE_WIDTH)
    yield f"GIER Program {program}".center(PAGE_WIDTH)
