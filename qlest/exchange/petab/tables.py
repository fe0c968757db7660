"""The files of a PEtab problem, as rows of text that remember their lines."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from qlest.deck import yaml_reader
from qlest.deck.nodes import Entries, Items, Node, Scalar, is_null
from qlest.errors import DeckError, Place, counted, quoted, suggest
from qlest.files import MEGABYTE, decode, read_bytes

MAX_TABLE_BYTES = 256 * MEGABYTE
_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf(?:inity)?)", re.IGNORECASE)
_EMPTY = ("", "nan", "NaN", "NAN", "NA", "N/A", "#N/A")
# The columns that each table must have, then those that it may.
_COLUMNS = {
    "parameter_file": (
        "parameterId estimate",
        "parameterScale lowerBound upperBound nominalValue objectivePriorType objectivePriorParameters "
        "initializationPriorType initializationPriorParameters",
    ),
    "condition_files": ("conditionId", "conditionName"),
    "observable_files": (
        "observableId observableFormula noiseFormula",
        "observableTransformation noiseDistribution",
    ),
    "measurement_files": (
        "observableId simulationConditionId measurement time",
        "preequilibrationConditionId observableParameters noiseParameters",
    ),
}


def as_float(cell: str) -> float | None:
    return float(cell) if _NUMBER.fullmatch(cell := cell.replace("−", "-")) else None


@dataclass(frozen=True)
class PetabRow:
    """An empty cell, a NaN and a column that is not there all read as ""."""

    cells: Mapping[str, str]
    place: Place

    def __getitem__(self, column: str) -> str:
        cell = self.cells.get(column, "")
        return "" if cell in _EMPTY else cell

    def error(self, cause: str, remedy: str) -> DeckError:
        return DeckError(cause, remedy, self.place)

    def number(self, column: str, default: float = math.nan) -> float:
        value = as_float(self[column]) if self[column] else default
        if value is None:
            remedy = "Write it like 0.25 or 1e-6: a decimal point, and no unit."
            raise self.error(f"`{column}` must be a number, but is {quoted(self[column])}", remedy)
        return value

    def choice(self, column: str, options: Sequence[str]) -> str:
        """The first option is the default."""
        for option in options:
            if self[column].casefold() in ("", option.casefold()):
                return option
        cause = f"the `{column}` {quoted(self[column])} cannot be imported"
        raise self.error(cause, f"Use one of: {', '.join(options)}.")

    def listed(self, column: str) -> list[str]:
        return [part.strip() for part in self[column].split(";")] if self[column] else []


@dataclass(frozen=True)
class PetabProblem:
    name: str
    model: Path
    model_place: Place
    parameters: Mapping[str, PetabRow]
    conditions: Mapping[str, PetabRow]
    observables: Mapping[str, PetabRow]
    measurements: Sequence[PetabRow]
    paths: Sequence[Path]  # of all its files


def read_problem(path: Path) -> PetabProblem:
    """The problem that a YAML file describes."""
    root = yaml_reader.parse_yaml(decode(read_bytes(path, yaml_reader.MAX_BYTES), str(path)), str(path))
    problems = _problems(root)
    files = {
        key: list(dict(file for keys in problems for file in _files(keys, key, path)).items())
        for key in ("sbml_files", *_COLUMNS)
    }
    if len(files["sbml_files"]) > 1:
        remedy = "A deck has one model: import each by itself, or join them in one SBML file."
        raise DeckError("a problem with several models cannot be imported", remedy, files["sbml_files"][1][1])
    rows = {key: [row for file in files[key] for row in _rows(*file, key)] for key in _COLUMNS}
    return PetabProblem(
        path.name,
        *files["sbml_files"][0],
        _by_id(rows["parameter_file"], "parameterId"),
        _by_id(rows["condition_files"], "conditionId"),
        _by_id(rows["observable_files"], "observableId"),
        rows["measurement_files"],
        [file for listed in files.values() for file, _ in listed],
    )


def _problems(root: Node) -> list[dict[str, Node]]:
    """The keys of each, with those of the file. Problems on one model are fitted as one."""
    keys = _entries(root)
    version = keys.get("format_version")
    if not isinstance(version, Scalar):
        remedy = "Name an SBML model, or the YAML file of a PEtab problem, which has a `format_version`."
        raise DeckError("this is neither SBML nor a PEtab problem", remedy, root.place)
    if (version.text or "").partition(".")[0] != "1":
        cause = f"PEtab version {quoted(version.text or '')} cannot be imported"
        raise DeckError(cause, "Use the problem's files of version 1.", version.place)
    problems = keys.get("problems", root)
    if not isinstance(problems, Items) or not problems.items:
        raise DeckError("`problems` lists no problem", "Name its files there.", problems.place)
    found = [keys | _entries(problem) for problem in problems.items]
    for own, key in product(found, ("extensions", "mapping_files", "experiment_files")):
        if key in own and own[key][0]:
            raise DeckError(f"`{key}` cannot be imported", "It is not of PEtab version 1.", own[key].place)
    return found


def _entries(node: Node) -> dict[str, Node]:
    entries = node.entries if isinstance(node, Entries) else {}
    return {key: entry.node for key, entry in entries.items() if not is_null(entry.node)}


def _files(keys: Mapping[str, Node], key: str, path: Path) -> Iterator[tuple[Path, Place]]:
    node = keys.get(key, Items([], Place(str(path))))
    for item in (node.items if isinstance(node, Items) else None) or [node]:
        if not isinstance(item, Scalar) or not item.text:
            raise DeckError(f"`{key}` names no file", "Add it.", item.place)
        if "://" in item.text:
            raise DeckError(
                f"{quoted(item.text)} is not fetched", "Download it, and name the copy.", item.place
            )
        yield path.parent / item.text.replace("\\", "/"), item.place


def _rows(path: Path, named_at: Place, key: str) -> Iterator[PetabRow]:
    """A table's rows. Its header is the first line with its first column, which also shows the separator."""
    name = str(path)
    lines = decode(read_bytes(path, MAX_TABLE_BYTES, named_at), name).split("\n")
    required, optional = (columns.split() for columns in _COLUMNS[key])
    above = next((i for i, line in enumerate(lines) if required[0].casefold() in line.casefold()), 0)
    separator = max("\t,;", key=lines[above].count)
    reader = csv.reader((f"{line}\n" for line in lines[above:]), delimiter=separator, strict=True)
    spelling = {column.casefold(): column for column in (*required, *optional)}
    try:
        header = [spelling.get(cell.strip().casefold(), cell.strip()) for cell in next(reader, [])]
        _check_header(header, required, Place(name, above + 1))
        for cells in reader:
            row = PetabRow(
                dict(zip(header, map(str.strip, cells), strict=False)), Place(name, above + reader.line_num)
            )
            if "".join(cells[len(header) :]).strip():
                cause = f"the row has {counted(len(cells), 'cell')} for {counted(len(header), 'column')}"
                raise row.error(cause, "Separate cells with tabs, and write decimals with a point.")
            if any(row.cells.values()):
                yield row
    except csv.Error as error:
        place = Place(name, above + reader.line_num)
        raise DeckError(f"this row cannot be read: {error}", "Check its quotes.", place) from None


def _check_header(header: Sequence[str], required: Sequence[str], place: Place) -> None:
    for column in required:
        if column not in header:
            raise DeckError(f"there is no column `{column}`", suggest(column, header, "Add it."), place)
    seen: set[str] = set()
    for column in filter(None, header):
        if column in seen:
            raise DeckError(f"the column {quoted(column)} is repeated", "Keep one.", place)
        seen.add(column)


def _by_id(rows: Sequence[PetabRow], column: str) -> dict[str, PetabRow]:
    found: dict[str, PetabRow] = {}
    for row in rows:
        if not row[column]:
            raise row.error(f"the row has no `{column}`", "Fill it in.")
        # Tables in several files may repeat a row.
        if found.setdefault(row[column], row).cells != row.cells:
            raise row.error(f"{quoted(row[column])} has two rows that differ", "Keep one.")
    return found
