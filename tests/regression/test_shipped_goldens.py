"""Every shipped golden guards its deck: it passes as it is, and fails with one value spoilt."""

import random
import re
from decimal import Decimal

import pytest
from support import DECKS, GOLDEN, run

from qlest.regression.compare import compare
from qlest.regression.golden import read_golden, record
from qlest.regression.outline import blocks
from qlest.regression.values import allowed

NAMES = sorted(path.relative_to(DECKS).with_suffix("").as_posix() for path in DECKS.rglob("*.yaml"))


def test_decks_and_goldens_pair_off():
    goldens = [path.relative_to(GOLDEN).with_suffix("").as_posix() for path in GOLDEN.rglob("*.txt")]
    assert sorted(goldens) == NAMES


def results(golden):
    """The line and the place of each number that is compared and is not an echo of the deck."""
    for line in golden.lines:
        for place, field in enumerate(line.fields):
            if field.value is not None and "echo" not in field.tolerance.text:
                yield line, place


def spoilt(field):
    """Moved by a little over twice its tolerance, which must show either way."""
    allowance = allowed(field, field._replace(value=Decimal(0)))
    share = field.tolerance.relative + Decimal(field.within.relative if field.within else 0)
    step = (2 * allowance / max(1 - share, Decimal("0.1")) // field.last_place + 1) * field.last_place
    return field._replace(value=field.value + step)


@pytest.mark.parametrize("name", NAMES)
def test_spoiling_a_value_fails_the_check(name):
    text = (GOLDEN / f"{name}.txt").read_text(encoding="utf-8")
    assert re.match("# (source|recorded):", text)
    golden, report = read_golden(text, name), run(DECKS / f"{name}.yaml").report()
    assert compare(golden, report).differences == []
    if not golden.is_source and golden.format == 1:  # which holds the path too
        golden = read_golden(record(report), name)
        assert compare(golden, report).differences == []
    prose = {line for block in blocks(golden.lines) if block.kind for line in (block.heading, *block.body)}
    places = [place for place in results(golden) if golden.is_source or place[0] not in prose]
    for line, place in random.Random(name).choice(places), places[-1]:
        sound = line.fields
        line.replace([*sound[:place], spoilt(sound[place]), *sound[place + 1 :]])
        assert compare(golden, report).differences, line.text
        line.replace(sound)
