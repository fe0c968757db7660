"""A report against its golden: words must match, and numbers within the tolerance in force."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from qlest.regression.fields import Field, fields
from qlest.regression.golden import Golden, Line, Tolerance

# Lines tried while looking for the block after a `...`, for each line of the report.
_SEARCH_EFFORT = 50
# Each block that does not match has cost a search to the end of the report.
_MAX_FAILED_BLOCKS = 20


class Difference(NamedTuple):
    line: int | None  # of the golden
    expected: str
    computed: str
    tolerance: str = ""


class Comparison(NamedTuple):
    """`counts` has the values `compared`, those that match `exact`ly in every digit, and those `skipped`."""

    differences: list[Difference]
    counts: Counter[str]


def compare(golden: Golden, report: str, titles: Collection[str] = ()) -> Comparison:
    """`titles` are the report's lines of free text, where `inf` is only a word."""
    lines = [line.strip() for line in report.split("\n") if line.strip()]
    rows = [fields(line) for line in lines]
    found = Comparison([], Counter())
    for text, row, below in zip(lines, rows, [*rows[1:], []], strict=False):
        if text not in titles and _has_non_finite(row, below):
            found.differences.append(Difference(None, "finite numbers", text))
    position = failed_blocks = 0
    for number, block in enumerate(golden.blocks):
        last, before = number == len(golden.blocks) - 1, len(found.differences)
        if number:
            position = max(position, len(rows) - len(block)) if last else _locate(block, rows, position)
        for line in block:
            if position == len(rows) or not _same_words(line, rows[position]):
                computed = lines[position] if position < len(rows) else "the end of the report"
                found.differences.append(Difference(line.number, line.text, computed))
                return found  # the lines after this one cannot be paired
            _compare_numbers(line, rows[position], found)
            position += 1
        failed_blocks += len(found.differences) > before
        if failed_blocks > _MAX_FAILED_BLOCKS:
            return found
    if position < len(rows):
        found.differences.append(Difference(None, "the end of the report", lines[position]))
    elif not found.counts["compared"]:
        found.differences.append(
            Difference(None, "at least one number to compare", "a golden that compares none")
        )
    return found


def _has_non_finite(row: Sequence[Field], below: Sequence[Field]) -> bool:
    """Except where `Inf` is the user's name for something: in a column heading, or in an equation."""
    suspects = [i for i, field in enumerate(row) if field.is_non_finite]
    if not suspects or len(suspects) == len(row):
        return bool(suspects)
    if all(field.value is None for field in row):
        heads_numbers = len(below) == len(row) and below[0].value is not None
        is_labelled_value = suspects[-1] == len(row) - 1 and all(field.text != "=" for field in row)
        return is_labelled_value and not heads_numbers
    return any(i == len(row) - 1 or row[i + 1].text not in ("(", "=") for i in suspects)


def _same_words(line: Line, row: Sequence[Field]) -> bool:
    return len(line.fields) == len(row) and all(
        printed.text == "*"
        or printed.text.replace("\\*", "*") == computed.text
        or printed.text == computed.text
        if printed.value is None
        else computed.value is not None
        for printed, computed in zip(line.fields, row, strict=True)
    )


def _numbers(line: Line, row: Sequence[Field]) -> Iterator[tuple[Field, Field, Tolerance]]:
    pairs = (
        pair
        for pair in zip(line.fields, row, strict=True)
        if pair[0].value is not None or pair[0].text == "*"
    )
    for column, (printed, computed) in enumerate(pairs):
        yield printed, computed, line.tolerances[min(column, len(line.tolerances) - 1)]


def _compare_numbers(line: Line, row: Sequence[Field], found: Comparison) -> None:
    for printed, computed, tolerance in _numbers(line, row):
        counted = "echo" not in tolerance.text
        if printed.value is None or computed.value is None:
            found.counts["skipped"] += counted
            continue
        gap = abs(computed.value - printed.value)
        found.counts["compared"] += counted
        found.counts["exact"] += counted and 2 * gap <= printed.last_place
        if gap > tolerance.allowed(printed):
            allowed = f"{tolerance.text} ({float(tolerance.allowed(printed)):.2g})"
            found.differences.append(Difference(line.number, printed.text, computed.text, allowed))


def _locate(block: Sequence[Line], rows: Sequence[list[Field]], first: int) -> int:
    """Where the block first matches, or else where it comes nearest."""
    effort = _SEARCH_EFFORT * (len(rows) + len(block))
    best, best_score = first, (0, 0)
    for start in range(first, len(rows)):
        trial = Comparison([], Counter())
        paired = 0
        for line, row in zip(block, (rows[i] for i in range(start, len(rows))), strict=False):
            if not _same_words(line, row) or len(trial.differences) > _SEARCH_EFFORT:
                break
            _compare_numbers(line, row, trial)
            paired += 1
        if paired == len(block) and not trial.differences:
            return start
        if (score := (paired, -len(trial.differences))) > best_score:
            best, best_score = start, score
        if (effort := effort - paired) < 0:
            break
    return best
