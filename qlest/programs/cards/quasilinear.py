"""What `stream-fit` and `reactor` share: their formulas linearised, the iteration, and the verdict on it.

The theses print every undamped iterate of `superposition`, so this is not the iteration of `fit`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qlest.errors import SolverError, counted
from qlest.formula.compiler import for_arrays
from qlest.formula.derivative import jacobian
from qlest.formula.tree import Expr, symbol
from qlest.numerics.arrays import Array
from qlest.programs.cards.superposition import (
    Approximation,
    MultipointProblem,
    Variant,
    iterate,
    rank,
    standard_errors,
)
from qlest.report.layout import MISSING, block, fixed, general, table_lines
from qlest.report.result import Table

MAX_ITERATIONS = 100
# Relative changes: where an open-ended run stops; the most that one more iteration may bring to a
# run of fixed length; and the most that half the step may bring without a warning.
SETTLED, CONVERGED, STEP_ERROR = 1e-7, 1e-4, 2e-3
# An estimate near zero is measured against the amount of it that moves the curves by this share.
NEAR_ZERO = 0.01

_OTHER_STARTS = "Try other `parameters` or `guess`, or `program: fit`, which copes with poor starts."


def linearisation(
    rates: Sequence[Expr], states: Sequence[str], unknowns: Sequence[str]
) -> Callable[[Array, Array], Array]:
    """`MultipointProblem.linearised` for the model z' = rates."""
    names = [*states, *unknowns]
    entries: list[Expr] = []
    for rate, slopes in zip(rates, jacobian(rates, names), strict=True):
        entries += [*slopes, rate - sum(s * symbol(name) for s, name in zip(slopes, names, strict=True))]
    evaluate = for_arrays(entries, states, unknowns)
    return lambda curves, parameters: evaluate(curves.T, parameters).T.reshape(len(curves), len(states), -1)


@dataclass
class Estimation:
    """One run. `history[0]` is the start."""

    problem: MultipointProblem
    method: Variant
    names: Sequence[str]
    history: list[Approximation]
    warnings: list[str] = field(default_factory=list)
    failure: SolverError | None = None

    def advance(self, count: int | None, tolerance: float = 0.0, imposed: Sequence[Array] = ()) -> None:
        """`count` iterations, or as many as it takes; fewer if no parameter changes by `tolerance`."""
        for number in range(1, (count or MAX_ITERATIONS) + 1):
            last, forced = self.history[-1], imposed[number - 1] if number <= len(imposed) else None
            try:
                new = iterate(self.problem, self.method, last, forced)
            except SolverError as error:
                self.failure = SolverError(f"{error.cause} in iteration {number}", error.remedy)
                return
            self.history.append(new)
            if number > max(1, len(imposed)) and (
                np.abs(new.parameters - last.parameters).max() < tolerance
                or (count is None and self.change(last, new) <= SETTLED)
            ):
                return

    def judge(self, tolerance: float = 0.0) -> None:
        """Fail unless the last iterate is the answer, and warn of what limits it."""
        if self.failure:
            return
        last = self.history[-1]
        try:
            further = iterate(self.problem, self.method, last)
            within = np.abs(further.parameters - last.parameters).max() < tolerance
            if not within and self.change(last, further) > CONVERGED:
                done = len(self.history) - 1
                remedy = ("Raise `iterations`. " if done < MAX_ITERATIONS else "") + _OTHER_STARTS
                raise SolverError(
                    f"the estimates are still moving after {counted(done, 'iteration')}", remedy
                )
            self.warnings += [*self._undetermined(), *self._coarse(further)]
        except SolverError as error:
            self.failure = error

    def change(self, old: Approximation, new: Approximation) -> float:
        """The largest relative change, of a parameter or a curve."""
        curves = np.abs(new.curves - old.curves).max() / (np.abs(new.curves).max() or 1.0)
        return float(max(curves, (np.abs(new.parameters - old.parameters) / self._sizes(new)).max()))

    def singular_iterations(self) -> dict[int, int]:
        """The rank of each iteration in which it falls short."""
        ranks = {number: rank(step.sensitivities) for number, step in enumerate(self.history[1:], 1)}
        return {number: found for number, found in ranks.items() if found < len(self.names)}

    def residuals(self) -> Array:
        points, states, values = self.problem.readings
        return values - self.history[-1].curves[points, states]

    def estimates(self) -> Table:
        last = self.history[-1]
        errors = standard_errors(last.sensitivities, self.residuals())
        return {"name": self.names, "estimate": last.parameters, "std_error": errors}

    def iterations(self) -> dict[str, Any]:
        columns = np.array([step.parameters for step in self.history]).T
        return {"iteration": np.arange(len(self.history)), **dict(zip(self.names, columns, strict=True))}

    def values(self) -> dict[str, float]:
        residuals = self.residuals()
        return {
            "ssr": float(residuals @ residuals),
            "iterations": len(self.history) - 1,
            "readings": len(residuals),
        }

    def _sizes(self, step: Approximation) -> Array:
        reach = np.linalg.norm(self.problem.readings.values) / np.linalg.norm(step.sensitivities, axis=0)
        return np.abs(step.parameters) + NEAR_ZERO * np.where(reach > 0, reach, 1.0)

    def _undetermined(self) -> Iterator[str]:
        last = self.history[-1]
        errors = standard_errors(last.sensitivities, self.residuals())
        exact = len(last.sensitivities) == rank(last.sensitivities) == len(self.names)
        if exact:
            yield "There are only as many readings as unknowns, so the errors of the estimates are unknown."
        elif open_ended := _chosen(self.names, np.isnan(errors)):
            yield f"The data do not determine {open_ended}: other starts give other values that fit as well."
        if vague := _chosen(
            self.names, errors > np.maximum(abs(last.parameters), CONVERGED * self._sizes(last))
        ):
            yield f"The data cannot tell {vague} from zero: the standard error exceeds the estimate."

    def _coarse(self, last: Approximation) -> Iterator[str]:
        """Solve again with half the step."""
        halves, whole = np.arange(2 * len(last.curves) - 1) / 2, np.arange(len(last.curves))
        readings = self.problem.readings._replace(points=2 * self.problem.readings.points)
        problem = replace(self.problem, grid=np.interp(halves, whole, self.problem.grid), readings=readings)
        curves = np.column_stack([np.interp(halves, whole, curve) for curve in last.curves.T])
        finer = Estimation(problem, self.method, self.names, [last._replace(curves=curves)])
        finer.advance(3)
        moved = np.abs(finer.history[-1].parameters - last.parameters) / self._sizes(last)
        if finer.failure or moved.max() > 100 * STEP_ERROR:
            raise SolverError("the estimates change altogether when the step is halved", "Shorten `step`.")
        if moved.max() > STEP_ERROR:
            name, share = self.names[moved.argmax()], general(100 * moved.max(), 2)
            yield f"Half the step would change {name} by {share}%. Shorten `step`."


def singular_warning(ranks: Mapping[int, int], unknowns: int) -> Iterator[str]:
    """One sentence, if any iteration fell short of full rank."""
    if ranks:
        first, rank_found = next(iter(ranks.items()))
        others = f", as {'is' if len(ranks) == 2 else 'are'} {len(ranks) - 1} more" if len(ranks) > 1 else ""
        yield (
            f"Iteration {first} is singular (rank {rank_found} of {unknowns}){others}. "
            "The smallest change of the parameters was taken."
        )


def estimate_lines(estimates: Table, decimals: int) -> Iterator[str]:
    """A closing block, which the original programs lack."""
    formats = dict.fromkeys(estimates, lambda value: fixed(value, decimals)) | {
        "name": lambda n: n or MISSING
    }
    return block("ESTIMATES AND STANDARD ERRORS", table_lines(estimates, formats))


def _chosen(names: Sequence[str], flags: Array) -> str:
    return ", ".join(name for name, flag in zip(names, flags, strict=True) if flag)
