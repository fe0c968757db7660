"""Naming what the data do determine, when they cannot separate some parameters.

Only a simple sum, product or ratio is named. Any other combination would hold near the estimates alone, in
the deck's units alone, and so tell the reader less than the list of its parameters does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.estimation.objective import Attempt
from qlest.estimation.problem import Problem
from qlest.estimation.uncertainty import Uncertainty
from qlest.formula.derivative import jacobian
from qlest.formula.tree import ZERO, symbols, walk
from qlest.numerics.arrays import Array
from qlest.numerics.arrow import triangle

_CLOSE = 0.98  # correlation
_POORLY_KNOWN = 0.5  # half the interval, over the estimate
_SHARPER = 4  # how many times better a combination must be known than its parts
_TIDY_PRICE = 2  # a simple combination stands for the sharpest one, up to this factor in the error
_NIL = 1e-4  # of a coefficient, when each parameter is in units of its influence
_PROBE = 0.2  # the relative change that tests a combination
_SIMPLE = np.array([1, 2, 3, 4])  # the sizes of the coefficients and powers that are named
_MOST_NAMED = 6  # parameters in one combination
_MOST_SORTED_OUT = 60  # among more undetermined parameters than this, no combination is looked for
MOST_TANGLES = 12


class Combination(NamedTuple):
    """The sum of coefficient * parameter, or the product of each parameter to its coefficient."""

    coefficients: Array
    is_product: bool
    value: float
    error: float = math.nan

    def formula(self, names: Sequence[str]) -> str:
        text = ""
        for j in np.flatnonzero(self.coefficients).tolist():
            size, is_positive = f"{abs(self.coefficients[j]):G}", self.coefficients[j] > 0
            if self.is_product:
                text += ("*" if is_positive else "/") + names[j] + f"^{size}" * (size != "1")
            else:
                text += (" + " if is_positive else " - ") + f"{size}*" * (size != "1") + names[j]
        return text.lstrip("*+ ")


class Tangle(NamedTuple):
    """Parameters that the data cannot separate: not at all if `exact`, and otherwise hardly. They fix `rank`
    combinations of them, of which the simple ones are named.
    """

    members: tuple[int, ...]
    rank: int
    combinations: tuple[Combination, ...]
    exact: bool


def tangles(attempt: Attempt, found: Uncertainty) -> list[Tangle]:
    """The exact ones, and then the most telling of the others."""
    return [*_exact(attempt, found), *_near(attempt, found)]


def _exact(attempt: Attempt, found: Uncertainty) -> list[Tangle]:
    """The reduced echelon form of the directions that are seen gives the sparsest combinations."""
    members = np.flatnonzero(found.free & ~found.is_determined)
    if not 0 < len(members) <= _MOST_SORTED_OUT:
        rank = len(members) - (int(found.free.sum()) - found.spread.rank)
        return [Tangle(tuple(members.tolist()), rank, (), True)] if len(members) else []
    lengths = found.spread.lengths[~found.is_determined[found.free]]
    units = (members[:, None] == np.flatnonzero(found.free)) * lengths[:, None]
    blind, singular, _ = np.linalg.svd(triangle(found.spread.parts(units)[1].T).T)
    rows = _echelon(blind.T[int((singular > _NIL).sum()) :])
    gradients = np.zeros((len(rows), len(attempt.x)))
    gradients[:, members] = rows * lengths / _slopes(attempt)[members]
    # Parameters belong together if a combination holds both.
    groups: list[set[int]] = []
    for own in [*(set(members[row != 0].tolist()) for row in rows), *({j} for j in members.tolist())]:
        groups = [*(g for g in groups if not g & own), own.union(*(g for g in groups if g & own))]
    result = []
    for number, group in enumerate(sorted(groups, key=min)):
        own_rows = [gradient for gradient in gradients if gradient[list(group)].any()]
        is_tested = len(own_rows) == 1 and number < MOST_TANGLES
        named = (_named(attempt, found, gradient, is_tested) for gradient in own_rows)
        result.append(Tangle(tuple(sorted(group)), len(own_rows), tuple(filter(None, named)), True))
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


def _slopes(attempt: Attempt) -> Array:
    return attempt.objective.problem.space.slopes(attempt.state.parameters)


def _named(attempt: Attempt, found: Uncertainty, gradient: Array, is_tested: bool) -> Combination | None:
    """A simple sum or product with this gradient by the parameters. If `is_tested`, it must stay true
    some way off.
    """
    p = attempt.state.parameters
    forms = [_simple(p, gradient, False), _simple(p, gradient * p, True) if p[gradient != 0].all() else None]
    level = 4 * attempt.at.cost_error + 1e-2 * attempt.at.variance
    for form in sorted(filter(None, forms), key=lambda form: np.abs(form.coefficients).max()):
        if not is_tested or _rise_at(attempt, _moved_along(p, form)) <= level:
            # The rounded coefficients may point a little off what is determined; the gradient does not.
            first, exact = np.flatnonzero(gradient)[0], gradient * _slopes(attempt)
            return form._replace(error=found.error_of(exact * _gradient(attempt, form)[first] / exact[first]))
    return None


def _simple(p: Array, coefficients: Array, is_product: bool) -> Combination | None:
    """Scaled so that its smallest coefficient has a size of 1, and its first is positive."""
    used = np.flatnonzero(coefficients)
    own = coefficients[used] / np.abs(coefficients[used]).min() * np.sign(coefficients[used[0]])
    nearest = _SIMPLE[np.abs(np.abs(own)[:, None] - _SIMPLE).argmin(axis=1)] * np.sign(own)
    if len(used) > _MOST_NAMED or not np.allclose(own, nearest, rtol=1e-3, atol=0):
        return None
    tidy = np.zeros(len(p))
    tidy[used] = nearest
    return Combination(
        tidy, is_product, float(np.prod(p[used] ** nearest) if is_product else nearest @ p[used])
    )


def _gradient(attempt: Attempt, form: Combination) -> Array:
    """By x."""
    p = np.where(form.coefficients != 0, attempt.state.parameters, 1.0)
    return (form.value / p if form.is_product else 1.0) * form.coefficients * _slopes(attempt)


def _moved_along(p: Array, form: Combination) -> Array:
    """Parameters some way off, for which the combination has the same value."""
    first, *others = np.flatnonzero(form.coefficients)
    step = np.zeros(len(p))
    step[first], step[others] = 1, -form.coefficients[first] / form.coefficients[others] / len(others)
    if form.is_product:  # in the logarithms, it is a sum
        return p * np.exp(_PROBE * step / np.abs(step).max())
    moving = (step != 0) & (p != 0)
    return p + _PROBE * step * min(np.abs(p[moving] / step[moving]), default=1.0)


def _rise_at(attempt: Attempt, p: Array) -> float:
    """In the cost, at these parameters."""
    with suppress(SolverError):
        return abs(attempt.objective(attempt.objective.problem.space.x(p), attempt.at).cost - attempt.at.cost)
    return math.inf


def _near(attempt: Attempt, found: Uncertainty) -> list[Tangle]:
    """Closely correlated pairs of which one is poorly known; the most telling first, each parameter once."""
    p, (partners, correlations) = attempt.state.parameters, found.related
    shares = found.errors * np.abs(_slopes(attempt) / p)
    poor = found.reach * shares > _POORLY_KNOWN
    close = (np.abs(correlations) > _CLOSE) & (poor[:, None] | poor[partners])
    pairs = {
        (min(i, j), max(i, j)): correlations[i, k]
        for i, k in np.argwhere(close).tolist()
        if (j := int(partners[i, k])) != i
    }
    candidates = []
    for (i, j), correlation in sorted(pairs.items(), key=lambda pair: -abs(pair[1]))[: MOST_TANGLES**2]:
        form = _sharpest(attempt, found, i, j, correlation)
        share = min(shares[i], shares[j]) * math.sqrt(1 - correlation**2)  # of one, were the other known
        share = form.error / abs(form.value) if form and form.value else share
        if (poor[i] and poor[j]) or _SHARPER * share < max(shares[i], shares[j]):
            candidates.append(((not form, share), Tangle((i, j), 1, (form,) if form else (), False)))
    chosen: list[Tangle] = []
    for _, tangle in sorted(candidates, key=lambda candidate: candidate[0]):
        if not any(set(tangle.members) & set(other.members) for other in chosen):
            chosen.append(tangle)
    return chosen


def _sharpest(attempt: Attempt, found: Uncertainty, i: int, j: int, correlation: float) -> Combination | None:
    """The pair's sum, difference, product or ratio, if one is known nearly as well as any combination."""
    problem, p = attempt.objective.problem, attempt.state.parameters
    signs = np.zeros(len(p))
    signs[[i, j]] = 1, -np.sign(correlation)
    forms = [_simple(p, signs * np.sign(p), True) if p[i] and p[j] else None]
    forms += [_simple(p, signs, False)] if _are_added(problem, i, j) else []

    def relative_error(form: Combination) -> float:
        """The error, in units of that which the first member would cause alone."""
        return form.error / abs(_gradient(attempt, form)[i] * found.errors[i])

    known = [form._replace(error=found.error_of(_gradient(attempt, form))) for form in forms if form]
    best = min(known, key=relative_error, default=None)
    return (
        best if best and relative_error(best) <= _TIDY_PRICE * math.sqrt(2 * (1 - abs(correlation))) else None
    )


def _are_added(problem: Problem, i: int, j: int) -> bool:
    """Whether the model adds the two parameters, or terms that they multiply alike. Only then can they be
    in the same units, whatever their numbers suggest.
    """
    declared, formulas = problem.declared, problem.experiments[0].model.formulas
    names = [declared[k] for k in problem.declared_as[[i, j]]]
    sums = [expr for expr in walk(formulas) if expr.op in ("+", "-")]
    for one, other in jacobian(sums, names):
        if ZERO not in (one, other):
            factors, other_factors = set(symbols(one)), set(symbols(other))
            is_linear = not (factors | other_factors) & set(declared)
            if one in (other, -other) or (is_linear and factors & other_factors):
                return True
    return False
