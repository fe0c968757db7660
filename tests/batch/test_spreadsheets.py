"""A study's files in a spreadsheet. Windows's hold on an open file is imitated here, not run."""

import errno
import os
from pathlib import Path

import pytest
from support import cli

from qlest.cli import options
from qlest.workers.executors import Executor


@pytest.fixture(autouse=True)
def in_process(project, monkeypatch):
    monkeypatch.setattr(options, "executor", lambda *_: Executor())


@pytest.fixture
def held(monkeypatch):
    """The names of the files that are open elsewhere, and so can be neither removed nor replaced."""
    names = set()

    def guard(function):
        def guarded(*paths, **given):
            if any(Path(path).name in names and os.path.exists(path) for path in paths):
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return function(*paths, **given)

        return guarded

    for name in "unlink", "rename", "replace":
        monkeypatch.setattr(os, name, guard(getattr(os, name)))
    return names


def batch(value, *args):
    return cli("batch", "decks/quick.yaml", "--set", f"constants.K={value}", "-o", "out", *args)


def summaries():
    return sorted(path.name for path in Path("out").glob("summary*"))


def test_a_summary_that_is_open_does_not_stop_the_study(held, caplog):
    batch(0)
    first = Path("out/summary.csv").read_text()
    held.add("summary.csv")
    result = batch(1)
    assert result.exit_code == 0 and "summary-1.csv" in result.stdout and "out of date" in caplog.text
    assert Path("out/summary.csv").read_text() == first and ",0.135" in Path("out/summary-1.csv").read_text()
    held.clear()
    batch(1)
    assert summaries() == ["summary.csv"] and ",0.135" in Path("out/summary.csv").read_text()


@pytest.mark.parametrize("saved", ["\ufeffcase;status;mine\r\nquick;ok;good\r\n", "case,status,mine\n"])
def test_a_summary_that_was_saved_again_is_kept(saved):
    for _ in range(2):
        assert batch(1).exit_code == 0
        Path("out/summary.csv").write_bytes(saved.encode())
    assert batch(2).exit_code == 0 and batch(3).exit_code == 0
    assert summaries() == ["summary-saved-1.csv", "summary-saved-2.csv", "summary.csv"]
    assert Path("out/summary-saved-2.csv").read_bytes() == saved.encode()


def test_a_report_that_is_open_fails_alone_and_is_redone_later(held):
    batch(0, "--format", "csv")
    held.add("quick.csv")
    assert "close it there" in batch(1, "--format", "csv").stderr
    held.clear()
    assert batch(1, "--format", "csv").exit_code == 0 and ",0.135" in Path("out/quick.csv").read_text()


def test_csv_for_an_excel_with_decimal_commas():
    Path("cases.csv").write_text("case,constants.K,title\nKöln,-0.5,007\n", encoding="utf-8")
    run = "batch", "decks/quick.yaml", "--cases", "cases.csv", "--format", "csv", "-o", "out"
    assert cli(*run, "--excel", "comma").exit_code == 0
    header, row = Path("out/summary.csv").read_text("utf-8").splitlines()
    assert header.startswith("\ufeffcase;status;") and row.startswith("quick/Köln;ok;-0,5;007;2,0;2,718")
    assert ";2,718" in Path("out/quick/Köln.csv").read_text("utf-8")
    assert cli(*run).exit_code == 0 and summaries() == ["summary.csv"]
    assert ",2.718" in Path("out/quick/Köln.csv").read_text("utf-8")
    plain = cli("solve", "decks/quick.yaml", "--format", "csv").stdout
    assert cli("solve", "decks/quick.yaml", "--excel", "point").stdout == "\ufeff" + plain
    assert "is for CSV" in cli("solve", "decks/quick.yaml", "--excel", "comma", "-o", "r.json").stderr
