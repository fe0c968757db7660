"""Choosing the next trial of a shooting method: the starts s that bring the misses g(s) to zero.

`interpolation`, `secant` and `newton` are the course notes'. `bisection` is ROOT7 (Kjær 1965).
Each returns when the latest trial is the answer.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import EPSILON, Array
from qlest.numerics.linear import singular, solve_dense

_EVEN_SEARCH_STEPS = 10  # after these, the search for a bracket doubles its stride
_MAX_HALVINGS = 20
_ROUNDINGS = 4  # a correction of no more than this cannot improve a start


@dataclass
class Trial:
    """`misses` of a trial that `stopped` early are taken where it stopped. `slopes` is dg/ds, if known."""

    starts: Array
    misses: Array
    hits: bool  # whether the misses are small enough
    stopped: SolverError | None = None
    slopes: Array | None = None


class Aim(NamedTuple):
    """`shoot` makes one trial, and raises when there have been too many. The search begins at `first`
    and `second`, and ends at a hit or when the starts are known to within `tolerances`.
    """

    shoot: Callable[[Array], Trial]
    first: Array
    second: Array
    tolerances: Array

    def settled(self, starts: Array, correction: Array) -> bool:
        return bool((np.abs(correction) <= self.tolerances + _ROUNDINGS * EPSILON * np.abs(starts)).all())

    def whole(self, starts: Array) -> Trial:
        trial = self.shoot(starts)
        if trial.stopped:
            raise trial.stopped
        return trial

    def opening(self) -> Trial:
        """The first trial that reaches the end, as the starts are halved: a steep one often runs away."""
        for halvings in range(_MAX_HALVINGS if self.first.any() else 1):
            trial = self.shoot(self.first / 2**halvings)
            if not trial.stopped:
                return trial
        assert trial.stopped
        raise trial.stopped

    def corrected(
        self, trial: Trial, correction: Array, better: Callable[[Trial], bool] | None = None
    ) -> Trial:
        """The next trial. The correction is halved until one reaches the end, and is `better`."""
        for halvings in range(_MAX_HALVINGS):
            found = self.shoot(trial.starts + correction / 2**halvings)
            if not found.stopped and (found.hits or not better or better(found)):
                return found
        raise found.stopped or SolverError("no correction of the starts makes the miss smaller")


def newton(aim: Aim) -> None:
    """With the trials' own derivatives. Each halving of a correction is a trial that is printed."""
    trial = aim.opening()
    while not trial.hits:
        correction = _correction(trial, trial.misses)
        if aim.settled(trial.starts, correction):
            return

        def better(found: Trial, old: Trial = trial, full: Array = correction) -> bool:
            # Comparing corrections, not misses, leaves the units of the conditions out of it.
            sizes = np.abs(old.starts) + np.abs(full) + 1e-300
            return bool(np.linalg.norm(_correction(old, found.misses) / sizes) < np.linalg.norm(full / sizes))

        trial = aim.corrected(trial, correction, better)


def _correction(trial: Trial, misses: Array) -> Array:
    assert trial.slopes is not None
    correction = solve_dense(trial.slopes, -misses)
    if not np.isfinite(correction).all():
        raise singular()
    return correction


def secant(aim: Aim, keeps_bracket: bool = False) -> None:
    """For one unknown start."""
    older = aim.opening()
    trial = older if older.hits else aim.corrected(older, aim.second - aim.first)
    while not trial.hits:
        trial.slopes = np.reshape((trial.misses - older.misses) / (trial.starts - older.starts), (1, 1))
        correction = _correction(trial, trial.misses)
        if aim.settled(trial.starts, correction):
            return
        found = aim.corrected(trial, correction)
        if not (keeps_bracket and _opposite(older, trial) and _opposite(older, found)):
            older = trial
        trial = found


def interpolation(aim: Aim) -> None:
    """False position: the secant method, but a pair of trials on either side of the target is kept."""
    secant(aim, keeps_bracket=True)


def bisection(aim: Aim) -> None:
    """Step on from the first two trials, the way the miss falls, until it changes sign; then halve."""
    older = aim.shoot(aim.first)
    trial = older if older.hits else aim.shoot(aim.second)
    if not trial.hits and not _opposite(older, trial) and abs(trial.misses[0]) > abs(older.misses[0]):
        older, trial = trial, older
    stride, steps = trial.starts - older.starts, 0
    while not trial.hits and not _opposite(older, trial):
        steps += 1
        stride = stride * (1 if steps < _EVEN_SEARCH_STEPS else 2)
        older, trial = trial, aim.shoot(trial.starts + stride)
    while not trial.hits:
        found = aim.shoot((older.starts + trial.starts) / 2)
        older, trial = older if _opposite(older, found) else trial, found
        if aim.settled(trial.starts, trial.starts - older.starts):
            return


def _opposite(a: Trial, b: Trial) -> bool:
    return bool((a.misses[0] < 0) != (b.misses[0] < 0))


UPDATES: dict[str, Callable[[Aim], None]] = {
    "newton": newton,
    "secant": secant,
    "interpolation": interpolation,
    "bisection": bisection,
}
FOR_ONE_START = ("secant", "interpolation", "bisection")
