"""What a study's options mean, before anything is run."""

import re
from pathlib import Path, PureWindowsPath

import openpyxl
import pytest

from qlest.batch.cases import name_below, plan_study
from qlest.errors import DeckError

pytestmark = pytest.mark.usefixtures("project")


def cases(*sweeps, paths=("decks/quick.yaml",), table=None, settings=()):
    if isinstance(table, str | bytes):
        Path("cases.csv").write_bytes(table.encode() if isinstance(table, str) else table)
        table = Path("cases.csv")
    study = plan_study([Path(path) for path in paths], settings, sweeps, table)
    found = {case.name: {key: value for key, value, _ in case.job.settings} for case in study}
    assert len(found) == len(study)
    return found


def test_reports_mirror_the_decks():
    assert list(cases(paths=["decks"])) == ["quick", "wet/forced"]
    assert list(cases(paths=["decks/wet", "slow.yaml", "./slow.yaml"])) == ["decks/wet/forced", "slow"]
    Path("decks/quick.yml").touch()
    with pytest.raises(DeckError, match="share one report"):
        cases(paths=["decks"])


def test_sweeps_multiply():
    found = cases("constants.K=1, -2", "zones=3,4.5")
    assert list(found) == [f"quick/K={k}_zones={z}" for k in (1, -2) for z in (3, 4.5)]
    assert found["quick/K=-2_zones=3"] == {"constants.K": "-2", "zones": "3"}


def test_a_value_may_hold_commas_and_never_leaves_the_folder():
    values = ["[0, 1]", "max(1,2)", '"a,b"', "../../x", "..-..-x", "1/3", "1*3", "é" * 300, "é" * 301]
    found = cases("title=" + ",".join(values))
    assert [settings["title"] for settings in found.values()] == values
    assert all(name.count("/") == 1 and len(name.encode()) < 150 for name in found)
    assert not any(Path(name).name.startswith(".") for name in cases(table="case,zones\n..,1\n"))


@pytest.mark.parametrize(
    ("sweeps", "words"),
    [
        (["constants.K"], "not KEY=VALUE"),
        (["=1,2"], "not KEY=VALUE"),
        (["constants.K=1,"], "a value is empty"),
        (["constants.K=0,5,0,7"], "`0` is listed twice"),
        (["zones=1", "zones=2"], "given twice"),
        ([f"constants.k{i}=0,1,2,3,4,5,6,7,8,9" for i in range(40)], "limit of 1000000 cases"),
    ],
)
def test_a_bad_sweep_is_refused(sweeps, words):
    with pytest.raises(DeckError, match=words):
        cases(*sweeps)


TABLE = "case,constants.K,title\nlow,0.5,Köln\nhigh,-2,\n"
ROWS = {"quick/low": {"constants.K": "0.5", "title": "Köln"}, "quick/high": {"constants.K": "-2"}}


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.replace(",", ";").replace("0.5", "0,5").encode("cp1252"),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "\ufeff# made by hand\n\n" + TABLE.replace("case", "Case").replace(",", ", ") + ",,\n",
        "case  constants.K  title\nlow   0.5          Köln\nhigh  -2\n",
        "Study 3,,\n,,\nRuns,Values,\n" + TABLE,
        TABLE.replace("case,constants.K,title", "CASE,Constants.k (1/h),TITLE\n,1/h,"),
        TABLE.replace("\n", ",checked\n").replace("title,checked", "title,Notes"),
        TABLE.replace("ö", "o\u0308") + "Total,-1.5,\nEnd\n",
    ],
)
def test_a_table_of_cases_as_people_save_it(table):
    assert cases(table=table) == ROWS


def test_numbers_are_read_as_in_a_data_file_and_labels_stay_as_written():
    table = "case;constants.K;initial;title\n007;1.250,5;007;1,5\nmean;max(1,2);2,5e-3;Run 2: wet\n"
    assert cases(table=table) == {
        "quick/007": {"constants.K": "1250.5", "initial": "007", "title": "1,5"},
        "quick/mean": {"constants.K": "max(1,2)", "initial": "2.5e-3", "title": "Run 2: wet"},
    }
    *_, last = plan_study([Path("decks/quick.yaml")], (), (), Path("cases.csv"))
    assert last.job.settings[-1].override().node.text == "Run 2: wet"


def test_a_header_that_is_nearly_a_key_is_no_remark():
    found = cases(table="case,K,constant.K,tolerences,Operator\na,1,2,3,Eva\n")
    assert list(found["quick/a"]) == ["K", "constant.K", "tolerences"]


def test_names_are_ones_that_windows_can_store():
    names = [
        name.removeprefix("quick/") for name in cases(table="case,zones\nCON,1\nnul.a,1\n1:2,1\nwhy?,1\n")
    ]
    assert len(names) == 4 and not any(re.search(r"(?i)[:?]|^(con|nul)(\.|$)", name) for name in names)
    assert list(cases(table="case,zones\ncontrol,1\n")) == ["quick/control"]


def test_decks_on_two_drives():
    here, there = PureWindowsPath("C:/work/decks"), PureWindowsPath("D:/decks")
    assert name_below([here, there], there / "a.yaml") == "D/decks/a"
    assert name_below([here, PureWindowsPath("c:/Work/more")], here / "a.yaml") == "decks/a"
    assert (
        name_below([here, PureWindowsPath("//lab/share/x")], PureWindowsPath("//lab/share/x/a.yaml"))
        == "lab-share/x/a"
    )


def test_a_workbook_of_cases():
    book = openpyxl.Workbook()
    for row in ["case", "constants.K", "title"], ["low", 0.5, "Köln"], ["high", -2]:
        book.active.append(row)
    book.save("cases.xlsx")
    assert cases(table=Path("cases.xlsx")) == ROWS


def test_unnamed_rows_are_numbered_and_crossed_with_sweeps():
    found = cases("zones=1,2", table="title\nA wet day\nDry\n")
    assert list(found) == [f"quick/row-{row}_zones={z}" for row in (1, 2) for z in (1, 2)]
    assert found["quick/row-1_zones=2"]["title"] == "A wet day"


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("zones,initial\n1,2\n1,2,5\n", "cases.csv:3: the row has 3 cells"),
        ("zones,initial\n1\n", "cases.csv:2: the row has 1 cell"),
        ("zones\n1,5\n", "cases.csv:2: the row has 2 cells"),
        ("zones;initial\n1.234;2\n", "cases.csv:2: `1.234` in column `zones` is ambiguous"),
        ("case,zones\na,1\nA,2\n", "cases.csv:3: the name `A` is repeated"),
        ("case,zones\n,1\n", "no name"),
        ("zones,zones\n1,2\n", "repeated"),
        ("zones,,initial\n1,2,3\n", "no header"),
        ("zones\n(2.5)\n", "accountant"),
        ("zones\n", "no cases"),
        ("# nothing\n", "no keys"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(table, words):
    with pytest.raises(DeckError, match=words):
        cases(table=table)
