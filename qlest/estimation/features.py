"""The first crossing, the peak and the area of a curve g(t; p), each with its gradient by p.

A curve is dear to call, since that solves the model, and cheap for each further point. So each feature
is found in a few rounds that look closer at many places at once. The gradients are, in turn, -g_p/g_t by
the implicit function theorem, g_p by the envelope theorem, and the integral of g_p.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlest.numerics.arrays import Array, Mask

# Points t, to g shaped (points,) and g_p shaped (points, parameters).
CurveAt = Callable[[Array], tuple[Array, Array]]

# Even points, and points at a steady ratio from the start, where a fast process is soon over.
_SHARES = np.union1d(np.linspace(0, 1, 401), np.geomspace(1e-9, 1, 300))
_PARTS = 32  # into which a round cuts an interval
_ROUNDS, _SMOOTH_ROUNDS = 6, 2  # a smooth feature is settled by the second
_MOST_CUT = 300  # intervals in one round
_SETTLED = 1e-8  # of the curve's size
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Feature(NamedTuple):
    """The value is NaN if there is none. At a kink or a jump, which may itself move with the parameters,
    the gradient is not to be trusted.
    """

    value: float
    gradient: Array
    is_smooth: bool = True


def first_grid(span: tuple[float, float], known: Array) -> Array:
    """From the start of the span to its end, through those of the `known` points that lie in it."""
    start, end = span
    shares = (known - start) / ((end - start) or 1.0)
    shares = np.union1d(_SHARES, shares[(shares > 0) & (shares < 1)])
    return np.append(start + (end - start) * shares[:-1][np.diff(shares) > 1e-12], end)


def crossing(curve: CurveAt, t: Array, direction: int) -> Feature:
    """Where the curve first passes zero: rising (1), falling (-1) or either way (0)."""
    first_rise = math.nan
    for number in range(_ROUNDS + 1):
        g, gradients = curve(t)
        signs = np.sign(g)
        leaves = (signs[:-1] != 0) & (signs[:-1] != signs[1:]) & (signs[:-1] != direction)
        found = np.flatnonzero(leaves & np.isfinite(g[:-1] + g[1:]))[:1]
        # Before it, a turn that comes near zero may hide two crossings between its points.
        doubtful = _turns_within(g, np.abs(g))
        doubtful[found[0] if len(found) else len(t) :] = False
        if len(found):
            i = found[0]
            rise = g[i + 1] - g[i]
            first_rise = rise if math.isnan(first_rise) else first_rise
            settled = abs(rise) < abs(first_rise) * 4 / _PARTS**_SMOOTH_ROUNDS
            if number == _ROUNDS or (settled and (number > _SMOOTH_ROUNDS or not doubtful.any())):
                share, step = -g[i] / rise, t[i + 1] - t[i]
                gradient = (1 - share) * gradients[i] + share * gradients[i + 1]
                return Feature(t[i] + share * step, -gradient * step / rise, settled)
            doubtful[i] = True
        elif not doubtful.any() or number >= _SMOOTH_ROUNDS:
            break
        t = _cut(t, doubtful)
    return Feature(math.nan, gradients[0] * math.nan)


def peak(curve: CurveAt, t: Array) -> Feature:
    """The greatest value."""
    for number in range(_ROUNDS + 1):
        g, gradients = curve(t)
        if not np.isfinite(g).all():
            return Feature(math.nan, gradients[0] * math.nan)
        i, least = int(g.argmax()), _SETTLED * np.abs(g).max()
        doubtful = _turns_within(g, g[i] - g + least)
        if not doubtful.any() or number == _ROUNDS:
            break
        t = _cut(t, doubtful)
    return Feature(float(g[i]), gradients[i], number <= _SMOOTH_ROUNDS)


def _turns_within(g: Array, room: Array) -> Mask:
    """The intervals beside each turn of the curve that may overshoot its point by more than `room`."""
    before, after = g[1:-1] - g[:-2], g[2:] - g[1:-1]
    turns = (before * after <= 0) & (np.maximum(np.abs(before), np.abs(after)) > room[1:-1])
    return np.append(turns, False) | np.append(False, turns)


def _cut(t: Array, intervals: Mask) -> Array:
    chosen = np.flatnonzero(intervals)
    chosen = np.append(chosen[:-1][:_MOST_CUT], chosen[-1])
    inner = t[chosen, None] + np.diff(t)[chosen, None] * np.arange(1, _PARTS) / _PARTS
    return np.union1d(t, inner)[:: 1 if t[-1] > t[0] else -1]


def area(curve: CurveAt, t: Array) -> Feature:
    """The integral, by Gauss's rule on each interval. One is cut if the ends of the curve there are not
    where the cubic through its nodes would put them, which no jump can escape.
    """
    to_ends = np.vander([-1.0, 1.0], len(_NODES)) @ np.linalg.inv(np.vander(_NODES))
    for number in range(_ROUNDS + 1):
        halves = np.diff(t) / 2
        nodes = (t[:-1] + halves)[:, None] + halves[:, None] * _NODES
        g, gradients = curve(np.append(nodes, t))
        inner, ends = g[: nodes.size].reshape(nodes.shape), g[nodes.size :]
        misses = np.abs(inner @ to_ends.T - np.column_stack([ends[:-1], ends[1:]])).max(axis=1)
        errors = np.nan_to_num(misses * np.abs(halves))
        allowed = _SETTLED * (np.abs(inner) @ _WEIGHTS) @ np.abs(halves)
        if not (errors > allowed).any() or number == _ROUNDS:
            break
        t = _cut(t, errors > max(allowed, np.sort(errors)[-_MOST_CUT:][0] / 2))
    weights = (halves[:, None] * _WEIGHTS).ravel()
    return Feature(
        float(weights @ inner.ravel()), weights @ gradients[: nodes.size], number <= _SMOOTH_ROUNDS
    )
