"""Latent heat, shocks and fast modes in `pde`: the answer is right, and its estimate bounds its error."""

import numpy as np
import pytest
from numpy import exp, pi, sin, sqrt
from scipy.optimize import brentq
from scipy.special import erf, erfc
from support import solved


def deck(equations, conditions, x, t, **keys):
    lists = {"equations": equations.split("; "), "conditions": conditions.split("; ")}
    domain, output = {"x": [0, 1], "t": [0, max(t)]}, {"x": x, "t": t}
    return {"program": "pde", "domain": domain, **lists, "output": output, **keys}


def assert_bounded(problem, exact, size):
    section = solved(problem)
    table, estimate = section.tables["solution"], section.values["estimated_error"]
    assert np.abs(table["u"] - exact(table["x"], table["t"])).max() <= estimate * size
    assert estimate <= problem["tolerance"]


def neumann(x, t, warm=1.0):
    """A liquid at `warm` freezes from a wall at -4. The latent heat is 10, and the solid conducts twice as
    well.
    """

    def excess(s):
        solid = 4 * sqrt(2) * exp(-s * s / 2) / erf(s / sqrt(2))
        return (solid - warm * exp(-s * s) / erfc(s)) / sqrt(pi) - 10 * s

    s, z = brentq(excess, 0.01, 3), x / 2 / sqrt(t)
    return np.where(z < s, 4 * erf(z / sqrt(2)) / erf(s / sqrt(2)) - 4, warm * (1 - erfc(z) / erfc(s)))


CONDUCTION = "div(if(u < 0, 2, 1)*u_x)"
FREEZING = {
    "a jump": f"(u + if(u < 0, 0, 10))_t = {CONDUCTION}",
    "a narrow box": f"(1 + if(abs(u) < 1e-3, 5000, 0))*u_t = {CONDUCTION}",
    "a narrow bell, divided by": f"u_t = {CONDUCTION}/(1 + 5000/cosh(1000*u)^2)",
    "a steep enthalpy": f"(u + 5*tanh(1000*u))_t = {CONDUCTION}",
}


@pytest.mark.parametrize("name", FREEZING)
def test_no_latent_heat_is_lost(name):
    conditions = "u(x, 0) = 1; u(0, t) = -4; u_x(1, t) = 0"
    assert_bounded(deck(FREEZING[name], conditions, [0.03, 0.08, 0.2], [0.01], tolerance=1e-2), neumann, 5)


def test_a_liquid_that_starts_at_its_freezing_point_still_holds_its_latent_heat():
    conditions = "u(x, 0) = 0; u(0, t) = -4; u_x(1, t) = 0"
    problem = deck(FREEZING["a jump"], conditions, [0.03, 0.08], [0.01], tolerance=1e-2)
    assert_bounded(problem, lambda x, t: neumann(x, t, 0), 4)


def test_a_wall_that_starts_at_the_melting_point_loses_no_heat():
    conditions = "u(x, 0) = -0.2; u(0, t) = sin(6*t); u_x(1, t) = 0"
    section = solved(deck("(u + if(u > 0, 3, 0))_t = u_xx", conditions, [0.8], [0.02], tolerance=0.1))
    assert section.values["imbalance"] < 1e-6


def test_a_latent_heat_can_be_fitted():
    x, t = np.array([0.03, 0.06, 0.2]), np.full(3, 0.01)
    data = {"columns": ["x", "t", "u"], "rows": np.column_stack([x, t, neumann(x, t)]).tolist()}
    conditions = "u(x, 0) = 1; u(0, t) = -4; u_x(1, t) = 0"
    problem = deck(f"(u + if(u < 0, 0, L))_t = {CONDUCTION}", conditions, [0.03], [0.01], tolerance=0.05)
    section = solved(problem | {"program": "fit", "parameters": {"L": 6}, "data": data})
    assert section.tables["parameters"]["estimate"] == pytest.approx([10], rel=0.05)


def test_the_enthalpy_may_be_the_unknown():
    equations = "u = if(H < 0, H, max(H - 10, 0)); H_t = div(if(H < 0, 2, 1)*u_x)"
    conditions = "H(x, 0) = 11; u(0, t) = -4; u_x(1, t) = 0"
    assert_bounded(deck(equations, conditions, [0.03, 0.08, 0.2], [0.01], tolerance=1e-2), neumann, 5)


def test_a_point_that_a_front_has_not_reached_on_coarse_meshes_is_not_settled():
    # Coarse meshes pin this front, which in truth travels at 0.2*sqrt(2) and has long passed the point.
    front = "1/(1 + exp((x - 0.2 - 0.2*sqrt(2)*t)/(2e-3*sqrt(2))))"
    conditions = f"u(x, 0) = {front.replace('*t)', '*0)')}; u(0, t) = 1; u(1, t) = 0"
    problem = deck("u_t = 2e-3*u_xx + 500*u*(1 - u)*(u - 0.3)", conditions, [0.46], [1], tolerance=0.1)
    assert solved(problem).tables["solution"]["u"] == pytest.approx(1, abs=0.1)


def test_a_flux_that_is_not_convex_has_the_shock_that_viscosity_would_pick():
    def speed(u):
        return 2 * u * (1 - u) / (u * u + (1 - u) ** 2) ** 2

    def exact(x, t):
        return np.array([brentq(lambda u, at=at: speed(u) - at, 0.7, 1) for at in x / t])

    equation, conditions = "u_t + (u^2/(u^2 + (1 - u)^2))_x = 0", "u(x, 0) = 0; u(0, t) = 1"
    assert_bounded(deck(equation, conditions, [0.1, 0.23], [0.2], tolerance=1e-2), exact, 1)


def test_a_beam_is_not_held_up_by_modes_of_no_size():
    def exact(x, t):
        n = pi * np.arange(1, 400, 2)[:, None]
        return (8 / n**3 * sin(n * x) * np.cos(n * n * t)).sum(axis=0)

    conditions = "u(x, 0) = x*(1 - x); u_t(x, 0) = 0; u(0, t) = u(1, t) = 0; u_xx(0, t) = u_xx(1, t) = 0"
    assert_bounded(deck("u_tt + u_xxxx = 0", conditions, [0.3, 0.5], [0.1], tolerance=3e-3), exact, 0.25)
