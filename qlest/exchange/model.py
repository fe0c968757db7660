"""An imported model, in the deck's terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from qlest.exchange.algebra import build
from qlest.exchange.names import Names
from qlest.formula.tree import Expr, symbol


@dataclass(frozen=True)
class ImportedEvent:
    """With the keys of a deck's. It has a time `at` or a trigger `whenever`."""

    changes: Mapping[str, Expr]
    at: Expr | None = None
    whenever: Expr | None = None
    priority: Expr | None = None
    initially: bool = False
    persistent: bool = True
    stop: bool = False
    remark: str = ""

    @property
    def formulas(self) -> list[Expr]:
        return [*filter(None, (self.whenever, self.priority)), *self.changes.values()]


@dataclass(frozen=True)
class Amount:
    """Where a compartment changes size, the unknown is a species' amount, and its concentration follows."""

    name: str
    compartment: str


@dataclass(frozen=True)
class ImportedModel:
    """Every map is by the deck's names. A constant that the file gives no value is NaN."""

    title: str
    credit: tuple[str, ...]
    names: Names
    constants: Mapping[str, Expr]
    rates: Mapping[str, Expr]
    starts: Mapping[str, Expr]
    reactions: Mapping[str, Expr]
    rules: Mapping[str, Expr]
    algebraic: tuple[Expr, ...]  # each is zero
    guess: Mapping[str, Expr]  # for the unknowns of the algebraic equations
    events: tuple[ImportedEvent, ...]
    amounts: Mapping[str, Amount]
    start_names: Mapping[str, str]  # the constant that holds the first value of something that changes
    species: frozenset[str] = frozenset()


def assignment(name: str, value: Expr, amounts: Mapping[str, Amount]) -> tuple[str, Expr]:
    """What an event must set, and to what, to give `name` this value."""
    if name not in amounts:
        return name, value
    size = symbol(amounts[name].compartment)
    per_size = value.op == "/" and value.args[1] is size
    return amounts[name].name, value.args[0] if per_size else build("*", value, size)
