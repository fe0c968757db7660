"""Choosing meshes: from the equations at first, and from a solution's roughness after that.

A new mesh spreads the error evenly (de Boor 1973, Good approximation by splines with variable knots II).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import EPSILON, Array
from qlest.numerics.crossings import sign_changes
from qlest.numerics.grading import Grading, at_nodes
from qlest.solvers.bvp.curve import STAGES, Curve
from qlest.solvers.bvp.problem import BoundaryProblem

FIRST_INTERVALS, MAX_INTERVALS = 8, 100_000
_MAX_MATRIX_ENTRIES = 40_000_000  # of all the stage matrices; this bounds the memory
_MAX_GRADED_PEAKS = 40
_GROWTH = 0.8  # how fast the width may grow with distance
# One round may split an interval this finely, and merge this many.
_FINEST_SPLIT, _COARSEST_MERGE = 8, 2.5
# Down to this share of its peak, a state's error is kept relative to its size nearby.
_LOCAL_SHARE = 1e-3


class MeshLimitError(SolverError):
    """The mesh or the work ran out before the error was small enough."""


def mesh_limit(mesh: Array, reason: str) -> MeshLimitError:
    """The error, which says where to look."""
    finest = mesh[np.diff(mesh).argmin()]
    finest = 0.0 if abs(finest) < 1e-9 * np.ptp(mesh) else finest
    remedy = (
        f"The mesh is finest near {finest:.4G}: look there for a point where the solution is infinite, or "
        "loosen `tolerance`."
    )
    if finest == 0:
        remedy += " At a centre, where a term is divided by the radius, the condition must be y'(0) = 0."
    return MeshLimitError(f"mesh limit reached: {reason}", remedy)


def most_intervals(problem: BoundaryProblem) -> int:
    """The limit for a problem with so many states."""
    return min(MAX_INTERVALS, max(_MAX_MATRIX_ENTRIES // (STAGES * len(problem.system.states)) ** 2, 32))


def state_jacobians(
    problem: BoundaryProblem, guess: Callable[[Array], Array], parameters: Array, x: Array
) -> Array:
    """df/dy along the guess, shaped (*x.shape, n, n), with zero where it has no value."""
    values = guess(x.ravel())
    matrices = problem.jacobian(x.ravel(), values.T, parameters)[:, : values.shape[1]].transpose(2, 0, 1)
    return np.where(np.isfinite(matrices), matrices, 0.0).reshape(*x.shape, *matrices.shape[1:])


def first_mesh(problem: BoundaryProblem, guess: Callable[[Array], Array], parameters: Array) -> Array:
    """For the layers and waves that the Jacobian's eigenvalues predict, and the peaks of any pulses."""
    fixed, length, peaks = problem.fixed, problem.length, problem.breakpoints.peaks
    peaks = peaks if len(peaks) <= _MAX_GRADED_PEAKS else peaks[:0]
    special = np.append(fixed, peaks)
    x = np.union1d(np.linspace(fixed[0], fixed[-1], 2 * FIRST_INTERVALS + 1), special)
    if len(special) > 2:  # between two layers the mesh needs a point at which to widen
        may_be_layer = np.isin(x, special)
        x = np.union1d(x, ((x[:-1] + x[1:]) / 2)[may_be_layer[:-1] & may_be_layer[1:]])
    # Just inside each interval's ends, where 1/x is defined and a switch shows that interval's side.
    inside = x[:-1, None] + (x[1:] - x[:-1])[:, None] * [0.01, 0.99]
    rates = np.linalg.eigvals(state_jacobians(problem, guess, parameters, inside))
    waves = np.where(np.abs(rates.imag) > 2 * np.abs(rates.real), np.abs(rates.imag), 0).max(axis=(1, 2))
    # An interval spans a radian of a wave, or a length of decay where a layer can be: at a fixed point.
    widths = at_nodes(1 / waves.clip(FIRST_INTERVALS / length, most_intervals(problem) / 4 / length))
    widths[x.searchsorted(peaks)] = 1e-6 * length
    at = x.searchsorted(fixed)
    for nodes, decays in (at[:-1], -rates[at[:-1], 0].real), (at[1:], rates[at[1:] - 1, 1].real):
        widths[nodes] = 1 / np.maximum(1 / widths[nodes], decays.max(axis=1))
    # Where a fast mode turns from growing to decaying there is a layer too.
    traces, inside = rates.real.sum(axis=2).ravel(), inside.ravel()
    falls = (traces[:-1] - traces[1:]) / (inside[1:] - inside[:-1])

    def trace(points: Array) -> Array:
        return np.trace(state_jacobians(problem, guess, parameters, points), axis1=-2, axis2=-1)

    for i in np.flatnonzero((traces[:-1] > 0) & (traces[1:] < 0) & (falls * length**2 > 1e4)):
        for centre in sign_changes(trace, inside[i : i + 2])[:1]:
            x, first = np.unique(np.append(centre, x), return_index=True)
            widths = np.append(falls[i] ** -0.5, widths)[first]
    return _graded(x, widths, fixed)


def roughness(curve: Curve, sizes: Array) -> Array:
    """For each interval, the largest of the states' highest Legendre coefficients, relative to their
    sizes there.
    """
    tails, nodes = np.abs(curve.scheme.tail @ curve.increments), np.abs(curve.nodes)
    nearby = np.maximum(nodes[:-1], nodes[1:]) + np.abs(curve.increments).max(axis=1)
    return (tails / (np.minimum(nearby, sizes) + _LOCAL_SHARE * sizes)).max(axis=1)


def smooth_enough(tolerance: float) -> float:
    """The roughness at which the next coefficient, which is the error, is near the tolerance."""
    return float(tolerance ** (STAGES / (STAGES + 1)))


def remeshed(mesh: Array, rough: Array, target: float, fixed: Array, merge: bool = True) -> Array:
    """A mesh on which the roughness should be about the target everywhere."""
    # While a layer is unresolved its error spreads everywhere, so at first only the worst places are refined.
    target = max(target, min(rough.max(), 1.0) / _FINEST_SPLIT**STAGES)
    splits = np.clip((rough / target) ** (1 / STAGES), 1 / _COARSEST_MERGE if merge else 1, _FINEST_SPLIT)
    wanted = np.minimum((mesh[1:] - mesh[:-1]) / splits, (mesh[-1] - mesh[0]) / FIRST_INTERVALS)
    return _graded(mesh, at_nodes(wanted), fixed)


def _graded(x: Array, widths: Array, fixed: Array) -> Array:
    least = np.maximum(200 * EPSILON * np.abs(x), 1e-40 * (x[-1] - x[0]))
    return np.unique(Grading(x, widths, fixed).gradual(_GROWTH, least).mesh(least_cells=1).x)
