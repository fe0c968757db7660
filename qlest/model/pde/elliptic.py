"""A PDE model as an elliptic problem: which equation and which condition on each side is whose.

An axis is 0 or 1, in the order of the domain. End 0 is the lower end, however the domain is written.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from qlest.errors import DeckError, Place
from qlest.formula.compiler import for_arrays
from qlest.formula.derivative import derivative
from qlest.formula.parser import Source
from qlest.formula.tree import Expr, symbol, symbols
from qlest.model.pde.evolution import matched
from qlest.model.pde.fields import Fields
from qlest.model.pde.reader import FAR, Condition, PdeModel
from qlest.model.pde.structure import is_undefined_at, leading_term
from qlest.numerics.arrays import Array

_SHARES = np.linspace(0.013, 0.983, 23)  # of an axis, clear of the round places where formulas switch


class Law(NamedTuple):
    """A residual. A condition's symbols are taken at end `near`, and those with FAR at the other."""

    residual: Expr
    source: Source
    near: int = 0


@dataclass(frozen=True, eq=False)
class Elliptic:
    """`equations[k]` is unknown k's, and `conditions[axis, end, k]` its condition on a side.

    On the `singular` sides, such as the axis of a cylinder, an equation cannot be evaluated.
    """

    model: PdeModel
    equations: tuple[Law, ...]
    conditions: Mapping[tuple[int, int, int], Law]
    singular: frozenset[tuple[int, int]]

    @property
    def fields(self) -> Fields:
        return self.model.fields

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self.fields.scope.domain)

    @property
    def spans(self) -> list[list[float]]:
        return _spans(self.fields)


def elliptic_problem(model: PdeModel, place: Place) -> Elliptic:
    """`place` is that of the conditions, for one that is missing."""
    fields = model.fields
    written = [Law(r, e.source) for r, e in zip(model.residuals, model.equations, strict=True)]
    for law in *written, *(Law(c.residual, c.source) for c in model.conditions):
        _check_form(fields, law)
    equations = _by_unknown(fields, written)
    conditions: dict[tuple[int, int, int], Law] = {}
    singular = set()
    for axis in 0, 1:
        seated = _seated(model, axis)
        for end, (k, law) in product((0, 1), enumerate(equations)):
            if _is_singular(fields, law, fields.unknowns[k], axis, end):
                singular.add((axis, end))
            conditions[axis, end, k] = seated.get((end, k)) or _symmetry(fields, law, k, axis, end, place)
    return Elliptic(model, equations, conditions, frozenset(singular))


def at_places(fields: Fields, expr: Expr, x: Any, y: Any) -> Array:
    """A formula of the two variables alone."""
    return for_arrays([expr], *fields.scope.domain)(x, y)[0]


def _spans(fields: Fields) -> list[list[float]]:
    return [sorted(ends) for ends in fields.scope.domain.values()]


def _check_form(fields: Fields, law: Law) -> None:
    expanded = fields.expanded(law.residual)
    if any(name in fields.terms for name in symbols(expanded)):
        cause = "a mean, an integral or a value from elsewhere cannot be part of an elliptic problem"
        raise law.source.error(cause, "Define it as a quantity of its own, to have it printed.")
    if any(len(by) > 2 for _, by in fields.held(expanded)):
        remedy = "Write a system of second order, such as w = u_xx + u_yy with w_xx + w_yy = 0."
        raise law.source.error("a derivative is of more than second order", remedy)


def _bend(fields: Fields, law: Law, unknown: str, *axes: int) -> Expr:
    """The coefficient of a derivative."""
    variables = list(fields.scope.domain)
    return derivative(fields.expanded(law.residual), fields.name(unknown, *(variables[a] for a in axes)))


def _by_unknown(fields: Fields, laws: Sequence[Law]) -> tuple[Law, ...]:
    x, y = fields.scope.domain
    choices = []
    for law in laws:
        held = fields.held(fields.expanded(law.residual))
        choices.append([name for name, by in held if by == (x, x) and (name, (y, y)) in held])
    owners = matched(choices)
    for owner, law in zip(owners, laws, strict=True):
        if owner is None:
            cause = f"the equation needs second derivatives in both {x} and {y}, of an unknown of its own"
            remedy = (
                f"`div` acts along one variable: write (k*u_{x})_{x} + (k*u_{y})_{y}. To march, use `pde`."
            )
            raise law.source.error(cause, remedy)
        _refuse_hyperbolic(fields, law, owner)
    return tuple(laws[owners.index(unknown)] for unknown in fields.unknowns)


def _refuse_hyperbolic(fields: Fields, law: Law, unknown: str) -> None:
    a, b, c = (_bend(fields, law, unknown, *axes) for axes in ((0, 0), (0, 1), (1, 1)))
    if fields.held(a, b, c):
        return
    x, y = (low + (high - low) * _SHARES for low, high in _spans(fields))
    if (at_places(fields, 4 * a * c - b * b, x[:, None], y) < 0).any():
        remedy = "Check the signs of the second derivatives. For a wave equation, use `pde`."
        raise law.source.error("the equation is not elliptic", remedy)


def _is_singular(fields: Fields, law: Law, unknown: str, axis: int, end: int) -> bool:
    variable, span = list(fields.scope.domain)[axis], _spans(fields)[axis]
    ratio = fields.expanded(law.residual) / _bend(fields, law, unknown, axis, axis)
    return is_undefined_at(ratio, variable, span[end])


def _seated(model: PdeModel, axis: int) -> dict[tuple[int, int], Law]:
    """The conditions across one axis, by end and unknown."""
    fields = model.fields
    variable, (start, stop) = list(fields.scope.domain.items())[axis]
    given = [condition for condition in model.conditions if condition.variable == variable]
    for condition in list(given):
        if (name := condition.periodic) in fields.unknowns:
            slope = fields.name(str(name), variable)
            if not any(slope in symbols(c.residual) or slope + FAR in symbols(c.residual) for c in given):
                given.append(condition._replace(residual=symbol(slope) - symbol(slope + FAR)))

    def held(condition: Condition) -> list[tuple[bool, int]]:
        """Whether it lacks the slope, and the unknown, for each that it holds; slopes first."""
        split = [fields.split(name.removesuffix(FAR)) for name in symbols(condition.residual)]
        return sorted((variable not in by, fields.unknowns.index(name)) for name, by in filter(None, split))

    def seats(condition: Condition) -> list[tuple[int, int]]:
        ends = (0, 1) if condition.end is None else (condition.end ^ (stop < start),)
        # A condition on one unknown can stand in for another's, as no slip does for the vorticity.
        unknowns = [*(k for _, k in held(condition)), *range(len(fields.unknowns))]
        return [(end, k) for k in unknowns for end in ends]

    given.sort(key=lambda condition: (condition.end is None, held(condition)[0][0], len(held(condition))))
    seated = {}
    for condition, seat in zip(given, matched([seats(c) for c in given]), strict=True):
        if seat is None:
            remedy = "Give one for each unknown. For a side in two parts, choose between them with `if`."
            raise condition.source.error("this side has too many conditions", remedy)
        seated[seat] = Law(condition.residual, condition.source, (condition.end or 0) ^ (stop < start))
    return seated


def _symmetry(fields: Fields, law: Law, k: int, axis: int, end: int, place: Place) -> Law:
    """No slope, on a side without a condition. Only a centre, where u_r/r is in the equation, may be one."""
    unknown, variable, span = fields.unknowns[k], list(fields.scope.domain)[axis], _spans(fields)[axis]
    ratio = (1 - 2 * end) * _bend(fields, law, unknown, axis) / _bend(fields, law, unknown, axis, axis)
    pull, slope = leading_term(ratio, variable, span, end), fields.name(unknown, variable)
    # Below 1/r there is a second bounded solution, and only a condition can choose.
    weak = pull.power == -1 and not pull.others and pull.factor < 0.99
    if pull.power <= -1 and pull.factor > 0 and not weak:
        return Law(symbol(slope), law.source, end)
    at = ", ".join(f"{span[end]:.10g}" if v == variable else v for v in fields.scope.domain)
    cause = f"`{unknown}` has no condition at {variable} = {span[end]:.10g}"
    raise DeckError(cause, f"Add one such as {unknown}({at}) = 0 or {slope}({at}) = 0.", place)
