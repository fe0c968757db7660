"""The summary's file, which people open in a spreadsheet, keep open, and save again with their own notes."""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path

from qlest.batch.job import file_digest
from qlest.errors import DeckError, notify
from qlest.files import write_atomically

SUMMARY = "summary.csv"
_OPENING = rb'(\xef\xbb\xbf)?(sep=.\r?\n)?"?case"?[,;\t]"?status'


class SummaryFile:
    """The ledger holds the digest of each summary written, so that one saved since is never lost."""

    def __init__(self, folder: Path, ledger: sqlite3.Connection) -> None:
        self.folder, self.ledger, self.path = folder, ledger, folder / SUMMARY
        self.is_retired = False

    def refuse_foreign(self) -> None:
        """Someone's own file of this name is not ours to move."""
        try:
            head = _head(self.path)
        except (FileNotFoundError, PermissionError):  # one that another program holds is not touched either
            return
        if not re.match(_OPENING, head):
            cause = f"{self.path} is not the summary of an earlier batch, and would be overwritten"
            raise DeckError(cause, "Move it, or choose another -o folder.")

    def retire(self) -> None:
        """Clear away earlier summaries, which are out of date from here on, should we be killed."""
        if self.is_retired:
            return
        self.is_retired = True
        written = [name for (name,) in self.ledger.execute("SELECT file FROM summaries")]
        for path in (self.folder / name for name in dict.fromkeys([SUMMARY, *written])):
            with suppress(PermissionError, FileNotFoundError):  # Windows holds a file that is open
                if self._is_untouched(path):
                    path.unlink()
                elif path == self.path:
                    kept = path.rename(self._free_name("summary-saved"))
                    notify(f"{path} was saved by another program, so it is kept as {kept.name}.")

    def write(self, lines: Iterable[str]) -> Path:
        """Write the summary, under another name if the earlier one could not be cleared away."""
        self.is_retired = False  # it may have been closed since
        self.retire()
        path = self._free_name("summary") if self.path.exists() else self.path
        write_atomically(path, lines)
        self.ledger.execute("INSERT OR REPLACE INTO summaries VALUES (?, ?)", (path.name, file_digest(path)))
        if path != self.path:
            notify(f"{self.path} is open in another program, and is out of date. The new one is {path.name}.")
        return path

    def _digest(self, path: Path) -> str | None:
        row = self.ledger.execute("SELECT content FROM summaries WHERE file = ?", (path.name,)).fetchone()
        return row[0] if row else None

    def _is_untouched(self, path: Path) -> bool:
        if digest := self._digest(path):
            return file_digest(path) == digest
        # A ledger of 0.1.0 has no digest. A spreadsheet on Windows would have changed the line ends.
        return _head(path).startswith(b"case,status") and b"\r" not in _head(path)

    def _free_name(self, stem: str) -> Path:
        paths = (self.folder / f"{stem}-{number}.csv" for number in count(1))
        return next(path for path in paths if not path.exists())


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(1 << 20)
