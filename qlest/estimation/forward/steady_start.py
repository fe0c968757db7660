"""The steady state that an experiment starts from. Several often share one, which is then found once."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from qlest.estimation.forward.sensitivities import Sensitivities
from qlest.estimation.forward.trial import MarchedTrial, MarchMemory, SteadyStart
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array, Deferred

_REMEMBERED = 16  # steady starts of one model


def steady_start(
    prelude: InitialValueProblem,
    fixed: frozenset[str],
    parameters: Array,
    near: MarchMemory | None,
    tolerance: float,
) -> SteadyStart:
    """Raises SolverError if the prelude comes to no rest."""
    system = prelude.system
    model, latest = _shared(
        _Prelude((system.span, system.arguments, fixed, *prelude.formulas), prelude, fixed)
    )
    # The key has all that the result depends on, so no earlier run and no other thread can change it.
    key = tolerance, parameters[model.reaches].tobytes(), near and near.contents(), threading.get_ident()
    if (found := latest.get(key)) is None:
        trial = MarchedTrial(
            model.problem, np.array([np.inf * (system.span[1] - system.span[0])]), parameters, near, tolerance
        )
        found = SteadyStart(trial.states()[0], Deferred(lambda: trial.sensitivities(model)[0]), trial.memory)
        if len(latest) >= _REMEMBERED:
            latest.clear()
        latest[key] = found
    return found


@dataclass(frozen=True)
class _Prelude:
    """Equal if the formulas are."""

    formulas: tuple[Any, ...]
    problem: InitialValueProblem = field(compare=False)
    fixed: frozenset[str] = field(compare=False)


@lru_cache(maxsize=32)
def _shared(prelude: _Prelude) -> tuple[Sensitivities, dict[tuple[Any, ...], SteadyStart]]:
    return Sensitivities(prelude.problem, prelude.fixed), {}
