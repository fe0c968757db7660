"""DE-1's twelve data groups (Kjær 1965)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from qlest.deck.kinds import Group, Integer, Key, ListOf, Number, Record
from qlest.errors import counted
from qlest.formula.names import as_symbols
from qlest.formula.tree import symbol
from qlest.programs.cards.kjaer.gier import (
    CONSTANTS,
    COVER,
    EXPRESSION,
    Expression,
    numbered_constants,
    read_expression,
)

MAX_EQUATIONS = 200

_NUMBERS = ListOf(Number())
_BOUNDARY = Record(
    Key(
        "points",
        _NUMBERS,
        "Group 9, xbound: the P points of the conditions; each is the start or a zone end.",
        required=True,
    ),
    Key(
        "increments",
        _NUMBERS,
        "Group 10, yinc: the trial change of each start value; 0 holds it fixed.",
        required=True,
    ),
    Key(
        "tolerances",
        ListOf(Number(least=0)),
        "Group 11, yerror: the permissible error of each start value.",
        required=True,
    ),
    Key(
        "coefficients",
        ListOf(_NUMBERS),
        "Group 12: a row per condition: the weights of y1 to yN at each point, then the right side.",
        required=True,
    ),
    Key(
        "step_limit",
        Number(least=1, most=1e30),
        "Fixed in the listing: the increments that one correction of the start values may span.",
        default=4.0,
    ),
)
KEYS = (
    COVER,
    Key("start", Number(), "Group 2, x1: where the integration starts.", default=0.0),
    Key("zones", _NUMBERS, "Group 3, xpoint: the end of each zone, where a row is printed.", required=True),
    Key("initial", _NUMBERS, "Group 4, ystart: y1 to yN at the start.", required=True),
    Key(
        "tolerances",
        ListOf(Number(above=0)),
        "Group 5, delta: the absolute error allowed in a step, for each y.",
        required=True,
    ),
    Key(
        "constants",
        CONSTANTS,
        "Group 6: a list, which formulas call k1, k2, ..., or a map of names.",
        merge=True,
    ),
    Key(
        "derivatives",
        ListOf(EXPRESSION, most=MAX_EQUATIONS),
        "Groups 7 and 8: for each y, a list of operation codes or a formula in x, y1, y2, ...",
        required=True,
    ),
    Key("boundary", _BOUNDARY, "Groups 9 to 12: linear conditions. `boundary: null` ends them.", merge=True),
    Key(
        "max_calls",
        Integer(least=1, most=10_000_000),
        "The limit on Runge-Kutta stages in one pass.",
        default=500,
    ),
)


@dataclass(frozen=True)
class Boundary:
    points: tuple[float, ...]
    rows: tuple[int, ...]  # the row of the result table that each point is
    increments: tuple[float, ...]
    tolerances: tuple[float, ...]
    coefficients: tuple[tuple[float, ...], ...]
    step_limit: float


@dataclass(frozen=True)
class De1:
    cover: Group | None
    points: tuple[float, ...]  # the start, then the zone ends
    names: tuple[str, ...]
    initial: tuple[float, ...]
    tolerances: tuple[float, ...]
    constants: Mapping[str, float]
    derivatives: tuple[Expression, ...]
    boundary: Boundary | None
    max_calls: int


def read(values: Group) -> De1:
    """Raises DeckError for anything that can be known without solving."""
    names = tuple(f"y{n}" for n in range(1, len(values["derivatives"]) + 1))
    for key in "initial", "tolerances":
        _one_each(values, key, names)
    constants = numbered_constants(values, reserved=("x", *names))
    variables = as_symbols(*names)
    points = (values["start"], *values["zones"])
    return De1(
        cover=values["cover"],
        points=points,
        names=names,
        initial=values["initial"],
        tolerances=values["tolerances"],
        constants=constants,
        derivatives=tuple(
            read_expression(d, symbol("x"), variables, constants) for d in values["derivatives"]
        ),
        boundary=_boundary(values["boundary"], points, names) if values["boundary"] else None,
        max_calls=values["max_calls"],
    )


def _one_each(values: Group, key: str, names: tuple[str, ...], preface: str = "") -> None:
    if len(values[key]) != len(names):
        found, wanted = counted(len(values[key]), "value"), counted(len(names), "derivative")
        cause = f"{preface}`{key}` has {found} for {wanted}"
        raise values.error(
            key, cause, "Give one for each; a section keeps the list that it does not restate."
        )


def _boundary(values: Group, points: tuple[float, ...], names: tuple[str, ...]) -> Boundary:
    preface = "Inconsistent boundary condition data: "
    for key in "increments", "tolerances":
        _one_each(values, key, names, preface)
    slack = 1e-12 * max(map(abs, points))
    rows = []
    for number, point in enumerate(values["points"], 1):
        row = next(
            (i for i, x in enumerate(points) if math.isclose(x, point, rel_tol=0, abs_tol=slack)), None
        )
        if row is None:
            cause = f"xbound no. {number} not listed among zone points"
            raise values.error("points", cause, f"Add {point:.10g} to `zones`.")
        rows.append(row)
    width = len(rows) * len(names) + 1
    for number, coefficients in enumerate(values["coefficients"], 1):
        if len(coefficients) != width:
            cause = f"{preface}row {number} has {counted(len(coefficients), 'coefficient')}, not {width}"
            raise values.error("coefficients", cause, "Weigh each y at each point, then give the right side.")
    varied = [n for n, increment in enumerate(values["increments"]) if increment]
    if len(varied) != len(values["coefficients"]):
        conditions = counted(len(values["coefficients"]), "condition")
        cause = f"{preface}{counted(len(varied), 'non-zero increment')} for {conditions}"
        raise values.error("increments", cause, "Let one start value vary for each condition.")
    if not all(values["tolerances"][n] for n in varied):
        raise values.error(
            "tolerances", "a start value that varies has a tolerance of 0", "Make it positive."
        )
    return Boundary(
        values["points"],
        tuple(rows),
        values["increments"],
        values["tolerances"],
        values["coefficients"],
        values["step_limit"],
    )
