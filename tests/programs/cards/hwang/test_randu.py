import pytest

from qlest.programs.cards.hwang.randu import deviates


@pytest.mark.parametrize(
    ("seed", "single", "clean", "sigma", "printed"),
    [
        (53471, False, 7.0, 0.35, 7.0020),  # the first row of Hwang's Table 13
        (31353, False, 5.7, 0.25, 5.8369),
        (53471, True, 7.0, 0.35, 6.6533),  # and of Table 5
        (31353, True, 5.7, 0.25, 5.8645),
    ],
)
def test_the_first_deviate_is_the_printed_one(seed, single, clean, sigma, printed):
    assert clean + sigma * deviates(seed, 1, single)[0] == pytest.approx(printed, abs=5e-5)


def test_deviates_have_zero_mean_and_unit_variance():
    sample = deviates(53471, 5000)
    assert abs(sample.mean()) < 0.05
    assert sample.std() == pytest.approx(1, abs=0.03)
