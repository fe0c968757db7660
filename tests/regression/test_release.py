"""What qlest 0.1.0 saved still works: its goldens pass by any path, and fail for any other answer."""

import json
import random
import re
import shutil
from functools import cache
from pathlib import Path

import pytest
from support import cli, run

from qlest.numerics import least_squares
from qlest.regression.compare import compare
from qlest.regression.golden import read_golden, record
from qlest.regression.outline import report_lines
from qlest.regression.values import allowed
from qlest.report import marks

RELEASE = Path(__file__).with_name("release")
NAMES = sorted(deck.stem for deck in (RELEASE / "decks").glob("*.yaml"))
FITS = ["oxygen-sag", "tangled"]


def deck(name):
    return (RELEASE / f"decks/{name}.yaml").read_text(encoding="utf-8")


def golden(name):
    return (RELEASE / f"golden/{name}.txt").read_text(encoding="utf-8")


@cache
def report(name):
    return run(deck(name)).report()


def differences(text, computed):
    return compare(read_golden(text, "golden.txt"), computed).differences


def iterations(solved):
    return solved.result.sections[0].tables["iterations"]["ssr"].tolist()


@pytest.fixture
def saved(tmp_path, monkeypatch):
    shutil.copytree(RELEASE, tmp_path / "saved")
    monkeypatch.chdir(tmp_path / "saved")


def test_the_goldens_pass_and_update_leaves_them_alone(saved):
    checked = cli("check", "--update")
    assert checked.exit_code == 0 and f"{len(NAMES)} passed" in checked.stdout, checked.stdout
    assert all(Path(f"golden/{name}.txt").read_text(encoding="utf-8") == golden(name) for name in NAMES)


def test_the_batch_goes_on_and_its_results_keep_every_name(saved):
    def names(file):
        (section,) = json.loads(file.read_text(encoding="utf-8"))["sections"]
        columns = {(name, column) for name, table in section["tables"].items() for column in table}
        return {*section, *section["values"], *columns}

    # Without the ledger's word that this report is the batch's own, it would not be replaced.
    Path("decks/cards.yaml").write_text(deck("cards").replace("K: 1", "K: 2"))
    assert cli("batch", "decks", "--format", "json", "-o", "results").exit_code == 0
    assert "0.13533" in Path("results/cards.json").read_text()
    for name in NAMES:
        assert names(RELEASE / f"results/{name}.json") <= names(Path(f"results/{name}.json"))


@pytest.mark.parametrize("name", FITS)
def test_a_fit_with_more_damping_passes(name, monkeypatch):
    usual, step = run(deck(name)), least_squares.bounded_step
    monkeypatch.setattr(least_squares, "bounded_step", lambda *given: step(*given[:-1], given[-1] / 20))
    damped = run(deck(name))
    assert iterations(damped) != iterations(usual)
    assert differences(golden(name), damped.report()) == []
    assert differences(record(usual.report()), damped.report()) == []


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("oxygen-sag", "{K1: 0.5, K2: 0.5}", "{K1: 3, K2: 0.01}\nstarts: 3"),
        ("tangled", "{a: 0.1, b: 1}", "{a: 2, b: 0.05}"),
        ("robertson", "program: ivp", "program: ivp\ntolerance: 1e-10"),
        ("buckling", "program: bvp", "program: bvp\ntolerance: 1e-10"),
        ("burgers-front", "program: pde", "program: pde\ntolerance: 2e-5"),
    ],
)
def test_another_start_or_a_finer_mesh_passes(name, before, after):
    assert before in deck(name)
    assert differences(golden(name), run(deck(name).replace(before, after)).report()) == []


def test_an_estimate_that_moves_by_ten_tolerances_fails():
    """An estimate is held to a thousandth of its standard error, which is 1.7e-5 here."""
    text = golden("oxygen-sag")
    assert differences(text.replace("2.96799E-01", "2.96809E-01"), report("oxygen-sag")) == []
    (moved,) = differences(text.replace("2.96799E-01", "2.96969E-01"), report("oxygen-sag"))
    assert moved.where == "ESTIMATES, row name = K1, column estimate"


@pytest.mark.parametrize("name", [name for name in NAMES if name != "blow-up"])
def test_any_answer_that_moves_by_ten_tolerances_fails(name):
    """The golden's tolerance for a cell must also be small beside the cell's column."""
    recorded = read_golden(golden(name), name)
    printed = {(line.heading.words, line.keys): line for line in report_lines(report(name)) if line.header}
    rows = [line for line in recorded.lines if line.header not in (None, line) and line.heading]
    rows = [row for row in rows if re.match("SOLUTION|PARAMETERS$|STATES|INTEGRATION", row.heading.words)]
    for row in random.Random(name).sample(rows, min(len(rows), 5)):
        sound = row.fields
        if sound[-1].value is not None:
            tolerance = allowed(sound[-1], printed[row.heading.words, row.keys].fields[len(sound) - 1])
            size = max(abs(other.fields[-1].value or 0) for other in rows if other.header is row.header)
            assert tolerance < size / (5 if "filter" in name else 1000)
            row.replace([*sound[:-1], sound[-1]._replace(value=sound[-1].value + 10 * tolerance)])
            assert [found.line for found in compare(recorded, report(name)).differences] == [row.number]
            row.replace(sound)


@pytest.mark.parametrize(("value", "passes"), [("5.0025E-01", True), ("5.0040E-01", False)])
def test_a_pde_is_held_to_three_times_the_error_that_the_release_printed(value, passes):
    text = golden("burgers-front").replace("5.0000E-01  -2.5004E+01", f"{value}  -2.5004E+01")
    assert value in text and (differences(text, report("burgers-front")) == []) == passes


def edited(name, edit):
    return report(name)._replace(lines=edit(list(report(name).lines)))


def test_a_report_may_gain_lines_and_tables():
    more = [
        "  BIC                 10.77",
        "",
        "DERIVED",
        "  name  estimate  std error",
        "  r     3.5       0.1",
    ]

    def gain(lines):
        end = next(i for i, line in enumerate(lines) if line.startswith("  AIC")) + 1
        return [*lines[:end], *more, *lines[end:], "", *marks.path(["WARNING: Only one start got here."])]

    assert differences(golden("oxygen-sag"), edited("oxygen-sag", gain)) == []


@pytest.mark.parametrize(
    "edit",
    [
        lambda lines: [line for line in lines if not line.startswith("  K2 ")],
        lambda lines: [line for line in lines if not line.startswith("  sum of squares")],
        lambda lines: lines[: lines.index("95% BAND")],
        lambda lines: [
            line.replace("1.70E-02", "       -") if "1.70E-02" in line else line for line in lines
        ],
        lambda lines: [*lines, "", "WARNING: The residuals of B follow a pattern."],
        lambda lines: [*lines, "", "FAILED: no minimum was found"],
    ],
    ids=["row", "line", "table", "error", "warning", "failure"],
)
def test_a_lost_answer_a_new_warning_and_a_failure_all_fail(edit):
    for text in golden("oxygen-sag"), record(report("oxygen-sag")):
        assert differences(text, edited("oxygen-sag", edit))


def test_a_failure_that_turns_to_success_fails():
    solved = run(deck("blow-up").replace("y^2", "y").replace("expect: failure", "")).report()
    assert any("FAILED" in found.expected for found in differences(golden("blow-up"), solved))
