"""Golden files: reading them, and recording a report as one."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from qlest.errors import DeckError, Place
from qlest.regression.fields import STAR, Token, fields, is_value
from qlest.regression.outline import Line, place, report_lines
from qlest.regression.tolerance import Tolerance, read_tolerances, read_within, written_within
from qlest.report.marks import Report, Within

# Format 1, which has no number in its file, holds the whole report, path and all.
FORMAT = 2
RECORDED_HEADER = "# recorded: a run of qlest, not a document's numbers\n# tolerance: rounding\n"

_DIRECTIVE = re.compile(r"#\s*(tolerances?|within)\s*:(.*)", re.IGNORECASE)
_FORMAT_LINE = re.compile(r"(?im)^#[ \t]*format[ \t]*:[ \t]*([0-9]{1,9})[ \t\r]*$\n?")
_GAPS = ("...", "…")


class Golden(NamedTuple):
    """`runs` are the lines between lines of `...`; the first run and the last may be empty."""

    is_source: bool
    format: int
    runs: list[list[Line]]

    @property
    def lines(self) -> list[Line]:
        return [line for run in self.runs for line in run]


def is_source(text: str) -> bool:
    """Whether the comments that open the file say that it holds a document's numbers."""
    return bool(re.search(r"#\s*source\s*:", _opening(text), re.IGNORECASE))


def _opening(text: str) -> str:
    opening = re.match(r"(?:\s*+#.*+)*+", text)
    return opening[0] if opening else ""


def read_golden(text: str, name: str) -> Golden:
    """Raises DeckError for a bad tolerance, or a format that is still to come."""
    stated = _FORMAT_LINE.search(_opening(text))
    version = int(stated[1]) if stated else 1
    if version > FORMAT:
        cause = f"the golden has format {version}, and this qlest reads up to {FORMAT}"
        raise DeckError(cause, "Upgrade qlest, or delete the golden and record it again.", Place(name, None))
    runs: list[list[Line]] = [[]]
    tolerances: Sequence[Tolerance] = (Tolerance(),)
    within: Sequence[Within | None] = (None,)
    follows_blank = False
    for number, written in enumerate(text.split("\n"), 1):
        bare = written.strip()
        if not bare:
            follows_blank, within = True, (None,)
        elif bare in _GAPS:
            runs.append([])
        elif not bare.startswith("#"):
            line = _unescaped(written.rstrip())
            runs[-1].append(Line(line, _held(fields(line), tolerances, within), number, follows_blank))
            follows_blank = False
        elif directive := _DIRECTIVE.match(bare):
            if directive[1].lower() != "within":
                tolerances = read_tolerances(directive[2], Place(name, number))
            elif version > 1:
                within = read_within(directive[2], Place(name, number))
    for above, below in pairwise(runs):
        for neighbour in *above[-1:], *below[:1]:
            neighbour.beside_gap = True
    golden = Golden(is_source(text), version, runs)
    place(golden.lines)
    return golden


def _unescaped(line: str) -> str:
    is_escaped = line.lstrip().startswith(("\\#", "\\...", "\\…", "\\\\"))
    return line.replace("\\", "", 1) if is_escaped else line


def _held(row: list[Token], tolerances: Sequence[Tolerance], within: Sequence[Within | None]) -> list[Token]:
    """The numbers and stars take the tolerances in turn, and the last one repeats."""
    for turn, index in enumerate(i for i, field in enumerate(row) if field.takes_tolerance):
        row[index] = row[index]._replace(
            tolerance=tolerances[min(turn, len(tolerances) - 1)], within=within[min(turn, len(within) - 1)]
        )
    return row


def record(report: Report, earlier: str = "") -> str:
    """A golden of this report's answers. It keeps the comments, and so the tolerance, of an `earlier` one."""
    opening = re.match(r"(?:#.*+\n)*+", earlier)
    header = opening[0] if opening and opening[0].startswith("# recorded") else RECORDED_HEADER
    first, *others = _FORMAT_LINE.sub("", header).splitlines()
    return "".join(f"{line}\n" for line in (first, f"# format: {FORMAT}", *others, *_answers(report)))


def answers_gained(golden: Golden, report: Report) -> int:
    """How many more numbers a new recording would hold. An older format, or a golden that was cut by
    hand, is not brought up to date while it passes.
    """
    if golden.format < FORMAT or len(golden.runs) > 1:
        return 0
    now, then = (
        sum(field.takes_tolerance for line in each.lines for field in line.fields)
        for each in (read_golden(record(report), ""), golden)
    )
    return max(now - then, 0)


def _answers(report: Report) -> Iterator[str]:
    in_force = plain = written_within(())
    for line in report_lines(report):
        if line.is_path:
            continue
        if line.follows_blank:
            yield ""
            in_force = plain
        text, allowances = _starred(line)
        if allowances and line.header is not line and (needed := written_within(allowances)) != in_force:
            yield f"# within: {needed}"
            in_force = needed
        yield _escaped(text)


def _starred(line: Line) -> tuple[str, list[Within | None]]:
    """The line with a star for each value that is path, and what its numbers and stars are good to."""
    pieces, allowances, position = [], [], 0
    values = {cell[-1].start for cell in line.cells if is_value(cell)}
    for field in line.fields:
        is_starred = field.is_path and (field.value is not None or field.start in values)
        if is_starred or field.value is not None:
            allowances.append(None if is_starred else field.within)
        text = "\\*" if field.text == STAR else field.text
        if is_starred:
            # Blanks after the star of `< *`, and before any other, keep the columns where they are.
            is_bound = line.text[: field.start].endswith("< ")
            is_cell = field.start in values
            text = STAR.ljust(len(text)) if is_bound and is_cell else STAR.rjust(len(text) * is_cell)
        pieces += [line.text[position : field.start], text]
        position = field.end
    return "".join(pieces).rstrip(), allowances


def _escaped(line: str) -> str:
    bare = line.lstrip()
    if (bare.startswith(("#", "\\")) and not bare.startswith("\\*")) or bare in _GAPS:
        return f"{line.removesuffix(bare)}\\{bare}"
    return line
