"""Taking part of a table: lines, rows, groups, replicates and the names of a long table."""

import numpy as np
import pytest
from support import solved
from table_support import assert_values, inline, read, refusal, table, warnings

from qlest.deck.data import source
from qlest.errors import DeckError, Place

NAN = np.nan
SUBJECTS = "Subject,dose,t,B\n007,4,0,1\n7,5,0,2\n007,,1,3\n7,5.0,1,4\nx,6,2,lost\n"
LONG = "name,t,value,sd\nB,0,1,0.1\nD,0,2,0.2\npH,0,acid,\nB,1,NA,0.3\n"


def test_lines():
    content = "Run 1\nt,B\n0,1\n\nRun 2\nt,B\n0,2\n1,3\nEnd\n"
    columns = read(content, "lines: [6, 8]")
    assert_values(columns, {"t": [0, 1], "B": [2, 3]})
    assert columns.place(1).line == 8
    assert "ends before it begins" in str(refusal(content, "lines: [8, 6]"))


def test_where():
    assert_values(read(SUBJECTS, "where: {subject: 007}"), {"t": [0, 1], "B": [1, 3]})
    assert_values(read(SUBJECTS, "where: {Subject: [7, 007], t: 1.0}"), {"t": [1, 1], "B": [3, 4]})
    assert "rows with `5.0` in column `dose` are left out" in warnings(SUBJECTS, "where: {dose: 5}")
    assert "no row has `8` in column `Subject`" in str(refusal(SUBJECTS, "where: {Subject: 8}"))
    assert "no row has all" in str(refusal(SUBJECTS, "where: {Subject: 7, t: 2}"))
    assert "Did you mean `Subject`?" in str(refusal(SUBJECTS, "where: {Subjet: 7}"))


def test_groups_keep_their_labels_and_know_their_constants():
    groups = table(SUBJECTS).split("Subject", Place("deck.yaml"))
    assert list(groups) == ["007", "7", "x"]
    assert_values(groups["7"].read(["t"], ["B"]), {"t": [0, 1], "B": [2, 4]})
    assert [group.constants(["dose", "B", "k"]) for group in groups.values()] == [
        {"dose": d} for d in (4, 5, 6)
    ]
    with pytest.raises(DeckError, match=r"sag\.csv:4: this row belongs to no group"):
        table(SUBJECTS).split("dose", Place("deck.yaml"))


def test_a_label_written_once_holds_for_its_block():
    columns = read("run,t,B\na,0,1\n,1,2\nb,0,3\n,1,4\n", "where: {run: b}")
    assert_values(columns, {"t": [0, 1], "B": [3, 4]})
    assert "repeats the one above" in columns.notes[0]


def test_a_long_table():
    options = "names_from: name, values_from: value"
    columns = table(LONG, options).read(["t"], ["B", "D", "sd"], measured=["B", "D"])
    assert_values(columns, {"t": [0, 1, 0], "B": [1, NAN, NAN], "D": [NAN, NAN, 2], "sd": [0.1, 0.3, 0.2]})
    assert (columns.gaps["B"], columns.gaps["D"], columns.unused) == (1, 0, ("pH",))
    assert table(LONG, f"{options}, columns: {{y: D}}").find(["t", "y", "z"])[0] == ["t", "y"]
    assert "needs `values_from`" in str(refusal(LONG, "names_from: name"))


def test_replicates_share_their_times_but_no_other_reading():
    content = "t,A1,A2,D\n0,1,2,5\n1,3,,6\n"
    columns = read(content, "columns: {B: [A1, A2]}")
    assert_values(columns, {"t": [0, 1, 0, 1], "B": [1, 3, 2, NAN], "D": [5, 6, NAN, NAN]})
    assert (columns.gaps["B"], columns.gaps["D"]) == (1, 0)
    assert_values(read("a,b,c,d\n0,1,2,3\n", "columns: {t: [a, c], B: [2, 4]}"), {"t": [0, 2], "B": [1, 3]})


def test_limits_and_infinity_are_read_only_where_they_are_asked_for():
    given = inline("columns: [t, B]\nrows: [[0, '> 100'], [1, 7], [inf, <0.5]]")
    columns = given.read(["t"], ["B"], censored=["B"], infinite=["t"])
    assert_values(columns, {"t": [0, 1, np.inf], "B": [100, 7, 0.5]})
    assert list(columns.censored["B"]) == [1, 0, -1]
    with pytest.raises(DeckError, match="is a limit"):
        given.read(["t"], ["B"], infinite=["t"])
    with pytest.raises(DeckError, match="`inf` in column `t`"):
        given.read(["t"], ["B"], censored=["B"])


def test_experiments_share_one_reading_of_a_file_and_its_warning(tmp_path, monkeypatch):
    rows = "".join(f"{run},{t},{2 * t},\n" for run in range(30) for t in (1, 2))
    (file := tmp_path / "all.csv").write_text(f"run,t,y,note\n,,,spilt\n0,3,6,\n,,,spilt\n{rows}")
    gathered, gather = [], source.gather
    monkeypatch.setattr(source, "gather", lambda *given: gathered.append(1) or gather(*given))
    experiments = [{"data": {"file": str(file), "where": {"run": run}}} for run in range(30)]
    section = solved(
        {"program": "fit", "equations": "y = k*t", "parameters": {"k": 1}, "experiments": experiments}
    )
    assert section.values["values_used"] == 61
    assert len(gathered) <= 2
    assert len([warning for warning in section.warnings if warning.startswith("all.csv: Left out")]) == 1


def test_many_subjects_with_one_doubt_give_few_warnings(tmp_path):
    rows = "".join(f"{who},{t},{2 * t},{t == 0:d}\n" for who in range(40) for t in (0, 1, 2))
    (tmp_path / "doses.csv").write_text(f"ID,t,y,EVID\n{rows}")
    data = str(tmp_path / "doses.csv")
    deck = {"program": "fit", "equations": "y = k*t", "parameters": {"k": 1}, "data": data, "group": "ID"}
    found = [warning for warning in solved(deck).warnings if "EVID" in warning]
    assert len(found) == 5 and found[-1].endswith("There are 35 more warnings like this.")


def test_an_accent_stored_apart_is_the_same_label():
    assert list(table("who,t\nZoë,0\nZoe\u0308,1\n").split("who", Place("deck.yaml"))) == ["Zoë"]
