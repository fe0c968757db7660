"""What a report tells `check` about its text: which parts are answers, and how closely they are known.

Unmarked text is an answer, held to its printed digits. The marks never change what is printed.

    path(block("ITERATIONS", lines))                        the way to the answer: never compared
    labelled([("peak", within(text, Within(2e-6)))])        an answer, good to that much
    table_lines(table, within={"y": Within(2e-6), "steps": PATH})
    warnings.append(path("Only one start got here."))       advice, not a warning of a wrong result
    added(lines)                                            a later addition to a line-for-line report

Marked text is a `str`. `block`, `labelled` and `table_lines` keep its marks; an f-string drops them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, overload

# Two solves that each keep to a tolerance may differ by twice that.
BOTH_RUNS = 2


class Within(NamedTuple):
    """How far another sound solve may move a number: the wider of `absolute` and `relative`.

    For a table, `absolute` may be an array with an entry for each row; infinity makes that cell path.
    `cap` is for small values that have digits of their own: unless one of the two numbers is printed as
    zero, they must also agree to that share.
    """

    absolute: Any = 0.0
    relative: float = 0.0
    cap: float = math.inf


PATH = Within(math.inf)


class Marked(str):
    """Text with marks. Each of the `spans` is a start, an end, and what the numbers there are good to."""

    spans: tuple[tuple[int, int, Within], ...] = ()
    is_path: bool = False
    added_line: int | None = None  # its place in an addition, from 0


def within(text: str, allowed: Within) -> Marked:
    """A cell or a line whose numbers another solve may move by so much."""
    marked = _copy(text)
    # What cannot be worked out allows nothing.
    absolute, relative = (0.0 if math.isnan(amount) else float(amount) for amount in allowed[:2])
    marked.spans = ((0, len(text), Within(absolute, relative, allowed.cap)),)
    return marked


@overload
def path(text: str) -> Marked: ...  # type: ignore[overload-overlap]
@overload
def path(text: Iterable[str]) -> Iterator[Marked]: ...
def path(text: str | Iterable[str]) -> Marked | Iterator[Marked]:
    """A cell, a line, a warning or several lines that depend on the solver's way to the answer."""
    if not isinstance(text, str):
        return (path(line) for line in text)
    marked = within(text, PATH)
    marked.is_path = True
    return marked


def added(lines: Iterable[str]) -> Iterator[Marked]:
    """Lines that a card program or a named method did not always print. A golden may lack them all.

    They are recognised by the words of the first, which no older line of the report may share.
    """
    for number, line in enumerate(lines):
        marked = _copy(line)
        marked.added_line = number
        yield marked


def joined(parts: Sequence[str]) -> str:
    """The parts end to end, each with its marks."""
    spans: list[tuple[int, int, Within]] = []
    offset = 0
    for part in parts:
        if isinstance(part, Marked):
            spans += [(offset + start, offset + end, allowed) for start, end, allowed in part.spans]
        offset += len(part)
    if not spans:
        return "".join(parts)
    marked = Marked("".join(parts))
    marked.spans = tuple(spans)
    return marked


def is_path(text: str) -> bool:
    """Whether the whole text was marked as path."""
    return isinstance(text, Marked) and text.is_path


def _copy(text: str) -> Marked:
    marked = Marked(text)
    if isinstance(text, Marked):
        vars(marked).update(vars(text))
    return marked


class Report(NamedTuple):
    """A report as `check` needs it.

    `path_is_result` says for each section whether it is compared line for line. `titles` are the lines of
    free text, where `inf` is only a word.
    """

    lines: Sequence[str]
    path_is_result: Sequence[bool] = (True,)
    titles: frozenset[str] = frozenset()
