"""A report against its golden, line for line: for printed numbers, and where the path is the result."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

from qlest.regression.fields import same_words
from qlest.regression.outline import Line
from qlest.regression.values import Comparison

# Lines tried while looking for the run after a `...`, for each line of the report.
_SEARCH_EFFORT = 50
# Each run that does not match has cost a search to the end of the report.
_MAX_FAILED_RUNS = 20
# After a difference, the two are brought back in step over so many lost or new lines, and so often.
_LOOK_AHEAD, _MOST_LOOKS = 30, 50


def compare_lines(runs: Sequence[Sequence[Line]], report: Sequence[Line], found: Comparison) -> None:
    """Any lines of the report may lie between two `runs` of the golden."""
    report = _without_unknown_additions(report, [line for run in runs for line in run])
    position = failed_runs = 0
    for number, run in enumerate(runs):
        before = len(found.differences)
        if number == len(runs) - 1 and number:
            position = max(position, len(report) - len(run))
        elif number:
            position = _locate(run, report, position)
        position = _compare_run(run, report, position, found)
        failed_runs += len(found.differences) > before
        if failed_runs > _MAX_FAILED_RUNS:
            return
    for line in report[position:]:
        found.new(line)


def _without_unknown_additions(report: Sequence[Line], golden: Sequence[Line]) -> list[Line]:
    firsts = {line.addition for line in report if line.addition}
    by_first_word: dict[str, list[Line]] = {}
    for line in golden if firsts else ():
        by_first_word.setdefault(_first_word(line), []).append(line)
    known = {
        first
        for first in firsts
        if any(same_words(line.fields, first.fields) for line in by_first_word.get(_first_word(first), ()))
    }
    return [line for line in report if not line.addition or line.addition in known]


def _first_word(line: Line) -> str:
    return next((field.text for field in line.fields if not field.takes_tolerance), "")


def _compare_run(run: Sequence[Line], report: Sequence[Line], position: int, found: Comparison) -> int:
    """Returns the place in the report after the run."""
    index = looks = 0
    while index < len(run) and position < len(report):
        trial = _tried(run[index], report[position])
        if trial.differences and (looks := looks + 1) <= _MOST_LOOKS:
            lost, new = _back_in_step(
                run[index : index + _LOOK_AHEAD], report[position : position + _LOOK_AHEAD]
            )
            if lost != new:
                paired = min(lost, new)
                _compare_run(run[index : index + paired], report[position : position + paired], 0, found)
                for line in run[index + paired : index + lost]:
                    found.lost(line)
                for line in report[position + paired : position + new]:
                    found.new(line)
                index, position = index + lost, position + new
                continue
        found.differences += trial.differences
        found.counts += trial.counts
        index, position = index + 1, position + 1
    for line in run[index:]:
        found.lost(line)
    return position


def _tried(expected: Line, computed: Line) -> Comparison:
    trial = Comparison()
    if not same_words(expected.fields, computed.fields):
        trial.changed(expected, computed)
    if len(expected.fields) == len(computed.fields):
        trial.numbers(expected, expected.fields, computed, computed.fields)
    return trial


def _back_in_step(golden: Sequence[Line], report: Sequence[Line]) -> tuple[int, int]:
    """The fewest lines to pass over in each, before two agree again."""
    # Of two ways that go equally far, the more even: rows that repeat must not pass for lost ones.
    ways = sorted(product(range(len(golden)), range(len(report))), key=lambda way: (max(way), -min(way)))
    return next(((lost, new) for lost, new in ways if _agree(golden[lost], report[new])), (0, 0))


def _agree(expected: Line, computed: Line) -> bool:
    return same_words(expected.fields, computed.fields) and not _tried(expected, computed).differences


def _locate(run: Sequence[Line], report: Sequence[Line], first: int) -> int:
    """Where the run first matches, or else where it comes nearest."""
    effort = _SEARCH_EFFORT * (len(report) + len(run))
    best, best_score = first, (0, 0)
    for start in range(first, len(report)):
        trial = Comparison()
        paired = 0
        for line, row in zip(run, (report[i] for i in range(start, len(report))), strict=False):
            if not same_words(line.fields, row.fields) or len(trial.differences) > _SEARCH_EFFORT:
                break
            trial.numbers(line, line.fields, row, row.fields)
            paired += 1
        if paired == len(run) and not trial.differences:
            return start
        if (score := (paired, -len(trial.differences))) > best_score:
            best, best_score = start, score
        if (effort := effort - paired) < 0:
            break
    return best
