"""The default method's parts: its order on one mesh family, its Jacobian and its sensitivities."""

import pickle

import numpy as np
import pytest
from support import measured_order

from qlest.errors import Place
from qlest.estimation.forward.model import Sample
from qlest.estimation.forward.pde import PdeForward
from qlest.formula.parser import Source
from qlest.model.pde.events import EventText, with_events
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


def forward_model(equations, conditions, parameters, events=()):
    """On 16 intervals. An event is its time, or its trigger, and what it sets."""
    problem = evolution(equations, conditions, tuple(parameters))

    def source(text):
        return Source(text, Place("test"))

    texts = [
        EventText(
            [] if ">" in trigger else [source(trigger)],
            source(trigger) if ">" in trigger else None,
            {name: source(value) for name, value in changes.items()},
            False,
        )
        for trigger, changes in events
    ]
    return pickle.loads(pickle.dumps(PdeForward(with_events(problem, texts), intervals=16)))


NONLINEAR = (
    "u_t + v*u_x = div(D*(1 + u^n)*u_x); m = D*mean(u)",
    "u(x, 0) = a*(1 + x); u(0, t) = a*cos(t); u_x(1, t) = -D*u(1, t)",
    {"v": 0.5, "D": 0.2, "n": 1.5, "a": 2},
)
MODELS = {
    "nonlinear": NONLINEAR,
    "a mean and a store": (
        "(u + a*sqrt(u))_t = u_xx - D*mean(u^2); m = u(0.3, t)",
        "u(x, 0) = a; u(0, t) = 1; u_t(1, t) = -u_x(1, t)",
        {"D": 0.7, "a": 2},
    ),
    "a dose whose time and size are fitted": (
        "u_t = D*u_xx - u^2; m = mean(u)",
        "u(x, 0) = 1; u(0, t) = 1; u_x(1, t) = 0",
        {"D": 0.2, "a": 0.4, "s": 0.3},
        [("s", {"u": "u*(1 + a*x) + t*x"})],
    ),
    "a heater that a sensor turns down": (
        "u_t = D*u_xx; q_t = 0; m = q",
        "u(x, 0) = 0; q(0) = a; u_x(0, t) = -q; u(1, t) = 0",
        {"D": 0.5, "a": 2, "s": 0.3},
        [("u(0.25, t) > s - 0.1*t", {"q": "q*mean(u)"})],
    ),
}
SAMPLE = Sample({"x": np.array([0.3, 1, 0.6]), "t": np.array([0.7, 0.1, 0])}, ("u", "u_x", "m"))


@pytest.mark.parametrize("name", MODELS)
@np.errstate(all="ignore")
def test_sensitivities_equal_differences(name):
    forward, parameters = forward_model(*MODELS[name]), np.array([*MODELS[name][2].values()], float)
    found = forward.predict(SAMPLE, parameters, None, 1e-7)
    for j, change in enumerate(1e-3 * np.eye(len(parameters))):
        up, down = (forward.predict(SAMPLE, parameters + c, None, 1e-7).values for c in (change, -change))
        assert found.sensitivities[:, :, j] == pytest.approx((up - down) / 2e-3, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("factor", [1.0005, 1.03])
@np.errstate(all="ignore")
def test_a_solution_that_is_corrected_equals_one_that_is_marched(factor, monkeypatch):
    forward, parameters = forward_model(*NONLINEAR), np.array([*NONLINEAR[2].values()])
    first = forward.predict(SAMPLE, parameters, None, 1e-5)
    marched = forward.predict(SAMPLE, factor * parameters, None, 1e-7)
    assert first.sensitivities.any()
    monkeypatch.delattr(Marcher, "march")
    for tolerance in 1e-5, 1e-7:
        corrected = forward.predict(SAMPLE, factor * parameters, first.state, tolerance)
        assert corrected.values == pytest.approx(marched.values, abs=2e-5)
        assert corrected.sensitivities == pytest.approx(marched.sensitivities, rel=3e-3, abs=1e-3)
