"""The keys of a `column` deck that describe the mixture: components, constants and units."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlest.deck.kinds import Choice, Either, Group, Key, ListOf, MapOf, Number, Record, Site, Text
from qlest.distillation.activity import Activity, Margules, Nrtl, VanLaar, Wilson
from qlest.distillation.enthalpy import GAS_CONSTANT, Enthalpy
from qlest.distillation.equilibrium import ConstantVolatility, Equilibrium, Raoult
from qlest.errors import DeckError, Place, counted, quoted, suggest
from qlest.numerics.arrays import Array

MAX_COMPONENTS = 30
MAX_NAME = 30
SUM_TOLERANCE = 1e-6  # of mole fractions

_PSI = 6894.757293168
PASCALS = {"Pa": 1.0, "kPa": 1e3, "MPa": 1e6, "mbar": 1e2, "bar": 1e5, "atm": 101325.0}
PASCALS |= {"mmHg": 101325 / 760, "psia": _PSI}
# A reading on each scale is factor * kelvin + offset.
SCALES = {"K": (1.0, 0.0), "C": (1.0, -273.15), "F": (1.8, -459.67), "R": (1.8, 0.0)}
MOLES = {"mol": 1.0, "kmol": 1e3, "lbmol": 453.59237}
JOULES = {"J": 1.0, "kJ": 1e3, "MJ": 1e6, "GJ": 1e9, "kWh": 3.6e6, "cal": 4.184, "kcal": 4184.0}
JOULES |= {"Btu": 1055.05585262}
CP_UNITS = {"R": GAS_CONSTANT, "J/mol/K": 1.0, "kJ/mol/K": 1e3, "J/kmol/K": 1e-3, "cal/mol/K": 4.184}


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


_PRESSURE_UNIT = Choice(*PASCALS, aliases={"torr": "mmHg", "psi": "psia"})
_TEMPERATURE_UNIT = Choice(*SCALES, aliases={"°C": "C", "degC": "C", "°F": "F", "degF": "F"})
_FRACTION = Number(least=0, most=1)
_MATRIX = ListOf(ListOf(Number(), least=2, most=MAX_COMPONENTS), least=2, most=MAX_COMPONENTS)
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
)
_ANTOINE = Record(
    Key(
        "form",
        _AntoineForm(),
        "The table's equation: `log10(P) = A - B/(T + C)` or `ln(P) = ...`; either sign may differ.",
        required=True,
    ),
    Key("pressure", _PRESSURE_UNIT, "The unit of P in that equation.", required=True),
    Key("temperature", _TEMPERATURE_UNIT, "The unit of T in that equation.", required=True),
)
# The keys that each model needs, and those that it may have as well.
_LIQUID_KEYS = {
    "ideal": ((), ()),
    "margules": (("A12", "A21"), ()),
    "van-laar": (("A12", "A21"), ()),
    "wilson": (("lambda",), ("b",)),
    "nrtl": (("tau", "alpha"), ("b",)),
}
_LIQUID = Record(
    Key(
        "model", Choice(*_LIQUID_KEYS, aliases={"vanlaar": "van-laar"}), "The activity model.", required=True
    ),
    Key("A12", Number(least=-50, most=50), "Margules, van Laar (two components): ln gamma1 as x1 goes to 0."),
    Key("A21", Number(least=-50, most=50), "Likewise ln gamma2 as x2 goes to 0."),
    Key("lambda", _MATRIX, "Wilson: a row for each component, as in [[1, L12], [L21, 1]]."),
    Key("tau", _MATRIX, "NRTL: a row for each component, as in [[0, tau12], [tau21, 0]]."),
    Key("alpha", Either(Number(), _MATRIX), "NRTL: the non-randomness; one number, or a symmetric matrix."),
    Key(
        "b", _MATRIX, "Optional, in K: Wilson's L becomes lambda exp(b/T), and NRTL's tau becomes tau + b/T."
    ),
)
_UNITS = Record(
    Key("pressure", _PRESSURE_UNIT, "Needed with Antoine constants."),
    Key("temperature", _TEMPERATURE_UNIT, "For the report.", default="K"),
    Key("time", Choice("s", "min", "h"), "Of every time and rate.", default="min"),
    Key("amount", Choice(*MOLES), "Of every holdup and flow.", default="mol"),
    Key("energy", Choice(*JOULES), "Of the duty.", default="kJ"),
    Key("cp", Choice(*CP_UNITS, aliases={"kJ/kmol/K": "J/mol/K"}), "Needed with `cp`; R means Cp/R."),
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
    Key("liquid", _LIQUID, "With Antoine constants: the liquid, if it is not ideal."),
    Key("units", _UNITS, "The units of the deck and the report.", merge=True),
    Key("pressure", Number(above=0), "The absolute pressure, in the drum of a column; needed with Antoine."),
)


@dataclass(frozen=True)
class Units:
    pressure: str
    temperature: str
    time: str
    amount: str
    energy: str

    @property
    def heat(self) -> float:
        """One unit of energy, as the model counts it: in units of amount times J/mol."""
        return JOULES[self.energy] / MOLES[self.amount]

    def reading(self, kelvin: Array) -> Array:
        factor, offset = SCALES[self.temperature]
        return factor * kelvin + offset


@dataclass(frozen=True, eq=False)
class Mixture:
    names: tuple[str, ...]
    model: str
    equilibrium: Equilibrium
    enthalpy: Enthalpy | None
    pressure: float  # Pa; NaN at constant volatility
    units: Units

    @property
    def has_temperature(self) -> bool:
        return isinstance(self.equilibrium, Raoult)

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
    components = values["components"]
    if not 2 <= len(components) <= MAX_COMPONENTS:
        cause = f"the mixture has {counted(len(components), 'component')}"
        raise values.error("components", cause, f"Give from 2 to {MAX_COMPONENTS}.")
    for name, component in components.items():
        if not (len(name.strip()) > 0 and len(name) <= MAX_NAME and name.isprintable()):
            remedy = f"Use 1 to {MAX_NAME} printable characters."
            raise components.error(name, f"{quoted(name)} cannot name a component", remedy)
        if component.given("volatility") == component.given("antoine"):
            cause = f"{quoted(name)} needs either `volatility` or `antoine`"
            raise components.error(name, cause, "Give exactly one of the two.")
    stated = values["units"] or {name: key.default for name, key in _UNITS.keys.items()}
    units = Units(*(stated[name] or "" for name in ("pressure", "temperature", "time", "amount", "energy")))
    names = tuple(components)
    if volatilities := _from_each(components, "volatility"):
        if values["liquid"] and values["liquid"]["model"] != "ideal":
            cause = "an activity model cannot be used with constant volatilities"
            raise values.error("liquid", cause, "Give Antoine constants, or remove `liquid`.")
        equilibrium = ConstantVolatility(np.array(volatilities))
        return Mixture(names, "constant relative volatility", equilibrium, None, math.nan, units)
    raoult = _raoult(values)
    if values["pressure"] is None or not units.pressure:
        cause = "Antoine constants need the `pressure` and its unit"
        raise values.error("pressure", cause, "Write, say, `pressure: 1` and `units: {pressure: atm}`.")
    pressure = values["pressure"] * PASCALS[units.pressure]
    model = {Margules: "a Margules", VanLaar: "a van Laar", Wilson: "a Wilson", Nrtl: "an NRTL"}
    liquid = model[type(raoult.activity)] if raoult.activity else "an ideal"
    enthalpy = _enthalpy(values, raoult, stated["cp"])
    mixture = Mixture(names, f"Antoine, with {liquid} liquid", raoult, enthalpy, pressure, units)
    check_boiling(mixture, pressure, values.place("pressure"))
    return mixture


def check_boiling(mixture: Mixture, pressure: float, place: Place) -> None:
    """Refuse a pressure at which the constants make no sense, which is mostly a slip in the units."""
    raoult = mixture.equilibrium
    assert isinstance(raoult, Raoult)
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


def _raoult(values: Group) -> Raoult:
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
        _activity(values["liquid"], len(components)) if values["liquid"] else None,
    )


def _enthalpy(values: Group, raoult: Raoult, unit: str | None) -> Enthalpy | None:
    polynomials = _from_each(values["components"], "cp")
    if not polynomials:
        return None
    if unit is None:
        remedy = f"Add `cp` to `units`, as one of {', '.join(CP_UNITS)}."
        raise values.error("units", "the unit of the heat capacities is not stated", remedy)
    cp = np.zeros((max(map(len, polynomials)), len(polynomials)))
    for i, polynomial in enumerate(polynomials):
        cp[: len(polynomial), i] = polynomial
    return Enthalpy(raoult, CP_UNITS[unit] * cp)


def _activity(liquid: Group, count: int) -> Activity | None:
    model = liquid["model"]
    needed, optional = _LIQUID_KEYS[model]
    for key in liquid:
        if key != "model" and key not in optional and liquid.given(key) != (key in needed):
            cause = f"the {model} model {'needs' if key in needed else 'has no'} `{key}`"
            raise liquid.error(key, cause, f"It takes {', '.join(needed + optional) or 'no constants'}.")
    if model in ("margules", "van-laar"):
        if count != 2:
            cause = f"the {model} model is for two components, and there are {count}"
            raise liquid.error("model", cause, "Use wilson or nrtl.")
        if model == "van-laar" and liquid["A12"] * liquid["A21"] <= 0:
            cause = "van Laar's A12 and A21 must have the same sign, and cannot be 0"
            raise liquid.error("A12", cause, "Correct them, or use margules.")
        return (Margules if model == "margules" else VanLaar)(liquid["A12"], liquid["A21"])
    b = _matrix(liquid, "b", count, 0) if liquid["b"] else None
    if model == "wilson":
        lambdas = _matrix(liquid, "lambda", count, 1)
        if lambdas.min() <= 0:
            raise liquid.error("lambda", "Wilson's lambdas must be positive", "Give L, not its logarithm.")
        return Wilson(lambdas, b)
    if model == "nrtl":
        alpha = (
            _matrix(liquid, "alpha", count)
            if isinstance(liquid["alpha"], tuple)
            else np.array(liquid["alpha"])
        )
        if (alpha != alpha.T).any():
            raise liquid.error("alpha", "NRTL's alpha is not symmetric", "Give each pair one value.")
        return Nrtl(_matrix(liquid, "tau", count, 0), alpha, b)
    return None


def _matrix(liquid: Group, key: str, count: int, diagonal: int | None = None) -> Array:
    rows = liquid[key]
    if [len(row) for row in rows] != [count] * count:
        cause = f"`liquid.{key}` must have {count} rows of {count} numbers"
        raise liquid.error(key, cause, "Give a row and a column for each component, in their order.")
    if diagonal is not None and (np.diag(rows) != diagonal).any():
        remedy = "Row i, column j is the constant with the subscript ij."
        raise liquid.error(key, f"the diagonal of `liquid.{key}` must be {diagonal}", remedy)
    return np.array(rows)
