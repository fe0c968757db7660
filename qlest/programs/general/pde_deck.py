"""The keys of a PDE model beyond the shared ones, for `pde` and `fit`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qlest.deck.kinds import Choice, Key
from qlest.model.pde.evolution import Evolution, read_evolution
from qlest.model.pde.fields import GEOMETRIES
from qlest.model.scope import Scope
from qlest.programs.general.keys import refuse_short_inputs

GEOMETRY = Key(
    "geometry",
    Choice(*GEOMETRIES, aliases={"cylindrical": "cylinder", "spherical": "sphere", "cartesian": "slab"}),
    "What div, mean and integral of a PDE refer to.",
    default="slab",
)


def read_pde(values: Mapping[str, Any], scope: Scope) -> Evolution:
    conditions = values["conditions"] or ()
    place = (conditions or values["equations"])[0].place
    problem = read_evolution(values["equations"], conditions, scope, values["geometry"], place)
    refuse_short_inputs(problem.model.formulas, scope, values.get("inputs"))
    return problem
