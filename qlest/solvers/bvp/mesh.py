"""Choosing meshes: from the equations at first, and from a solution's roughness after that."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qlest.numerics.arrays import EPSILON, Array
from qlest.numerics.crossings import sign_changes
from qlest.solvers.bvp.curve import STAGES, Curve
from qlest.solvers.bvp.problem import BoundaryProblem

FIRST_INTERVALS = 8
_GROWTH = 0.8  # how fast the width may grow with distance
# One round may split an interval this finely, and merge this many.
_FINEST_SPLIT, _COARSEST_MERGE = 8, 2.5
_RADIANS_PER_INTERVAL = 1.0
# Down to this share of its peak, a state's error is kept relative to its size nearby.
_LOCAL_SHARE = 1e-3


def first_mesh(
    problem: BoundaryProblem, guess: Callable[[Array], Array], parameters: Array, peaks: Array, most: int
) -> Array:
    """A mesh for the layers and waves that the Jacobian's eigenvalues predict, and for the `peaks` of
    any pulses.
    """
    fixed, length = problem.fixed, problem.length
    x = np.union1d(np.linspace(fixed[0], fixed[-1], 2 * FIRST_INTERVALS + 1), np.append(fixed, peaks))
    # Between two layers the mesh needs a point at which to widen, or it stays as fine as they are.
    may_be_layer = np.isin(x, np.append(fixed, peaks))
    x = np.union1d(x, ((x[:-1] + x[1:]) / 2)[may_be_layer[:-1] & may_be_layer[1:]])
    widths = np.full(len(x), length / FIRST_INTERVALS)
    widths[np.isin(x, peaks)] = 1e-6 * length
    # Just inside each interval's ends, where 1/x is defined and a switch shows that interval's side.
    inside = np.stack([x[:-1] + 1e-2 * np.diff(x), x[1:] - 1e-2 * np.diff(x)])
    values = guess(inside.ravel()).T.reshape(-1, *inside.shape)
    matrices = problem.slopes(inside, values, parameters)[:, : len(values)].transpose(2, 3, 0, 1)
    rates = np.linalg.eigvals(np.where(np.isfinite(matrices), matrices, 0.0))
    waves = np.where(np.abs(rates.imag) > 2 * np.abs(rates.real), np.abs(rates.imag), 0).max(axis=(0, 2))
    waves = np.minimum(waves, most / 4 / length)
    at_fixed = np.isin(x, fixed)
    for side, nodes, sign in (0, slice(None, -1), -1), (1, slice(1, None), 1):
        decay = np.where(at_fixed[nodes], (sign * rates[side].real).max(axis=1), 0)
        widths[nodes] = np.minimum(
            widths[nodes], _RADIANS_PER_INTERVAL / np.maximum(np.maximum(waves, decay), 1 / length)
        )
    centres, thicknesses = _turning_points(
        problem, guess, parameters, inside.T.ravel(), rates.real.sum(axis=2).T.ravel()
    )
    x, first = np.unique(np.append(centres, x), return_index=True)
    return _graded(x, np.append(thicknesses, widths)[first], fixed)


def _turning_points(
    problem: BoundaryProblem, guess: Callable[[Array], Array], parameters: Array, x: Array, traces: Array
) -> tuple[Array, Array]:
    """Where a fast mode turns from growing to decaying there is a layer: its place, and its thickness."""

    def trace(points: Array) -> Array:
        values = guess(points.ravel()).T.reshape(-1, *points.shape)
        return np.trace(problem.slopes(points, values, parameters)[:, : len(values)])

    fall = -np.diff(traces) / np.diff(x)
    cells = np.flatnonzero((traces[:-1] > 0) & (traces[1:] < 0) & (fall * problem.length**2 > 1e4))
    centres = [sign_changes(trace, x[i : i + 2])[:1] for i in cells]
    return np.concatenate([[], *centres]), fall[cells[[len(found) > 0 for found in centres]]] ** -0.5


def roughness(curve: Curve, sizes: Array) -> Array:
    """For each interval, the largest of the states' highest Legendre coefficients, relative to their
    sizes there.
    """
    tails = np.abs(curve.scheme.tail @ curve.increments)
    nearby = np.maximum(np.abs(curve.nodes[:-1]), np.abs(curve.nodes[1:])) + np.abs(curve.increments).max(
        axis=1
    )
    return (tails / (np.minimum(nearby, sizes) + _LOCAL_SHARE * sizes)).max(axis=1)


def smooth_enough(tolerance: float) -> float:
    """The roughness at which the next coefficient, which is the error, is near the tolerance."""
    return float(tolerance ** (STAGES / (STAGES + 1)))


def remeshed(mesh: Array, rough: Array, target: float, fixed: Array, merge: bool = True) -> Array:
    """A mesh on which the roughness should be about the target everywhere."""
    # While a layer is unresolved its error spreads everywhere, so at first only the worst places are refined.
    target = max(target, min(rough.max(), 1.0) / _FINEST_SPLIT**STAGES)
    splits = np.clip((rough / target) ** (1 / STAGES), 1 / _COARSEST_MERGE if merge else 1, _FINEST_SPLIT)
    wanted = np.minimum(np.diff(mesh) / splits, (mesh[-1] - mesh[0]) / FIRST_INTERVALS)
    return _graded(mesh, np.minimum(np.append(wanted, np.inf), np.append(np.inf, wanted)), fixed)


def halved(mesh: Array) -> Array:
    finer = np.empty(2 * len(mesh) - 1)
    finer[::2], finer[1::2] = mesh, (mesh[:-1] + mesh[1:]) / 2
    return finer


def _graded(x: Array, widths: Array, fixed: Array) -> Array:
    """A mesh through the fixed points, with at most these widths near the points x, varying smoothly."""
    least = np.maximum(200 * EPSILON * np.abs(x), 1e-40 * (x[-1] - x[0]))
    widths = np.maximum(widths, least)
    slope = _GROWTH * x
    widths = np.minimum(widths, np.maximum(slope + np.minimum.accumulate(widths - slope), least))
    widths = np.minimum(
        widths, np.maximum(np.minimum.accumulate((widths + slope)[::-1])[::-1] - slope, least)
    )
    # With the width linear between points, the count of intervals is a logarithm.
    growth = np.log(widths[1:] / widths[:-1])
    growth[np.abs(growth) < 1e-6] = 1e-6
    counts = np.append(0, np.cumsum(np.diff(x) / widths[:-1] * growth / np.expm1(growth)))
    marks = counts[x.searchsorted(fixed)]
    pieces = np.maximum(np.ceil(np.diff(marks) - 1e-3), 1).astype(int)
    firsts = np.append(0, np.cumsum(pieces))
    wanted = np.interp(np.arange(firsts[-1] + 1), firsts, marks)
    i = counts[1:-1].searchsorted(wanted, side="right")
    share = (wanted - counts[i]) / np.maximum(counts[i + 1] - counts[i], 1e-300)
    mesh = x[i] + (x[i + 1] - x[i]) * np.expm1(share * growth[i]) / np.expm1(growth[i])
    mesh[firsts] = fixed
    return np.unique(mesh)
