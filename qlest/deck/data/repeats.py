"""Headers that occur again: a second series with its own times, or replicates under one name."""

from __future__ import annotations

import re
from collections.abc import Collection

from qlest.deck.data.grid import Options, Remarks
from qlest.deck.data.headers import ERROR_BAR
from qlest.deck.data.layout import Layout, is_value
from qlest.errors import quoted

_RENAMED = r"(\.\d+|\.\.\.\d+)?"  # what pandas and R add to a header that is repeated


def with_own_times(layout: Layout, options: Options) -> Layout:
    """In `t, A, t, B`, or `t, A, t.1, B` as pandas renames it, B has the second column of times."""
    matches = layout.matches
    if len(matches.columns) < 2 or options.names_from:
        return layout
    name = min(matches.columns, key=matches.columns.__getitem__)
    first, *more = matches.columns[name]
    if more or dict(options.renames).get(name, ("",))[0].isdigit():
        return layout
    remarks, last = layout.remarks.copy(), matches.numeric()[-1]
    copies = _copies(layout, first, _RENAMED)
    if not copies or first + 1 in copies or last < copies[0]:
        for at in [at for at in _copies(layout, first, r"[_ ]?\d+|[_ ]\w+") if first + 1 < at < last][:1]:
            remarks.doubt(
                f"Column {at + 1}, {quoted(layout.headers[at])}, is not used. If it is the {name} of the "
                f"columns to its right, write `columns: {{{name}: {[first + 1, at + 1]}}}`; if not, "
                f"`columns: {{{name}: {first + 1}}}`."
            )
        return layout._replace(remarks=remarks)
    remarks.doubt(
        f"Column {copies[0] + 1}, {quoted(layout.headers[copies[0]])}, is taken for the {name} of the "
        f"columns to its right. `columns: {{{name}: {[at + 1 for at in (first, *copies)]}}}` confirms "
        f"that, and `columns: {{{name}: {first + 1}}}` undoes it."
    )
    clashes = [clash for clash in matches.clashes if clash[0] != [name] or {*clash[1]} - {first, *copies}]
    matches = matches._replace(columns=matches.columns | {name: (first, *copies)}, clashes=clashes)
    return layout._replace(matches=matches, remarks=remarks)


def doubt_replicates(layout: Layout, measured: Collection[str], options: Options, remarks: Remarks) -> None:
    """Warn of numbers beside a column of readings that have no header, or its header over again."""
    renames, used = dict(options.renames), layout.matches.positions()
    for name, (at, *more) in layout.matches.columns.items():
        if name not in measured or more or renames.get(name, ("",))[0].isdigit():
            continue
        others = _copies(layout, at, _RENAMED)
        beside = at + 1
        while beside < len(layout.first) and not "".join(layout.headers[beside : beside + 1]):
            is_error_bar = re.fullmatch(ERROR_BAR, "".join(layout.units[beside : beside + 1]).strip())
            if is_value(layout.first[beside]) and beside not in used and not is_error_bar:
                others.append(beside)
            beside += 1
        if others:
            remarks.doubt(
                f"Only column {at + 1} is read as {name}, and it may have replicates. To use them, write "
                f"`columns: {{{name}: {[i + 1 for i in sorted([at, *others])]}}}`; if not, "
                f"`columns: {{{name}: {at + 1}}}`."
            )


def _copies(layout: Layout, position: int, suffix: str) -> list[int]:
    """The unused columns further right that have this header, with such a suffix."""
    header, used = re.sub(r"\.\.\.\d+$", "", layout.headers[position]), layout.matches.positions()
    return [
        at
        for at, other in enumerate(layout.headers)
        if at > position
        and header
        and other.startswith(header)
        and re.fullmatch(suffix, other[len(header) :])
        and at not in used
    ]
