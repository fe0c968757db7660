"""The names that a model declares before its equations."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

from qlest.formula.functions import Lookup
from qlest.formula.names import as_numbers, as_symbols
from qlest.formula.parser import Source
from qlest.formula.tree import Expr, node, simplified

# Points closer than this share of their size, or of the domain's length, are the same point.
SAME_POINT = 1e-13


def is_infinity(name: str, declared: Container[str]) -> bool:
    """Whether a word means infinity, as it does unless the model declares it."""
    return name.lower() in ("inf", "infinity", "∞") and name not in declared


@dataclass(frozen=True)
class Scope:
    """Constants are folded into the formulas; variables and parameters stay symbols.

    An end of the domain is infinite only in the programs that allow it, and likewise for `integrals`.
    """

    domain: Mapping[str, tuple[float, float]]
    constants: Mapping[str, float] = field(default_factory=dict)
    parameters: tuple[str, ...] = ()
    inputs: Mapping[str, Lookup] = field(default_factory=dict)
    # The constants that are formulas of parameters, or that fix one.
    stand_ins: Mapping[str, Expr] = field(default_factory=dict)
    # The parameter that is the true start. The domain then begins at its least value, and waits until it.
    origin: str | None = None
    integrals: bool = field(default=False, kw_only=True)

    def __contains__(self, name: str) -> bool:
        return name in self._meanings or name in self.inputs

    def names(self) -> dict[str, Expr]:
        return dict(self._meanings)

    @cached_property
    def _meanings(self) -> dict[str, Expr]:
        """Kept, since each of a thousand conditions asks for them."""
        return as_numbers(self.constants) | as_symbols(*self.domain, *self.parameters) | dict(self.stand_ins)

    def callables(self) -> dict[str, Callable[[list[Expr], Source], Expr]]:
        """`P(t)` and its slope `P'(t)`, for each input; and `integral(f)`."""
        return ({"integral": integral} if self.integrals else {}) | {
            name + primes: partial(_interpolated, op, table)
            for name, table in self.inputs.items()
            for op, primes in (("lookup", ""), ("slope", "'"))
        }

    @property
    def is_infinite(self) -> bool:
        """Whether an end of the domain is."""
        return any(math.isinf(end) for span in self.domain.values() for end in span)

    def slack(self, variable: str) -> float:
        """How far apart two values of a variable may be and still be the same point."""
        start, end = self.domain[variable]
        size = max((abs(edge) for edge in (start, end) if math.isfinite(edge)), default=0.0)
        return min(SAME_POINT * size, 1e-6 * abs(end - start))

    def inside(self, variable: str, value: float) -> float | None:
        """The value, moved onto an end of the domain if it is there but for rounding. None if it is
        outside.
        """
        start, end = self.domain[variable]
        for edge in start, end:
            # An end typed to ten digits or more, such as 3.141592654 for pi, is that end.
            if math.isfinite(edge) and abs(value - edge) <= min(5e-10 * abs(edge), 1e-9 * abs(end - start)):
                return edge
        if min(start, end) - self.slack(variable) <= value <= max(start, end) + self.slack(variable):
            return min(max(value, min(start, end)), max(start, end))
        return None

    def extent(self, variable: str) -> str:
        """`t = 0 to 5`, for messages. Infinity is ∞, since a golden takes `inf` for an overflow."""
        start, end = (f"{edge:.10g}".replace("inf", "∞") for edge in self.domain[variable])
        return f"{variable} = {start} to {end}"


def integral(args: list[Expr], source: Source) -> Expr:
    """A leaf that holds its integrand, so that it is a constant until `with_integrals` replaces it."""
    if len(args) != 1:
        raise source.error(
            "`integral` takes one argument", "It runs over the domain; `if` can select a part."
        )
    return node("integral", value=args[0])


def _interpolated(op: str, table: Lookup, args: list[Expr], source: Source) -> Expr:
    if len(args) != 1:
        raise source.error(f"the input `{table.name}` takes one argument", f"Write {table.name}(t).")
    return simplified(op, args[0], value=table)
