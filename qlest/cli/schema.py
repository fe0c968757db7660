"""`qlest schema`."""

from __future__ import annotations

import json

import click

from qlest.deck.schema import deck_schema
from qlest.programs.registry import PROGRAMS, load


@click.command("schema")
@click.argument("program", required=False, type=click.Choice(list(PROGRAMS)), metavar="[PROGRAM]")
def command(program: str | None) -> None:
    """Print a JSON Schema of the decks, for an editor.

    It covers every program, or only PROGRAM. Save it, and begin a deck with the line

    \b
    # yaml-language-server: $schema=qlest.schema.json
    """
    names = [program] if program else list(PROGRAMS)
    schema = deck_schema({name: (PROGRAMS[name][1], load(name).keys) for name in names})
    click.echo(json.dumps(schema, indent=1, ensure_ascii=False, allow_nan=False))
