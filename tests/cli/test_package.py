"""What a user installs, and the Makefile's jobs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, cli


def shell(command, **variables):
    env = {key: value for key, value in os.environ.items() if not key.startswith(("MAKE", "MFLAGS"))}
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", command],
        env=env | variables,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_wheel_runs_outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shell(f"cd '{ROOT}'; '{sys.executable}' -m hatchling build -t wheel -d '{tmp_path}'")
    shell(f"'{sys.executable}' -m pip install -q --no-index --no-deps --no-compile --target site *.whl")
    site = tmp_path / "site"
    installed = {"PYTHONPATH": str(site), "PATH": f"{site / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    # The mark shows that the wheel's code and decks are the ones in use.
    shutil.copy(site / "qlest/decks/kjaer-1965/de1.yaml", site / "qlest/decks/marked.yaml")
    assert (
        shell("qlest example marked | qlest solve -", **installed)
        == cli("solve", ROOT / "decks/kjaer-1965/de1.yaml").stdout
    )
    assert set(shell("qlest example", **installed).split()) == {"marked", *cli("example").stdout.split()}
    assert "1 ok" in shell("qlest example marked > a.yaml; qlest batch a.yaml -o out", **installed)
    completed = shell(
        'eval "$(_QLEST_COMPLETE=bash_source qlest)"; COMP_WORDS=(qlest bat); COMP_CWORD=1;'
        '_qlest_completion qlest; echo "${COMPREPLY[@]}"',
        **installed,
    )
    assert completed == "batch\n"


def test_a_card_deck_imports_nothing_heavy(deck):
    imported = shell(f"'{sys.executable}' -X importtime -m qlest solve {deck} 2>&1 >/dev/null")
    names = {line.split("|")[-1].strip().split(".")[0] for line in imported.splitlines()}
    assert "numpy" in names and not names & {"scipy", "matplotlib", "distributed", "openpyxl", "sqlite3"}


@pytest.fixture
def make(deck):
    """`make` in a copy of the Makefile's folder, as if installed."""
    if not shutil.which("make"):
        pytest.skip("needs make")
    shutil.copy(ROOT / "Makefile", ".")
    Path("pyproject.toml").touch()
    Path("env").mkdir()
    Path("env/.run").touch()
    return lambda words: shell(f"make {words} VENV=env QLEST='{sys.executable} -P -m qlest'")


def test_make_reports_follows_the_files_that_a_deck_reads(make):
    Path("my decks/raw").mkdir(parents=True)
    Path("my decks/line.yml").write_text(
        "program: fit\nequations: y = a*x\nparameters: {a: 1}\ndata: raw/line.TXT\n"
    )
    Path("my reports").mkdir()
    Path("my reports/line.txt").write_text("What `qlest solve -o` wrote earlier.")
    for slope in 2, 3:
        Path("my decks/raw/line.TXT").write_text(f"x y\n1 {slope}\n2 {2 * slope}\n")
        make("-j2 reports DECKS='my decks/' REPORTS='my reports'")
        assert f"{slope}.00000" in Path("my reports/line.txt").read_text()
    assert "1 already up to date" in make("reports DECKS='my decks' REPORTS='my reports'")
    with pytest.raises(AssertionError, match="no file or folder gone"):
        make("reports DECKS=gone")


def test_make_demo_announces_its_failing_section(make):
    shutil.copytree(ROOT / "decks/kjaer-1965", "decks/kjaer-1965")
    notice, *sections = make("demo").split("\nSECTION ")
    [failing] = [section.split()[0] for section in sections if "FAILED" in section]
    assert f"Section {failing} " in notice and "1965" in notice
    assert {"demo", "test", "check", "lint", "help", "reports"} <= set(make("").split())
