"""A system with jumps, as a set of smooth regimes.

Each jump looks at a frozen mode, so the integrator never steps across one unawares. Where the motion on
both sides pushes towards a switching surface, the solution slides along it with the mixture of the two
that stays on it (Filippov 1988).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlest.formula.compiler import ArrayFunction, PointFunction, for_arrays, for_point
from qlest.formula.derivative import directional, jacobian, sparse_jacobian
from qlest.formula.grouped import Binder, rates_given
from qlest.formula.tree import ONE, ZERO, Expr, call, depends_on, substitute, symbol, symbols, walk
from qlest.model.attached import attached
from qlest.model.events import Event
from qlest.model.system import System
from qlest.numerics.arrays import EPSILON, Array, Indices
from qlest.numerics.sparse import Pattern
from qlest.solvers.ivp.modes import branch_marks, frozen, pulse_marks
from qlest.solvers.marching.ode import Ode, SparseJacobian

_ROUNDING = 8 * EPSILON
_OFF_CENTRE = 0.75  # steps from its level, at which a staircase is given a new one
# With fewer states, or with factors that fill more of the matrix, LSODA's compiled loop makes up for its
# dense ones.
_FEWEST_SPARSE, _MOST_FILL = 180, 0.4


def rounding_of(system: System, surface: Expr) -> Expr:
    """A band about zero within which the sign of a surface may be only the rounding of its terms."""
    names = system.variable, *system.states
    terms = [slope * symbol(name) for slope, name in zip(jacobian([surface], names)[0], names, strict=True)]
    terms += surface.args if surface.op in ("+", "-") else ()
    band = sum((call("abs", term) for term in terms), ZERO)
    return call("if", call("<", band, math.inf), _ROUNDING * band, ZERO)


class Switching:
    """A system's jumps. Its formulas take (t, y, known), where `known` is the parameters and the modes."""

    def __init__(self, system: System) -> None:
        self.system, self.frozen = system, frozen((*system.rates, *system.invariants), system.written)
        self.known = (*system.scope.parameters, *self.frozen.names)
        # The surfaces that depend on the state, and so must be watched.
        changing = {system.variable, *system.states} - set(system.held)
        self.moving = [
            i
            for i, g in enumerate(self.frozen.surfaces)
            if depends_on(g, system.states) and depends_on(g, changing)
        ]
        self.pulses = pulse_marks(system.written, system.states) + branch_marks(
            system.invariants, system.implicit
        )
        self.free = Field(self, self.frozen.exprs[: len(system.rates)])

    def at_point(self, exprs: Sequence[Expr]) -> PointFunction:
        return for_point(exprs, self.system.variable, self.system.states, self.known)

    def on_arrays(self, exprs: Sequence[Expr]) -> ArrayFunction:
        return for_arrays(exprs, self.system.variable, self.system.states, self.known)

    @cached_property
    def _readings(self) -> tuple[PointFunction, list[bool]]:
        readings = self.frozen.readings
        return for_point(readings, *self.system.arguments), [
            depends_on(g, self.system.states) for g in readings
        ]

    def modes(self, t: float, later: float, y: Array, parameters: Sequence[float]) -> list[float]:
        """At (t, y). A switch in time alone is read `later`, clear of the rounding at the ends of a leg."""
        if not self.frozen.names:
            return []
        read, moves = self._readings
        values = [
            a if own else b
            for a, b, own in zip(read(t, y, parameters), read(later, y, parameters), moves, strict=True)
        ]
        count = len(self.frozen.surfaces)
        return [*np.sign(values[:count]).tolist(), *values[count:]]


@attached
def switching(system: System) -> Switching:
    """The same object for the same system, since it keeps what it compiles."""
    return Switching(system)


class Field:
    """The rates of one kind of motion, free or `sliding` on some surfaces, in any modes."""

    def __init__(
        self,
        owner: Switching,
        rates: Sequence[Expr],
        sliding: tuple[int, ...] = (),
        pulls: Sequence[Expr] = (),
    ) -> None:
        self.owner, self.rates, self.sliding = owner, tuple(rates), sliding
        self.pulls = tuple(pulls)  # the motion ends when one of these changes sign
        self._slides: dict[int, Field] = {}
        self._contacts: dict[Event, Contact] = {}

    def along(self, expr: Expr, rates: Sequence[Expr] | None = None) -> Expr:
        """The rate of change of a formula in this motion."""
        system = self.owner.system
        return directional(
            [expr], {system.variable: ONE, **dict(zip(system.states, rates or self.rates, strict=True))}
        )[0]

    def slide(self, number: int) -> Field:
        """This motion, held on one more surface. Its last two pulls are those from above and from below."""
        if number not in self._slides:
            found, system = self.owner.frozen, self.owner.system
            surface = found.surfaces[number]
            above, below = (substitute(self.rates, {found.names[number]: mode}) for mode in (1, -1))
            rising, falling = self.along(surface, above), self.along(surface, below)
            share = falling / (falling - rising)
            # On a level of one state, as for a block that friction holds, it must not even drift by rounding.
            held = set(symbols(surface)) - set(self.owner.known)
            rates = [
                ZERO if held == {state} else b + share * (a - b)
                for state, a, b in zip(system.states, above, below, strict=True)
            ]
            self._slides[number] = Field(
                self.owner, rates, (*self.sliding, number), (*self.pulls, rising, falling)
            )
        return self._slides[number]

    def contact(self, event: Event) -> Contact:
        """This motion, at rest on the surface from which the event makes it rebound.

        The surface pushes in the direction of the rebounds, just hard enough to hold it.
        """
        if event not in self._contacts:
            assert event.surface
            states, speed = self.owner.system.states, self.along(event.surface)
            gradient = dict(zip(states, jacobian([speed], states)[0], strict=True))
            push = directional(
                [new - symbol(s) for new, s in zip(event.after, states, strict=True)], gradient
            )
            (braking,) = directional([speed], dict(zip(states, push, strict=True)))
            pull = self.along(speed)
            rates = [rate - share / braking * pull for rate, share in zip(self.rates, push, strict=True)]
            stopped = [symbol(s) - share / braking * speed for s, share in zip(states, push, strict=True)]
            field = Field(self.owner, rates, self.sliding, (*self.pulls, pull))
            self._contacts[event] = Contact(field, speed, pull, tuple(stopped))
        return self._contacts[event]

    def _given(self, exprs: Sequence[Expr]) -> Binder:
        return rates_given(exprs, self.owner.known, self.owner.system.variable, self.owner.system.states)

    @cached_property
    def bind_rates(self) -> Binder:
        return self._given(self.rates[: len(self.owner.system.marched)])

    @cached_property
    def state_jacobian(self) -> dict[tuple[int, int], Expr]:
        return sparse_jacobian(self.rates, self.owner.system.states)

    @cached_property
    def bind_jacobian(self) -> tuple[Indices, Binder]:
        """The places of its entries in the flattened matrix, and their values."""
        # Newton's method needs no column for a state that cannot move, and with one its rounding would.
        entries = {
            (i, j): entry for (i, j), entry in self.state_jacobian.items() if self.rates[j] is not ZERO
        }
        places = [i * len(self.rates) + j for i, j in entries]
        return np.array(places, dtype=int), self._given(list(entries.values()))

    @cached_property
    def pattern(self) -> Pattern | None:
        """Of those entries, if their factors stay sparse."""
        pattern = Pattern(*np.divmod(self.bind_jacobian[0], len(self.rates)), len(self.rates))
        return pattern if pattern.fill < _MOST_FILL else None

    @cached_property
    def undifferentiated(self) -> Field:
        """With the algebraic equations themselves in place of the implicit states' rates."""
        system = self.owner.system
        own = dict(zip(system.implicit, self.owner.frozen.exprs[len(self.rates) :], strict=True))
        return Field(
            self.owner, [own.get(s, rate) for s, rate in zip(system.states, self.rates, strict=True)]
        )

    @cached_property
    def watched(self) -> list[Expr]:
        """The moving surfaces, in their order; then whatever else ends this motion."""
        found, system = self.owner.frozen, self.owner.system
        # A switch must clear its rounding, or two curves that part slowly would cross at every last digit.
        cleared = [
            ONE if i in self.sliding else g + symbol(found.names[i]) * rounding_of(system, g)
            for i in self.owner.moving
            for g in found.surfaces[i : i + 1]
        ]
        levels = zip(found.positions, found.names[len(found.surfaces) :], strict=True)
        centred = [
            call("abs", u - symbol(n)) - _OFF_CENTRE for u, n in levels if depends_on(u, system.states)
        ]
        return [*cleared, *self.pulls, *centred]


class Contact(NamedTuple):
    """The motion at rest on a surface; the `speed` and the acceleration, or `pull`, with which the free
    motion crosses it; and the state once that speed is taken away.
    """

    field: Field
    speed: Expr
    pull: Expr
    stopped: tuple[Expr, ...]


class Regime(NamedTuple):
    """A motion, with the values of the parameters and the modes."""

    field: Field
    known: list[float]
    mixed: bool = False  # whether a slide takes from both of its sides

    def ode(self) -> Ode:
        field, known = self.field, self.known
        system, rates = field.owner.system, field.bind_rates(known)
        size = len(system.states)
        bound: list[PointFunction] = []

        def guarded(t: float, y: Array) -> Any:
            # A trial point past the surface can be undefined in the frozen mode, as in if(h > 0, sqrt(h), 0).
            values = rates(t, y)
            if math.isfinite(sum(values) if type(values) is list else values.sum()):
                return values
            unfrozen = for_point(system.rates[: len(values)], *system.arguments)
            return unfrozen(t, y, known[: len(system.scope.parameters)])

        def matrix_at(t: float, y: Array) -> Array:
            places, bind = field.bind_jacobian  # a problem that never turns stiff never needs it
            if not bound:
                bound.append(bind(known))
            matrix = np.zeros(size * size)
            matrix[places] = bound[0](t, y)
            return matrix.reshape(size, size)

        def sparse() -> SparseJacobian | None:
            return SparseJacobian(field.pattern, field.bind_jacobian[1](known)) if field.pattern else None

        ode = Ode(guarded if field.owner.moving else rates, matrix_at, cheap=True)
        is_large = size >= _FEWEST_SPARSE and not (system.invariants or system.pasts)
        return ode._replace(sparse=sparse) if is_large else ode

    def undifferentiated(self) -> Ode:
        """For a semi-explicit system."""
        system, ode = self.field.owner.system, self._replace(field=self.field.undifferentiated).ode()
        mass = np.array([state not in system.implicit for state in system.marched], dtype=float)
        return ode._replace(rates=self.field.undifferentiated.bind_rates(self.known), mass=mass)

    def with_slides(self, candidates: Sequence[int], t: float, y: Array) -> Regime:
        """This regime, sliding on those of the candidate surfaces that attract from both sides.

        Exactly on a surface one side is enough, if the other is neutral.
        """
        field, mixed = self.field, False
        modes = self.known[len(field.owner.system.scope.parameters) :]
        for surface in dict.fromkeys(candidates):
            above, below = field.owner.at_point(field.slide(surface).pulls[-2:])(t, y, self.known)
            root = call("sqrt", call("abs", field.owner.frozen.readings[surface]))
            # A signed square root only seems to jump, by its rounding.
            mixed |= above < 0 < below and root not in walk(field.owner.system.rates)
            if above < 0 < below or (modes[surface] == 0 and above <= 0 <= below and above != below):
                field = field.slide(surface)
        return Regime(field, self.known, mixed)
