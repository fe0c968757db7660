"""The `qlest` command. Subcommands are imported on demand, since start-up is most of a small run."""

from __future__ import annotations

import atexit
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import click

from qlest.cli.terminal import drop_unwritten, prepare_streams, show_error
from qlest.errors import QlestError, quoted, suggest
from qlest.faults import INTERRUPTED, PIPE_CLOSED, describe_fault, is_closed_pipe

COMMANDS = ("solve", "batch", "check", "import", "example", "schema")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        from qlest.programs.registry import PROGRAMS

        return [*COMMANDS, *PROGRAMS]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            return import_module(f"qlest.cli.{cmd_name}").command
        if cmd_name in self.list_commands(ctx):
            return import_module("qlest.cli.solve").program_command(cmd_name)
        return None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        known = self.list_commands(ctx)
        if args[0] not in known and not args[0].startswith("-") and not ctx.resilient_parsing:
            is_deck = args[0].lower().endswith((".yaml", ".yml"))
            hint = f"To run a deck: qlest solve {args[0]}" if is_deck else suggest(args[0], known)
            ctx.fail(f"there is no command {quoted(args[0])}. {hint}")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = [
            (name, command.get_short_help_str(70))
            for name in self.list_commands(ctx)
            if (command := self.get_command(ctx, name))
        ]
        with formatter.section("Commands"):
            formatter.write_dl(rows[: len(COMMANDS)])
        with formatter.section("Programs (each runs a deck; its --help lists the deck's keys)"):
            formatter.write_dl(rows[len(COMMANDS) :])

    def main(self, *args: Any, **kwargs: Any) -> Any:
        prepare_streams()
        atexit.register(gc.freeze)  # skips the last garbage collection, a twentieth of a small run
        return super().main(*args, **kwargs)

    def make_context(self, *args: Any, **kwargs: Any) -> click.Context:
        with _faults_as_exit_codes():  # --help and --version write from here
            return super().make_context(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        with _faults_as_exit_codes():
            return super().invoke(ctx)


@contextmanager
def _faults_as_exit_codes() -> Iterator[None]:
    try:
        yield
        return
    except (click.ClickException, click.exceptions.Exit, click.Abort):
        raise
    except KeyboardInterrupt as interrupt:
        message, exit_code = str(interrupt) or "interrupted", INTERRUPTED
    except Exception as error:
        if is_closed_pipe(error):  # click would exit with 1, which means that a check found differences
            message, exit_code = "", PIPE_CLOSED
        elif os.environ.get("QLEST_DEBUG") and not isinstance(error, QlestError):
            raise
        else:
            message, exit_code = describe_fault(error)
    if message:
        with suppress(OSError):
            show_error(message)
    drop_unwritten()
    raise click.exceptions.Exit(exit_code)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 done; 1 a check found differences; 2 bad deck or usage; 3 a solver failed.",
)
@click.version_option(package_name="qlest")
def main() -> None:
    """Solve differential equations and fit them to data: a YAML deck in, a fixed-width report out.

    To begin: qlest example examples/oxygen-sag > sag.yaml; qlest solve sag.yaml
    """
