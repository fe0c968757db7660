"""`qlest batch`, from the command to the files that it leaves."""

import csv
import json
import math
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from support import DECKS, cli

from qlest.batch.folder import opened_folder
from qlest.cli import options
from qlest.programs.formats import Style
from qlest.workers.executors import Executor

pytestmark = pytest.mark.usefixtures("project")


@pytest.fixture
def in_process(monkeypatch):
    """Spares the start of workers, where they are not the point."""
    monkeypatch.setattr(options, "executor", lambda *_: Executor())


def batch(*args, out="out"):
    return cli("batch", *args, "-o", out)


def summary(folder="out"):
    with Path(folder, "summary.csv").open(encoding="utf-8") as stream:
        return {row["case"]: row for row in csv.DictReader(stream)}


def statuses():
    return [row["status"] for row in summary().values()]


def files(folder="out"):
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in Path(folder).rglob("[!.]*.*")}


def test_reports_are_those_of_solve_for_any_number_of_workers():
    for jobs in 1, 3:
        result = batch("decks", "--sweep", "constants.K=1,-2,0.5", "-j", jobs, out=f"out{jobs}")
        assert result.exit_code == 0 and "6 cases: 6 ok" in result.stdout
    assert files("out1") == files("out3")
    alone = cli("solve", "decks/wet/forced.yaml", "--set", "constants.K=-2").stdout
    assert files("out3")["wet/forced/K=-2.txt"].decode() == alone
    for row in summary("out3").values():
        last = float(row["y.last"] or row["y1.last"])
        assert last == pytest.approx(math.exp(-2 * float(row["constants.K"])), rel=1e-4)


@pytest.mark.usefixtures("in_process")
class TestStudy:
    def test_a_bad_deck_and_a_failed_solve_fail_alone(self):
        Path("decks/blows.yaml").write_text(Path("decks/quick.yaml").read_text().replace("-K*y1", "y1^2"))
        result = batch("decks")
        assert result.exit_code == 3 and statuses() == ["failed", "ok", "ok"]
        assert summary()["blows"]["y1.last"] == "" and b"FAILED" in files()["blows.txt"]
        Path("decks/quick.yaml").write_text("program: de1\nzone: 1\n")
        result = batch("decks")
        assert result.exit_code == 2 and statuses() == ["failed", "invalid", "ok"]
        assert "quick.yaml:2: unknown key `zone`" in summary()["quick"]["message"] in result.stderr
        assert "quick.txt" not in files()  # the report of the deck as it was

    def test_a_second_run_does_only_what_changed(self):
        def redone(*args):
            before = {path: path.stat().st_ino for path in Path("out").rglob("*.txt")}
            assert batch("decks", *args).exit_code == 0
            return [p.stem for p in sorted(Path("out").rglob("*.txt")) if before.get(p) != p.stat().st_ino]

        assert redone() == ["quick", "forced"]
        first = files()
        Path("decks/quick.yaml").touch()
        assert redone() == [] and files() == first
        Path("decks/wet/rain.csv").write_text("t,P\n0,2\n2,2\n")
        assert redone() == ["forced"]
        assert float(summary()["wet/forced"]["y.last"]) == pytest.approx(math.exp(-4))
        Path("out/quick.txt").write_text("half a rep")
        assert redone() == ["quick"]
        Path("out/quick.txt").unlink()
        assert redone() == ["quick"]
        assert redone("--set", "constants.K=3") == ["quick", "forced"]
        assert redone("--set", "constants.K=3", "--table", "solution") == ["quick", "forced"]

    def test_other_code_redoes_every_case(self, monkeypatch):
        batch("decks")
        monkeypatch.setattr("qlest.batch.folder.code_fingerprint", lambda: "mended")
        assert "2 ok. " in batch("decks").stdout
        assert "2 already up to date" in batch("decks").stdout

    def test_a_ledger_of_release_0_1_0_opens_and_its_reports_are_redone(self):
        Path("out").mkdir()
        with closing(sqlite3.connect("out/.qlest-batch.sqlite")) as ledger:
            ledger.executescript(Path(__file__).with_name("ledger-0.1.0.sql").read_text())
        Path("out/quick.txt").write_text("The report as it was, which is not a stranger's file.")
        assert "1 ok. " in batch("decks/quick.yaml").stdout
        assert files()["quick.txt"].decode() == cli("solve", "decks/quick.yaml").stdout

    def test_a_longer_sweep_adds_only_its_new_values(self):
        batch("decks/quick.yaml", "--sweep", "constants.K=1,3")
        assert "3 ok; 2 already" in batch("decks/quick.yaml", "--sweep", "constants.K=1,2,3").stdout

    def test_a_misspelt_key_stops_the_study_at_once(self):
        result = batch("decks/quick.yaml", "--sweep", "constants.k=1,2,3")
        assert result.exit_code == 2 and result.stderr.count("Did you mean `K`?") == 1
        assert files() == {}

    def test_a_table_of_cases_in_json(self):
        Path("decks/wet/dry.csv").write_text("t,P\n0,0\n2,0\n")
        Path("cases.csv").write_text("case,inputs.P,constants.K\ndry,dry.csv,\nwet,,2\nslip,,2x\n")
        assert batch("decks/wet", "--cases", "cases.csv", "--format", "json").exit_code == 2
        assert [row["y.last"][:5] for row in summary().values()] == ["1.0", "0.018", ""]
        assert summary()["forced/slip"]["message"].startswith("cases.csv:4: ")
        assert json.loads(files()["forced/dry.json"])["program"] == "ivp"

    def test_a_case_that_looks_like_a_comment_is_not_dropped_in_silence(self, caplog):
        Path("cases.csv").write_text("case,constants.K\n# a remark\n#a,2\nb,3\n")
        assert batch("decks/quick.yaml", "--cases", "cases.csv").exit_code == 0
        warning = "cases.csv: Left out for beginning as a comment: line 3."
        assert caplog.messages == [f"note: {warning}"] and summary()["quick/b"]["warnings"] == warning

    def test_sections_and_estimates_have_their_columns(self):
        Path("eigen.yaml").write_text(
            "program: bvp\ndomain: {x: [0, pi]}\nequations: y'' = -E*y\nparameters: {E: 1.2}\n"
            "conditions: [y(0) = 0, y(pi) = 0, y'(0) = 1]\nguess: {y: sin(x)}\n"
        )
        batch("eigen.yaml")
        assert float(summary()["eigen"]["E.estimate"]) == pytest.approx(1)
        assert batch(DECKS / "kjaer-1965/de1.yaml").exit_code == 0
        assert float(summary()["de1"]["section1.x.last"]) == 1

    def test_derived_quantities_have_their_columns(self):
        assert batch("decks/wet/forced.yaml", "--set", "derived={first: 3*y(0)}").exit_code == 0
        row = summary()["forced"]
        assert float(row["first.estimate"]) == pytest.approx(3) and "first.std_error" not in row

    def test_nobody_elses_file_is_overwritten(self):
        Path("decks/wet/forced.yaml").rename("decks/wet/rain.yaml")
        data = Path("decks/wet/rain.csv").read_bytes()
        result = batch("decks/wet", "--format", "csv", "--overwrite", out="decks/wet")
        assert result.exit_code == 2 and Path("decks/wet/rain.csv").read_bytes() == data
        for name in "quick.txt", "summary.csv":
            Path(name).write_text("my notes")
            assert "overwrit" in batch("decks/quick.yaml", out=".").stderr
            assert Path(name).read_text() == "my notes"

    def test_a_folder_in_use_or_damaged_is_refused(self, monkeypatch):
        monkeypatch.setattr("qlest.batch.folder.LOCK_SECONDS", 0)
        with opened_folder(Path("out"), Style()):
            assert "another batch is writing" in batch("decks").stderr
        Path("out/.qlest-batch.sqlite").write_text("damaged" * 100)
        assert "delete the folder" in batch("decks").stderr

    @pytest.mark.parametrize("args", [["--time-limit", "nan"], ["--time-limit", "0"], ["-j", "-1"], ["gone"]])
    def test_bad_usage(self, args):
        assert batch("decks", *args).exit_code == 2


def test_a_case_past_its_time_limit_fails_alone():
    result = batch("slow.yaml", "decks/quick.yaml", "--time-limit", 1, "-j", 2)
    assert result.exit_code == 3 and statuses() == ["timeout", "ok"]
    assert "time limit of 1 s" in result.stderr and "slow.txt" not in files()


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def stuck():
    """A batch whose one worker has done the first of three cases and is deep in the second."""
    paths = ["decks/quick.yaml", "slow.yaml", "decks/wet/forced.yaml"]
    command = [sys.executable, "-m", "qlest", "batch", *paths, "-o", "out", "-j", "1"]
    # A test runner in the background hands down an ignored SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as parent:
        signal.signal(signal.SIGINT, before)
        try:
            until(Path("out/decks/quick.txt").exists)
            # Work done, not time passed, shows that the second case has begun, however busy the machine.
            watched = psutil.Process(parent.pid)
            worker = watched.children()[0]
            begun = worker.cpu_times().user + 0.05
            until(lambda: worker.cpu_times().user > begun and watched.status() == psutil.STATUS_SLEEPING)
            yield parent, worker, paths
        finally:
            parent.kill()


def test_a_crashed_worker_fails_its_case_alone(stuck):
    parent, worker, _ = stuck
    worker.kill()
    assert "crashed: slow" in parent.communicate(timeout=60)[1]
    assert parent.returncode == 3 and statuses() == ["ok", "crashed", "ok"]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_study_leaves_no_worker_and_goes_on_later(stuck, how, in_process):
    parent, worker, paths = stuck
    parent.send_signal(how)
    errors = parent.communicate(timeout=60)[1]  # returns only once the worker, too, has let go of the pipe
    if how == signal.SIGINT:
        assert parent.returncode == 130 and "Traceback" not in errors and not worker.is_running()
        assert statuses() == ["ok", "pending", "pending"]
    Path("slow.yaml").write_text(Path("decks/quick.yaml").read_text())
    Path("out/.slow.txt.123.partial").touch()
    assert "3 ok; 1 already up to date" in batch(*paths).stdout
    assert not list(Path("out").rglob("*.partial"))
