"""AMICI's forward sensitivities under pyPESTO's objective, with Fides or SciPy's least squares."""

from __future__ import annotations

import logging
import math
from contextlib import suppress
from typing import Any

import fides
import numpy as np
import pypesto.petab
from scipy.optimize import least_squares

from leaders.problem import Fit, Problem, Report, Values, processor_seconds, tables

# The optimiser, and the integrator's relative and absolute tolerances.
SETTINGS = ("fides 1e-6 1e-12", "least-squares 1e-6 1e-12", "least-squares 1e-6 1e-6")
_SIGMA_OFFSET = 50  # keeps the residual sqrt(2 log(sigma) + offset) real


def _importer(problem: Problem) -> Any:
    name = problem.path.stem
    folder = problem.work / "amici" / name
    return pypesto.petab.PetabImporter(
        tables(problem.path), output_folder=str(folder), model_name=name, validate_petab=False
    )


def build(problem: Problem) -> float:
    """Compile the model if that is still to do, and give the processor seconds that it took."""
    record = problem.work / "amici" / f"{problem.path.stem}.seconds"
    if not record.exists():
        creator = _importer(problem).create_objective_creator()
        began = processor_seconds()
        creator.create_model(force_compile=True, verbose=False)
        record.write_text(str(processor_seconds() - began))
    return float(record.read_text())


def prepare(problem: Problem, setting: str) -> Fit:
    method, relative, absolute = setting.split()
    logging.disable(logging.CRITICAL)
    posed = _importer(problem).create_problem()
    objective = posed.objective
    objective.amici_solver.set_relative_tolerance(float(relative))
    objective.amici_solver.set_absolute_tolerance(float(absolute))
    objective.amici_solver.set_max_steps(100_000)
    if method == "least-squares":
        objective.amici_model.set_add_sigma_residuals(True)
        objective.amici_model.set_minimum_sigma_residuals(_SIGMA_OFFSET)
    names = [posed.x_names[i] for i in posed.x_free_indices]
    bases = [{"log10": 10, "log": math.e}.get(posed.x_scales[i]) for i in posed.x_free_indices]

    def fit(start: Values, report: Report) -> None:
        best = -math.inf

        def evaluated(x: np.ndarray, orders: tuple[int, ...], mode: str) -> dict[str, Any]:
            nonlocal best
            found = objective(x, sensi_orders=orders, mode=mode, return_dict=True)
            if (level := sum(run["llh"] for run in found["rdatas"])) > best:
                best = level
                report(level, {n: b**v if b else v for n, b, v in zip(names, bases, x.tolist(), strict=True)})
            return found

        x = np.array([math.log(start[n], b) if b else start[n] for n, b in zip(names, bases, strict=True)])
        x = np.clip(x, posed.lb + 1e-10, posed.ub - 1e-10)
        # Both optimisers raise if the model cannot be integrated at the start.
        with np.errstate(all="ignore"), suppress(ValueError, RuntimeError):
            (_by_residuals if method == "least-squares" else _by_fides)(evaluated, x, posed)

    return fit


def _by_residuals(evaluated: Any, start: np.ndarray, posed: Any) -> None:
    size = len(evaluated(start, (0,), "mode_res")["res"])

    def residuals(x: np.ndarray) -> np.ndarray:
        found = evaluated(x, (0,), "mode_res")["res"]
        return found if len(found) == size else np.full(size, np.nan)

    def slopes(x: np.ndarray) -> np.ndarray:
        return evaluated(x, (0, 1), "mode_res")["sres"]

    least_squares(residuals, start, slopes, (posed.lb, posed.ub), ftol=1e-9, max_nfev=2000)


def _by_fides(evaluated: Any, start: np.ndarray, posed: Any) -> None:
    def quadratic(x: np.ndarray) -> tuple[Any, ...]:
        found = evaluated(x, (0, 1, 2), "mode_fun")
        return found["fval"], found["grad"], found["hess"]  # Gauss-Newton's Hessian

    options = {"fatol": 1e-6, "maxiter": 2000}
    fides.Optimizer(quadratic, posed.ub, posed.lb, logging.ERROR, options).minimize(start)
