"""A study's output folder: the reports, and a ledger of what each was made from."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path

from qlest.batch.cases import Case
from qlest.batch.job import digest, file_digest
from qlest.batch.outcome import CaseOutcome
from qlest.batch.summary_file import SUMMARY, SummaryFile
from qlest.errors import DeckError
from qlest.files import remove_partial_files, same_file, write_atomically
from qlest.programs.formats import SUFFIXES, Style
from qlest.workers.fingerprint import code_fingerprint

LEDGER = ".qlest-batch.sqlite"
LOCK_SECONDS = 1  # of waiting for another batch to leave the folder

# The exclusive lock keeps a second study out, and lets the write-ahead log work on a network drive.
_OPEN_LEDGER = """
PRAGMA locking_mode = EXCLUSIVE;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
PRAGMA cache_size = -512;
BEGIN EXCLUSIVE;
CREATE TABLE IF NOT EXISTS reports (file TEXT PRIMARY KEY, recipe TEXT, content TEXT, outcome TEXT);
CREATE TABLE IF NOT EXISTS summaries (file TEXT PRIMARY KEY, content TEXT);
COMMIT;
CREATE TEMP TABLE settled (file TEXT PRIMARY KEY, outcome TEXT);
PRAGMA temp.cache_size = -512;
"""


class Folder:
    """`reports` lasts from run to run. `settled` holds this run's outcomes, so that memory need not."""

    def __init__(self, path: Path, style: Style, ledger: sqlite3.Connection, overwrite: bool) -> None:
        self.path, self.suffix, self.ledger, self.overwrite = path, SUFFIXES[style.form], ledger, overwrite
        self.style, self.summary = style, SummaryFile(path, ledger)
        self.code = [code_fingerprint(), version("numpy"), version("scipy")]
        self.input_digest = lru_cache(maxsize=256)(file_digest)  # the cases of a sweep share their files

    def report(self, case: Case) -> Path:
        return self.path / (case.name + self.suffix)

    def up_to_date(self, case: Case) -> CaseOutcome | None:
        """The outcome of an earlier run, if nothing that it rests on has changed, nor its report."""
        query = "SELECT content, outcome FROM reports WHERE file = ? AND recipe = ?"
        row = self.ledger.execute(query, (self._key(case), self._recipe(case))).fetchone()
        if row is None or file_digest(self.report(case)) != row[0]:
            return None
        outcome = CaseOutcome(*json.loads(row[1]))
        return outcome if all(self.input_digest(file) == d for file, d in outcome.inputs.items()) else None

    def keep(self, case: Case, outcome: CaseOutcome, report: bytes) -> None:
        """Write a report, but not unasked over a file that no study wrote, which may be someone's data."""
        path = self.report(case)
        is_input = any(same_file(path, Path(file)) for file in outcome.inputs)
        is_foreign = path.exists() and not self._is_ours(case) and file_digest(path) != digest(report)
        if is_input or (is_foreign and not self.overwrite) or (case.name + self.suffix).lower() == SUMMARY:
            cause = f"the report would overwrite {path}, which is not an earlier report of this case"
            raise DeckError(cause, "Move that file, or choose another -o folder.")
        # The ledger comes first. If the write is then cut short, the digest shows it.
        row = self._key(case), self._recipe(case), digest(report), json.dumps(outcome)
        self.ledger.execute("INSERT OR REPLACE INTO reports VALUES (?, ?, ?, ?)", row)
        write_atomically(path, report)

    def discard(self, case: Case) -> None:
        """Remove an earlier report, which would otherwise pass for the result of this run."""
        query = "SELECT content FROM reports WHERE file = ?"
        row = self.ledger.execute(query, (self._key(case),)).fetchone()
        if row and file_digest(self.report(case)) == row[0]:
            with suppress(PermissionError):  # Windows holds a file that is open
                self.report(case).unlink()
        # One that is still there stays ours, to be replaced by a later run.
        change = "UPDATE reports SET recipe = ''" if self.report(case).exists() else "DELETE FROM reports"
        self.ledger.execute(f"{change} WHERE file = ?", (self._key(case),))

    def settle(self, case: Case, outcome: CaseOutcome) -> None:
        row = self._key(case), json.dumps(outcome._replace(inputs={}))
        self.ledger.execute("INSERT OR REPLACE INTO settled VALUES (?, ?)", row)

    def settled(self, case: Case) -> CaseOutcome:
        row = self.ledger.execute("SELECT outcome FROM settled WHERE file = ?", (self._key(case),)).fetchone()
        return CaseOutcome(*json.loads(row[0])) if row else CaseOutcome("pending", "", "", {}, {})

    def _is_ours(self, case: Case) -> bool:
        return bool(
            self.ledger.execute("SELECT 1 FROM reports WHERE file = ?", (self._key(case),)).fetchone()
        )

    def _key(self, case: Case) -> str:
        return ascii(case.name + self.suffix)  # a file's name need not be valid Unicode

    def _recipe(self, case: Case) -> str:
        return json.dumps([*self.code, *self.style, case.job.deck, [s[:2] for s in case.job.settings]])


@contextmanager
def opened_folder(path: Path, style: Style, overwrite: bool = False) -> Iterator[Folder]:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DeckError(f"cannot make the folder {path}: {error.strerror}", "Choose another -o.") from None
    ledger = None
    try:
        ledger = sqlite3.connect(path / LEDGER, timeout=LOCK_SECONDS, isolation_level=None)
        ledger.executescript(_OPEN_LEDGER)
        remove_partial_files(path)
        yield Folder(path, style, ledger, overwrite)
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
            raise DeckError(f"another batch is writing to {path}", "Wait, or choose another -o.") from None
        remedy = "Check the permissions and free space, or delete the folder to start afresh."
        raise DeckError(f"cannot use {path / LEDGER}: {error}", remedy) from None
    finally:
        if ledger:
            ledger.close()
