"""The comparison passes what a golden allows, and nothing else."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qlest.errors import DeckError
from qlest.regression.compare import compare
from qlest.regression.golden import is_source, read_golden, record
from qlest.regression.paths import pair_with_goldens
from qlest.report.marks import Report


def compared(golden, report):
    return compare(read_golden(golden, "a.txt"), Report(report.split("\n")))


@pytest.mark.parametrize(
    ("tolerance", "golden", "same", "different"),
    [
        ("exact", "0.000", "-0.000", "0.001"),
        ("exact", "1e-14", "1.0E-14", "1e-9"),
        ("exact", "1.25", "1.2549", "1.2551"),
        ("exact", "5.0D-02", "0.05", "NaN"),
        ("abs 1e300", "1.0", "1e200", "inf"),
        ("2u", "1.25", "1.27", "1.28"),
        ("2u", "count 12", "count 12", "count 13"),
        ("abs 1e-3", "0.0000", "-0.001", "0.0011"),
        ("rel 1e-2", "200.0", "202.0", "202.1"),
        ("rel 1e-2, abs 3", "200.0", "203.0", "203.1"),
        ("rounding", "1.234", "1.235", "1.236"),
        ("rounding", "1.23", "1.23", "1.24"),
        ("exact | 5u", "1.0 2.0 3.0", "1.0 2.5 3.5", "1.1 2.0 3.0"),
        ("exact", "y1 = 2", "y1   =   2.0", "y2 = 2"),
        ("exact", "1 * 3", "1 99 3", "1 3"),
        ("exact", "1 * 3", "1 99 3", "1 nan 3"),
        ("exact", "a 1\nb 2", "a 1\n\n\nb 2", "a 1\nb 2\nc 3"),
        ("exact", "a 1\nb 2", "a 1\nb 2", "a 1"),
        ("exact", "a 1\n...\nb 2", "a 1\nx\nb 3\nb 2", "a 1\nb 2\nb 3"),
        ("exact", "...\nb 2\nb 3\n...", "b 2\nb 2\nb 3\nz", "b 3\nb 2"),
        ("exact", "a 1\n...", "a 1\nb 2", "a 1\nb nan"),
        ("exact", "a 1\n...", "a 1\nInf(0) = 1\nR' = Inf\nt Inf\n0 1", "a 1\nt Inf\n0 INF"),
    ],
)
def test_what_passes_and_what_fails(tolerance, golden, same, different):
    golden = f"# tolerance: {tolerance}\n{golden}"
    assert compared(golden, same).differences == []
    assert compared(golden, different).differences


@pytest.mark.parametrize("golden", ["", "...", "a *", "# tolerance: echo\na 1"])
def test_a_golden_that_compares_nothing_fails(golden):
    assert compared(golden, "a 1").differences


def test_values_are_counted_and_a_difference_is_placed():
    golden = "# tolerance: echo | 1u\n7 1.00 2.00 *\n# a comment\n8 3.00"
    found = compared(golden, "7 1.00 2.01 5\n8 3.05")
    assert found.counts == {"compared": 3, "exact": 1, "skipped": 1}
    assert found.differences == [(4, "in `8 3.05`", "3.00", "3.05", "0.01 (1u)")]


@pytest.mark.parametrize("tolerance", ["loose", "abs -1", "rel 1e999", "2u |"])
def test_a_bad_tolerance_is_refused_with_its_line(tolerance):
    with pytest.raises(DeckError, match=r"a\.txt:2: .* is not a tolerance"):
        read_golden(f"a 1\n# tolerance: {tolerance}", "a.txt")


def test_only_the_opening_comments_make_a_source():
    assert is_source("\n# Table 4\n# Source: Hwang 1970\n1") and not is_source("1\n# source: Hwang 1970")
    assert not is_source(record(Report(["# source: a title", "1"])))


@given(st.lists(st.text(" #*.\\…=(,a1-e", max_size=8), max_size=5))
def test_any_report_matches_its_own_recording_with_nothing_skipped(lines):
    report = "\n".join([*lines, "value 1"]) + "\n"
    golden = record(Report(report.split("\n")))
    found = compared(golden, report)
    assert found.differences == [] and found.counts["skipped"] == 0
    assert compared(golden, "more\n" + report).differences


@pytest.mark.parametrize("named", ["decks", "decks/a", "decks/a/b.yaml", "decks/a/../a"])
def test_a_deck_has_one_golden_however_it_is_named(named, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("decks/a").mkdir(parents=True)
    Path("decks/a/b.yaml").touch()
    Path("decks/a/.#b.yaml").touch()
    for path in Path(named), tmp_path / named:
        assert [golden for _, golden in pair_with_goldens([path], Path("golden"))] == [Path("golden/a/b.txt")]
