"""Tidying and printing a formula keep its value."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qlest.deck.yaml_reader import parse_yaml
from qlest.errors import DeckError, Place
from qlest.exchange.algebra import build, literal, number_text, replaced, text, value_of
from qlest.exchange.deck_text import scalar
from qlest.exchange.functions import applied
from qlest.formula.names import as_numbers, read_formula
from qlest.formula.parser import Source, parse
from qlest.formula.tree import node, symbol

VALUES = {"a": 1.3, "b": 0.7, "c": 2.9}
quick = settings(max_examples=200, derandomize=True, deadline=None, database=None)
leaves = st.sampled_from([*map(symbol, VALUES), *map(literal, (1, -1, 2, -0.5))])
trees = st.recursive(
    leaves,
    lambda inner: st.one_of(
        st.builds(node, st.sampled_from("+-*/"), inner, inner),
        st.builds(node, st.just("neg"), inner),
        st.builds(lambda a, b: node("^", a, b), inner, st.sampled_from([literal(2), literal(-1)])),
    ),
    max_leaves=10,
)


def read(formula):
    return read_formula(Source(formula, Place("test")), as_numbers(VALUES)).value


@quick
@given(trees)
def test_the_text_has_the_value_of_the_tree(tree):
    value = value_of(tree, VALUES)
    if abs(value) < 1e6:
        assert read(text(tree)) == pytest.approx(value, abs=1e-9)
        assert read(text(replaced(tree, {}))) == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(
    ("written", "printed"),
    [
        ("((a*b)*(c^2))", "a*b*c^2"),
        ("a + ((-1)*b)*c", "a - b*c"),
        ("a - (b - c) + (a - b)", "a - (b - c) + a - b"),
        ("a/(b*c)*(a/b)", "a/(b*c)*a/b"),
        ("(-a)^(b^c)", "(-a)^(b^c)"),
        ("1*a/1 + 1/3", "a + 1/3"),
        ("if((a < b or b < c) and not (a > 1), a, b)", "if((a < b or b < c) and not (a > 1), a, b)"),
    ],
)
def test_only_needed_brackets_stay(written, printed):
    assert text(replaced(parse(Source(written, Place("test"))), {})) == printed


@quick
@given(st.floats(0, allow_infinity=False))
def test_numbers_keep_every_digit(value):
    assert float(number_text(value)) == value


@quick
@given(st.text(" #:,-[]{}&*!|>'\"%@`\\\n~nul1é.", min_size=1), st.booleans())
def test_any_text_stays_one_value(value, in_brackets):
    line = f"{{key: {scalar(value, True)}}}" if in_brackets else f"key: {scalar(value)}"
    assert parse_yaml(line, "test").entries["key"].node.text == value.replace("\n", " ")


@pytest.mark.parametrize(
    ("name", "args", "value"),
    [
        ("arcsinh", [-0.4], math.asinh(-0.4)),
        ("arccosh", [1.4], math.acosh(1.4)),
        ("arctanh", [0.4], math.atanh(0.4)),
        ("arcsech", [0.4], math.acosh(2.5)),
        ("arccsch", [-0.4], math.asinh(-2.5)),
        ("arccoth", [2.5], math.atanh(0.4)),
        ("arcsec", [2], math.pi / 3),
        ("cot", [0.4], 1 / math.tan(0.4)),
        ("log", [2, 8], 3),
        ("log", [100], 2),
        ("root", [3, 8], 2),
        ("quotient", [-7, 2], -3),
        ("rem", [-7, 2], -1),
        ("factorial", [5], 120),
        ("ceiling", [-1.5], -1),
        ("max", [1, 3, 2], 3),
        ("piecewise", [1, 0, 2, 7, 3], 2),
        ("times", [], 1),
    ],
)
def test_mathml_functions(name, args, value):
    assert read(text(applied(name, [literal(arg) for arg in args]))) == pytest.approx(value)


def test_a_formula_that_doubles_at_each_step_is_refused_quickly():
    tree = symbol("a")
    for _ in range(60):
        tree = build("*", tree, tree)
    with pytest.raises(DeckError, match="longer than the limit"):
        text(tree)
