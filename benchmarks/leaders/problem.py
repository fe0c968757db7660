"""What every tool is given, and how one fit is timed."""

from __future__ import annotations

import gc
import multiprocessing
import resource
import signal
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

Values = Mapping[str, float]
Report = Callable[[float, Values], None]  # takes a log-likelihood, and where it was reached
Fit = Callable[[Values, Report], None]  # runs from a start, and reports each improvement


class Problem(NamedTuple):
    """`noise` has values of the parameters, for a tool that cannot estimate those of the noise."""

    path: Path
    work: Path
    noise: Values


class Descent(NamedTuple):
    """One fit: its processor seconds, its (seconds, log-likelihood) on the way, and its best parameters."""

    seconds: float
    trace: list[tuple[float, float]]
    values: Values


def processor_seconds() -> float:
    """Of this process from its start, and of the children that have ended."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def tables(path: Path) -> Any:
    """The problem as the `petab` package reads it, without priors, which COPASI cannot take."""
    import petab.v1 as petab

    problem = petab.Problem.from_yaml(path)
    priors = [column for column in problem.parameter_df if "prior" in column.lower()]
    problem.parameter_df = problem.parameter_df.drop(columns=priors)
    return problem


def timed(fit: Fit, start: Values, limit: float) -> Descent:
    """Fit in a copy of this process, which the kernel ends after `limit` processor seconds."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def child() -> None:
        signal.setitimer(signal.ITIMER_PROF, limit)
        began = time.process_time()

        def report(level: float | None, values: Values) -> None:
            sender.send((time.process_time() - began, level, values))

        fit(start, report)
        report(None, {})

    gc.freeze()  # or a collection in the copy would touch, and so copy, every object of every library
    process = context.Process(target=child)
    process.start()
    sender.close()
    descent = Descent(limit, [], start)
    with suppress(EOFError):
        while (news := receiver.recv())[1] is not None:
            descent = Descent(limit, [*descent.trace, news[:2]], news[2])
        descent = descent._replace(seconds=news[0])
    process.join()
    if process.exitcode > 0:
        raise RuntimeError("the fit raised an error, which is printed above")
    return descent._replace(trace=fit.trace()) if hasattr(fit, "trace") else descent
