"""PAPADEQ1 and PAPADEQ2 (Kjær 1965, sections 3.2.3 and 3.2.4): marching along a cylindric catalyst bed.

With ' the axial derivative and D = d²/dr² + (1/r) d/dr:

    t'    = tau RATE - lambda1 (t - t0) + beta D t       the catalyst
    t0'   = -lambda1 (t - t0)                            the cooling tubes
    z'    = ZFUNC (RATE + gamma D z)                     the mole fraction
    tann' = lambda2 (t_wall - tann)                      the annulus

At the wall, dt/dr = -lambda3 (t - tann)/2 and dz/dr = 0. In both methods RATE sees the x of the start
of the step. Unlike the originals, both stop at a step that is unstable or does not converge.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qlest.errors import SolverError, counted
from qlest.numerics.arrays import Array
from qlest.numerics.linear import solve_tridiagonal

# (x, t, z) -> RATE, ZFUNC and, for the explicit method, tau dRATE/dt + ZFUNC dRATE/dz; a row each.
Kinetics = Callable[[float, Array, Array], Array]

PER_CENT = 100
# The fastest mode of the explicit operator sits at the axis, so this many nodes fix its rate.
AXIS_NODES = 20


class Bed(NamedTuple):
    radius: float
    tau: float
    beta: float
    gamma: float
    lambda1: float
    lambda2: float
    lambda3: float


class Station(NamedTuple):
    """The profiles at one x, from the axis to the wall, and the iterations that the step to it took."""

    x: float
    t: Array
    t0: Array
    z: Array
    tann: float
    iterations: int = 0


def explicit(bed: Bed, kinetics: Kinetics, inlet: Station, dx: float, steps: int) -> Iterator[Station]:
    """Forward Euler with a one-sided d/dr: first order in both directions. Yields after each step."""
    x, t, t0, z, tann, _ = inlet
    intervals = len(t) - 1
    dr = bed.radius / intervals
    inward, outward = (weights / dr**2 for weights in _one_sided_weights(intervals))
    fastest = _fastest_mode(intervals) / dr**2
    wall_share = bed.lambda3 / (bed.lambda3 + 2 / dr)

    def laplacian(u: Array) -> Array:
        rises = np.concatenate(([0.0], u[1:] - u[:-1], [0.0]))
        return outward * rises[1:] - inward * rises[:-1]

    for step in range(1, steps + 1):
        rate, zfunc, feedback = _defined(kinetics(x, t, z), bed, x, t, z)
        decay = np.maximum(bed.beta * fastest + bed.lambda1, bed.gamma * fastest * zfunc)
        decay -= np.where(np.isfinite(feedback) & (feedback < 0), feedback, 0.0)
        _require_stable(max(decay.max(), bed.lambda2), x, dx, steps)
        cooling = bed.lambda1 * (t - t0)
        heating = bed.lambda2 * (t[-1] - tann)
        t = t + dx * (bed.tau * rate - cooling + bed.beta * laplacian(t))
        t[-1] = wall_share * tann + (1 - wall_share) * t[-2]
        t0 = t0 - dx * cooling
        z = z + dx * zfunc * (rate + bed.gamma * laplacian(z))
        tann += dx * heating
        x = inlet.x + step * dx
        yield Station(x, t, t0, z, tann)


def implicit(
    bed: Bed, kinetics: Kinetics, inlet: Station, dx: float, steps: int, tolerance: float, max_iterations: int
) -> Iterator[Station]:
    """Backward Euler with central differences for diffusion, and the other terms at the mean of the old
    values and an estimate of the new: first order in x, second in r. Yields after each step.

    A step is repeated until no t moves by more than `tolerance`. Nor may z, in per cent: the original
    does not test it, and so never iterates a reaction that has no heat. The iteration is the original's
    own, not Newton's, since its count and the error that it leaves are printed.
    """
    intervals = len(inlet.t) - 1
    dr = bed.radius / intervals
    inward, outward = (weights * dx / dr**2 for weights in _central_weights(intervals))
    # The node beyond the wall is t[-2] - lambda3 dr (t[-1] - tann).
    wall_loss = bed.beta * dx / dr**2 * (1 + 0.5 / intervals) * bed.lambda3 * dr

    def diffused(diffusivity: Array | float, right: Array, loss: float = 0.0) -> Array:
        lower, upper = -diffusivity * inward, -diffusivity * outward
        diagonal = 1 - lower - upper
        diagonal[-1] += loss
        return solve_tridiagonal(lower[1:], diagonal, upper[:-1], right)

    def improved(old: Station, estimate: Station) -> tuple[Array, Array, Array, float]:
        t, z = (old.t + estimate.t) / 2, (old.z + estimate.z) / 2
        rate, zfunc = _defined(kinetics(old.x, t, z), bed, old.x, t, z)
        cooling = bed.lambda1 * (t - (old.t0 + estimate.t0) / 2)
        tann = old.tann + dx * bed.lambda2 * (t[-1] - (old.tann + estimate.tann) / 2)
        right = old.t + dx * (bed.tau * rate - cooling)
        right[-1] += wall_loss * tann
        new_z = diffused(bed.gamma * zfunc, old.z + dx * zfunc * rate)
        return diffused(bed.beta, right, wall_loss), old.t0 - dx * cooling, new_z, tann

    old = estimate = inlet
    for step in range(1, steps + 1):
        x = inlet.x + step * dx
        for iteration in range(1, max_iterations + 1):
            new = Station(x, *improved(old, estimate), iteration)
            change = max(np.abs(new.t - estimate.t).max(), PER_CENT * np.abs(new.z - estimate.z).max())
            if change <= tolerance:
                break
            estimate = new
        else:
            cause = f"the step to x = {x:.6g} did not converge in {counted(max_iterations, 'iteration')}"
            raise SolverError(cause, "Raise `axial_steps`, or else `max_iterations`.")
        yield new
        estimate = Station(
            x, 2 * new.t - old.t, 2 * new.t0 - old.t0, 2 * new.z - old.z, 2 * new.tann - old.tann
        )
        old = new


def _one_sided_weights(intervals: int) -> tuple[Array, Array]:
    """dr² D u[j] = inward[j] (u[j-1] - u[j]) + outward[j] (u[j+1] - u[j]), with no flow through the wall."""
    inward, outward = np.ones(intervals + 1), 1 + 1 / np.arange(intervals + 1).clip(1)
    return _closed(inward, outward)


def _central_weights(intervals: int) -> tuple[Array, Array]:
    curvature = 0.5 / np.arange(intervals + 1).clip(1)
    return _closed(1 - curvature, 1 + curvature)


def _closed(inward: Array, outward: Array) -> tuple[Array, Array]:
    """The weights with both ends mirrored. On the axis, D = 2 d²/dr²."""
    inward[0], outward[0] = 0.0, 4.0
    inward[-1], outward[-1] = inward[-1] + outward[-1], 0.0
    return inward, outward


def _fastest_mode(intervals: int) -> float:
    """The largest eigenvalue of the explicit method's -dr² D."""
    inward, outward = _one_sided_weights(min(intervals, AXIS_NODES))
    symmetric = np.diag(inward + outward) + np.diag(np.sqrt(inward[1:] * outward[:-1]), -1)
    return float(np.linalg.eigvalsh(symmetric)[-1])


def _require_stable(decay: float, x: float, dx: float, steps: int) -> None:
    """Euler's method amplifies a mode that decays at a rate above 2/dx."""
    if decay * dx > 2:
        needed = math.ceil(min(steps * decay * dx / 2, 1e15))
        raise SolverError(
            f"the explicit step of {dx:.3g} is unstable at x = {x:.6g}, where the limit is {2 / decay:.3g}",
            f"Raise `axial_steps` to at least {needed}, or use `method: implicit`.",
        )


def _defined(values: Array, bed: Bed, x: float, t: Array, z: Array) -> Array:
    """The values of the kinetics, if the march can go on with them."""
    if not (finite := np.isfinite(values[:2])).all():
        row, node = np.argwhere(~finite)[0]
        where = f"x = {x:.6g}, t = {t[node]:.4g}, z = {z[node]:.4g}"
        raise SolverError(
            f"`{('rate', 'zfunc')[row]}` is not defined at {where}",
            "Look for a zero divisor or a negative root. If t or z has run away, raise `axial_steps`.",
        )
    if bed.gamma and values[1].min() < 0:
        cause = f"`zfunc` is negative at x = {x:.6g}, which reverses the diffusion of z"
        raise SolverError(cause, "For a reactant, put the minus sign in `rate` and in `tau`.")
    return values
