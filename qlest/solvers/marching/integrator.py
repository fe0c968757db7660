"""What the driver asks of an integrator: steps from a fresh start, each with an interpolant."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from qlest.errors import SolverError
from qlest.numerics.arrays import Array


class Clock(NamedTuple):
    """An integrator's own time. It always runs forwards, and counting it from the latest restart resolves
    a sharp transient however late that comes.
    """

    origin: float = 0.0
    sign: float = 1.0

    def time(self, elapsed: Any) -> Any:
        return self.origin + self.sign * elapsed

    def elapsed(self, time: Any) -> Any:
        return self.sign * (time - self.origin)


class Step(Protocol):
    """A stretch of the solution, on the integrator's clock."""

    @property
    def knots(self) -> Array:
        """Ascending, from its start to its end. Between two of them the solution is one polynomial."""

    def states(self, times: Array) -> Array:
        """Shaped (times, states). At the start it is exactly the state that the step began with."""


# Whether a watched function seems to have changed sign by (elapsed time, state).
Alarm = Callable[[float, Array], bool]


class Integrator(Protocol):
    """Each call of `steps` is a restart: the model may have jumped since the last."""

    clock: Clock

    def steps(
        self, start: float, y: Array, end: float, samples: Array, alarm: Alarm | None
    ) -> Iterator[Step]:
        """From y at `start` to `end`, and never beyond. Raises MarchError where it cannot go on.

        Without an `alarm`, the steps are read only at the ascending `samples` and at their ends.
        """


class MarchError(SolverError):
    """No step succeeds. `undefined_at` is the latest (t, y) with a rate that was not finite.

    The driver fills in `leg`, the part that was done.
    """

    leg: Any = None

    def __init__(self, cause: str, undefined_at: tuple[float, Array] | None = None) -> None:
        super().__init__(cause, "Check the model near that point.")
        self.undefined_at = undefined_at


class WorkLimitError(MarchError):
    """The work allowed ran out, or plainly will. `at` is the time that was reached."""

    def __init__(self, at: float) -> None:
        super().__init__("the integration needs more steps than the limit allows")
        self.at = at
