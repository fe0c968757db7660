"""The keys of a PDE model beyond the shared ones, for `pde` and `fit`."""

from __future__ import annotations

from qlest.deck.kinds import Choice, Group, Key
from qlest.model.pde.evolution import Evolution, read_evolution
from qlest.model.pde.fields import GEOMETRIES
from qlest.model.scope import Scope
from qlest.programs.common.keys import refuse_short_inputs

GEOMETRY = Key(
    "geometry",
    Choice(*GEOMETRIES, aliases={"cylindrical": "cylinder", "spherical": "sphere", "cartesian": "slab"}),
    "What div, mean and integral of a PDE refer to.",
    default="slab",
)


def read_pde(values: Group, scope: Scope) -> Evolution:
    for key in filter(values.get, ("events", "guess")):
        remedy = "Remove it. A change at a set time can be written with if(t < 1, a, b)."
        raise values.error(key, f"`{key}` is for models in one variable", remedy)
    conditions = values["conditions"] or ()
    place = values.place("conditions")
    problem = read_evolution(values["equations"], conditions, scope, values["geometry"], place)
    refuse_short_inputs(problem.model.formulas, scope, values.get("inputs"))
    return problem
