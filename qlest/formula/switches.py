"""Where a formula is not smooth, or changes fast: the one analysis of its tree."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from qlest.formula.derivative import derivative
from qlest.formula.functions import Lookup
from qlest.formula.tree import COMPARISONS, ZERO, Expr, call, walk

_FRONTS = ("tanh", "atan", "erf", "erfc", "cosh")


class Switch(NamedTuple):
    """A `node` is not smooth where its `argument` passes one of the `levels`; None is every whole number.

    There it `jumps`, or else has a corner. A table can give one of each.
    """

    node: Expr
    argument: Expr
    levels: tuple[float, ...] | None
    jumps: bool

    def surfaces(self) -> list[Expr]:
        """Formulas that change sign just there."""
        if self.levels is None:
            return [call("sin", 3.141592653589793 * self.argument)]
        return [self.argument - level for level in self.levels]


def switches_of(node: Expr) -> list[Switch]:
    """Those of one node, without its arguments'."""
    if node.op in (*COMPARISONS, "sign", "abs", "min", "max"):
        difference = node.args[0] - (*node.args, ZERO)[1]
        return [Switch(node, difference, (0.0,), node.op not in ("abs", "min", "max"))]
    if node.op == "floor":
        return [Switch(node, node.args[0], None, True)]
    if node.op not in ("lookup", "slope"):
        return []
    steps, corners = _table_levels(node.value)
    if node.op == "slope":
        steps, corners = tuple(sorted(steps + corners)), ()
    return [Switch(node, node.args[0], levels, levels is steps) for levels in (steps, corners) if levels]


@lru_cache(maxsize=64)
def _table_levels(table: Lookup) -> tuple[tuple[float, ...], tuple[float, ...]]:
    counts = Counter(table.x)
    return tuple(x for x in counts if counts[x] > 1), tuple(x for x in counts if counts[x] == 1)


def switches(exprs: Iterable[Expr]) -> list[Switch]:
    """The jumps and corners of the formulas, inner ones first."""
    return [switch for node in walk(exprs) for switch in switches_of(node)]


def jumps(exprs: Iterable[Expr]) -> list[Switch]:
    """The switches at which a value may jump."""
    return [switch for switch in switches(exprs) if switch.jumps]


def centres_of(node: Expr, variable: str) -> list[Expr]:
    """Formulas that are zero at the middle of any smooth pulse or front that this node makes."""
    if node.op == "exp":
        return [derivative(node.args[0], variable)]
    if node.op == "^" and node.args[0].op in ("sin", "cos"):
        return [node.args[0], derivative(node.args[0], variable)]
    return [node.args[0]] if node.op in (*_FRONTS, "^") else []


def shoulders_of(pulse: Expr) -> Expr:
    """Zero on the flanks of an exp, cosh, min or max. They matter where a factor hides the centre of the
    pulse, as in x*exp(-x^2).
    """
    inner = pulse.args[0]
    if pulse.op in ("min", "max"):
        return inner - pulse.args[1]
    return inner + 1 if pulse.op == "exp" else inner * inner - 1
