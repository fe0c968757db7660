"""A system with jumps, as a set of smooth regimes.

Each jump looks at a frozen mode, so the integrator never steps across one unawares. Where the
motion on both sides pushes towards a switching surface, the solution slides along it with the
mixture of the two that stays on it (Filippov's rule).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from qlest.formula.compiler import for_arrays, for_point
from qlest.formula.derivative import directional, jacobian, sparse_jacobian
from qlest.formula.tree import ONE, ZERO, Expr, call, substitute, symbol, symbols
from qlest.model.switches import Frozen, depends_on, frozen, pulse_marks
from qlest.model.system import System
from qlest.numerics.arrays import EPSILON, Array
from qlest.solvers.ivp.marching import Smooth

_ROUNDING = 8 * EPSILON


class Jumps(NamedTuple):
    frozen: Frozen
    moving: tuple[int, ...]  # the surfaces that depend on the state, and so must be watched
    pulses: list[Expr]  # zero where the state passes a pulse


@lru_cache(maxsize=32)
def jumps_of(system: System) -> Jumps:
    found = frozen(system.rates, system.written)
    moving = tuple(i for i, g in enumerate(found.surfaces) if depends_on(g, system.states))
    return Jumps(found, moving, pulse_marks(system.written, system.states))


@lru_cache(maxsize=256)
def rounding_of(system: System, surface: Expr) -> Expr:
    """A band about zero within which the sign of a surface may be only the rounding of its terms."""
    names = system.variable, *system.states
    terms = [slope * symbol(name) for slope, name in zip(jacobian([surface], names)[0], names, strict=True)]
    terms += surface.args if surface.op in ("+", "-") else ()
    band = sum((call("abs", term) for term in terms), ZERO)
    return call("if", call("<", band, math.inf), _ROUNDING * band, ZERO)


@lru_cache(maxsize=64)
def _rates(system: System, sliding: tuple[int, ...]) -> tuple[Expr, ...]:
    if not sliding:
        return jumps_of(system).frozen.exprs
    (above, rising), (below, falling) = _sides(system, sliding[:-1], sliding[-1])
    share = falling / (falling - rising)
    # On a level of one state, as for a block that friction holds, that state must not even drift by rounding.
    held = set(symbols(jumps_of(system).frozen.surfaces[sliding[-1]])) - set(system.scope.parameters)
    return tuple(
        ZERO if held == {state} else b + share * (a - b)
        for state, a, b in zip(system.states, above, below, strict=True)
    )


@lru_cache(maxsize=64)
def _sides(system: System, sliding: tuple[int, ...], surface: int) -> list[tuple[list[Expr], Expr]]:
    """The rates, and the surface's own rate, just above it and just below."""
    found = jumps_of(system).frozen
    sides = []
    for mode in 1, -1:
        rates = substitute(_rates(system, sliding), {found.modes[surface]: mode})
        moving = {system.variable: ONE, **dict(zip(system.states, rates, strict=True))}
        sides.append((rates, directional([found.surfaces[surface]], moving)[0]))
    return sides


@lru_cache(maxsize=64)
def _jacobian(system: System, sliding: tuple[int, ...], size: int) -> tuple[Any, tuple[Expr, ...]]:
    entries = sparse_jacobian(_rates(system, sliding)[:size], system.states[:size])
    return np.array(list(entries), dtype=int).reshape(-1, 2).T, tuple(entries.values())


class Regime(NamedTuple):
    system: System
    parameters: list[float]
    modes: list[float]
    sliding: tuple[int, ...] = ()
    mixed: bool = False  # whether a slide takes from both of its sides

    def _compiled(self, exprs: Sequence[Expr], compiler: Any = for_point) -> Any:
        t, y, p = self.system.arguments
        return compiler(exprs, t, y, (*p, *jumps_of(self.system).frozen.modes))

    def smooth(self, block: int | None = None) -> Smooth:
        """With `block`, the states are copies of that many which share one Jacobian, as sensitivities do."""
        count, known = len(self.system.states), self.parameters + self.modes
        size = block or count
        variable, states, parameters = self.system.arguments
        modes = jumps_of(self.system).frozen.modes
        # What is known comes first, so that `partial` can bind it without a further Python call.
        rates = partial(
            for_point(_rates(self.system, self.sliding), (*parameters, *modes), variable, states), known
        )

        def guarded(t: float, y: Array) -> list[float]:
            # A trial point past the surface can be undefined in the frozen mode, as in if(h > 0, sqrt(h), 0).
            values = rates(t, y)
            return values if math.isfinite(sum(values)) else free(t, y, self.parameters)

        def matrix_at(t: float, y: Array) -> Array:
            if not lazy:
                places, entries = _jacobian(self.system, self.sliding, size)
                lazy.extend([tuple(places), self._compiled(entries)])
            (i, j), values = lazy[0], lazy[1](t, y, known)
            matrix = np.zeros((size if size == count else 2 * size - 1, size))
            matrix[i if size == count else size - 1 + i - j, j] = values
            return matrix if size == count else np.tile(matrix, count // size)

        lazy: list[Any] = []  # a problem that never turns stiff never needs its Jacobian
        free = for_point(self.system.rates, *self.system.arguments) if self.modes else rates
        band = None if size == count else (size - 1, size - 1)
        return Smooth(guarded if self.modes else rates, matrix_at, band, cheap=True)

    def watched(self, others: Sequence[Expr]) -> Any:
        """A Watch on the `others`, the moving surfaces, and the two pulls that keep each slide going."""
        found, moving, _ = jumps_of(self.system)
        # A switch must clear its rounding, or two curves that part slowly would cross at every last digit.
        cleared = {
            i: found.surfaces[i] + symbol(found.modes[i]) * rounding_of(self.system, found.surfaces[i])
            for i in moving
        }
        exprs = [*others, *(ONE if i in self.sliding else cleared[i] for i in moving)]
        exprs += [
            pull for k, i in enumerate(self.sliding) for _, pull in _sides(self.system, self.sliding[:k], i)
        ]
        function, known = self._compiled(exprs, for_arrays), np.array(self.parameters + self.modes)
        return (lambda t, y: function(t, y, known)) if exprs else None

    def with_slides(self, candidates: Sequence[int], t: float, y: Array) -> Regime:
        """This regime, sliding on those of the candidate surfaces that attract from both sides.

        Exactly on a surface one side is enough, if the other is neutral.
        """
        sliding: tuple[int, ...] = ()
        mixed = False
        for surface in dict.fromkeys(candidates):
            pulls = [pull for _, pull in _sides(self.system, sliding, surface)]
            above, below = self._compiled(pulls)(t, y, self.parameters + self.modes)
            mixed |= above < 0 < below
            if above < 0 < below or (self.modes[surface] == 0 and above <= 0 <= below and above != below):
                sliding += (surface,)
        return self._replace(sliding=sliding, mixed=mixed)
