"""The mat of the 1976 wet-press report, as formulas of the stress u on its fibres. Units are cgs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from qlest.deck.kinds import Choice, Formula, Group, Key, Number, Record
from qlest.formula.derivative import derivative
from qlest.formula.names import as_numbers, as_symbols, read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import Expr
from qlest.programs.cards.press.compressibility import (
    COMPRESSIBILITY,
    POSITIVE,
    Compressibility,
    read_compressibility,
)
from qlest.report.layout import general

# COEFF and PARAM repeat other data. Cards with four digits agree with them to this.
AGREEMENT = 1e-3
INGMANSON = {"gamma": 3.5, "b": 57.0}  # Davies's constants for fibre mats (Ingmanson et al. 1959)

# theta = c² K/mu under each law, in the density c, the solids fraction f and the porosity e.
THETA = {
    "davies": "coeff*sqrt(f)/(1 + b*f^3)",
    "carroll": "rho^2/(mu*Sv^2)*e^3/((0.12 + e)^2*(5 + exp(13.5*(e - 0.8))))",
    "measured": "c^2*K/mu",
}

MAT_KEYS = (
    COMPRESSIBILITY,
    Key("fiber_density", POSITIVE, "Card 3, RHO (g/cm3)."),
    Key(
        "resistance",
        Choice(*THETA),
        "The law of flow: Davies (EXPL and CN1), Carroll (CN2), or the measured `permeability` (CN3).",
    ),
    Key("viscosity", POSITIVE, "Of the water, mu (poise)."),
    Key("specific_surface", POSITIVE, "Of the fibres, Sv (/cm), for Davies and Carroll: 4/d for cylinders."),
    Key("permeability", Formula(), "K (cm2) as a formula in the porosity e, or the stress u."),
    Key(
        "davies",
        Record(
            Key("gamma", POSITIVE, "The law's factor.", default=INGMANSON["gamma"]),
            Key("b", Number(least=0), "B: the law's second constant.", default=INGMANSON["b"]),
            Key("coeff", POSITIVE, "COEFF, in place of RHO^2/(gamma*mu*Sv^2)."),
            Key("param", Number(), "PARAM. It must equal M*N/RHO, and is only checked."),
        ),
        "Card 4: the constants of Davies's law.",
        merge=True,
    ),
)


@dataclass(frozen=True)
class Mat:
    """`constants` holds the numbers of the formulas above by name."""

    resistance: str
    constants: Mapping[str, float]
    permeability: str
    compressibility: Compressibility
    coefficients: tuple[Expr, Expr, Expr, Expr]  # A, B, dA/du, dB/du
    warnings: tuple[str, ...]


def require(values: Group, purpose: str, *keys: str) -> None:
    """Refuse a deck that lacks any of these keys."""
    for key in keys:
        if values[key] is None:
            raise values.error(key, f"`{key}` is missing", f"Add it: {purpose} needs it.")


def read_mat(values: Group) -> Mat:
    """The laws of density and of resistance, differentiated into the coefficients of the equation."""
    law, rho = values["resistance"], values["fiber_density"]
    compressibility = read_compressibility(values)
    constants = {**compressibility.constants, "rho": rho, **_law_constants(values)}
    if law == "davies" and compressibility.constants:
        constants["param"] = constants["M"] * constants["N"] / rho
    c = compressibility.density
    state = {"e": 1 - c / rho, **as_symbols("u")}
    names = as_numbers(constants) | state | {"c": c, "f": c / rho}
    if law == "measured":
        names["K"] = read_formula(values["permeability"], state)
    theta = read_formula(Source(THETA[law], values.place("resistance")), names)
    xi = c / derivative(c, "u")
    a, b = xi * derivative(theta, "u") - theta, xi * theta
    return Mat(
        resistance=law,
        constants=constants,
        permeability=values["permeability"].text if law == "measured" else "",
        compressibility=compressibility,
        coefficients=(a, b, derivative(a, "u"), derivative(b, "u")),
        warnings=tuple(_disagreements(values, constants)) if law == "davies" and values["davies"] else (),
    )


def _law_constants(values: Group) -> dict[str, float]:
    law, purpose = values["resistance"], f"`resistance: {values['resistance']}`"
    if law == "measured":
        require(values, purpose, "permeability", "viscosity")
        return {"mu": values["viscosity"]}
    if law == "carroll":
        require(values, purpose, "viscosity", "specific_surface")
        return {"mu": values["viscosity"], "Sv": values["specific_surface"]}
    davies = values["davies"] or INGMANSON
    if not davies.get("coeff"):
        require(values, f"without `davies.coeff`, {purpose}", "viscosity", "specific_surface")
    return {"b": davies["b"], "coeff": davies.get("coeff") or _coeff(values, davies["gamma"])}


def _coeff(values: Group, gamma: float) -> float:
    return values["fiber_density"] ** 2 / (gamma * values["viscosity"] * values["specific_surface"] ** 2)


def _disagreements(values: Group, used: Mapping[str, float]) -> Iterator[str]:
    davies = values["davies"]
    if davies["param"] is not None and "param" not in used:
        yield "`davies.param` belongs to the power law of `compressibility`, and is not used."
    elif davies["param"] is not None and not math.isclose(davies["param"], used["param"], rel_tol=AGREEMENT):
        yield f"`davies.param` is {general(davies['param'])}, but M*N/RHO = {general(used['param'])} is used."
    if values["viscosity"] and values["specific_surface"]:
        implied = _coeff(values, davies["gamma"])
        if not math.isclose(implied, used["coeff"], rel_tol=AGREEMENT):
            yield f"`davies.coeff` is used, though mu and Sv give {general(implied)}."
