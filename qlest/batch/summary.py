"""The summary table: a row for each case, in the order of the study."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from qlest.batch.cases import Study
from qlest.batch.folder import Folder
from qlest.batch.summary_file import SUMMARY
from qlest.errors import notify
from qlest.report.layout import MISSING, general, table_lines
from qlest.report.writers import csv_lines

MAX_COLUMNS = 2000  # of values
MAX_PRINTED_ROWS, MAX_PRINTED_COLUMNS = 40, 16
_FIRST, _LAST = ("case", "status"), ("warnings", "message")


def write_summary(study: Study, folder: Folder) -> tuple[Path, list[str]]:
    """Write the file. Returns its path, and the table in fixed width if it is small enough to read."""
    names: dict[str, None] = {}
    for case in study:
        if len(names) <= MAX_COLUMNS:
            names |= dict.fromkeys(folder.settled(case).values)
    if len(names) > MAX_COLUMNS:
        notify(f"{SUMMARY} has the first {MAX_COLUMNS} values only; the reports have them all.")
    values = [name for name in islice(names, MAX_COLUMNS) if name not in (*_FIRST, *study.varied, *_LAST)]
    header = [*_FIRST, *study.varied, *values, *_LAST]
    rows = chain([header], _rows(study, folder, values))
    path = folder.summary.write(csv_lines(rows, folder.style.excel))
    if len(study) > MAX_PRINTED_ROWS or len(values) > MAX_PRINTED_COLUMNS:
        return path, []
    columns = dict(zip(header, zip(*_rows(study, folder, values), strict=True), strict=True))
    shown = {name: np.array([_printed(cell) for cell in columns[name]]) for name in (*_FIRST, *values)}
    return path, [line.rstrip() for line in table_lines(shown)]


def _rows(study: Study, folder: Folder, values: list[str]) -> Iterator[list[Any]]:
    varied = study.varied
    for case in study:
        outcome = folder.settled(case)
        settings = {setting.key: _as_number(setting.value) for setting in case.job.settings}
        cells = [*map(settings.get, varied), *map(outcome.values.get, values)]
        warnings = " ".join(filter(None, [*(study.table.warnings if study.table else ()), outcome.warnings]))
        yield [case.name, outcome.status, *cells, warnings, outcome.message]


def _as_number(text: str) -> int | float | str:
    """As text, a negative number would be marked against being taken for a spreadsheet's formula."""
    if re.match("0[0-9]", text):  # a label, such as 007
        return text
    if re.fullmatch(r"[-+]?[0-9]{1,15}", text):
        return int(text)
    try:
        return float(text) if math.isfinite(float(text)) and "_" not in text else text
    except ValueError:
        return text


def _printed(cell: Any) -> str:
    return MISSING if cell is None else general(cell) if isinstance(cell, float) else str(cell)
