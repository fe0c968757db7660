import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qlest.numerics.linear import SingularError
from qlest.numerics.sparse import Pattern


@given(st.integers(1, 12), st.integers(0, 40), st.sampled_from([50.0, 50 + 20j]), st.integers(0, 99))
def test_solutions_are_those_of_the_dense_matrix_in_any_units(size, count, shift, seed):
    random = np.random.default_rng(seed)
    (rows, columns), entries = random.integers(size, size=(2, count)), random.standard_normal(count)
    dense, right = shift * np.eye(size), random.standard_normal((3, size))
    np.subtract.at(dense, (rows, columns), entries)
    units = 10.0 ** random.integers(-30, 30, size)
    solve = Pattern(rows, columns, size).factor(entries * units[rows] / units[columns], shift)
    assert solve(right * units) / units == pytest.approx(np.linalg.solve(dense, right.T).T, abs=1e-14)


def test_a_hub_is_eliminated_last_so_that_nothing_fills_in():
    spokes, hub = np.arange(1, 100), np.zeros(99, int)
    assert Pattern(np.r_[spokes, hub], np.r_[hub, spokes], 100).fill < 0.045


def test_a_singular_matrix_is_refused():
    with pytest.raises(SingularError):
        Pattern(np.r_[0], np.r_[0], 2).factor(np.r_[1.0], 1.0)
