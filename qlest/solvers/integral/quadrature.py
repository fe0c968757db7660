"""The integral of f(x), with singular points, narrow peaks and infinite limits.

Each delicate point is approached in shells that shrink geometrically (or grow, towards infinity),
so a feature of any width there fills some shell. QUADPACK (Piessens and others 1983) integrates each shell.
Their sums show whether the integral converges, which QUADPACK alone can miss: it gives -2 for x^-1.5 on
[0, 1]. What lies beyond the last shell is extrapolated by the epsilon algorithm (Wynn 1956, MTAC 10).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import EPSILON

Function = Callable[[float], float]

# Two independent passes: the ratio of one shell to the next, and where an interval's two sides meet.
_PASSES = ((4.0, 0.47), (3.0, 0.56))
_MAX_SUBINTERVALS = 20_000
MAX_EVALUATIONS = 20_000_000
_SHELL_TOLERANCE = 1e-12
# A shell with a relative error above this shows the rounding of x or of f; further ones would be worse.
_NOISY = 1e-10
# Shells go on over this range of distances, even if they add nothing, in case a peak lies further in.
_SURVEYED = 1e30
_NEAREST, _FARTHEST = 1e-290, 1e290
_LEAST_ROUNDINGS = 64  # between a shell and its point
_HISTORY = 9  # the shells that the extrapolation uses
_LEVEL = 1 - 1e-5  # shells whose ratio exceeds this are not shrinking


class Quadrature(NamedTuple):
    """`size` is about the integral of |f|. Most of the absolute `error` arises near `worst`."""

    value: float
    error: float
    size: float
    worst: float


class NoIntegralError(SolverError):
    """The integrand has no value at `point`, or `diverges` there."""

    def __init__(self, point: float, diverges: bool) -> None:
        super().__init__(f"the integral does not exist near {point:.6G}")
        self.point, self.diverges = point, diverges


def integrate(
    f: Function, rounding: Function, points: Sequence[float], delicate: Collection[float]
) -> Quadrature:
    """From the first of the ascending `points` to the last. f is smooth between them, and bounded
    except perhaps at the `delicate` ones. An infinite point must be delicate, and next to a finite one.
    `rounding(x)` bounds the error of f(x), which QUADPACK would chase and then report as resolved.
    """
    first, second = (_Pass(f, rounding, ratio).total(points, delicate, share) for ratio, share in _PASSES)
    best = min(first, second, key=lambda found: found.error)
    return best._replace(error=max(best.error, abs(first.value - second.value)))


def _summed(parts: Sequence[Quadrature]) -> Quadrature:
    values, errors, sizes, _ = zip(*parts, strict=True)
    return Quadrature(sum(values), sum(errors), sum(sizes), max(parts, key=lambda part: part.error).worst)


class _Pass:
    def __init__(self, f: Function, rounding: Function, ratio: float) -> None:
        self.f, self.rounding, self.ratio, self.evaluations = f, rounding, ratio, 0

    def total(self, points: Sequence[float], delicate: Collection[float], share: float) -> Quadrature:
        parts = []
        for a, b in pairwise(points):
            if math.isinf(a) or math.isinf(b):
                anchor, side = (b, -1) if math.isinf(a) else (a, 1)
                middle = anchor + side * 2 * share * max(abs(anchor), 1)
            else:
                middle = a + share * (b - a)
            for end in a, b:
                parts.append(self.approach(middle, end) if end in delicate else self.shell(middle, end, 0))
        return _summed(parts)

    def checked(self, x: float) -> float:
        value = self.f(x)
        if not math.isfinite(value):
            raise NoIntegralError(x, diverges=False)
        return value

    def shell(self, a: float, b: float, size: float) -> Quadrature:
        """Between a and b, in either order. `size` is that of the sum which it will join."""
        from scipy.integrate import quad

        noise = abs(b - a) * self.rounding((a + b) / 2)
        noise = noise if math.isfinite(noise) else 0.0
        value, error, info, *_ = quad(
            self.checked,
            min(a, b),
            max(a, b),
            epsabs=max(_SHELL_TOLERANCE * size / 100, noise),
            epsrel=_SHELL_TOLERANCE,
            limit=_MAX_SUBINTERVALS,
            full_output=True,
        )
        self.evaluations += info["neval"]
        if self.evaluations > MAX_EVALUATIONS:
            cause = f"the integral needs more than the limit of {MAX_EVALUATIONS} evaluations"
            raise SolverError(cause, "Shorten the domain, or look for a very fast oscillation.")
        if not math.isfinite(value + error):
            raise NoIntegralError(b, diverges=True)
        return Quadrature(
            value, max(error, noise), float(np.abs(info["rlist"][: info["last"]]).sum()), (a + b) / 2
        )

    def edges(self, start: float, end: float) -> Iterator[float]:
        if math.isinf(end):
            distance = max(abs(start), 1)
            origin = start - math.copysign(distance, end)
            while (distance := distance * self.ratio) < _FARTHEST:
                yield origin + math.copysign(distance, end)
        else:
            distance = start - end
            while abs(distance := distance / self.ratio) > max(
                _LEAST_ROUNDINGS * EPSILON * abs(end), _NEAREST
            ):
                yield end + distance

    def approach(self, start: float, end: float) -> Quadrature:
        """From a plain point to a delicate one."""
        shells: list[Quadrature] = []
        size = 0.0
        for edge in self.edges(start, end):
            try:
                shell = self.shell(start, edge, size)
            except NoIntegralError:
                if _diverges(shells):
                    raise NoIntegralError(end, diverges=True) from None
                # Rounding or overflow can spoil a formula where it no longer counts, as in x/(exp(x) - 1).
                if shells and shells[-1].size <= _NOISY * size:
                    return _summed([*shells, shells[-1]._replace(value=0.0, error=shells[-1].size)])
                raise
            shells.append(shell)
            start, size = edge, size + shell.size
            shrinking = len(shells) > 3 and abs(shell.value) < abs(shells[-2].value)
            surveyed = len(shells) > math.log(_SURVEYED, self.ratio)
            if shrinking and shell.error > _NOISY * size:
                break
            if surveyed and shell.size < EPSILON * size and not _diverges(shells):
                break
        if _diverges(shells):
            raise NoIntegralError(end, diverges=True)
        value, error = _remainder([shell.value for shell in shells[-_HISTORY:]])
        rest = Quadrature(value, error, abs(value), end)
        if error > _SHELL_TOLERANCE * size and math.isfinite(end) and math.isfinite(self.f(end)):
            rest = min(rest, self.shell(start, end, size), key=lambda found: found.error)
        return _summed([*shells, rest])


def _diverges(shells: Sequence[Quadrature]) -> bool:
    """Whether the last shells are of one sign and, within their errors, do not shrink."""
    return len(shells) > 3 and all(
        np.sign(a.value) == np.sign(b.value) != 0
        and b.error < abs(b.value)
        and abs(b.value) + b.error > _LEVEL * (abs(a.value) - a.error)
        for a, b in pairwise(shells[-4:])
    )


def _remainder(terms: Sequence[float]) -> tuple[float, float]:
    """The sum of the terms that would follow these, and its error."""
    if len(terms) < 4:
        return 0.0, math.inf
    recent = np.array(terms[-4:])
    plain = float(np.abs(recent[1:]).sum())
    with np.errstate(all="ignore"):
        ratios = recent[1:] / recent[:-1]
        if not ((ratios > 0) & (ratios < 1)).all():
            return 0.0, plain
        # Estimates that creep along with the sums have this many more such steps to go.
        slowness = 1 / (1 - ratios.max())
        found = [(0.0, plain * slowness)]
        scale = abs(terms[-1])
        column = np.cumsum(terms) / scale
        column, before = column - column[-1], np.zeros(len(terms) + 1)
        while len(column) >= 5:
            for _ in range(2):  # every second column of Wynn's table holds estimates
                column, before = before[1:-1] + 1 / np.diff(column), column
            if np.isfinite(column[-3:]).all():
                found.append((scale * column[-1], scale * slowness * np.abs(np.diff(column[-3:])).sum()))
    value, error = min(found, key=lambda pair: pair[1])
    return float(value), float(error)
