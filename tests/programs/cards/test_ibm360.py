import operator
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qlest.programs.cards.ibm360 import Single, cut, singles

magnitudes = st.floats(1e-20, 1e20)
numbers = st.builds(operator.mul, magnitudes, st.sampled_from([-1, 1])).map(cut)


def last_digit(value):
    """One unit in the sixth hexadecimal digit."""
    power = Fraction(1, 16**70)
    while power <= abs(value):
        power *= 16
    return power / 16**6


def truncated(value, unit=None):
    unit = unit or last_digit(value)
    return int(value / unit) * unit


def test_a_tenth_has_its_well_known_truncated_form():
    assert cut(0.1) == 0x199999 / 16**6
    assert cut(-0.1) == -cut(0.1)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(numbers, numbers)
def test_products_and_quotients_are_the_exact_ones_cut(a, b):
    for operation in operator.mul, operator.truediv:
        assert float(operation(Single(a), Single(b))) == truncated(operation(Fraction(a), Fraction(b)))


@settings(max_examples=100, derandomize=True, deadline=None)
@given(numbers, st.floats(-300, 300))
def test_sums_keep_one_guard_digit(a, ratio):
    b = cut(a * ratio)
    guard = last_digit(max(abs(a), abs(b))) / 16
    expected = truncated(truncated(Fraction(a), guard) + truncated(Fraction(b), guard))
    assert float(Single(a) + Single(b)) == float(Single(a) - -b) == expected


def test_a_term_beyond_the_guard_digit_is_lost_not_borrowed_from():
    assert float(1 - Single(16.0**-6)) == 1 - 16.0**-6
    assert float(1 - Single(16.0**-7)) == 1


def test_matrix_products_add_from_left_to_right():
    ones = singles([1, 1, 1])
    assert float(singles([1, 1e-9, -1]) @ ones) == 0
    assert float(singles([1, -1, 1e-9]) @ ones) == cut(1e-9)


def test_the_range_is_the_machines():
    assert float(Single(1e-50) * 1e-50) == 0
    with pytest.raises(OverflowError):
        Single(1e50) * 1e50
