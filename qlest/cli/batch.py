"""`qlest batch`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import click

from qlest.batch.cases import Case, plan_study
from qlest.batch.folder import opened_folder
from qlest.batch.outcome import STATUSES, CaseOutcome
from qlest.batch.study import run_study
from qlest.batch.summary import write_summary
from qlest.batch.summary_file import SUMMARY
from qlest.cli import options
from qlest.cli.progress import Progress
from qlest.cli.terminal import show, show_error
from qlest.errors import counted
from qlest.faults import INTERRUPTED, worst_exit_code
from qlest.files import refuse_overwrite
from qlest.programs.formats import Style

MAX_SHOWN = 20  # cases that did not succeed; the summary has them all


@click.command("batch")
@click.argument("paths", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="PATH...")
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help=f"The folder for the reports and {SUMMARY}.",
)
@options.key_option(
    "--sweep", "sweeps", metavar="KEY=A,B,...", help="Run each value. Several sweeps give every combination."
)
@click.option(
    "--cases",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A CSV or xlsx table: a column for each key, such as constants.K, and a row for each case.",
)
@options.settings
@click.option(
    "--format",
    "form",
    type=options.FORMAT,
    default="text",
    help="Of the reports. Default: text.",
)
@options.table
@options.excel
@click.option("--overwrite", is_flag=True, help="Also replace reports that no batch wrote.")
@options.jobs("Worker processes. Default, or 0: one for each core.")
@options.scheduler
@options.time_limit
@click.pass_context
def command(
    ctx: click.Context,
    paths: Sequence[Path],
    output: Path,
    sweeps: Sequence[str],
    cases: Path | None,
    settings: Sequence[str],
    form: str,
    table: str | None,
    excel: str | None,
    overwrite: bool,
    jobs: int | None,
    scheduler: str | None,
    time_limit: float | None,
) -> None:
    """Run many decks, or one deck over many values.

    Each PATH is a deck or a folder of decks. Every case gets a report, and a row in the summary.
    Run again, it does only the cases that are missing or whose deck, data or code changed.

    \b
    qlest batch decks -o reports
    qlest batch sag.yaml --sweep constants.K=1,2,3 -o study
    """
    study = plan_study(paths, settings, sweeps, cases)
    if cases:
        refuse_overwrite(output / SUMMARY, "the summary", cases)
    tally = Counter[str]()
    reused = 0
    progress = Progress("cases", len(study))

    def observe(case: Case, outcome: CaseOutcome, is_earlier: bool) -> None:
        nonlocal reused
        reused += is_earlier
        tally[outcome.status] += 1
        progress.done += 1
        if outcome.status != "ok" and (failures := tally.total() - tally["ok"]) <= MAX_SHOWN:
            more = f"\nAny further ones are in {SUMMARY} only." if failures == MAX_SHOWN else ""
            with progress.aside():
                show(f"{outcome.status}:", "bold red", f"{case.name}: {outcome.message}{more}", err=True)

    interrupted = False
    executor = options.executor(jobs if scheduler else jobs or 0, scheduler, time_limit)
    with executor, opened_folder(output, Style(form, table, excel), overwrite) as folder:
        folder.summary.refuse_foreign()
        try:
            with progress:
                run_study(study, folder, executor, observe)
        except KeyboardInterrupt:
            interrupted = True
            executor.close()
        summary, lines = write_summary(study, folder)
    tally["pending"] = len(study) - tally.total()
    counts = ", ".join(f"{tally[status]} {status}" for status in STATUSES if tally[status])
    earlier = f"; {reused} already up to date" if reused else ""
    ending = f"{counted(len(study), 'case')}: {counts}{earlier}. Summary: {summary}"
    click.echo("\n".join([*lines, *([""] if lines else []), ending]))
    if interrupted:
        show_error("interrupted. The same command goes on from here.")
    ctx.exit(INTERRUPTED if interrupted else worst_exit_code(STATUSES[status] for status in +tally))
