"""F(x) = 0 from a poor start, with unknowns that may lie decades apart.

Damped Newton is tried from the start, then with positive unknowns kept positive, and then from scattered
starts. Some of those solve log P = log N for log x, where P and N are the positive and negative terms of
each equation: an equilibrium is nearly linear in that form, whatever its scales.
A point is a root only if each residual is as small as the rounding of its terms.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_arrays, for_point
from qlest.formula.derivative import sparse_jacobian
from qlest.formula.tree import ZERO, Expr, call, substitute, symbol, walk
from qlest.numerics.arrays import EPSILON, Array, Mask
from qlest.numerics.crossings import passages
from qlest.numerics.linear import SingularError, Solve, factor_dense, solve_dense
from qlest.numerics.newton import NoConvergenceError, newton

_BACKWARD_ERROR = 1e-11  # of a residual, relative to its terms
_EVALUATIONS = 150  # from one start; Newton's method comes down an exponential by only one e-fold in each
_SCATTERED, _DRAWS = 40, 30
_LINE = np.logspace(-20, 20, 4001)  # one unknown is scanned over these, and their negatives
_MOST_CROSSINGS = 200


class Root(NamedTuple):
    """`error` is absolute."""

    x: Array
    error: Array

    def is_at(self, other: Root) -> bool:
        """Whether the two are one root."""
        allowed = 1e-7 * np.abs(self.x) + 100 * (self.error + other.error)
        return bool((np.abs(self.x - other.x) <= allowed).all())


class Equations:
    """As many `residuals` as `names`. The methods take the values of the `known` names too."""

    def __init__(self, residuals: Sequence[Expr], names: Sequence[str], known: Sequence[str]) -> None:
        self._residuals, self._arguments = residuals, (names, known)
        entries = sparse_jacobian(residuals, names)
        self._places = np.array([i * len(names) + j for i, j in entries], dtype=int)
        self._values = for_point([*residuals], names, known)
        self._slopes = for_point(list(entries.values()), names, known)
        self._terms = for_point(_sizes_of_terms(residuals), names, known)

    def values(self, x: Array, known: Sequence[float]) -> Array:
        return np.array(self._values(x, known))

    def jacobian(self, x: Array, known: Sequence[float]) -> Array:
        """An entry that is not finite counts as none."""
        matrix = np.zeros(len(self._residuals) * len(x))
        matrix[self._places] = self._slopes(x, known)
        return np.where(np.isfinite(matrix), matrix, 0.0).reshape(-1, len(x))

    def holds(self, x: Array, known: Sequence[float]) -> bool:
        """Whether x is a root, but for rounding."""
        terms = self._rounded_terms(x, known)
        return bool(
            np.isfinite(terms).all() and (abs(self.values(x, known)) <= _BACKWARD_ERROR * terms).all()
        )

    def first(self, start: Array, known: Sequence[float]) -> Root | None:
        """The root that the start leads to, with the start's signs if that can be had; or else any."""
        near = []
        for root in self.near(start, known):
            if (root.x * start >= 0).all():
                return root
            near.append(root)
        return near[0] if near else next(self.far(start, known), None)

    def near(self, start: Array, known: Sequence[float]) -> Iterator[Root]:
        """The roots that Newton's method finds from the start. They may repeat."""
        for positive in (None, start > 0)[: 1 + (start > 0).any()]:
            if root := self._newton(start, known, positive):
                yield root

    def far(
        self,
        start: Array,
        known: Sequence[float],
        count: int = _SCATTERED,
        is_likely: Callable[[Array], bool] = lambda x: True,
    ) -> Iterator[Root]:
        """Those that it finds from other starts, the nearer first. They may repeat. Every other start is
        one that `is_likely`, if a few draws give one.
        """
        if len(start) == 1:
            for x in sorted(self._crossings(known), key=lambda x: (x * start[0] < 0, abs(x - start[0]))):
                if root := self._polished(np.array([x]), known):
                    yield root
        draw, sizes = np.random.default_rng(0), np.where(start == 0, 1.0, start)
        for k in range(count):
            decades = 0.3 + 6 * (k / count) ** 2
            for _ in range(1 if k % 2 else _DRAWS):
                together, apart = draw.uniform(-decades, decades), draw.uniform(-decades, decades, len(start))
                signs = draw.choice([-1, 1], len(start)) if k % 4 == 3 else 1
                trial = signs * sizes * 10 ** (apart if k % 2 else together + apart / 5)
                if is_likely(trial):
                    break
            if k % 4 == 1 and (found := self._by_logarithms(np.abs(trial), known)) is not None:
                trial = found
            if root := self._newton(trial, known, trial > 0 if k % 4 in (1, 2) else None):
                yield root
                sizes = np.where(root.x == 0, sizes, np.abs(root.x) * np.sign(sizes)) if k % 4 == 1 else sizes

    @cached_property
    def _logarithmic(self) -> Equations:
        names, known = self._arguments
        sides = [
            call("log", plus) - call("log", minus) for plus, minus in _signed_terms(self._residuals, names)
        ]
        return Equations(substitute(sides, {name: call("exp", symbol(name)) for name in names}), names, known)

    @np.errstate(all="ignore")
    def _by_logarithms(self, start: Array, known: Sequence[float]) -> Array | None:
        own = self._logarithmic
        try:
            root = newton(
                lambda u: own.values(u, known),
                lambda u: factor_dense(own.jacobian(u, known)),
                np.log(start),
                lambda u: 1.0,
                1e-6,
            )
        except SolverError:
            return None
        return np.exp(root.x)

    def _crossings(self, known: Sequence[float]) -> list[float]:
        line = for_arrays(self._residuals, self._arguments[0][0], self._arguments[1])
        grid, given = np.concatenate([-_LINE[::-1], [0.0], _LINE]), np.array(known)
        values = line(grid, given)[0]
        cells = np.flatnonzero(np.sign(values[:-1]) * np.sign(values[1:]) <= 0)
        cells = cells[values[cells] != values[cells + 1]]
        cells = cells[np.argsort(np.abs(grid[cells]))[:_MOST_CROSSINGS]]
        found = (passages(lambda x: line(x, given)[0], grid[i : i + 2], np.zeros(1), 2) for i in cells)
        return [x for points in found if points is not None for x in points.tolist()]

    @np.errstate(all="ignore")
    def _newton(self, start: Array, known: Sequence[float], positive: Mask | None) -> Root | None:
        floor = (1e-6 if positive is None else np.where(positive, 0, 1e-6)) * np.where(
            start == 0, 1, abs(start)
        )

        calls = iter(range(_EVALUATIONS if positive is None else _EVALUATIONS // 3))

        def residual(x: Array) -> Array:
            if next(calls, None) is None:
                raise NoConvergenceError("it is getting nowhere", x)
            return self.values(x, known)

        def factor(x: Array) -> Solve:
            return factor_dense(self.jacobian(x, known))

        try:
            x = newton(
                residual,
                factor,
                start,
                lambda x: np.abs(x) + floor + 1e-300,
                1e-10,
                _EVALUATIONS,
                1e-8,
                positive,
            ).x
        except NoConvergenceError as error:  # perhaps only for rounding
            x = error.last
        except SolverError:
            x = start
        return self._polished(x, known)

    @np.errstate(all="ignore")
    def _polished(self, x: Array, known: Sequence[float]) -> Root | None:
        """Full steps while they shrink, for the digits of unknowns far smaller than they started."""
        step, length, scale = np.zeros(len(x)), np.inf, np.abs(x) + 1e-300
        try:
            for _ in range(_EVALUATIONS):
                step = solve_dense(self.jacobian(x, known), -self.values(x, known))
                before, length = length, np.abs(step / scale).max()
                if not length < 0.9 * before or (np.abs(step) <= 4 * EPSILON * np.abs(x)).all():
                    break
                x = x + step
            inverse = solve_dense(self.jacobian(x, known), np.eye(len(x)))
            error = np.abs(step) + 4 * EPSILON * np.abs(inverse) @ self._rounded_terms(x, known)
        except SingularError:
            error = np.full(len(x), np.inf)
        for candidate in np.where(np.abs(x) <= 10 * np.abs(step), 0.0, x), x:
            if self.holds(candidate, known) and np.isfinite(error).all():
                return Root(candidate, error)
        return None

    def _rounded_terms(self, x: Array, known: Sequence[float]) -> Array:
        return np.array(self._terms(x, known)) + np.abs(self.jacobian(x, known)) @ np.abs(x)


@lru_cache(maxsize=64)
def equations(residuals: tuple[Expr, ...], names: tuple[str, ...], known: tuple[str, ...]) -> Equations:
    """The same object for the same formulas, since it keeps what it compiles."""
    return Equations(residuals, names, known)


def _signed_terms(exprs: Sequence[Expr], positive: Sequence[str]) -> list[tuple[Expr, Expr]]:
    """Each formula as P - N, with neither below zero while these names are positive."""
    parts: dict[Expr, tuple[Expr, Expr]] = {symbol(name): (symbol(name), ZERO) for name in positive}
    for expr in walk(exprs):
        (a, b), (c, d) = [*(parts[arg] for arg in expr.args), (ZERO, ZERO), (ZERO, ZERO)][:2]
        if expr.op in ("+", "-", "neg"):
            parts[expr] = {"+": (a + c, b + d), "-": (a + d, b + c), "neg": (b, a)}[expr.op]
        elif expr.op == "*":
            parts[expr] = a * c + b * d, a * d + b * c
        elif expr.op == "/" and d is ZERO:
            parts[expr] = a / c, b / c
        elif expr.op in ("^", "sqrt") and b is ZERO:
            parts[expr] = expr, ZERO
        else:
            parts.setdefault(expr, (call("max", expr, 0), call("max", -expr, 0)))
    return [parts[expr] for expr in exprs]


def _sizes_of_terms(exprs: Sequence[Expr]) -> list[Expr]:
    """What each formula would come to if none of its terms cancelled."""
    size: dict[Expr, Expr] = {}
    for expr in walk(exprs):
        if expr.op in ("+", "-", "*"):
            size[expr] = call("*" if expr.op == "*" else "+", *(size[arg] for arg in expr.args))
        elif expr.op == "/":
            size[expr] = size[expr.args[0]] / call("abs", expr.args[1])
        else:
            size[expr] = size[expr.args[0]] if expr.op == "neg" else call("abs", expr)
    return [size[expr] for expr in exprs]
