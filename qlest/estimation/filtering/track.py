"""Hwang's problem (1970, chapter 4): for every T, the least-squares estimate from the readings up to T.

He linearises once at each instant, about the estimate of that instant, so an early error stays in all
that follows. Here readings are taken in by the same linear update, but each stretch of updates starts
from a refit, and is kept only if it arrives at the next one. Otherwise the stretch is halved.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError, explain
from qlest.estimation.filtering.record import Observations
from qlest.estimation.filtering.refits import Refit, Refits
from qlest.estimation.filtering.sequential import Updates, updates
from qlest.estimation.forward.model import Prediction, Sample
from qlest.numerics.arrays import Array, Deferred, Indices

_ARRIVAL = 0.05  # standard errors: how far updates may end from the next refit, and their errors from its
_MOST_ENTRIES = 4_000_000  # of the square roots of one stretch
# Refits are spent freely up to this many, and this many passes over the record. Then they thin out.
_MOST_REFITS, _MOST_PASSES, _THINNED = 1000, 100, 0.1


class Track(NamedTuple):
    """A row for each time; a column for each quantity of the model, then each parameter.

    An error is NaN where the readings so far do not determine the value.
    """

    values: Array
    errors: Array
    rough_from: float | None  # the time from which some updates were kept though they did not arrive


def track(refits: Refits, times: Array) -> Track:
    """`times` are in the record's order."""
    record, count = refits.record, len(refits.start)
    values, errors = np.full((2, len(times), len(record.model.quantities) + count), np.nan)
    steps, rough_from = record.steps_at(times), None
    step, stride, tries, failures = -1, 1, 0, 0
    here: Refit | None = None
    latest: Refit | None = None
    while step < refits.last:
        tries += 1
        spent = tries > _MOST_REFITS or refits.values_fitted > _MOST_PASSES * max(record.counts[-1], 2000)
        least = max(int(_THINNED * step), 1) if spent or here is None else 1
        stride = min(max(stride, least), max(_MOST_ENTRIES // count**2, 1))
        end = min(step + stride, next(s for s in refits.checked if s > step))
        fitted = refits.values_fitted
        there = refits.at(end, latest)
        moves = _updated(record, here, end) if here and end > step + 1 else None
        arrived = end == step + 1 or bool(here and there and moves and _arrives(record, here, moves, there))
        if here and not arrived and end - step > least:
            stride = (end - step) // 2
            continue
        if here and not arrived and rough_from is None:
            rough_from = float(record.times[step])
        rows = slice(*steps.searchsorted([step, end]))
        if rows.start < rows.stop:
            values[rows, -count:] = latest.attempt.state.parameters if latest else record.problem.space.start
            with suppress(SolverError):  # a wild early estimate may have no solution up to the next reading
                values[rows], errors[rows] = _rows(record, here, latest, moves, times[rows])
        # A step with too few readings costs nothing to try. One with no best fit does, so those thin out.
        failures = 0 if there else failures + (refits.values_fitted > fitted)
        stride = 2 * (end - step) if here and there else max(min(failures - 2, end // 4), 1)
        step, here, latest = end, there, there or latest
        refits.forget_before(step)
    rows = slice(steps.searchsorted(step), None)
    if rows.start < len(times):
        try:
            values[rows], errors[rows] = _rows(record, here, latest, None, times[rows], afresh=True)
        except SolverError as error:
            remedy = f"End the domain sooner. With the last estimates, {explain(error)}"
            raise SolverError("the model cannot be solved as far as the forecast asks", remedy) from None
    return Track(values, errors, rough_from)


def _predicted(record: Observations, refit: Refit | None, sample: Sample, afresh: bool = False) -> Prediction:
    """With sensitivities by x, the parameters as the fit moves them."""
    space, forward = record.problem.space, record.forward
    if refit is None:
        return forward.predict(sample, space.start, None, record.problem.tolerance)
    state = refit.attempt.state
    near = None if afresh else state.nears[0]
    found = forward.predict(sample, state.parameters, near, refit.attempt.objective.tolerance)
    return found._replace(differentiate=Deferred(found.sensitivities * space.slopes(state.parameters)))


def _updated(record: Observations, refit: Refit, end: int) -> Updates | None:
    """The refit, and its update at each step up to the end."""
    readings, counts = record.readings, record.counts[refit.step : end + 1]
    new = record.order[counts[0] : counts[-1]]
    problem, names = refit.attempt.objective.problem, readings.sample.quantities
    sigmas = dict(zip(problem.columns, refit.attempt.state.sigmas, strict=True))
    weights = (
        readings.weights[new] / np.array([sigmas.get(name, 1.0) for name in names])[readings.columns[new]]
    )
    try:
        found = _predicted(record, refit, Sample({record.variable: record.reading_times[new]}, names))
    except SolverError:
        return None
    cells = np.arange(len(new)), readings.columns[new]
    A = weights[:, None] * (found.sensitivities[cells] @ _root(refit))
    return updates(A, weights * (readings.values[new] - found.values[cells]), counts - counts[0])


def _root(refit: Refit) -> Array:
    """The change of x for each unit of u. Parameters on a bound, and what is not determined, stay put."""
    root = np.zeros((len(refit.attempt.x), refit.found.spread.rank))
    root[refit.found.free] = refit.found.spread.root
    return root


def _carried(
    record: Observations, refit: Refit, moves: Updates | None, slopes: Array, steps: Indices
) -> Array:
    """The changes and the errors, at these steps, of things with these slopes (rows, things, x)."""
    found, problem = refit.found, refit.attempt.objective.problem
    errors = found.errors_of(slopes.reshape(-1, slopes.shape[2])).reshape(slopes.shape[:2])
    if moves is None:
        return np.array([np.zeros(errors.shape), errors])
    i = steps - refit.step
    sigma = np.ones(len(i))
    if not problem.known_sigma or problem.estimated:
        freedom = found.freedom + record.counts[refit.step + i] - record.counts[refit.step]
        sigma = np.sqrt((refit.attempt.at.size**2 + moves.costs[i]) / freedom)
    by_u = slopes @ _root(refit)
    updated = sigma[:, None] * np.linalg.norm(by_u @ moves.roots[i], axis=2)
    return np.array([np.einsum("mtu,mu->mt", by_u, moves.u[i]), np.where(np.isnan(errors), np.nan, updated)])


def _arrives(record: Observations, here: Refit, moves: Updates, there: Refit) -> bool:
    if (here.found.free != there.found.free).any() or here.found.spread.rank != there.found.spread.rank:
        return False
    x, problem, wanted = there.attempt.x, there.attempt.objective.problem, there.found.errors
    (change,), (errors,) = _carried(record, here, moves, np.eye(len(x))[None], np.array([there.step]))
    floor = 10 * problem.tolerance * np.where(problem.space.log, 1.0, np.abs(x))
    # If `sigma` is far too small, the scatter of the readings is what limits the estimates.
    scatter = max(np.sqrt(there.attempt.at.variance) / there.found.sigma, 1) if there.found.sigma else 1
    near = np.abs(here.attempt.x + change - x) <= _ARRIVAL * scatter * wanted + floor
    return bool(((near & (np.abs(errors - wanted) <= _ARRIVAL * wanted + floor)) | np.isnan(wanted)).all())


def _rows(
    record: Observations,
    here: Refit | None,
    latest: Refit | None,
    moves: Updates | None,
    times: Array,
    afresh: bool = False,
) -> tuple[Array, Array]:
    """With no refit `here`, the latest estimates or the starts are held, and have no errors."""
    space = record.problem.space
    found = _predicted(record, latest, Sample({record.variable: times}, record.model.quantities), afresh)
    count = found.values.shape[1]
    if here is None:
        held = latest.attempt.state.parameters if latest else space.start
        values = np.hstack([found.values, np.tile(held, (len(times), 1))])
        return values, values * np.nan
    own = np.tile(np.eye(len(space.names)), (len(times), 1, 1))
    changes, errors = _carried(
        record, here, moves, np.hstack([found.sensitivities, own]), record.steps_at(times)
    )
    parameters = np.clip(space.parameters(here.attempt.x + changes[:, count:]), space.lower, space.upper)
    errors[:, count:] *= np.where(here.found.free, space.slopes(parameters), np.nan)
    # Where a quantity has no value, neither has its slope; elsewhere a bad slope must not spoil the value.
    return np.hstack([found.values + np.nan_to_num(changes[:, :count]), parameters]), errors
