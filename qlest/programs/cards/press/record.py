"""The record of a pressing: the load against time, and what was measured with it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qlest.deck.data.reader import Columns
from qlest.deck.kinds import Group, Key, Record
from qlest.deck.tables import TableOf
from qlest.errors import DeckError, quoted
from qlest.numerics.arrays import Array
from qlest.programs.cards.press.compressibility import POSITIVE
from qlest.programs.cards.press.mat import require

COLUMNS = (
    "t",
    "P",
    "P_measured",
    "thickness",
    "velocity",
    "acceleration",
    "hydraulic_pressure",
    "static_thickness",
)
RECORD_KEYS = (
    Key(
        "load",
        TableOf(),
        "The load cards: a table of t (s) and P (dyn/cm2), linear between rows. It may also hold the "
        f"columns {', '.join(COLUMNS[2:])}.",
    ),
    Key(
        "piston",
        Record(
            Key("mass", POSITIVE, "In g.", required=True), Key("diameter", POSITIVE, "In cm.", required=True)
        ),
        "For a table without P, which is then P_measured + acceleration*mass/area.",
        merge=True,
    ),
)


@dataclass(frozen=True)
class Pressing:
    """Every one of COLUMNS, NaN where the table has no value, and the table that they came from."""

    columns: Mapping[str, Array]
    source: Columns

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def has(self, name: str) -> bool:
        return not np.isnan(self[name]).all()

    def refuse(self, faulty: NDArray[np.bool_], cause: str, remedy: str) -> None:
        """An error at the first faulty row, if there is one."""
        if faulty.any():
            raise DeckError(cause, remedy, self.source.place(int(faulty.argmax())))

    @property
    def notes(self) -> Sequence[str]:
        unused = [f"Columns not used: {', '.join(map(quoted, self.source.unused))}."]
        return [*self.source.notes, *(unused if self.source.unused else [])]


def read_pressing(values: Group, required: Sequence[str] = ()) -> Pressing:
    """The `load` table. If it has no P, the piston's inertia gives one."""
    source = values["load"].read(("t", *required), COLUMNS)
    blank = np.full(len(source.values["t"]), np.nan)
    columns = {name: source.values.get(name, blank) for name in COLUMNS}
    pressing = Pressing(columns, source)
    t = pressing["t"]
    pressing.refuse(np.isnan(t), "the row has no time", "Give one, or remove the row.")
    pressing.refuse(np.diff(t, prepend=t[:1]) < 0, "the time runs backwards", "Put the rows in order.")
    for name in "thickness", "static_thickness":
        pressing.refuse(pressing[name] <= 0, f"`{name}` is not above 0", "Leave a missing value empty.")
    if pressing.has("acceleration") and not pressing.has("P"):
        require(values, "the correction for inertia", "piston")
        mass_per_area = values["piston"]["mass"] / (math.pi / 4 * values["piston"]["diameter"] ** 2)
        columns["P"] = pressing["P_measured"] + mass_per_area * pressing["acceleration"]
    if not pressing.has("P") and not (values["calculation"] == "static" and pressing.has("static_thickness")):
        remedy = "Give a column `P`, or `P_measured` and `acceleration` with the key `piston`."
        raise values.error("load", "the table has no load", remedy)
    return pressing
