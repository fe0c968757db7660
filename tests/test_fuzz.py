"""A quick, seeded run of `fuzz.py`: no damaged input ends in a traceback."""

import fuzz
import pytest


@pytest.mark.parametrize("kind", fuzz.READERS)
def test_damaged_input_ends_in_a_result_or_a_message(kind):
    assert {fuzz.attempt(kind, "", seed) for seed in range(150)} == {"accepted", "refused"}
