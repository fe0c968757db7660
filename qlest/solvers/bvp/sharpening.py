"""A problem with switches that move with the solution, as the limit of ones where they are rounded off."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qlest.errors import SolverError
from qlest.solvers.bvp.adaptive import Confirmed, Solved, Work, adapted, confirmed, gap
from qlest.solvers.bvp.problem import BoundaryProblem

_NARROWING = 6.0  # the most that the width is divided by in one step
_LEAST_NARROWING = 1.05
_NARROWEST = 1e-15
# Until a switch is this narrow beside the range of its argument, a small change proves nothing.
_SHARP = 1e5
_PATIENCE = 20
# Where a solution comes to rest on a switch, its slope is off by the root of the width, and rounding
# stops the width before that is small. The error is then reported as it is.
_ACCEPTABLE = 1e-4


def sharpened(
    rounded: Callable[[float], BoundaryProblem], solved: Solved, tolerance: float, work: Work
) -> Confirmed:
    """`solved` is the solution of `rounded(1)`. The width falls until the solution no longer changes."""
    width, narrowing, change = 1.0, _NARROWING, np.inf
    wider = solved
    while width > _NARROWEST and narrowing > _LEAST_NARROWING:
        problem, curve = rounded(width / narrowing), solved.curve
        assert problem.switches
        sharpness = float(np.nanmax(np.abs(problem.switches(curve.mesh, curve.nodes.T, curve.parameters))))
        # An error larger than the width would move the switch off the fine part of the mesh.
        accuracy = float(np.clip(1 / max(sharpness, 1), 1e-10, 1e-4))
        try:
            latest = work.solve(problem, curve, accuracy / 100, _PATIENCE)
            latest = adapted(problem, latest, accuracy, work, rounds=4, patience=_PATIENCE)
        except SolverError:
            if work.spent > work.limit:
                break
            narrowing **= 0.5
            continue
        if sharpness > _SHARP:
            # What is left to come, if the change falls only as the root of the width.
            change = gap(solved, latest) / (narrowing**0.5 - 1)
        wider, solved = solved, latest
        width, narrowing = width / narrowing, min(narrowing**1.5, _NARROWING)
        if change <= tolerance:
            break
    if change > max(tolerance, _ACCEPTABLE):
        raise SolverError("the solution does not settle as its switches are sharpened")
    found = confirmed(rounded(width), solved, tolerance, _ACCEPTABLE, work)
    return Confirmed(found.fine, wider, max(found.error, change))
