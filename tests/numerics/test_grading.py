import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qlest.numerics.grading import graded


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(0.01, 0.99), st.floats(0, 1), st.floats(0, 6))
def test_levels_are_nested_smooth_and_exact_for_a_cubic_in_each_piece(joint, peak, decades):
    x = np.linspace(0, 1, 1001)
    density = 10**decades * np.exp(-np.abs(x - peak) * 10**decades)
    grading = graded(x, density, np.array([0, joint, 1]), 30)
    coarse, fine = grading.mesh(0), grading.mesh(1)
    assert fine.x[::2] == pytest.approx(coarse.x, abs=1e-12)
    assert fine.x[fine.joints].tolist() == [0, joint, 1]
    assert np.abs(np.diff(np.log(np.diff(fine.x)))).max() < 0.5
    nodes, (values, slopes) = coarse.stencils(x)
    kinked = np.abs(coarse.x - joint) + coarse.x**3
    assert (values * kinked[nodes]).sum(axis=1) == pytest.approx(np.abs(x - joint) + x**3, abs=1e-9)
    assert (slopes * kinked[nodes]).sum(axis=1) == pytest.approx(
        np.where(x < joint, -1, 1) + 3 * x**2, abs=1e-7
    )
