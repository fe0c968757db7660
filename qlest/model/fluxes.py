"""Derivatives of things that jump.

Expanding (k*T')' by the product rule loses the jump of k, and with it the condition that the flux
k*T' is the same on both sides. Such a bracket becomes an unknown of its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import count, pairwise

import numpy as np

from qlest.formula.compiler import for_point
from qlest.formula.derivative import sparse_jacobian
from qlest.formula.functions import Lookup
from qlest.formula.tree import COMPARISONS, ZERO, Expr, node, rewrite, symbol, symbols, walk
from qlest.model.breakpoints import breakpoints
from qlest.model.notation import written_names
from qlest.model.scope import Scope
from qlest.numerics.arrays import Array

JUMP_REMEDY = (
    "Make it an unknown of its own: for (V*C)' = r, write m' = r and C = m/V. For layers with a partition "
    "coefficient K, write (D*K*u')' and c = K*u."
)
_BESIDE, _JUMP = 1e-10, 1e-5  # relative: how far from a switch to look, and what change there is a jump
_MOST_SWITCHES = 50  # that are looked at


def with_fluxes(
    sides: Sequence[Expr], definitions: Mapping[str, Expr], scope: Scope
) -> tuple[list[Expr], dict[Expr, str]]:
    """The parsed formulas with a name for each differentiated bracket that holds a derivative and a
    switch; and those brackets with their names.
    """
    taken = {*definitions, *(base for base, _ in written_names(*sides))}
    names = (
        name for i in count(1) if (name := f"flux{i if i > 1 else ''}") not in taken and name not in scope
    )
    fluxes: dict[Expr, str] = {}

    def named(old: Expr, args: list[Expr]) -> Expr:
        if old.op == "prime" and _is_flux(args[0], definitions, scope):
            return symbol(fluxes.setdefault(args[0], fluxes.get(args[0]) or next(names)) + "'")
        return node(old.op, *args, value=old.value)

    return rewrite(sides, named), fluxes


def _is_flux(bracket: Expr, definitions: Mapping[str, Expr], scope: Scope) -> bool:
    parts = [bracket]
    seen: set[str] = set()
    for part in parts:  # grows as definitions are followed
        fresh = {base for base, _ in written_names(part) if base in definitions} - seen
        seen |= fresh
        parts += [definitions[name] for name in fresh]
    used = written_names(*parts)
    switches = any(expr.op == "if" for expr in walk(parts)) or any(
        base == "sign" or (base in scope.inputs and _steps(scope.inputs[base])) for base, _ in used
    )
    return switches and any(order and base not in scope and base not in seen for base, order in used)


def _steps(table: Lookup) -> bool:
    return any(x0 == x1 and y0 != y1 for (x0, y0), (x1, y1) in pairwise(zip(table.x, table.y, strict=True)))


def has_jump(expr: Expr, scope: Scope) -> bool:
    """Whether a resolved formula is seen to differ between the two sides of one of its switches."""
    parts = walk([expr])
    if not any(e.op in ("if", "sign", "slope") or (e.op == "lookup" and _steps(e.value)) for e in parts):
        return False
    names = symbols(expr)
    value = for_point([expr], names)
    for point, j, size in _points_on_switches(expr, names, scope):
        move = size * np.eye(len(names))[j]
        below, above, *far = (value(point + share * move)[0] for share in (-_BESIDE, _BESIDE, -0.01, 0.01))
        if abs(above - below) > _JUMP * np.nanmax(np.abs([below, above, *far])):
            return True
    return False


def _points_on_switches(expr: Expr, names: list[str], scope: Scope) -> Iterator[tuple[Array, int, float]]:
    """Values of the names on a switch, with the one that crosses it and its size."""
    ((variable, span),) = scope.domain.items()
    anywhere = 1 + np.sin(np.arange(1.0, len(names) + 1)) / 3
    if variable in names:
        anywhere[names.index(variable)] = span[0] + 0.4321 * (span[1] - span[0])
        for t in breakpoints([expr], variable, span).switches[:_MOST_SWITCHES]:
            here = np.where(np.array(names) == variable, t, anywhere)
            yield here, names.index(variable), max(abs(span[1] - span[0]), 1e-4 * abs(t))
    for switch in [e for e in walk([expr]) if e.op in (*COMPARISONS, "sign")][:_MOST_SWITCHES]:
        surface = switch.args[0] - (*switch.args, ZERO)[1]
        for (_, j), slope in sparse_jacobian([surface], names).items():
            if slope.op == "number" and names[j] != variable and names[j] not in scope:
                here = anywhere.copy()
                here[j] -= for_point([surface], names)(anywhere)[0] / slope.value
                yield here, j, abs(here[j]) or 1.0
