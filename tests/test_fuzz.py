"""A quick, seeded run of `fuzz.py`: no damaged input ends in a traceback."""

import math

import fuzz
import pytest
from support import solved


@pytest.mark.parametrize("kind", fuzz.READERS)
def test_damaged_input_ends_in_a_result_or_a_message(kind):
    assert {fuzz.attempt(kind, "", seed) for seed in range(150)} == {"accepted", "refused"}


# What longer runs have found.


def test_an_event_a_hair_after_the_start():
    deck = {"program": "ivp", "domain": {"t": [0, 1]}, "equations": "y' = -y", "conditions": "y(0) = 0"}
    section = solved(deck | {"events": {"at": [0, 5e-324], "set": {"y": "y + 1"}}})
    assert section.tables["solution"]["y"][-1] == pytest.approx(2 / math.e)


def test_thin_layers_at_neighbouring_rows_of_an_input():
    rows = [[i / 40, i % 2] for i in range(41)]
    deck = {
        "program": "bvp",
        "domain": {"t": [0, 1]},
        "equations": "1e-7*y' = P(t) - y",
        "conditions": "y(0) = 0",
    }
    section = solved(deck | {"inputs": {"P": {"columns": ["t", "P"], "rows": rows}}, "output": {"t": 0.0125}})
    assert section.tables["solution"]["y"][0] == pytest.approx(0.5 - 40e-7, abs=1e-6)
