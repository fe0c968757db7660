"""One tool with one setting on one problem, in a process of its own: a job as JSON in, its results out."""

from __future__ import annotations

import json
import sys
from importlib import import_module
from pathlib import Path

from leaders.problem import Problem, processor_seconds, timed


def main(job_file: str, result_file: str) -> None:
    job = json.loads(Path(job_file).read_text())
    tool = import_module(f"leaders.with_{job['tool']}")
    problem = Problem(Path(job["path"]), Path(job["work"]), job["noise"])
    loading = processor_seconds()
    building = tool.build(problem) if hasattr(tool, "build") else 0
    began = processor_seconds()
    try:
        fit = tool.prepare(problem, job["setting"])
    except NotImplementedError as reason:
        result = {"cannot": str(reason), "descents": []}
    else:
        result = {"set_up": loading + building + processor_seconds() - began}
        result["descents"] = [timed(fit, start, job["limit"]) for start in job["starts"]]
    Path(result_file).write_text(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
