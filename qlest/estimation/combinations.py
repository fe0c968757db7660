"""Naming what the data do determine, when they cannot separate some parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.errors import SolverError
from qlest.estimation.objective import Attempt
from qlest.estimation.uncertainty import Uncertainty
from qlest.numerics.arrays import Array

_CLOSE = 0.98  # correlation
_POORLY_KNOWN = 0.5  # half the interval, over the estimate
_SHARPER = 4  # how many times better a combination must be known than its parts
_TIDY_PRICE = 2  # whole coefficients are preferred to the best ones, up to this factor in the error
_NIL = 1e-4  # of a coefficient, when each parameter is in units of its influence
_PROBE = 0.2  # the relative change that tests a combination


class Combination(NamedTuple):
    """The sum of coefficient * parameter. If some parameters are `factors`, it is instead their product,
    each to the power of its coefficient, times the exponential of that sum over the others.
    """

    coefficients: Array
    factors: NDArray[np.bool_]
    value: float
    error: float

    def formula(self, names: Sequence[str]) -> str:
        product = total = ""
        for name, coefficient, factor in zip(names, self.coefficients.tolist(), self.factors, strict=True):
            size = f"{abs(coefficient):.3G}"
            if coefficient and factor:
                product += ("*" if coefficient > 0 else "/") + name + ("" if size == "1" else f"^{size}")
            elif coefficient:
                sign = (" + " if total else "") if coefficient > 0 else (" - " if total else "-")
                total += sign + ("" if size == "1" else f"{size}*") + name
        return (product + f"*exp({total})" * bool(total)).removeprefix("*") if product else total


class Tangle(NamedTuple):
    """Parameters that the data cannot separate: not at all if `exact`, and otherwise hardly."""

    members: tuple[int, ...]
    combinations: tuple[Combination, ...]
    exact: bool


def tangles(attempt: Attempt, found: Uncertainty) -> list[Tangle]:
    return [*_exact(attempt, found), *_near(attempt, found)]


def _exact(attempt: Attempt, found: Uncertainty) -> list[Tangle]:
    """The reduced echelon form of the directions that are seen gives the sparsest combinations."""
    free, spread = np.flatnonzero(found.free), found.spread
    lost = ~spread.determines(np.eye(len(free)))
    if not lost.any():
        return []
    members, lengths = free[lost], spread.lengths[lost]
    blind = spread.blind[lost] * lengths[:, None]
    rows = _echelon(np.linalg.svd(blind.T)[2][blind.shape[1] :])
    # Parameters belong together if a combination holds both.
    groups: list[set[int]] = []
    for own in [*(set(members[row != 0].tolist()) for row in rows), *({j} for j in members.tolist())]:
        groups = [*(g for g in groups if not g & own), own.union(*(g for g in groups if g & own))]
    result = []
    for group in sorted(groups, key=min):
        gradients = np.zeros((len(rows), len(attempt.x)))
        gradients[:, members] = (
            rows * lengths / attempt.objective.problem.space.slopes(attempt.state.parameters)[members]
        )
        own_rows = [gradient for gradient in gradients if gradient[list(group)].any()]
        named = tuple(_named(attempt, found, gradient, len(own_rows) == 1) for gradient in own_rows)
        result.append(Tangle(tuple(sorted(group)), named, True))
    return result


def _echelon(rows: Array) -> Array:
    rows, done = rows.copy(), 0
    for column in range(rows.shape[1]):
        if done < len(rows) and np.abs(rows[done:, column]).max() > _NIL:
            pivot = done + int(np.abs(rows[done:, column]).argmax())
            rows[[done, pivot]] = rows[[pivot, done]]
            rows[done] /= rows[done, column]
            rows -= np.outer(rows[:, column] * (np.arange(len(rows)) != done), rows[done])
            done += 1
    return np.where(np.abs(rows) > _NIL, rows, 0.0)


def _named(attempt: Attempt, found: Uncertainty, gradient: Array, alone: bool) -> Combination:
    """A sum or a product with this gradient by the parameters, whichever stays true further away."""
    p = attempt.state.parameters
    forms = [_combination(p, gradient)]
    if p[gradient != 0].all():
        forms.append(_combination(p, gradient * p, gradient != 0))
    level = 4 * attempt.at.cost_error + 1e-4 * attempt.at.variance

    def flaws(form: Combination) -> tuple[float, float]:
        return max(_rise_at(attempt, _moved_along(p, form)), level) if alone else 0.0, _untidiness(form)

    form = min(forms, key=flaws)
    own = _gradient(attempt, form)
    exact = gradient * attempt.objective.problem.space.slopes(p)
    first = int(np.flatnonzero(gradient)[0])
    return form._replace(error=float(found.errors_of(exact[None] * own[first] / exact[first])[0]))


def _untidiness(form: Combination) -> float:
    used = form.coefficients[form.coefficients != 0]
    return float(np.abs(np.log(np.abs(used))).sum() + 10 * (2 * used != np.round(2 * used)).sum())


def _combination(p: Array, coefficients: Array, factors: NDArray[np.bool_] | None = None) -> Combination:
    """Scaled so that its first factor, or else its first term, has a coefficient of 1, or 2 beside a root."""
    factors = np.zeros(len(p), dtype=bool) if factors is None else factors
    coefficients = coefficients / coefficients[np.flatnonzero(factors if factors.any() else coefficients)[0]]
    if factors.any() and np.allclose(np.abs(coefficients[factors]).min(), 0.5, rtol=1e-3):
        coefficients = 2 * coefficients
    halves = np.round(2 * coefficients) / 2
    coefficients = np.where(np.abs(coefficients - halves) < 1e-3 * np.abs(halves), halves, coefficients)
    total = coefficients[~factors] @ p[~factors]
    value = np.prod(p[factors] ** coefficients[factors]) * np.exp(total) if factors.any() else total
    return Combination(coefficients, factors, float(value), math.nan)


def _gradient(attempt: Attempt, form: Combination) -> Array:
    """By x."""
    p = attempt.state.parameters
    by_parameter = form.coefficients / np.where(form.factors, p, 1.0)
    size = form.value if form.factors.any() else 1.0
    return size * by_parameter * attempt.objective.problem.space.slopes(p)


def _moved_along(p: Array, form: Combination) -> Array:
    """Parameters some way off, for which the combination has the same value. NaN if there are none."""
    first, *others = np.flatnonzero(form.coefficients)
    if not others or not math.isfinite(form.value):
        return p * np.nan
    # In the logarithms of the factors, and the other parameters themselves, the combination is linear.
    step = np.zeros(len(p))
    step[first], step[others] = 1, -form.coefficients[first] / form.coefficients[others] / len(others)
    step *= _PROBE * np.min(np.where(form.factors, 1.0, np.abs(p))[step != 0] / np.abs(step[step != 0]))
    return np.where(form.factors, p * np.exp(step * form.factors), p + step)


def _rise_at(attempt: Attempt, p: Array, refitted: NDArray[np.bool_] | None = None) -> float:
    """In the cost, at these parameters, less what the `refitted` ones could win back."""
    with suppress(SolverError):
        if np.isfinite(p).all():
            at = attempt.objective(attempt.objective.problem.space.x(p), attempt.at)
            regained = 0.0
            if refitted is not None and refitted.any():
                regained = float(np.sum((at.residuals @ np.linalg.qr(at.jacobian[:, refitted])[0]) ** 2))
            return abs(at.cost - regained - attempt.at.cost)
    return math.inf


def _near(attempt: Attempt, found: Uncertainty) -> list[Tangle]:
    """Closely correlated pairs of which one is poorly known; the most telling first, each parameter once."""
    p, correlations = attempt.state.parameters, found.correlations
    errors = found.errors * np.abs(attempt.objective.problem.space.slopes(p))
    poor = found.reach * errors > _POORLY_KNOWN * np.abs(p)
    candidates = []
    for i, j in itertools.combinations(range(len(p)), 2):
        if abs(correlations[i, j]) > _CLOSE and (poor[i] or poor[j]):
            gradient = np.zeros(len(p))
            gradient[[i, j]] = 1 / errors[i], -np.sign(correlations[i, j]) / errors[j]
            form, tidy = _sharpest(attempt, found, gradient)
            share = form.error / abs(form.value) if form.value else math.inf
            if (poor[i] and poor[j]) or _SHARPER * share < max(errors[i] / abs(p[i]), errors[j] / abs(p[j])):
                candidates.append(((not tidy, share), Tangle((i, j), (form,), False)))
    chosen: list[Tangle] = []
    for _, tangle in sorted(candidates, key=lambda candidate: candidate[0]):
        if not any(set(tangle.members) & set(other.members) for other in chosen):
            chosen.append(tangle)
    return chosen


def _sharpest(attempt: Attempt, found: Uncertainty, gradient: Array) -> tuple[Combination, bool]:
    """A plain sum, difference, product or ratio if one is nearly as sharp as any combination, and says so.
    Otherwise the weighted sum, product of powers or Arrhenius form that follows the valley furthest.
    """

    def with_error(form: Combination) -> Combination:
        return form._replace(error=float(found.errors_of(_gradient(attempt, form)[None])[0]))

    def blur(form: Combination) -> float:
        """The error, in units of that which the first member would cause alone."""
        first = int(np.flatnonzero(form.coefficients)[0])
        return with_error(form).error / abs(_gradient(attempt, form)[first])

    p, members = attempt.state.parameters, gradient != 0
    forms, plain = [_combination(p, gradient)], [_combination(p, np.sign(gradient))]
    if p[members].all():
        plain.append(_combination(p, np.sign(gradient * p), members))
        for factors in (members, *np.diag(members)[members]):
            if (p[factors] > 0).all():
                forms.append(_combination(p, gradient * np.where(factors, p, 1.0), factors))
    tidy = min(plain, key=blur)
    if blur(tidy) <= _TIDY_PRICE * blur(forms[0]):
        return with_error(tidy), True
    best = min(forms, key=lambda form: _rise_at(attempt, _moved_along(p, form), found.free & ~members))
    rounded = np.array([float(f"{coefficient:.3G}") for coefficient in best.coefficients])
    return with_error(_combination(p, rounded, best.factors)), False
