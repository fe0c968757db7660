"""What to draw, as plain data. `plot` draws it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

from numpy.typing import ArrayLike


class Series(NamedTuple):
    """A curve, measured points, or a band between `y` and `upper`. Series of one `group` share a colour.

    `background` is grey points behind the rest. `below` and `above` mark limits that readings lay beyond.
    """

    label: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "dashed", "points", "band", "background", "below", "above"] = "line"
    upper: ArrayLike | None = None
    group: str = ""


class Contours(NamedTuple):
    """A map of `values`, shaped (len(y), len(x))."""

    label: str
    x: ArrayLike
    y: ArrayLike
    values: ArrayLike


class Panel(NamedTuple):
    """One set of axes. With `ordered`, the series are shaded in sequence, as for profiles over time."""

    x_label: str
    y_label: str
    series: Sequence[Series] = ()
    contours: Contours | None = None
    title: str = ""
    ordered: bool = False
    log_x: bool = False
    log_y: bool = False
    zero_line: bool = False
