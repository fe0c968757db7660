"""An initial-value solution with a measured error: integrate ever more tightly until two runs agree.

An integrator controls only the error of each step, against an absolute tolerance that has units.
Here that tolerance follows each state's own size, and the error at the printed points is measured.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.errors import SolverError
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array, Indices
from qlest.solvers.ivp.simulation import Simulation, simulate
from qlest.solvers.ivp.start import starting_state
from qlest.solvers.marching.ode import MAX_EVALUATIONS, TIGHTEST, Accuracy

DEFAULT_TOLERANCE = 1e-6
_FIRST_STEP_TOLERANCE = 1e-2  # of the tolerance asked for
_TIGHTENING = 1e-2
# The tighter of two runs is about a hundred times better than their difference; count on ten.
_CREDIT = 10
# Shares of a state's peak, down to which its error is kept relative: at first, and for a state that
# falls below that.
_FLOOR, _DEEP_FLOOR = 1e-4, 1e-60
_TRACE_FLOOR, _MAX_RETRY = 1e-16, 500_000  # for a second try after a failure, and its evaluations
# Besides the printed points, these shares of the domain show each state's size.
_PROBES = np.union1d(np.linspace(0, 1, 14)[1:] * 0.987, 10.0 ** np.arange(-8, -1))
# A state this much smaller than the largest may be nothing but rounding.
_MAYBE_ZERO = 1e-6
_TRACE = 1e-3  # of the largest state
_MAX_RUNS = 16
# The last two runs, by DOP853. Rounding may spoil both alike, so their difference counts in full.
_LAST_DIGITS = (5e-15, 3e-16)
_BEYOND_HELP = 1e-2  # an error that those runs would not bring within the tolerance
_GRAZING = "The solution may only approach or graze the value in a `when`: move that value a little."


class UnconfirmedError(SolverError):
    """Every run reached the end, but no two agreed."""


class Confirmed(NamedTuple):
    """`errors` are absolute, shaped like the rows; `error` is the largest relative to its state's peak."""

    trajectory: Simulation
    errors: Array
    error: float
    accuracy: Accuracy
    vanishing: Any = ()  # for each state, whether it could not be told from zero
    deep: bool = False  # whether faint values already have their own digits
    peaks: Any = ()  # of each state, printed or not


def confirmed(
    problem: InitialValueProblem, times: Array, tolerance: float, parameters: Sequence[float] | Array = ()
) -> Confirmed:
    """Raises SolverError unless the error is within the tolerance, or at least the default one."""
    start, end = problem.system.span
    sign = np.sign(end - start)
    probes = start + (times[-1] - start) * _PROBES
    everywhere = sign * np.union1d(sign * times, sign * probes)
    printed = np.searchsorted(sign * everywhere, sign * times)
    best = _ladder(problem, everywhere, tolerance, parameters, printed)
    best = _deepened(problem, everywhere, tolerance, parameters, best, printed)
    printed, peaks = printed[printed < len(best.trajectory.rows)], _peaks(best.trajectory)
    best.trajectory.rows = best.trajectory.rows[printed]
    return best._replace(errors=best.errors[printed], peaks=peaks)


def _peaks(run: Simulation) -> Array:
    return np.abs(np.vstack([run.rows, *(firing.y for firing in run.firings)])).max(axis=0, initial=0)


def sizes_from(peaks: Array) -> Array:
    """Zero has no size of its own, so it borrows the smallest that there is."""
    if peaks.min(initial=1) > 1e-200:
        return peaks
    known = peaks[peaks > 0]
    return np.maximum(np.where(peaks > 0, peaks, known.min() if len(known) else 1.0), 1e-200)


def larger_sizes(first: Array) -> Array | None:
    """For another try, if zero borrowed a size so small that it may lie below the rounding of the rates."""
    sizes = sizes_from(first)
    is_doubtful = not first.all() and sizes.min() < _TRACE * sizes.max()
    return np.where(first > 0, first, sizes.max()) if is_doubtful else None


def _ladder(
    problem: InitialValueProblem,
    times: Array,
    tolerance: float,
    parameters: Sequence[float] | Array,
    printed: Indices,
) -> Confirmed:
    sizes = sizes_from(first := np.abs(starting_state(problem, parameters)))
    loosest = min(max(tolerance * _FIRST_STEP_TOLERANCE, TIGHTEST / _TIGHTENING), 1e-5)
    relative, allowed, floor = loosest, MAX_EVALUATIONS, _FLOOR
    vanishing = np.zeros(len(sizes), dtype=bool)
    before: Simulation | None = None
    best: Confirmed | None = None
    for number in range(_MAX_RUNS):
        accuracy = Accuracy(relative, relative * floor * sizes, allowed)
        run = simulate(problem, times, accuracy, parameters)
        if run.failure and before is None and floor == _FLOOR:
            # A trace species that strays below zero, within its tolerance, can make a sound model blow up.
            limit = min(5 * run.evaluations + 20_000, _MAX_RETRY)
            strict = Accuracy(relative, relative * _TRACE_FLOOR * sizes, limit)
            if not (again := simulate(problem, times, strict, parameters)).failure:
                run, accuracy, floor = again, strict, _TRACE_FLOOR
            elif not number and (larger := larger_sizes(first)) is not None:
                sizes = larger
                loose = Accuracy(relative, relative * floor * sizes, limit)
                if not (again := simulate(problem, times, loose, parameters)).failure:
                    run, accuracy = again, loose
        # Values this faint would have to be deepened in the end, so that is tried at once.
        if not (number or run.failure) and _faint(run, printed, _FLOOR / 100).any():
            faint = _faint(run, printed, _FLOOR).any(axis=0)
            deep = _deep(problem, times, parameters, run, faint, relative * _TIGHTENING)
            if deep and deep.error <= tolerance:
                return deep._replace(deep=True)
        if not run.failure:
            found = np.where(vanishing, sizes, sizes_from(_peaks(run)))
            # A run that took a state for far larger than it is cannot be the yardstick.
            oversized, sizes = bool((found < 1e-3 * sizes).any()), found
            if before is not None:
                latest = _compared(problem, before, run, sizes, accuracy)._replace(vanishing=vanishing)
                # Among runs that all fail, the tightest shows best where the trouble begins.
                best = best if best and best.error < min(latest.error, DEFAULT_TOLERANCE) else latest
                if best.error <= tolerance:
                    return best
            allowed = MAX_EVALUATIONS
            if (sizes < _MAYBE_ZERO * sizes.max()).any() and not vanishing.any():
                allowed = min(30 * run.evaluations + 5000, MAX_EVALUATIONS)
            if relative > TIGHTEST:
                if before is not None or not oversized:
                    before, relative = run, relative * _TIGHTENING
                    relative = TIGHTEST if relative < 10 * TIGHTEST else relative
                continue
        if best is not None and best.error <= DEFAULT_TOLERANCE:
            return best
        if allowed == MAX_EVALUATIONS:
            # A history is not kept to the last digit.
            if not run.failure and best and best.error < _BEYOND_HELP and not problem.system.pasts:
                best = _to_the_last_digit(problem, times, parameters, best, sizes)
                if best.error <= max(tolerance, DEFAULT_TOLERANCE):
                    return best
            raise run.failure or _unconfirmed(problem, times, best, sizes)
        # A state that is only the rounding of the others has no digits to find. Judge it by their size.
        vanishing = sizes < _MAYBE_ZERO * sizes.max()
        sizes = np.where(vanishing, 0.1 * sizes.max(), sizes)
        relative, allowed, before, best = loosest, MAX_EVALUATIONS, None, None
    raise _unconfirmed(problem, times, best, sizes)


def _to_the_last_digit(
    problem: InitialValueProblem,
    times: Array,
    parameters: Sequence[float] | Array,
    best: Confirmed,
    sizes: Array,
) -> Confirmed:
    runs = []
    for relative in _LAST_DIGITS:
        accuracy = Accuracy(relative, relative * _FLOOR * sizes, explicit=True)
        runs.append(simulate(problem, times, accuracy, parameters))
        if runs[-1].failure:
            return best
    found = _compared(problem, runs[0], runs[1], sizes, accuracy)
    found = found._replace(
        errors=_CREDIT * found.errors, error=_CREDIT * found.error, vanishing=best.vanishing
    )
    return found if found.error < best.error else best


def _compared(
    problem: InitialValueProblem, loose: Simulation, tight: Simulation, scale: Array, accuracy: Accuracy
) -> Confirmed:
    if [f.event for f in loose.firings] != [f.event for f in tight.firings]:
        return Confirmed(tight, np.full_like(tight.rows, np.inf), np.inf, accuracy)
    # A stop may fall on either side of a row. The gap between the two stops then speaks for that row.
    errors, both = np.zeros_like(tight.rows), min(len(loose.rows), len(tight.rows))
    errors[:both] = np.abs(tight.rows[:both] - loose.rows[:both]) / _CREDIT
    start, end = problem.system.span
    length = abs((tight.firings[-1].t if tight.stopped else end) - start) or 1.0
    gaps = [
        max(abs(a.t - b.t) / length, (np.abs(a.y - b.y) / scale).max())
        for a, b in zip(loose.firings, tight.firings, strict=True)
    ]
    error = max((errors / scale).max(initial=0), max(gaps, default=0) / _CREDIT)
    return Confirmed(tight, errors + accuracy.absolute, float(error), accuracy)


def _faint(run: Simulation, printed: Indices, share: float) -> NDArray[np.bool_]:
    """For each printed row and state, whether it has fallen below this share of its peak.

    A state that is still swinging at the end is small only in passing, and has no more digits to give.
    """
    rows, peaks = run.rows, sizes_from(_peaks(run))
    values = np.abs(rows[printed[printed < len(rows)]])
    swinging = np.minimum(rows.max(axis=0, initial=0), -rows.min(axis=0, initial=0)) > _FLOOR * peaks
    swinging &= np.abs(rows[-3:]).max(axis=0, initial=0) > 10 * _FLOOR * peaks
    return (values < share * peaks) & (values > 0) & ~swinging


def _deep(
    problem: InitialValueProblem,
    times: Array,
    parameters: Sequence[float] | Array,
    known: Simulation,
    faint: NDArray[np.bool_] | np.bool_,
    relative: float,
) -> Confirmed | None:
    """Two runs, the tighter at `relative`, in which the faint states keep their digits as they fall.

    None if that costs far more than the known run did.
    """
    peaks, runs = sizes_from(_peaks(known)), []
    floors = peaks * np.where(faint, _DEEP_FLOOR, _FLOOR)
    seeds = _FLOOR * np.abs(starting_state(problem, parameters))  # all later growth hangs on these
    floors = np.where(faint & (seeds > 1e-200), np.minimum(floors, seeds), floors)
    for share in relative / _TIGHTENING, relative:
        accuracy = Accuracy(share, share * floors, min(10 * known.evaluations + 10_000, MAX_EVALUATIONS))
        runs.append(simulate(problem, times, accuracy, parameters))
        if runs[-1].failure or (sizes_from(_peaks(runs[-1])) < peaks / 2).any():
            return None
    return _compared(problem, runs[0], runs[1], peaks, accuracy)


def _deepened(
    problem: InitialValueProblem,
    times: Array,
    tolerance: float,
    parameters: Sequence[float] | Array,
    best: Confirmed,
    printed: Indices,
) -> Confirmed:
    """Good digits also for values far below their state's peak, as in a long decay, if that is affordable."""
    run = best.trajectory
    shown = printed[printed < len(run.rows)]
    faint = (_faint(run, printed, _FLOOR) & (best.errors[shown] > tolerance * np.abs(run.rows[shown]))).any(
        axis=0
    )
    if not faint.any() or any(best.vanishing) or best.accuracy.explicit or best.deep:
        return best
    deeper = _deep(problem, times, parameters, run, faint, best.accuracy.relative)
    return deeper if deeper and deeper.error <= max(tolerance, best.error) else best


def _unconfirmed(
    problem: InitialValueProblem, times: Array, best: Confirmed | None, sizes: Array
) -> SolverError:
    if best is None or not np.isfinite(best.error):
        cause = "the events that fire change with the tolerance, so the solution cannot be confirmed"
        return UnconfirmedError(cause, _GRAZING)
    if best.trajectory.stopped or (
        best.trajectory.firings and (best.errors < DEFAULT_TOLERANCE * sizes).all()
    ):
        cause = f"the time of event {best.trajectory.firings[-1].event + 1} changes with the tolerance"
        return UnconfirmedError(cause, _GRAZING)
    first = int((best.errors / sizes > DEFAULT_TOLERANCE).any(axis=1).argmax())
    # Errors that seem to begin at once only reflect the scale of a mode that has run away.
    onset = f" from about {problem.system.variable} = {times[first]:.3G} on" if first > 1 else ""
    return UnconfirmedError(
        f"the solution is too sensitive to be confirmed{onset}",
        "Small errors grow too much, as in chaos, instability or a long orbit. End the domain sooner, "
        "or loosen `tolerance`.",
    )
