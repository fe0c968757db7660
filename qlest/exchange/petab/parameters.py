"""A row of the parameter table as a deck's parameter: start, bounds, scale and priors."""

from __future__ import annotations

import math
from typing import NamedTuple

from qlest.exchange.algebra import build, literal
from qlest.exchange.deck_text import inline
from qlest.exchange.petab.tables import PetabRow, as_float
from qlest.formula.tree import Expr, node, number

_PRIORS = (
    *("parameterScaleUniform", "parameterScaleNormal", "parameterScaleLaplace"),
    *("uniform", "normal", "laplace", "logNormal", "logLaplace"),
)
_ROUNDING = 1e-9  # a nominal value this near to a bound, relatively, is on it
LOG_10 = node("log", number(10))


class _Prior(NamedTuple):
    """Its two `numbers`, if it has any, are on its `scale`."""

    kind: str
    shape: str
    scale: str
    numbers: tuple[float, ...]

    def unscaled(self, value: float) -> float:
        if self.scale == "lin":
            return value
        return 10 ** min(value, 308) if self.scale == "log10" else math.exp(min(value, 709))

    @property
    def ends(self) -> list[float]:
        """Of a uniform one."""
        return [self.unscaled(value) for value in self.numbers]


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
    prior = _read_prior(row, "objective", scale)
    if row["objectivePriorParameters"] and not row["objectivePriorType"]:
        remarks.append(f"The prior of {id_} has no `objectivePriorType`, so only its bounds apply.")
    elif prior.shape == "uniform" and prior.numbers:
        low, high = prior.ends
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
    if prior.shape != "uniform":
        # PEtab's logNormal and logLaplace are densities in p itself.
        keys["prior"] = inline(_bell(prior) | ({"linear": "true"} if prior.kind.startswith("log") else {}))
    starts = _starts(_read_prior(row, "initialization", scale), lower, upper, log)
    return keys | ({"starts": inline(starts)} if starts else {})


def _middle(lower: float, upper: float, log: bool) -> float:
    if not math.isfinite(upper - lower):
        return min(max(1.0, lower), upper)
    return math.sqrt(lower) * math.sqrt(upper) if log and lower > 0 else lower + (upper - lower) / 2


def _read_prior(row: PetabRow, purpose: str, scale: str) -> _Prior:
    kind, column = row.choice(f"{purpose}PriorType", _PRIORS), f"{purpose}PriorParameters"
    shape = next(shape for shape in ("uniform", "normal", "laplace") if kind.lower().endswith(shape))
    numbers = tuple(math.nan if (n := as_float(part)) is None else n for part in row.listed(column))
    if (numbers or shape != "uniform") and (len(numbers) != 2 or any(map(math.isnan, numbers))):
        raise row.error(f"`{column}` must be two numbers", "Write them like 0;1.")
    if shape != "uniform" and not (math.isfinite(numbers[0]) and 0 < numbers[1] < math.inf):
        raise row.error("a prior needs a finite centre and a width above 0", "Correct it.")
    scale = scale if kind.startswith("parameterScale") else "log" if kind.startswith("log") else "lin"
    return _Prior(kind, shape, scale, numbers)


def _bell(prior: _Prior) -> dict[str, Expr | str]:
    """The keys of a normal or a Laplace distribution."""
    (centre, width), spread = prior.numbers, "sd" if prior.shape == "normal" else "scale"
    if prior.scale == "lin":
        return {"mean": literal(centre), spread: literal(width)}
    log_width = build("*", literal(width), LOG_10) if prior.scale == "log10" else literal(width)
    return {"median": literal(prior.unscaled(centre)), f"log_{spread}": log_width}


def _starts(prior: _Prior, lower: float, upper: float, log: bool) -> dict[str, Expr | str]:
    """The keys of an initialization prior; none for an even spread over the bounds, as in any deck."""
    if prior.shape != "uniform":
        return _bell(prior)
    low, high = (min(max(end, lower), upper) for end in sorted(prior.ends or (lower, upper)))
    linear = log and (prior.scale == "lin" or low <= 0)
    is_whole = all(math.isclose(a, b, rel_tol=_ROUNDING) for a, b in ((low, lower), (high, upper)))
    if (is_whole and not (log and prior.scale == "lin")) or not math.isfinite(high - low):
        return {}
    return {"min": literal(low), "max": literal(high), **({"linear": "true"} if linear else {})}
