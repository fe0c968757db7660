"""DE-1's printout."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from qlest.programs.cards.kjaer.de1_deck import De1
from qlest.report.layout import block, general, gier, in_rows, labelled
from qlest.report.marks import added


class Pass(NamedTuple):
    """One integration over the zones. `errors` are the residuals of the boundary conditions."""

    rows: list[Sequence[float]]
    calls: int
    errors: Sequence[float] = ()


def report(spec: De1, previous: De1 | None, trials: Sequence[Pass], final: Pass | None) -> Iterator[str]:
    """The data that changed since the `previous` section, the trials, and any `final` pass."""
    before = _echoes(previous) if previous else {}
    for heading, (data, lines) in _echoes(spec).items():
        if data and data != before.get(heading, (None,))[0]:
            yield from block(heading, lines)
        if (
            heading.strip() == "CONSTANTS"
            and spec.constants
            and not (previous and previous.constants == spec.constants)
        ):
            rows = (
                (f"{n} {name}", general(value)) for n, (name, value) in enumerate(spec.constants.items(), 1)
            )
            yield from added(block("Names of the constants:", labelled(rows)))
    yield from block(" " * 30 + "INTEGRATION RESULTS", [""])
    if spec.boundary:
        yield "Boundary condition errors:"
        for number, trial in enumerate(trials):
            if number % (len(spec.boundary.coefficients) + 1) == 0:
                yield from ("", "")
            yield from _values("ystart:", trial.rows[0])
            yield from _values("error:", trial.errors)
        yield ""
    if final is None:
        return
    if spec.boundary:
        yield from _values("ystart:", final.rows[0])
    yield from in_rows([name.rjust(9).ljust(15) for name in spec.names], 4, "x".rjust(5).ljust(12))
    for x, row in zip(spec.points, final.rows, strict=False):
        yield from _values(gier(x, 5), row)
    if len(final.errors):
        yield from _values("error:", final.errors)


def _values(lead: str, values: Sequence[float]) -> Iterator[str]:
    return in_rows([f"  {gier(value, 6)}" for value in values], 4, lead.ljust(12))


def _echoes(spec: De1) -> dict[str, tuple[object, Iterator[str]]]:
    """Each echo block's heading, with its data and its lines."""
    terms = [d.terms for d in spec.derivatives] if all(d.operations for d in spec.derivatives) else []
    constants = tuple(spec.constants.values())
    blocks = [
        (25, "PERMISSIBLE INTEGRATION ERRORS", spec.tolerances, _matrix([spec.tolerances])),
        (35, "CONSTANTS", constants, _matrix([constants])),
        (28, "SPECIAL OPERATION TERMS", terms, _matrix([terms])),
        (27, "LIST OF SPECIAL OPERATIONS", spec.derivatives, _operations(spec)),
    ]
    if given := spec.boundary:
        blocks += [
            (32, "BOUNDARY POINTS", given.points, _matrix([given.points])),
            (19, "PERMISSIBLE FUNCTION ERRORS AT START POINT", given.tolerances, _matrix([given.tolerances])),
            (21, "BOUNDARY CONDITION COEFFICIENT MATRIX", given.coefficients, _matrix(given.coefficients)),
        ]
    return {" " * indent + heading: (data, lines) for indent, heading, data, lines in blocks}


def _matrix(rows: Sequence[Sequence[float]]) -> Iterator[str]:
    for first in range(0, len(rows[0]), 5):
        yield ""
        yield " " * 9 + "".join(f"{n + 1:<14}" for n in range(first, min(first + 5, len(rows[0]))))
        for number, row in enumerate(rows, 1):
            yield f"{number:3d}" + "".join(f"  {gier(value, 5)}" for value in row[first : first + 5])


def _operations(spec: De1) -> Iterator[str]:
    yield from ("", "Derivative  operation")
    for number, derivative in enumerate(spec.derivatives, 1):
        yield from in_rows(derivative.echo("k", "y"), 1, f"{number:6d}      ")
