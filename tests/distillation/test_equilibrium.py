"""Activity models, bubble and dew points, and enthalpies, against thermodynamic identities."""

import numpy as np
import pytest

from qlest.distillation.activity import Margules, Nrtl, Uniquac, VanLaar, Wilson
from qlest.distillation.enthalpy import Enthalpy
from qlest.distillation.equilibrium import GAS_CONSTANT, Raoult, dew_liquid, splits

RANDOM = np.random.default_rng(7)
OFF_DIAGONAL = 1 - np.eye(4)
MODELS = {
    "margules": (Margules(1.2, 0.7), 2),
    "van Laar": (VanLaar(1.6798, 0.9227), 2),
    "wilson": (Wilson(RANDOM.uniform(0.2, 1.2, (4, 4)) ** OFF_DIAGONAL, 50 * OFF_DIAGONAL), 4),
    "nrtl": (Nrtl(RANDOM.uniform(-0.3, 0.8, (4, 4)) * OFF_DIAGONAL, np.array(0.3), 40 * OFF_DIAGONAL), 4),
    "uniquac": (Uniquac(*RANDOM.uniform(1, 2, (2, 4)), Wilson(0.9**OFF_DIAGONAL, -20 * OFF_DIAGONAL)), 4),
}
# Ethanol, water, benzene and heptane, as log10(P/Pa) against T/K.
ANTOINE = np.array(
    [
        [10.33675, 1648.22, -42.232],
        [10.11564, 1687.537, -42.98],
        [8.98523, 1184.24, -55.578],
        [9.02023, 1263.909, -56.718],
    ]
)
each_model = pytest.mark.parametrize(("activity", "count"), MODELS.values(), ids=MODELS)


def mixture(activity, count):
    a, b, c = ANTOINE[:count].T
    return Raoult(a * np.log(10), b * np.log(10), c, activity)


def liquids(count, how_many=20):
    return np.random.default_rng(count).dirichlet(np.ones(count), how_many)


@each_model
def test_gibbs_duhem(activity, count):
    x, temperature = liquids(count), np.full(20, 350.0)
    move = 1e-6 * (x[::-1] - x)
    slopes = (activity(x + move, temperature) - activity(x - move, temperature)) / 2e-6
    assert np.abs(slopes).max() > 0.1
    assert np.abs((x * slopes).sum(axis=1)).max() < 1e-7


@each_model
def test_a_pure_liquid_is_ideal(activity, count):
    assert np.diag(activity(np.eye(count), np.full(count, 350.0))) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(
    ("activity", "gamma"),
    [
        (Wilson(np.array([[1, 0.154], [0.888, 1]])), [1.8814926, 1.1655775]),
        (Nrtl(np.array([[0, -0.178], [1.963, 0]]), np.array(0.2974)), [1.9363184, 1.153761]),
    ],
)
def test_ethanol_and_water_agree_with_the_thermo_library(activity, gamma):
    assert np.exp(activity(np.array([0.252, 0.748]), np.array(343.15))) == pytest.approx(gamma, abs=1e-6)


@each_model
def test_a_bubble_point_has_the_stated_pressure(activity, count):
    x = liquids(count)
    temperature = mixture(activity, count).bubble(x, 2e5).temperature
    a, b, c = ANTOINE[:count].T
    partial = x * np.exp(activity(x, temperature)) * 10 ** (a - b / (temperature[:, None] + c))
    assert partial.sum(axis=1) == pytest.approx(2e5, rel=1e-12)


@each_model
def test_the_dew_point_undoes_the_bubble_point(activity, count):
    equilibrium = mixture(activity, count)
    for x in liquids(count, 4):
        y = equilibrium.bubble(x, 1e5).k_values * x
        assert dew_liquid(equilibrium, y, 1e5) == pytest.approx(x, abs=1e-8)


@each_model
def test_partial_enthalpies_are_the_slopes_of_a_boiling_liquid(activity, count):
    equilibrium = mixture(activity, count)
    enthalpy = Enthalpy(equilibrium, GAS_CONSTANT * np.outer([4, 0.01], np.arange(1, count + 1)))

    def total(moles):
        x = moles / moles.sum(axis=-1, keepdims=True)
        return moles.sum(axis=-1) * enthalpy.liquid(x, equilibrium.bubble(x, 1e5).temperature, 1e5)

    x, move = liquids(count)[0], 1e-6 * np.eye(count)
    partial = enthalpy.at(x, equilibrium.bubble(x, 1e5), 1e5).partial
    assert partial == pytest.approx((total(x + move) - total(x - move)) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(("a", "expected"), [(1.98, False), (2.02, True)])
def test_a_symmetric_margules_liquid_splits_above_two(a, expected):
    assert splits(mixture(Margules(a, a), 2), np.array([[0.5, 0.5]]), 1e5) == expected
