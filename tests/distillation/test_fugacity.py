"""Equations of state and the flash. Figures marked `thermo` are from Caleb Bell's library, version 0.6.1."""

import numpy as np
import pytest

from qlest.distillation.activity import Wilson
from qlest.distillation.cubic import PENG_ROBINSON, SOAVE, Cubic
from qlest.distillation.enthalpy import Enthalpy
from qlest.distillation.equilibrium import GAS_CONSTANT, Raoult, dew_liquid
from qlest.distillation.flash import flash
from qlest.distillation.fugacity import GammaPhi, PhiPhi

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # a state with no solution is NaN

Z = np.array([0.3, 0.4, 0.3])
KIJ = [[0, 0.001, 0.008], [0.001, 0, 0.027], [0.008, 0.027, 0]]
ETHANE_PROPANE_PENTANE = [305.32, 369.83, 469.7], [48.72e5, 42.48e5, 33.7e5], [0.099, 0.152, 0.252], KIJ
METHANOL_WATER = [512.64, 647.14], [80.97e5, 220.64e5], [0.565, 0.344], np.zeros((2, 2))


def alkanes(form=PENG_ROBINSON):
    return PhiPhi(Cubic(form, *map(np.array, ETHANE_PROPANE_PENTANE)))


def methanol_water():
    a, b, c = np.array([[10.20277, 1580.08, -33.65], [10.11564, 1687.537, -42.98]]).T
    raoult = Raoult(a * np.log(10), b * np.log(10), c, Wilson(np.array([[1, 0.55], [0.89, 1]])))
    return GammaPhi(
        Cubic(PENG_ROBINSON, *map(np.array, METHANOL_WATER)), raoult, np.array([40.73e-6, 18.07e-6])
    )


@pytest.mark.parametrize(
    ("form", "pressure", "share", "thermo"),
    [
        (PENG_ROBINSON, 20e5, 0.0, [316.564244, 0.6170403, -16615.683, -1782.9643]),
        (PENG_ROBINSON, 20e5, 1.0, [373.168519, 0.3, -18955.540, -2247.0635]),
        (PENG_ROBINSON, 50e5, 0.4, [394.016812, 0.3494400, -11441.558, -6389.4543]),  # nearly critical
        (SOAVE, 40e5, 0.0, [363.936272, 0.4818270, -13584.325, -3952.7135]),
    ],
)
def test_one_equation_for_both_phases(form, pressure, share, thermo):
    model = alkanes(form)
    x, (temperature, k_values) = flash(model, Z, pressure, share)
    state = np.array(temperature), np.array(pressure)
    departures = model.liquid_departure(x, *state), model.vapour_departure(k_values * x, *state)
    assert [temperature, k_values[0] * x[0], *departures] == pytest.approx(thermo, rel=1e-5)


def test_an_activity_model_with_a_real_vapour():
    # By fsolve, on the fugacity and activity coefficients of `thermo`.
    temperature, k_values = methanol_water().bubble(np.array([0.3, 0.7]), 10e5)
    assert [temperature, 0.3 * k_values[0]] == pytest.approx([427.42036266, 0.58894964], rel=1e-8)


def test_at_a_low_pressure_the_vapour_is_ideal():
    model, x = methanol_water(), np.array([0.3, 0.7])
    assert model.bubble(x, 10.0).k_values == pytest.approx(model.ideal.bubble(x, 10.0).k_values, rel=1e-4)


def test_there_is_a_bubble_point_up_to_the_critical_pressure_and_none_above():
    temperature = (
        alkanes().bubble(np.tile(Z, (62, 1)), 1e5 * np.r_[np.linspace(1, 52, 60), 60, 90]).temperature
    )
    assert (np.diff(temperature[:60]) > 0).all()
    assert np.isnan(temperature[60:]).all()


def test_the_dew_point_is_the_flash_with_no_liquid():
    assert dew_liquid(alkanes(), Z, 40e5) == pytest.approx(flash(alkanes(), Z, 40e5, 1.0)[0], abs=1e-8)


@pytest.mark.parametrize(("model", "count"), [(alkanes(), 3), (methanol_water(), 2)])
def test_the_latent_heat_obeys_the_gibbs_helmholtz_equation(model, count):
    x, pressure = np.eye(count)[1], np.array(10e5)
    temperature = model.bubble(x, pressure).temperature
    warm, cool = (model.ln_k(x, x, np.array(temperature + change), pressure)[1] for change in (1e-3, -1e-3))
    state = np.array(temperature), pressure
    latent = model.vapour_departure(x, *state) - model.liquid_departure(x, *state)
    assert latent == pytest.approx(GAS_CONSTANT * temperature**2 * (warm - cool) / 2e-3, rel=1e-7)


@pytest.mark.parametrize("vapour", [0.0, 0.3])
@pytest.mark.parametrize(
    ("model", "count"), [(alkanes(), 3), (methanol_water(), 2), (methanol_water().ideal, 2)]
)
def test_partial_enthalpies_are_the_slopes_of_a_vessels_contents(model, count, vapour):
    enthalpy, pressure = Enthalpy(model, np.outer([30, 0.1], np.arange(1, count + 1))), np.array(10e5)

    def at(moles):
        total = moles.sum(axis=-1)
        x, boiling = flash(model, moles / total[..., None], pressure, vapour / total)
        return enthalpy.at(x, boiling, pressure, vapour / total)

    z, move = Z[:count] / Z[:count].sum(), 1e-5 * np.eye(count)
    slopes = ((1 + 1e-5) * at(z + move).contents - (1 - 1e-5) * at(z - move).contents) / 2e-5
    assert at(z).partial == pytest.approx(slopes, rel=1e-6)
