import numpy as np
import pytest
from support import measured_order

from qlest.programs.cards.hwang.imbedding import estimate


def level(grid, z, q, substeps=1):
    """An unknown constant, from a start of 0."""
    return estimate(lambda e: [0.0, 0.0], grid, z[:, None], np.zeros(1), np.array([[q]]), substeps)


def test_a_level_is_the_mean_of_start_and_record_to_fourth_order():
    grid, substeps = np.array([0.0, 1, 2]), np.array([16, 32, 64])
    tracks = [level(grid, np.array([3.0, 5, 99]), 2.0, n) for n in substeps]
    errors = [abs(track.e[-1, 0] - (3 + 5) / (1 / 2 + 2)) for track in tracks]
    assert measured_order(1 / substeps, errors) == pytest.approx(4, abs=0.3)
    assert tracks[-1].q[:, 0, 0] == pytest.approx(1 / (1 / 2 + grid))


def test_nothing_is_learned_where_nothing_is_measured():
    track = level(np.arange(3.0), np.full(3, np.nan), 2.0)
    assert (track.e[-1, 0], track.q[-1, 0, 0]) == (0, 2)


def test_the_track_stops_where_the_step_is_unstable():
    assert len(level(np.arange(5.0), np.ones(5), 10.0).e) == 1
