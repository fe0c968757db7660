"""The keys of a PDE model beyond the shared ones, for `pde` and `fit`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qlest.deck.kinds import Choice, Group, Key
from qlest.errors import Place
from qlest.formula.parser import Source
from qlest.model.pde.events import EventText, with_events
from qlest.model.pde.evolution import Evolution, Unbounded, read_evolution
from qlest.model.pde.fields import GEOMETRIES
from qlest.model.scope import Scope
from qlest.programs.common.keys import refuse_short_inputs
from qlest.programs.common.ode_deck import event_times

GEOMETRY = Key(
    "geometry",
    Choice(*GEOMETRIES, aliases={"cylindrical": "cylinder", "spherical": "sphere", "cartesian": "slab"}),
    "What div, mean and integral of a PDE refer to.",
    default="slab",
)
_FARTHEST_CUT = 1e12
_INFINITIES = ("inf", "Inf", "INF", "infinity", "Infinity", "∞")


def read_pde(values: Group, scope: Scope) -> Evolution:
    """The model. An infinite end of space is cut far out, and can be cut again."""
    if values.get("guess"):
        remedy = "Remove it. For an unknown without a time derivative, a starting profile is a guess."
        raise values.error("guess", "`guess` is for models in one variable", remedy)
    written = _Written(
        values["equations"],
        values["conditions"] or (),
        values["events"] or (),
        values["geometry"],
        values.place("conditions"),
        scope,
    )
    infinite = [variable for variable, ends in scope.domain.items() if not np.isfinite(ends).all()]
    problem = written.cut(_FARTHEST_CUT) if infinite else written.read(scope)
    if problem.time in infinite:
        remedy = "End it at the last time of interest. A steady profile is a `bvp`."
        raise values.error("domain", f"the march in {problem.time} cannot be endless", remedy)
    refuse_short_inputs(problem.formulas, scope, values.get("inputs"))
    return problem


class _Written(NamedTuple):
    equations: Sequence[Source]
    conditions: Sequence[Source]
    events: Sequence[Group]
    geometry: str
    place: Place
    scope: Scope

    def read(self, scope: Scope) -> Evolution:
        changes = {name: source for event in self.events for name, source in (event["set"] or {}).items()}
        constants = {*self.scope.constants, *self.scope.stand_ins}
        discrete = {name: source for name, source in changes.items() if name in constants}
        problem = read_evolution(self.equations, self.conditions, scope, self.geometry, self.place, discrete)
        for event in self.events:
            for key in filter(event.given, event.keys() - {"at", "when", "set", "stop"}):
                raise event.error(key, f"the event of a PDE takes no `{key}`", "Remove it, or use `when`.")
        texts = [
            EventText(event_times(e, self.scope, problem.time), e["when"], e["set"] or {}, e["stop"])
            for e in self.events
        ]
        return with_events(problem, texts)

    def cut(self, reach: float) -> Evolution:
        """`inf` becomes a constant, and so the conditions there are those of the cut."""
        ends = next(ends for ends in self.scope.domain.values() if not np.isfinite(ends).all())
        origin = next(filter(math.isfinite, ends), 0.0)
        far = origin + reach if math.inf in ends else reach - origin
        domain = {
            variable: tuple(end if math.isfinite(end) else math.copysign(1, end) * far for end in span)
            for variable, span in self.scope.domain.items()
        }
        constants = {name: far for name in _INFINITIES if name not in self.scope} | dict(self.scope.constants)
        problem = self.read(replace(self.scope, domain=domain, constants=constants))  # type: ignore[arg-type]
        return replace(problem, unbounded=Unbounded(self.scope, origin, self.cut))
