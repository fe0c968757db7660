"""Steady states: the roots of algebraic equations, and the points at which y' = f(y) rests.

A conserved total makes f's Jacobian singular, so it takes the place of one rate (Reder 1988, J. Theor. Biol.
135), and so does each invariant of a system with algebraic equations. Stability is read from the eigenvalues
of the motions that keep them all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.errors import SolverError
from qlest.formula.compiler import for_point
from qlest.formula.tree import ZERO, Expr, symbol
from qlest.model.initial_value import InitialValueProblem
from qlest.model.system import AlgebraicSystem
from qlest.model.totals import conserved_totals
from qlest.numerics.arrays import EPSILON, Array
from qlest.numerics.linear import independent_rows, solve_dense
from qlest.solvers.ivp.confirmation import sizes_from
from qlest.solvers.ivp.simulation import steady_run
from qlest.solvers.ivp.start import starting_state
from qlest.solvers.marching.ode import Accuracy
from qlest.solvers.roots import Equations, Root

MOST_ROOTS = 12
_OTHER_STARTS = 400  # divided by the number of unknowns, in the search for other roots
_FLOOR = 1e-6  # of a state's first size: its absolute tolerance on the way to rest


class Rest(NamedTuple):
    """A steady state of a dynamic model, with the eigenvalues there and how well those are known."""

    root: Root
    eigenvalues: NDArray[np.complex128]
    blur: float

    @property
    def stability(self) -> str:
        growth = self.eigenvalues.real.max(initial=-np.inf)
        return "stable" if growth < -self.blur else "unstable" if growth > self.blur else "marginal"


def roots_of(system: AlgebraicSystem, guess: Array, tolerance: float) -> list[Root]:
    """The answer, and then any others that were met. An unknown with no guess has NaN."""
    if not system.unknowns:
        return [Root(np.empty(0), np.empty(0))]
    solver = Equations(system.residuals, system.unknowns, ())
    defined = for_point(list(system.defined.values()), system.unknowns)
    return _ranked(solver, np.nan_to_num(guess, nan=1.0), bool(np.isnan(guess).all()), defined, tolerance)


def _ranked(
    solver: Equations, start: Array, is_blind: bool, defined: Callable[[Array], list[float]], tolerance: float
) -> list[Root]:
    """The first is the nearest with the start's signs. If the start `is_blind`, it has the fewest negative
    quantities.
    """
    found = _distinct(solver.near(start, ()), start, tolerance)
    count = _OTHER_STARTS // len(start) if found else max(4 * _OTHER_STARTS // len(start), 8)
    is_blind = is_blind or not found
    others = list(solver.far(start, (), min(count, 120), lambda x: all(value >= 0 for value in defined(x))))
    found = _distinct([*found, *others], start, tolerance)
    if others and not found:
        remedy = "Check that no equation repeats others, or loosen `tolerance`."
        raise SolverError("no isolated root was found: rounding leaves each in doubt", remedy)
    if not found:
        remedy = (
            "Give a `guess` near the root; and check that there is one, and that no equation repeats others."
        )
        raise SolverError("no isolated root was found", remedy)

    def faults(root: Root) -> tuple[int, int]:
        others = np.array(defined(root.x))
        return int(np.isnan(others).sum()), int((root.x * start < 0).sum() + is_blind * (others < 0).sum())

    return sorted(found, key=faults)[:MOST_ROOTS]


def _distinct(roots: Iterable[Root], start: Array, tolerance: float) -> list[Root]:
    """Without repeats, and without those that rounding leaves in doubt, as along a line of roots."""
    found: list[Root] = []
    for root in roots:
        size = np.where(np.abs(root.x) > root.error, np.abs(root.x), np.abs(start).max() or 1.0)
        if (root.error <= max(tolerance, 1e-6) * size).all() and not any(map(root.is_at, found)):
            found.append(root)
    return found


def rests_of(problem: InitialValueProblem, guess: Array, tolerance: float) -> tuple[list[Rest], Array]:
    """As `roots_of`; and the conserved totals. Without a guess, the answer is where the start leads."""
    system, first = problem.system, starting_state(problem)
    totals = conserved_totals(system, {})
    kept: list[Expr] = [
        sum((share * symbol(state) for share, state in zip(row, system.states, strict=True)), ZERO) - value
        for row, value in zip(totals.tolist(), (totals @ first).tolist(), strict=True)
    ]
    kept += system.invariants
    start, reached = np.where(np.isnan(guess), first, guess), None
    if np.isnan(guess).all():
        with suppress(SolverError):  # it oscillates or runs away, but may have an unstable steady state
            reached = _reached(problem, first, tolerance)
            start = np.where(np.abs(reached.x) > reached.error, reached.x, 0.0)
    limits, motion = Equations(kept, system.states, ()), Equations(system.rates, system.states, ())
    implicit = system.implicit
    preference = np.array([1e6 if state in implicit else 1.0 for state in system.states])

    def split(y: Array) -> tuple[list[int], list[int], list[int]]:
        """The independent totals and invariants, the states that they fix, and the other states."""
        gradients = limits.jacobian(y, ())
        rows = independent_rows(gradients, np.ones(len(kept)), _rank(gradients))
        fixed = independent_rows(gradients[rows].T, preference, len(rows))
        return rows, fixed, [j for j in range(len(y)) if j not in fixed]

    def rest(root: Root) -> Rest:
        rows, fixed, free = split(root.x)
        gradients, full = limits.jacobian(root.x, ())[rows], motion.jacobian(root.x, ())[free]
        matrix = full[:, free] - full[:, fixed] @ solve_dense(gradients[:, fixed], gradients[:, free])
        eigenvalues = np.sort(np.linalg.eigvals(matrix).astype(complex))[::-1]
        moved = np.abs(motion.jacobian(root.x + 10 * root.error, ())[free] - full).max(initial=0)
        return Rest(root, eigenvalues, 100 * EPSILON * np.abs(eigenvalues).max(initial=0) + moved)

    rows, _, free = split(start)
    solver = Equations([*(kept[i] for i in rows), *(system.rates[j] for j in free)], system.states, ())
    if reached:
        polished = [root for root in solver.near(start, ()) if root.is_at(reached)]
        reached = next(iter(_distinct(polished, start, tolerance)), reached)
    roots = [reached] if reached else []
    try:
        others = _ranked(solver, start, False, lambda y: [], tolerance)
    except SolverError:
        if not reached:
            raise
        others = []
    roots += [root for root in others if motion.holds(root.x, ()) and not any(map(root.is_at, roots))]
    if not roots:
        raise SolverError(
            "no steady state was found", "Give a `guess` near one, and check that there is one."
        )
    return [rest(root) for root in roots], totals


def _rank(matrix: Array) -> int:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(matrix / (lengths + 1e-300))) if len(matrix) else 0


def _reached(problem: InitialValueProblem, first: Array, tolerance: float) -> Root:
    """By two marches, whose difference is the error."""
    sizes, rows = sizes_from(np.abs(first)), []
    for relative in tolerance / 100, max(tolerance / 1e4, 1e-13):
        rows.append(steady_run(problem, Accuracy(relative, relative * _FLOOR * sizes)).rows[0])
    error = np.abs(rows[1] - rows[0]) + 10 * relative * (np.abs(rows[1]) + _FLOOR * sizes)
    if (error > 10 * tolerance * np.maximum(sizes, np.abs(rows[1]))).any():
        raise SolverError("the steady state changes with the tolerance", "Give a `guess`.")
    return Root(rows[1], error)
