"""`qlest check`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import click

from qlest.batch.job import Job, packed, run_job
from qlest.cli import options
from qlest.cli.progress import Progress
from qlest.cli.terminal import show
from qlest.errors import SolverError, counted
from qlest.faults import describe_fault, worst_exit_code
from qlest.files import MEGABYTE, decode, read_bytes, refuse_overwrite, write_atomically
from qlest.regression.compare import compare
from qlest.regression.golden import answers_gained, read_golden, record
from qlest.regression.paths import goldens_without_decks, pair_with_goldens
from qlest.regression.verdict import Verdict, as_junit, described, summary
from qlest.report.marks import Report

MAX_GOLDEN_BYTES = 64 * MEGABYTE
DIFFERENT = 1


@click.command("check")
@click.argument("paths", nargs=-1, type=click.Path(path_type=Path), metavar="[PATH]...")
@click.option(
    "--golden",
    default="golden",
    show_default=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder of goldens.",
)
@click.option(
    "--update", is_flag=True, help="Record the goldens that are missing or differ; never a `# source:` one."
)
@click.option(
    "--junit", type=click.Path(dir_okay=False, path_type=Path), help="Also write the verdicts as JUnit XML."
)
@options.jobs("Worker processes; 0 is one for each core.")
@options.scheduler
@options.time_limit
@click.pass_context
def command(
    ctx: click.Context,
    paths: Sequence[Path],
    golden: Path,
    update: bool,
    junit: Path | None,
    jobs: int | None,
    scheduler: str | None,
    time_limit: float | None,
) -> None:
    """Compare each deck's report with its golden.

    Each PATH is a deck or a folder of decks; the default is `decks`. The golden of decks/a/b.yaml
    is golden/a/b.txt.
    """
    paths = paths or [Path("decks")]
    pairs = pair_with_goldens(paths, golden)
    for source in (path for pair in pairs for path in pair):
        refuse_overwrite(junit, "--junit", source)
    verdicts = []
    with options.executor(jobs, scheduler, time_limit) as executor, Progress("decks", len(pairs)) as progress:
        work = (Job(str(deck)) for deck, _ in pairs)
        reports = executor.in_order(_report, work if executor.shares_files else map(packed, work))
        for (deck, path), report in zip(pairs, reports, strict=True):
            verdicts.append(_judged(deck, path, report, update, junit))
            progress.done += 1
            with progress.aside():
                _show(verdicts[-1])
    orphans = goldens_without_decks(paths, golden, {path for _, path in pairs})
    for orphan in orphans:
        show("no deck ", "yellow", f"{orphan} guards nothing. Restore its deck, or delete it.")
    click.echo("\n".join(["", *summary(verdicts, len(orphans))]))
    if junit:
        write_atomically(junit, as_junit(verdicts))
    ctx.exit(worst_exit_code(verdict.exit_code for verdict in verdicts))


class _Solved(NamedTuple):
    """What a worker sends back. The goldens stay here, where a cluster need not see them."""

    report: Report
    surprises: tuple[str, ...]
    inputs: list[str]


def _report(job: Job) -> _Solved:
    run, inputs = run_job(job)
    return _Solved(Report(()) if run.surprises else run.report(), run.surprises, list(inputs))


def _show(verdict: Verdict) -> None:
    if verdict.problems:
        show("FAIL    ", "bold red", "\n  ".join([verdict.deck, *verdict.problems]))
    elif verdict.updated:
        show("recorded", "yellow", "\n  ".join([verdict.deck, *verdict.changes]))
    else:
        show("ok      ", "green", verdict.deck)


def _judged(deck: Path, path: Path, report: _Solved | Exception, update: bool, junit: Path | None) -> Verdict:
    """Whatever is wrong with a deck or its golden fails this deck alone."""
    if isinstance(report, _Solved):
        for source in report.inputs:
            refuse_overwrite(junit, "--junit", Path(source))
        try:
            return _verdict(deck, path, report, update)
        except Exception as error:
            report = error
    message, exit_code = describe_fault(report)
    return Verdict(str(deck), (message,), exit_code)


def _verdict(deck: Path, path: Path, solved: _Solved, update: bool) -> Verdict:
    report, surprises, inputs = solved
    if surprises:
        return Verdict(str(deck), surprises, SolverError.exit_code)
    for source in inputs if update else ():
        refuse_overwrite(path, "--update", Path(source))
    if not path.exists():
        missing = f"{path} is missing. Record it with `qlest check --update`."
        return _recorded(deck, path, report, "", ()) if update else Verdict(str(deck), (missing,), DIFFERENT)
    text = decode(read_bytes(path, MAX_GOLDEN_BYTES), str(path))
    golden = read_golden(text, str(path))
    found = compare(golden, report)
    problems = described(found.differences, str(path), golden.is_source)
    if update and not golden.is_source:
        if problems:
            return _recorded(deck, path, report, text, problems)
        if gained := answers_gained(golden, report):
            return _recorded(deck, path, report, text, (f"{path}: {counted(gained, 'more value')}",))
    elif update and problems:
        problems += (f"{path} holds a document's numbers (`# source:`), so --update leaves it alone.",)
    return Verdict(str(deck), problems, DIFFERENT if problems else 0, golden.is_source, counts=found.counts)


def _recorded(deck: Path, path: Path, report: Report, earlier: str, changes: tuple[str, ...]) -> Verdict:
    """A report that would fail its own golden, as one with an overflow does, is not recorded."""
    text = record(report, earlier)
    found = compare(read_golden(text, str(path)), report)
    if found.differences:
        return Verdict(str(deck), described(found.differences, str(path), False), DIFFERENT)
    write_atomically(path, text)
    return Verdict(str(deck), updated=True, counts=found.counts, changes=changes)
