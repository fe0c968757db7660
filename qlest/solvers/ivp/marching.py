"""One smooth leg of y' = f(t, y), on SciPy's integrators.

LSODA does the work, changing between Adams and BDF as the stiffness changes. Radau takes over if
LSODA gives up, misses the stiffness or meets an undefined rate: it can back away from a bad trial
point. DOP853 is there on request, for orbits and chaos that need the last digits.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import EPSILON, Array
from qlest.numerics.crossings import first_crossing

MAX_EVALUATIONS = 5_000_000
TIGHTEST = 3e-14  # SciPy refuses less than 100 roundings
# A watched function can vary while the state does not, so a watched leg has at least this many steps.
_WATCHED_STEPS = 16
# Stepping from Python costs about this many times more for each evaluation.
_STEPPING_COST = 5
# LSODA can creep for ever at a singular point. So many evaluations must add this share to the time elapsed.
_STALL_WINDOW, _STALL_PROGRESS = 20_000, 1e-6
_CHECK_EVERY = 500
# After this share of the work allowed, a steady pace that will not arrive is given up; a slower one sooner.
_PATIENCE = 0.2
# Adams steps are held down by stability if the fastest decay does this much in an evaluation's time.
_STABILITY_BOUND = 0.05


class Smooth(NamedTuple):
    """`rates(t, y)` and, if known, its matrix `jacobian(t, y)`.

    With `band` = (below, above), entry (i, j) of that matrix is returned at [above + i - j, j].
    `cheap` says that the rates cost less than checking them, and accept a state that is NaN.
    """

    rates: Callable[[float, Array], Any]
    jacobian: Callable[[float, Array], Array] | None = None
    band: tuple[int, int] | None = None
    cheap: bool = False


class Accuracy(NamedTuple):
    """The error allowed in a step is relative*|y| + absolute.

    `explicit` asks for DOP853, which suits no stiff problem but still gains down to one rounding.
    """

    relative: float
    absolute: Array | float
    max_evaluations: int = MAX_EVALUATIONS
    explicit: bool = False


class Leg(NamedTuple):
    """`rows` has y at each of the requested times that was reached; the leg ended at (t, y).

    `crossed` lists the watched functions that ended it early. They already have their new sign at (t, y).
    """

    rows: Array
    t: float
    y: Array
    evaluations: int
    crossed: tuple[int, ...] = ()


class MarchError(SolverError):
    """`leg` is the part that was done; `undefined_at` is the latest (t, y) with a rate that was not
    finite.
    """

    def __init__(self, cause: str, leg: Leg, undefined_at: tuple[float, Array] | None = None) -> None:
        super().__init__(cause, "Check the model near that point.")
        self.leg, self.undefined_at = leg, undefined_at


class WorkLimitError(MarchError):
    """The evaluations allowed ran out. The state at the end of the leg may be unknown, and so NaN."""


# (times[m], states[n, m]) -> values[k, m]
Watch = Callable[[Array, Array], Array]


def march(
    system: Smooth, t: float, y: Array, times: Array, accuracy: Accuracy, watch: Watch | None = None
) -> Leg:
    """Integrate through `times`, which lead away from t, forwards or backwards, and never past the last.

    With `watch`, the leg ends where one of its functions first loses the sign that it has at (t, y).
    """
    clock = _Clock(system, t, times[-1], accuracy.max_evaluations)
    elapsed = np.abs(times - t)
    accuracy = accuracy._replace(relative=max(accuracy.relative, EPSILON if accuracy.explicit else TIGHTEST))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # failures are read from the status
        if elapsed[-1] <= max(4 * EPSILON * abs(t), 1e-150):  # the integrators square their steps
            return Leg(np.tile(y, (len(times), 1)), times[-1], y, 0)
        in_one_call = watch is None and not accuracy.explicit
        if in_one_call and (rows := _in_one_call(clock, y, elapsed, accuracy)) is not None:
            return Leg(rows, times[-1], rows[-1], clock.evaluations)
        return _step_by_step(clock, y, elapsed, accuracy, watch)


class _UndefinedRateError(Exception):
    pass


class _StalledError(Exception):
    pass


class _MissedStiffnessError(Exception):
    pass


class _OutOfWorkError(Exception):
    pass


class _Clock:
    """The system in time elapsed since the start, which always runs forwards and resolves a sharp start."""

    def __init__(self, system: Smooth, start: float, end: float, limit: int) -> None:
        self.system, self.start, self.end, self.limit = system, float(start), float(end), limit
        self.sign = 1.0 if end >= start else -1.0
        self.evaluations = 0
        self.undefined_at: tuple[float, Array] | None = None
        self.strict = True
        self.reached = 0.0
        self.pace = 0.0  # the time gained in the latest window of evaluations
        self.used_jacobian = False  # in this window

    def time(self, elapsed: Any) -> Any:
        return self.start + self.sign * elapsed

    def rates(self, elapsed: float, y: Array) -> Any:
        self.evaluations += 1
        if not self.evaluations % _CHECK_EVERY:
            self.check_progress(elapsed, y)
        rates = self.system.rates(self.start + self.sign * elapsed, y)
        total = sum(rates) if type(rates) is list else rates.sum()
        if total - total != 0:
            self.undefined_at = self.time(elapsed), y.copy()
            if self.strict:  # LSODA would carry a NaN to the end and report success
                raise _UndefinedRateError
        return rates if self.sign > 0 else np.negative(rates)

    def lean_rates(self) -> Callable[[float, Array], Any]:
        """`rates` of a forward leg, checked only now and then. A NaN stays in the state until it is seen."""
        rates, start, batch = self.system.rates, self.start, _CHECK_EVERY - 1

        def lean(elapsed: float, y: Array) -> Any:
            nonlocal batch
            if batch:
                batch -= 1
                return rates(start + elapsed, y)
            batch = _CHECK_EVERY - 1
            self.evaluations += batch
            if not np.isfinite(y).all():
                raise _UndefinedRateError
            return self.rates(elapsed, y)

        return lean

    def check_progress(self, elapsed: float, y: Array) -> None:
        if self.evaluations > self.limit:
            self.reached = elapsed
            raise _OutOfWorkError
        if self.evaluations % _STALL_WINDOW:
            return
        earlier, self.pace, self.reached = self.pace, abs(elapsed - self.reached), elapsed
        if self.pace <= _STALL_PROGRESS * elapsed:
            raise _StalledError
        needed = _STALL_WINDOW * (abs(self.end - self.start) - elapsed) / self.pace
        if self.strict and needed > 10 * _STALL_WINDOW and self.misses_stiffness(elapsed, y):
            raise _MissedStiffnessError
        self.used_jacobian = False
        margin = max(_PATIENCE * self.limit / self.evaluations, 1) ** 2
        if earlier / 1.2 < self.pace < 1.2 * earlier and needed > margin * self.limit:
            raise _OutOfWorkError

    def misses_stiffness(self, elapsed: float, y: Array) -> bool:
        """LSODA stays with Adams for ever if the stiff states lie below their absolute tolerance."""
        if self.used_jacobian or not self.system.jacobian or self.system.band:
            return False
        modes = np.linalg.eigvals(self.jacobian(elapsed, y))
        decay = -modes.real[np.abs(modes.imag) <= -modes.real].min(initial=0)
        return bool(decay * self.pace > _STABILITY_BOUND * _STALL_WINDOW)

    def jacobian(self, elapsed: float, y: Array) -> Array:
        assert self.system.jacobian
        self.used_jacobian = True
        matrix = self.system.jacobian(self.time(elapsed), y)
        if not math.isfinite(matrix.sum()):
            matrix = np.where(np.isfinite(matrix), matrix, 0.0)
        return matrix if self.sign > 0 else -matrix


def _in_one_call(clock: _Clock, y: Array, elapsed: Array, accuracy: Accuracy) -> Array | None:
    """LSODA's own loop, which is several times faster than stepping from Python. None if it fails."""
    from scipy.integrate import odeint

    below, above = clock.system.band or (None, None)
    try:
        rows, report = odeint(
            clock.lean_rates() if clock.system.cheap and clock.sign > 0 else clock.rates,
            y,
            np.append(0.0, elapsed),
            Dfun=clock.jacobian if clock.system.jacobian else None,
            tfirst=True,
            ml=below,
            mu=above,
            rtol=accuracy.relative,
            atol=accuracy.absolute,
            tcrit=elapsed[-1:],
            mxstep=min(accuracy.max_evaluations, 2**30),
            full_output=True,
        )
    except (_UndefinedRateError, _StalledError):
        return None
    except _MissedStiffnessError:
        clock.strict = False
        return None
    except _OutOfWorkError:
        raise _out_of_work(
            clock, Leg(np.empty((0, len(y))), clock.time(clock.reached), y * np.nan, clock.evaluations)
        ) from None
    if report["message"] != "Integration successful." or not np.isfinite(rows).all():
        return None
    clock.evaluations = max(clock.evaluations, int(report["nfe"][-1]))
    return rows[1:]


def _out_of_work(clock: _Clock, leg: Leg) -> WorkLimitError:
    return WorkLimitError("the integration needs more steps than the limit allows", leg, clock.undefined_at)


def _stepper(clock: _Clock, elapsed: float, y: Array, end: float, accuracy: Accuracy, longest: float) -> Any:
    from scipy.integrate import DOP853, LSODA, Radau
    from scipy.sparse import diags

    options: dict[str, Any] = {"rtol": accuracy.relative, "atol": accuracy.absolute, "max_step": longest}
    jacobian, band = clock.jacobian if clock.system.jacobian else None, clock.system.band
    if clock.strict and accuracy.explicit:
        stepper = DOP853(clock.rates, elapsed, y, end, **options)
        stepper.rtol = accuracy.relative  # past the floor that SciPy sets for all its methods
        return stepper
    if clock.strict:
        below, above = band or (None, None)
        return LSODA(clock.rates, elapsed, y, end, jac=jacobian, lband=below, uband=above, **options)
    if band:
        offsets = range(-min(band[0], len(y) - 1), min(band[1], len(y) - 1) + 1)
        options["jac_sparsity"] = diags([1.0] * len(offsets), list(offsets), shape=(len(y), len(y)))
    first = max(1e-12 * (end - elapsed), min(1e3 * EPSILON * elapsed, end - elapsed))
    return Radau(clock.rates, elapsed, y, end, jac=None if band else jacobian, first_step=first, **options)


def _advanced(stepper: Any) -> bool:
    before = stepper.t
    try:
        stepper.step()
    except (_UndefinedRateError, _MissedStiffnessError):
        return False
    except (ValueError, RuntimeError):  # from factoring a matrix with a NaN
        return False
    return stepper.status != "failed" and stepper.t > before and bool(np.isfinite(stepper.y).all())


def _anchored(curve: Callable[[Array], Array], y: Array) -> Callable[[Array], Array]:
    """A first step's curve, through y exactly; else rounding could put it back across a surface."""
    start = curve(np.zeros(1))
    return lambda at: y[:, None] + (curve(at) - start)


def _step_by_step(clock: _Clock, y: Array, elapsed: Array, accuracy: Accuracy, watch: Watch | None) -> Leg:
    end, now = elapsed[-1], 0.0
    crossed: tuple[int, ...]
    clock.reached = 0.0
    longest = end / _WATCHED_STEPS if watch else np.inf
    rows = np.tile(y, (len(elapsed), 1))
    done = int(elapsed.searchsorted(0.0, side="right"))
    signs = np.sign(watch(np.array([clock.start]), y[:, None]))[:, 0] if watch else None
    clock.limit = clock.evaluations + (clock.limit - clock.evaluations) // _STEPPING_COST

    def leg(crossed: tuple[int, ...] = ()) -> Leg:
        return Leg(rows[:done], clock.end if now == end else clock.time(now), y, clock.evaluations, crossed)

    try:
        stepper = _stepper(clock, now, y, end, accuracy, longest)
        while now < end:
            if not _advanced(stepper):
                if not clock.strict:
                    raise MarchError("the step became too small to advance", leg(), clock.undefined_at)
                clock.strict = False
                clock.limit = clock.evaluations + (clock.limit - clock.evaluations) // _STEPPING_COST
                stepper = _stepper(clock, now, y, end, accuracy, longest)
                continue
            before, now, left, y, crossed = now, stepper.t, y, stepper.y.copy(), ()
            curve = stepper.dense_output() if watch or elapsed[done] <= now else None
            if watch and curve:
                curve = curve if before else _anchored(curve, left)
                found = first_crossing(
                    lambda at, curve=curve: watch(clock.time(at), curve(at)), before, now, signs
                )
                if found:
                    now, y, crossed = found.at, curve(found.bracket)[:, found.column], found.functions
            reached = int(elapsed.searchsorted(now, side="left" if crossed else "right"))
            if curve and reached > done:
                rows[done:reached], done = curve(elapsed[done:reached]).T, reached
            if crossed:
                return leg(crossed)
    except _OutOfWorkError:
        raise _out_of_work(clock, leg()) from None
    except _StalledError:
        raise MarchError("the step became too small to advance", leg(), clock.undefined_at) from None
    return leg()
