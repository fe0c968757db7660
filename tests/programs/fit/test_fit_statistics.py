"""Errors, intervals and warnings, against closed forms and simulation."""

import math

import numpy as np
import pytest
from fit_support import deck, errors, estimates, noise, table, warned
from pytest import approx
from scipy import stats
from scipy.optimize import least_squares, minimize
from support import run, solved

X = np.linspace(0, 4, 9)
LINE = 1 + 2 * X + 0.1 * noise(9)


def line(**keys):
    return solved(deck(["y = a + b*x"], {"a": 0, "b": 0}, table(x=X, y=LINE), **keys))


def test_a_straight_line_has_its_textbook_statistics():
    section, known = line(band=True, output={"x": [2, 10]}), stats.linregress(X, LINE)
    t, s = stats.t.ppf(0.975, 7), section.values["residual_sd"]
    assert estimates(section) == approx({"a": known.intercept, "b": known.slope})
    assert errors(section) == approx({"a": known.intercept_stderr, "b": known.stderr})
    assert estimates(section, "upper")["b"] == approx(known.slope + t * known.stderr)
    assert section.tables["correlations"]["a"][1] == approx(-X.mean() / np.sqrt(np.mean(X**2)))
    half = section.tables["band"]["y upper"] - section.tables["solution"]["y"]
    assert half == approx(t * s * np.sqrt(1 / 9 + np.array([0, 8]) ** 2 / np.sum((X - 2) ** 2)))
    likelihood = stats.norm.logpdf(section.tables["residuals"]["residual"], scale=s * math.sqrt(7 / 9)).sum()
    assert section.values["aic"] == approx(6 - 2 * likelihood)
    assert not section.warnings


@pytest.mark.parametrize("keys", [{}, {"sigma": 0.1}, {"sigma": "estimate"}, {"weights": "1 + x"}])
def test_profiles_of_a_linear_model_are_its_ordinary_intervals(keys):
    found = line(profile=True, **keys).tables["parameters"]
    assert found["profile_lower"] == approx(found["lower"], rel=1e-4)
    assert found["profile_upper"] == approx(found["upper"], rel=1e-4)


def test_a_profile_follows_a_change_of_parameter():
    slope = line().tables["parameters"]
    found = solved(deck(["y = a + x/c"], {"a": 0, "c": 1}, table(x=X, y=LINE), profile=True)).tables[
        "parameters"
    ]
    assert [found["profile_lower"][1], found["profile_upper"][1]] == approx(
        [1 / slope["upper"][1], 1 / slope["lower"][1]], rel=1e-5
    )


def test_a_profile_that_stays_open_says_so():
    data = table(x=X + 1, y=1 + 0.05 * noise(9, 3))
    section = solved(deck(["y = a*(1 - exp(-k*x))"], {"a": 1, "k": 2}, data, profile=True))
    assert math.isnan(estimates(section, "profile_upper")["k"])
    assert estimates(section, "profile_lower")["k"] > 0
    assert warned(section, "no limit", "k")


def test_the_bootstrap_is_seeded_and_near_the_ordinary_interval():
    first, again, other = (line(sigma=0.1, bootstrap=400, seed=s).tables["parameters"] for s in (1, 1, 2))
    assert (
        first["bootstrap_upper"].tolist()
        == again["bootstrap_upper"].tolist()
        != other["bootstrap_upper"].tolist()
    )
    assert first["bootstrap_upper"] - first["bootstrap_lower"] == approx(
        first["upper"] - first["lower"], rel=0.15
    )


def test_the_bootstrap_of_residuals_for_an_ode():
    t = np.linspace(0, 4, 40)
    given = deck(
        ["y' = -k*y"],
        {"k": 1},
        table(t=t, y=np.exp(-t) + 0.02 * noise(40)),
        ["y(0) = 1"],
        domain={"t": [0, 4]},
    )
    found = solved(given | {"bootstrap": 100}).tables["parameters"]
    assert found["bootstrap_upper"] - found["bootstrap_lower"] == approx(
        found["upper"] - found["lower"], rel=0.3
    )


def test_intervals_cover_the_truth_95_times_in_100():
    """400 intervals: the count of misses is 20 with a deviation of about 5."""
    t, misses = np.linspace(0.5, 5, 8), 0
    for seed in range(200):
        data = table(t=t, y=2 / (1 + 2 * 0.4 * t) + 0.03 * noise(8, seed))
        found = solved(deck(["y' = -k*y^2"], {"k": 0.5, "y0": 2}, data, ["y(0) = y0"], domain={"t": [0, 5]}))
        misses += np.sum(
            (found.tables["parameters"]["lower"] > [0.4, 2])
            | (found.tables["parameters"]["upper"] < [0.4, 2])
        )
    assert 8 <= misses <= 32


def test_sigma_is_absolute_and_weights_are_relative():
    data = table(y=[10, 20, 30, 40, 50], t=[1.4, 2.1, 2.6, 3.0, 3.3], n=[5, 3, 8, 15, 30])
    known = solved(deck(["t = sqrt(2*y/g)"], {"g": 1}, data, sigma={"t": "0.2/sqrt(n)"}))
    relative = solved(deck(["t = sqrt(2*y/g)"], {"g": 1}, data, weights={"t": "n"}))
    assert [estimates(known)["g"], estimates(relative)["g"]] == approx([9.09525] * 2, abs=1e-5)
    assert [errors(known)["g"], errors(relative)["g"]] == approx([0.1567, 0.1018], abs=1e-4)


def test_estimated_sigmas_maximise_the_likelihood():
    x = np.linspace(0, 3, 30)
    u, v = np.exp(-x) + 0.01 * noise(30), 100 * (1 - np.exp(-x)) + 8 * noise(30, 1)
    section = solved(
        deck(["u = exp(-k*x)", "v = 100*(1 - u)"], {"k": 3}, table(x=x, u=u, v=v), sigma="estimate")
    )

    def deviance(p):
        e = np.exp(-p[0] * x)
        return (
            -stats.norm.logpdf(u, e, np.exp(p[1])).sum()
            - stats.norm.logpdf(v, 100 * (1 - e), np.exp(p[2])).sum()
        )

    best = minimize(deviance, [1, -4, 2], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    assert estimates(section)["k"] == approx(best.x[0], rel=1e-6)
    assert section.tables["sigma"]["sigma"] == approx(np.exp(best.x[1:]) * math.sqrt(60 / 59), rel=1e-5)
    assert section.values["aic"] == approx(2 * best.fun + 6)


@pytest.mark.parametrize(("loss", "constant"), [("huber", 1.345), ("cauchy", 2.385)])
def test_a_robust_loss_resists_an_outlier(loss, constant):
    x = np.linspace(0, 4, 30)
    y = 3 * np.exp(-0.8 * x) + 0.02 * noise(30) + 5 * (np.arange(30) == 20)
    given = deck(["y = a*exp(-k*x)"], {"a": 1, "k": 1}, table(x=x, y=y), loss=loss)
    section = solved(given)
    assert estimates(section) == approx({"a": 3, "k": 0.8}, rel=0.01)
    assert errors(section)["k"] < 0.01
    assert warned(section, "outliers")
    assert section.tables["residuals"]["weight"].argmin() == 20
    peer = least_squares(
        lambda p: p[0] * np.exp(-p[1] * x) - y,
        [3, 1],
        loss=loss,
        f_scale=0.02 * constant,
        ftol=1e-14,
        xtol=1e-14,
    )
    assert list(estimates(solved(given | {"sigma": 0.02})).values()) == approx(peer.x, rel=1e-6)


def test_an_estimate_of_zero_has_a_finite_error():
    x = np.linspace(-1, 1, 20)
    section = solved(deck(["y = a + b*x^2"], {"a": 2, "b": 1}, table(x=x, y=1 + 0.01 * x**3)))
    assert estimates(section) == approx({"a": 1, "b": 0}, abs=1e-10)
    assert errors(section) == approx({"a": 0.00154823, "b": 0.00313749}, rel=1e-5)


def test_a_tiny_start_is_not_taken_for_convergence():
    assert estimates(solved(deck(["y = p"], {"p": 1e-9}, table(y=[3]))))["p"] == approx(3)


def test_a_power_with_a_fitted_exponent_at_zero():
    assert estimates(solved(deck(["y = a*x^n"], {"a": 1, "n": 1}, table(x=X, y=2 * X**0.5)))) == approx(
        {"a": 2, "n": 0.5}
    )


@pytest.mark.parametrize("starts", [(1, 1), (2, 0.3)])
@pytest.mark.parametrize("as_ode", [False, True])
@pytest.mark.parametrize("rate", ["a + b", "a*b", "a/b", "a - 2*b", "a*b^2"])
def test_the_combination_that_the_data_determine_is_named(rate, as_ode, starts):
    data = table(t=X, y=np.exp(-0.6 * X) + 0.01 * np.cos(7 * X))
    model = (
        ([f"y' = -({rate})*y"], {"conditions": ["y(0) = c"], "domain": {"t": [0, 4]}})
        if as_ode
        else ([f"y = c*exp(-({rate})*t)"], {})
    )
    section = solved(deck(model[0], dict(zip("abc", (*starts, 1), strict=True)), data, **model[1]))
    single = solved(deck(["y = c*exp(-k*t)"], {"k": 1, "c": 1}, data))
    assert [math.isnan(error) for error in errors(section).values()] == [True, True, False]
    assert errors(section)["c"] == approx(errors(single)["c"], rel=1e-4)
    assert warned(
        section,
        f"cannot separate a and b: they determine only {rate} = {estimates(single)['k']:.4G} +/- "
        f"{errors(single)['k']:.2G}",
    )


def test_a_parameter_on_its_bound():
    section = solved(deck(["y = a + b*x"], {"a": 0, "b": {"start": 0, "max": 1.5}}, table(x=X, y=LINE)))
    assert estimates(section) == approx({"a": np.mean(LINE - 1.5 * X), "b": 1.5})
    assert math.isnan(errors(section)["b"])
    assert warned(section, "b is on its upper bound")


def test_a_parameter_on_a_plateau_has_no_error():
    section = solved(deck(["y = a*(1 - exp(-k*x))"], {"a": 1, "k": 3}, table(x=X + 1, y=1 + 0.01 * (X == 0))))
    assert math.isnan(errors(section)["k"]) or errors(section)["k"] > 100 * estimates(section)["k"]
    assert warned(section, "k", "determine")


def test_a_log_scale_gives_the_same_error_and_a_positive_interval():
    section = solved(
        deck(["y = a + b*x"], {"a": {"start": 1e-6, "scale": "log"}, "b": 0}, table(x=X, y=LINE))
    )
    assert errors(section) == approx(errors(line()))
    lower, middle, upper = (estimates(section, column)["a"] for column in ("lower", "estimate", "upper"))
    assert lower * upper == approx(middle**2)


def test_a_missing_term_shows_as_a_pattern():
    x = np.linspace(0, 4, 30)
    assert warned(
        solved(deck(["y = a + b*x"], {"a": 0, "b": 0}, table(x=x, y=x**2))), "residuals of y follow a pattern"
    )


def test_a_sigma_that_is_too_small_is_pointed_out():
    assert warned(line(sigma=0.01), "times as large as `sigma` allows")
    assert not line(sigma=0.1).warnings


def test_exact_data_print_no_rounding_noise():
    data = table(t=X, y=np.exp(-0.5 * X))
    text = run(deck(["y' = -k*y"], {"k": 1}, data, ["y(0) = 1"], domain={"t": [0, 4]})).text()
    assert "sum of squares      < 1E-" in text
    assert "WARNING" not in text


def saturation(**keys):
    data = table(x=[1, 2, 3, 4, 5], y=[1, 2.05, 2.85, 4, 4.8])
    return solved(deck(["y = a*x/(k + x)"], {"a": 1, "k": 1}, data, **keys))


def test_a_profile_does_not_leap_over_its_end_to_another_branch():
    section = saturation(profile=True)
    k = estimates(section, "profile_lower")["k"]
    x, y = np.arange(1, 6), np.array([1, 2.05, 2.85, 4, 4.8])
    held = np.linalg.lstsq((x / (k + x))[:, None], y)[1][0]
    assert held == approx(section.values["ssr"] * (1 + stats.f.ppf(0.95, 1, 3) / 3), rel=1e-3)


def test_a_curve_that_never_saturates_fixes_neither_parameter():
    assert warned(saturation(), "hardly a or k alone")


def test_an_arrhenius_pair_is_listed_without_a_formula():
    kelvin = np.linspace(320, 340, 8)
    rate = 4e10 * np.exp(-9000 / kelvin) * (1 + 0.03 * noise(8))
    section = solved(deck(["k = k0*exp(-E/T)"], {"k0": 1e10, "E": 8000}, table(T=kelvin, k=rate)))
    assert warned(section, "k0 is poorly determined, because a small change in E")
    assert not warned(section, "exp(")


def test_a_rate_too_fast_to_see_is_not_called_a_corner():
    data = table(x=[0, 1, 2, 3, 4], y=[2, -0.01, 0.01, -0.02, 0])
    section = solved(deck(["y = a*exp(-k*x)"], {"a": 1, "k": 1}, data))
    assert warned(section, "k has no noticeable effect")
    assert not warned(section, "corner")


def test_columns_of_unlike_scatter_are_pointed_out_until_sigma_is_given():
    x = np.linspace(0, 4, 20)
    data = table(x=x, y=x + 0.001 * noise(20), z=1000 * x + 50 * noise(20, 1))
    given = deck(["y = a*x", "z = 1000*a*x"], {"a": 2}, data)
    assert warned(solved(given), "residuals of z are far larger than those of y")
    assert not solved(given | {"sigma": "estimate"}).warnings


def test_errors_in_proportion_are_pointed_out_until_weights_are_given():
    x = np.linspace(0, 8, 40)
    given = deck(["y = a*exp(-k*x)"], {"a": 1, "k": 2}, table(x=x, y=np.exp(-x) * (1 + 0.05 * noise(40, 1))))
    assert warned(solved(given), "grow with its size", "1/y^2")
    assert not solved(given | {"weights": {"y": "1/y^2"}}).warnings


@pytest.mark.parametrize("seed", range(5))
def test_plain_noise_on_a_weak_signal_costs_no_restarts(seed):
    t = np.linspace(0, 1, 21)
    data = table(t=t, y=7 * np.exp(-0.3 * t) + 0.25 * noise(21, seed))
    section = solved(deck(["y' = -k*y"], {"k": 1}, data, ["y(0) = 7"], domain={"t": [0, 1]}))
    assert section.values["starts"] == 1
