"""`qlest solve`, its kin, and `qlest.solve`: formats, exit codes and streams."""

import json
import math
import os
import pickle
import pty
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest
from click.shell_completion import ShellComplete
from support import DECKS, cli

import qlest
from qlest.cli import progress, solve
from qlest.cli.main import main
from qlest.files import write_atomically
from qlest.programs.registry import PROGRAMS, load
from qlest.workers.executors import Executor, Pool

BLOWS_UP = "--set", "derivatives=9*y1^2"


def test_every_route_gives_the_same_report(deck):
    report = cli("solve", deck)
    assert (report.exit_code, report.stderr) == (0, "") and "3.678" in report.stdout
    assert cli("de1", deck).stdout == cli("solve", "-", stdin=deck.read_text()).stdout == report.stdout
    assert cli("solve", deck, "-o", "new/report.txt").stdout == ""
    assert Path("new/report.txt").read_text() == report.stdout


def test_json_csv_and_python_agree(deck):
    cli("solve", deck, "-o", "out.json")
    from_json = json.loads(Path("out.json").read_text())["sections"][0]["tables"]["solution"]["y1"][-1]
    from_csv = float(cli("solve", deck, "--format", "csv").stdout.split(",")[-1])
    assert from_json == from_csv == qlest.solve(deck).sections[0].tables["solution"]["y1"][-1]
    assert from_json == pytest.approx(math.exp(-1), abs=1e-5)


def test_a_failure_is_exit_3_unless_it_is_expected(deck):
    result = cli("solve", deck, *BLOWS_UP)
    assert result.exit_code == 3 and "FAILED" in result.stdout and result.stderr.startswith("error: ")
    assert cli("solve", deck, *BLOWS_UP, "--format", "csv").stdout == ""
    assert cli("solve", deck, *BLOWS_UP, "--set", "expect=failure").exit_code == 0
    assert cli("solve", deck, "--set", "expect=failure").exit_code == 3


def test_python_raises_what_the_command_exits_with():
    mapping = {"program": "de1", "zones": 1, "initial": 1, "tolerances": 1e-6, "derivatives": "9*y1^2"}
    with pytest.raises(qlest.SolverError) as caught:
        qlest.solve(mapping)
    assert pickle.loads(pickle.dumps(caught.value)).result.sections[0].status == "failed"
    with pytest.raises(qlest.DeckError, match="Did you mean `zones`"):
        qlest.solve(mapping | {"zone": 1})


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["solve", "decks/decai.yaml"], "Did you mean `decay.yaml`?"),
        (["solve", "decks"], "qlest batch"),
        (["decks/decay.yaml"], "qlest solve decks/decay.yaml"),
        (["slove"], "Did you mean `solve`?"),
        (["de2", "decks/decay.yaml"], "the deck is for `de1`"),
        (["solve", "decks/decay.yaml", "--plot", "a.jpg"], ".png, .svg or .pdf"),
        (["solve", "decks/decay.yaml", "--table", "none"], "no table `none`"),
        (["solve", "decks/decay.yaml", "-o", "decks/decay.yaml/a"], "cannot write"),
        (["solve", "decks/decay.yaml", "-o", "a.svg", "--plot", "./a.svg"], "For a picture"),
        (["solve", "decks/decay.yaml", "--jobs", "2", "--scheduler", "unused"], "keep one"),
        (["solve", "decks/decay.yaml", "--set", "derivatives=" + "(" * 99 + "1" + ")" * 99], "limit of 64"),
        (["example", "d-21"], "kjaer-1965/d-211, kjaer-1965/d-212"),
    ],
)
def test_bad_usage_is_exit_2_with_a_remedy(deck, args, words):
    result = cli(*args)
    assert (result.exit_code, result.stdout) == (2, "") and words in result.stderr


def test_deck_text_is_never_executed(deck):
    result = cli("solve", deck, "--set", "derivatives=open('made', 'w')")
    assert result.exit_code == 2 and not Path("made").exists()


@pytest.mark.parametrize(("option", "name"), [("-o", "a.yaml"), ("-o", "P.csv"), ("--plot", "link.svg")])
def test_no_input_is_overwritten(deck, option, name):
    inputs = {
        "a.yaml": "program: ivp\ndomain: {t: [0, 1]}\nequations: y' = P(t)\nconditions: y(0) = 0\n"
        "inputs: {P: P.csv}",
        "P.csv": "t,P\n0,1\n1,2\n",
    }
    for file, text in inputs.items():
        Path(file).write_text(text)
    Path("link.svg").symlink_to("P.csv")
    result = cli("solve", "a.yaml", option, name)
    assert result.exit_code == 2 and f"{option} would overwrite the input" in result.stderr
    assert {file: Path(file).read_text() for file in inputs} == inputs


def test_a_write_that_is_cut_short_leaves_the_old_file(tmp_path):
    def parts():
        yield "new"
        raise KeyboardInterrupt

    write_atomically(tmp_path / "a", "old")
    with pytest.raises(KeyboardInterrupt):
        write_atomically(tmp_path / "a", parts())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_fault_of_ours_is_a_message_not_a_traceback(deck, monkeypatch):
    monkeypatch.delenv("QLEST_DEBUG")
    monkeypatch.setattr(solve, "run_deck", lambda *_: 1 / 0)
    result = cli("solve", deck)
    assert result.exit_code == 3 and "a fault in qlest itself (ZeroDivisionError" in result.stderr


@pytest.mark.parametrize("name", PROGRAMS)
def test_help_lists_every_key(name):
    first_words = {line.split()[0] for line in cli(name, "--help").stdout.splitlines() if line.strip()}
    assert {key.name for key in load(name).keys} | {"sections"} <= first_words


def test_examples_are_the_shipped_decks():
    names = cli("example").stdout.split()
    assert sorted(DECKS / f"{name}.yaml" for name in names) == sorted(DECKS.rglob("*.yaml"))
    assert cli("example", "de1").stdout == (DECKS / "kjaer-1965/de1.yaml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("args", "begun", "expected"),
    [
        ([], "stream", ["stream-filter", "stream-fit"]),
        (["de1"], "--fo", ["--format"]),
        (["solve", "--format"], "j", ["json"]),
        (["example"], "kjaer-1965/de", ["kjaer-1965/de1", "kjaer-1965/de2"]),
        (["solve", "decks/decay.yaml", "--set"], "con", ["constants.K"]),
        (["batch", "decks/decay.yaml", "--sweep"], "z", ["zones"]),
        (["solve", "gone.yaml", "--set"], "", []),
    ],
)
def test_shell_completion(deck, args, begun, expected):
    found = ShellComplete(main, {}, "qlest", "_QLEST_COMPLETE").get_completions(args, begun)
    assert sorted(item.value for item in found) == expected


@pytest.mark.parametrize("executor", [Executor, lambda: Pool(2)])
def test_a_program_maps_in_order_and_sees_its_errors(executor):
    counter = progress.Progress("solving")
    with executor() as workers:
        results = solve._spread(workers, counter, "starts", math.sqrt, [9, 4, -1])
        assert [next(results), next(results)] == [3, 2]
        assert (counter.label, counter.done, counter.total) == ("starts", 2, 3)
        with pytest.raises(ValueError):
            next(results)


def test_a_fit_does_not_depend_on_its_workers():
    extras = "--set", "starts=3", "--set", "bootstrap=40", "--set", "profile=true", "--format", "json"
    alone, shared = (cli("solve", DECKS / "examples/oxygen-sag.yaml", *extras, "-j", n) for n in (1, 2))
    assert alone.stdout == shared.stdout and "bootstrap_lower" in shared.stdout


def test_progress_is_plain_lines_in_a_pipe(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0.01)
    seen = ""
    with progress.Progress("cases", 9) as counter:
        counter.done = 4
        for _ in range(3000):
            if "cases: 4 of 9, 0:" in (seen := seen + capsys.readouterr().err):
                break
            time.sleep(0.01)
    assert "cases: 4 of 9, 0:" in seen and "\x1b" not in seen


def test_a_long_solve_shows_a_bar_on_a_terminal(deck):
    slow = "program: ivp\ndomain: {t: [0, 3000]}\nequations: y'' = -y\nconditions: [y(0) = 1, y'(0) = 0]\n"
    deck.write_text(slow + "sections:\n" + "- {}\n" * 300)
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "qlest", "solve", deck]
    with subprocess.Popen(
        command, stderr=theirs, stdout=subprocess.PIPE, env=os.environ | {"TERM": "xterm"}
    ) as run:
        os.close(theirs)
        seen = b""
        with suppress(OSError):
            while b"elapsed" not in seen and (more := os.read(ours, 4096)):
                seen += more
        run.kill()
        assert run.stdout.read() == b""
    os.close(ours)
    assert b"solving" in seen and "━".encode() in seen


def test_help_lists_the_keys_of_a_table_once():
    text = " ".join(cli("fit", "--help").stdout.split())
    assert text.count("date_order") == 1 and text.count("Keys as under `data`.") == 3


def test_a_setting_has_no_comment_and_is_not_empty(deck):
    assert "Run #3" in cli("solve", deck, "--set", "title=Run #3").stdout
    assert "the value is empty" in cli("solve", deck, "--set", "max_calls=").stderr
    assert "Change it in the deck" in cli("solve", deck, "--set", "program=ivp").stderr


def test_only_items_of_a_written_list_are_numbered(deck):
    assert "`initial` must be" in cli("solve", deck, "--set", "initial=x").stderr
    assert "`initial.1` must be" in cli("solve", deck, "--set", "initial=[x]").stderr


def test_sections_cannot_multiply_a_long_list_without_limit(deck):
    deck.write_text(deck.read_text().replace("zones: 1", f"zones: {[1] * 5000}") + f"sections: {[{}] * 2500}")
    assert "limit of 10000000 values" in cli("solve", deck).stderr


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("(sin(t)*exp(t*t))" + "'" * 300, "limit of 64 primes"),
        ("((sin(t*t)/(2 + exp(t*t)))" + "'" * 60 + ")" + "'" * 60, "too high an order"),
        (f"max({', '.join(f'{n}*t' for n in range(301))})", "1.50000E+02"),
    ],
    ids=["primes", "nested primes", "max"],
)
def test_an_extreme_formula_is_solved_or_refused(formula, words):
    text = f"domain: {{t: [0, 1]}}\nequations: y' = {formula}\nconditions: y(0) = 0\n"
    assert words in cli("ivp", "-", stdin=text).output


def test_a_setting_reaches_inside_a_short_form(deck):
    Path("Line.CSV").write_text("x;y\n1;2,000\n2;4,000\n3;6,000\n")
    text = "equations: y = a*x\nparameters: {a: 1}\ndata: Line.CSV\n"

    def fit(*settings):
        return cli("fit", "-", "--table", "parameters", *(f"--set={s}" for s in settings), stdin=text)

    assert "2.00000E+00" in fit("data.decimal=comma").stdout
    assert "1.50000E+00" in fit("data.decimal=comma", "parameters.a.max=1.5").stdout
    assert "Did you mean `Line.CSV`?" in fit("data=line.csv").stderr
    assert "use single quotes" in fit(r'data="C:\Users\line.csv"').stderr
    assert "UTF-8 locale" in fit("title=\udce9").stderr
