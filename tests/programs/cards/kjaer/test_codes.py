"""Kjær's seventeen operation codes."""

import math

import pytest

from qlest.errors import DeckError, Place
from qlest.formula.compiler import for_point
from qlest.formula.tree import number, symbol
from qlest.programs.cards.kjaer.codes import Instruction, describe, from_codes, operations

PLACE = Place("deck.yaml", 3)
X, K, Y = 0.7, [2.5, 0.0, -1.0, 355.0], 1.3


def value(terms):
    expr = from_codes(operations(terms, PLACE), symbol("x"), list(map(number, K)), [symbol("y")], PLACE)
    return for_point([expr], "x", "y")(X, Y)[0]


EACH_CODE = {
    1: ([7, 9, 1, 1], X + Y),
    2: ([7, 9, 1, 2], X - Y),
    3: ([7, 9, 1, 3], X * Y),
    4: ([7, 9, 1, 4], X / Y),
    5: ([7, 9, 1, 5], X**Y),
    6: ([6], 1),
    7: ([7], X),
    8: ([8, 1], 2.5),
    9: ([9, 1], Y),
    10: ([7, 10], -X),
    11: ([7, 11], 1 / X),
    12: ([7, 12], math.sqrt(X)),
    13: ([7, 13], math.sin(X)),
    14: ([7, 14], math.cos(X)),
    15: ([7, 15], math.atan(X)),
    16: ([7, 16], math.log(X)),
    17: ([7, 17], math.exp(X)),
}


@pytest.mark.parametrize("code", range(1, 18))
def test_each_code(code):
    terms, expected = EACH_CODE[code]
    assert value(terms) == pytest.approx(expected, rel=1e-15)
    assert describe(operations(terms, PLACE)[-1], "k", "y").startswith(f"{code:2d}: ")


@pytest.mark.parametrize(
    "terms",
    [[7, 8, 2, 4], [8, 2, 11], [8, 3, 12], [8, 2, 16], [8, 3, 6, 5], [8, 4, 17]],
    ids=["x/0", "1/0", "sqrt(-1)", "ln 0", "(-1)^1", "exp(355)"],
)
def test_where_the_original_failed_no_later_step_hides_it(terms):
    for program in terms, [*terms, 8, 2, 3], [6, *terms, 5], [*terms, 8, 2, 5], [*terms, 11]:
        assert math.isnan(value(program))


@pytest.mark.parametrize(
    ("terms", "said"),
    [
        ([18], "no operation code 18"),
        ([7, 8], "ends in code 8"),
        ([8, 5], "fetches constant 5, but the section has 4"),
        ([9, 0], "fetches variable 0"),
        ([7, 1], "needs 2 operands"),
        ([7, 7], "leave 2 values"),
        ([], "leave 0 values"),
        ([6] * 11 + [1] * 10, "overfills the stack"),
    ],
)
def test_a_bad_list_is_refused(terms, said):
    with pytest.raises(DeckError, match=said) as caught:
        value(terms)
    assert caught.value.line == 3


def test_the_echo_names_what_is_fetched():
    assert describe(Instruction(9, 2), "k", "y").split() == ["9:", "Fetch", "y[n]", "n", ":=", "2"]
