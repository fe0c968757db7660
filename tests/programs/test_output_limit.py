"""A small deck cannot ask for results without end."""

import pytest
from support import run

from qlest.errors import DeckError
from qlest.programs import output_limit, runner

DECAY = {"program": "ivp", "domain": {"t": [0, 1]}, "equations": "y' = -y", "conditions": "y(0) = 1"}


@pytest.mark.parametrize(
    "keys",
    [
        {"output": {"t": {"count": 1_000_000}}, "sections": [{}] * 1000},
        {"output": {"t": {"step": "h"}}, "constants": {"h": 1e-6}, "sections": [{}] * 1000},
        {"output": {"t": {"count": 2_000_000}}, "equations": ["y' = -y", *(f"q{i} = y" for i in range(40))]},
    ],
)
def test_too_much_output_is_refused_before_anything_is_solved(keys, monkeypatch):
    monkeypatch.setattr(runner, "_solve", None)
    with pytest.raises(DeckError, match="limit of 50000000 values"):
        run(DECAY | keys)


def test_output_that_cannot_be_foreseen_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr(output_limit, "MAX_VALUES", 50)
    assert len(run(DECAY | {"sections": [{}] * 2}).result.sections) == 2
    with pytest.raises(DeckError, match="limit of 50 values"):
        run(DECAY | {"sections": [{}] * 3})
