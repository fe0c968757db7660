"""`qlest import`."""

from __future__ import annotations

import shlex
from pathlib import Path

import click


@click.command("import")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for deck.yaml and its data files.",
)
@click.option("--overwrite", is_flag=True, help="Replace a deck and data files that are there.")
def command(file: Path, output: Path, overwrite: bool) -> None:
    """Turn a PEtab problem or an SBML model into a deck.

    FILE is the problem's YAML file, which gives a `fit` deck that starts at the nominal values, or an SBML
    file, which gives an `ivp` deck. It needs the `sbml` extra.
    """
    from qlest.exchange.importer import import_file  # `qlest --help` loads every command

    deck = import_file(file, output, overwrite)
    click.echo(f"To run it: qlest solve {shlex.quote(str(deck))}", err=True)
