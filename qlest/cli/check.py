"""`qlest check`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import click

from qlest.cli.terminal import describe_fault, show
from qlest.deck import yaml_reader
from qlest.errors import DeckError, SolverError
from qlest.files import MEGABYTE, decode, read_bytes, write_atomically
from qlest.programs.runner import run_deck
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
@click.pass_context
def command(
    ctx: click.Context, paths: Sequence[Path], golden: Path, update: bool, junit: Path | None
) -> None:
    """Compare each deck's report with its golden.

    Each PATH is a deck or a folder of decks; the default is `decks`. The golden of decks/a/b.yaml
    is golden/a/b.txt.
    """
    pairs = pair_with_goldens(paths or [Path("decks")], golden)
    verdicts = []
    for verdict in map(partial(check_deck, update=update), pairs):
        verdicts.append(verdict)
        if verdict.problems:
            show("FAIL    ", "bold red", "\n  ".join([verdict.deck, *verdict.problems]))
        else:
            show(*(("recorded", "yellow") if verdict.updated else ("ok      ", "green")), verdict.deck)
    click.echo("\n".join(["", *summary(verdicts)]))
    if junit:
        write_atomically(junit, as_junit(verdicts))
    codes = {verdict.exit_code for verdict in verdicts}
    ctx.exit(DeckError.exit_code if DeckError.exit_code in codes else max(codes))


def check_deck(pair: tuple[Path, Path], update: bool = False) -> Verdict:
    """Run one deck and compare its report. Whatever goes wrong fails this deck alone."""
    try:
        return _verdict(*pair, update)
    except Exception as error:
        message, exit_code = describe_fault(error)
        return Verdict(str(pair[0]), (message,), exit_code)


def _verdict(deck: Path, path: Path, update: bool) -> Verdict:
    run = run_deck(yaml_reader.from_file(str(deck)))
    if run.surprises:
        return Verdict(str(deck), run.surprises, SolverError.exit_code)
    if not path.exists() and not update:
        return Verdict(str(deck), (f"{path} is missing. Record it with `qlest check --update`.",), DIFFERENT)
    report = run.text()
    headlines = [run.result.title, *(section.title for section in run.result.sections)]
    titles = {printable(line).strip() for headline in headlines for line in headline.splitlines()}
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
