"""COPASI's parameter estimation, set up so that its sum of squares is the problem's likelihood.

COPASI's own PEtab importer gives a column one weight and an observable one set of parameters, so it poses
another problem. Here each (observable, parameters, sigma) is a quantity divided by its sigma, with weight 1.
COPASI cannot estimate noise, so it is told the best values. It has no log scale, so it may be given the
logarithms as its parameters.
"""

from __future__ import annotations

import math
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import basico
import COPASI
import libsbml
import pandas as pd
import sympy

from leaders.problem import Fit, Problem, Report, Values, tables

# The optimiser, the parameters' scale, and the integrator's relative tolerance.
SETTINGS = ("NL2SOL log 1e-9", "NL2SOL log 1e-11", "NL2SOL linear 1e-9")
_LOGGED = ("Timer=CPU Time", "Reference=Best Value")
_SHIFT = 20  # added to each logarithm, because COPASI's differences are relative
_TRANSFORMS = {"lin": ("", float), "log": ("ln", math.log), "log10": ("log10", math.log10)}


def prepare(problem: Problem, setting: str) -> Fit:
    method, scale, tolerance = setting.split()
    petab = tables(problem.path)
    if "preequilibrationConditionId" in petab.measurement_df.dropna(axis=1, how="all"):
        raise NotImplementedError("no pre-equilibration under other conditions")
    model, table = petab.model.sbml_model, petab.parameter_df
    for each in model.getListOfAllElements():
        each.unsetName()  # COPASI goes by names where there are any
    for id_, value in {**table["nominalValue"], **problem.noise}.items():
        _parameter(model, id_).setValue(value)
    readings = pd.DataFrame(_readings(petab, {**table["nominalValue"], **problem.noise}))
    conditions = petab.condition_df.drop(columns="conditionName", errors="ignore")
    _add_conditions(model, conditions)
    quantities = {formula: f"reading_{i}" for i, formula in enumerate(dict.fromkeys(readings["formula"]))}
    for formula, id_ in quantities.items():
        _parameter(model, id_).setConstant(False)
        rule = model.createAssignmentRule()
        rule.setVariable(id_)
        rule.setMath(libsbml.parseL3FormulaWithModel(formula, model))
    used = set(re.findall(r"<ci> (\w+) </ci>", model.toSBML()))
    names = [id_ for id_ in petab.x_free_ids if id_ in used]
    logged = {id_ for id_ in names if scale == "log" and table["parameterScale"][id_] != "lin"}
    for id_ in logged:
        _parameter(model, f"fit_{id_}").setValue(math.log10(table["nominalValue"][id_]) + _SHIFT)
        _assign_initially(model, id_, f"10^(fit_{id_} - {_SHIFT})")
    basico.load_model_from_string(libsbml.writeSBMLToString(petab.model.sbml_document))
    _add_experiments(readings, quantities, list(conditions.index), tempfile.mkdtemp(dir=problem.work))

    def scaled(id_: str, value: float) -> float:
        return math.log10(value) + _SHIFT if id_ in logged else value

    basico.set_fit_parameters(
        [
            {
                "name": f"Values[{'fit_' * (id_ in logged)}{id_}].InitialValue",
                "lower": scaled(id_, table["lowerBound"][id_]),
                "upper": scaled(id_, table["upperBound"][id_]),
            }
            for id_ in names
        ]
    )
    basico.set_task_settings(basico.T.TIME_COURSE, {"method": {"Relative Tolerance": float(tolerance)}})
    task = basico.get_current_model().getTask(basico.T.PARAMETER_ESTIMATION)
    task.setMethodType(getattr(COPASI.CTaskEnum, f"Method_{method.replace('-', '')}"))
    task.getProblem().setCalculateStatistics(False)

    log = Path(tempfile.mkdtemp(dir=problem.work), "improvements.txt")
    references = [f"{task.getProblem().getCN().getString()},{name}" for name in _LOGGED]
    basico.add_report(
        "improvements", task=basico.T.PARAMETER_ESTIMATION, body=[references[0], "String=\t", references[1]]
    )
    basico.assign_report(
        "improvements", basico.T.PARAMETER_ESTIMATION, str(log), append=False, confirm_overwrite=False
    )
    constant = readings["constant"].sum()

    def fit(start: Values, report: Report) -> None:
        for i, id_ in enumerate(names):
            task.getProblem().getOptItem(i).setStartValue(scaled(id_, start[id_]))
        task.initializeRaw(COPASI.CCopasiTask.OUTPUT_UI)
        task.processRaw(True)

    def improvements() -> list[tuple[float, float]]:
        rows = (map(float, line.split()) for line in log.read_text().splitlines() if line)
        return [(seconds, constant - squares / 2) for seconds, squares in rows]

    fit.trace = improvements  # COPASI cannot report as it goes, but its log outlives a fit that is cut off
    return fit


def _parameter(model: Any, id_: str) -> Any:
    if model.getParameter(id_) is None:
        made = model.createParameter()
        made.setId(id_)
        made.setValue(0)
        made.setConstant(True)
    return model.getParameter(id_)


def _assign_initially(model: Any, id_: str, formula: str) -> None:
    assignment = model.getInitialAssignment(id_) or model.createInitialAssignment()
    assignment.setSymbol(id_)
    assignment.setMath(libsbml.parseL3FormulaWithModel(formula, model))


def _add_conditions(model: Any, conditions: pd.DataFrame) -> None:
    """An experiment sets only its number, and each of the table's columns follows from that."""
    _parameter(model, "condition")
    for column, cells in conditions.items():
        if cells.isna().any():
            raise NotImplementedError("no empty cells in the table of conditions")
        if model.getElementBySId(column) is None:
            _parameter(model, column)
        pieces = "".join(f"{cell}, condition == {i}, " for i, cell in enumerate(cells))
        _assign_initially(model, column, f"piecewise({pieces}0)")


def _readings(petab: Any, values: Values) -> Iterator[dict[str, Any]]:
    """Each measurement and its formula over sigma, and the rest of its log-likelihood."""
    sigmas: dict[str, float] = {}
    for _, row in petab.measurement_df.iterrows():
        observable = petab.observable_df.loc[row["observableId"]]
        formula, noise = (_filled(str(observable[key]), row) for key in ("observableFormula", "noiseFormula"))
        if noise not in sigmas:
            sigma = sympy.sympify(noise, dict(values))
            if not sympy.sympify(sigma).is_number:
                raise NotImplementedError("no noise that depends on the solution")
            sigmas[noise] = float(sigma)
        kind, sigma = observable.get("observableTransformation", "lin"), sigmas[noise]
        name, transform = _TRANSFORMS[kind]
        slope = 1 if kind == "lin" else row["measurement"] / transform(math.e)
        yield {
            "condition": row["simulationConditionId"],
            "time": row["time"],
            "formula": f"{name}({formula.replace('**', '^')})/{sigma!r}",
            "value": transform(row["measurement"]) / sigma,
            "constant": -math.log(math.sqrt(2 * math.pi) * sigma * slope),
        }


def _filled(formula: str, row: pd.Series) -> str:
    def cell(found: re.Match[str]) -> str:
        return f"({str(row[f'{found[1]}Parameters']).split(';')[int(found[2]) - 1]})"

    return re.sub(r"\b(observable|noise)Parameter(\d+)_\w+", cell, formula)


def _add_experiments(
    readings: pd.DataFrame, quantities: dict[str, str], conditions: list[str], folder: str
) -> None:
    readings = readings.assign(
        column=[f"Values[{quantities[formula]}]" for formula in readings["formula"]],
        replicate=readings.groupby(["condition", "time", "formula"]).cumcount(),
    )
    for condition, own in readings.groupby("condition"):
        wide = own.pivot(index=["time", "replicate"], columns="column", values="value").reset_index()
        wide = wide.drop(columns="replicate").rename(columns={"time": "Time"})
        wide["Values[condition].InitialValue"] = conditions.index(condition)
        mapping = basico.add_experiment(condition, wide, data_dir=folder) and basico.get_experiment(condition)
        for i in range(1, len(wide.columns) - 1):
            mapping.getObjectMap().setScale(i, 1.0)
