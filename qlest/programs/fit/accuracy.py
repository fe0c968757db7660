"""How far another sound fit may move each number that a fit reports. Goldens are held to this.

Two things move an optimum: where the iteration stops, and the error of the model's solution. Both are
measured here as a length in the space of the weighted residuals. Any function of the parameters then
moves by at most that length times its standard error for residuals of unit variance.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qlest.estimation.criteria import Criteria
from qlest.estimation.objective import Attempt
from qlest.estimation.uncertainty import Uncertainty
from qlest.numerics.arrays import Array, Indices
from qlest.numerics.arrow import Matrix
from qlest.report.marks import BOTH_RUNS, PATH, Within
from qlest.report.result import Table

# An iteration may stop this many standard errors from the optimum: at least, and in a flat valley.
_NEAR, _FLAT = 1e-3, 5e-2
_NEAR_PER_VAGUENESS = 3e-3
_VAGUE = 10  # a standard error so many times the parameter's size says only "hardly determined"
_ERROR_DIGITS = 0.01  # a standard error has two good digits, since the Jacobian is rougher than the fit
_FORMULA_ERROR = 1e-9  # of a model that needs no solver
_SLOPE_ERROR = 5  # times the tolerance: a PDE's mesh is not refined for its derivatives


@dataclass(frozen=True)
class Leeway:
    """Each method gives the marks for one table, by the names of its columns in the result.

    `at_corner` the Jacobian has two values, and the standard errors depend on the side that was reached.
    """

    attempt: Attempt
    found: Uncertainty
    at_corner: bool = False

    @cached_property
    def _scales(self) -> Array:
        """The size of each parameter, in x. The start gives one to an estimate of zero."""
        space = self.attempt.objective.problem.space
        return np.where(space.log, 1.0, np.maximum(np.abs(self.attempt.x), np.abs(space.start)))

    @cached_property
    def _vagueness(self) -> Array:
        """Each standard error over its parameter's size; 0 where there is none."""
        return np.nan_to_num(self.found.errors / self._scales, nan=0.0, posinf=1e300)

    @cached_property
    def _is_loose(self) -> Any:
        """For each parameter, whether it is undetermined or all but so."""
        return np.isnan(self.found.unit_errors) | (self._vagueness > _VAGUE)

    @cached_property
    def _weights(self) -> Array:
        return self.attempt.state.misfit.weights

    @cached_property
    def _misfit(self) -> float:
        """The length of the weighted residuals."""
        return float(np.linalg.norm(self.attempt.state.misfit.z[self.attempt.objective.problem.sides == 0]))

    @cached_property
    def _solver_error(self) -> float:
        problem = self.attempt.objective.problem
        share = _FORMULA_ERROR if problem.is_exact else problem.tolerance
        sizes = np.where(problem.is_logarithmic, 1.0, problem.transformed)
        return share * float(np.linalg.norm(self._weights * sizes))

    @cached_property
    def _stop(self) -> float:
        share = np.clip(_NEAR_PER_VAGUENESS * self._vagueness.max(initial=0), _NEAR, _FLAT)
        is_flat = self.at_corner or self._is_loose.any()
        return float(np.nan_to_num(self.found.sigma)) * (_FLAT if is_flat else float(share))

    @property
    def _shift(self) -> float:
        return self._stop + self._solver_error

    @cached_property
    def _scatter_change(self) -> float:
        """The share by which the length of the residuals may change. At the optimum it is stationary."""
        misfit = self._misfit or 1e-300
        return min(self._solver_error / misfit + min(self._stop / misfit, 1) ** 2, 1e100)

    @cached_property
    def _deviation_change(self) -> float:
        """The same for a residual's deviation. A loose parameter may or may not count as fitted."""
        return self._scatter_change + int(self._is_loose.sum()) / (2 * max(self.found.freedom, 1))

    @cached_property
    def _error_changes(self) -> Array:
        """The share by which each standard error may change, as the Jacobian does along a valley."""
        problem = self.attempt.objective.problem
        drift = self._vagueness * self._stop / (self.found.sigma or 1.0)
        partners, correlations = self.found.related
        along_valley = BOTH_RUNS * np.nan_to_num(np.abs(correlations) * drift[partners]).max(
            axis=1, initial=0
        )
        changes = _ERROR_DIGITS + along_valley + (0.0 if problem.is_noise_known else self._deviation_change)
        return np.where((changes > 1) | (self._vagueness > _VAGUE) | self.at_corner, math.inf, changes)

    def unit_errors(self, gradients: Matrix) -> Array:
        """Of functions of x, a gradient in each row, for residuals of unit variance. NaN if arbitrary."""
        found = self.found
        effects, scales = abs(gradients), np.where(self._scales > 0, self._scales, 1.0)
        is_arbitrary = effects @ (scales * found.idle) > _NEAR * (effects @ (scales * ~found.idle))
        return np.where(is_arbitrary, np.nan, found.spread.deviations(gradients[:, found.free]))

    def parameters(self, table: Table) -> dict[str, Within]:
        """For the table of estimates, standard errors and intervals."""
        problem, estimates = self.attempt.objective.problem, self.attempt.state.parameters
        moves = self._shift * self.found.unit_errors * problem.space.slopes(estimates)
        moves = np.maximum(moves, BOTH_RUNS * problem.tolerance * np.abs(estimates))
        marks = {"estimate": Within(np.where(np.isnan(moves), math.inf, moves))}
        changes = self._error_changes
        for name in table.keys() - {"name", "estimate"}:
            column = np.asarray(table[name], float)
            if name == "std_error":
                spread = changes * column
            elif name in ("lower", "upper"):
                # On a log scale an end is the estimate times a factor, so both its parts move it.
                factors = np.where(problem.space.log, column / estimates, 1.0)
                reach = np.where(problem.space.log, column * np.log(factors), column - estimates)
                spread = changes * np.abs(reach) + moves * factors
            else:  # found by refits, each of which stops early
                spread = BOTH_RUNS * changes * np.abs(column - estimates) + moves
            marks[name] = Within(
                np.where(
                    np.isinf(changes) | np.isinf(marks["estimate"].absolute) & ~np.isnan(column),
                    math.inf,
                    spread,
                )
            )
        return marks

    def derived(self, table: Table, unit_errors: Array) -> dict[str, Within]:
        """For the table of derived quantities, which has the columns of that of the parameters."""
        estimates, tolerance = np.asarray(table["estimate"]), self.attempt.objective.problem.tolerance
        # A crossing or a slope is less well known than the curve that it is taken from.
        moves = self._shift * unit_errors + _SLOPE_ERROR * BOTH_RUNS * max(tolerance, 1e-6) * np.abs(
            estimates
        )
        moves, marks = np.where(np.isnan(unit_errors) & ~np.isnan(estimates), math.inf, moves), {}
        for name in table.keys() - {"name"}:
            reach = np.abs(np.asarray(table[name]) - (0 if name == "std_error" else estimates))
            marks[name] = Within(BOTH_RUNS * self._band_change * np.nan_to_num(reach) + moves)
        return marks

    @cached_property
    def _band_change(self) -> float:
        """The share by which the standard error of something that the data determine may change."""
        return float(np.where(self._is_loose, 0, self._error_changes).max(initial=_ERROR_DIGITS))

    def correlations(self, which: Indices) -> dict[str, Within]:
        """For the table of the correlations among these parameters."""
        changes, names = self._error_changes[which], self.attempt.objective.problem.space.names
        valley = changes[np.isfinite(changes)].max(initial=_ERROR_DIGITS)
        columns = (np.where(np.isinf(changes + own), math.inf, valley) for own in changes)
        return dict(zip((names[j] for j in which), map(Within, columns), strict=True))

    def values(self) -> dict[str, Within]:
        """For the sum of squares and what follows from it."""
        problem, change = self.attempt.objective.problem, self._scatter_change
        # A sum that is not itself what the fit minimises is not stationary at the optimum.
        if not problem.is_least_squares or problem.loss != "squares":
            change += self._stop / (self._misfit or 1e-300)
        if change > 1:
            return dict.fromkeys(("ssr", "residual_sd", "sigma", *Criteria._fields), PATH)
        deviance = max(len(problem.values), self._misfit**2) * 2 * self._scatter_change
        deviance += 2 * self._stop * math.sqrt(len(problem.priors.places))  # only the posterior is stationary
        return {
            "ssr": Within(relative=(1 + change) ** 2 - 1),
            "residual_sd": Within(relative=self._deviation_change),
            "sigma": Within(relative=_ERROR_DIGITS + self._deviation_change),
            **dict.fromkeys(Criteria._fields, Within(deviance + 0.005)),
            **({"degrees_of_freedom": PATH} if self._is_loose.any() else {}),
        }

    def residuals(self) -> dict[str, Within]:
        """For the table with a row for each reading. A fitted value's error is at most its reading's."""
        problem, fitted = self.attempt.objective.problem, self.attempt.state.fitted
        moves, weighted = np.zeros(len(fitted)), np.zeros(len(fitted))
        # Of the scale on which the noise is normal, by the fitted value.
        slopes = np.abs(fitted) ** -(problem.is_logarithmic + problem.is_count / 2)
        weights = self._weights if problem.is_standardised else problem.weights
        for _, _, own in problem.series:
            solver = BOTH_RUNS * problem.tolerance * np.abs(fitted[own]).max()
            moves[own] = solver + self._stop / np.median(self._weights[own]) / slopes[own]
            weighted[own] = moves[own] * slopes[own] * weights[own].max()
        return {
            "fitted": Within(moves),
            "residual": Within(moves, _ERROR_DIGITS),
            "weighted": Within(weighted + 0.005 * problem.is_standardised, _ERROR_DIGITS),
            "weight": Within(2 * _ERROR_DIGITS),
        }

    def curves(self, solution: Table, unit_errors: Mapping[str, Array], band: Table) -> dict[str, Within]:
        """For the fitted curves and their band. `unit_errors` has a column for each quantity."""
        problem, marks = self.attempt.objective.problem, {}
        slopes = tuple(f"_{variable}" for each in problem.experiments for variable in each.model.variables)
        sizes = dict(zip(problem.columns, problem.sizes(problem.values), strict=True))
        for name, errors in unit_errors.items():
            column = np.asarray(solution[name], float)
            size = max(np.abs(np.nan_to_num(column)).max(), sizes.get(name, 0.0))
            tolerance = problem.tolerance * (_SLOPE_ERROR if name.endswith(slopes) else 1)
            move = BOTH_RUNS * tolerance * size + self._shift * np.nan_to_num(errors).max()
            marks[name] = Within(np.where(np.isnan(errors + column), math.inf, move))
            for end in {f"{name} lower", f"{name} upper"} & band.keys():
                width = np.nan_to_num(np.abs(band[end] - column)).max()
                marks[end] = Within(marks[name].absolute + (self._band_change * width if width else 0))
        return marks
