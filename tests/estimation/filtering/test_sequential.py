import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qlest.estimation.filtering.sequential import updates


@given(st.integers(0, 1000), st.integers(1, 4))
def test_each_update_is_the_least_squares_solution_so_far(seed, n):
    rng = np.random.default_rng(seed)
    A, b, counts = rng.normal(size=(9, n)) * 10 ** rng.uniform(-3, 3, n), rng.normal(size=9), [0, 2, 3, 9]
    for count, u, root, cost in zip(counts, *updates(A, b, np.array(counts)), strict=True):
        stacked, right = np.vstack([np.eye(n), A[:count]]), np.append(np.zeros(n), b[:count])
        inverse = np.linalg.pinv(stacked)
        assert u == pytest.approx(inverse @ right, abs=1e-8)
        assert root @ root.T == pytest.approx(inverse @ inverse.T, abs=1e-8)
        assert cost == pytest.approx(np.sum((stacked @ u - right) ** 2), abs=1e-8)


@pytest.mark.parametrize("size", [1e9, np.nan])
def test_rows_that_would_swamp_what_was_known_are_declined(size):
    assert updates(np.full((1, 2), size), np.ones(1), np.array([1])) is None
