"""What a worker makes of one case: its report, its status and its key values."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from qlest.batch.job import Job, run_job
from qlest.errors import DeckError, SolverError
from qlest.faults import describe_fault
from qlest.programs.formats import Style, rendered
from qlest.report.result import Section
from qlest.workers.process import OutOfTime, WorkerLost

# Each status with the exit code that it gives the study.
STATUSES = {
    "ok": 0,
    "failed": SolverError.exit_code,
    "invalid": DeckError.exit_code,
    "crashed": SolverError.exit_code,
    "timeout": SolverError.exit_code,
    "pending": 0,  # the study was interrupted first
}


class CaseOutcome(NamedTuple):
    """`inputs` has the digest of each file read. It is empty if the case gave no result worth keeping."""

    status: str
    message: str
    warnings: str
    values: dict[str, Any]
    inputs: dict[str, str]


def solve_case(job: Job, style: Style) -> tuple[CaseOutcome, bytes]:
    run, inputs = run_job(job)
    sections = run.result.sections
    values = {
        f"section{number}.{name}" if len(sections) > 1 else name: value
        for number, section in enumerate(sections, 1)
        if section.status == "ok"
        for name, value in _key_values(section)
    }
    warnings = " ".join(warning for section in sections for warning in section.warnings)
    outcome = CaseOutcome(
        "failed" if run.surprises else "ok", " ".join(run.surprises), warnings, values, inputs
    )
    return outcome, rendered(run, *style).encode(errors="replace")


def without_result(error: Exception) -> CaseOutcome:
    message, exit_code = describe_fault(error)
    if isinstance(error, OutOfTime):
        status = "timeout"
    elif isinstance(error, SolverError) and not isinstance(error, WorkerLost):
        status = "failed"
    else:
        status = "invalid" if exit_code == DeckError.exit_code else "crashed"
    return CaseOutcome(status, message, "", {}, {})


def _key_values(section: Section) -> Iterator[tuple[str, Any]]:
    """The estimates if there are any, or else the last row of the solution; then the derived quantities and
    the section's values.
    """
    if estimates := list(_estimates(section.tables.get("parameters", {}))):
        yield from estimates
    else:
        for name, cells in section.tables.get("solution", {}).items():
            if len(cells):
                yield f"{name}.last", _cell(cells, -1)
    for name, value in _estimates(section.tables.get("derived", {})):
        if estimates or name.endswith(".estimate"):  # with nothing fitted, there are no errors
            yield name, value
    yield from section.values.items()


def _estimates(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    if "name" in table and "estimate" in table:
        for row, name in enumerate(table["name"].tolist()):
            for column in filter(table.__contains__, ("estimate", "std_error")):
                yield f"{name}.{column}", _cell(table[column], row)


def _cell(column: Any, row: int) -> Any:
    value = column.item(row)
    return None if isinstance(value, float) and not math.isfinite(value) else value
