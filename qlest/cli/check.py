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
from qlest.errors import SolverError
from qlest.faults import describe_fault, worst_exit_code
from qlest.files import MEGABYTE, decode, read_bytes, refuse_overwrite, write_atomically
from qlest.regression.compare import compare
from qlest.regression.golden import read_golden, record
from qlest.regression.paths import pair_with_goldens
from qlest.regression.verdict import Verdict, as_junit, described, summary
from qlest.report.layout import printable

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
    pairs = pair_with_goldens(paths or [Path("decks")], golden)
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
    click.echo("\n".join(["", *summary(verdicts)]))
    if junit:
        write_atomically(junit, as_junit(verdicts))
    ctx.exit(worst_exit_code(verdict.exit_code for verdict in verdicts))


class _Report(NamedTuple):
    """What a worker sends back. The goldens stay here, where a cluster need not see them."""

    text: str
    titles: set[str]
    surprises: tuple[str, ...]
    inputs: list[str]


def _report(job: Job) -> _Report:
    run, inputs = run_job(job)
    headlines = [run.result.title, *(section.title for section in run.result.sections)]
    titles = {printable(line).strip() for headline in headlines for line in headline.splitlines()}
    return _Report("" if run.surprises else run.text(), titles, run.surprises, list(inputs))


def _show(verdict: Verdict) -> None:
    if verdict.problems:
        show("FAIL    ", "bold red", "\n  ".join([verdict.deck, *verdict.problems]))
    else:
        show(*(("recorded", "yellow") if verdict.updated else ("ok      ", "green")), verdict.deck)


def _judged(deck: Path, path: Path, report: _Report | Exception, update: bool, junit: Path | None) -> Verdict:
    """Whatever is wrong with a deck or its golden fails this deck alone."""
    if isinstance(report, _Report):
        for source in report.inputs:
            refuse_overwrite(junit, "--junit", Path(source))
        try:
            return _verdict(deck, path, report, update)
        except Exception as error:
            report = error
    message, exit_code = describe_fault(report)
    return Verdict(str(deck), (message,), exit_code)


def _verdict(deck: Path, path: Path, solved: _Report, update: bool) -> Verdict:
    report, titles, surprises, inputs = solved
    if surprises:
        return Verdict(str(deck), surprises, SolverError.exit_code)
    for source in inputs if update else ():
        refuse_overwrite(path, "--update", Path(source))
    if not path.exists() and not update:
        return Verdict(str(deck), (f"{path} is missing. Record it with `qlest check --update`.",), DIFFERENT)
    text = decode(read_bytes(path, MAX_GOLDEN_BYTES), str(path)) if path.exists() else ""
    golden = read_golden(text, str(path))
    differences, counts = compare(golden, report, titles)
    updated = bool(differences) and update and not golden.is_source
    if updated:
        text = record(report, text)
        differences, counts = compare(read_golden(text, str(path)), report, titles)
        if not differences:
            write_atomically(path, text)
    problems = described(differences, str(path), golden.is_source)
    if problems and update and golden.is_source:
        problems += (f"{path} holds a document's numbers (`# source:`), so --update leaves it alone.",)
    return Verdict(
        str(deck), problems, DIFFERENT if problems else 0, golden.is_source, updated and not problems, counts
    )
