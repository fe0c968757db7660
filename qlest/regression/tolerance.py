"""The `# tolerance:` and `# within:` lines of a golden."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from decimal import ROUND_UP, Context, Decimal
from typing import NamedTuple

from qlest.errors import DeckError, Place, quoted
from qlest.formula.parser import NUMBER, to_float
from qlest.report.marks import Within

# Under `rounding`, numbers with at least this many digits may differ by one in the last.
ROUNDING_DIGITS = 4

_TOLERANCE_TERM = re.compile(
    rf"({NUMBER}) ?u|abs ({NUMBER})|rel ({NUMBER})|exact|rounding|echo|repeat|fitted"
)
_WITHIN_TERM = re.compile(rf"abs ({NUMBER})|rel ({NUMBER})|cap ({NUMBER})|0")


class Tolerance(NamedTuple):
    """What the golden's author lets one number differ by."""

    text: str = "exact"
    units: Decimal = Decimal(0)
    absolute: Decimal = Decimal(0)
    relative: Decimal = Decimal(0)

    @property
    def is_result(self) -> bool:
        """False for an echo of the deck, and for a repeat of a value that is counted elsewhere."""
        return "echo" not in self.text and not self.is_repeat

    @property
    def is_repeat(self) -> bool:
        return "repeat" in self.text

    @property
    def is_fitted(self) -> bool:
        """Whether the deck's inputs were fitted to this very number."""
        return "fitted" in self.text

    def allowed(self, value: Decimal, has_point: bool, last_place: Decimal) -> Decimal:
        """The largest gap that passes. A number without a decimal point is a count, and has no units."""
        units = self.units if has_point else 0
        if "rounding" in self.text and has_point and len(value.as_tuple().digits) >= ROUNDING_DIGITS:
            units = max(units, 1)
        return max(max(units, Decimal("0.5")) * last_place, self.absolute, self.relative * abs(value))


def read_tolerances(written: str, place: Place) -> tuple[Tolerance, ...]:
    """One for each number of a line."""
    remedy = "Write exact, rounding, echo, 2u, abs 1e-6 or rel 1e-4, with `|` between fields."
    found = []
    for part in written.split("|"):
        amounts = _amounts(part, _TOLERANCE_TERM, remedy, place)
        found.append(Tolerance(" ".join(part.lower().split()), *(Decimal(repr(a or 0)) for a in amounts)))
    return tuple(found)


def read_within(written: str, place: Place) -> tuple[Within | None, ...]:
    """One for each number of a line; None for a number that the solver does not move."""
    remedy = "Write 0, abs 1e-6, rel 1e-4 or cap 1e-3, with `|` between fields."
    found: list[Within | None] = []
    for part in written.split("|"):
        absolute, relative, cap = _amounts(part, _WITHIN_TERM, remedy, place)
        allowed = Within(absolute or 0.0, relative or 0.0, math.inf if cap is None else cap)
        found.append(allowed if absolute or relative else None)
    return tuple(found)


def _amounts(written: str, grammar: re.Pattern[str], remedy: str, place: Place) -> list[float | None]:
    """The number that the terms give for each group of the grammar."""
    amounts: list[float | None] = [None] * grammar.groups
    for term in " ".join(written.lower().split()).split(","):
        match = grammar.fullmatch(term.strip())
        if not match or any(digits and to_float(digits) == math.inf for digits in match.groups()):
            raise DeckError(f"{quoted(term.strip())} is not a tolerance", remedy, place)
        amounts = [to_float(d) if d else a for d, a in zip(match.groups(), amounts, strict=True)]
    return amounts


def written_within(allowances: Sequence[Within | None]) -> str:
    """The text that `read_within` reads, without the last entries where they repeat."""
    parts = [_terms(allowed) for allowed in allowances] or ["0"]
    while len(parts) > 1 and parts[-1] == parts[-2]:
        parts.pop()
    return " | ".join(parts)


def _terms(allowed: Within | None) -> str:
    named = zip(("abs", "rel", "cap"), allowed or (), strict=False)
    return ", ".join(f"{name} {_rounded_up(x)}" for name, x in named if 0 < x < math.inf) or "0"


def _rounded_up(amount: float) -> str:
    digits = Context(prec=2, rounding=ROUND_UP).create_decimal(f"{amount:.3e}")
    return f"{digits.normalize():e}".replace("+", "")
