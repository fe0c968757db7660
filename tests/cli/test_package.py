"""What a user installs, and the Makefile's pattern rule."""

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


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_make_reports_redoes_only_what_changed(deck):
    for folder in "qlest", "env", "decks/wet":
        Path(folder).mkdir()
    shutil.copy(ROOT / "Makefile", ".")
    shutil.copy(deck, "decks/wet/other.yaml")
    Path("pyproject.toml").touch()
    Path("decks/wet/rain.csv").touch()
    Path("env/.run").touch()  # as if installed

    def made_after_touching(*names):
        for path in Path().rglob("*"):
            age = 2e9 if str(path) in names else 1.1e9 if path.suffix == ".txt" else 1e9
            os.utime(path, (age, age))
        output = shell(f"make -j2 reports VENV=env QLEST='{sys.executable} -P -m qlest'")
        return sorted(line.split()[-1] for line in output.splitlines() if " solve " in line)

    assert made_after_touching() == ["reports/decay.txt", "reports/wet/other.txt"]
    assert Path("reports/decay.txt").read_text() == cli("solve", deck).stdout
    assert made_after_touching() == []
    assert made_after_touching(str(deck)) == ["reports/decay.txt"]
    assert made_after_touching("decks/wet/rain.csv") == ["reports/wet/other.txt"]
    assert {"demo", "test", "check", "lint", "help", "reports"} <= set(shell("make").split())
