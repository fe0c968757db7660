"""`qlest example`."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from qlest.errors import DeckError, quoted, suggest


def shipped_decks() -> dict[str, Path]:
    package = Path(__file__).resolve().parent.parent
    # A wheel holds the decks inside the package; a checkout has them beside it.
    folder = package / "decks" if (package / "decks").is_dir() else package.parent / "decks"
    return {
        path.relative_to(folder).as_posix().removesuffix(".yaml"): path
        for path in sorted(folder.rglob("*.yaml"))
    }


@click.command("example")
@click.argument(
    "name",
    required=False,
    shell_complete=lambda _, __, begun: [n for n in shipped_decks() if n.startswith(begun)],
)
def command(name: str | None) -> None:
    """List the shipped decks, or print the one called NAME."""
    decks = shipped_decks()
    if name is None:
        click.echo("\n".join(decks))
        return
    name = name.removeprefix("decks/").removesuffix(".yaml")
    matches = [name] if name in decks else [known for known in decks if known.endswith(f"/{name}")]
    if len(matches) != 1:
        near = matches or [known for known in decks if name.casefold() in known]
        remedy = (
            f"Use one of: {', '.join(near)}." if near else suggest(name, decks, "`qlest example` lists them.")
        )
        raise DeckError(f"there is no example {quoted(name)}", remedy)
    sys.stdout.write(decks[matches[0]].read_text(encoding="utf-8"))
    sys.stdout.flush()
