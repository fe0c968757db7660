"""A run in each format that the commands write."""

from __future__ import annotations

from qlest.programs.runner import Run

SUFFIXES = {"text": ".txt", "json": ".json", "csv": ".csv"}


def rendered(run: Run, form: str, table: str | None = None) -> str:
    if form == "text" and not table:
        return run.text()
    from qlest.report import writers

    if form == "text" and table:
        return writers.as_bare_table(run.result, table)
    return (writers.as_json if form == "json" else writers.as_csv)(run.result, table)
