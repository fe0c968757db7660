"""What the tests share."""

import textwrap
from pathlib import Path

import numpy as np
from click.testing import CliRunner

from qlest.cli.main import main
from qlest.deck import yaml_reader
from qlest.programs.runner import run_deck

ROOT = Path(__file__).resolve().parent.parent
DECKS = ROOT / "decks"
GOLDEN = ROOT / "golden"


def run(deck):
    """The Run of a deck given as a mapping, as YAML text or as a Path. A failed section does not raise."""
    if isinstance(deck, Path):
        return run_deck(yaml_reader.from_file(str(deck)))
    if isinstance(deck, str):
        return run_deck(yaml_reader.from_bytes(textwrap.dedent(deck).encode(), "deck.yaml", Path()))
    return run_deck(yaml_reader.from_mapping(deck))


def solved(deck):
    """The last section, which must have succeeded."""
    section = run(deck).result.sections[-1]
    assert section.status == "ok", section.message
    return section


def failed(deck):
    """The last section, which must have failed."""
    section = run(deck).result.sections[-1]
    assert section.status == "failed"
    return section


def cli(*args, stdin=None):
    """The command, in this process. The result has `exit_code`, `stdout` and `stderr`."""
    return CliRunner().invoke(main, [str(arg) for arg in args], input=stdin, catch_exceptions=False)


def measured_order(steps, errors):
    """The slope of log(error) against log(step)."""
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]
