"""Solving equations that are linear in some of their symbols, as formulas."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qlest.formula.derivative import sparse_jacobian
from qlest.formula.identity import CANCELLED, generic_values
from qlest.formula.tree import COMPARISONS, ZERO, Expr, call, substitute, symbols, walk

_Row = dict[int, Expr]
_RIGHT = -1  # the column of the right-hand side


def nonlinear_in(residual: Expr, names: Sequence[str]) -> str | None:
    """One of the names in which the residual is not linear, if there is one."""
    wanted = set(names)
    present = [name for name in symbols(residual) if name in wanted]
    switches = [expr for expr in walk([residual]) if expr.op in (*COMPARISONS, "sign")]
    slopes = sparse_jacobian([residual], present).values()
    return next((name for name in symbols(*slopes, *switches) if name in wanted), None)


def solve_linear(residuals: Sequence[Expr], names: Sequence[str]) -> list[tuple[Expr, int]] | None:
    """For each name, its value where the residuals vanish and the equation that gave it. None if singular.

    Gaussian elimination, pivoting by `if` where the pivots are formulas: cos(t) is no pivot for all t.
    """
    rows: list[_Row] = [{_RIGHT: -rest} for rest in substitute(residuals, dict.fromkeys(names, ZERO))]
    for (i, j), slope in sparse_jacobian(residuals, names).items():
        rows[i][j] = slope
    holders: list[set[int]] = [set() for _ in names]
    for i, row in enumerate(rows):
        for j in row.keys() - {_RIGHT}:
            holders[j].add(i)
    pivots: dict[int, int] = {}
    # Short rows first: a row with one unknown needs no pivoting and fills nothing in.
    for column in sorted(range(len(names)), key=lambda j: min((len(rows[i]) for i in holders[j]), default=0)):
        used = set(pivots.values())
        candidates = sorted(
            (i for i in holders[column] - used if column in rows[i]), key=lambda i: (len(rows[i]), i)
        )
        if not candidates:
            return None
        pivot = pivots[column] = candidates[0]
        for other in candidates[1:]:
            rows[pivot], rows[other] = _eliminated(rows[pivot], rows[other], column)
            for i in pivot, other:
                for j in rows[i].keys() - {_RIGHT}:
                    holders[j].add(i)
    values: dict[int, Expr] = {}
    for column, i in reversed(pivots.items()):
        known = sum((slope * values[j] for j, slope in rows[i].items() if j not in (column, _RIGHT)), ZERO)
        values[column] = (rows[i].get(_RIGHT, ZERO) - known) / rows[i][column]
    return [(values[column], pivots[column]) for column in range(len(names))]


def independent_part(residuals: Sequence[Expr], names: Sequence[str]) -> tuple[list[int], list[int]]:
    """The rows and columns of a largest part of linear equations that is not singular identically."""
    entries = sparse_jacobian(residuals, names)
    matrix = np.zeros((len(residuals), len(names)))
    for place, value in zip(entries, generic_values(list(entries.values())), strict=True):
        matrix[place] = value
    rows, columns = [], []
    for i, row in enumerate(matrix):
        if row.any():
            j = int(np.abs(row).argmax())
            taken = np.outer(matrix[i + 1 :, j] / row[j], row)
            left = matrix[i + 1 :] - taken
            matrix[i + 1 :] = np.where(np.abs(left) > CANCELLED * np.abs(taken), left, 0.0)
            rows.append(i)
            columns.append(j)
    return rows, columns


def _eliminated(pivot: _Row, other: _Row, column: int) -> tuple[_Row, _Row]:
    """The row with the larger entry in the column, and the other with that entry removed."""
    columns = sorted(pivot.keys() | other.keys())
    if len(pivot.keys() - {_RIGHT}) > 1:
        keep = call(">=", call("abs", pivot[column]), call("abs", other[column]))
        pivot, other = (
            {j: call("if", keep, a.get(j, ZERO), b.get(j, ZERO)) for j in columns}
            for a, b in ((pivot, other), (other, pivot))
        )
    ratio = other[column] / pivot[column]
    reduced = {j: other.get(j, ZERO) - ratio * pivot.get(j, ZERO) for j in columns if j != column}
    return _without_zeros(pivot), _without_zeros(reduced)


def _without_zeros(row: _Row) -> _Row:
    return {j: entry for j, entry in row.items() if entry is not ZERO}
