"""Messages for people. Only a terminal gets colour, and no text is ever read as markup."""

from __future__ import annotations

import sys

import click

from qlest.errors import QlestError, SolverError


def show(label: str, style: str, text: str, err: bool = False) -> None:
    """One message after a coloured label."""
    text = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    if not (sys.stderr if err else sys.stdout).isatty():
        click.echo(f"{label} {text}", err=err)
        return
    from rich.console import Console
    from rich.text import Text

    Console(stderr=err).print(Text.assemble((label, style), " ", text), soft_wrap=True)


def show_error(text: str) -> None:
    show("error:", "bold red", text, err=True)


def describe_fault(error: Exception) -> tuple[str, int]:
    """The message and exit code for anything that a run can raise."""
    if isinstance(error, QlestError):
        return str(error), error.exit_code
    if isinstance(error, MemoryError):
        return "the machine ran out of memory. Ask for a smaller problem.", SolverError.exit_code
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the free space.", QlestError.exit_code
    message = f"a fault in qlest itself ({type(error).__name__}: {error}). "
    return (
        message + "Please report it with the deck; QLEST_DEBUG=1 shows where it arose.",
        SolverError.exit_code,
    )
