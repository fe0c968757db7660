"""Files as people save them give the clean file's numbers, or a message that says why not."""

import datetime
import io
import pickle
import random
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from table_support import assert_values, inline, read, refusal, table, warnings, xlsx

from qlest.deck.data import body, workbook
from qlest.errors import DeckError

NAN = np.nan
CLEAN = "t,B,D\n0,30,1\n0.5,-2.25,\n2,1250.5,0.004\n"
VALUES = {"t": [0, 0.5, 2], "B": [30, -2.25, 1250.5], "D": [1, NAN, 0.004]}


SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "western": CLEAN.replace("B", "B (µg/l)").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").strip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": 't,B,D\n0,30,1\n"0,5","-2,25",\n2,"1.250,5","0,004"\n',
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "thin spaces": CLEAN.replace("1250.5", "1\u202f250.5"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles": 'B against t\nRun,3\nDate,2024-01-02,by,"Lee, A."\n,,\n' + CLEAN,
    "units row": CLEAN.replace("D\n", "D\nd,mg/l,1/s\n"),
    "units in header": CLEAN.replace("t,B,D", 't / d,B [mg/l],"D, mg/l"'),
    "case and spaces": CLEAN.replace("t,B,D", " T , b ,d ").replace(",", ", "),
    "comments": '# t, B and "D\n' + CLEAN.replace("\n2", "\n\n,,\n  \n#1,2,3\n2") + "# end",
    "header in a comment": "# made by savetxt\n# t B D\n0 30 1\n5e-1 -2.25 nan\n2 1.2505D3 4e-3\n",
    "missing": CLEAN.replace("-2.25,", "−2.25,#N/A"),
    "remarks": 'id,t,B,D,note\na,0,30,1,"two\nlines"\nb,0.5,-2.25,NA,<0.5; see 3\nc,2,1250.5,0.004\n',
    "index and trailing comma": ",t,B,D,\n0,0,30,1,\n1,0.5,-2.25,,\n2,2,1250.5,0.004,\n",
    "aligned": "t B\n\nt (d)   B (mg/l)      D\n-----   --------  -----\n  0        30         1\n"
    "0.5        -2.25\n  2      1250.5   0.004\n",
    "with a hole": "   t      D       B\n   0      1      30\n 0.5          -2.25\n   2  0.004  1250.5\n",
    "markdown": "| t | B | D |\n|---|--:|---|\n| 0 | 30 | 1 |\n| 0.5 | -2.25 | |\n| 2 | 1250.5 | 0.004 |\n",
}


@pytest.mark.parametrize("name", SAME)
def test_a_variant_gives_the_clean_values(name):
    assert_values(read(SAME[name]), VALUES)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN.replace("t,B", "Time (d),BOD"), "columns: {t: time, B: 2}"),
        (CLEAN.replace("t,B,D\n", ""), "columns: [t, B, D]"),
        (CLEAN.replace("t,B,D", "x,y,z"), "columns: [t, B, D]"),
        (CLEAN.replace("t,", "время,").encode("cp1251"), "encoding: cp1251, columns: {t: время}"),
        (CLEAN.replace("-2.25,", "-2.25,-999.0"), "missing: -999"),
        (CLEAN.replace("-2.25,", "-2.25,<0.5"), "missing: [<0.5, ND]"),
        (CLEAN.replace(",\n", ",-\n").replace(",", "\t\t"), "separator: space"),
    ],
)
def test_options_settle_a_file(content, options):
    assert_values(read(content, options), VALUES)


@pytest.mark.parametrize(
    ("content", "line", "words"),
    [
        ("t,B\n0,1\n1,<0.5\n", 3, "`<0.5` in column `B` is a limit"),
        ("t,B\n0,<0.5\n1,2\n", 2, "`<0.5` in column `B` is a limit"),
        ("t,B\nx,<0.5\n1,2\n", 2, "`x` in column `t`"),
        ("t,B\n0,1\n1,n.d.\n", 3, "is a limit"),
        ('t,B\n0,950\n1,"1,234"\n', 3, "`1,234` in column `B` is ambiguous"),
        ('t,B\n0,9.5\n1,"1,234"\n', 3, "ambiguous"),
        ("t;B\n0;950\n1;1.234\n", 3, "ambiguous"),
        ("t;B\n0;1.5\n1;2,5\n2;3.5\n", 3, "decimal comma"),
        ("t,B\n0,1\n1,2,5\n", 3, "3 cells for 2 columns"),
        ("t,B,note\n0,1,\n1,2,5,\n", 3, "4 cells for 3 columns"),
        ("t,B,D\n0,1,2\n1,2\n", 3, "`D` has none"),
        ("t B D\n0 1 2\n10.5 2\n", 3, "2 cells for 3 columns"),
        ("t,B\n0,1\n1,2 mg\n", 3, "not a plain number"),
        ("t,B\n0,1\n1,10³\n", 3, "not a plain number"),
        ("t,B\n0,1\n1,1_0\n", 3, "not a plain number"),
        ("t,B\n0,1\n1,inf\n", 3, "not a number"),
        ("t,B\n0,1\n1,1e999\n", 3, "too large"),
        ("t,B\n0,1\n#DIV/0!,2\n", 3, "not a number"),
        ("t,B\n0,1\n1,2\n\nt,B,D\n0,2,3\n", 5, "lines: [1, 3]"),
        ("t,B\n0,1\n1,2\nRun 2\n0,2\n", 4, "another table"),
        ("t,B\n0,1\nlost,lost\n1,2\n", 3, "`lost` in column `t`"),
        ("t,B\n0,1\n1O,2\n", 3, "`1O` in column `t`"),
        ("t,B\n1,10,5\n2,7,4\n3,5,5\n", 2, "3 cells for 2 columns"),
        ("t,B,B\n0,1,2\n", 1, "columns: {B: [2, 3]}"),
        ('t,B,note\n0,1,"\n1,2,"\n2,3,x\n', 2, "a quote opens here"),
        ("t,B,B\n0,1,2\n", 1, "columns 2 (`B`) and 3 (`B`)"),
        ("time,B\n0,1\n", 1, "columns: {t: time}"),
        ("0,1\n1,2\n", None, "no header"),
        ("t,B\n", 1, "no rows"),
        (" \n", None, "empty"),
        (b"\xd0\xcf\x11\xe0abc", None, "old xls"),
        (b"PK\x03\x04abc", None, "not a readable xlsx"),
        ("t,B\n2024-01-02,1\n", 2, "time_unit"),
    ],
)
def test_what_cannot_be_read_is_named_with_its_line(content, line, words):
    error = refusal(content)
    assert (error.file, error.line) == ("sag.csv", line)
    assert words in str(error)


@pytest.mark.parametrize("number", ["0", "4", "0000000019"])
def test_a_column_number_must_exist(number):
    assert "has no column" in refusal(CLEAN, f"columns: {{t: {number}}}").cause


def test_decimal_settles_thousands():
    assert read('t,B\n1,"1,234"\n', "decimal: point").values["B"][0] == 1234
    assert read('t,B\n1,"1,234"\n', "decimal: comma").values["B"][0] == 1.234
    assert read("t;B\n0,5;1,234\n").values["B"][0] == 1.234


def test_exact_case_wins_and_a_doubtful_case_is_refused():
    assert_values(table("T,t\n300,1\n").read(["t"], ["T"]), {"t": [1], "T": [300]})
    assert_values(table("T (K),t (s)\n300,1\n").read(["t"], ["T"]), {"t": [1], "T": [300]})
    with pytest.raises(DeckError, match="no column `t`"):
        table("T,y\n300,1\n").read(["t"], ["T", "y"])
    with pytest.raises(DeckError, match="could be `Ca` or `cA`"):
        table("t,CA\n0,1\n").read(["t"], ["Ca", "cA"])


def test_notes_and_places_account_for_every_line():
    columns = read("Survey\nt,b,site\nd,mg/l,\n0,1,x\n# rain\n,,flood\n2,3,z\n")
    assert [columns.place(row).line for row in (0, 1)] == [4, 7]
    assert columns.unused == ("site",)
    assert columns.notes == (
        "Skipped above the table: line 1.",
        "Line 3 is taken for units: `d, mg/l`. Nothing is converted.",
        "Read `b` as B.",
        "Skipped as comments: line 5.",
        "Skipped for having no value in a column that is used: line 6.",
    )
    assert read(CLEAN).notes == ()


def test_reading_without_required_names():
    assert_values(table("Title\nx,y,note\n1,2,a\n").read((), ["y", "z"]), {"y": [2]})
    assert table("x,y\n1,2\n").read((), ["z"]).unused == ("x", "y")
    assert table("Title\nx,y\nm,s\n1,2\n", "columns: {z: y}").headers == ("x", "z")


@pytest.mark.parametrize(
    "content", ["time,rain\nh,mm\n0,5\n1,6\n", "P,t\n5,0\n6,1\n", "rain,t\n5,0\n6,1\n", "0 5\n1 6\n"]
)
def test_a_pair_is_read_by_name_or_position(content):
    assert_values(table(content).read_pair("t", "P"), {"t": [0, 1], "P": [5, 6]})


def test_inline_rows():
    given = inline("columns: [t, B, site]\nrows:\n - [1/2, 1.0D1, a]\n - [1, null, b]\n - [2, NA, c]")
    columns = pickle.loads(pickle.dumps(given)).read(["t"], ["B"])
    assert_values(columns, {"t": [0.5, 1, 2], "B": [10, NAN, NAN]})
    assert str(columns.place(1)) == "deck.yaml:4"
    with pytest.raises(DeckError, match=r"deck\.yaml:2: the row has 3 values for 2 columns"):
        inline("columns: [t, B]\nrows: [[0, 1,5]]")
    with pytest.raises(DeckError, match="neither `file` nor `rows`"):
        inline("columns: [t, B]")


@pytest.mark.parametrize(
    ("cells", "options", "hours"),
    [
        (["2024-02-28", "2024-03-01 06:00"], "", [0, 54]),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00:00+0200"], "", [0, 1]),
        (["01/03/2024", "28/02/2024"], "", [48, 0]),
        (["2/28/2024 12:00 AM", "3/1/2024 1:30 PM"], "", [0, 61.5]),
        (["01/02/24", "02/02/24"], "date_order: dmy", [0, 24]),
        (["1.2.2024", "2.2.2024"], "time_origin: 2024-01-31", [24, 48]),
        (["28-Feb-24", '"March 1, 2024"'], "", [0, 48]),
        (["08:00", "NA", "9:30:00"], "", [0, NAN, 1.5]),
        (["0:30", "25:00"], "time_origin: '0:00'", [0.5, 25]),
    ],
)
def test_dates_and_clock_times(cells, options, hours):
    columns = read("t,B\n" + "".join(f"{cell},1\n" for cell in cells), f"time_unit: hours, {options}")
    assert_array_equal(columns.values["t"], hours)
    assert "counted in h from" in columns.notes[-1]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["01/02/2024", "02/02/2024"], "sag.csv:2: `01/02/2024` in column `t` is ambiguous"),
        (["13/02/2024", "02/14/2024"], "sag.csv:3: `02/14/2024` in column `t` is not a valid date"),
        (["2023-02-28", "2023-02-29"], "not a valid date"),
        (["2024-01-01 10:00", "2024-01-01 11:00Z"], "time zone"),
        (["23:00", "01:00"], "next day"),
        (["0:05", "0:10"], "time_origin"),
        (["45292", "45293"], "the table has none"),
    ],
)
def test_doubtful_times_are_refused(cells, words):
    assert words in str(refusal("t,B\n" + "".join(f"{cell},1\n" for cell in cells), "time_unit: h"))


def test_workbook_sheets():
    rows = [
        ["Survey"],
        [],
        [None, "t", "B", "D"],
        [None, 0, 30, 1],
        [None, 0.5, "-2.25"],
        ["x", 2, 1250.5, 0.004],
    ]
    raw = xlsx(About=[["Nothing here"]], May=rows, June=[["t", "B", "D"], [7, 8, 9]])
    columns = read(raw)
    assert_values(columns, VALUES)
    assert "`May`" in columns.notes[0] and "`June` would also do" in warnings(raw)
    assert str(columns.place(0)) == "sag.csv[May]:4"
    assert read(raw, "sheet: june").values["t"] == [7]
    assert "Did you mean `June`?" in str(refusal(raw, "sheet: Jun"))


def test_workbook_dates_and_formulas():
    days = [datetime.datetime(2024, 1, 2), datetime.datetime(2024, 2, 1, 12)]
    raw = xlsx(A=[["t", "B"], *([day, 1] for day in days)])
    assert_array_equal(read(raw, "time_unit: d").values["t"], [0, 30.5])
    error = refusal(xlsx(A=[["t", "B"], [0, 1], [1, "=B2*2"]]))
    assert error.line == 3 and "no stored result" in error.cause


def test_limits(monkeypatch):
    raw = xlsx(A=[["t", "B"], [0, 1]])
    with zipfile.ZipFile(stream := io.BytesIO(raw), "a") as archive:
        archive.writestr("xl/laughs.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a/>')
    assert "not a readable" in refusal(stream.getvalue()).cause
    monkeypatch.setattr(workbook, "MAX_UNPACKED", 1000)
    assert "unpacks to more" in refusal(raw).cause
    monkeypatch.setattr(body, "MAX_ROWS", 2)
    assert "limit of 2 rows" in refusal(CLEAN).cause
    assert "limit of 20000 cells" in refusal("x," * 30_000).cause
    assert "line is longer" in refusal("t,B\n" + "1," * 700_000).cause


def test_a_long_file_keeps_every_row():
    t = np.arange(30_000) / 8
    columns = read("t;B\n" + "".join(f"{x};{-x}\n" for x in t.tolist()).replace(".", ","))
    assert_values(columns, {"t": t, "B": -t})
    assert columns.place(29_999).line == 30_001


def test_damaged_files_end_in_a_message_or_in_numbers():
    rng = random.Random(1)
    samples = [s.encode() if isinstance(s, str) else s for s in SAME.values()]
    samples += [b"t,B\n2024-01-02 10:00,1\n3 Jan 2024 1:00 PM,2\n", b"t B\n8:00 1\n9:30:15 2\n"]
    debris = [*(bytes([c]) for c in b'",;\t \n#.-e:/0\0\xff'), "²".encode(), "٣".encode(), b"9" * 400]
    outcomes = set()
    for _ in range(1500):
        raw = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(raw))
            raw[at : at + rng.randint(0, 2)] = rng.choice(debris)
        try:
            columns = read(bytes(raw), "time_unit: h" if b":" in raw else "")
        except DeckError as error:
            outcomes.add("refused")
            assert error.file and error.remedy
        else:
            outcomes.add("read")
            assert all(
                len(v) == len(columns.lines) and not np.isinf(v).any() for v in columns.values.values()
            )
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("labels", [["Eva", "Ida", "Max"], ["free", "total", "free", "total"], ["mean"] * 3])
def test_labels_of_readings_are_not_a_summary(labels):
    assert len(read("id,t,B\n" + "".join(f"{label},1,2\n" for label in labels)).lines) == len(labels)


@pytest.mark.parametrize("named", ["Date", "Time"])
@pytest.mark.parametrize("mark", [",", " ", "\t"])
def test_a_date_and_its_time_of_day_are_joined(named, mark):
    content = "Date,Time,B\n2024-03-01,09:00,1\n2024-03-01,15:30,2\n2024-03-03,16:00,3\n".replace(",", mark)
    columns = read(content, f"columns: {{t: {named}}}, time_unit: h")
    assert_values(columns, {"t": [0, 6.5, 55], "B": [1, 2, 3]})
    assert "Read `Date + Time` as t." in columns.notes


def test_joining_dates_in_a_notebook_and_beside_a_duration():
    rows = [[datetime.date(2024, 3, 1), datetime.time(9), 1], [None, datetime.time(10), 2]]
    book = xlsx(log=[["Day", "t", "B"], *rows, [datetime.date(2024, 3, 2), datetime.time(9), 3]])
    assert list(read(book, "time_unit: h").values["t"]) == [0, 1, 24]
    content = "Date,Elapsed,B\n2024-03-01,0:00,1\n2024-03-02,30:00,2\n"
    assert list(read(content, "columns: {t: Elapsed}, time_unit: h").values["t"]) == [0, 30]
    for clock in "30:00", "6:00":
        doubtful = content.replace("Elapsed", "t").replace("30:00", clock)
        assert "may not be a time of day" in str(refusal(doubtful, "time_unit: h"))


def test_a_fraction_shows_minutes_and_seconds():
    assert list(read("t,B\n0:00,1\n00:30.5,2\n61:00,3\n", "time_unit: s").values["t"]) == [0, 30.5, 3660]


def test_a_neighbouring_quantity_does_not_pass_for_the_models():
    assert "`Time`) and 2 (`T`) could be `t`" in str(refusal("Time,T,B\n0,25,5\n1,26,6\n"))
    assert_values(read("t,B (mg/L),B (sd),D (SE)\n0,5,1,1\n"), {"t": [0], "B": [5]})
    assert "separator: space" in str(refusal("t\t\tB\tx\n0.00000001\t2\t3\n1\t\t2\t3\n"))


def test_a_bad_first_row_of_a_bare_table_is_not_a_title():
    assert "is a limit" in str(refusal("0,<0.5\n1,2\n2,3\n", "columns: [t, B]"))


def test_a_loggers_code_is_a_warning():
    assert "sag.csv: `-9999` in column `B`, first on line 3" in warnings("t,B\n0,5\n1,-9999\n")
    assert not warnings("t,B\n0,5\n1,-9999\n", "missing: -9999")
    for code in "-99.9", "9999", "9.9e37":
        assert code in warnings(f"t,B\n0,5\n1,{code}\n")
    assert not warnings("t,B\n0,100\n1,99\n2,999\n")
    assert not warnings("t,B\n0,-998\n1,-999\n")
