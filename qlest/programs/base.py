"""What a program is, and what it is given to run with."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from qlest.deck.kinds import Group, Key
from qlest.report.result import Outcome
from qlest.workers.mapper import Mapper, in_this_process

Spec = TypeVar("Spec")


@dataclass(frozen=True)
class Context(Generic[Spec]):
    """A section's place in its deck: the section before, and where to send independent pieces of work."""

    previous: Spec | None = None
    previous_outcome: Outcome | None = None
    map: Mapper = in_this_process
    tell: Callable[[str], object] = str  # how the work is going, in a few words
    has_workers: bool = False  # whether `map` uses other processes


class Closing(NamedTuple):
    """A last section that a program adds, and makes from the outcomes of the deck's own."""

    title: str
    outcome: Callable[[Sequence[Outcome]], Outcome]


@dataclass(frozen=True)
class Program(Generic[Spec]):
    """`read` turns a section's checked keys into a frozen spec, and raises DeckError for anything that
    can be known without solving. Every section is read before any is solved.

    `about` opens the program's --help. `cover`, if given, replaces the first lines of the report.

    Where `path_is_result`, as for a document's or a textbook's method, a golden holds the report line for
    line. Otherwise it holds the answers, as the report marks them (see `qlest.report.marks`).
    """

    about: str
    keys: Sequence[Key]
    read: Callable[[Group], Spec]
    solve: Callable[[Spec, Context[Spec]], Outcome]
    cover: Callable[[Spec], Iterable[str]] | None = None
    always_numbered: bool = False  # head even a lone section with SECTION 1
    path_is_result: Callable[[Spec], bool] = lambda spec: True
    # Given every section's spec and title, before any is solved. May raise DeckError.
    closing: Callable[[Sequence[Spec], Sequence[str]], Closing | None] = lambda specs, titles: None
