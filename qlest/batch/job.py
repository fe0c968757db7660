"""A deck with its settings, in a form that can be sent to a worker."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from qlest.deck import yaml_reader
from qlest.deck.nodes import Document
from qlest.deck.overrides import Override, parse_override
from qlest.deck.sections import program_name, read_sections
from qlest.errors import DeckError, Place
from qlest.files import Reader, read_bytes
from qlest.programs.registry import PROGRAMS, load
from qlest.programs.runner import Run, run_deck


class Setting(NamedTuple):
    """`origin` is the option that gave it, or the line of a table of cases."""

    key: str
    value: str
    origin: str | Place

    def override(self) -> Override:
        is_title = isinstance(self.origin, Place) and self.key.rpartition(".")[2] == "title"
        # In a table, a title such as `Run 2: wet` is text, and needs no quotes.
        value = json.dumps(self.value, ensure_ascii=False) if is_title else self.value
        is_quoted = len(self.value) > 1 and self.value[0] == self.value[-1] and self.value[0] in "'\""
        return parse_override(f"{self.key}={self.value if is_quoted else value}", self.origin)


class Job(NamedTuple):
    """`files` is for a worker that cannot see ours: what each read gives, in the order of reading."""

    deck: str
    settings: Sequence[Setting] = ()
    files: Sequence[bytes | DeckError] | None = None


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def file_digest(path: Path | str) -> str | None:
    """None for a file that cannot be read."""
    try:
        return digest(Path(path).read_bytes()) if Path(path).is_file() else None
    except OSError:
        return None


def packed(job: Job) -> Job:
    """The job with its deck and data files inside it. What is wrong with them is left for the worker."""
    files: list[bytes | DeckError] = []

    def read(path: Path, limit: int, named_at: Place | None) -> bytes:
        try:
            content = read_bytes(path, limit, named_at)
        except DeckError as error:
            files.append(error)
            raise
        files.append(content)
        return content

    with suppress(DeckError):
        document, overrides = _opened(job, read)
        read_sections(document, load(program_name(document, list(PROGRAMS))).keys, overrides)
    return job._replace(files=files)


def run_job(job: Job) -> tuple[Run, dict[str, str]]:
    """The run, and the digest of each file as it was read."""
    digests = {}
    carried = iter(job.files or ())

    def read(path: Path, limit: int, named_at: Place | None) -> bytes:
        content = read_bytes(path, limit, named_at) if job.files is None else next(carried)
        if isinstance(content, DeckError):
            raise content
        digests[str(path)] = digest(content)
        return content

    return run_deck(*_opened(job, read)), digests


def _opened(job: Job, read: Reader) -> tuple[Document, list[Override]]:
    return yaml_reader.from_path(Path(job.deck), read), [setting.override() for setting in job.settings]
