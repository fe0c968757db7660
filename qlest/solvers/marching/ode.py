"""A smooth system y' = f(t, y), the accuracy asked of it, and the account of the work spent on it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qlest.numerics.arrays import Array, Mask
from qlest.numerics.sparse import Pattern, SparsePencil
from qlest.solvers.marching.integrator import Clock, MarchError, WorkLimitError

MAX_EVALUATIONS = 5_000_000
TIGHTEST = 3e-14  # SciPy refuses less than 100 roundings
CHECK_EVERY = 500  # evaluations
# LSODA can creep for ever at a singular point. So many evaluations must add this share to the time elapsed.
_STALL_WINDOW, _STALL_PROGRESS = 20_000, 1e-6
# After this share of the work allowed, a steady pace that will not arrive is given up; a slower one sooner.
_PATIENCE = 0.2
# Adams steps are held down by stability if the fastest decay does this much in an evaluation's time.
_STABILITY_BOUND = 0.05
_PLAINLY_STIFF = 1000  # of the fastest decay's times in a leg; Adams takes at least as many steps


class SparseJacobian(NamedTuple):
    """`entries(t, y)` are those at the rows and columns of the `pattern`."""

    pattern: Pattern
    entries: Callable[[float, Array], Any]


class Ode(NamedTuple):
    """`rates(t, y)` and, if known, its matrix `jacobian(t, y)`.

    With `band` = (below, above), entry (i, j) of that matrix is returned at [above + i - j, j].
    `project(t, y)` takes a state back to the invariants that it has drifted from. `cheap` says that the
    rates cost less than checking them, and accept a state that is NaN.

    `undifferentiated()` is the same system as M y' = f(t, y), whose diagonal `mass` is zero for an algebraic
    equation. Only Radau takes that, but it has a value where such an equation is singular, as q|q| = h is.

    `sparse()` is the Jacobian of a large system, if sparse factors pay.
    """

    rates: Callable[[float, Array], Any]
    jacobian: Callable[[float, Array], Array] | None = None
    band: tuple[int, int] | None = None
    cheap: bool = False
    project: Callable[[float, Array], Array] | None = None
    undifferentiated: Callable[[], Ode] | None = None
    mass: Array | None = None
    sparse: Callable[[], SparseJacobian | None] | None = None


class Accuracy(NamedTuple):
    """The error allowed in a step is relative*|y| + absolute.

    `explicit` asks for DOP853, which suits no stiff problem but still gains down to one rounding.
    """

    relative: float
    absolute: Array | float
    max_evaluations: int = MAX_EVALUATIONS
    explicit: bool = False


class UnsuitedError(Exception):
    """The method in use has met something that one which can back away from a bad step may get past."""


class StiffError(Exception):
    """The system has turned stiff, and LSODA's dense factors would be too dear for it."""


class Metered:
    """An Ode on the clock of one leg. It counts the work, and ends a march that is getting nowhere."""

    def __init__(self, ode: Ode, start: float, end: float, limit: int) -> None:
        self.ode, self.clock, self.limit = ode, Clock(float(start), 1.0 if end >= start else -1.0), limit
        self.length = abs(end - start)
        self.evaluations = 0
        self.undefined_at: tuple[float, Array] | None = None
        self.last_resort = False  # whether the method in use takes undefined rates in its stride
        self.cost = 1  # of an evaluation under that method, beside one in LSODA's compiled loop
        self._calls, self._next_look = 0, _STALL_WINDOW
        self._reached = 0.0
        self._pace = 0.0  # the time gained in the latest window of evaluations
        self._used_jacobian = False  # in this window

    def rates(self, elapsed: float, y: Array) -> Any:
        """Checked and counted."""
        self.spend(1, elapsed, y)
        origin, sign = self.clock
        rates = self.ode.rates(origin + sign * elapsed, y)
        total = sum(rates) if type(rates) is list else rates.sum()
        if total - total != 0:
            self.undefined_at = origin + sign * elapsed, y.copy()
            if not self.last_resort:  # LSODA would carry a NaN to the end and report success
                raise UnsuitedError
        return rates if sign > 0 else np.negative(rates)

    def lean_rates(self, start: float) -> Callable[[float, Array], Any]:
        """Of the time since `start`, and checked only now and then: a NaN stays in the state until then."""
        if not (self.ode.cheap and self.clock.sign > 0):
            return lambda since, y: self.rates(start + since, y)
        rates, origin, batch = self.ode.rates, self.clock.time(start), CHECK_EVERY - 1

        def lean(since: float, y: Array) -> Any:
            nonlocal batch
            if batch:
                batch -= 1
                return rates(origin + since, y)
            batch = CHECK_EVERY - 1
            if not np.isfinite(y).all():
                raise UnsuitedError
            self.spend(batch, start + since, y)
            return self.rates(start + since, y)

        return lean

    def jacobian(self, elapsed: float, y: Array) -> Array:
        """An entry that is not finite counts as none."""
        assert self.ode.jacobian
        self._used_jacobian = True
        matrix = self.ode.jacobian(self.clock.time(elapsed), y)
        if not math.isfinite(matrix.sum()):
            matrix = np.where(np.isfinite(matrix), matrix, 0.0)
        if (dormant := self._dormant(elapsed, y)) is not None:
            matrix = np.where(dormant & ~np.eye(len(y), dtype=bool), 0.0, matrix)
        return matrix if self.clock.sign > 0 else -matrix

    def _dormant(self, elapsed: float, y: Array) -> Mask | None:
        """The states that rest at exactly zero, if there may be any. Newton's method needs only the diagonal
        of their columns. With the rest, pivoting would seed them with rounding, which feedback can amplify.
        """
        if y.all() or self.ode.band or self.ode.mass is not None:
            return None
        rates = np.asarray(self.ode.rates(self.clock.time(elapsed), y))
        return (y == 0) & (rates == 0) if rates.shape == y.shape else None

    @cached_property
    def sparse(self) -> SparseJacobian | None:
        return self.ode.sparse() if self.ode.sparse else None

    def pencil(self, elapsed: float, y: Array) -> SparsePencil:
        """The Jacobian from `sparse`. Its pivots are on the diagonal, so they seed no dormant state."""
        assert self.sparse
        self._used_jacobian = True
        entries = self.clock.sign * np.asarray(self.sparse.entries(self.clock.time(elapsed), y))
        return SparsePencil(self.sparse.pattern, np.where(np.isfinite(entries), entries, 0.0))

    def is_plainly_stiff(self, elapsed: float, y: Array, end: float) -> bool:
        """Whether some state of a sparse system decays so fast that Adams steps would be wasted on it."""
        if not self.sparse:
            return False
        pattern, entries = self.pencil(elapsed, y)
        self._used_jacobian = False
        return bool(
            -entries[pattern.rows == pattern.columns].min(initial=0) * (end - elapsed) > _PLAINLY_STIFF
        )

    def spend(self, count: int, elapsed: float, y: Array) -> None:
        """Count evaluations, the latest of which was at (elapsed, y)."""
        self._calls += count
        self.evaluations += count * self.cost
        if self.evaluations > self.limit:
            raise WorkLimitError(self.clock.time(elapsed))
        if self._calls >= self._next_look:
            self._next_look = self._calls + _STALL_WINDOW
            self._check_pace(elapsed, y)

    def restart_pace(self, elapsed: float) -> None:
        """For a method that takes over from there."""
        self._reached, self._pace, self._next_look = elapsed, 0.0, self._calls + _STALL_WINDOW

    def stalled(self) -> MarchError:
        return MarchError("the step became too small to advance", self.undefined_at)

    def _check_pace(self, elapsed: float, y: Array) -> None:
        earlier, self._pace, self._reached = self._pace, abs(elapsed - self._reached), elapsed
        if self._pace <= _STALL_PROGRESS * elapsed:
            raise self.stalled() if self.last_resort else UnsuitedError
        needed = _STALL_WINDOW * (self.length - elapsed) / self._pace
        if not self.last_resort and needed > 10 * _STALL_WINDOW and self._misses_stiffness(elapsed, y):
            raise UnsuitedError
        if not self.last_resort and self.ode.undifferentiated and needed > 100 * _STALL_WINDOW:
            raise UnsuitedError
        self._used_jacobian = False
        margin = max(_PATIENCE * self.limit / self.evaluations, 1) ** 2
        if earlier / 1.2 < self._pace < 1.2 * earlier and needed * self.cost > margin * self.limit:
            raise WorkLimitError(self.clock.time(elapsed))

    def _misses_stiffness(self, elapsed: float, y: Array) -> bool:
        """LSODA stays with Adams for ever if the stiff states lie below their absolute tolerance."""
        if self._used_jacobian or not self.ode.jacobian or self.ode.band:
            return False
        modes = np.linalg.eigvals(self.jacobian(elapsed, y))
        decay = -modes.real[np.abs(modes.imag) <= -modes.real].min(initial=0)
        return bool(decay * self._pace > _STABILITY_BOUND * _STALL_WINDOW)
