"""Numbers, tables, JSON, CSV and plots, from results made up here."""

import csv
import io
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qlest.errors import DeckError, SolverError
from qlest.report import layout, plot, writers
from qlest.report.panels import Contours, Panel, Series
from qlest.report.result import Outcome, Result, as_section

GOOD = Outcome(
    values={"ssr": np.float64(1 / 3), "steps": np.int64(4), "aic": math.nan},
    tables={"trace": {"n": [1]}, "solution": {"t": [-0.0, 1.0], "y": [1 / 3, math.nan]}},
    warnings=["Mind the gap."],
)
BAD = Outcome(tables={"solution": {"t": [9.0]}}, failure=SolverError("it broke", "Mend it."))


def result(*outcomes):
    return Result("ivp", "Kjær", tuple(as_section("", outcome) for outcome in outcomes))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (layout.fixed(-0.0004, 3), "0.000"),
        (layout.fixed(-12345.678, 1, 4), "-12345.7"),
        (layout.fixed(math.nan, 1, 3), "  -"),
        (layout.scientific(0.05, 6), "5.000000E-02"),
        (layout.scientific(-0.0), "0.00000E+00"),
        (layout.scientific(1e-120, 1), "1.0E-120"),
        (layout.gier(-2.5, 2), "-2.50    "),
        (layout.general(-0.0), "0"),
        (layout.bound(3e-8), "< 1E-07"),
        (layout.bound(0.0), "< 1E-12"),
    ],
)
def test_number_formats(text, expected):
    assert text == expected


@given(st.lists(st.floats(allow_nan=False, min_value=-1e308, max_value=1e308), min_size=1, max_size=20))
def test_a_table_fits_the_page_and_reads_back(row):
    table = {"t": [2.0]} | {f"y{i}": [value] for i, value in enumerate(row)}
    lines = [line for line in layout.table_lines(table) if line]
    assert max(map(len, lines)) <= layout.WIDTH
    found = {}
    for names, cells in zip(lines[::2], lines[1::2], strict=True):
        assert names.split()[0] == "t" and len(names) == len(cells)
        found |= zip(names.split(), map(float, cells.split()), strict=True)
    assert found == pytest.approx({name: column[0] for name, column in table.items()}, rel=6e-6, abs=1e-320)


def test_json_has_one_shape_and_full_precision():
    text = writers.as_json(result(GOOD, BAD))
    whole = json.loads(text)
    assert list(whole) == ["format", "program", "title", "sections"] and "-0.0" not in text
    assert whole["sections"][0] == {
        "title": "",
        "status": "ok",
        "message": "",
        "warnings": ["Mind the gap."],
        "values": {"ssr": 1 / 3, "steps": 4, "aic": None},
        "tables": {"trace": {"n": [1]}, "solution": {"t": [0, 1], "y": [1 / 3, None]}},
    }
    assert [whole["sections"][1][key] for key in ("status", "message")] == ["failed", "it broke. Mend it."]


def test_csv_is_one_table_without_the_failed_sections():
    assert writers.as_csv(result(GOOD)) == f"t,y\n0.0,{1 / 3}\n1.0,\n"
    assert writers.as_csv(result(GOOD, BAD, GOOD), "trace") == "section,n\n1,1\n3,1\n"
    assert writers.as_csv(result(BAD)) == writers.as_bare_table(result(BAD), "solution") == ""


@pytest.mark.parametrize("write", [writers.as_csv, writers.as_json, writers.as_bare_table])
def test_an_unknown_table_gets_a_suggestion(write):
    with pytest.raises(DeckError, match="Did you mean `solution`"):
        write(result(GOOD), "solutoin")


def test_text_stays_text_in_a_spreadsheet():
    text = "".join(writers.csv_lines([["=1+1", -1.5, 'a,"b"\nc']]))
    assert list(csv.reader(io.StringIO(text))) == [["'=1+1", "-1.5", 'a,"b"\nc']]


def test_results_are_read_only():
    with pytest.raises(ValueError, match="read-only"):
        result(GOOD).sections[0].tables["solution"]["t"][0] = 1


@pytest.mark.parametrize(("kind", "mark"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_a_plot_in_each_format(kind, mark):
    series = [Series("$\\bad{", [1, 2], [1, 2], style, upper=[2, 3]) for style in ("line", "points", "band")]
    panels = [
        Panel("t", "y", series, log_y=True),
        Panel("x", "y", contours=Contours("u", [0, 1], [0, 1], np.eye(2))),
    ]
    drawn = plot.draw("$5 to $^", panels, kind)
    assert drawn.startswith(mark)
    assert kind != "svg" or drawn == plot.draw("$5 to $^", panels, kind)


def test_rounding_noise_does_not_fill_a_panel():
    drawn = plot.draw("", [Panel("t", "y", [Series("y", [1, 2], [1, 1 + 1e-13])])], "svg")
    assert b"<!-- 1.02 -->" in drawn
