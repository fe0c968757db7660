"""Printed quantities from the profiles on an even grid: straight lines between nodes, central differences
for slopes, and the trapezoidal rule for totals.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from qlest.errors import DeckError
from qlest.formula.compiler import for_arrays
from qlest.formula.tree import Expr, symbols
from qlest.numerics.arrays import Array
from qlest.solvers.textbook.schemes.stencil import USE_DEFAULT, Explicit


def check_quantities(form: Explicit, exprs: Mapping[str, Expr]) -> None:
    """Raises DeckError for one that a profile alone cannot give."""
    problem, fields = form.problem, form.problem.fields
    for name, expr in exprs.items():
        parts = [fields.expanded(part) for part in fields.reached([expr])]
        terms = [fields.terms[s] for s in symbols(*parts) if s in fields.terms]
        if any(term.variable == problem.time for term in terms) or any(
            by.count(problem.time) >= problem.orders[unknown] for unknown, by in fields.held(*parts)
        ):
            cause = f"a named scheme cannot print `{name}`, which holds a rate or a value at another time"
            raise DeckError(cause, USE_DEFAULT, problem.source(fields.unknowns[0]).place)


def read(form: Explicit, x: Array, times: Array, profiles: Array, expr: Expr, points: Array) -> Array:
    """Shaped (times, points). `profiles` are shaped (times, nodes, states)."""
    problem, fields = form.problem, form.problem.fields
    expr = fields.expanded(expr)
    names, held = [name for name in symbols(expr) if name not in fields.scope.domain], []
    for name in names:
        if (term := fields.terms.get(name)) is None:
            held.append(_between(x, _profile(form, x, profiles, name), points))
        elif term.kind == "value":
            held.append(read(form, x, times, profiles, term.argument, np.array([term.at])))
        else:
            weights = np.diff(np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]] ** (term.power + 1)) / (term.power + 1)
            weights /= weights.sum() if term.kind == "mean" else 1
            held.append(read(form, x, times, profiles, term.argument, x) @ weights[:, None])
    return for_arrays([expr], problem.time, problem.space, *names)(times[:, None], points, *held)[0]


def _profile(form: Explicit, x: Array, profiles: Array, name: str) -> Array:
    problem, step = form.problem, x[1] - x[0]
    unknown, by = problem.fields.split(name) or ("", ())
    state = problem.fields.name(unknown, *(v for v in by if v == problem.time))
    values = profiles[:, :, form.states.index(state)]
    for _ in range(by.count(problem.space)):
        slopes = np.gradient(values, step, axis=1, edge_order=2)
        if form.boundaries.periodic:
            slopes[:, 0] = slopes[:, -1] = (values[:, 1] - values[:, -2]) / (2 * step)
        values = slopes
    return values


def _between(x: Array, values: Array, points: Array) -> Array:
    places = np.round(np.interp(points, x, np.arange(len(x))), 10)
    below, above = np.floor(places).astype(int), np.ceil(places).astype(int)
    return values[:, below] + (places - below) * (values[:, above] - values[:, below])
