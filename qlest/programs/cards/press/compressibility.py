"""The mat's density at rest, c(u): the report's power law, any rising formula, or a table.

A table is interpolated in log u by the monotone cubics of Fritsch and Butland (1984, SIAM J. Sci. Stat.
Comput. 5), since the schemes need a slope dc/du that is continuous and never zero.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qlest.deck.data.reader import Columns
from qlest.deck.kinds import Either, Formula, Group, Key, Number, Record, Site
from qlest.deck.nodes import Entries, Entry, Scalar
from qlest.deck.tables import TableOf
from qlest.errors import DeckError, counted
from qlest.formula.compiler import for_arrays
from qlest.formula.derivative import derivative
from qlest.formula.functions import Lookup
from qlest.formula.names import as_numbers, as_symbols, read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import Expr, call, simplified, symbol
from qlest.numerics.arrays import Array
from qlest.report.layout import general, printable

POSITIVE = Number(least=1e-30, most=1e30)  # so that products of several stay in range
POWER_LAW = "c0 + M*u^N"
_SAMPLES = 1000  # stresses at which a law is checked
_ROUNDING = 1e-12
_LEAST_JUMP = 1e-3  # relative; pieces of a law with rounded constants meet no better
_FILE_NAME = re.compile(r"\.(?![eEdD]\d+$)[A-Za-z]\w*$")  # an extension, and not the end of 1.e5

_CONSTANTS = Record(
    Key("c0", Number(least=0, most=1e30), "CN: the density under no stress (g/cm3).", required=True),
    Key("M", POSITIVE, "CU.", required=True),
    Key("N", Number(least=1e-6, most=10), "QN.", required=True),
)


class _LawKind(Record):
    """Gives the Group of the power law's constants, the Source of a formula, or a Table."""

    def __init__(self) -> None:
        super().__init__(*_CONSTANTS.nested_keys(), *TableOf().nested_keys())
        self.shapes, self.noun = (Scalar, Entries), "a map of c0, M and N, a formula in u, or a table"

    def convert(self, node: Any, site: Site) -> Any:
        if isinstance(node, Scalar):
            return (TableOf() if _FILE_NAME.search(str(node.text).strip()) else Formula()).read(node, site)
        return (_CONSTANTS if self._has_constants(node, site.path) else TableOf()).read(node, site)

    def merged(self, old: Entries, new: Entries, within: str) -> dict[str, Entry]:
        """Only the constants carry over from section to section."""
        if self._has_constants(old, within) and (self._has_constants(new, within) or not new.entries):
            return super().merged(old, new, within)
        return self.spelled(new, within)

    def json_schema(self) -> dict[str, Any]:
        return Either(_CONSTANTS, Formula(), TableOf()).json_schema()

    def _has_constants(self, node: Entries, within: str) -> bool:
        return not _CONSTANTS.keys.keys().isdisjoint(self.spelled(node, within))


COMPRESSIBILITY = Key(
    "compressibility",
    _LawKind(),
    f"Card 3: the constants of the mat's density at rest, {POWER_LAW}. Or any rising formula in the "
    "stress u, or a table or file of `u` and `c`.",
    merge=True,
)


@dataclass(frozen=True)
class Compressibility:
    """`density` is a formula in u, which is known for the stresses in `span`."""

    density: Expr
    description: str = ""  # for the echo, of any law but the report's
    constants: Mapping[str, float] = field(default_factory=dict)  # of the report's law
    span: tuple[float, float] = (0.0, math.inf)
    notes: tuple[str, ...] = ()

    def beyond(self, stress: float) -> str:
        """The words for a stress outside the `span`."""
        least, most = map(general, self.span)
        return f"a stress of {general(stress)} is outside the table of `compressibility`, {least} to {most}"


def read_compressibility(values: Group) -> Compressibility:
    """The law, in whichever form the deck gives it."""
    given, u = values["compressibility"], as_symbols("u")
    if isinstance(given, Group):
        density = read_formula(Source(POWER_LAW, values.place("compressibility")), as_numbers(given) | u)
        return Compressibility(density, constants=dict(given))
    if isinstance(given, Source):
        return Compressibility(read_formula(given, u), printable(given.text))
    table = given.read_pair("u", "c")
    stress, density_at = _rising_rows(values, table)
    description = f"a table of {len(stress)} rows, for u from {general(stress[0])} to {general(stress[-1])}"
    span = float(stress[0]), float(stress[-1])
    skipped = len(table.values["u"]) - len(stress)
    notes = (
        *table.notes,
        *[f"Left out of `compressibility`: {counted(skipped, 'row')} with no u or no c."] * bool(skipped),
    )
    return Compressibility(_interpolant(stress, density_at), description, span=span, notes=notes)


def sampled_stresses(loads: Array) -> Array:
    """Stresses over the range of these loads."""
    return np.geomspace(loads.min(), loads.max(), _SAMPLES)


def check_law(values: Group, law: Compressibility, loads: Array) -> None:
    """Refuse a law that does not cover these loads, or does not rise all the way between them."""
    for stress in loads[~np.isclose(loads, loads.clip(*law.span), rtol=_ROUNDING, atol=0)][:1]:
        raise values.error("compressibility", law.beyond(stress), "Extend the table; the units are cgs.")
    u = np.unique(np.append(loads, sampled_stresses(loads[loads > 0]) if loads.any() else ()))
    c, slope = for_arrays([law.density, derivative(law.density, "u")], "u")(u)
    for stress in u[~(np.isfinite(c) & ((c > 0) | ((c == 0) & (u == 0))))][:1]:
        cause = f"the density is not a positive number at a stress of {stress:.3g}"
        raise values.error("compressibility", cause, "Correct it; it must hold over the range of the load.")
    has_dropped = np.diff(c, prepend=c[0]) < -_ROUNDING * c  # as at a jump, which no slope shows
    for stress in u[has_dropped | ~((slope > 0) | (u == 0))][:1]:
        cause = f"the density does not rise with the stress at u = {stress:.3g}"
        raise values.error("compressibility", cause, "Give a law that rises over the range of the load.")
    # The schemes see only the slope, and would miss the water that a jump gives off.
    explained = 2 * np.maximum(slope[1:], slope[:-1]) * np.diff(u)
    for stress in u[1:][(np.diff(c) > explained + _LEAST_JUMP * c[1:]) & (u[:-1] > 0)][:1]:
        cause = f"the density jumps at a stress of {stress:.3g}"
        raise values.error("compressibility", cause, "Make the pieces of the law meet.")


def _rising_rows(values: Group, table: Columns) -> tuple[Array, Array]:
    """The complete rows, in the order of their stress."""
    u, c = table.values["u"], table.values["c"]
    rows = np.flatnonzero(np.isfinite(u + c))
    rows = rows[np.argsort(u[rows], kind="stable")]
    if len(rows) < 2:
        raise values.error("compressibility", "the table has fewer than two complete rows", "Add rows.")
    for faulty, cause, remedy in (
        (rows[(u[rows] < 0) | (c[rows] <= 0)], "a stress or density is not positive", "Only u may be 0."),
        (rows[1:][np.diff(u[rows]) == 0], "the stress is given twice", "Keep one row, with the mean."),
        (
            rows[1:][np.diff(c[rows]) <= 0],
            "the density does not rise with the stress",
            "Smooth the measurements, or fit a formula to them with `fit`.",
        ),
    ):
        if len(faulty):
            raise DeckError(cause, remedy, table.place(int(faulty[0])))
    return u[rows], c[rows]


def _interpolant(u: Array, c: Array) -> Expr:
    """Straight beyond the ends, where only Newton's trials and a ramp's first steps go."""
    from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

    shift = u[1] if u[0] == 0 else 0.0  # so that a row for no stress has a logarithm
    s = np.log(u + shift)
    slopes = PchipInterpolator(s, c)(s, 1)
    ends = [0, -1]  # where the one-sided estimate may be zero
    slopes[ends] = np.maximum(slopes[ends], (np.diff(c) / np.diff(s))[ends] / 4)
    first, last = np.vstack([np.zeros((2, 2)), slopes[ends], c[ends]]).T
    cubics = np.column_stack([first, CubicHermiteSpline(s, c, slopes).c, last])
    at = call("log", symbol("u") + shift)

    def by_piece(constants: Array) -> Expr:
        steps = Lookup("c", tuple(np.repeat(s, 2).tolist()), tuple(np.repeat(constants, 2)[1:-1].tolist()))
        return simplified("lookup", at, value=steps)

    along = at - by_piece(np.append(s[0], s))
    a3, a2, a1, a0 = map(by_piece, cubics)
    return a0 + along * (a1 + along * (a2 + along * a3))
