"""`derived` in an `ivp`: the same quantities as a fit gives, with no errors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qlest.estimation.derived import Derived, Deriver
from qlest.estimation.forward.model import Sample
from qlest.formula.compiler import for_arrays
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array
from qlest.programs.common.derived import on_missing
from qlest.report.layout import block, table_lines
from qlest.report.marks import BOTH_RUNS, Within
from qlest.report.result import Table
from qlest.solvers.ivp.confirmation import Confirmed
from qlest.solvers.ivp.simulation import simulate

_BEFORE_A_STOP = 1e-9  # of the run's length: where the curves are taken to end
_DIGITS_LOST = 10  # tolerances: a crossing or a slope is less well known than its curve


class DerivedResults(NamedTuple):
    """The table, and why any of its values is missing."""

    table: Table
    warnings: list[str]

    def lines(self, tolerance: float) -> Iterator[str]:
        shown = {"name": self.table["name"], "value": self.table["estimate"]}
        allowed = Within(relative=BOTH_RUNS * _DIGITS_LOST * max(tolerance, 1e-6))
        return block("DERIVED", table_lines(shown, within={"value": allowed}))


def derived_results(
    problem: InitialValueProblem, found: Confirmed, quantities: Sequence[Derived], order: Sequence[str]
) -> DerivedResults:
    """At the accuracy that was confirmed. An event that stops the run also ends the domain."""
    system, run = problem.system, found.trajectory
    (start, end), firings = system.span, np.array([firing.t for firing in run.firings])
    sign = np.sign(end - start)
    end = firings[-1] - _BEFORE_A_STOP * (firings[-1] - start) if run.stopped else end
    accuracy = found.accuracy._replace(max_evaluations=10 * run.evaluations + 1_000_000)

    def observe(sample: Sample, _parameters: Array, _with_gradients: bool) -> tuple[Array, Array]:
        ahead, rows = np.unique(sign * sample.points[system.variable], return_inverse=True)
        again = simulate(problem, sign * ahead, accuracy)
        if again.failure:
            raise again.failure
        values = np.full(len(ahead), np.nan)
        formulas = [formula for name in sample.quantities if (formula := system.quantity(name))]
        (reached,) = for_arrays(formulas, *system.arguments)(
            sign * ahead[: len(again.rows)], again.rows.T, np.empty(0)
        )
        values[: len(reached)] = reached
        # Another choice of steps may stop a hair sooner.
        values[len(reached) :] = reached[-1] if len(reached) else np.nan
        values[np.isinf(ahead) & again.stopped] = np.nan  # a run that stops has no steady state
        return values[rows], np.empty((len(rows), 0))

    low, high = sorted((start, end))
    quantities = [
        replace(q, span=(min(max(q.span[0], low), high), min(max(q.span[1], low), high))) for q in quantities
    ]
    scope = replace(system.scope, domain={system.variable: (start, end)})
    features = Deriver(quantities, scope, {system.variable: firings})(observe, np.empty(0), False)
    values = {each.name: feature.value for each, feature in zip(quantities, features, strict=True)}
    missing = {name: [name] for name, value in values.items() if not np.isfinite(value)}
    estimates = [np.nan if name in missing else values[name] for name in order]
    errors = dict.fromkeys(("std_error", "lower", "upper"), np.full(len(order), np.nan))
    return DerivedResults(
        {"name": order, "estimate": estimates, **errors}, list(on_missing(quantities, missing))
    )
