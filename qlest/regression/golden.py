"""Golden files: reading them, and recording a report as one."""

from __future__ import annotations

import re
from decimal import Decimal
from typing import NamedTuple

from qlest.errors import DeckError, Place, quoted
from qlest.formula.parser import NUMBER, to_float
from qlest.regression.fields import Field, fields

RECORDED_HEADER = "# recorded: a run of qlest, not a document's numbers\n# tolerance: rounding\n"
# Under `rounding`, numbers with at least this many digits may differ by one in the last.
ROUNDING_DIGITS = 4

_TERM = re.compile(rf"({NUMBER}) ?u|abs ({NUMBER})|rel ({NUMBER})|exact|rounding|echo")


class Tolerance(NamedTuple):
    """What one field may differ by. An `echo` field repeats the input: it must match, and is not counted."""

    text: str = "exact"
    units: Decimal = Decimal(0)
    absolute: Decimal = Decimal(0)
    relative: Decimal = Decimal(0)

    def allowed(self, printed: Field) -> Decimal:
        assert printed.value is not None
        units = self.units if "." in printed.text else 0
        if (
            "rounding" in self.text
            and "." in printed.text
            and len(printed.value.as_tuple().digits) >= ROUNDING_DIGITS
        ):
            units = max(units, 1)
        return max(
            max(units, Decimal("0.5")) * printed.last_place, self.absolute, self.relative * abs(printed.value)
        )


class Line(NamedTuple):
    number: int
    text: str
    fields: list[Field]
    tolerances: tuple[Tolerance, ...]  # for its numbers and stars in turn; the last one repeats


class Golden(NamedTuple):
    """`blocks` are the runs of lines between lines of `...`; the first and the last may be empty."""

    is_source: bool
    blocks: list[list[Line]]


def is_source(text: str) -> bool:
    """Whether the comments that open the file say that it holds a document's numbers."""
    opening = re.match(r"(?:\s*+#.*+)*+", text)
    return bool(opening and re.search(r"#\s*source\s*:", opening[0], re.IGNORECASE))


def read_golden(text: str, name: str) -> Golden:
    blocks: list[list[Line]] = [[]]
    tolerances: tuple[Tolerance, ...] = (Tolerance(),)
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if line.startswith("#"):
            if stated := re.match(r"#\s*tolerances?\s*:(.*)", line, re.IGNORECASE):
                tolerances = tuple(_tolerance(part, Place(name, number)) for part in stated[1].split("|"))
        elif line in ("...", "…"):
            blocks.append([])
        elif line:
            line = line.removeprefix("\\") if line.startswith(("\\#", "\\...", "\\…", "\\\\")) else line
            blocks[-1].append(Line(number, line, fields(line), tolerances))
    return Golden(is_source(text), blocks)


def record(report: str, earlier: str = "") -> str:
    """A golden of this report. It keeps the comments, and so the tolerance, that open an `earlier` one."""
    opening = re.match(r"(?:#.*+\n)*+", earlier)
    header = opening[0] if opening and opening[0].startswith("# recorded") else RECORDED_HEADER
    return header + "".join(_escaped(line) + "\n" for line in report.removesuffix("\n").split("\n"))


def _escaped(line: str) -> str:
    bare = line.strip()
    if bare.startswith(("#", "\\")) or bare in ("...", "…"):
        line = f"\\{bare}"
    return re.sub(r"(?<![^\s=(\[,])\*(?![^\s=(\[,])", r"\\*", line)


def _tolerance(written: str, place: Place) -> Tolerance:
    text = " ".join(written.lower().split())
    amounts = [Decimal(0)] * 3
    for term in text.split(","):
        match = _TERM.fullmatch(term.strip())
        if not match or any(digits and to_float(digits) == float("inf") for digits in match.groups()):
            remedy = "Write exact, rounding, echo, 2u, abs 1e-6 or rel 1e-4, with `|` between fields."
            raise DeckError(f"{quoted(term.strip())} is not a tolerance", remedy, place)
        amounts = [
            Decimal(repr(to_float(d))) if d else a for d, a in zip(match.groups(), amounts, strict=True)
        ]
    return Tolerance(text, *amounts)
