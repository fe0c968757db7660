"""What is compiled from a model is kept with it, however many models a deck has."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

Owner = TypeVar("Owner")
Made = TypeVar("Made")


class _Attachments(dict[Any, Any]):
    def __reduce__(self) -> tuple[Any, ...]:
        return _Attachments, ()  # compiled functions do not pickle, and a worker makes its own


def attached(make: Callable[[Owner], Made]) -> Callable[[Owner], Made]:
    """`make`, called once for each owner. The result lives as long as the owner does."""

    def once(owner: Owner) -> Made:
        made = vars(owner).setdefault("_attachments", _Attachments())
        if make not in made:
            made.setdefault(make, make(owner))
        found: Made = made[make]
        return found

    return once
