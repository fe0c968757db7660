"""y' = f(t, y) to the last digits, by DOP853 (Hairer, Nørsett and Wanner 1993, section II.10).

SciPy controls its error down to a hundred roundings. Each step that meets that tolerance is taken again in
equal parts, which at order eight gains the rest.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from qlest.numerics import piecewise
from qlest.numerics.arrays import Array
from qlest.solvers.marching.integrator import Step
from qlest.solvers.marching.ode import TIGHTEST, Accuracy, Metered, UnsuitedError

_GROWTH = 1.15  # of each first try over the step before


def to_the_last_digit(
    system: Metered, accuracy: Accuracy, start: float, y: Array, end: float
) -> Iterator[Step]:
    """Raises UnsuitedError where it cannot go on."""
    from scipy.integrate import DOP853

    shortfall = max(TIGHTEST / accuracy.relative, 1.0)
    parts = 1 + math.ceil(math.log10(shortfall))
    tolerances = {"rtol": shortfall * accuracy.relative, "atol": shortfall * accuracy.absolute}
    first = None
    while start < end:
        pilot = DOP853(system.rates, start, y, end, first_step=first, **tolerances)
        pilot.step()
        if pilot.status == "failed":
            raise UnsuitedError
        h = (pilot.t - start) / parts * (1 + 1e-9)  # rounding must not leave a sliver of a step
        fine = DOP853(
            system.rates, start, y, pilot.t, max_step=h, first_step=h / (1 + 2e-9), rtol=1, atol=1e300
        )
        while fine.status == "running":
            fine.step()
            if fine.status == "failed":
                raise UnsuitedError
            knots = np.array([start, fine.t])
            rows = fine.dense_output()(piecewise.sample_points(knots)).T
            rows[-1] = fine.y
            yield piecewise.through(knots, y, rows)
            start, y = fine.t, fine.y
        first = min(_GROWTH * pilot.step_size, end - start) or None
