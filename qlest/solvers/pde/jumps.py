"""Switches and roots, made fit for a mesh.

A switch that moves, such as if(u > 0, a, b), is replaced by the share of a cell in which it holds, so that
a front crosses the mesh smoothly and with an error of second order. Where the solution is flat, and at the
infinite slope of a root, the corner is rounded over the error that one time step may make. Both vanish as
the mesh is refined, so the error estimate includes them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from qlest.formula.derivative import derivative
from qlest.formula.tree import ONE, ZERO, Expr, call, number, rewrite, symbol, symbols, walk
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.fields import is_root, is_rough
from qlest.model.pde.transport import coefficient

TINY = 1e-140
STEP_TOLERANCE = "tolerance#"
_ROUNDING = 0.3  # of a step's error
_LOGIC = ("<", "<=", ">", ">=", "and", "or", "not")
_DEFINED_EVERYWHERE = ("+", "-", "*", "neg", "if", "abs", "min", "max", "exp", *_LOGIC)

# A formula of the model, on the mesh.
Mapped = Callable[[Expr], Expr]


class Span(NamedTuple):
    """A formula's values within `reach` of a `centre`. The share of them above zero is exact if `straight`;
    otherwise its two corners are rounded.
    """

    centre: Expr
    reach: Expr = ZERO
    straight: bool = False
    is_rounded: bool = True  # over the error of a step as well


Spread = Callable[[Expr], Span]


def size_of(state: str) -> str:
    """The symbol of the size that a state is expected to reach."""
    return f"size#{state}"


def clamped(root: Expr, args: list[Expr]) -> Expr:
    """Rounding and overshoot must not make u^1.5 undefined where u is zero."""
    return call(root.op, _positive_part(args[0]), *args[1:])


def _positive_part(base: Expr) -> Expr:
    return call("if", call(">", base, ZERO), base, ZERO)


def smoothed(problem: Evolution, old: Expr, args: list[Expr], mapped: Mapped, spread: Spread) -> Expr | None:
    """What takes the place of a node whose `args` are on the mesh already, if anything does. `spread` gives
    the values of a formula within a cell.
    """
    if is_root(old) and problem.fields.held(old.args[0]):
        power = args[1] if old.op == "^" else number(0.5)
        # Below zero, a rate turns round and so leads back; a diffusivity must not.
        base = _positive_part(args[0]) if old in _in_diffusivities(problem) else args[0]
        width = _uncertainty(problem, old.args[0], mapped)
        soft = base * base + width * width
        gentle = call("if", call("<", power, ZERO), soft ** (power / 2), base * soft ** ((power - 1) / 2))
        return call("if", call("<", power, ONE), gentle, clamped(old, args))
    if old.op not in ("if", "sign") or not _moves(problem, old.args[0]):
        return None
    if old.op == "sign":
        return _share(problem, call(">", old.args[0], ZERO), mapped, spread) - _share(
            problem, call("<", old.args[0], ZERO), mapped, spread
        )
    if not _can_blend(problem, old):
        return None
    return args[2] + _share(problem, old.args[0], mapped, spread) * (args[1] - args[2])


@lru_cache(maxsize=8)
def _in_diffusivities(problem: Evolution) -> frozenset[Expr]:
    return frozenset(walk(coefficient(problem, u, u, 2) for u in problem.fields.unknowns))


def _moves(problem: Evolution, condition: Expr) -> bool:
    found = problem.fields.reached([condition])
    return bool(problem.fields.held(*found)) or {problem.time, problem.space} <= set(symbols(condition))


def _can_blend(problem: Evolution, switch: Expr) -> bool:
    """Each branch is used a little beyond the switch, which may be there to keep it from a singularity."""
    condition, *branches = switch.args
    if condition.op not in _LOGIC:
        return False
    watched = set(symbols(condition))
    for expr in walk(branches):
        whole_power = expr.op == "^" and not is_root(expr) and expr.args[1].value > 0
        safe = whole_power or expr.op in _DEFINED_EVERYWHERE
        risky = expr.args[1:] if expr.op == "/" else expr.args
        if not safe and watched.intersection(symbols(*risky)):
            return False
    return True


def _share(problem: Evolution, condition: Expr, mapped: Mapped, spread: Spread) -> Expr:
    if condition.op in ("and", "or", "not"):
        a, b = (_share(problem, part, mapped, spread) for part in (condition.args[0], condition.args[-1]))
        return {"and": a * b, "or": a + b - a * b, "not": 1 - a}[condition.op]
    if condition.op not in ("<", "<=", ">", ">=") or not _moves(problem, condition):
        return call("if", mapped(condition), ONE, ZERO)
    left, right = condition.args
    surface = left - right if condition.op[0] == ">" else right - left
    centre, reach, straight, is_rounded = spread(surface)
    width = _uncertainty(problem, surface, mapped) if is_rounded else ZERO
    # A solution that rests on the switch itself is on the side that the comparison says.
    s = (centre + (width if "=" in condition.op else -width)) / (reach + width)
    s = call("max", call("min", s, ONE), -ONE)
    return 0.5 + 0.5 * s if straight else 0.5 + s - 0.5 * s * call("abs", s)


def _uncertainty(problem: Evolution, expr: Expr, mapped: Mapped) -> Expr:
    """How much the error of one step may change a formula."""
    return _ROUNDING * symbol(STEP_TOLERANCE) * swing(problem, expr, mapped) + TINY


def swing(problem: Evolution, expr: Expr, mapped: Mapped) -> Expr:
    """About how much a formula changes when the unknowns change by their sizes."""
    fields, sizes = problem.fields, {}
    terms = {name: fields.terms[name].argument for name in symbols(expr) if name in fields.terms}
    for name, argument in terms.items():
        if fields.terms[name].kind in ("mean", "value") and argument.value in problem.initial:
            sizes[name] = symbol(size_of(argument.value))
    for unknown, by in fields.held(expr):
        length = (problem.edges[1] - problem.edges[0]) ** by.count(problem.space)
        duration = abs(problem.span[1] - problem.span[0]) ** by.count(problem.time)
        sizes[fields.name(unknown, *by)] = symbol(size_of(unknown)) / (length * duration)
    expr = rewrite([expr], lambda old, args: args[0] if old.op == "abs" else None)[0]
    slopes = {name: derivative(expr, name) for name in sizes}
    # The slope of an inner root or switch would need a width of its own, without end.
    return sum(
        (call("abs", mapped(slopes[name])) * sizes[name] for name in sizes if not is_rough(slopes[name])),
        ZERO,
    )
