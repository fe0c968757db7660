"""A row of the parameter table as a deck's parameter: start, bounds, scale and prior."""

from __future__ import annotations

import math
from collections.abc import Iterator

from qlest.exchange.algebra import build, literal, number_text
from qlest.exchange.deck_text import inline
from qlest.exchange.petab.tables import PetabRow, as_float
from qlest.formula.tree import Expr, node, number

_PRIORS = (
    *("parameterScaleUniform", "parameterScaleNormal", "parameterScaleLaplace"),
    *("uniform", "normal", "laplace", "logNormal", "logLaplace"),
)
_ROUNDING = 1e-9  # a nominal value this near to a bound, relatively, is on it
LOG_10 = node("log", number(10))


def is_estimated(row: PetabRow) -> bool:
    word = row["estimate"].casefold()
    value = {"true": 1, "false": 0}.get(word, as_float(word))
    if value not in (0, 1):
        raise row.error("`estimate` must be 0 or 1", "Correct it.")
    return value == 1


def nominal_value(row: PetabRow) -> Expr:
    value = row.number("nominalValue")
    if not math.isfinite(value):
        raise row.error(f"`{row['parameterId']}` has no finite `nominalValue`", "Give it one.")
    return literal(value)


def read_parameter(row: PetabRow, remarks: list[str]) -> dict[str, Expr | str]:
    """The keys of an estimated parameter. What has to differ from the table is added to `remarks`."""
    id_, scale = row["parameterId"], row.choice("parameterScale", ("lin", "log", "log10"))
    lower, upper = row.number("lowerBound", -math.inf), row.number("upperBound", math.inf)
    kind = row.choice("objectivePriorType", _PRIORS)
    if row["objectivePriorParameters"] and not row["objectivePriorType"]:
        remarks.append(f"The prior of {id_} has no `objectivePriorType`, so only its bounds apply.")
    elif kind.lower().endswith("uniform") and row["objectivePriorParameters"]:
        ends = _prior_numbers(row)
        low, high = ends if kind == "uniform" else (_unscaled(end, scale) for end in ends)
        lower, upper = max(lower, low), min(upper, high)
    if not lower <= upper:
        raise row.error(f"the bounds of `{id_}` leave it no value", "Correct them.")
    start = row.number("nominalValue")
    if not math.isfinite(start):
        start = _middle(lower, upper, scale != "lin")
        remarks.append(f"{id_} has no nominal value, and starts between its bounds.")
    nearest = min(max(start, lower), upper)
    if math.isclose(start, nearest, rel_tol=_ROUNDING):
        start = nearest
    else:
        lower, upper = min(lower, start), max(upper, start)
        remarks.append(
            f"The nominal value of {id_} is beyond its bound of {nearest:g}, which is moved to it."
        )
    log = scale != "lin" and start > 0
    keys: dict[str, Expr | str] = {"start": literal(start)}
    keys |= {"min": literal(lower)} if lower > (0 if log else -math.inf) else {}
    keys |= {"max": literal(upper)} if upper < math.inf else {}
    keys |= {"scale": "log"} if log else {}
    return keys | dict(_prior(row, kind, scale))


def _middle(lower: float, upper: float, log: bool) -> float:
    if not math.isfinite(upper - lower):
        return min(max(1.0, lower), upper)
    return math.sqrt(lower) * math.sqrt(upper) if log and lower > 0 else lower + (upper - lower) / 2


def _unscaled(value: float, scale: str) -> float:
    if scale == "lin":
        return value
    return 10 ** min(value, 308) if scale == "log10" else math.exp(min(value, 709))


def _prior_numbers(row: PetabRow) -> tuple[float, float]:
    numbers = [as_float(part) for part in row.listed("objectivePriorParameters")]
    if len(numbers) != 2 or numbers[0] is None or numbers[1] is None:
        raise row.error("`objectivePriorParameters` must be two numbers", "Write them like 0;1.")
    return numbers[0], numbers[1]


def _prior(row: PetabRow, kind: str, scale: str) -> Iterator[tuple[str, str]]:
    if kind.lower().endswith("uniform"):
        return
    centre, width = _prior_numbers(row)
    if not (math.isfinite(centre) and 0 < width < math.inf):
        raise row.error("a prior needs a finite centre and a width above 0", "Correct it.")
    spread = "sd" if kind.lower().endswith("normal") else "scale"
    scale = scale if kind.startswith("parameterScale") else "log" if kind.startswith("log") else "lin"
    if scale == "lin":
        yield "prior", inline({"mean": literal(centre), spread: literal(width)})
        return
    if kind == "logLaplace":
        raise row.error("a `logLaplace` prior cannot be imported", "Use parameterScaleLaplace.")
    # A deck's prior is a density in log(p). PEtab's logNormal is one in p, whose 1/p shifts the centre.
    centre -= width**2 if kind == "logNormal" else 0
    log_width = build("*", literal(width), LOG_10) if scale == "log10" else literal(width)
    yield "prior", inline({"median": number_text(_unscaled(centre, scale)), f"log_{spread}": log_width})
