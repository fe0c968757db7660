"""The `qlest` command. Subcommands are imported on demand, since start-up is most of a small run."""

from __future__ import annotations

import os
import sys
from importlib import import_module
from typing import Any

import click

from qlest.cli.terminal import show_error
from qlest.errors import QlestError, quoted, suggest
from qlest.faults import INTERRUPTED, describe_fault

COMMANDS = ("solve", "batch", "check", "example", "schema")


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

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            show_error("interrupted")
            ctx.exit(INTERRUPTED)
        except Exception as error:
            if os.environ.get("QLEST_DEBUG") and not isinstance(error, QlestError):
                raise
            message, exit_code = describe_fault(error)
            show_error(message)
            ctx.exit(exit_code)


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
    # Reports are UTF-8 with \n on every platform, so that goldens travel.
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="replace", newline="\n")
