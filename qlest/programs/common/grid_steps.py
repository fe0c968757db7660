"""`steps`: a count, and the user's own grid in `elliptic` and the named schemes of `pde`."""

from __future__ import annotations

from collections.abc import Sequence

from qlest.deck.kinds import Either, Group, Integer, Key, MapOf, Site
from qlest.deck.nodes import Node
from qlest.errors import DeckError, suggest
from qlest.model.scope import Scope
from qlest.numerics.arrays import Array
from qlest.programs.common.keys import default_points


class StepCount(Integer):
    def mismatch(self, node: Node, site: Site, remedy: str = "") -> DeckError:
        return super().mismatch(node, site, "Give the number of steps over the domain, not their length.")


_COUNT = StepCount(least=1, most=10**9)
_PRINTED_WHOLE = 20  # a grid of up to so many steps is printed at every node

STEPS = Key("steps", Either(_COUNT, MapOf(_COUNT)), "The number of equal steps in each variable.")


def read_steps(values: Group, scope: Scope, variables: Sequence[str], least: int = 1) -> dict[str, int]:
    """The number of steps in each of the `variables`. One bare number serves for all."""
    given = values["steps"]
    example = f"steps: {{{', '.join(f'{v}: 20' for v in variables)}}}"
    if isinstance(given, int):
        given = dict.fromkeys(variables, given)
    for name in given or ():
        if name not in scope.domain:
            raise values.error(
                "steps", f"`{name}` is not a variable of the domain", suggest(name, scope.domain)
            )
    for name in variables:
        if name not in (given or ()):
            raise values.error(
                "steps", f"the number of steps in {name} is missing", f"Write, say, `{example}`."
            )
        if given[name] < least:
            raise values.error("steps", f"there are too few steps in {name}", f"Take at least {least}.")
    return {name: given[name] for name in variables}


def grid_points(span: tuple[float, float], steps: int | None) -> Array:
    """Where to print if the deck does not say: every node of a small grid, or the usual points."""
    return default_points(span, steps + 1) if steps and steps <= _PRINTED_WHOLE else default_points(span)
