"""Messages for people. Only a terminal gets colour, and no text is ever read as markup."""

from __future__ import annotations

import sys

import click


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
