"""`qlest.solve`, as a program calls it."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import qlest
from qlest.deck import yaml_reader
from qlest.programs.runner import run_deck

EXAMPLES = Path(__file__).parent.parent / "decks" / "examples"


def test_threads_get_the_answers_that_one_thread_gets():
    names = ["oxygen-sag", "robertson", "repeated-doses", "catalyst-pellet", "arrhenius"]

    def answers(name):
        return qlest.solve(EXAMPLES / f"{name}.yaml").sections[0].tables

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)  # so that threads change inside the integrators
    try:
        with ThreadPoolExecutor(6) as pool:
            together = list(pool.map(answers, np.repeat(names, 3)))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_equal(together, [answers(name) for name in names for _ in range(3)])


def test_a_fit_tells_its_progress_and_when_interrupted_its_best_point():
    told = []

    def tell(news):
        told.append(news)
        if news.startswith("step 2,"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match=r"unfinished.*not an estimate.*: a = ") as caught:
        run_deck(yaml_reader.from_file(str(EXAMPLES / "predator-prey.yaml")), tell=tell)
    first, second = (float(news.split()[-1]) for news in told[:2])
    assert second < first
    assert float(str(caught.value).split("sum of squares of ")[1].split(":")[0]) == pytest.approx(
        second, rel=1e-5
    )


def test_the_example_of_the_manual_runs():
    page = (EXAMPLES.parent.parent / "docs" / "python.md").read_text(encoding="utf-8")
    names = {}
    exec(page.split("```python\n")[1].split("```")[0], names)
    assert names["estimates"]["a"] == pytest.approx(2, abs=0.02)
