from pathlib import Path

import pytest

DECAY = "program: de1\nzones: 1\ninitial: 1\ntolerances: 1e-6\nconstants: {K: 1}\nderivatives: -K*y1\n"


@pytest.fixture
def deck(tmp_path, monkeypatch):
    """decks/decay.yaml, whose y1 ends at exp(-K), in a folder that is now the current one."""
    monkeypatch.chdir(tmp_path)
    Path("decks").mkdir()
    Path("decks/decay.yaml").write_text(DECAY)
    return Path("decks/decay.yaml")
