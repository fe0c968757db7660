"""Output that cannot be written whole ends in a message and an exit code that says so."""

import errno
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import cli

from qlest import faults


def shell(script, stdout=subprocess.PIPE, unbuffered=""):
    env = os.environ | {"QLEST_DEBUG": "", "PYTHONUNBUFFERED": unbuffered, "PYTHONDONTWRITEBYTECODE": "1"}
    command = ["sh", "-c", f'qlest() {{ "$0" -m qlest "$@"; }}; {script}', sys.executable]
    return subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, text=True, env=env, timeout=120)


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_report_that_is_cut_short_is_an_error(deck, unbuffered):
    script = f"ulimit -f 1; qlest solve {deck} --set title={'x' * 3000} > report.txt"
    result = shell(script, unbuffered=unbuffered)
    assert result.returncode == 2 and result.stderr.startswith("error:") and result.stderr.count("\n") == 1


@pytest.mark.parametrize("args", ["check --update", "--version"])
def test_a_closed_pipe_is_quiet_and_is_not_a_difference(deck, args):
    reading, writing = os.pipe()
    os.close(reading)
    result = shell(f"qlest {args}", stdout=writing)
    os.close(writing)
    assert (result.returncode, result.stderr) == (141, "")


def test_windows_calls_a_closed_pipe_an_invalid_argument(monkeypatch):
    monkeypatch.setattr(faults, "sys", SimpleNamespace(platform="win32"))
    assert faults.is_closed_pipe(OSError(errno.EINVAL, "Invalid argument"))
    assert not faults.is_closed_pipe(OSError(errno.EINVAL, "Invalid argument", "what?.txt"))


def test_closed_streams_keep_the_exit_code():
    assert shell("qlest solve - <&- >&- 2>&-").returncode == 2


def test_a_log_named_as_standard_output_is_not_replaced(deck):
    shell(f"echo earlier > log; qlest solve {deck} -o /dev/stdout >> log")
    assert Path("log").read_text().startswith("earlier\n") and "y" in Path("log").read_text()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("r.xlsx", ".csv"),
        ("r.PNG", "--plot"),
        ("new/", "new/report.txt"),
        ("decks/decay.yaml/r", "is a file"),
    ],
)
def test_an_output_name_that_cannot_be_meant(deck, name, words):
    result = cli("solve", deck, "-o", name)
    assert result.exit_code == 2 and words in result.stderr and os.listdir() == ["decks"]


def test_a_read_only_file_is_not_replaced(deck, monkeypatch):
    Path("kept.txt").write_text("kept")
    monkeypatch.setattr(os, "access", lambda _, mode: mode != os.W_OK)  # root may write anything
    assert "read-only" in cli("solve", deck, "-o", "kept.txt").stderr
    assert Path("kept.txt").read_text() == "kept"


def test_a_deck_from_a_pipe_finds_files_in_the_current_folder(deck):
    Path("line.csv").write_text("x,y\n1,2\n2,4\n")
    reading, writing = os.pipe()
    os.write(writing, b"equations: y = a*x\nparameters: {a: 1}\ndata: line.csv\n")
    os.close(writing)
    result = cli("fit", f"/dev/fd/{reading}")
    os.close(reading)
    assert result.exit_code == 0
