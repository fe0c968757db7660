import numpy as np
import pytest
from support import measured_order

from qlest.numerics.banded import Pencil
from qlest.numerics.radau import Radau, StalledError
from qlest.solvers.pde.scale import FieldScale


class Scalar:
    """F(t, y, y') for one unknown, three times over, since a band needs three rows."""

    fields = 1

    def __init__(self, residual, by_value):
        self._residual, self._by_value = residual, by_value

    def residual(self, t, y, rate):
        return self._residual(t[:, None, None], y, rate)

    def linearised(self, t, y, rate):
        diagonal = np.array([0.0, 1.0, 0.0])
        return Pencil(self._by_value(t, y)[:, None] * diagonal, np.tile(diagonal, (3, 1)), 1)


def march(system, end, tolerance):
    stepper = Radau(system, FieldScale(np.ones(3), tolerance, np.zeros(1)), end / 8)
    return stepper, list(stepper.steps(0.0, np.ones(3), end, np.array([end])))


def test_the_error_falls_with_the_fifth_power_of_the_number_of_steps():
    system = Scalar(lambda t, y, rate: rate + t * y * y, lambda t, y: 2 * t * y)
    runs = [march(system, 4.0, tolerance) for tolerance in (1e-4, 1e-5, 1e-6)]
    errors = [max(abs(s.y[0, 0] - 2 / (2 + s.t**2)) for s in steps) for _, steps in runs]
    assert measured_order([1 / len(steps) for _, steps in runs], errors) > 4.7
    assert errors[0] < 1e-4


def test_a_stiff_unknown_that_follows_its_forcing_is_right_between_the_steps():
    system = Scalar(lambda t, y, rate: rate + 1e9 * (y - np.cos(t)), lambda t, y: 1e9 + 0 * y)
    for step in march(system, 30.0, 1e-4)[1]:
        middle = np.array([0.4 * step.end + 0.6 * step.t])
        assert step.at(middle)[0][0, 0, 0] == pytest.approx(np.cos(middle[0]), abs=3e-4)


def test_a_pole_stalls_it():
    with pytest.raises(StalledError) as caught, np.errstate(all="ignore"):
        march(Scalar(lambda t, y, rate: rate - y * y, lambda t, y: -2 * y), 2.0, 1e-4)
    assert caught.value.t == pytest.approx(1, abs=1e-4)
