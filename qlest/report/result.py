"""What a run gives back: the public Result, and the Outcome that a program builds it from."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlest.errors import SolverError, explain
from qlest.report.marks import Within
from qlest.report.panels import Panel

RESULT_FORMAT = 1

Value = float | int | str | bool | None
Table = Mapping[str, ArrayLike]


@dataclass(frozen=True, eq=False)
class Section:
    """One case of a deck. Each table maps column names to read-only arrays; NaN is a missing value."""

    title: str
    status: str  # "ok" or "failed"
    message: str
    warnings: tuple[str, ...]
    values: Mapping[str, Any]
    tables: Mapping[str, Mapping[str, NDArray[Any]]]


@dataclass(frozen=True, eq=False)
class Result:
    """A deck's results, in the shape of `--format json`."""

    program: str
    title: str
    sections: tuple[Section, ...]
    format: int = RESULT_FORMAT


@dataclass(frozen=True)
class Outcome:
    """What a program makes of one section. `text` and `panels` run only if someone asks for them.

    A program that has nothing to show for a failure raises SolverError. One that has, such as
    the history so far, returns it with `failure` set. `within` has the marks of the tables' columns, for a
    program that prints another's tables in a layout of its own.
    """

    values: Mapping[str, Value] = field(default_factory=dict)
    tables: Mapping[str, Table] = field(default_factory=dict)
    text: Callable[[], Iterable[str]] = tuple
    panels: Callable[[], Sequence[Panel]] = tuple
    warnings: Sequence[str] = ()
    failure: SolverError | None = None
    within: Mapping[str, Mapping[str, Within]] = field(default_factory=dict)


def as_section(title: str, outcome: Outcome) -> Section:
    return Section(
        title,
        "failed" if outcome.failure else "ok",
        explain(outcome.failure) if outcome.failure else "",
        tuple(map(str, outcome.warnings)),
        {name: _plain(value) for name, value in outcome.values.items()},
        {
            name: {key: _frozen(column) for key, column in table.items()}
            for name, table in outcome.tables.items()
        },
    )


def _plain(value: Any) -> Value:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value + 0.0 if np.isfinite(value) else None
    return value


def _frozen(column: ArrayLike) -> NDArray[Any]:
    array = np.array(column)
    if array.dtype.kind == "f":
        array += 0.0  # no negative zero
    array.flags.writeable = False
    return array
