"""The longest stable step of a scheme, by von Neumann's analysis with the coefficients frozen at each node.

A wave of angle a has the rates r: the eigenvalues of the node's three blocks of the Jacobian, weighted by
exp(-ia), 1 and exp(ia). A forward step multiplies it by c + h r, where c is 1, or cos a if the neighbours
are averaged. Growth that the PDE has too, as from a reaction, is taken out of r first.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from qlest.numerics.arrays import Array
from qlest.solvers.textbook.schemes.lines import Lines

_ANGLES = np.r_[0.01, np.linspace(0, np.pi, 25)[1:]]
_ROUNDING = 1e-11  # of a node's fastest rate: a part below this is 0
_MOST_BLOCKS = 2000  # nodes times the square of the states; a larger grid is sampled
_SAMPLE = 16
# A forward step swells any reaction that oscillates, whatever the grid. Growth of this share of its frequency
# is an inaccuracy, not an instability: it takes thirty steps to the period.
_SWING = 0.1


class Limit(NamedTuple):
    """`step` is 0 if no step is stable and infinite if all are. `growth` is the PDE's own fastest rate."""

    step: float
    growth: float


def stable_limit(scheme: str, lines: Lines, central: Lines, t: float, y: Array) -> Limit:
    """`central` is the same grid with central differences, which show the PDE's own growth."""
    problem, (count, width) = lines.form.problem, lines.shape
    # An end's own limit matters to the plain forward schemes, as it does with a mixed condition.
    nodes = np.arange(count) if lines.periodic or scheme in ("ftfs", "ftcs") else np.arange(1, count - 1)
    if width > 1 and len(nodes) * width**2 > _MOST_BLOCKS:
        nodes = nodes[np.linspace(0, len(nodes) - 1, max(_MOST_BLOCKS // width**2, _SAMPLE)).astype(int)]
    own = _rates(problem.sign * central.blocks(t, y)[nodes], np.append(0.0, _ANGLES))
    growth = np.maximum(own.real.max(axis=(1, 2), keepdims=True), 0.0)
    swing = 0.0 if scheme == "leapfrog" else _SWING * np.abs(own[:, :1].imag).max(axis=2, keepdims=True)
    rates = _rates(problem.sign * lines.blocks(t, y)[nodes], _ANGLES)
    kept = np.cos(_ANGLES)[:, None] if scheme == "lax-friedrichs" else np.ones((1, 1))
    rates = rates - (growth + swing) * kept
    least = _ROUNDING * np.abs(rates).max(axis=(1, 2), keepdims=True)
    real, imaginary = (np.where(np.abs(part) > least, part, 0.0) for part in (rates.real, rates.imag))
    size = np.hypot(real, imaginary)
    if scheme in ("btbs", "crank-nicolson"):
        step = 0.0 if (real > 0).any() else math.inf
    elif scheme == "leapfrog":
        # Its second solution grows as fast as the first decays, whatever the step. A factor of e is let pass.
        duration = abs(problem.span[1] - problem.span[0])
        step = 0.0 if -(real + growth).min() * duration > 1 else 1 / np.abs(imaginary).max()
    else:
        longest = (np.sqrt((kept * real) ** 2 + size**2 * (1 - kept**2)) - kept * real) / size**2
        step = longest[size > 0].min(initial=math.inf)
    inner = growth if lines.periodic or len(nodes) < 3 else growth[1:-1]
    return Limit(float(step), float(inner.max()))


def _rates(blocks: Array, angles: Array) -> Any:
    """Shaped (nodes, angles, states)."""
    matrices = np.einsum("nios,ao->nais", blocks, np.exp(1j * np.outer(angles, (-1, 0, 1))))
    return matrices[..., 0] if blocks.shape[1] == 1 else np.linalg.eigvals(matrices)
