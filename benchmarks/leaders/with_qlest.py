"""qlest at its defaults. Each fit reads the deck, compiles it and finds the standard errors anew."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any

import yaml

import qlest
from leaders.problem import Fit, Problem, Report, Values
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


def prepare(problem: Problem, setting: str) -> Fit:
    deck = imported(problem)
    qlest.solve(deck | {"iterations": 0})  # loads the modules

    def fit(start: Values, report: Report) -> None:
        parameters = {name: keys | {"start": start[name]} for name, keys in deck["parameters"].items()}
        try:
            (section,) = qlest.solve(deck | {"parameters": parameters}).sections
        except qlest.SolverError:
            return
        table = section.tables["parameters"]
        report(section.values["log_likelihood"], dict(zip(table["name"], table["estimate"], strict=True)))

    return fit
