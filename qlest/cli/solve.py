"""`qlest solve`, and the same command under each program's name."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from qlest.cli.terminal import show, show_error
from qlest.deck import yaml_reader
from qlest.deck.kinds import Choice, Key
from qlest.deck.overrides import parse_override
from qlest.deck.sections import DECK_KEYS, SECTION_KEYS
from qlest.errors import DeckError, SolverError, notify
from qlest.files import write_atomically
from qlest.programs.registry import PROGRAMS, load
from qlest.programs.runner import Run, run_deck

FORMATS = ("text", "json", "csv")
_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command("solve")
@click.argument("deck", type=click.Path(allow_dash=True))
@click.option(
    "--format",
    "form",
    type=click.Choice(FORMATS, case_sensitive=False),
    help="Default: text, or as -o's name ends.",
)
@click.option("--table", metavar="NAME", help="Write this table alone. CSV's default is `solution`.")
@click.option("-o", "--output", type=_FILE, help="Write to this file, not to standard output.")
@click.option("--plot", type=_FILE, help="Also draw the result, as .png, .svg or .pdf.")
@click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE", help="Change the deck: --set constants.K=2."
)
@click.pass_context
def command(
    ctx: click.Context,
    deck: str,
    form: str | None,
    table: str | None,
    output: Path | None,
    plot: Path | None,
    settings: Sequence[str],
) -> None:
    """Run a deck with the program that it names.

    DECK is a YAML file, or - for standard input.
    """
    output = None if output == Path("-") else output
    if output and output.exists() and Path(deck).exists() and output.samefile(deck):
        raise DeckError(f"-o would overwrite the deck {deck}", "Choose another name.")
    if plot:
        from qlest.report.plot import plot_format

        plot_format(plot)
    overrides = [parse_override(setting) for setting in settings]
    asked = ctx.command.name if ctx.command.name in PROGRAMS else None
    run = run_deck(yaml_reader.from_file(deck), overrides, asked)
    suffix = output.suffix.lower()[1:] if output else ""
    form = form or (suffix if suffix in FORMATS else "text")
    content = rendered(run, form, table)
    if output is None:
        sys.stdout.write(content)
        sys.stdout.flush()
    elif content:
        write_atomically(output, content)
    if form == "csv" or (form == "text" and table):
        for warning in (w for section in run.result.sections for w in section.warnings):
            show("warning:", "yellow", warning, err=True)
    if plot:
        _write_plot(run, plot)
    for surprise in run.surprises:
        show_error(surprise)
    ctx.exit(SolverError.exit_code if run.surprises else 0)


def rendered(run: Run, form: str, table: str | None = None) -> str:
    if form == "text" and not table:
        return run.text()
    from qlest.report import writers

    if form == "text" and table:
        return writers.as_bare_table(run.result, table)
    return (writers.as_json if form == "json" else writers.as_csv)(run.result, table)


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
            formatter.write_dl(list(_key_rows(load(str(self.name)).keys)))
        with formatter.section("Keys of every deck"):
            formatter.write_dl(list(_key_rows((*DECK_KEYS, *SECTION_KEYS))))


def program_command(name: str) -> click.Command:
    return _ProgramCommand(
        name, params=command.params, callback=command.callback, short_help=PROGRAMS[name][1]
    )


def _key_rows(keys: Sequence[Key], depth: int = 0) -> Iterator[tuple[str, str]]:
    for key in keys:
        notes = [f"{key.kind.noun[0].upper()}{key.kind.noun[1:]}."] if isinstance(key.kind, Choice) else []
        if key.required:
            notes.append("[required]")
        elif key.default not in (None, "", ()):
            notes.append(
                f"[default: {str(key.default).lower() if isinstance(key.default, bool) else key.default}]"
            )
        yield "  " * depth + key.name, " ".join([key.help, *notes])
        yield from _key_rows(key.kind.nested_keys(), depth + 1)
