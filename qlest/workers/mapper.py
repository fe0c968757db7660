"""How a solver hands out independent pieces of work, without knowing where they run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

# (what the work is called, a function, its inputs) -> its results, in order. The function and its
# inputs must pickle, since they may go to other processes.
Mapper = Callable[[str, Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def in_this_process(label: str, function: Callable[[Any], Any], inputs: Sequence[Any]) -> Iterable[Any]:
    return map(function, inputs)
