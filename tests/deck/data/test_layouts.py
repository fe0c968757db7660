"""What instruments, spreadsheets and R put around a table, and the warnings for what is left out."""

import datetime
import io
import re
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose
from table_support import assert_values, read, refusal, table, warnings, xlsx

NAN = np.nan
VALUES = {"t": [0, 1, 2, 4], "B": [8, 6.5, 5, 2.5]}
ROWS = "0,8\n1,6.5\n2,5\n4,2.5\n"
NAMED = "id,t,B\na,0,8\nb,1,6.5\nc,2,5\nd,4,2.5\n"
TABS = ROWS.replace(",", "\t")

# The file, the deck's keys, and the words of the warning, if one is due.
LAYOUTS = {
    "numbers in the preamble": (
        "Samples,4,4\nTime,8:00,8:00\nX0,0,0\nTime,B,\n" + ROWS,
        "columns: {t: Time}",
        "",
    ),
    "a plate map above": ("Plate\n,1,2\n0.1,0.2,0.3\n\nt,B\n" + ROWS, "", "above the header"),
    "a name in the preamble": ("t,25\nB,3\n\nt,B\n" + ROWS, "", ""),
    "field widths": ("t\tB\n20d\t14n\n" + TABS, "", ""),
    "R": ('"t" "B"\n"3" 0 8\n"5" 1 6.5\n"8" 2 5\n"9" 4 2.5\n', "", ""),
    "R with commas": ('"t","B"\n"1",0,8\n"2",1,6.5\n"3",2,5\n"4",4,2.5\n', "", ""),
    "R unquoted": ("t\tB\n1\t0\t8\n2\t1\t6.5\n3\t2\t5\n4\t4\t2.5\n", "", "one cell short"),
    "R with names": ("t B\nw 0 8\nx 1 6.5\ny 2 5\nz 4 2.5\n", "", "one cell short"),
    "pandas printed": ("   t    B\n0  0  8.0\n1  1  6.5\n2  2  5.0\n3  4  2.5\n", "", "one cell short"),
    "numeric headers": ("t,405\n" + ROWS, "columns: {B: 405}", ""),
    "only numeric headers": (",405\n" + ROWS, "columns: {t: 1, B: 405}", ""),
    "no header, by number": (ROWS, "columns: {t: 1, B: 2}", ""),
    "merged over two rows": ("t,Measured\n,B\n" + ROWS, "", ""),
    "merged over replicates": ("t,B,\n" + ROWS.replace("\n", ",7\n"), "", "columns: {B: [2, 3]}"),
    "replicates from pandas": ("t,B,B.1\n" + ROWS.replace("\n", ",7\n"), "", "columns: {B: [2, 3]}"),
    "replicates declined": ("t,B,\n" + ROWS.replace("\n", ",7\n"), "columns: {B: 2}", ""),
    "its own times": ("t,x,t.1,B\n" + "".join(f"9,9,{row}\n" for row in ROWS.split()), "", "`t.1`"),
    "a cell of two lines": ('t,B,note\n0,8,"a\n\n2,5 min\nb"\n1,6.5,\n2,5,\n4,2.5,\n', "", ""),
    "a header of two lines": ('"t\n(d)","B\n(mg/l)"\n' + ROWS, "", ""),
    "trailer": (f"t,B\n{ROWS}\nEnd of run\nPoints,4\n", "", "end before line 7"),
    "trailer in words": (f"t B\n{TABS}End of run 5\n", "", "end before line 6"),
    "a table of results below": (f"t,B\n{ROWS}\nslope,r2,n\n1.5,0.9,4\n", "", "end before line 7"),
    "a page's header": ("t,B\nd,g\n0,8\n1,6.5\n\nPage 2\nt,B\nd,g\n2,5\n4,2.5\n", "", "lines 6, 7, 8"),
    "a logger's event": ("t,B\n0,8\n1,6.5\nPump on\n2,5\n4,2.5\n", "", "between the readings: line 4"),
    "a row made a comment": (f"t,B\n{ROWS}#5,1\n", "", "as a comment: line 6"),
    "a label made a comment": (
        "id,t,B\n1,0,8\n2,1,6.5\n#3,1,9\n4,2,5\n5,4,2.5\n",
        "",
        "as a comment: line 4",
    ),
    "labels with #": ("id,t,B\n#1,0,8\n#2,1,6.5\n#3,2,5\n#4,4,2.5\n", "", ""),
    "some labels with #": (NAMED.replace("a,", "#1,"), "", "label like #1: line 2"),
    "mean and SD": (NAMED + "N,4,4\nMean (n=4),1,5\nStd. dev.,1,2\n", "", "summary, marked `Mean (n=4)`"),
    "a mean halfway": (NAMED.replace("c,", "Average,0.5,7.25\nSD,0.7,1\nc,"), "", "lines 4, 5"),
    "a subtotal": (NAMED.replace("c,", "Run 1 total,,14.5\nc,"), "", "summary"),
    "a mean in the times": ("t,B\n0,8\n1,6.5\nMean,7.25\n2,5\n4,2.5\n", "", "summary"),
    "a label that is no summary": (NAMED.replace("c,", "total,"), "", "Used as a reading"),
    "doses": (
        "t,AMT,B,EVID\n0,100,0,1\n" + ROWS.replace(",", ",0,").replace("\n", ",0\n"),
        "",
        "EVID is not 0",
    ),
    "doses with no EVID": (
        "t,AMT,DV\n0,100,0\n" + ROWS.replace(",", ",.,"),
        "columns: {B: DV}",
        "AMT is not 0",
    ),
    "doses deselected": ("t,B,MDV\n0,0,1\n" + ROWS.replace("\n", ",0\n"), "where: {MDV: 0}", ""),
    "a plate's results below": (f"t,B\n{ROWS}\nResults\n,1,2\nA,0.5,0.6\n", "", "end before line 7"),
    "a table of something else": (f"t,B\n{ROWS}t,x\n0,1\n", "", "end before line 6"),
    "a logger's second segment": ("t,B\n0,8\n1,6.5\n\nSamples,2\nt,B\n2,5\n4,2.5\n", "", "lines 5, 6"),
    "numbered replicates": ("t,B,\n,1,2\n" + ROWS.replace("\n", ",7\n"), "", "columns: {B: [2, 3]}"),
    "a mean and its SD": ("t,B,\n,mean,SD\n" + ROWS.replace("\n", ",7\n"), "", ""),
    "what may be its own times": ("t,x,t2,B\n" + ROWS.replace(",", ",9,9,"), "", "columns: {t: [1, 3]}"),
    "least and most": (NAMED + "Min,0,2.5\nMax,4,8\n", "", "summary"),
    "totals that were measured": (
        "kind,t,B\nfree,0,1\n" + "".join(f"total,{row}\n" for row in ROWS.split()),
        "where: {kind: total}",
        "",
    ),
    "padding of NULs": ("t,B\n" + ROWS.replace("6.5", "6.5\0\0"), "", ""),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_the_clean_values_and_only_the_warning_that_is_due(name):
    content, options, words = LAYOUTS[name]
    assert_values(read(content, options), VALUES)
    found = warnings(content, options)
    assert words in found and bool(words) == bool(found)


def test_two_series_each_have_their_own_times():
    expected = {"t": [0, 1, 5, NAN], "B": [1, 2, NAN, NAN], "D": [NAN, NAN, 3, NAN]}
    assert_values(read("t,B,t,D\n0,1,5,3\n1,2,,\n"), expected)
    assert_values(read("u,B,v,D\n0,1,5,3\n1,2,,\n", "columns: {t: [u, v]}"), expected)
    assert_values(
        read("t,B,t,D\n0,1,5,3\n1,2,,\n", "columns: {t: 1}"), {"t": [0, 1], "B": [1, 2], "D": [3, NAN]}
    )


def test_a_long_table_read_as_one_quantity_is_a_warning():
    long = "name,t,value\nparent,0,9\nparent,2,5\nproduct,0,0\nproduct,3,3\n"
    assert "`names_from: name` and `values_from: value`" in warnings(long, "columns: {B: value}")
    assert not warnings(long, "columns: {B: value}, where: {name: [parent, product]}")
    assert not warnings(long.replace("name", "replicate"), "columns: {B: value}")
    assert not warnings("phase,t,B\nlag,0,1\nlag,1,1\nlog,2,2\nlog,3,4\n")


def test_dose_rows_can_be_an_input():
    columns = table("TIME,AMT,DV,EVID\n0,100,0,1\n1,0,5,0\n", "columns: {t: TIME, u: AMT}").read_pair(
        "t", "u"
    )
    assert_values(columns, {"t": [0, 1], "u": [100, 0]})


@pytest.mark.parametrize(
    ("header", "cells", "hours"),
    [
        ("t (mm:ss)", ["00:36", "90:00"], [0.01, 1.5]),
        ("t,x\nmm:ss", ["0:00,a", "90:00,b"], [0, 1.5]),
        ("t [min]", ["6:00", "30:00"], [0.1, 0.5]),
        ("t", ["54:00", "1:30:00"], [0.9, 1.5]),
        ("t [h:min]", ["0:00", "30:00"], [0, 30]),
        ("t (elapsed)", ["1:00", "26:30"], [1, 26.5]),
        ("t", ["0 days 01:00:00", "2 days 00:30:00"], [1, 48.5]),
        ("Time,t", ["8:00,2024-03-01", "9:30,2024-03-02"], [0, 25.5]),
        ("t,Date", ["8:00,2024-03-01", "9:30,2024-03-02"], [0, 25.5]),
        ("t", ["8:00 1.3.2024", "9:30 2.3.2024"], [0, 25.5]),
        ("t,Day,Time", ["2024-03-01,Fri,8:00", "2024-03-02,Sat,9:30"], [0, 25.5]),
        ("t", ['"Friday, March 1, 2024 8:00 AM"', "Sat 2024-03-02 9:30"], [0, 25.5]),
        ("t", ["Fri Mar  1 08:00:00 2024", "Sat Mar  2 09:30:00 2024"], [0, 25.5]),
        ("t,Time,Half", ["2024-03-01,8:00,AM", "2024-03-01,2:30,PM"], [0, 6.5]),
        ("t,Half", ["8:00,a.m.", "2:30,p.m."], [0, 6.5]),
        ("t", ["2024-03-01 23:00", "2024-03-01 24:00"], [0, 1]),
        ("t,Time", ["2024-03-01,24:00", "2024-03-02,01:00"], [0, 1]),
        ("t", ["30 min", "1d 2h 30m"], [0.5, 26.5]),
        ("t,Site,Time", ["2024-03-01,a,8:00", "2024-03-02,a,9:30"], [0, 25.5]),
        ("t", ["01.03.24", "02.03.24"], [0, 24]),
        ("t", ["31/12/99", "01/01/00"], [0, 24]),
        ("t", ["99-12-31", "00-01-01"], [0, 24]),
    ],
)
def test_times(header, cells, hours):
    content = "".join(f"{mark},{line}\n" for mark, line in zip(["B", "g"], header.split("\n"), strict=False))
    content += "".join(f"1,{cell}\n" for cell in cells)
    assert_allclose(read(content, "time_unit: h").values["t"], hours)
    assert not warnings(content, "time_unit: h")


def test_doubtful_times_name_the_key_that_settles_them():
    stopwatch = "t,B\n0:00,1\n1:30,2\n"
    assert "`clock: mm:ss`" in warnings(stopwatch, "time_unit: min")
    assert not warnings(stopwatch, "time_unit: min, clock: hh:mm")
    assert list(read(stopwatch, "time_unit: min, clock: mm:ss").values["t"]) == [0, 1.5]
    assert "time_origin" in warnings("t,B\n1:00,1\n26:00,2\n", "time_unit: h")
    year_first = "t,B\n24.03.01,1\n24.03.02,2\n"
    assert "`date_order` with dmy or ymd" in str(refusal(year_first, "time_unit: d"))
    assert list(read(year_first, "time_unit: d, date_order: ymd").values["t"]) == [0, 1]


def test_all_the_rows_show_the_order_of_a_date():
    content = "id,t,B\na,01/02/2024,1\na,02/02/2024,2\nb,13/02/2024,3\n"
    assert list(read(content, "time_unit: d, where: {id: a}").values["t"]) == [0, 1]


def test_hidden_rows_are_a_warning_for_their_own_sheet():
    def hide(sheet):
        sheet.row_dimensions[3].hidden = sheet.title == "Two"

    rows = [["t", "B"], [0, 1], [1, 2]]
    book = xlsx(hide, One=rows, Two=rows)
    assert "hidden in the sheet: line 3" in warnings(book, "sheet: Two")
    assert not warnings(book, "sheet: One")


def test_percentages_are_fractions_and_a_warning():
    def style(sheet):
        sheet["B2"].number_format, sheet["C2"].number_format = "0.0%", '0" %"'

    book = xlsx(style, A=[["t", "B", "D"], [0, 0.0745, 7]])
    for content in book, "t;B;D\n0;7,45 %;7\n":
        assert_values(read(content), {"t": [0], "B": [0.0745], "D": [7]})
        assert warnings(content).count("is a percentage") == 1


def test_a_workbooks_durations_count_from_zero():
    book = xlsx(A=[["t", "B"], *([datetime.timedelta(hours=h), 1] for h in (1, 30.5))])
    assert list(read(book, "time_unit: h").values["t"]) == [1, 30.5]


@pytest.mark.parametrize("is_calculated", [True, False])
def test_a_formula_stored_as_zero_counts_only_if_it_was_calculated(is_calculated):
    book = zipfile.ZipFile(io.BytesIO(xlsx(A=[["t", "B"], [0, 1], [1, "=B2-1"]])))
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name in book.namelist():
            part = re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", book.read(name))
            archive.writestr(name, part.replace(b'fullCalcOnLoad="1"', b"") if is_calculated else part)
    if is_calculated:
        assert_values(read(stream.getvalue()), {"t": [0, 1], "B": [1, 0]})
    else:
        assert "`=B2-1` in column `B` is a formula" in str(refusal(stream.getvalue()))
