"""A fit's `parameters`: one of each, or one for each experiment; and their priors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qlest.deck.kinds import Group
from qlest.errors import DeckError
from qlest.estimation.priors import NO_PRIORS, Priors
from qlest.estimation.problem import Space
from qlest.formula.names import read_number
from qlest.numerics.arrays import Indices
from qlest.programs.common.keys import Parameter, read_parameters


class Unknowns(NamedTuple):
    """As in `Problem`."""

    space: Space
    places: Indices | None
    priors: Priors


def read_unknowns(declared: Group, constants: Mapping[str, float], experiments: Sequence[str]) -> Unknowns:
    """`experiments` are their names; a fit to plain `data` has one, with no name."""
    parameters: list[Parameter] = []
    places, priors = [], []
    for parameter in read_parameters(declared, constants):
        given, first = declared[parameter.name], len(parameters)
        each, prior = (given["each"], given["prior"]) if isinstance(given, Group) else (False, None)
        if each and not any(experiments):
            cause = f"`{parameter.name}` is to be fitted for each experiment, and there are none"
            raise given.error("each", cause, "Name a column under `group`, or list `experiments`.")
        centre = _prior(prior, parameter, constants) if prior else None
        if centre and centre[2] and not given.given("scale"):
            parameter = parameter._replace(log=True)  # which keeps it where its prior is defined
        copies = [parameter._replace(name=f"{parameter.name}[{name}]") for name in experiments if each]
        parameters += copies or [parameter]
        places.append(first + np.arange(len(experiments)) * each)
        priors += [(place, *centre) for place in range(first, len(parameters))] if centre else []
    names, *numbers = zip(*parameters, strict=True)
    has_own = len(parameters) > len(declared)
    return Unknowns(
        Space(names, *map(np.array, numbers)),
        np.transpose(places) if has_own else None,
        Priors(*map(np.array, zip(*priors, strict=True))) if priors else NO_PRIORS,
    )


def _prior(
    given: Group, parameter: Parameter, constants: Mapping[str, float]
) -> tuple[float, float, bool, bool]:
    """Its centre and deviation, whether they are those of the logarithm, and whether it is Laplace's."""
    stated = tuple(filter(given.given, given))
    if stated not in (("mean", "sd"), ("median", "log_sd"), ("mean", "scale"), ("median", "log_scale")):
        remedy = "Give `mean` and `sd` for a normal prior, or `median` and `log_sd` for a log-normal one."
        raise DeckError(
            f"the prior of `{parameter.name}` is not a pair that fits together", remedy, given.start
        )
    centre, deviation = (read_number(given[key], constants) for key in stated)
    if not 1e-100 < deviation < 1e100:
        remedy = f"To fix `{parameter.name}`, make it a constant."
        raise given.error(stated[1], "a standard deviation must be positive", remedy)
    if stated[0] == "mean":
        return centre, deviation, False, "scale" in stated
    if centre <= 0 or parameter.start <= 0:
        cause = f"`{parameter.name}` has a log-normal prior, so its median and its start must be above zero"
        raise given.error("median", cause, "Correct them, or give `mean` and `sd`.")
    return math.log(centre), deviation, True, "log_scale" in stated
