"""What can go wrong, each kind with its exit code."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple


class Place(NamedTuple):
    """Where a value was written. Lines start at 1."""

    file: str
    line: int | None = None

    def __str__(self) -> str:
        return self.file if self.line is None else f"{self.file}:{self.line}"


class QlestError(Exception):
    """Base of qlest's errors: a `cause`, a `remedy`, and the `file` and `line` where known."""

    exit_code = 2

    def __init__(self, cause: str, remedy: str = "", place: Place | None = None) -> None:
        super().__init__(cause, remedy, place)
        self.cause = cause
        self.remedy = remedy
        self.file = place.file if place else None
        self.line = place.line if place else None

    @property
    def place(self) -> Place | None:
        """The file and the line together."""
        return Place(self.file, self.line) if self.file else None

    def __reduce__(self) -> tuple[Any, ...]:
        # Errors cross between processes, whatever arguments their class takes.
        return _blank, (type(self),), self.__dict__

    def __str__(self) -> str:
        where = f"{self.place}: " if self.file else ""
        return where + explain(self)


def _blank(kind: type[QlestError]) -> QlestError:
    return kind.__new__(kind)


class DeckError(QlestError):
    """A deck, data file, golden or option cannot be used."""


class SolverError(QlestError):
    """A calculation failed. From `qlest.solve`, `result` holds the Result with its failed sections."""

    exit_code = 3

    def __init__(self, cause: str, remedy: str = "", place: Place | None = None, result: Any = None) -> None:
        super().__init__(cause, remedy, place)
        self.result = result


def explain(error: QlestError) -> str:
    """Cause and remedy without the place, so that a report does not depend on its deck's path."""
    return f"{error.cause}. {error.remedy}" if error.remedy else error.cause


def quoted(text: str, width: int = 60) -> str:
    """The user's text, shortened and made safe for one line of a message."""
    text = "".join(c if c.isprintable() else " " for c in text[: width + 1])
    return f"`{text}`" if len(text) <= width else f"`{text[: width - 3]}...`"


def suggest(name: str, known: Iterable[str], otherwise: str = "") -> str:
    """A "did you mean" for a misspelt name, else `otherwise`, else the list of known names."""
    from difflib import get_close_matches

    names = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in names}
    if close := get_close_matches(name[:100].casefold(), by_folded, n=1, cutoff=0.66):
        return f"Did you mean `{by_folded[close[0]]}`?"
    if otherwise or not names:
        return otherwise
    return f"Use one of: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."


def counted(count: int, noun: str) -> str:
    """`1 value`, `2 values`."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def missing_extra(extra: str, purpose: str) -> DeckError:
    """The error for an optional dependency that is not installed."""
    return DeckError(
        f"{purpose} needs the `{extra}` extra, which is not installed",
        f'In a clone of qlest, run: pip install ".[{extra}]"',
    )


def notify(message: str) -> None:
    """Tell the user something about an input file that does not belong in the report."""
    import logging

    logging.getLogger("qlest").warning("note: %s", message)
