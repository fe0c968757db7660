"""The keys of a `column` deck that choose a model for the liquid and for the vapour."""

from __future__ import annotations

import numpy as np

from qlest.deck.kinds import Choice, Either, Group, Key, ListOf, Number, Record
from qlest.distillation.activity import Activity, Margules, Nrtl, Uniquac, VanLaar, Wilson
from qlest.distillation.cubic import PENG_ROBINSON, SOAVE, Cubic
from qlest.errors import quoted
from qlest.numerics.arrays import Array
from qlest.programs.column.units import PASCALS, Units

MAX_COMPONENTS = 30
CUBICS = {"peng-robinson": PENG_ROBINSON, "soave-redlich-kwong": SOAVE}
_ALIASES = {"pr": "peng-robinson", "srk": "soave-redlich-kwong"}

_MATRIX = ListOf(ListOf(Number(), least=2, most=MAX_COMPONENTS), least=2, most=MAX_COMPONENTS)
_BY_COMPONENT = ListOf(Number(least=1e-3, most=1e6), least=2, most=MAX_COMPONENTS)
# The keys that each model needs, and those that it may have as well.
_LIQUID_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "ideal": ((), ()),
    "margules": (("A12", "A21"), ()),
    "van-laar": (("A12", "A21"), ()),
    "wilson": (("lambda",), ("b",)),
    "nrtl": (("tau", "alpha"), ("b",)),
    "uniquac": (("r", "q", "tau"), ("b",)),
} | dict.fromkeys(CUBICS, ((), ("kij",)))
LIQUID = Record(
    Key(
        "model",
        Choice(*_LIQUID_KEYS, aliases={"vanlaar": "van-laar"} | _ALIASES),
        "An activity model, or an equation of state for both phases.",
        required=True,
    ),
    Key("A12", Number(least=-50, most=50), "Margules, van Laar (two components): ln gamma1 as x1 goes to 0."),
    Key("A21", Number(least=-50, most=50), "Likewise ln gamma2 as x2 goes to 0."),
    Key("lambda", _MATRIX, "Wilson: a row for each component, as in [[1, L12], [L21, 1]]."),
    Key(
        "tau",
        _MATRIX,
        "NRTL: a row for each component, as in [[0, tau12], [tau21, 0]]. UNIQUAC: with 1 on the diagonal.",
    ),
    Key("alpha", Either(Number(), _MATRIX), "NRTL: the non-randomness; one number, or a symmetric matrix."),
    Key(
        "b",
        _MATRIX,
        "Optional, in K: Wilson's L and UNIQUAC's tau are multiplied by exp(b/T), and NRTL's tau gains b/T.",
    ),
    Key("r", _BY_COMPONENT, "UNIQUAC: the volume of each molecule."),
    Key("q", _BY_COMPONENT, "UNIQUAC: its surface area."),
    Key(
        "kij",
        _MATRIX,
        "An equation of state: the binary interactions, as in [[0, k12], [k12, 0]]. Default: 0.",
    ),
)
VAPOUR = Record(
    Key(
        "model",
        Choice("ideal", *CUBICS, aliases=_ALIASES),
        "An ideal gas, or an equation of state.",
        required=True,
    ),
    Key("kij", _MATRIX, "As for the liquid."),
)


def read_cubic(values: Group, units: Units) -> Cubic | None:
    """The equation of state of the vapour, and perhaps of the liquid too."""
    liquid, vapour, components = values["liquid"], values["vapour"], values["components"]
    phases = [phase for phase in (liquid, vapour) if phase and phase["model"] in CUBICS]
    if vapour and vapour["model"] == "ideal" and vapour["kij"]:
        raise vapour.error("kij", "an ideal vapour has no `kij`", "Remove it.")
    if not phases:
        return None
    chosen = phases[0]
    if (
        vapour
        and chosen is liquid
        and (vapour["model"] != liquid["model"] or vapour["kij"] not in (None, liquid["kij"]))
    ):
        cause = "an equation of state for the liquid serves the vapour too, with the same `kij`"
        raise values.error("vapour", cause, "Remove `vapour`.")
    for name in components:
        if not components[name]["critical"]:
            remedy = (
                "Add `critical: {temperature: ..., pressure: ..., acentric: ...}`, in the deck's `units`."
            )
            raise components.error(
                name, f"an equation of state needs the critical point of {quoted(name)}", remedy
            )
        if units.kelvin(components[name]["critical"]["temperature"]) <= 0:
            cause = f"the critical temperature of {quoted(name)} is below absolute zero"
            raise components.error(name, cause, "Give it in `units.temperature`.")
    temperature, pressure, acentric = np.array(
        [list(each["critical"].values()) for each in components.values()]
    ).T
    count = len(components)
    kij = _matrix(chosen, "kij", count, 0) if chosen["kij"] else np.zeros((count, count))
    if (kij != kij.T).any() or np.abs(kij).max() >= 1:
        raise chosen.error(
            "kij", "`kij` must be symmetric, and between -1 and 1", "Give each pair one value."
        )
    return Cubic(
        CUBICS[chosen["model"]], units.kelvin(temperature), pressure * PASCALS[units.pressure], acentric, kij
    )


def read_activity(liquid: Group, count: int) -> Activity | None:
    """None for an ideal liquid, or one that has an equation of state."""
    model = liquid["model"]
    needed, optional = _LIQUID_KEYS[model]
    for key in liquid:
        if key != "model" and key not in optional and liquid.given(key) != (key in needed):
            cause = f"the {model} model {'needs' if key in needed else 'has no'} `{key}`"
            raise liquid.error(key, cause, f"It takes {', '.join(needed + optional) or 'no constants'}.")
    if model in ("margules", "van-laar"):
        if count != 2:
            cause = f"the {model} model is for two components, and there are {count}"
            raise liquid.error("model", cause, "Use wilson, nrtl or uniquac.")
        if model == "van-laar" and liquid["A12"] * liquid["A21"] <= 0:
            cause = "van Laar's A12 and A21 must have the same sign, and cannot be 0"
            raise liquid.error("A12", cause, "Correct them, or use margules.")
        return (Margules if model == "margules" else VanLaar)(liquid["A12"], liquid["A21"])
    b = _matrix(liquid, "b", count, 0) if liquid["b"] else None
    if model == "wilson":
        return Wilson(_factors(liquid, "lambda", count), b)
    if model == "uniquac":
        for key in "r", "q":
            if len(liquid[key]) != count:
                raise liquid.error(
                    key, f"`liquid.{key}` must have {count} numbers", "Give one for each component."
                )
        residual = Wilson(_factors(liquid, "tau", count).T, None if b is None else b.T)
        return Uniquac(np.array(liquid["r"]), np.array(liquid["q"]), residual)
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


def _factors(liquid: Group, key: str, count: int) -> Array:
    factors = _matrix(liquid, key, count, 1)
    if factors.min() <= 0:
        raise liquid.error(
            key, f"every `{key}` must be positive", "Give the factor itself, not its logarithm."
        )
    return factors


def _matrix(liquid: Group, key: str, count: int, diagonal: int | None = None) -> Array:
    rows = liquid[key]
    if [len(row) for row in rows] != [count] * count:
        cause = f"`{key}` must have {count} rows of {count} numbers"
        raise liquid.error(key, cause, "Give a row and a column for each component, in their order.")
    if diagonal is not None and (np.diag(rows) != diagonal).any():
        remedy = "Row i, column j is the constant with the subscript ij."
        raise liquid.error(key, f"the diagonal of `{key}` must be {diagonal}", remedy)
    return np.array(rows)
