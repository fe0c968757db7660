"""The units of a `column` deck."""

from __future__ import annotations

from dataclasses import dataclass

from qlest.deck.kinds import Choice, Group, Key, Record
from qlest.distillation.equilibrium import GAS_CONSTANT
from qlest.numerics.arrays import Array

_PSI = 6894.757293168
PASCALS = {"Pa": 1.0, "kPa": 1e3, "MPa": 1e6, "mbar": 1e2, "bar": 1e5, "atm": 101325.0}
PASCALS |= {"mmHg": 101325 / 760, "psia": _PSI}
# A reading on each scale is factor * kelvin + offset.
SCALES = {"K": (1.0, 0.0), "C": (1.0, -273.15), "F": (1.8, -459.67), "R": (1.8, 0.0)}
MOLES = {"mol": 1.0, "kmol": 1e3, "lbmol": 453.59237}
JOULES = {"J": 1.0, "kJ": 1e3, "MJ": 1e6, "GJ": 1e9, "kWh": 3.6e6, "cal": 4.184, "kcal": 4184.0}
JOULES |= {"Btu": 1055.05585262}
CP_UNITS = {"R": GAS_CONSTANT, "J/mol/K": 1.0, "kJ/mol/K": 1e3, "J/kmol/K": 1e-3, "cal/mol/K": 4.184}
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "in": 0.0254}
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0}

PRESSURE_UNIT = Choice(*PASCALS, aliases={"torr": "mmHg", "psi": "psia"})
TEMPERATURE_UNIT = Choice(*SCALES, aliases={"°C": "C", "degC": "C", "°F": "F", "degF": "F"})
UNITS = Record(
    Key("pressure", PRESSURE_UNIT, "Needed with Antoine constants."),
    Key("temperature", TEMPERATURE_UNIT, "Of the report, and of critical temperatures.", default="K"),
    Key("time", Choice(*SECONDS), "Of every time and rate.", default="min"),
    Key("amount", Choice(*MOLES), "Of every holdup and flow.", default="mol"),
    Key("energy", Choice(*JOULES), "Of the duty.", default="kJ"),
    Key("cp", Choice(*CP_UNITS, aliases={"kJ/kmol/K": "J/mol/K"}), "Needed with `cp`; R means Cp/R."),
    Key("length", Choice(*METRES), "Needed with the dimensions of the weirs."),
)


@dataclass(frozen=True)
class Units:
    pressure: str
    temperature: str
    time: str
    amount: str
    energy: str
    cp: str
    length: str

    @property
    def heat(self) -> float:
        """One unit of energy, as the model counts it: in units of amount times J/mol."""
        return JOULES[self.energy] / MOLES[self.amount]

    def reading(self, kelvin: Array) -> Array:
        factor, offset = SCALES[self.temperature]
        return factor * kelvin + offset

    def kelvin(self, reading: Array) -> Array:
        factor, offset = SCALES[self.temperature]
        return (reading - offset) / factor


def read_units(values: Group) -> Units:
    """A unit that has no default and is not stated is empty."""
    stated = values["units"] or {name: key.default for name, key in UNITS.keys.items()}
    return Units(**{name: unit or "" for name, unit in stated.items()})
