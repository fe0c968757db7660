"""DE-2's seven data groups (Kjær 1965)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qlest.deck.kinds import Choice, Either, Flag, Formula, Group, Integer, Key, ListOf, Number, Record
from qlest.errors import Place, counted
from qlest.formula.compiler import for_arrays
from qlest.formula.derivative import derivative
from qlest.formula.names import as_numbers, as_symbols, read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import symbol, symbols
from qlest.numerics.arrays import Array
from qlest.programs.cards.kjaer.gier import (
    CONSTANTS,
    COVER,
    EXPRESSION,
    Expression,
    numbered_constants,
    read_expression,
)
from qlest.programs.cards.kjaer.papadeq import Bed

MAX_CELLS = 500_000_000  # radial steps times axial steps: a minute or two
MAX_PRINTED = 1_000_000
# Lengths whose squares and reciprocals stay far inside the range of a double.
_LENGTH = Number(least=1e-30, most=1e30)
_COEFFICIENT = Number(least=0)
_PROFILE = Either(Formula(), ListOf(Number(), least=2))

KEYS = (
    COVER,
    Key(
        "radial_steps",
        Integer(least=2, most=100_000),
        "Group 2, NRAD: steps from axis to wall.",
        required=True,
    ),
    Key("axial_steps", Integer(least=1, most=1_000_000), "Group 2, NAX: steps along the bed.", required=True),
    Key("radial_prints", Integer(least=1), "Group 2, nradp: points printed besides the axis.", default=20),
    Key("axial_prints", Integer(least=1), "Group 2, naxp: stations printed besides the inlet.", default=4),
    Key("height", _LENGTH, "Group 2: the length of this section of the bed (m).", required=True),
    Key("diameter", _LENGTH, "Group 2: the diameter of the bed (m).", required=True),
    Key(
        "method",
        Choice("explicit", "implicit", "series", aliases={"1": "explicit", "2": "implicit"}),
        "Group 2: PAPADEQ1, PAPADEQ2, or the Bessel series of d-224.",
        default="implicit",
    ),
    Key("transfer", Flag(), "Group 2: start where the section before ended.", default=False),
    Key("max_iterations", Integer(least=1, most=1000), "Group 2, cmax: of one implicit step.", default=20),
    Key("tau", Number(), "Group 3: the adiabatic temperature increase (deg.C).", required=True),
    Key("beta", _COEFFICIENT, "Group 3: the thermal diffusivity (m).", required=True),
    Key(
        "gamma", _COEFFICIENT, "Group 3: the mass diffusivity (m). z is printed unless it is 0.", default=0.0
    ),
    Key("lambda1", _COEFFICIENT, "Group 3: bed cooling (/m). t0 is printed unless it is 0.", default=0.0),
    Key("lambda2", _COEFFICIENT, "Group 3: wall cooling (/m); 0 holds tann constant.", default=0.0),
    Key("lambda3", _COEFFICIENT, "Group 3: the wall ratio 2U/K (/m); 0 insulates the wall.", required=True),
    Key(
        "tolerance", Number(above=0), "Group 3, eps: the change that ends an iteration (deg.C).", default=0.01
    ),
    Key(
        "inlet",
        Record(
            Key("t", Number(), "The catalyst temperature (deg.C)."),
            Key("t0", Number(), "The cooling tube temperature (deg.C)."),
            Key("tann", Number(), "The annulus temperature (deg.C)."),
            Key("z", Number(), "Mole per cent of the key component."),
        ),
        "Group 4: uniform values at x = 0.",
        merge=True,
    ),
    Key("constants", CONSTANTS, "Group 5: a list, which formulas call k1, k2, ..., or a map.", merge=True),
    Key(
        "rate",
        EXPRESSION,
        "Group 6, RATE: operation codes, or a formula in x, t and the mole fraction z (variables 1 and 2).",
        required=True,
    ),
    Key("zfunc", EXPRESSION, "Group 6, ZFUNC: dz/dx for a unit rate, written as `rate` is. 1 if left out."),
    Key(
        "profiles",
        Record(*(Key(name, _PROFILE, f"Replaces `inlet.{name}`.") for name in ("t", "t0", "z"))),
        "Group 7: non-uniform inlets, each a formula in r (m) or a value for each node from axis to wall.",
        merge=True,
    ),
    Key(
        "report",
        Choice("full", "nodes", "grid"),
        "DE-2's printout, or only t: by node as in d-211, or by y = r/R as in d-225.",
        default="full",
    ),
    Key("compare", Choice("series"), "`series` also gives the error of t at the outlet, as for d-226."),
)


@dataclass(frozen=True)
class De2:
    cover: Group | None
    radial_steps: int
    axial_steps: int
    radial_prints: int
    axial_prints: int
    height: float
    method: str
    transfer: bool
    transfer_place: Place
    max_iterations: int
    bed: Bed
    tolerance: float
    inlet: Mapping[str, float]  # z in per cent, here and in `profiles`
    constants: Mapping[str, float]
    rate: Expression
    zfunc: Expression
    profiles: Mapping[str, Array]
    report: str
    source: tuple[float, float] | None  # R0 and c of RATE = R0 exp(-c x), if the series is wanted

    @property
    def radii(self) -> Array:
        return np.linspace(0, self.bed.radius, self.radial_steps + 1)

    @property
    def printed_nodes(self) -> list[int]:
        return [k * self.radial_steps // self.radial_prints for k in range(self.radial_prints + 1)]

    @property
    def printed_steps(self) -> list[int]:
        """Those of the original, and always the last."""
        return [*range(0, self.axial_steps, self.axial_steps // self.axial_prints), self.axial_steps]


def read(values: Group) -> De2:
    """Raises DeckError for anything that can be known without solving."""
    constants = numbered_constants(values, reserved=("x", "r", "t", "z"))
    rate, zfunc = (
        read_expression(written, symbol("x"), as_symbols("t", "z"), constants)
        for written in (values["rate"], values["zfunc"] or Source("1", values.start))
    )
    bed = Bed(values["diameter"] / 2, *(values[name] for name in Bed._fields[1:]))
    radii = np.linspace(0, bed.radius, values["radial_steps"] + 1)
    given = values["profiles"] or {}
    profiles = {name: _profile(values["profiles"], name, radii, constants) for name in given if given[name]}
    inlet = {name: value for name, value in (values["inlet"] or {}).items() if value is not None}
    if not values["transfer"]:
        _require_inlets(values, {*inlet, *profiles}, uses_z="z" in symbols(rate.tree, zfunc.tree))
    wants_series = values["method"] == "series" or values["compare"]
    spec = De2(
        cover=values["cover"],
        radial_steps=values["radial_steps"],
        axial_steps=values["axial_steps"],
        radial_prints=min(values["radial_prints"], values["radial_steps"]),
        axial_prints=min(values["axial_prints"], values["axial_steps"]),
        height=values["height"],
        method=values["method"],
        transfer=values["transfer"],
        transfer_place=values.place("transfer"),
        max_iterations=values["max_iterations"],
        bed=bed,
        tolerance=values["tolerance"],
        inlet=inlet,
        constants=constants,
        rate=rate,
        zfunc=zfunc,
        profiles=profiles,
        report=values["report"],
        source=_decaying_source(values, rate, "t" in profiles) if wants_series else None,
    )
    if spec.radial_steps * spec.axial_steps > MAX_CELLS:
        cause = f"`radial_steps` times `axial_steps` is above the limit of {MAX_CELLS}"
        raise values.error("axial_steps", cause, "Use a coarser grid.")
    if len(spec.printed_nodes) * len(spec.printed_steps) > MAX_PRINTED:
        cause = f"the report would have more than the limit of {MAX_PRINTED} points"
        raise values.error("axial_prints", cause, "Lower `axial_prints` or `radial_prints`.")
    return spec


def _profile(profiles: Group, name: str, radii: Array, constants: Mapping[str, float]) -> Array:
    written = profiles[name]
    if not isinstance(written, Source):
        if len(written) != len(radii):
            cause = f"`profiles.{name}` has {counted(len(written), 'value')} for {len(radii)} nodes"
            raise profiles.error(name, cause, "Give `radial_steps` + 1 values, or a formula in r.")
        return np.array(written)
    profile = for_arrays([read_formula(written, as_numbers(constants) | as_symbols("r"))], "r")(radii)[0]
    if not np.isfinite(profile).all():
        cause = f"`profiles.{name}` is not defined at r = {radii[~np.isfinite(profile)][0]:.6g}"
        raise profiles.error(name, cause, "Look for a zero divisor or a negative root.")
    return profile


def _require_inlets(values: Group, given: set[str], uses_z: bool) -> None:
    """An inlet value may be left out only where nothing depends on it."""
    needed = {
        "t": True,
        "t0": values["lambda1"],
        "tann": values["lambda2"] or values["lambda3"],
        "z": values["gamma"] or uses_z,
    }
    for name in needed:
        if needed[name] and name not in given:
            raise values.error("inlet", f"`inlet.{name}` is missing", "Add it: the result depends on it.")


def _decaying_source(values: Group, rate: Expression, non_uniform: bool) -> tuple[float, float]:
    """R0 and c, if this is a problem that the series solves."""
    remedy = "Change that, or use `method: implicit` without `compare`."
    faults = {
        **{name: (values[name], f"`{name}` to be 0") for name in ("gamma", "lambda1", "lambda2")},
        **{name: (not values[name], f"`{name}` to be above 0") for name in ("beta", "lambda3")},
        "profiles": (non_uniform, "a uniform inlet temperature"),
        "transfer": (values["transfer"], "to start at the inlet, without `transfer`"),
    }
    for key, (is_fault, need) in faults.items():
        if is_fault:
            raise values.error(key, f"the series needs {need}", remedy)
    if set(symbols(rate.tree)) <= {"x"}:
        x = np.linspace(0, values["height"], 1001)
        rates, slopes = for_arrays([rate.tree, derivative(rate.tree, "x")], "x")(x)
        r0, c = rates[0], -slopes[0] / rates[0] if rates[0] else 0.0
        if np.isfinite(rates).all() and np.allclose(
            rates, r0 * np.exp(-c * x), rtol=1e-9, atol=1e-12 * abs(r0)
        ):
            return float(r0), float(c)
    raise values.error("rate", "the series needs a rate of the form R0*exp(-c*x)", remedy)
