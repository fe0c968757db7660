"""Fits of PDE models, against fits of their closed forms."""

import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.special import erfc
from support import solved


def deck(equations, conditions, parameters, data, x=(0, 1), t=(0, 1), **keys):
    rows = [
        [None if np.isnan(v) else v for v in row] for row in np.column_stack(list(data.values())).tolist()
    ]
    lists = {"equations": equations.split("; "), "conditions": conditions.split("; ")}
    table = {"columns": list(data), "rows": rows}
    return {
        "program": "fit",
        "domain": {"x": list(x), "t": list(t)},
        **lists,
        "parameters": parameters,
        "data": table,
        **keys,
    }


def test_weighings_of_a_sphere_in_si_units():
    def uptake(t, d, c):
        n = np.arange(1, 400)[:, None]
        return c * (1 - 6 / np.pi**2 * (np.exp(-((n * np.pi) ** 2) * d * 1e-5 * t) / n**2).sum(axis=0))

    t = np.geomspace(10, 1e4, 12)
    m = uptake(t, 3, 5) + np.random.default_rng(0).normal(0, 0.02, len(t))
    best, covariance = curve_fit(uptake, t, m, (3, 5))
    conditions, starts = "c(x, 0) = 0; c(1e-3, t) = c1", {"D": 2e-12, "c1": 1}
    problem = deck(
        "c_t = div(D*c_x); m = mean(c)",
        conditions,
        starts,
        {"t": t, "m": m},
        (0, 1e-3),
        (0, 1e4),
        geometry="sphere",
    )
    found = solved(problem).tables["parameters"]
    assert found["estimate"] / [1e-11, 1] == pytest.approx(best, rel=1e-4)
    assert found["std_error"] / [1e-11, 1] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-2)


def test_scattered_readings_beside_integrals():
    x, t = np.random.default_rng(1).uniform(0, 1, (2, 8))
    size, gap = 2 * np.exp(-0.3 * np.pi**2 * t), np.where(np.arange(8) < 5, 0, np.nan)
    data = {"x": x + gap, "t": t, "u": size * np.sin(np.pi * x) + gap, "m": size * 2 / np.pi}
    conditions = "u(x, 0) = A*sin(pi*x); u(0, t) = 0; u(1, t) = 0"
    section = solved(deck("u_t = D*u_xx; m = integral(u)", conditions, {"D": 2, "A": 0}, data))
    assert section.tables["parameters"]["estimate"] == pytest.approx([0.3, 2], rel=1e-4)


def test_the_time_of_a_jump_can_be_fitted():
    x, t = np.repeat([0.1, 0.4], 3), np.tile([0.35, 0.5, 1], 2)
    data = {"x": x, "t": t, "u": erfc(x / 2 / np.sqrt(0.2 * (t - 0.23)))}
    conditions = "u(x, 0) = 0; u(0, t) = if(t > t0, 1, 0); u_x(3, t) = 0"
    section = solved(deck("u_t = D*u_xx", conditions, {"D": 0.3, "t0": 0.15}, data, (0, 3), tolerance=1e-3))
    assert section.tables["parameters"]["estimate"] == pytest.approx([0.2, 0.23], rel=1e-3)


def test_output_far_from_the_data_has_four_digits_too():
    t, odd = np.array([0.3, 0.5, 0.8]), (2 * np.arange(9)[:, None] + 1) * np.pi / 2
    data = {"x": np.ones(3), "t": t, "u": 1 - (2 * np.sin(odd) / odd * np.exp(-(odd**2) * t)).sum(axis=0)}
    conditions, output = "u(x, 0) = 0; u(0, t) = 1; u_x(1, t) = 0", {"x": [1e-4, 1e-3], "t": [1e-6]}
    table = solved(deck("u_t = D*u_xx", conditions, {"D": 2}, data, output=output)).tables["solution"]
    assert table["u"] == pytest.approx(erfc(table["x"] / 2e-3), abs=1e-4)


def test_a_fit_repeats_the_warnings_on_its_model():
    data = {"x": [0.5, 0.5], "t": [0.1, 0.2], "u": [0.74, 0.55]}
    conditions = "u(x, 0) = 1; u_x(0, t) = 0; u(1, t) = 0"
    section = solved(deck("u_t = D*u_xx", conditions, {"D": 2}, data, geometry="sphere"))
    assert "those of a slab" in section.warnings[0]


@pytest.mark.parametrize("start", [1, {"start": 1e-3, "scale": "log"}])
def test_a_start_at_which_all_is_over_before_the_first_reading(start):
    t, n = np.geomspace(100, 2e4, 7), np.pi * np.arange(1, 200)[:, None]
    data = {"t": t, "m": 1 - 6 * (np.exp(-(n**2) * 3e-5 * t) / n**2).sum(axis=0)}
    model = "c_t = div(D*c_x); m = mean(c)", "c(x, 0) = 0; c(1e-3, t) = 1"
    section = solved(deck(*model, {"D": start}, data, (0, 1e-3), (0, 2e4), geometry="sphere"))
    assert section.tables["parameters"]["estimate"][0] / 3e-11 == pytest.approx(1, abs=1e-3)


def test_a_heater_that_is_switched_off_at_a_fitted_level():
    # The mean rises at the rate q until it reaches the level, and then stays.
    t = np.linspace(0.1, 1, 6)
    model = "u_t = u_xx; m = mean(u)", "u(x, 0) = 0; u_x(0, t) = -heat; u_x(1, t) = 0"
    keys = {"constants": {"heat": "q"}, "events": [{"when": "m > level", "set": {"heat": 0}}]}
    keys["output"] = {"x": [0], "t": [1]}
    section = solved(deck(*model, {"q": 1, "level": 0.6}, {"t": t, "m": np.minimum(2 * t, 1.1)}, **keys))
    assert section.tables["parameters"]["estimate"] == pytest.approx([2, 1.1], rel=1e-4)


def test_a_half_line_is_cut_anew_for_the_fitted_diffusivity():
    x, t = np.repeat([0.1, 0.3], 3), np.tile([0.1, 0.5, 1], 2)
    data = {"x": x, "t": t, "u": 2 * erfc(x / 2 / np.sqrt(3 * t))}
    conditions = "u(x, 0) = 0; u(0, t) = c; u(inf, t) = 0"
    problem = deck("u_t = D*u_xx", conditions, {"D": 0.05, "c": 1}, data, (0, "inf"))
    assert solved(problem).tables["parameters"]["estimate"] == pytest.approx([3, 2], rel=1e-3)
