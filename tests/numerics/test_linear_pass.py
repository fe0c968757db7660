import numpy as np
import pytest
from support import measured_order

from qlest.numerics import linear_pass as module
from qlest.numerics.linear_pass import AtNodes, linear_pass
from qlest.numerics.radau import NODES


def error(intervals):
    """x' = -2 t x + t, so that x = 1/2 + exp(-t^2)/2, and z' = x' + x - z; both are doubled at t = 1."""
    h = np.full(intervals, 2 / intervals)
    t = h[:, None] * (np.arange(intervals)[:, None] + NODES)
    J = AtNodes(np.r_[0, 1, 1], np.r_[0, 0, 1], np.array([-2 * t, 1 - 2 * t, -1 + 0 * t]))
    F = AtNodes(np.r_[0, 1], np.r_[0, 0], np.array([t, t]))
    found = linear_pass(h, J, F, np.ones((2, 1)), np.r_[intervals], {intervals // 2: lambda S: 2 * S})
    return np.abs(found - (0.5 + (0.5 + np.exp(-1)) * np.exp(-3))).max()


@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_order_is_five_across_a_jump(is_sparse, monkeypatch):
    monkeypatch.setattr(module, "_is_sparse_faster", lambda *_: is_sparse)
    counts = [16, 32, 64]
    assert measured_order([1 / n for n in counts], [error(n) for n in counts]) == pytest.approx(5, abs=0.2)
