"""The curvature that Gauss-Newton leaves out: that of a log scale, and what the gradient's changes show.

Where residuals stay large, J'J misses much of the Hessian and the iteration crawls. The rest, S, is kept by
the secant update of Dennis, Gay and Welsch (1981), and used while it predicts better than J'J alone.
"""

from __future__ import annotations

import numpy as np

from qlest.numerics.arrays import Array
from qlest.numerics.arrow import Arrow
from qlest.numerics.trust_region import LinearModel

# In any direction, S may change the curvature by no more than these factors.
_FLATTEST, _STEEPEST = 0.05, 50.0
_MOST_STRIDES = 4.0


def updated(S: Array, s: Array, gradient_change: Array, explained: Array) -> Array:
    """After a step s, of whose `gradient_change` J'J accounts for `explained`."""
    wanted, along = gradient_change - explained, float(s @ gradient_change)
    if not along > 0:
        return 0 * S
    S = S * min(1.0, float(abs(s @ wanted) / (abs(s @ S @ s) or np.inf)))  # S shrinks with the residuals
    miss, y = wanted - S @ s, gradient_change / along
    S = S + np.outer(miss, y) + np.outer(y, miss) - (miss @ s) * np.outer(y, y)
    return S if np.isfinite(S).all() else np.zeros_like(S)


def with_curvature(model: LinearModel, S: Array) -> LinearModel:
    """The model with the Hessian R'R + S, and the same gradient."""
    inverse = model.R_inverse
    assert inverse is not None
    curvature = inverse.T @ S @ inverse
    if not np.isfinite(curvature.sum()):
        return model
    factors, axes = np.linalg.eigh(curvature)
    roots = np.sqrt(np.clip(1 + factors, _FLATTEST, _STEEPEST))
    return model._replace(
        R=roots[:, None] * (axes.T @ model.R), q=(model.q @ axes) / roots, R_inverse=inverse @ axes / roots
    )


def held_to_strides(model: LinearModel, strides: Array | float) -> LinearModel:
    """The model with the curvature that a logarithm brings: in x = log(p), the Hessian gains the gradient on
    its diagonal. Taken as positive, as by Coleman and Li (1996), it lets no such unknown move by more than
    a few strides on its own, however little effect it has, and it vanishes at the minimum.
    """
    roots = np.sqrt(np.abs(model.gradient) / (_MOST_STRIDES * strides))
    if isinstance(model.R, Arrow) or not roots.any():
        return model
    rows = np.diag(roots)[roots > 0]
    return model._replace(R=np.vstack([model.R, rows]), q=np.pad(model.q, (0, len(rows))), R_inverse=None)
