"""What the benchmarks share. Speeds are ratios of times measured in turn, within one run."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
QLEST = str(Path(sys.executable).with_name("qlest"))
BASE_START_UP = (sys.executable, "-c", "import numpy, click, yaml")


class Figure(NamedTuple):
    """One measurement, and its target if it has one."""

    name: str
    value: float
    at_most: float | None = None
    at_least: float | None = None
    note: str = ""

    @property
    def missed(self) -> bool:
        too_high = self.at_most is not None and self.value > self.at_most
        return too_high or (self.at_least is not None and self.value < self.at_least)


def best_times(
    *jobs: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Each job's shortest time in seconds. The jobs take turns, so that a busy spell slows them alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for i, job in enumerate(jobs):
            start = clock()
            job()
            best[i] = min(best[i], clock() - start)
    return best


def processor_times(*jobs: Callable[[], object], repeats: int = 5) -> list[float]:
    """Likewise in processor time, for jobs that run in this process."""
    return best_times(*jobs, repeats=repeats, clock=time.process_time)


def forget_formulas() -> None:
    """So that the next solve reads and compiles its formulas afresh, as that of a new deck would."""
    for name, module in list(sys.modules.items()):
        if name.startswith(
            ("qlest.formula", "qlest.model", "qlest.solvers.ivp", "qlest.solvers.bvp.problem")
        ):
            for function in vars(module).values():
                getattr(function, "cache_clear", int)()


def process(*command: object) -> Callable[[], object]:
    """A job that runs a whole process."""
    return lambda: subprocess.run([str(part) for part in command], check=True, capture_output=True)


def peak_megabytes(*command: object) -> float:
    """The largest resident size that the command, or any one of its processes, reaches."""
    # A fresh parent, because a child's figure starts from its parent's size.
    watcher = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    done = subprocess.run(
        [sys.executable, "-c", watcher, *map(str, command)], check=True, capture_output=True
    )
    return int(done.stdout) / (1 << 20 if sys.platform == "darwin" else 1 << 10)
