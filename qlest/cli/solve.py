"""`qlest solve`, and the same command under each program's name."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

from qlest.cli import options
from qlest.cli.progress import Progress
from qlest.cli.terminal import show, show_error
from qlest.deck import yaml_reader
from qlest.deck.kinds import Choice, Key
from qlest.deck.overrides import parse_override
from qlest.deck.sections import DECK_KEYS, SECTION_KEYS
from qlest.errors import DeckError, Place, SolverError, notify
from qlest.files import read_bytes, refuse_overwrite, write_atomically
from qlest.programs.formats import SUFFIXES, rendered
from qlest.programs.registry import PROGRAMS, load
from qlest.programs.runner import Run, run_deck
from qlest.workers.executors import Executor, Remote

_FILE = click.Path(dir_okay=False, path_type=Path)
# Text under these names would be a file that nothing opens.
_NOT_TEXT = dict.fromkeys((".png", ".svg", ".pdf"), "For a picture, use --plot.") | dict.fromkeys(
    (".xlsx", ".xls", ".ods"), "End the name in .csv, which a spreadsheet opens."
)


def _output_file(_: click.Context, __: click.Parameter, name: str | None) -> Path | None:
    if name is None or name == "-":
        return None
    if not name or name.endswith(("/", os.sep)):
        raise click.BadParameter(f"name a file, such as {name}report.txt.")
    if remedy := _NOT_TEXT.get(Path(name).suffix.lower()):
        raise click.BadParameter(f"the result is text, JSON or CSV. {remedy}")
    return Path(name)


@click.command("solve")
@click.argument("deck", type=click.Path(allow_dash=True))
@click.option(
    "--format",
    "form",
    type=options.FORMAT,
    help="Default: text, or as -o's name ends.",
)
@options.table
@options.excel
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False),
    callback=_output_file,
    help="Write to this file, not to standard output.",
)
@click.option("--plot", type=_FILE, help="Also draw the result, as .png, .svg or .pdf.")
@options.settings
@options.jobs(
    "Worker processes for a fit's experiments, starts, profiles and bootstrap; 0 is one for each core."
)
@options.scheduler
@click.pass_context
def command(
    ctx: click.Context,
    deck: str,
    form: str | None,
    table: str | None,
    excel: str | None,
    output: Path | None,
    plot: Path | None,
    settings: Sequence[str],
    jobs: int | None,
    scheduler: str | None,
) -> None:
    """Run a deck with the program that it names.

    DECK is a YAML file, or - for standard input.
    """
    if Path(deck).is_dir():
        raise DeckError(
            f"{deck} is a folder", f"Name one deck, or run them all: qlest batch {deck} -o reports"
        )
    if plot:
        from qlest.report.plot import plot_format

        plot_format(plot)
    suffix = output.suffix.lower()[1:] if output else ""
    form = form or (suffix if suffix in SUFFIXES else "csv" if excel else "text")
    if excel and form != "csv":
        raise DeckError(f"--excel is for CSV, and the format is {form}", "Add --format csv, or leave it out.")
    overrides = [parse_override(setting) for setting in settings]
    asked = ctx.command.name if ctx.command.name in PROGRAMS else None

    def read(path: Path, limit: int, named_at: Place | None) -> bytes:
        refuse_overwrite(output, "-o", path)
        refuse_overwrite(plot, "--plot", path)
        return read_bytes(path, limit, named_at)

    document = yaml_reader.from_file(deck, read)
    with (
        options.executor(None if jobs == 1 else jobs, scheduler) as executor,
        Progress("solving") as progress,
    ):
        mapper = partial(_spread, executor, progress)
        run = run_deck(document, overrides, asked, mapper, progress.tell, isinstance(executor, Remote))
    content = rendered(run, form, table, excel)
    if output is None:
        sys.stdout.write(content)
        sys.stdout.flush()
    elif content:
        write_atomically(output, content)
    if form == "csv" or (form == "text" and table):
        for number, section in enumerate(run.result.sections, 1):
            where = f"section {number}: " if len(run.result.sections) > 1 else ""
            for warning in section.warnings:
                show("warning:", "yellow", where + warning, err=True)
    if plot:
        _write_plot(run, plot)
    for surprise in run.surprises:
        show_error(surprise)
    ctx.exit(SolverError.exit_code if run.surprises else 0)


def _spread(
    executor: Executor, progress: Progress, label: str, function: Callable[[Any], Any], inputs: Sequence[Any]
) -> Iterator[Any]:
    """A program's `Context.map`."""
    with progress.stage(label, len(inputs)):
        for result in executor.in_order(function, inputs):
            if isinstance(result, Exception):
                raise result
            progress.done += 1
            yield result


def _write_plot(run: Run, path: Path) -> None:
    from qlest.report.plot import draw, plot_format

    if panels := run.panels():
        write_atomically(path, draw(run.result.title, panels, plot_format(path)))
    else:
        notify(f"there is no result to draw, so {path} was not written.")


class _ProgramCommand(click.Command):
    """Imports its program only to write --help."""

    def format_help_text(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(load(str(self.name)).about)

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Keys of the deck"):
            formatter.write_dl(list(_key_rows(load(str(self.name)).keys, {})))
        with formatter.section("Keys of every deck"):
            formatter.write_dl(list(_key_rows((*DECK_KEYS, *SECTION_KEYS), {})))


def program_command(name: str) -> click.Command:
    return _ProgramCommand(
        name, params=command.params, callback=command.callback, short_help=PROGRAMS[name][1]
    )


def _key_rows(
    keys: Sequence[Key], homes: dict[tuple[str, ...], str], within: tuple[str, ...] = ()
) -> Iterator[tuple[str, str]]:
    """Keys that several keys have inside them are listed once, at the outermost. `homes` says where."""
    for key in keys:
        homes.setdefault(_inner_help(key), ".".join((*within, key.name)))
    for key in keys:
        path, nested = (*within, key.name), _inner_help(key)
        # It may have a few more than those, as an input has beside the keys of `data`.
        repeats = [
            keys for keys, home in homes.items() if keys == nested[: len(keys)] and home != ".".join(path)
        ]
        listed = min(filter(None, repeats), key=len, default=())
        options = key.kind.options if isinstance(key.kind, Choice) else ()
        notes = [f"One of {', '.join(options)}."] if len(options) > 1 else []
        if listed:
            notes.append(f"Keys as under `{homes[listed]}`.")
        if key.required:
            notes.append("[required]")
        elif key.default not in (None, "", ()):
            notes.append(
                f"[default: {str(key.default).lower() if isinstance(key.default, bool) else key.default}]"
            )
        yield "  " * len(within) + key.name, " ".join([key.help, *notes])
        yield from _key_rows(key.kind.nested_keys()[len(listed) :], homes, path)


def _inner_help(key: Key) -> tuple[str, ...]:
    return tuple(f"{inner.name}: {inner.help}" for inner in key.kind.nested_keys())
