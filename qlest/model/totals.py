"""The linear totals of its states that a system conserves, read from the terms of its rates."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from qlest.formula.tree import ONE, Expr, substitute, walk
from qlest.model.system import System
from qlest.numerics.arrays import Array

_Terms = dict[tuple[Expr, ...], float]  # each product, with its coefficient
_MOST_TERMS = 64  # a product that would expand into more is one term
_ROUNDING = 1e-10


def conserved_totals(system: System, parameters: Mapping[str, float]) -> Array:
    """A row L for each, with L y' = 0 everywhere. Each starts with a 1, where the others have 0."""
    terms: dict[Expr, _Terms] = {}
    rates = substitute(system.rates, parameters)
    for expr in walk(rates):
        terms[expr] = _expanded(expr, [terms[arg] for arg in expr.args])
    columns = {product: None for rate in rates for product in terms[rate]}
    stoichiometry = [[terms[rate].get(product, 0.0) for product in columns] for rate in rates]
    # Elimination from the last row up leaves each total in the row of its first state.
    matrix = np.hstack([np.reshape(stoichiometry, (len(rates), -1)), np.eye(len(rates))])
    totals = []
    for i in reversed(range(len(rates))):
        if matrix[i, : len(columns)].any():
            j = np.abs(matrix[i, : len(columns)]).argmax()
            rows = np.flatnonzero(matrix[:i, j])
            taken = np.outer(matrix[rows, j] / matrix[i, j], matrix[i])
            left = matrix[rows] - taken
            matrix[rows] = np.where(np.abs(left) > _ROUNDING * np.abs(taken), left, 0.0)
        else:
            totals.append(matrix[i, len(columns) :])
    return np.reshape(totals[::-1], (-1, len(rates)))


def _expanded(expr: Expr, args: list[_Terms]) -> _Terms:
    if expr.op == "number":
        return {(): expr.value} if expr.value else {}
    if expr.op == "neg":
        return {product: -share for product, share in args[0].items()}
    if expr.op in ("+", "-"):
        sign = 1 if expr.op == "+" else -1
        return args[0] | {
            product: args[0].get(product, 0) + sign * share for product, share in args[1].items()
        }
    if expr.op == "^" and expr.args[1].value == 2:
        return _product(expr, args[0], args[0])
    if expr.op == "/":
        divisor = expr.args[1]
        is_number = divisor.op == "number" and divisor.value
        return _product(expr, args[0], {(): 1 / divisor.value} if is_number else {(ONE / divisor,): 1.0})
    return _product(expr, *args) if expr.op == "*" else {(expr,): 1.0}


def _product(expr: Expr, left: _Terms, right: _Terms) -> _Terms:
    if min(len(left), len(right)) > 1 and len(left) * len(right) > _MOST_TERMS:
        return {(expr,): 1.0}
    found: _Terms = {}
    for a, share in left.items():
        for b, other in right.items():
            product = tuple(sorted(a + b, key=id))
            found[product] = found.get(product, 0) + share * other
    return found
