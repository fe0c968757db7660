"""Solve differential equations and fit them to data, from YAML decks.

The names exported here are the whole public interface; every submodule is internal.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from qlest.errors import DeckError, QlestError, SolverError
from qlest.report.result import Result, Section

__all__ = ["DeckError", "QlestError", "Result", "Section", "SolverError", "solve"]


def solve(path_or_mapping: str | os.PathLike[str] | Mapping[str, Any]) -> Result:
    """Run a deck, given as a file or as the mapping that the file would hold.

    Raises DeckError for a bad deck. Raises SolverError if a section does not end as the deck
    expects; the error's `result` then holds every section, with the failed ones marked.
    """
    from qlest.deck import yaml_reader
    from qlest.programs.runner import run_deck

    if isinstance(path_or_mapping, str | os.PathLike):
        document = yaml_reader.from_file(os.fspath(path_or_mapping))
    else:
        document = yaml_reader.from_mapping(path_or_mapping)
    run = run_deck(document)
    if run.surprises:
        raise SolverError("\n".join(run.surprises), result=run.result)
    return run.result
