"""Compiled formulas and their derivatives, against Python's own arithmetic and against differences."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qlest.errors import DeckError, Place
from qlest.formula import compiler
from qlest.formula.compiler import for_arrays, for_point
from qlest.formula.derivative import derivative, directional, jacobian, sparse_jacobian
from qlest.formula.functions import FUNCTIONS, Lookup
from qlest.formula.names import as_symbols, read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import ONE, ZERO, simplified, symbol


def formula(text, names="xy"):
    return read_formula(Source(text, Place("deck.yaml", 1)), as_symbols(*names))


def at(expr, x, y=0.0):
    return for_point([expr], "x", "y")(x, y)[0]


# Smooth and bounded everywhere, and valid Python too.
FORMS = [
    "({} + {})",
    "({} - {})",
    "{}*{}",
    "{}/(2 + cos({}))",
    "-({})**2*tanh({})",
    "(2 + sin({}))**atan({})",
]
formulas = st.recursive(
    st.sampled_from(["x", "y", "0", "1", "0.7", "(-1)"]),
    lambda part: st.builds(str.format, st.sampled_from(FORMS), part, part),
    max_leaves=8,
)
points = st.floats(-1.5, 1.5)


@given(formulas, points, points)
def test_both_compilers_agree_with_python(text, x, y):
    expected = pytest.approx(eval(text, vars(math) | {"x": x, "y": y}), rel=1e-11, abs=1e-11)
    assert at(formula(text), x, y) == expected
    assert for_arrays([formula(text)], "x", "y")(np.full(3, x), y)[0, 2] == expected


@given(formulas, points, points)
def test_derivatives_of_any_formula_match_differences(text, x, y):
    expr, h = formula(text), 1e-6
    by_x, by_y = (at(entry, x, y) for entry in jacobian([expr], "xy")[0])
    assert by_x == pytest.approx((at(expr, x + h, y) - at(expr, x - h, y)) / (2 * h), rel=1e-5, abs=1e-7)
    assert by_y == pytest.approx((at(expr, x, y + h) - at(expr, x, y - h)) / (2 * h), rel=1e-5, abs=1e-7)
    along = directional([expr], {"x": ONE, "y": symbol("x")})[0]
    assert at(along, x, y) == pytest.approx(by_x + x * by_y, rel=1e-9, abs=1e-9)


CALLS = [f"{name}(x^2{', 1 - x' * (function.arity - 1)})" for name, function in FUNCTIONS.items()]
CALLS[CALLS.index("factorial(x^2)")] = "x*factorial(floor(5*x + 0.2))"  # it takes whole numbers only


@pytest.mark.parametrize("text", [*CALLS, "x^x", "2^x", "x^-1.5", "x^0.3", "if(x < 0.5, x^2, 1/x)"])
@pytest.mark.parametrize("x", [0.3, 0.8])
def test_each_functions_derivative_matches_differences(text, x):
    expr = formula(text)
    slope = (at(expr, x + 1e-6) - at(expr, x - 1e-6)) / 2e-6
    assert at(derivative(expr, "x"), x) == pytest.approx(slope, rel=1e-7)
    assert for_arrays([expr], "x")(np.array([x]))[0, 0] == pytest.approx(at(expr, x), rel=1e-14)


@pytest.mark.parametrize("text", ["x^y", "sqrt(y*x)", "(y*x)^0.3"])
def test_a_power_of_zero_has_no_slope_by_its_parameter(text):
    assert at(derivative(formula(text), "y"), 0.0, 0.5) == 0


def test_a_sparse_jacobian_holds_only_what_is_not_zero():
    assert sparse_jacobian([formula("x*y"), formula("y"), ZERO], "xy") == {
        (0, 0): symbol("y"),
        (0, 1): symbol("x"),
        (1, 1): ONE,
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/(x + 1)", math.inf),
        ("1/0 + x", math.inf),
        ("exp(-1000*x)", math.inf),
        ("sqrt(x)", math.nan),
        ("x^0.5", math.nan),
        ("max(0, log(x))", math.nan),
        ("min(log(x), 0)", math.nan),
        ("if(x > 0, sqrt(x) + 1/sqrt(x), 3)", 3),
    ],
)
def test_undefined_arithmetic_neither_raises_nor_hides(text, expected):
    np.testing.assert_equal(at(formula(text), -1.0), expected)
    np.testing.assert_equal(for_arrays([formula(text)], "x")(np.array([-1.0]))[0, 0], expected)


def test_a_table_is_linear_inside_level_outside_and_jumps_at_a_repeated_point():
    table = simplified("lookup", symbol("x"), value=Lookup("P", (0, 1, 1, 3), (0, 2, 5, 4)))
    x, expected = [-1, 0.25, 1, 2, 9], [0, 0.5, 5, 4.5, 4]
    assert [at(table, point) for point in x] == expected
    assert for_arrays([table, derivative(table, "x")], "x")(np.array(x)).tolist() == [
        expected,
        [0, 2, -0.5, -0.5, 0],
    ]


def test_a_sum_of_thousands_of_terms_compiles():
    expr = formula("+".join(f"{i}*x^2" for i in range(3000)))
    assert at(derivative(expr, "x"), 1.0) == 2999 * 3000


def test_the_generated_source_holds_none_of_the_users_text(monkeypatch):
    seen = []
    monkeypatch.setattr(
        compiler, "compile", lambda *args: seen.append(args[0]) or compile(*args), raising=False
    )
    names = ["__import__", "quit"]
    table = simplified("lookup", symbol("quit"), value=Lookup("feed_rate", (0, 9), (0, 9)))
    expr = formula("__import__*quit", names) + table
    assert for_point([expr], names)([2, 3]) == [9]
    assert for_arrays([expr], names)(np.array([2, 3])).tolist() == [9]
    assert len(seen) == 2
    assert not any(name in text for name in (*names, "feed_rate") for text in seen)


@pytest.mark.parametrize(
    "text", ["open('made', 'w')", "x.real", "x; y", "[x for x in y]", "lambda: x", "exit()"]
)
def test_python_is_not_a_formula(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(DeckError):
        formula(text)
    assert not list(tmp_path.iterdir())
