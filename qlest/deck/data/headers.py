"""Matching a table's headers with a model's names."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import chain, product
from typing import NamedTuple, TypeVar

from qlest.deck.data.grid import Options, uncommented
from qlest.errors import DeckError, Place, quoted, suggest
from qlest.formula.parser import normal_name

_Key = TypeVar("_Key", str, tuple[str, int])  # a name, or a name and the number of its replicate

ERROR_BAR = r"(?i:s\.?[de]\.?m?|std?\.? ?(dev|err)\w*|std|err(or)?|sigma|σ|±)"
_WITH_ERROR_BAR = rf".*[(\[{{/,] ?{ERROR_BAR}[)\]}}]?"


class Request(NamedTuple):
    """What is asked of a table."""

    names: tuple[str, ...]  # the model's
    required: int  # so many of the first names must be there
    labels: tuple[str, ...] = ()  # the headers that the deck picks rows by
    is_pair: bool = False  # two names, which a table of two columns has in their order
    is_text: Callable[[str], bool] | None = None  # in place of these: every header it accepts, as text


class Matches(NamedTuple):
    columns: dict[str, tuple[int, ...]]  # each name's position; several for replicates
    labels: dict[str, int]
    long_values: list[int]  # the position of a long table's readings, which have no one name
    clashes: list[tuple[list[str], list[int]]]  # names and positions that cannot be paired off
    lost: list[str]  # headers that the deck asks for and that are not there

    def positions(self) -> list[int]:
        """Of every column that is used."""
        return sorted({*self.labels.values(), *chain(*self.columns.values())})

    def numeric(self) -> list[int]:
        """Of those that hold numbers or times."""
        return sorted({*self.long_values, *chain(*self.columns.values())})

    def merit(self, request: Request) -> tuple[int, int]:
        """How many of the required names were found, and how many columns in all."""
        return sum(name in self.columns for name in request.names[: request.required]), len(self.positions())


def tidy_header(cell: str) -> str:
    return " ".join(normal_name(cell.replace("′", "'").replace("’", "'")).replace("\u200b", "").split())


def name_finder(request: Request, options: Options) -> Callable[[Sequence[str]], bool]:
    """A quick test that passes every row in which `match_headers` would find something."""
    mapped = [header for _, headers in options.renames for header in headers]
    if request.is_text or any(map(str.isdigit, mapped)):
        return lambda cells: True
    openings = tuple(_folded(tidy_header(name)) for name in (*request.names, *request.labels, *mapped))
    return lambda cells: any(
        _folded(tidy_header(cell[:200])).startswith(openings) for cell in uncommented(list(cells))
    )


def match_headers(headers: Sequence[str], request: Request, options: Options) -> Matches:
    """Pair names with headers: those the deck maps, then exact ones, then with units or case set aside."""
    found = Matches({}, {}, [], [], [])
    if request.is_text:
        found.labels.update({header: at for at, header in enumerate(headers) if request.is_text(header)})
        return found
    renames = dict(options.renames)
    for label in request.labels:
        paired = _pair_off(found, headers, {label: renames.get(label, (label,))[0]}, request.names, set())
        found.labels.update(paired)
        found.lost.extend([] if paired else [label])
    long = (options.names_from, options.values_from)
    taken = {position for label, position in found.labels.items() if label in long}
    found.long_values.extend(at for label, at in found.labels.items() if label == options.values_from)
    _match_names(found, headers, request.names, renames, taken)
    if options.names_from:  # a mapped name may be among the rows instead
        found.lost[:] = [label for label in request.labels if label not in found.labels]
    times = [i for i, header in enumerate(headers) if "time" in header.casefold() and i not in taken]
    for at in found.columns.get("t", ()) if times and "t" not in renames else ():
        if _without_unit(headers[at], ()) == "T":  # beside a column of times, it may be a temperature
            found.clashes.append((["t"], [times[0], at]))
    return found


def match_labels(
    labels: Sequence[str], names: Sequence[str], options: Options, place: Place
) -> dict[str, str]:
    """The model's name for each of a long table's labels that has one."""
    found = Matches({}, {}, [], [], [])
    renames = {name: headers for name, headers in options.renames if name in names}
    _match_names(found, [tidy_header(label) for label in labels], names, renames, set(), by_number=False)
    for header in found.lost:
        cause = f"the table has no column {quoted(header)}, and no row of that name"
        raise DeckError(cause, suggest(header, labels), place)
    for clashing, positions in found.clashes:
        cause = f"{' and '.join(quoted(labels[i]) for i in positions[:3])} could be {' or '.join(clashing)}"
        raise DeckError(cause, f"Choose, as in `columns: {{{clashing[0]}: {labels[positions[0]]}}}`.", place)
    return {labels[i]: name for name, positions in found.columns.items() for i in positions}


def _match_names(
    found: Matches,
    headers: Sequence[str],
    names: Sequence[str],
    renames: Mapping[str, Sequence[str]],
    taken: set[int],
    by_number: bool = True,
) -> None:
    mapped = {(name, i): tidy_header(h) for name, own in renames.items() for i, h in enumerate(own)}
    numbers = {str(i + 1): i for i in range(len(headers))} if mapped and by_number else {}
    paired = {key: numbers[h] for key, h in mapped.items() if h in numbers and h not in headers}
    taken.update(paired.values())
    paired |= _pair_off(
        found, headers, {key: h for key, h in mapped.items() if key not in paired}, names, taken
    )
    for key, header in mapped.items():
        if key in paired:
            found.columns[key[0]] = (*found.columns.get(key[0], ()), paired[key])
        else:
            found.lost.append(header)
    plain = _pair_off(found, headers, {name: name for name in names if name not in renames}, names, taken)
    found.columns.update({name: (position,) for name, position in plain.items()})


def _pair_off(
    found: Matches, headers: Sequence[str], sought: Mapping[_Key, str], names: Sequence[str], taken: set[int]
) -> dict[_Key, int]:
    """The position of each header sought. These are added to `taken`, and any clash to `found`."""
    paired: dict[_Key, int] = {}
    for keeps_case, keeps_unit in product((True, False), repeat=2):
        fold: Callable[[str], str] = str if keeps_case else _folded
        claims: dict[str, tuple[list[_Key], list[int]]] = {}
        for key, header in sought.items():
            if key not in paired:
                claims.setdefault(fold(tidy_header(header)), ([], []))[0].append(key)
        for position, header in enumerate(headers if claims else ()):
            claim = claims.get(fold(header if keeps_unit else _without_unit(header, names)))
            if claim and position not in taken:
                claim[1].append(position)
        for keys, positions in (claim for claim in claims.values() if claim[1]):
            claimants = [key if isinstance(key, str) else key[0] for key in keys]
            paired.update(zip(keys, positions, strict=False))
            taken.update(positions[: len(keys)])
            if len(set(claimants)) > 1 or len(keys) != len(positions):  # `[y, y]` takes two headed y
                found.clashes.append((list(dict.fromkeys(claimants)), positions))
    return paired


def _without_unit(header: str, names: Sequence[str]) -> str:
    match = re.fullmatch(r"(.+?) ?(?:[(\[{].*[)\]}]|[/,] ?(.+)| in .+)", header[:200])
    # B/D is a ratio if the model has a D, and `B (sd)` is not B.
    is_unit = match and match[2] not in names and not re.fullmatch(_WITH_ERROR_BAR, header[:200])
    return match[1] if match and is_unit else header


def _folded(header: str) -> str:
    return header.casefold().replace(" ", "_")


def check_matches(
    headers: Sequence[str],
    matches: Matches,
    request: Request,
    options: Options,
    header_at: Place | None,
    named_at: Place,
) -> None:
    """Refuse a table that lacks a column, or has two that could be one. `header_at` is for a file."""
    place = header_at or named_at
    if not headers:
        remedy = "Name the columns in a row above the data, or beside `file` in a list: `columns: [t, y]`."
        among = " among the lines that `lines` gives" if options.lines else ""
        raise DeckError(f"the table has no header{among}", remedy, place)
    for names, positions in matches.clashes:
        which = " and ".join(f"{i + 1} ({quoted(headers[i])})" for i in positions[:3])
        cause = f"column{'s' * (len(positions) > 1)} {which} could be {' or '.join(map(quoted, names))}"
        remedy = f"Rename, or choose beside `file`: `columns: {{{names[0]}: {positions[0] + 1}}}`."
        if len(names) == 1:
            remedy += f" For replicates, list them: `columns: {{{names[0]}: {[i + 1 for i in positions]}}}`."
        raise DeckError(cause, remedy, place)
    shown = [quoted(header, 30) for header in headers if header]
    has = f"its columns are {', '.join(shown[:12])}{', ...' if len(shown) > 12 else ''}"
    for header in matches.lost:
        cause = f"{header_at.file if header_at else 'the table'} has no column {quoted(header)}; {has}"
        how = "In `columns`, write the model's name, a colon, then the header."
        remedy = suggest(header, headers, "Correct its name." if header in request.labels else how)
        raise DeckError(cause, remedy, named_at)
    used = matches.positions()
    free = [header for i, header in enumerate(headers) if header and i not in used]
    for name in () if options.names_from else request.names[: request.required]:
        if name not in matches.columns:
            remedy = "Add it, or correct its name."
            if free and header_at and not options.headers:
                header = (
                    free[0][:40] if re.fullmatch(r"[\w ()/]+", free[0]) else str(headers.index(free[0]) + 1)
                )
                remedy = (
                    f"Rename one, or say beside `file` which it is, like `columns: {{{name}: {header}}}`."
                )
            raise DeckError(f"the table has no column `{name}`; {has}", remedy, place)
