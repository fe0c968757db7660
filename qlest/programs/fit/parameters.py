"""A fit's `parameters`: one of each, or one for each experiment; their priors; and their other starts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qlest.deck.kinds import Group
from qlest.errors import DeckError
from qlest.estimation.distributions import LAPLACE, NORMAL
from qlest.estimation.priors import NO_PRIORS, UNIFORM, Draw, Priors
from qlest.estimation.problem import Space
from qlest.formula.names import read_number
from qlest.numerics.arrays import Indices
from qlest.programs.common.keys import Parameter, read_parameters

# The keys of a distribution: its shape, and whether that is the shape of the logarithm.
_PAIRS = {
    ("mean", "sd"): (NORMAL, False),
    ("median", "log_sd"): (NORMAL, True),
    ("mean", "scale"): (LAPLACE, False),
    ("median", "log_scale"): (LAPLACE, True),
}


class Unknowns(NamedTuple):
    """As in `Problem`."""

    space: Space
    places: Indices | None
    priors: Priors
    draws: dict[int, Draw]


def read_unknowns(declared: Group, constants: Mapping[str, float], experiments: Sequence[str]) -> Unknowns:
    """`experiments` are their names; a fit to plain `data` has one, with no name."""
    parameters: list[Parameter] = []
    draws: dict[int, Draw] = {}
    places, priors = [], []
    for parameter in read_parameters(declared, constants):
        given, first = declared[parameter.name], len(parameters)
        each, prior, starts = (isinstance(given, Group) and given[key] for key in ("each", "prior", "starts"))
        if each and not any(experiments):
            cause = f"`{parameter.name}` is to be fitted for each experiment, and there are none"
            raise given.error("each", cause, "Name a column under `group`, or list `experiments`.")
        belief = _distribution(prior, "prior", parameter, constants) if prior else None
        if belief and belief.log and not given.given("scale"):
            parameter = parameter._replace(log=True)  # which keeps it where its prior is defined
        copies = [parameter._replace(name=f"{parameter.name}[{name}]") for name in experiments if each]
        parameters += copies or [parameter]
        places.append(first + np.arange(len(experiments)) * each)
        own = range(first, len(parameters))
        if prior and belief:
            shape, centre, deviation, log = belief
            priors += [(i, centre, deviation, log, shape == LAPLACE, log and prior["linear"]) for i in own]
        if starts:
            draws |= dict.fromkeys(own, _draw(starts, parameter, constants))
    start, lower, upper, logs = np.reshape([each[1:] for each in parameters], (-1, 4)).T.copy()
    return Unknowns(
        Space(tuple(each.name for each in parameters), start, lower, upper, logs > 0),
        np.transpose(places) if len(parameters) > len(declared) else None,
        Priors(*map(np.array, zip(*priors, strict=True))) if priors else NO_PRIORS,
        draws,
    )


def _stated(given: Group) -> tuple[str, ...]:
    return tuple(key for key in given if given.given(key) and key != "linear")


def _distribution(given: Group, key: str, parameter: Parameter, constants: Mapping[str, float]) -> Draw:
    """From a centre and a deviation under that key."""
    if (stated := _stated(given)) not in _PAIRS:
        remedy = "Give `mean` and `sd` for a normal one, or `median` and `log_sd` for a log-normal one."
        remedy += " Or give `min` and `max`." * (key == "starts")
        cause = f"the {key} of `{parameter.name}` is not a pair that fits together"
        raise DeckError(cause, remedy, given.start)
    (shape, log), (centre, deviation) = _PAIRS[stated], (read_number(given[k], constants) for k in stated)
    if not 1e-100 < deviation < 1e100:
        remedy = f"To fix `{parameter.name}`, make it a constant."
        raise given.error(stated[1], "a standard deviation must be positive", remedy)
    if log and (centre <= 0 or (parameter.start <= 0 and key == "prior")):
        cause = f"`{parameter.name}` is log-normal, so its median and its start must be above zero"
        raise given.error("median", cause, "Correct them, or give `mean` and `sd`.")
    return Draw(shape, math.log(centre) if log else centre, deviation, log)


def _draw(given: Group, parameter: Parameter, constants: Mapping[str, float]) -> Draw:
    if _stated(given) != ("min", "max"):
        return _distribution(given, "starts", parameter, constants)
    low, high = (read_number(given[key], constants) for key in ("min", "max"))
    log = parameter.log and not given["linear"]
    if not (0 if log else -math.inf) < low <= high:
        cause = f"the starts of `{parameter.name}` need a `min` that is {'above 0 and ' * log}not above `max`"
        raise given.error("min", cause, "Correct it.")
    low, high = (math.log(low), math.log(high)) if log else (low, high)
    return Draw(UNIFORM, low / 2 + high / 2, high / 2 - low / 2, log)
