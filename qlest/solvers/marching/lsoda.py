"""y' = f(t, y) by LSODA, which changes between Adams and BDF as the stiffness changes (Petzold 1983).

Only `odeint` is used. Its loop is compiled, so it is several times faster than stepping from Python, and
SciPy's stepping class leaks its work arrays at every restart. It has no interpolant, but output at any
number of points costs next to nothing. So where one is needed, a window is run twice: once to learn where
the steps fall, and once to sample a polynomial on each pair of them.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qlest.numerics import piecewise
from qlest.numerics.arrays import EPSILON, Array
from qlest.solvers.marching.integrator import Alarm, Clock, Step
from qlest.solvers.marching.ode import CHECK_EVERY, TIGHTEST, Accuracy, Metered, StiffError, UnsuitedError

_WINDOW = 4000  # evaluations; it bounds the memory of a step, and the drift from an invariant
_ALARM_EVERY = 16  # evaluations
_FEWEST_BARE, _MOST_BARE = 500, 20_000  # steps from one sample to the next
_BRIEF = 400_000  # steps; a bare run may overshoot a smaller limit by that much, since it seldom does
_EVEN_PARTS = np.arange(32) / 32
_FALLEN = 1e-4  # of its size at the start of a window
_FEWEST_INTERVALS = 8  # in a window, since LSODA crosses a polynomial solution in a few steps


class Samples(NamedTuple):
    """A step that can be read only at its knots."""

    knots: Array
    rows: Array

    def states(self, times: Array) -> Array:
        return self.rows[self.knots.searchsorted(times)]


class _WindowFullError(Exception):
    pass


def in_one_call(
    system: Metered, accuracy: Accuracy, start: float, y: Array, end: float, samples: Array
) -> Step | None:
    """The whole way as one step, or None if anything is amiss."""
    knots = np.concatenate([[start], samples, [end]])
    steps = min(_MOST_BARE, max(4 * system.limit // len(knots), _FEWEST_BARE))
    most = max(4 * system.limit, _BRIEF)
    # From time zero the rates can be called bare, with LSODA's own limit on its steps as the only guard.
    if system.ode.cheap and system.clock == Clock() and not start and steps * len(knots) <= most:
        rows, evaluations = _odeint(system, accuracy, system.ode.rates, start, y, knots[1:], steps)
        if len(rows) == len(knots) and system.evaluations + evaluations <= system.limit:
            system.evaluations += evaluations
            return Samples(knots, rows)
    try:
        rows = _sampled(system, accuracy, start, y, knots[1:] - start)
    except UnsuitedError:
        system.restart_pace(start)
        return None
    return Samples(knots, rows) if len(rows) == len(knots) else None


def in_windows(
    system: Metered, accuracy: Accuracy, start: float, y: Array, end: float, alarm: Alarm | None
) -> Iterator[Step]:
    """Steps with an interpolant. Raises UnsuitedError after the last that can be trusted."""
    while start < end:
        since, troubled = _surveyed(system, accuracy, start, y, end - start, alarm)
        knots = _knots(start, since, end)
        if len(knots) > 1:
            rows = _sampled(system, accuracy, start, y, piecewise.sample_points(knots - start))
            whole = (len(rows) - 1) // piecewise.DEGREE
            troubled, knots = troubled or whole < len(knots) - 1, knots[: whole + 1]
        if len(knots) < 2:
            raise UnsuitedError
        step = piecewise.through(knots, y, rows[1 : whole * piecewise.DEGREE + 1])
        start = float(knots[-1])
        if system.ode.project:
            step.values[-1] = system.ode.project(system.clock.time(start), step.values[-1])
        y = step.values[-1]
        yield step
        if troubled:
            raise UnsuitedError


def in_even_parts(system: Metered, accuracy: Accuracy, start: float, y: Array, end: float) -> Step | None:
    """A short window with an interpolant, in one run. None if even parts do not resolve the solution."""
    knots = np.append(start + (end - start) * _EVEN_PARTS, end)
    system.last_resort, system.cost = False, 1
    if not knots[1] - start > 1e3 * EPSILON * end:
        return None
    try:
        rows = _sampled(system, accuracy, start, y, piecewise.sample_points(knots - start))
    except UnsuitedError:
        return None
    if len(rows) <= piecewise.DEGREE * len(_EVEN_PARTS):
        return None
    step = piecewise.through(knots, y, rows[1:])
    last_term = np.abs(step.coefficients[:, -1]) / 2**piecewise.DEGREE  # as a Chebyshev series
    return (
        step if (last_term <= accuracy.relative * np.abs(step.values[1:]) + accuracy.absolute).all() else None
    )


def _surveyed(
    system: Metered, accuracy: Accuracy, start: float, y: Array, length: float, alarm: Alarm | None
) -> tuple[Array, bool]:
    """The times since `start` at which LSODA steps, up to the alarm or a full window; and whether it was
    trouble that ended them.
    """
    called: list[float] = [0.0]
    # What a state has drifted from an invariant stays the same as the state falls, and would swamp it.
    fallen = _FALLEN * np.abs(y) if system.ode.project else None

    def is_over(t: float, y: Array) -> bool:
        return bool((alarm and alarm(t, y)) or (fallen is not None and (np.abs(y) < fallen).any()))

    def recorded(since: float, y: Array) -> Any:
        rates = system.rates(start + since, y)
        called.append(since)
        if not len(called) % _ALARM_EVERY and (len(called) >= _WINDOW or is_over(start + since, y)):
            raise _WindowFullError
        return rates

    troubled = False
    try:
        if len(_odeint(system, accuracy, recorded, start, y, np.array([length]))[0]) == 2:
            called.append(length)
        else:
            troubled = True
    except _WindowFullError:
        pass
    except UnsuitedError:
        troubled = True
    # A step that was rejected is followed by a call at an earlier time.
    accepted = np.unique(np.minimum.accumulate(called[::-1]))
    return accepted[:-1] if troubled else accepted, troubled


def _knots(start: float, since: Array, end: float) -> Array:
    """Every other step, but none that the clock cannot tell from its neighbour."""
    if len(since) < 2:
        return np.array([start])
    last = end if since[-1] >= (end - start) * (1 - 1e-12) else start + float(since[-1])
    inner = start + since[2:-1:2]
    if len(inner) < 4 * _FEWEST_INTERVALS:
        inner = np.union1d(
            inner, start + (last - start) / _FEWEST_INTERVALS * np.arange(1, _FEWEST_INTERVALS)
        )
    knots = np.concatenate([[start], inner, [last]])
    apart = knots[1:] - knots[:-1] > 1e3 * EPSILON * knots[1:]
    kept = knots[1:][apart]
    return np.concatenate([[start], kept[:-1], [last] if last > start else []])


def _sampled(system: Metered, accuracy: Accuracy, start: float, y: Array, since: Array) -> Array:
    """The state at the start and at each of the times since then, as far as it was reached."""
    before = system.evaluations
    rows, evaluations = _odeint(system, accuracy, system.lean_rates(start), start, y, since)
    system.evaluations = max(system.evaluations, before + min(evaluations, system.evaluations + CHECK_EVERY))
    return rows


def _odeint(
    system: Metered,
    accuracy: Accuracy,
    rates: Callable[..., Any],
    start: float,
    y: Array,
    since: Array,
    steps: int = 2**30,
) -> tuple[Array, int]:
    odeint, failure = _library()
    below, above = system.ode.band or (None, None)
    times = np.concatenate([[0.0], since])

    def jacobian(since: float, y: Array) -> Array:
        if system.sparse:
            raise StiffError
        return system.jacobian(start + since, y)

    try:
        rows, report = odeint(
            rates,
            y,
            times,
            Dfun=jacobian if system.ode.jacobian else None,
            tfirst=True,
            ml=below,
            mu=above,
            rtol=max(accuracy.relative, TIGHTEST),
            atol=accuracy.absolute,
            tcrit=times[-1:],
            mxstep=steps,
            full_output=True,
        )
    except failure:  # in a program that has made errors of all warnings
        return y[None], 0
    # It has failed where the time that it reached falls short. Later rows were never written.
    good = ((report["tcur"] >= since * (1 - 1e-12)) | (since == 0)) & np.isfinite(rows[1:]).all(axis=1)
    count = len(good) if good.all() else int(good.argmin())
    return rows[: count + 1], int(report["nfe"][count - 1]) if count and since[count - 1] else 0


@cache
def _library() -> tuple[Any, type[Warning]]:
    from scipy.integrate import ODEintWarning, odeint

    # Failures are read from the result. `catch_warnings` would not be safe among threads.
    warnings.filterwarnings("ignore", category=ODEintWarning, module=__name__)
    return odeint, ODEintWarning
