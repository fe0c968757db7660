from pathlib import Path

import pytest

# y(2) = exp(-2*K) in both.
QUICK = "program: de1\nzones: 2\ninitial: 1\ntolerances: 1e-6\nconstants: {K: 1}\nderivatives: -K*y1\n"
FORCED = """\
program: ivp
domain: {t: [0, 2]}
equations: y' = -K*y*P(t)
conditions: y(0) = 1
constants: {K: 1}
inputs: {P: rain.csv}
"""
# Minutes of work, unless `constants.end` is set lower.
SLOW = """\
program: ivp
domain: {t: [0, end]}
equations: y'' = -y
conditions: [y(0) = 1, y'(0) = 0]
constants: {end: 3000}
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A user's folder, as the current one."""
    monkeypatch.chdir(tmp_path)
    Path("decks/wet").mkdir(parents=True)
    Path("decks/quick.yaml").write_text(QUICK)
    Path("decks/wet/forced.yaml").write_text(FORCED)
    Path("decks/wet/rain.csv").write_text("t,P\n0,1\n2,1\n")
    Path("slow.yaml").write_text(SLOW + "sections:\n" + "- {}\n" * 1000)
    return tmp_path
