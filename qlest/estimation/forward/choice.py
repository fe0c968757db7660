"""Which forward models suit an ODE model."""

from __future__ import annotations

from collections.abc import Sequence

from qlest.estimation.forward.collocated import CollocatedForward
from qlest.estimation.forward.marched import MarchedForward
from qlest.estimation.forward.model import ForwardModel, Model
from qlest.estimation.forward.solved import SwitchedForward, TruncatedForward
from qlest.formula.switches import jumps
from qlest.formula.tree import Expr, depends_on, symbol
from qlest.model.breakpoints import breakpoints
from qlest.model.conditions import Conditions
from qlest.model.events import Event
from qlest.model.initial_value import InitialValueProblem, initial_value_problem
from qlest.model.system import System
from qlest.solvers.bvp.smoothing import smoothed
from qlest.solvers.ivp.confirmation import DEFAULT_TOLERANCE

# Collocation costs the cube of the number of states, and marching little more than their number.
_MOST_COLLOCATED_STATES = 16
_MOST_COLLOCATED_SWITCHES = 20_000
_MOST_RESTARTS = 100  # a march restarts at each corner of an input, which collocation takes all at once
_OTHER_STARTS = 12


def ode_model(
    system: System, conditions: Conditions, events: Sequence[Event], guess: tuple[Expr | None, ...]
) -> Model:
    formulas = [*system.rates, *system.defined.values(), *conditions.residuals]
    timing = [expr for event in events for expr in (*event.times, event.surface) if expr]
    for event in events:
        formulas += [*(symbol(system.variable) - time for time in event.times), *event.after]
        formulas += [event.surface] if event.surface else []
    moving = (*system.states, *system.scope.parameters)
    timing += [switch.argument for switch in jumps(system.written)]
    jumps_move = any(depends_on(expr, moving) for expr in timing)
    forwards: tuple[ForwardModel, ...]
    needs_marching = events or system.pasts or conditions.steady
    if not conditions.are_initial(system) and not needs_marching:
        smooth = TruncatedForward if system.scope.is_infinite else CollocatedForward
        forwards = () if jumps_move else (smooth(system, conditions, guess, None),)
        if jumps_move or smoothed(system).switches:
            forwards += (SwitchedForward(system, conditions, guess, None),)
    else:
        initial = initial_value_problem(system, conditions, events, guess)
        formulas += initial.formulas
        parts = system, conditions, guess, initial
        forwards = (MarchedForward(*parts),)
        if can_collocate(initial) and not jumps_move:
            switches = len(breakpoints(system.written, system.variable, system.span).switches)
            if switches <= _MOST_RESTARTS:
                forwards = (*forwards, CollocatedForward(*parts))
            elif switches <= _MOST_COLLOCATED_SWITCHES:
                forwards = (CollocatedForward(*parts), *forwards)
    return Model(
        system.scope,
        (system.variable,),
        system.quantities,
        forwards,
        tuple(formulas),
        DEFAULT_TOLERANCE,
        _OTHER_STARTS,
    )


def can_collocate(initial: InitialValueProblem) -> bool:
    """Unless its jumps move."""
    system = initial.system
    is_plain = not (initial.events or initial.prelude or system.pasts or system.invariants)
    return is_plain and len(system.states) <= _MOST_COLLOCATED_STATES
