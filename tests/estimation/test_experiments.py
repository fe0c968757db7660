"""Experiments that go to the workers give what they give in this process."""

import json

import pytest
from support import cli

from qlest.estimation import experiments

DECK = """
program: fit
domain: {t: [0, 4]}
equations: A' = feed - k*A^n
conditions: [A(0) = 1, steady: {feed: 1}]
constants: {feed: 0}
parameters: {k: 1, n: 1}
experiments:
  - {constants: {feed: 0}, data: {columns: [t, A], rows: [[0, 1.4], [1, 0.8], [4, 0.37]]}}
  - {constants: {feed: 2}, data: {columns: [t, A], rows: [[1, 1.9], [3, 2.01]]}}
  - {constants: {feed: 4}, data: {columns: [t, A], rows: [[0.5, 2.4], [2, 2.82]]}}
"""


@pytest.mark.parametrize("setting", ["iterations=0", "band=true"])
def test_the_report_is_the_same(setting, monkeypatch):
    sent, pickled = [], experiments._pickled
    monkeypatch.setattr(experiments, "_DEAR", -1)
    monkeypatch.setattr(experiments, "_pickled", lambda forwards: sent.append(1) or pickled(forwards))

    def result(jobs):
        return json.loads(
            cli("solve", "-", "--format", "json", "--set", setting, "-j", jobs, stdin=DECK).stdout
        )

    alone = result(1)
    assert alone["sections"][0]["status"] == "ok"
    assert not sent
    assert result(2) == alone
    assert sent
