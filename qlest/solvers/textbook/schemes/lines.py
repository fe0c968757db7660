"""A PDE with space discretised on an even grid: one ODE for each state at each node.

The unknowns `y` are flat, with the states of a node together. A periodic grid leaves out its last node.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import PointFunction, for_arrays, for_point
from qlest.formula.derivative import flat_jacobian
from qlest.formula.tree import Expr, number, substitute, symbol, symbols
from qlest.numerics.arrays import Array, Indices
from qlest.solvers.textbook.schemes.stencil import Differencing, Explicit, Stencil, at

_OFFSETS = (-1, 0, 1)
# Up to so many unknowns, one formula for each is faster than NumPy's overhead for them all.
_FEW = 48


class Lines:
    def __init__(self, form: Explicit, x: Array, differencing: Differencing) -> None:
        self.form, self.periodic = form, form.boundaries.periodic
        self.x, self.states = x[:-1] if self.periodic else x, form.states
        self.shape = count, width = len(self.x), len(self.states)
        self.step = (x[-1] - x[0]) / (len(x) - 1)
        self._names = [at(state, offset).value for offset in _OFFSETS for state in self.states]
        self._arguments = form.problem.time, form.problem.space, self._names
        self._inner = Stencil(form, self.step, differencing, None).rates()
        ends = {} if self.periodic else {0: 0, count - 1: 1}
        self._ends = {node: Stencil(form, self.step, differencing, end).rates() for node, end in ends.items()}
        # For each node, the nodes of its stencil. An end's formulas do not use the one that wraps round.
        self.neighbours = (np.arange(count)[:, None] + _OFFSETS) % count
        self._places = (width * self.neighbours[:, :, None] + np.arange(width)).reshape(count, -1).T.copy()
        self._inner_rates = for_arrays(self._inner, *self._arguments) if count * width > _FEW else None
        singly = list(ends if self._inner_rates else range(count))
        self._single = (width * np.array(singly, int)[:, None] + np.arange(width)).ravel()
        self._single_rates, self._single_inputs = self._flat(
            [rate for node in singly for rate in self._placed(self._ends.get(node, self._inner), node)]
        )
        self._values = {
            width * node + self.states.index(state): value
            for node, end in ends.items()
            for state, value in zip(form.values[end], self._given(end, node), strict=True)
        }
        self.given = np.array(list(self._values), int)
        self._given_values, self._given_inputs = self._flat(list(self._values.values()))

    def start(self) -> Array:
        """With the ends imposed."""
        problem = self.form.problem
        profiles = for_arrays([problem.initial[state] for state in self.states], problem.space)(self.x)
        y = self.imposed(problem.span[0], profiles.T.flatten())
        for node, state in np.argwhere(~np.isfinite(y.reshape(self.shape)))[:1]:
            cause = f"`{self.states[state]}` has no starting value at {problem.space} = {self.x[node]:.6g}"
            raise SolverError(cause, "Check its conditions there.", problem.place)
        return y

    def imposed(self, t: float, y: Array) -> Array:
        """y itself, with the values that the conditions give written into it."""
        if self._values:
            y[self.given] = self._given_values(t, y[self._given_inputs])
        return y

    def rates(self, t: float, y: Array) -> Array:
        single = self._single_rates(t, y[self._single_inputs])
        if self._inner_rates is None:
            return np.array(single)
        rates = self._inner_rates(t, self.x, y[self._places]).T.ravel()
        rates[self._single] = single
        return rates

    def blocks(self, t: float, y: Array) -> Array:
        """The Jacobian, shaped (nodes, rates, offsets, states)."""
        count, width = self.shape
        found = for_arrays(self._jacobians[None], *self._arguments)(t, self.x, y[self._places])
        for node in self._ends:
            at_end = for_arrays(self._jacobians[node], *self._arguments)
            found[:, node] = at_end(t, self.x[node], y[self._places[:, node]])
        return np.where(np.isfinite(found), found, 0.0).T.reshape(count, width, len(_OFFSETS), width)

    @cached_property
    def is_linear(self) -> bool:
        """With coefficients that do not change in time, so that one Jacobian serves throughout."""
        entries = [entry for jacobian in self._jacobians.values() for entry in jacobian]
        return set(symbols(*entries)) <= {self.form.problem.space} and not len(self._given_inputs)

    @cached_property
    def band_order(self) -> tuple[Indices, int]:
        """An order of the unknowns that makes the Jacobian banded, and the diagonals on each side."""
        count, width = self.shape
        nodes = np.arange(count)
        if self.periodic:  # folded, so that the two ends lie together
            nodes = np.c_[nodes, nodes[::-1]].ravel()[:count]
        order = (width * nodes[:, None] + np.arange(width)).ravel()
        return order, min((2 + self.periodic) * width, count * width) - 1

    @cached_property
    def _jacobians(self) -> dict[int | None, tuple[Expr, ...]]:
        formulas: list[tuple[int | None, list[Expr]]] = [(None, self._inner), *self._ends.items()]
        return {key: flat_jacobian(tuple(rates), tuple(self._names)) for key, rates in formulas}

    def _given(self, end: int, node: int) -> list[Expr]:
        here = {state: at(state, 0) for state in self.states}
        return self._placed(substitute(list(self.form.values[end].values()), here), node)

    def _placed(self, exprs: Sequence[Expr], node: int) -> list[Expr]:
        """A stencil's formulas at one node, with the symbol `#7` for y[7]."""
        places = {name: symbol(f"#{i}") for name, i in zip(self._names, self._places[:, node], strict=True)}
        return substitute(exprs, places | {self.form.problem.space: number(self.x[node])})

    def _flat(self, exprs: Sequence[Expr]) -> tuple[PointFunction, Indices]:
        """A function of time and of some of y, and which."""
        names = [name for name in symbols(*exprs) if name.startswith("#")]
        return for_point(exprs, self.form.problem.time, names), np.array([int(n[1:]) for n in names], int)
