"""Messages for people. Only a terminal gets colour, and no text is ever read as markup."""

from __future__ import annotations

import io
import os
import sys

import click


def prepare_streams() -> None:
    """UTF-8 with \\n on every platform, so that goldens travel; and no write that fails unseen."""
    for name in "stdout", "stderr":
        stream = getattr(sys, name)
        if stream is None:  # closed by the shell
            stream = io.TextIOWrapper(io.BytesIO(), "utf-8")
        elif isinstance(getattr(stream, "buffer", None), io.RawIOBase) and name == "stdout":
            # Under PYTHONUNBUFFERED, the part of a write that a full disk does not take is dropped.
            stream = open(stream.fileno(), "w", encoding="utf-8", closefd=False)  # noqa: SIM115
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="replace", newline="\n")
        setattr(sys, name, stream)


def drop_unwritten() -> None:
    """After a failed write, keep Python from trying it again, and changing the exit code, as it ends."""
    for stream in sys.stdout, sys.stderr:
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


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
