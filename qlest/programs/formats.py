"""A run in each format that the commands write."""

from __future__ import annotations

from typing import NamedTuple

from qlest.programs.runner import Run

SUFFIXES = {"text": ".txt", "json": ".json", "csv": ".csv"}


class Style(NamedTuple):
    """How results are written: the arguments of `rendered`."""

    form: str = "text"
    table: str | None = None
    excel: str | None = None  # the decimal mark of the Excel that is to open a CSV file


def rendered(run: Run, form: str, table: str | None = None, excel: str | None = None) -> str:
    if form == "text" and not table:
        return run.text()
    from qlest.report import writers

    if form == "text" and table:
        return writers.as_bare_table(run.result, table)
    return writers.as_json(run.result, table) if form == "json" else writers.as_csv(run.result, table, excel)
