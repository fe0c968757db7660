"""The best point of a search that is still running, for a display of progress and for Ctrl-C."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from qlest.estimation.problem import Space
from qlest.numerics.arrays import Array


@dataclass
class Watch:
    """`tell` is given a line of text after each step."""

    space: Space
    tell: Callable[[str], object]
    steps: int = 0
    cost: float = math.inf
    ssr: float = math.nan
    parameters: Array | None = None

    @contextmanager
    def kept(self) -> Iterator[None]:
        """On every descent of this thread."""
        token = _WATCH.set(self)
        try:
            yield
        finally:
            _WATCH.reset(token)
            self.tell("")


_WATCH: ContextVar[Watch | None] = ContextVar("watch", default=None)


def passed(space: Space, parameters: Array, cost: float, ssr: float) -> None:
    """A descent has come to this point."""
    if (watch := _WATCH.get()) and space is watch.space:
        watch.steps += 1
        if cost < watch.cost:
            watch.cost, watch.ssr, watch.parameters = cost, ssr, parameters
        watch.tell(f"step {watch.steps}, best sum of squares {watch.ssr:.6G}")
