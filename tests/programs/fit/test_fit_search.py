"""Starts from which a plain descent goes nowhere, and what is said when no better one is found."""

import numpy as np
import pytest
from fit_support import deck, estimates, noise, table, warned
from pytest import approx
from scipy import stats
from scipy.integrate import odeint
from support import failed, run, solved

from qlest.estimation.starts import scattered

T = np.linspace(0, 20, 80)


def test_a_peak_that_starts_far_outside_the_data():
    x = np.linspace(400, 700, 100)
    y = 3 * np.exp(-(((x - 532) / 12) ** 2) / 2) + 0.4 + 0.05 * noise(100)
    starts = {"a": 1, "m": 1, "s": 1, "b": 0}
    section = solved(deck(["y = a*exp(-((x - m)/s)^2/2) + b"], starts, table(x=x, y=y)))
    assert estimates(section) == approx({"a": 3, "m": 532, "s": 12, "b": 0.4}, rel=0.05)


@pytest.mark.parametrize("start", [0.5, 1, 20])
def test_a_frequency_among_many_false_minima(start):
    t = 20 * np.sort(np.random.default_rng(0).random(80))  # uneven, so that no alias fits as well
    y = 2 * np.sin(3.3 * t + 0.7) + 0.1 * noise(80)
    section = solved(deck(["y = a*sin(w*t + phase)"], {"a": 1, "w": start, "phase": 0}, table(t=t, y=y)))
    assert abs(estimates(section)["w"]) == approx(3.3, abs=0.01)


def test_a_switching_time_is_sought_over_the_whole_record():
    y = np.exp(0.3 * np.minimum(T, 14) - 0.8 * np.maximum(T - 14, 0)) + 0.3 * noise(80)
    given = deck(
        ["y' = if(t < onset, a, -b)*y"],
        {"a": 0.3, "b": 0.5, "onset": -0.001},
        table(t=T, y=y),
        ["y(0) = 1"],
        domain={"t": [0, 20]},
    )
    assert estimates(solved(given)) == approx({"a": 0.3, "b": 0.8, "onset": 14}, rel=0.02)


def test_starts_too_small_to_matter_are_retried_from_zero():
    given = deck(
        ["A' = -k1*A", "B' = k1*A - k2*B"],
        {"k1": 1e-30, "k2": 1e-30},
        table(t=T, B=(np.exp(-0.2 * T) - np.exp(-0.5 * T)) * 5 / 3, A=np.exp(-0.5 * T)),
        ["A(0) = 1", "B(0) = 0"],
        domain={"t": [0, 20]},
    )
    section = solved(given)
    assert estimates(section) == approx({"k1": 0.5, "k2": 0.2}, rel=1e-5)
    assert section.values["starts"] <= 2


def test_a_plateau_that_misses_a_plain_signal_is_a_failure():
    bounded = {"a": 1, "m": {"start": 1000, "min": 500}, "b": 0}
    section = failed(deck(["y = a*exp(-(t - m)^2) + b"], bounded, table(t=T, y=np.exp(-((T - 9) ** 2)))))
    assert "plateau" in section.message
    assert "parameters" not in section.tables


def test_a_poor_model_at_its_true_optimum_is_only_warned_of():
    section = solved(deck(["y = a + b*t"], {"a": 1, "b": 1}, table(t=T, y=(T - 10) ** 2)))
    assert warned(section, "explains none of the variation")


def test_a_parameter_with_no_effect_is_left_at_its_start():
    given = deck(
        ["A' = k1*A", "B' = k1*A - k2*B"],
        {"k1": {"start": 1, "min": 0}, "k2": {"start": 1, "min": 0}},
        table(t=[1, 2, 4, 8], A=[1.19, 0.75, 0.26, 0.04], B=[0.72, 1.01, 1.06, 0.6]),
        ["A(0) = 2", "B(0) = 0"],
        domain={"t": [0, 8]},
    )
    assert estimates(solved(given)) == {"k1": 0, "k2": 1}


def test_a_quantity_that_runs_out_under_a_root_is_pointed_out():
    h = np.maximum(1.4 - 0.08 * T[::4], 0) ** 2 + 0.02 * noise(20)

    def tank(root):
        equations = [f"h' = -c*{root}"]
        return deck(equations, {"c": 0.1}, table(t=T[::4], h=h), ["h(0) = 1.96"], domain={"t": [0, 20]})

    assert "write max(h, 0)" in failed(tank("sqrt(h)")).message
    assert estimates(solved(tank("sqrt(max(h, 0))")))["c"] == approx(0.16, rel=0.02)


def test_readings_in_other_units_are_pointed_out():
    given = deck(
        ["y = t/(K + t)"], {"K": {"start": 1, "min": 0}}, table(t=T[1:], y=1000 * T[1:] / (2 + T[1:]))
    )
    assert warned(solved(given), "check units")


def test_a_model_that_swings_between_the_readings_does_not_pass_for_noise():
    t = np.arange(100.0)
    y = np.sin(0.2 * t) + 0.02 * noise(100)
    section = solved(deck(["y = a + cos(pi*t)"], {"a": 1}, table(t=t, y=y)))
    assert warned(section, "follow a pattern")
    assert warned(section, "explains none")


def test_curves_through_the_data_that_dip_below_zero_under_a_power():
    t = np.linspace(0, 10, 21)
    exact = odeint(lambda a, _: (0.03 + 1.5 * abs(a) ** 0.7) * (1 - a) ** 2, [0], t, rtol=1e-11, atol=1e-13)[
        :, 0
    ]
    y = exact + 0.003 * exact.max() * noise(21, 1)
    starts = {"k1": 0.00428, "k2": 134, "m": 0.135}
    given = deck(
        ["a' = (k1 + k2*a^m)*(1 - a)^2"], starts, table(t=t, a=y), ["a(0) = 0"], domain={"t": [0, 10]}
    )
    assert estimates(solved(given))["k2"] == approx(1.5, rel=0.05)


@pytest.mark.parametrize(
    ("starts", "law"),
    [
        ({"min": 0.1, "max": 3}, stats.loguniform(0.1, 3)),
        ({"min": 0.1, "max": 3, "linear": True}, stats.uniform(0.1, 2.9)),
        ({"mean": 4, "sd": 2}, stats.norm(4, 2)),
        ({"median": 2, "log_scale": 0.5}, stats.loglaplace(2, scale=2)),
    ],
)
def test_starts_are_drawn_as_a_parameter_says_and_within_its_bounds(starts, law):
    k = {"start": 1, "min": 0.01, "max": 5, "scale": "log", "starts": starts}
    problem = run(deck(["y = k*t"], {"k": k}, table(t=[1, 2], y=[1, 2]), iterations=0)).specs[0].problem
    drawn = np.sort(np.exp(scattered(problem, np.ones(1), 200, 0)[:, 0]))
    low, high = (np.clip(law.ppf((np.arange(200) + end) / 200), 0.01, 5) for end in (0, 1))
    assert ((low - 1e-12 <= drawn) & (drawn <= high + 1e-12)).all()
