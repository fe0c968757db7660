"""An initial-value problem: a system, its first values and its events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlest.formula.tree import Expr, number, substitute, symbol, symbols
from qlest.model.conditions import Conditions, plain_values
from qlest.model.elimination import nonlinear_in, solve_linear
from qlest.model.events import Event
from qlest.model.system import System


@dataclass(frozen=True, eq=False)
class InitialValueProblem:
    """`start` is each state's first value, in the parameters; or a first guess, if `implicit` is given.

    With a `prelude` it is only a guide to their sizes: they start at `resumed`, in the steady state of that.
    """

    system: System
    start: tuple[Expr, ...]
    events: tuple[Event, ...] = ()
    implicit: Conditions | None = None  # conditions that are not linear in the states
    prelude: InitialValueProblem | None = None
    resumed: tuple[Expr, ...] = ()

    @property
    def formulas(self) -> list[Expr]:
        """All that decide its states."""
        system = self.system
        found = [*system.rates, *system.invariants, *(past.when for past in system.pasts), *self.resumed]
        found += self.prelude.formulas if self.prelude else self.start
        found += self.implicit.residuals if self.implicit else ()
        for event in self.events:
            found += [*event.times, *event.after, event.priority, *([event.surface] if event.surface else [])]
        return found


def initial_value_problem(
    system: System, conditions: Conditions, events: Sequence[Event] = (), guess: Sequence[Expr | None] = ()
) -> InitialValueProblem:
    """`guess` has a start curve or None for each state, and picks the root of nonlinear conditions."""
    for residual, source in zip(conditions.residuals, conditions.sources, strict=True):
        points = {conditions.points[int(name.partition("@")[2])] for name in symbols(residual) if "@" in name}
        if points != {system.span[0]}:
            cause = (
                f"an initial-value problem has all its conditions at the start, {system.variable} = "
                f"{system.span[0]:.10g}"
            )
            raise source.error(
                cause, "Start `domain` there, or for conditions at several points use `program: bvp`."
            )
    if conditions.steady:
        prelude = initial_value_problem(*conditions.steady, (), guess[: len(system.marched)])
        resumed = [system.discrete.get(state, symbol(state)) for state in system.marched]
        resumed += [resumed[past.state] for past in system.pasts]
        rough = substitute(resumed, dict(zip(system.marched, prelude.start, strict=True)))
        return InitialValueProblem(system, tuple(rough), tuple(events), None, prelude, tuple(resumed))
    names = conditions.symbols(system)
    if any(nonlinear_in(residual, names) for residual in conditions.residuals):
        plain = plain_values([*conditions.residuals, *(residual for residual, _ in conditions.surplus)])
        curves = [
            plain[name][0] if name in plain else curve or number(1)
            for name, curve in zip(names, guess or [None] * len(names), strict=True)
        ]
        first = substitute(curves, {system.variable: system.span[0]})
        return InitialValueProblem(system, tuple(first), tuple(events), conditions)
    solved = solve_linear(conditions.residuals, names)
    if solved is None:
        used = symbols(*conditions.residuals)
        absent = next(
            (state for state, name in zip(system.states, names, strict=True) if name not in used), None
        )
        cause = (
            f"no condition gives the start of `{absent}`"
            if absent
            else "the conditions do not fix every start"
        )
        raise conditions.sources[-1].error(cause, "Give each unknown and lower derivative one condition.")
    for value, row in solved:
        if value.op == "number" and not np.isfinite(value.value):
            raise conditions.sources[row].error(
                "the value is not finite", "Look for a zero divisor or a negative root."
            )
    return InitialValueProblem(system, tuple(value for value, _ in solved), tuple(events))
