"""Which equation determines which unknown, from the names that each holds (Dulmage and Mendelsohn 1958)."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import Any

import numpy as np

from qlest.errors import DeckError, counted, quoted
from qlest.formula.parser import Source

_MOST_LISTED = 8


class Matching:
    """As many pairs of an equation and one of its unknowns as there can be. `held[i]` has equation i's."""

    def __init__(self, held: Sequence[Collection[str]], unknowns: Sequence[str]) -> None:
        from scipy.sparse.csgraph import maximum_bipartite_matching

        self.held, self.unknowns = held, unknowns
        column = {name: j for j, name in enumerate(unknowns)}
        graph = _graph([[column[name] for name in names] for names in held], len(unknowns))
        matched = maximum_bipartite_matching(graph, perm_type="column").tolist()
        self.unknown_of = {i: unknowns[j] for i, j in enumerate(matched) if j >= 0}
        self.equation_of = {name: i for i, name in self.unknown_of.items()}

    def undetermined(self) -> tuple[list[int], list[str]]:
        """Some equations, and the larger number of unknowns that only they hold."""
        holders: dict[str, list[int]] = {name: [] for name in self.unknowns}
        for i, names in enumerate(self.held):
            for name in names:
                holders[name].append(i)
        spare = [name for name in self.unknowns if name not in self.equation_of]
        found = _reached(spare, holders, self.unknown_of)
        rows = sorted(self.equation_of[name] for name in found if name in self.equation_of)
        return rows, [name for name in self.unknowns if name in found]

    def overdetermined(self) -> tuple[list[int], list[str]]:
        """Some equations, and the smaller number of unknowns that they hold."""
        spare = [i for i in range(len(self.held)) if i not in self.unknown_of]
        rows = sorted(_reached(spare, self.held, self.equation_of))
        return rows, [self.unknown_of[i] for i in rows if i in self.unknown_of]

    def blocks(self) -> list[list[int]]:
        """The smallest sets of equations that can be solved for their unknowns, each after those it needs."""
        from scipy.sparse.csgraph import connected_components

        rows = sorted(self.unknown_of.keys() - self.undetermined()[0])
        needs: list[list[int]] = [[] for _ in self.held]
        for i in rows:
            needs[i] = [self.equation_of[name] for name in self.held[i]]
        labels = connected_components(_graph(needs, len(needs)), connection="strong")[1].tolist()
        members: dict[int, list[int]] = {}
        order: TopologicalSorter[int] = TopologicalSorter()
        for i in rows:
            members.setdefault(labels[i], []).append(i)
            order.add(labels[i], *(labels[k] for k in needs[i] if labels[k] != labels[i]))
        return [members[label] for label in order.static_order()]


def _graph(rows: Sequence[Sequence[int]], columns: int) -> Any:
    from scipy.sparse import csr_array

    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    indices = np.array([j for row in rows for j in row], dtype=np.int32)
    return csr_array((np.ones(len(indices)), indices, starts), shape=(len(rows), columns))


def _reached(starts: Iterable[Any], neighbours: Any, partner: Mapping[Any, Any]) -> set[Any]:
    """Along paths that go to any neighbour, and on to its partner."""
    queue = list(starts)
    found = set(queue)
    for vertex in queue:
        fresh = {partner[other] for other in neighbours[vertex]} - found
        found |= fresh
        queue += fresh
    return found


def require_match(
    held: Sequence[Collection[str]], sources: Sequence[Source], unknowns: Mapping[str, Source]
) -> None:
    """Raises DeckError, naming the equations and unknowns, unless each unknown has an equation of its own."""
    matching = Matching(held, list(unknowns))
    (crowded, few), (sparse, many) = matching.overdetermined(), matching.undetermined()
    if not crowded and not many:
        return
    parts = [
        f"{_listed('equation', [quoted(sources[i].text, 40) for i in rows])} for {_listed('unknown', names)}"
        for rows, names in ((crowded, few), (sparse, many))
        if rows or names
    ]
    raise DeckError(
        f"the equations do not match the unknowns: {'; and '.join(parts)}",
        "Give one equation for each unknown, and declare every constant.",
        (sources[crowded[-1]] if crowded else unknowns[many[-1]]).place,
    )


def _listed(noun: str, items: Sequence[str]) -> str:
    shown = [*items[:_MOST_LISTED], *["..."] * (len(items) > _MOST_LISTED)]
    return f"{counted(len(items), noun)} ({', '.join(shown)})" if items else f"no {noun}"
