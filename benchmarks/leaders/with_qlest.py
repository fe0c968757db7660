"""qlest at its defaults. Each fit reads the deck and its data, differentiates the model and finds the
standard errors anew. Only the compiled rates are left from a first solve.
"""

from __future__ import annotations

import contextlib
import math
import os
import tempfile
from pathlib import Path
from typing import Any

import yaml

import qlest
from leaders.problem import Fit, Problem, Report, Values
from qlest.estimation.forward.marched import MarchedForward
from qlest.estimation.likelihood import log_likelihood
from qlest.estimation.objective import Objective
from qlest.exchange.importer import import_file

SETTINGS = ("default",)


def imported(problem: Problem) -> dict[str, Any]:
    """The deck, without priors. Its folder becomes the current one."""
    path = import_file(problem.path, Path(tempfile.mkdtemp(dir=problem.work)))
    os.chdir(path.parent)
    deck = yaml.load(path.read_text(encoding="utf-8"), yaml.BaseLoader)
    for keys in deck["parameters"].values():
        keys.pop("prior", None)
    return deck


def _from(start: Values, deck: dict[str, Any]) -> dict[str, Any]:
    parameters = {name: keys | {"start": start[name]} for name, keys in deck["parameters"].items()}
    return deck | {"parameters": parameters}


def confirmed_level(problem: Problem, values: Values) -> float:
    """The log-likelihood there, to six digits."""
    with contextlib.chdir("."):
        deck = _from(values, imported(problem))
        deck["parameters"] = {name: keys["start"] for name, keys in deck["parameters"].items()}  # no bounds
        return qlest.solve(deck | {"iterations": 0}).sections[0].values["log_likelihood"]


def prepare(problem: Problem, setting: str) -> Fit:
    deck = imported(problem)
    qlest.solve(deck | {"iterations": 0})  # loads the modules

    def fit(start: Values, report: Report) -> None:
        _watch(report)
        try:
            (section,) = qlest.solve(_from(start, deck)).sections
        except qlest.SolverError:
            return
        table = section.tables["parameters"]
        report(section.values["log_likelihood"], dict(zip(table["name"], table["estimate"], strict=True)))

    return fit


def _watch(report: Report) -> None:
    """Report each improvement on the way. The fit has a process of its own, so the patch goes with it."""
    evaluate, best, posed = Objective.__call__, -math.inf, []

    def watched(objective: Objective, *arguments: Any) -> Any:
        nonlocal best
        posed.append(objective.problem)
        found = evaluate(objective, *arguments)
        # Curves drawn through the data, or a likelihood made simpler, are not the problem.
        if objective.problem is posed[0] and all(isinstance(f, MarchedForward) for f in objective.forwards):
            level = log_likelihood(objective.problem, found.state.misfit, found.state.fitted)
            if level > best:
                best = level
                report(level, {})
        return found

    Objective.__call__ = watched
