"""Why an integration could not start or go on, in the model's own words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qlest.errors import SolverError, quoted
from qlest.formula.compiler import for_point
from qlest.model.system import System
from qlest.numerics.arrays import EPSILON, Array
from qlest.solvers.marching.integrator import MarchError, WorkLimitError

# A state that would double within this share of the time elapsed is running away.
_RUNAWAY = 1e-7
_ORDINARY = 1e6


def undefined(
    system: System, t: float, y: Array, parameters: Sequence[float] | Array = ()
) -> SolverError | None:
    """The error for the first equation that has no finite value at this point, if one has none."""
    rates = for_point(system.rates, *system.arguments)(t, y, parameters)
    for source, rate in zip(system.sources, rates[: len(system.marched)], strict=False):
        if not np.isfinite(rate):
            remedy = (
                "Look for a zero divisor, or a root or logarithm of a negative number; max(y, 0) guards "
                "a root."
            )
            cause = f"{quoted(source.text)} has no finite value at {system.variable} = {t:.6G}"
            return SolverError(cause, remedy, source.place)
    return None


def off_the_start(
    system: System, y: Array, parameters: Sequence[float], tolerance: float, stop: float
) -> tuple[float, Array]:
    """Where to begin: at the start, or just off it if a term such as y'/x is undefined there alone."""
    start = system.span[0]
    failure = undefined(system, start, y, parameters)
    if failure is None:
        return start, y
    offset = np.sign(stop - start) * max(tolerance**2 * abs(stop - start), 1e3 * EPSILON * abs(start))
    rates = for_point(system.rates, *system.arguments)
    # The states whose rates are known move along, since y/x^2 may be all that balances y'/x.
    drift = np.nan_to_num(rates(start, y, parameters), posinf=0, neginf=0)
    near, far = (
        np.abs(rates(start + distance, y + distance * drift, parameters)) * abs(distance)
        for distance in (offset, 100 * offset)
    )
    # What the skipped piece would add must vanish with its length, as it does not for 1/x.
    if not (np.isfinite(far).all() and ((2 * near <= far) | (far < 100 * EPSILON * np.abs(y))).all()):
        raise failure
    return float(start + offset), y + offset * drift


def explained(error: MarchError, system: System, parameters: Sequence[float]) -> SolverError:
    t, y = error.leg.t, error.leg.y
    where = f"{system.variable} = {error.at if isinstance(error, WorkLimitError) else t:.6G}"
    if isinstance(error, WorkLimitError):
        remedy = (
            "Shorten the domain, loosen `tolerance`, or look for a very fast oscillation or a singular point."
        )
        return SolverError(
            f"the integration needs more steps than the limit allows, at its pace near {where}", remedy
        )
    rates = np.array(for_point(system.rates, *system.arguments)(t, y, parameters))
    elapsed = abs(t - system.span[0])
    growth = np.nan_to_num(rates * np.sign(system.span[1] - system.span[0]) / np.where(y == 0, np.inf, y))
    worst = int(np.argmax(np.where(np.abs(y) > 1e290, np.inf, growth)))
    source = system.sources[worst]
    if abs(y[worst]) > 1e290 or growth[worst] * elapsed * _RUNAWAY > 1:
        # A state that is still of ordinary size may stay finite, as asin(t) does.
        what = f"`{system.states[worst]}`" + (" or its slope" if abs(y[worst]) < _ORDINARY else "")
        cause = f"{what} grows without bound near {where}, in {quoted(source.text)}"
        return SolverError(cause, "End the domain before that, or check the equation's signs.", source.place)
    if error.undefined_at and (failure := undefined(system, *error.undefined_at, parameters)):
        return failure
    source = system.sources[int(np.argmax(np.abs(growth)))]
    cause = f"the solution of {quoted(source.text)} cannot be continued past {where}"
    return SolverError(cause, "Look for a divisor that reaches zero there.", source.place)
