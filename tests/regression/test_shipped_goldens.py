"""Every shipped golden guards its deck: it passes as it is, and fails with one value spoilt."""

import random
import re

import pytest
from support import DECKS, GOLDEN, run

from qlest.regression.compare import compare
from qlest.regression.golden import Golden, read_golden

NAMES = sorted(path.relative_to(DECKS).with_suffix("").as_posix() for path in DECKS.rglob("*.yaml"))


def test_decks_and_goldens_pair_off():
    goldens = [path.relative_to(GOLDEN).with_suffix("").as_posix() for path in GOLDEN.rglob("*.txt")]
    assert sorted(goldens) == NAMES


def results(golden):
    """(block, line, field, tolerance) of each number that is compared and is not an echo of the deck."""
    for b, block in enumerate(golden.blocks):
        for n, line in enumerate(block):
            numbers = [
                f for f, field in enumerate(line.fields) if field.value is not None or field.text == "*"
            ]
            for column, f in enumerate(numbers):
                tolerance = line.tolerances[min(column, len(line.tolerances) - 1)]
                if line.fields[f].value is not None and "echo" not in tolerance.text:
                    yield b, n, f, tolerance


def spoilt(golden, b, n, f, tolerance):
    """The golden with one value moved by a little over twice its tolerance, which must show either way."""
    line = golden.blocks[b][n]
    field, fields = line.fields[f], list(line.fields)
    step = (
        2 * tolerance.allowed(field) / (1 - tolerance.relative) // field.last_place + 1
    ) * field.last_place
    fields[f] = field._replace(value=field.value + step)
    blocks = [list(block) for block in golden.blocks]
    blocks[b][n] = line._replace(fields=fields)
    return Golden(golden.is_source, blocks)


@pytest.mark.parametrize("name", NAMES)
def test_spoiling_a_value_fails_the_check(name):
    text = (GOLDEN / f"{name}.txt").read_text(encoding="utf-8")
    assert re.match("# (source|recorded):", text)
    golden, report = read_golden(text, name), run(DECKS / f"{name}.yaml").text()
    assert compare(golden, report).differences == []
    places = list(results(golden))
    for place in random.Random(name).choice(places), places[-1]:
        assert compare(spoilt(golden, *place), report).differences, golden.blocks[place[0]][place[1]]
