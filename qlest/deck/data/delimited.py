"""Text as rows: cut at a separator, or lined up with spaces."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain

from qlest.deck.data.grid import COMMENT, HASH_LABEL, Grid, Row, pieces
from qlest.errors import DeckError, Place

# In order of preference where two fit equally. A comma may be a decimal mark, so it comes late.
SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
MAX_LINE = 1_000_000  # characters

# What a cell may be, in text that is lined up with spaces. A unit in brackets stays with its word.
_UNIT = r"(?<![)\]]) [(\[][^()\[\]]*[)\]]"
_WORD = rf'"[^"]*"|[^ \t]+(?:{_UNIT})?'
_CLOCK = r"\d\d?:\d\d[^ \t]*(?: [AaPp][Mm]\b)?"
_WORD_OR_CLOCK = rf"{_CLOCK}|{_WORD}"
_WORD_OR_MOMENT = rf"\d{{1,4}}[-/.](?:\d\d?|[A-Za-z]{{3,9}})[-/.]\d{{1,4}} {_CLOCK}|{_WORD_OR_CLOCK}"
_QUOTED_ROW_NAME = r'(#.*\n)*"[^"\n]*"(.".*")?\n"[^"\n]*".(.*[^"\n]\n|.*[,;\t ]\d)'
_PHRASE = r"[^ \t]+(?: [^ \t]+)*"


def text_grids(text: str, file: str, separator: str | None) -> list[Grid]:
    """The text cut at the stated separator, or at each that it might have."""
    marks = [SEPARATORS[separator]] if separator else []
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text):  # Excel's own first line
        marks, text = marks or [declared[1]], text[declared.end() - 1 :]
    head = text[:MAX_LINE]
    marks = marks or [mark for mark in SEPARATORS.values() if mark in head] or [","]
    grids = [Grid(file, partial(_separated, text, file, mark), mark) for mark in marks if mark not in ' "']
    if " " in marks or not grids:
        has_clocks = re.search(r"\d:\d\d", head)  # their dates, and AM and PM, may have headers of their own
        cells = [_WORD_OR_MOMENT, _PHRASE, _WORD_OR_CLOCK, _WORD] if has_clocks else [_WORD, _PHRASE]
        grids += [Grid(file, partial(_aligned, text, file, cell), " ") for cell in cells]
    has_row_names = bool(re.match(_QUOTED_ROW_NAME, head))
    return [grid._replace(has_row_names=has_row_names) for grid in grids]


def _lines(text: str, file: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(pieces(text, "\n"), 1):
        if len(line) > MAX_LINE:
            cause = f"the line is longer than the limit of {MAX_LINE} characters"
            raise DeckError(cause, "Put each row on a line of its own.", Place(file, number))
        yield number, line


def _comment(line: str) -> re.Match[str] | None:
    return None if HASH_LABEL.match(line) else COMMENT.match(line)


def _separated(text: str, file: str, mark: str, header: int | None) -> Iterator[Row]:
    lines = _lines(text, file)
    for number, line in lines:
        if '"' not in line:
            yield number, line.split(mark)
        elif _comment(line):
            yield number, [cell.replace('"', "") for cell in line.split(mark)]
        else:
            yield number, _quoted_row(line, lines, mark, Place(file, number))


def _quoted_row(first: str, rest: Iterator[tuple[int, str]], mark: str, place: Place) -> list[str]:
    """A row with quotes, inside which it may run on over further lines."""
    lines = (f"{line}\n" for line in chain([first], (line for _, line in rest)))
    try:
        cells = next(csv.reader(lines, delimiter=mark, skipinitialspace=True))
    except csv.Error:  # a cell of more than the module's limit
        cells = []
    # A ditto mark or a lost quote makes one cell of a whole row's worth of cells.
    has_number = re.compile(rf"(?m)(?:^|{re.escape(mark)}) *[-+]?\d[^ ]* *(?:$|{re.escape(mark)})").search
    row_marks = max(len(cells) - 1, 1)
    if not cells or any(
        "\n" in cell and cell.count(mark) >= row_marks and has_number(cell) for cell in cells
    ):
        raise DeckError("a quote opens here and takes in the rows below", "Close it, or remove it.", place)
    return cells


def _aligned(text: str, file: str, cell: str, header: int | None) -> Iterator[Row]:
    pattern = re.compile(cell)
    spans: list[tuple[int, int]] = []
    for number, line in _lines(text, file):
        comment = _comment(line)
        if number == header:
            bare = " " * comment.end() + line[comment.end() :] if comment else line
            spans = [match.span() for match in pattern.finditer(bare.expandtabs())]
        if comment:
            first, *others = pattern.findall(line, comment.end()) or [""]
            yield number, [f"# {first}", *others]
            continue
        line = line.partition(" #")[0] if " # " in line else line
        cells = pattern.findall(line)
        if cells and spans and len(cells) != len(spans):
            cells = _by_position(pattern, line.expandtabs(), spans) or cells
        yield number, [cell.strip('"') for cell in cells] if '"' in line else cells


def _by_position(pattern: re.Pattern[str], line: str, spans: list[tuple[int, int]]) -> list[str] | None:
    """The cells of a line with blanks in it, if each stands under exactly one header."""
    cells = [""] * len(spans)
    for match in pattern.finditer(line):
        under = [i for i, (start, end) in enumerate(spans) if match.start() < end and start < match.end()]
        if not under and match.start() >= spans[-1][1] and cells[-1][:1].isalpha():
            under = [len(spans) - 1]  # a remark in the last column runs on
        if len(under) != 1:
            return None
        cells[under[0]] = f"{cells[under[0]]} {match[0]}".lstrip()
    # Two numbers under one header are not one number with a space in it.
    return None if any(re.fullmatch(r"[-+\d.,]+( [-+\d.,]+)+", cell) for cell in cells) else cells
