"""Every ODE forward model gives the exact solution, and derivatives that agree with its differences."""

import pickle

import numpy as np
import pytest
from fit_support import deck, table
from pytest import approx
from support import run

from qlest.estimation.forward.collocated import CollocatedForward
from qlest.estimation.forward.marched import MarchedForward
from qlest.estimation.forward.model import Sample

T = np.array([2.0, 0.0, 0.5, 2.0, 3.0])
SAMPLE = Sample({"t": T}, ("z", "y"))
PARAMETERS = np.array([0.7, 2.0, 1.5])


def exact(p):
    y = p[1] / (1 + p[0] * p[1] * T**2 / 2)
    return np.c_[y ** p[2], y]


@pytest.fixture(scope="module", params=[CollocatedForward, MarchedForward])
def forward(request):
    data = table(t=T, z=exact(PARAMETERS)[:, 0], y=exact(PARAMETERS)[:, 1])
    given = deck(
        ["y' = -k*t*y^2", "z = y^n"], {"k": 0.7, "y0": 2, "n": 1.5}, data, ["y(0) = y0"], domain={"t": [0, 3]}
    )
    first = run(given).specs[0].problem.experiments[0].model.forwards[0]
    return request.param(first.system, first.conditions, first.guess, first.initial)


def test_values_and_sensitivities(forward):
    near = forward.predict(SAMPLE, 1.1 * PARAMETERS, None, 1e-6).state
    found = forward.predict(SAMPLE, PARAMETERS, near, 1e-8)
    differences = [(exact(PARAMETERS + h) - exact(PARAMETERS - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert found.values == approx(exact(PARAMETERS), rel=1e-7)
    assert found.sensitivities == approx(np.stack(differences, axis=2), rel=1e-5, abs=1e-7)


def test_one_that_has_compiled_still_pickles(forward):
    before = forward.predict(SAMPLE, PARAMETERS, None, 1e-6)
    after = pickle.loads(pickle.dumps(forward)).predict(SAMPLE, PARAMETERS, None, 1e-6)
    assert after.values.tolist() == before.values.tolist()


@pytest.mark.parametrize("onset", [-2.0, 5.0])
def test_a_switch_outside_the_domain_has_no_slope(onset):
    equations = ["y' = if(t > onset, 0.1, 0) - y/100"]
    given = deck(equations, {"onset": 1}, table(t=T, y=1 + T), ["y(0) = 1"], domain={"t": [0, 3]})
    (forward,) = run(given).specs[0].problem.experiments[0].model.forwards
    found = forward.predict(Sample({"t": T}, ("y",)), np.array([onset]), None, 1e-4)
    assert not found.sensitivities.any()
