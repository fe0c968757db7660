"""Matching a table's headers with a model's names."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from qlest.formula.parser import normal_name

_ERROR_BAR = r"(?i).*[(\[{/,] ?(s\.?[de]\.?m?|std?\.? ?(dev|err)\w*|std|err(or)?|sigma|σ|±)[)\]}]?"


class Matches(NamedTuple):
    columns: dict[str, int]  # name: position
    clashes: list[tuple[list[str], list[int]]]  # names and positions that cannot be paired off
    lost: list[str]  # names that the deck maps to a header that is not there


def tidy_header(cell: str) -> str:
    return " ".join(normal_name(cell.replace("′", "'").replace("’", "'")).replace("\u200b", "").split())


def match_headers(headers: Sequence[str], names: Sequence[str], renames: Mapping[str, str]) -> Matches:
    """Pair names with headers: those the deck maps, then exact ones, then with units or case set aside."""
    wanted = frozenset(names)

    def without_unit(header: str) -> str:
        match = re.fullmatch(r"(.+?) ?(?:[(\[{].*[)\]}]|[/,] ?(.+)| in .+)", header[:200])
        # B/D is a ratio if the model has a D, and `B (sd)` is not B.
        is_unit = match and match[2] not in wanted and not re.fullmatch(_ERROR_BAR, header[:200])
        return match[1] if match and is_unit else header

    spellings = (str, without_unit, _folded, lambda header: _folded(without_unit(header)))
    found = Matches({}, [], [])
    mapped = {name: tidy_header(header) for name, header in renames.items()}
    for name, header in mapped.items():
        if re.fullmatch("[0-9]{1,9}", header) and header not in headers and 1 <= int(header) <= len(headers):
            found.columns[name] = int(header) - 1
    _pair_off(found, headers, mapped, spellings)
    found.lost.extend(name for name in mapped if name not in found.columns)
    _pair_off(found, headers, {name: name for name in names if name not in mapped}, spellings)
    if "t" in found.columns and "t" not in mapped and without_unit(headers[found.columns["t"]]) == "T":
        # Beside a column of times, T is more likely a temperature.
        times = [i for i, header in enumerate(headers) if "time" in header.casefold()]
        if times := [i for i in times if i not in found.columns.values()]:
            found.clashes.append((["t"], [times[0], found.columns["t"]]))
    return found


def _pair_off(
    found: Matches,
    headers: Sequence[str],
    sought: Mapping[str, str],
    spellings: Sequence[Callable[[str], str]],
) -> None:
    for level, spell in enumerate(spellings):
        taken = set(found.columns.values())
        claims: dict[str, tuple[list[str], list[int]]] = {}
        for name, header in sought.items():
            if name not in found.columns:
                claims.setdefault(_folded(header) if level >= 2 else header, ([], []))[0].append(name)
        for position, header in enumerate(headers if claims else ()):
            if position not in taken and (claim := claims.get(spell(header))):
                claim[1].append(position)
        for names, positions in (claim for claim in claims.values() if claim[1]):
            found.columns[names[0]] = positions[0]
            if len(names) + len(positions) > 2:
                found.clashes.append((names, positions))


def _folded(header: str) -> str:
    return header.casefold().replace(" ", "_")
