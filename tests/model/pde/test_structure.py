"""What formulas do at an edge, against their series."""

import math

import pytest

from qlest.errors import Place
from qlest.formula.names import as_symbols, read_formula
from qlest.formula.parser import Source
from qlest.formula.tree import substitute
from qlest.model.pde.structure import is_undefined_at, leading_term, support, widest_parts, written_sign


def formula(text):
    return read_formula(Source(text, Place("test")), as_symbols("x", "u", "p"))


@pytest.mark.parametrize(
    ("text", "end", "power", "factor"),
    [
        ("exp(-5000/u)", 0, 0, 1),
        ("1e-200*u*1e-200", 0, 0, math.ulp(0)),
        ("exp(-5000/(300 + x) - 900)", 0, 0, 1),
        ("3*x^2*u + x^3", 0, 2, 3),
        ("(1 - x^2)*u", 1, 1, 2),
        ("u*x - u", 1, 1, -1),
        ("cos(pi*x)/sin(pi*x)", 1, -1, -1 / math.pi),
        ("1 - cos(x)", 0, 2, 0.5),
        ("sqrt(4*x)", 0, 0.5, 2),
        ("log(1 + x*u)", 0, 1, 1),
        ("exp(-1/x)", 0, math.inf, 1),
        ("if(x > 0, 2, 0)", 0, 0, 2),
        ("if(x < 0.5, u, 0)", 1, math.inf, 0),
        ("if(u > 1, x, x^2)", 0, 1, 1),
        ("max(x - 0.5, 0)", 0, math.inf, 0),
    ],
)
def test_leading_terms(text, end, power, factor):
    term = leading_term(formula(text), "x", (0, 1), end)
    assert (term.power, term.factor) == pytest.approx((power, factor), abs=0)


def test_a_common_factor_cancels():
    term = leading_term(formula("(2*exp(-9/u)/x + u)/exp(-9/u)"), "x", (0, 1), 0)
    assert term == (-1, 2, {})


@pytest.mark.parametrize(
    ("text", "undefined"),
    [
        ("u/x + p", True),
        ("x*(u/x)", True),
        ("u*sin(x)/x", True),
        ("u*log(x)", True),
        ("log(u - 5)", False),
        ("u*exp(-1/x)", False),
        ("if(x > 0, u/x, u)", False),
    ],
)
def test_what_is_undefined_on_an_axis(text, undefined):
    assert is_undefined_at(formula(text), "x", 0.0) == undefined


def test_signs_supports_and_parts():
    assert [written_sign(formula(text)) for text in ("-2*u/(1 - p)", "-u/(-3)")] == [-1, 1]
    held = support(formula("if(x < 1, exp(-900/u), 0)*(x + 1) - (x - 2)*u"), ["x"])
    assert [substitute([held], {"x": x})[0].value == 0 for x in (0, 2, 3)] == [False, True, False]
    assert widest_parts([formula("u*exp(-x^2) + 2*p")], ["x"]) == [formula("exp(-x^2)")]
