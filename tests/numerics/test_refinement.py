import numpy as np
import pytest

from qlest.errors import SolverError
from qlest.numerics.refinement import UnsettledError, refine, richardson


def ladder(values, tolerance, **options):
    rest = iter(values[1:])

    def finer(estimate):
        value = next(rest, None)
        if isinstance(value, Exception):
            raise value
        return None if value is None else [*estimate.levels, value]

    return refine(values[:1], finer, lambda a, b: np.abs(a - b), tolerance, 16, **options)


@pytest.mark.parametrize("order", [0.3, 0.5, 1, 2, 4])
def test_the_estimate_bounds_the_error_at_any_order(order):
    found = ladder([1 + 2.0 ** (-order * level) for level in range(60)], 1e-3)
    assert found.levels[-1] - 1 <= found.error <= 1e-3


def test_levels_that_agree_by_chance_do_not_pass():
    settling = [-31 - 4.0**-level for level in range(12)]
    for first in [1.5, 1.5], [9.0, 1.5, 1.5]:
        assert ladder([*first, *settling], 1e-3).levels[-1] == pytest.approx(-31, abs=1e-3)


def test_two_levels_pass_only_if_their_own_estimates_agree():
    assert len(ladder([1.0, 1.0], 1e-3, own_error=lambda level: 1e-5).levels) == 2
    with pytest.raises(UnsettledError):
        ladder([1.0, 1.0], 1e-3, own_error=lambda level: 0.1)


def test_a_level_with_no_value_never_passes():
    with pytest.raises(UnsettledError):
        ladder([1.0, 1.0, np.nan], 1e-3)


def test_an_acceptable_error_will_do_only_when_no_better_can_be_had():
    values = [1.0, 1.001, 1.0011]
    assert ladder([*values, SolverError("no room")], 1e-9, acceptable=1e-3).levels[-1] == 1.0011
    assert ladder([*values, 1.0012, *[1.0012] * 5], 1e-9, acceptable=1e-3).error > 1e-9
    with pytest.raises(SolverError, match="no room"):
        ladder([*values, SolverError("no room")], 1e-9, acceptable=1e-6)


def test_richardson_removes_the_leading_term():
    assert richardson(np.array(2 + 0.4), np.array(2 + 0.1)) == pytest.approx(2)
