"""Naming what the data do determine, when they cannot separate some parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.model.fitting.objective import Attempt
from qlest.model.fitting.uncertainty import Uncertainty
from qlest.numerics.arrays import Array

_CLOSE = 0.98  # correlation
_POORLY_KNOWN = 0.5  # half the interval, over the estimate
_SHARPER = 4  # how many times better a combination must be known than its parts
_TIDY_PRICE = 2  # whole coefficients are preferred to the best ones, up to this factor in the error
_NIL = 1e-4  # of a coefficient, when each parameter is in units of its influence
_PROBE = 0.2  # the relative change that tests a combination


class Combination(NamedTuple):
    """The sum of coefficient * parameter or, if `product`, the product of parameter ^ coefficient."""

    coefficients: Array
    product: bool
    value: float
    error: float

    def formula(self, names: Sequence[str]) -> str:
        text = ""
        for name, coefficient in zip(names, self.coefficients.tolist(), strict=True):
            size = f"{abs(coefficient):.3G}"
            if coefficient and self.product:
                text += ("*" if coefficient > 0 else "/") + name + ("" if size == "1" else f"^{size}")
            elif coefficient:
                text += (" + " if coefficient > 0 else " - ") + ("" if size == "1" else f"{size}*") + name
        return text.removeprefix("*").removeprefix(" + ")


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
    forms = [_combination(attempt, gradient, False)]
    if p[gradient != 0].all():
        forms.append(_combination(attempt, gradient * p, True))
    level = 4 * attempt.at.blur + 1e-4 * attempt.at.variance
    form = min(forms, key=lambda each: (alone and max(_rise_along(attempt, each), level), _untidiness(each)))
    own = _gradient(attempt, form)
    exact = gradient * attempt.objective.problem.space.slopes(p)
    first = int(np.flatnonzero(gradient)[0])
    return form._replace(error=float(found.errors_of(exact[None] * own[first] / exact[first])[0]))


def _untidiness(form: Combination) -> float:
    used = form.coefficients[form.coefficients != 0]
    return float(np.abs(np.log(np.abs(used))).sum() + 10 * (2 * used != np.round(2 * used)).sum())


def _combination(attempt: Attempt, coefficients: Array, product: bool) -> Combination:
    coefficients = coefficients / coefficients[np.flatnonzero(coefficients)[0]]
    if product and np.allclose(np.abs(coefficients[coefficients != 0]).min(), 0.5, rtol=1e-3):
        coefficients = 2 * coefficients
    halves = np.round(2 * coefficients) / 2
    coefficients = np.where(np.abs(coefficients - halves) < 1e-3 * np.abs(halves), halves, coefficients)
    p = attempt.state.parameters
    value = np.prod(p**coefficients) if product else coefficients @ p
    return Combination(coefficients, product, float(value), math.nan)


def _gradient(attempt: Attempt, form: Combination) -> Array:
    """By x."""
    p = attempt.state.parameters
    by_parameter = form.coefficients * (form.value / np.where(p != 0, p, 1.0) if form.product else 1.0)
    return by_parameter * attempt.objective.problem.space.slopes(p)


def _rise_along(attempt: Attempt, form: Combination) -> float:
    """How much the cost rises when the parameters move, but the combination keeps its value."""
    space, p = attempt.objective.problem.space, attempt.state.parameters.copy()
    first, *others = np.flatnonzero(form.coefficients)
    if not others or not math.isfinite(form.value):
        return math.inf
    shares = form.coefficients[first] / form.coefficients[others] / len(others)
    if form.product:
        p[first], p[others] = p[first] * (1 + _PROBE), p[others] * (1 + _PROBE) ** -shares
    else:
        change = _PROBE * min(abs(p[first]), np.abs(p[others] / shares).min())
        p[first], p[others] = p[first] + change, p[others] - change * shares
    with suppress(SolverError):
        return abs(attempt.objective(space.x(p), attempt.at).cost - attempt.at.cost)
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
            if _SHARPER * form.error / abs(form.value) < max(errors[i] / abs(p[i]), errors[j] / abs(p[j])):
                candidates.append(((not tidy, form.error / abs(form.value)), Tangle((i, j), (form,), False)))
    chosen: list[Tangle] = []
    for _, tangle in sorted(candidates, key=lambda candidate: candidate[0]):
        if not any(set(tangle.members) & set(other.members) for other in chosen):
            chosen.append(tangle)
    return chosen


def _sharpest(attempt: Attempt, found: Uncertainty, gradient: Array) -> tuple[Combination, bool]:
    """A plain sum, difference, product or ratio if one is nearly as sharp as the best weighted sum."""

    def with_error(form: Combination) -> Combination:
        return form._replace(error=float(found.errors_of(_gradient(attempt, form)[None])[0]))

    def blur(form: Combination) -> float:
        """The error, in units of that which the first member would cause alone."""
        first = int(np.flatnonzero(form.coefficients)[0])
        return form.error / abs(_gradient(attempt, form)[first])

    p = attempt.state.parameters
    best = with_error(_combination(attempt, gradient, False))
    plain = [with_error(_combination(attempt, np.sign(gradient), False))]
    if p[gradient != 0].all():
        plain.append(with_error(_combination(attempt, np.sign(gradient * p), True)))
    tidy = min(plain, key=blur)
    if blur(tidy) <= _TIDY_PRICE * blur(best):
        return tidy, True
    rounded = np.array([float(f"{coefficient:.3G}") for coefficient in best.coefficients])
    return with_error(_combination(attempt, rounded, False)), False
