"""95% intervals hold the truth about 95% of the time. `benchmarks/run.py statistics` has more trials."""

import math

import pytest
from interval_coverage import CASES, covered

TRIALS = 50


@pytest.mark.parametrize("name", CASES)
def test_intervals_hold_the_truth(name):
    shares = covered(CASES[name], TRIALS)
    least = 0.95 - 3 * math.sqrt(0.95 * 0.05 / TRIALS)
    assert min(shares["parameter"], shares["half-life"]) > least
    # There are thirty new readings in each trial, so an interval that is too wide shows here as well.
    assert shares["new reading"] == pytest.approx(0.95, abs=0.03)
