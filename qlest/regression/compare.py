"""A report against its golden: which parts are compared, and in which way."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

from qlest.regression import format1
from qlest.regression.answers import compare_answers
from qlest.regression.fields import Token
from qlest.regression.golden import Golden
from qlest.regression.line_by_line import compare_lines
from qlest.regression.outline import Line, place, report_lines, sections, where
from qlest.regression.values import Comparison, Difference
from qlest.report.marks import Report


def compare(golden: Golden, report: Report) -> Comparison:
    """A document's numbers are compared line for line, and so is a section whose path is its result.
    Of any other section only the answers are.
    """
    lines = report_lines(report)
    rows = [line.fields for line in lines]
    overflows = [
        line
        for line, below in zip(lines, [*rows[1:], []], strict=False)
        if line.text.strip() not in report.titles and _has_non_finite(line.fields, below)
    ]
    found = _compared(golden, _as_seen_by(golden, lines), report.path_is_result)
    found.differences[:0] = [
        Difference(None, where(line), "finite numbers", line.words) for line in overflows
    ]
    if not (found.differences or any(found.counts[kind] for kind in ("compared", "fitted", "repeated"))):
        found.differences.append(
            Difference(None, "", "at least one number to compare", "a golden that compares none")
        )
    return found


def _as_seen_by(golden: Golden, report: list[Line]) -> list[Line]:
    """Format 1 does not say how closely its answers are known, so it takes the report's word for that.
    Any other golden holds its own tolerances, which no change to a solver can widen.
    """
    if golden.format == 1 and not golden.is_source:
        return report
    for line in report:
        line.replace([field._replace(within=None) if field.within else field for field in line.fields])
    return report


def _compared(golden: Golden, report: Sequence[Line], path_is_result: Sequence[bool]) -> Comparison:
    answers = [line for line in report if not line.is_path]
    literal = Comparison()
    if golden.is_source:
        compare_lines(golden.runs, report, literal)
        return literal
    has_gaps = len(golden.runs) > 1
    found = _by_section(golden, answers, path_is_result)
    if not found.differences:
        return found
    # A golden that was written or cut by hand may have lost the headings and columns that name its values.
    compare_lines(golden.runs, report if golden.format == 1 else answers, literal)
    return literal if has_gaps or not literal.differences else found


def _by_section(golden: Golden, report: Sequence[Line], path_is_result: Sequence[bool]) -> Comparison:
    found, lines = Comparison(), [copy(line) for line in golden.lines]
    place(lines)
    expected, computed = sections(lines), sections(report)
    cover = lines[0].words if lines else ""
    for number in sorted({*expected, *computed}):
        wanted, printed = expected.get(number, []), computed.get(number, [])
        if not printed:
            found.lost(wanted[0])
        elif not wanted:
            found.new(printed[0])
        elif path_is_result[min(max(number, 1), len(path_is_result)) - 1]:
            wanted = format1.strict_answers(wanted, cover) if golden.format == 1 else wanted
            compare_lines([wanted], printed, found)
        else:
            compare_answers(format1.answers(wanted, cover) if golden.format == 1 else wanted, printed, found)
    return found


def _has_non_finite(row: Sequence[Token], below: Sequence[Token]) -> bool:
    """Except where `Inf` is the user's name for something: in a column heading, or in an equation."""
    suspects = [i for i, field in enumerate(row) if field.is_non_finite]
    if not suspects or len(suspects) == len(row):
        return bool(suspects)
    if all(field.value is None for field in row):
        heads_numbers = len(below) == len(row) and below[0].value is not None
        is_labelled_value = suspects[-1] == len(row) - 1 and all(field.text != "=" for field in row)
        return is_labelled_value and not heads_numbers
    places = [
        i for i in suspects if [field.text for field in row[i - 1 : i + 2 : 2]] == ["(", ","]
    ]  # u(inf, t)
    return any(i == len(row) - 1 or row[i + 1].text not in ("(", "=") for i in suspects if i not in places)
