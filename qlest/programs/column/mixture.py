"""The keys of a `column` deck that describe the mixture: its components and their constants."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlest.deck.kinds import Either, Group, Key, ListOf, MapOf, Number, Record, Site, Text
from qlest.distillation.activity import Activity
from qlest.distillation.cubic import Cubic
from qlest.distillation.enthalpy import Enthalpy
from qlest.distillation.equilibrium import ConstantVolatility, Equilibrium, Raoult, ThermalEquilibrium
from qlest.distillation.fugacity import GammaPhi, PhiPhi
from qlest.errors import DeckError, Place, counted, quoted, suggest
from qlest.numerics.arrays import Array
from qlest.programs.column.models import CUBICS, LIQUID, MAX_COMPONENTS, VAPOUR, read_activity, read_cubic
from qlest.programs.column.units import (
    CP_UNITS,
    PASCALS,
    PRESSURE_UNIT,
    SCALES,
    TEMPERATURE_UNIT,
    UNITS,
    Units,
    read_units,
)

MAX_NAME = 30
SUM_TOLERANCE = 1e-6  # of mole fractions
# Antoine's equation, stretched to the critical temperature, misses the critical pressure by less than this.
_CRITICAL_MISMATCH = 3.0
_LIQUID_NAMES = {
    "ideal": "an ideal",
    "margules": "a Margules",
    "van-laar": "a van Laar",
    "wilson": "a Wilson",
}
_LIQUID_NAMES |= {"nrtl": "an NRTL", "uniquac": "a UNIQUAC"}


class _AntoineForm(Text):
    """Gives the natural logarithm of the base, and the signs that bring B and C to A - B/(T + C)."""

    noun = "the equation, as the table prints it"

    def convert(self, node: Any, site: Site) -> Any:
        text = re.sub(r"\s", "", node.text).replace("−", "-").lower().replace("(c+t)", "(t+c)")
        match = re.fullmatch(r"(ln|log10)(?:\(?p(?:sat)?\)?=a([-+])b/\(t([-+])c\))?", text)
        if not match:
            remedy = "Write `log10(P) = A - B/(T + C)` or `ln(P) = ...`; either sign may differ."
            raise self.mismatch(node, site, f"{remedy} A bare `log` could mean either base.")
        return (
            math.log(10) if match[1] == "log10" else 1.0,
            -1 if match[2] == "+" else 1,
            -1 if match[3] == "-" else 1,
        )


_FRACTION = Number(least=0, most=1)
FRACTIONS = Either(ListOf(_FRACTION, most=MAX_COMPONENTS), MapOf(_FRACTION, names=Text()))

_COMPONENT = Record(
    Key(
        "volatility",
        Number(least=1e-12, most=1e12),
        "Its constant relative volatility, against any one base.",
    ),
    Key("antoine", ListOf(Number(), least=3, most=3), "Or its Antoine constants, [A, B, C]."),
    Key(
        "cp",
        ListOf(Number(), most=8),
        "For an energy balance: its ideal-gas heat capacity a0 + a1 T + ..., as [a0, a1, ...], with T in K.",
    ),
    Key(
        "critical",
        Record(
            Key("temperature", Number(most=1e4), "In `units.temperature`.", required=True),
            Key("pressure", Number(least=1e-6, most=1e12), "In `units.pressure`.", required=True),
            Key("acentric", Number(least=-0.5, most=2), "Pitzer's acentric factor.", required=True),
        ),
        "For an equation of state: its critical point.",
    ),
    Key(
        "molar_volume",
        Number(least=5, most=5000),
        "Of its liquid, in cm3/mol: for the dimensions of the weirs, and Poynting's factor.",
    ),
)
_ANTOINE = Record(
    Key(
        "form",
        _AntoineForm(),
        "The table's equation: `log10(P) = A - B/(T + C)` or `ln(P) = ...`; either sign may differ.",
        required=True,
    ),
    Key("pressure", PRESSURE_UNIT, "The unit of P in that equation.", required=True),
    Key("temperature", TEMPERATURE_UNIT, "The unit of T in that equation.", required=True),
)
MIXTURE_KEYS = (
    Key(
        "components",
        MapOf(_COMPONENT, names=Text()),
        "Each name with its constants: {light: {volatility: 2.5}, heavy: {volatility: 1}}. Mole fractions "
        "elsewhere are a list in this order, or a map by name, and sum to 1.",
        required=True,
    ),
    Key("antoine", _ANTOINE, "How to read the Antoine constants; needed with them.", merge=True),
    Key("liquid", LIQUID, "The liquid, if it is not ideal. An activity model needs Antoine constants."),
    Key("vapour", VAPOUR, "With Antoine constants: the vapour, if it is not an ideal gas."),
    Key("units", UNITS, "The units of the deck and the report.", merge=True),
    Key("pressure", Number(above=0), "The absolute pressure, in the drum of a column; needed with Antoine."),
)


@dataclass(frozen=True, eq=False)
class Mixture:
    names: tuple[str, ...]
    model: str
    equilibrium: Equilibrium
    enthalpy: Enthalpy | None
    pressure: float  # Pa; NaN at constant volatility
    units: Units
    volumes: Array | None  # of the liquids, in m3/mol

    @property
    def has_temperature(self) -> bool:
        return not isinstance(self.equilibrium, ConstantVolatility)

    def index(self, name: str, place: Place) -> int:
        if name not in self.names:
            raise DeckError(f"there is no component {quoted(name)}", suggest(name, self.names), place)
        return self.names.index(name)

    def fractions(self, given: Any, key: str, place: Place) -> Array:
        """A value of the kind FRACTIONS, checked."""
        x = np.zeros(len(self.names))
        if isinstance(given, Group):
            for name, fraction in given.items():
                x[self.index(name, given.place(name))] = fraction
        elif len(given) == len(x):
            x[:] = given
        else:
            cause = f"`{key}` has {counted(len(given), 'mole fraction')} for {len(x)} components"
            raise DeckError(cause, f"Give one for each of {', '.join(self.names)}.", place)
        if abs(x.sum() - 1) > SUM_TOLERANCE * (1 + 1e-9):
            cause = f"the mole fractions of `{key}` sum to {x.sum():.8g}, not 1"
            raise DeckError(cause, "Give every component its share; a third can be written 1/3.", place)
        return x / x.sum()


def read_mixture(values: Group) -> Mixture:
    """The components, with their models of equilibrium and enthalpy."""
    components = values["components"]
    if not 2 <= len(components) <= MAX_COMPONENTS:
        cause = f"the mixture has {counted(len(components), 'component')}"
        raise values.error("components", cause, f"Give from 2 to {MAX_COMPONENTS}.")
    for name in components:
        if not (len(name.strip()) > 0 and len(name) <= MAX_NAME and name.isprintable()):
            remedy = f"Use 1 to {MAX_NAME} printable characters."
            raise components.error(name, f"{quoted(name)} cannot name a component", remedy)
    names, units = tuple(components), read_units(values)
    volumes = 1e-6 * np.array(given) if (given := _from_each(components, "molar_volume")) else None
    liquid = values["liquid"]["model"] if values["liquid"] else "ideal"
    for name, component in components.items():
        if component.given("volatility") == component.given("antoine") and liquid not in CUBICS:
            cause = f"{quoted(name)} needs either `volatility` or `antoine`"
            raise components.error(name, cause, "Give exactly one of the two.")
    if volatilities := _from_each(components, "volatility"):
        for key in "liquid", "vapour":
            if values[key] and values[key]["model"] != "ideal":
                cause = f"a model of the {key} cannot be used with constant volatilities"
                raise values.error(key, cause, f"Give Antoine constants, or remove `{key}`.")
        constant = ConstantVolatility(np.array(volatilities))
        return Mixture(names, "constant relative volatility", constant, None, math.nan, units, volumes)
    if values["pressure"] is None or not units.pressure:
        cause = "boiling points need the `pressure` and its unit"
        raise values.error("pressure", cause, "Write, say, `pressure: 1` and `units: {pressure: atm}`.")
    model, equilibrium = _equilibrium(values, liquid, units, volumes)
    pressure = values["pressure"] * PASCALS[units.pressure]
    mixture = Mixture(
        names, model, equilibrium, _enthalpy(values, equilibrium, units.cp), pressure, units, volumes
    )
    check_boiling(mixture, pressure, values.place("pressure"))
    return mixture


def _equilibrium(
    values: Group, liquid: str, units: Units, volumes: Array | None
) -> tuple[str, ThermalEquilibrium]:
    """The model, and its name."""
    components = values["components"]
    activity = read_activity(values["liquid"], len(components)) if values["liquid"] else None
    cubic = read_cubic(values, units)
    if cubic and liquid in CUBICS:
        return f"{cubic.form.name}, for both phases", PhiPhi(cubic)
    raoult, name = _raoult(values, activity), f"Antoine, with {_LIQUID_NAMES[liquid]} liquid"
    if cubic is None:
        return name, raoult
    _check_critical_points(components, raoult, cubic)
    return f"{name} and a {cubic.form.name} vapour", GammaPhi(
        cubic, raoult, np.zeros(len(components)) if volumes is None else volumes
    )


def _check_critical_points(components: Group, raoult: Raoult, cubic: Cubic) -> None:
    misses = np.diag(raoult.ln_vapour_pressures(cubic.critical_temperature)) - np.log(cubic.critical_pressure)
    for name, miss in zip(components, misses, strict=True):
        if not abs(miss) < math.log(_CRITICAL_MISMATCH):
            cause = f"the critical point of {quoted(name)} is far from its curve of vapour pressure"
            raise components.error(name, cause, "Give `critical` in the deck's `units`, and check `antoine`.")


def check_boiling(mixture: Mixture, pressure: float, place: Place) -> None:
    """Refuse a pressure at which the constants make no sense, which is mostly a slip in the units."""
    raoult = mixture.equilibrium.ideal
    assert isinstance(raoult, Raoult)
    if isinstance(mixture.equilibrium, PhiPhi):
        if not 1e-12 < pressure / mixture.equilibrium.cubic.critical_pressure.max() < 10:
            cause = f"nothing boils at {pressure:.6g} Pa, which is too far from the critical pressures"
            raise DeckError(cause, "Give `pressure` and `critical` in the same `units`.", place)
        return
    for name, point, c in zip(mixture.names, raoult.boiling_points(pressure), raoult.c, strict=True):
        if not max(0, 1 - c) < point < 1e4:
            cause = f"by its Antoine constants {quoted(name)} does not boil at {pressure:.6g} Pa"
            raise DeckError(cause, "Check the pressure, and the form and units under `antoine`.", place)


def _from_each(components: Group, key: str) -> list[Any]:
    """Every component's value of the key, or nothing if none has one."""
    lacking = [name for name, component in components.items() if not component.given(key)]
    if lacking and len(lacking) < len(components):
        cause = f"{quoted(lacking[0])} has no `{key}`, but other components have"
        raise components.error(lacking[0], cause, "Give it for every component or for none.")
    return [] if lacking else [component[key] for component in components.values()]


def _raoult(values: Group, activity: Activity | None) -> Raoult:
    components, table = values["components"], values["antoine"]
    if table is None:
        cause = "the form and units of the Antoine constants are not stated, and tables differ"
        remedy = "Add, say, `antoine: {form: log10(P) = A - B/(T + C), pressure: mmHg, temperature: C}`."
        raise values.error("components", cause, remedy)
    a, b, c = np.array(_from_each(components, "antoine")).T
    ln_base, b_sign, c_sign = table["form"]
    for name, slope in zip(components, b_sign * b, strict=True):
        if slope <= 0:
            cause = f"the vapour pressure of {quoted(name)} would not rise with temperature"
            raise components.error(name, cause, "Check the sign of B against `antoine.form`.")
    factor, offset = SCALES[table["temperature"]]
    return Raoult(
        ln_base * a + math.log(PASCALS[table["pressure"]]),
        ln_base * b_sign * b / factor,
        (c_sign * c + offset) / factor,
        activity,
    )


def _enthalpy(values: Group, equilibrium: ThermalEquilibrium, unit: str) -> Enthalpy | None:
    polynomials = _from_each(values["components"], "cp")
    if not polynomials:
        return None
    if not unit:
        remedy = f"Add `cp` to `units`, as one of {', '.join(CP_UNITS)}."
        raise values.error("units", "the unit of the heat capacities is not stated", remedy)
    cp = np.zeros((max(map(len, polynomials)), len(polynomials)))
    for i, polynomial in enumerate(polynomials):
        cp[: len(polynomial), i] = polynomial
    return Enthalpy(equilibrium, CP_UNITS[unit] * cp)
