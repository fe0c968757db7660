import math
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qlest.errors import DeckError, Place
from qlest.formula.names import as_symbols, read_constants, read_formula, read_number
from qlest.formula.parser import MAX_LENGTH, MAX_NESTING, Source, parse, parse_condition, parse_equation
from qlest.formula.tree import symbols, walk


def source(text):
    return Source(text, Place("deck.yaml", 7))


def value(text, constants=None):
    return read_number(source(text), constants or {})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3", 7),
        ("8 - 3 - 2", 3),
        ("8/4/2", 1),
        ("2^3^2", 512),
        ("2**3**2", 512),
        ("-3^2", -9),
        ("2^-1", 0.5),
        ("2*-3", -6),
        ("--2", 2),
        ("1e-6", 1e-6),
        ("1.0D-6", 1e-6),
        ("-.5", -0.5),
        ("010 + 08", 18),
        ("3² − 2×4 + 10⁻¹", 1.1),
        ("cos(pi) + cos(π)", -2),
        ("ln(exp(2)) + log(1) + log10(1000)", 5),
        ("min(3, 1, 2) + max(3, 1, 7)", 8),
        ("erf(0.3) + erfc(0.3)", 1),
        ("abs(-2)*sign(-7) + sign(0)", -2),
        ("if(1 < 2 and 3 < 2, 1, 2)", 2),
        ("if(1 < 2 or 1 < 2 and 3 < 2, 1, 2)", 1),
        ("if(not (1 < 2 or 3 < 2), 1, 2)", 2),
        ("if(1 < 3 < 2, 1, 2)", 2),
        ("if(2 = 2, 1, 1/0)", 1),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    "name", ["lambda", "gamma", "E", "I", "α", "NO", "on", "e", "pi", "exp", "__class__"]
)
def test_any_declared_name_is_a_name(name):
    assert value(f"2*{name}", {name: 4.0}) == 8


def test_the_micro_sign_is_greek_mu():
    assert value("\u00b5", {"\u03bc": 3.0}) == 3


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("2x", "Write products with `*`"),
        ("kx", "write k*x"),
        ("k(x + 1)", "write k*(...)"),
        ("(x + 1", "ends where `)` should follow"),
        ("x + 1)", "brackets pair up"),
        ("x +", "ends where a number or a name"),
        ("", "ends where"),
        ("0,5", "decimals with a point"),
        ("[x + 1]", "round brackets"),
        ("x % 2", "has no meaning"),
        ("x > 1", "inside if("),
        ("(x > 1)*2", "comparison is used as a number"),
        ("if(x, 1, 2)", "number is used as a condition"),
        ("if(x > 1, 2)", "three arguments"),
        ("sin(x, 1)", "takes 1 argument, not 2"),
        ("sin*x", "is a function"),
        ("sqr(x)", "Did you mean `sqrt`?"),
        ("heaviside(x)", "if(t > 1, 1, 0)"),
        ("e^x", "exp(x)"),
        ("K", "Did you mean `k`?"),
        ("1e999", "too large"),
        pytest.param("(" * (MAX_NESTING + 1) + "x", "nested deeper", id="deep"),
        pytest.param("x+" * MAX_LENGTH, "longer than the limit", id="long"),
    ],
)
def test_mistakes_are_named_with_their_line(text, said):
    with pytest.raises(DeckError) as caught:
        read_formula(source(text), as_symbols("k", "x"))
    assert said in str(caught.value)
    assert (caught.value.file, caught.value.line) == ("deck.yaml", 7)


def test_equations_and_conditions():
    assert [symbols(side) for side in parse_equation(source("a = b = c''"))] == [["a"], ["b"], ["c''"]]
    assert parse_condition(source("y < 0 or y > 1")).op == "or"
    with pytest.raises(DeckError, match="there is no `=`"):
        parse_equation(source("y' + y"))


def test_constants_come_in_any_order_but_not_in_a_circle():
    assert read_constants({"a": source("2*b"), "b": source("pi")}) == {"a": 2 * math.pi, "b": math.pi}
    with pytest.raises(DeckError, match="a needs b needs a"):
        read_constants({"a": source("2*b"), "b": source("a")})
    with pytest.raises(DeckError, match="not finite"):
        read_constants({"a": source("sqrt(-1)")})


def test_equal_parts_are_shared_and_a_long_sum_pickles():
    assert len(walk([parse(source("(x + y)*(x + y)"))])) == 4
    long = parse(source("+".join(f"x{i}" for i in range(3000))))
    assert pickle.loads(pickle.dumps(long)) is long


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_number_is_read_back_exactly(number):
    assert value(repr(number)) == number


PIECES = [*"x1.e+-*/^(),<=' ", "if(", "and", "not", "sin", "min(", "²", "\0", "1e308"]


@given(
    st.binary(max_size=20).map(lambda raw: raw.decode("cp1253", "replace"))
    | st.lists(st.sampled_from(PIECES), max_size=12).map("".join)
)
def test_any_text_is_a_formula_or_a_deck_error(text):
    try:
        assert set(symbols(read_formula(source(text), as_symbols("x")))) <= {"x"}
    except DeckError as error:
        assert error.line == 7
        assert error.remedy
