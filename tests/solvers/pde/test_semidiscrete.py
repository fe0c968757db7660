"""The default method's parts: its order on one mesh family, its Jacobian and its sensitivities."""

import pickle

import numpy as np
import pytest
from support import measured_order

from qlest.errors import Place
from qlest.estimation.forward.model import Sample
from qlest.estimation.forward.pde import PdeForward
from qlest.formula.parser import Source
from qlest.model.pde.evolution import read_evolution
from qlest.model.pde.quantities import quantities
from qlest.model.scope import Scope
from qlest.numerics.grading import Grading
from qlest.solvers.pde.march import Marcher
from qlest.solvers.pde.probes import Points
from qlest.solvers.pde.semidiscrete import Discretisation, Semidiscrete, Settings

UNEVEN = Grading(np.array([0.0, 1.0]), np.array([0.04, 0.12]), np.array([0.0, 1.0]))


def evolution(equations, conditions, parameters=(), geometry="slab"):
    sources = ([Source(text, Place("test")) for text in each.split("; ")] for each in (equations, conditions))
    return read_evolution(
        *sources, Scope({"x": (0, 1), "t": (0, 1)}, {}, parameters), geometry, Place("test")
    )


def test_one_march_is_of_second_order_in_space():
    marcher = Marcher(
        evolution(
            "u_t + u_x = div(u*u_x) - 2*exp(2*(x - t))",
            "u(x, 0) = exp(x); u(0, t) = exp(-t); u_x(1, t) + u(1, t) = 2*exp(1 - t)",
        )
    )
    probes, points = marcher.probes(quantities(marcher.problem)), Points(np.array([0, 1.0]), np.ones(2))
    errors = []
    for level in 1, 2, 3:
        settings = Settings(UNEVEN.mesh(level), 1e-8, np.ones(1), np.inf)
        u = marcher.march(probes, points, np.empty(0), settings).values[0, 0]
        errors.append(np.abs(u - np.exp(points.x - 1)).max())
    assert measured_order([4, 2, 1], errors) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("equations", "conditions", "geometry"),
    [
        ("(1 + u^2)*u_t = div(exp(u)*u_x)", "u(x, 0) = 1; u_x(1, t) = -u(1, t)^4", "sphere"),
        ("u_t + u*u_x + u_xxx = 0", "u(x, 0) = 1; u(0, t) = u(1, t)", "slab"),
        (
            "u_t + v_x = 0; v_t + (u^2)_x = mean(u*v)",
            "u(x, 0) = 1; v(x, 0) = 1; u(0, t) = v(1, t); u(1, t) = 0",
            "slab",
        ),
        ("u_t = u_xx - u_x(0, t)", "u(x, 0) = 1; u(0, t) = integral(u); u_t(1, t) = -u_x(1, t)", "slab"),
        (
            "u_tt + u_xxxx = 0",
            "u(x, 0) = 1; u_t(x, 0) = 0; u(0, t) = 0; u_x(0, t) = 0; u_xx(1, t) = 0; u_xxx(1, t) = 0",
            "slab",
        ),
    ],
)
def test_the_factors_invert_the_derivative_of_the_residual(equations, conditions, geometry):
    scheme = Discretisation(evolution(equations, conditions, geometry=geometry))
    system = Semidiscrete(
        scheme, Settings(UNEVEN.mesh(), 1e-4, np.ones(len(scheme.states)), np.inf), np.empty(0)
    )
    y, rate, direction = np.random.default_rng(0).uniform(1, 2, (3, 1, 1, system.numbering.size))
    shift, h, t = 30.0, 1e-6, np.array([0.5])
    up, down = (system.residual(t, y + d * direction, rate + d * shift * direction) for d in (h, -h))
    solve = system.linearised(0.5, y[0, 0], rate[0, 0]).factor(shift)
    assert solve((up - down)[0] / (2 * h)) == pytest.approx(direction[0], abs=1e-4)


def test_sensitivities_equal_differences():
    equations = "u_t + v*u_x = div(D*(1 + u^n)*u_x); m = D*mean(u)"
    conditions = "u(x, 0) = a*(1 + x); u(0, t) = a*cos(t); u_x(1, t) = -D*u(1, t)"
    forward = PdeForward(evolution(equations, conditions, ("v", "D", "n", "a")), intervals=16)
    forward = pickle.loads(pickle.dumps(forward))  # as it goes to another process
    sample = Sample({"x": np.array([0.3, 1, 0.6]), "t": np.array([0.7, 0.1, 0])}, ("u", "u_x", "m"))
    parameters = np.array([0.5, 0.2, 1.5, 2])
    found = forward.predict(sample, parameters, None, 1e-7)
    for j, change in enumerate(1e-3 * np.eye(4)):
        up, down = (
            forward.predict(sample, parameters + c, found.state, 1e-7).values for c in (change, -change)
        )
        assert found.sensitivities[:, :, j] == pytest.approx((up - down) / 2e-3, rel=1e-3, abs=1e-4)
