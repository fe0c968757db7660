"""The marks of a report decide what a recorded golden holds."""

import re

import pytest
from support import run

from qlest.errors import DeckError
from qlest.regression.compare import compare
from qlest.regression.golden import read_golden, record
from qlest.report.layout import block, labelled, table_lines
from qlest.report.marks import PATH, Report, Within, added, is_path, path


def report(y=2.0, steps=7, good_to=1e-3, more=None, last=(), rows=2):
    table = {"t": ["0", "0.5", "1"], **(more or {}), "y": [1.0, y, 3.0], "steps": [0, steps, 9]}
    table = {name: column[:rows] for name, column in table.items()}
    lines = [
        "QLEST IVP",
        *block("SOLUTION", table_lines(table, within={"y": Within(good_to), "steps": PATH})),
        *block("WORK", labelled([(path("Jacobians"), steps), ("events", 2)])),
        *path(block("ITERATIONS", [f"  {n}" for n in range(steps)])),
        *last,
    ]
    return Report(lines, [False])


def differences(golden, computed):
    return compare(read_golden(golden, "a.txt"), computed).differences


def test_a_recording_has_a_format_its_tolerances_and_no_path():
    golden = record(report())
    assert "# format: 2\n" in golden and "# within: 0 | abs 1e-3 | 0\n" in golden
    assert "Jacobians" not in golden and "ITERATIONS" not in golden and "7" not in golden


def test_the_path_may_change_and_an_answer_only_within_its_tolerance():
    golden = record(report())
    assert differences(golden, report(y=2.0009, steps=12)) == []
    (moved,) = differences(golden, report(y=2.0011))
    assert moved[1:] == ("SOLUTION, row t = 0.5, column y", "2.00000E+00", "2.00110E+00", "0.001")


def test_a_later_solver_cannot_widen_a_recorded_tolerance():
    assert differences(record(report()), report(y=2.01, good_to=1))


def test_a_column_is_found_among_new_ones_even_in_another_part_of_the_table():
    wide = {f"z{n}": [1.0, 2.0] for n in range(9)}
    assert differences(record(report()), report(more=wide)) == []
    assert len(differences(record(report()), report(more=wide, y=2.1))) == 1
    assert "column z8" in [lost.expected for lost in differences(record(report(more=wide)), report())]


@pytest.mark.parametrize(("then", "now"), [(2, 3), (3, 2)])
def test_a_table_may_neither_gain_nor_lose_a_row(then, now):
    assert len(differences(record(report(rows=then)), report(rows=now))) == 1


def test_a_warning_may_go_or_change_its_numbers_but_not_come():
    def warned(text):
        return report(last=["", f"WARNING: {text}"])

    golden = record(warned("The residuals are 3.1 times as large as `sigma` allows."))
    assert differences(golden, report()) == []
    assert differences(golden, warned("The residuals are 3.2 times as large as `sigma` allows.")) == []
    assert differences(golden, warned("The mesh did not settle."))


@pytest.mark.parametrize("is_strict", [True, False])
def test_a_changed_word_does_not_end_the_comparison(is_strict):
    def lines(word, value):
        return Report(
            ["QLEST", "", "RESULT", f"  {word}  1.0", "  mean  2.0", f"  peak  {value}"], [is_strict]
        )

    found = differences(record(lines("start", 3.0)), lines("origin", 4.0))
    assert [(each.expected, each.computed) for each in found] == [("start 1.0", "origin 1.0"), ("3.0", "4.0")]


@pytest.mark.parametrize("header", ["# source: a book", "# recorded: a run"])
def test_a_card_report_may_gain_only_lines_that_are_marked_as_added(header):
    def cards(*middle, last="END  2.0"):
        return Report(["START  1.0", *middle, last])

    def hot_spot(value):
        return added(["", "Hot spot", f"  t  {value}"])

    old = f"{header}\nSTART  1.0\nEND  2.0"
    assert differences(old, cards(*hot_spot(5.0))) == []
    assert differences(old, cards(*map(str, hot_spot(5.0))))
    assert differences(old, cards(*hot_spot(5.0), last="END  2.1"))
    new = record(cards(*hot_spot(5.0)))
    assert differences(new, cards(*hot_spot(5.1))) and differences(new, cards())


def test_a_source_golden_ignores_the_marks():
    golden = "# source: a book\n...\n0.5  2.0000  7\n..."
    assert differences(golden, report()) == []
    assert differences(golden, report(y=2.0005)) and differences(golden, report(steps=8))


def test_echoes_repeats_and_fitted_values_are_compared_but_counted_apart():
    golden = read_golden("# source: a book\n# tolerance: echo | 1u | 1u, repeat | fitted\n1 2.0 3.0 4.0", "a")
    assert +compare(golden, Report(["1 2.1 3.1 4.0"])).counts == {"compared": 1, "repeated": 1, "fitted": 1}
    assert len(compare(golden, Report(["2 2.2 3.2 4.1"])).differences) == 4


def test_a_format_still_to_come_is_refused():
    with pytest.raises(DeckError, match="has format 3"):
        read_golden(record(report()).replace("format: 2", "format: 3"), "a.txt")


def test_at_a_corner_the_estimates_are_answers_and_their_errors_are_not():
    """The best break is on the reading at t = 3, which lies above both lines."""
    deck = """
        program: fit
        equations: y = a + b*min(t, c)
        parameters: {a: 0, b: 1, c: START}
        data: {columns: [t, y], rows: [[0, 0], [1, 1], [2, 2], [3, 3.3], [4, 3], [5, 3], [6, 3]]}
    """
    below, above = (run(deck.replace("START", start)) for start in ("2.5", "3.5"))
    assert "at a corner" in below.text()
    golden = record(below.report())
    assert re.search(r"\n  c +3.0000\dE\+00 +\* +\* +\*\n", golden)
    unmarked = [line for line in below.report().lines if not is_path(line)]
    format_1 = "\n".join([*unmarked, "WARNING: The minimum is at a corner in c."])
    assert differences(golden, above.report()) == differences(format_1, above.report()) == []
    assert differences(golden, run(deck.replace("START", "2.5").replace("min(t, c)", "min(t, 2*c)")).report())
