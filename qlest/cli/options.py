"""Options that several commands share."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from qlest.deck import yaml_reader
from qlest.deck.nodes import Entries
from qlest.errors import DeckError
from qlest.programs.formats import SUFFIXES
from qlest.workers.executors import MAX_JOBS, Executor, Pool

FORMAT = click.Choice(list(SUFFIXES), case_sensitive=False)
MAX_SECONDS = 1_000_000

Decorator = Callable[[Any], Any]


def _complete_key(ctx: click.Context, _: click.Parameter, begun: str) -> list[str]:
    """The dotted keys of the deck that is already on the command line."""
    words = [ctx.params.get("deck"), *(ctx.params.get("paths") or ()), *ctx.args]
    keys = []
    for deck in [Path(word) for word in words if isinstance(word, str | Path) and Path(word).is_file()][:1]:
        with suppress(DeckError):
            for key, (node, _place) in yaml_reader.from_path(deck).root.entries.items():
                keys += [f"{key}.{name}" for name in node.entries] if isinstance(node, Entries) else [key]
    return [key for key in keys if key.startswith(begun) and key not in ("program", "format", "sections")]


def key_option(*names: str, metavar: str, help: str) -> Decorator:
    return click.option(*names, multiple=True, metavar=metavar, help=help, shell_complete=_complete_key)


def _seconds(_: click.Context, __: click.Parameter, seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds <= MAX_SECONDS:
        raise click.BadParameter(f"give a number of seconds above 0 and at most {MAX_SECONDS}.")
    return seconds


settings = key_option("--set", "settings", metavar="KEY=VALUE", help="Change the deck: --set constants.K=2.")
table = click.option("--table", metavar="NAME", help="Write this table alone. CSV's default is `solution`.")
excel = click.option(
    "--excel",
    type=click.Choice(["point", "comma"], case_sensitive=False),
    help="Write CSV for an Excel that has this decimal mark, with accents intact.",
)
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Use the workers of this Dask cluster.")
time_limit = click.option(
    "--time-limit", type=float, callback=_seconds, metavar="SECONDS", help="Stop a deck that takes longer."
)


def jobs(help: str) -> Decorator:
    return click.option("-j", "--jobs", type=click.IntRange(0, MAX_JOBS), metavar="N", help=help)


def executor(jobs: int | None, scheduler: str | None, time_limit: float | None = None) -> Executor:
    """Workers if any of these options calls for them, else this process."""
    if scheduler is None:
        return (
            Executor()
            if jobs is None and time_limit is None
            else Pool(1 if jobs is None else jobs, time_limit)
        )
    if jobs is not None:
        raise DeckError("--jobs and --scheduler are both given", "A cluster has its own workers: keep one.")
    from qlest.workers.cluster import Cluster

    return Cluster(scheduler, time_limit)
