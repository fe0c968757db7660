"""The deck's name for each id of a model."""

from __future__ import annotations

import re
from collections.abc import Iterable

from qlest.errors import DeckError, Place, quoted
from qlest.formula.names import is_function

# Words to which a deck gives a meaning of its own.
_RESERVED = frozenset(("t", "and", "or", "not", "if", "fitted", "estimate"))
_ID = re.compile("[A-Za-z_][A-Za-z0-9_]*")


def is_id(text: str) -> bool:
    """SBML and PEtab allow the same ids, and each is a name in a formula."""
    return bool(_ID.fullmatch(text))


class Names(dict[str, str]):
    """Id to name. They are the same, but for the few ids that a deck would misread, which gain a `_`."""

    def __init__(self) -> None:
        self.taken = set(_RESERVED)

    def declare(self, ids: Iterable[tuple[str, Place]], fixed: Iterable[str] = ()) -> None:
        """Only an id that is `fixed` in time may be that of a function, `before` or `dt`: y(t) and dy/dt are
        notations for the others.
        """
        fixed = set(fixed)
        clashing = []
        for id_, place in ids:
            if not is_id(id_):
                remedy = "Ids hold letters, digits and `_`, and do not begin with a digit."
                raise DeckError(f"{quoted(id_)} is not a valid id", remedy, place)
            if id_ in self:
                raise DeckError(f"the id {quoted(id_)} is used twice", "Rename one.", place)
            if id_ in self.taken or (id_ not in fixed and (is_function(id_) or id_ in ("dt", "before"))):
                clashing.append(id_)
            self[id_] = id_
            self.taken.add(id_)
        self.update({id_: self.fresh(id_) for id_ in clashing})

    def fresh(self, *wishes: str) -> str:
        """A name for something that has no id: the first of the wishes that is free, or one like the last."""
        name = next((wish for wish in wishes if wish not in self.taken and not is_function(wish)), None)
        count = 1
        while name is None or name in self.taken:
            name, count = f"{wishes[-1]}_{count if count > 1 else ''}", count + 1
        self.taken.add(name)
        return name
