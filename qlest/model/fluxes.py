"""Derivatives of things that jump.

Expanding (k*T')' by the product rule loses the jump of k, and with it the condition that the flux
k*T' is the same on both sides. Such a bracket becomes an unknown of its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import count, pairwise

import numpy as np

from qlest.formula.compiler import for_arrays, for_point
from qlest.formula.functions import Lookup
from qlest.formula.identity import generic_values
from qlest.formula.switches import Switch, jumps
from qlest.formula.tree import COMPARISONS, ZERO, Expr, call, node, number, rewrite, symbol, symbols, walk
from qlest.model.breakpoints import breakpoints
from qlest.model.elimination import nonlinear_in, solve_linear
from qlest.model.notation import written_names
from qlest.model.scope import Scope
from qlest.numerics.arrays import Array
from qlest.numerics.crossings import passages

JUMP_REMEDY = (
    "Make it an unknown of its own: for (V*C)' = r, write m' = r and C = m/V. For layers with a partition "
    "coefficient K, write (D*K*u')' and c = K*u."
)
_BESIDE, _JUMP = 1e-10, 1e-5  # relative: how far from a switch to look, and what change there is a jump
_MOST_SWITCHES = 50  # that are looked at
_DECADES = np.logspace(-30, 30, 1201)  # among which those of an unknown are looked for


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
    """Whether the two sides of one of its switches are different formulas on the switch itself."""
    (expr,) = rewrite([expr], lambda old, _: symbol(f"~{id(old)}") if old.op == "integral" else None)
    # The derivative of a power guards against 0/0 by an equality, which has no two sides.
    found = [switch for switch in jumps([expr]) if switch.node.op not in ("==", "!=")]
    alone = {names[0] for switch in found if len(names := symbols(switch.argument)) == 1}
    if any(_jumps_along(expr, name, found, scope) for name in alone - set(scope.parameters)):
        return True
    moving = [
        s for s in found if len(names := symbols(s.argument)) > 1 and not set(names) <= set(scope.parameters)
    ]
    return any(_jumps_across(expr, switch, found) for switch in moving)


def _jumps_along(expr: Expr, name: str, found: Sequence[Switch], scope: Scope) -> bool:
    """At the switches that this name alone decides."""
    own = list(dict.fromkeys(switch.node for switch in found if symbols(switch.argument) == [name]))
    decide = for_point(own, name)
    if (span := scope.domain.get(name)) and not scope.is_infinite:
        points, length = breakpoints(own, name, span).switches, abs(span[1] - span[0])
    else:
        if any(each.op == "floor" for each in own):
            return True
        points, length = np.concatenate([_passages(s, name) for s in found if s.node in own]), 0.0
    for point in points[:_MOST_SWITCHES].tolist():
        size = max(length, 1e-4 * abs(point)) if length else abs(point) or 1.0

        def side(share: float, at: float, point: float = point, size: float = size) -> Expr:
            sides = dict(zip([*own, symbol(name)], [*decide(point + share * size), at], strict=True))
            return rewrite([expr], lambda old, _: number(sides[old]) if old in sides else None)[0]

        near = [side(share, point) for share in (-_BESIDE, _BESIDE)]
        if _differ(near, [side(share, point + share * size) for share in (-0.01, 0.01)]):
            return True
    return False


def _passages(switch: Switch, name: str) -> Array:
    grid = np.concatenate([-_DECADES[::-1], [0.0], _DECADES])
    argument = for_arrays([switch.argument], name)
    points = passages(lambda x: argument(x)[0], grid, np.array(switch.levels), _MOST_SWITCHES)
    return np.empty(0) if points is None else points


def _jumps_across(expr: Expr, switch: Switch, found: Sequence[Switch]) -> bool:
    """A switch in several names. The surface is solved for one, or else one side stands for the other."""
    surface, (left, right) = switch.argument, (*switch.node.args, ZERO)[:2]
    if switch.node.op not in (*COMPARISONS, "sign"):
        return True
    equal = {right: left} if left.op == "number" else {left: right}
    for name in symbols(surface):
        if not nonlinear_in(surface, [name]) and (solved := solve_linear([surface], [name])):
            equal = {symbol(name): solved[0][0]}
            break
    signs = {
        s.node: 1 if s.argument is surface else -1 for s in found if s.argument in (surface, right - left)
    }

    def side(sign: int) -> Expr:
        def on_it(old: Expr, args: list[Expr]) -> Expr | None:
            if old in signs:
                return number(sign * signs[old]) if old.op == "sign" else call(old.op, sign * signs[old], 0)
            return equal.get(old)

        return rewrite([expr], on_it)[0]

    return _differ([side(-1), side(1)], ())


def _differ(sides: Sequence[Expr], further: Sequence[Expr]) -> bool:
    below, above, *others = generic_values([*sides, *further])
    return abs(above - below) > _JUMP * max(map(abs, (below, above, *others)))
