"""When a fit looks further, when it does not, and what may pass for convergence."""

import math

import numpy as np
import pytest
from fit_support import deck, estimates, noise, table
from pytest import approx
from support import run, solved

from qlest.estimation import search

T = np.linspace(0.5, 20, 40)
DOMAIN = {"t": [0, 20]}


def test_curves_through_the_data_find_an_oscillator_without_other_starts():
    data = table(t=T, y=np.cos(2 * T) + 0.05 * noise(40))
    section = solved(deck(["y'' = -k*y"], {"k": 0.3}, data, ["y(0) = 1", "y'(0) = 0"], domain=DOMAIN))
    assert estimates(section)["k"] == approx(4, rel=0.01)
    assert section.values["starts"] == 1


@pytest.mark.parametrize(("start", "keys"), [(3, {"sigma": 0.03}), (0.2, {})])
def test_a_sloppy_model_gets_no_other_start_if_it_fits_to_its_noise_or_did_from_the_start(start, keys):
    data = table(t=T, y=np.exp(-0.2 * T) + 0.03 * noise(40))
    section = solved(deck(["y' = -a*b*y"], {"a": start, "b": 1}, data, ["y(0) = 1"], domain=DOMAIN, **keys))
    assert section.values["starts"] == 1
    assert math.prod(estimates(section).values()) == approx(0.2, rel=0.05)


def test_a_large_model_that_misses_much_gets_only_a_few_other_starts():
    runs = [
        {"constants": {"y0": 1 + i / 100}, "data": table(t=T, y=np.exp(-0.2 * T) + 0.17 * np.sin(T))}
        for i in range(40)
    ]
    given = deck(
        ["y' = c - (a + b)*y"], {"a": 1, "b": 1, "c": 1}, None, ["y(0) = y0"], domain=DOMAIN, experiments=runs
    )
    assert solved(given).values["starts"] <= 3


def test_a_rate_that_runs_off_to_a_plateau_is_brought_back():
    exact = sum(np.where(at < T, np.exp(-0.15 * (T - at)) - np.exp(-1.2 * (T - at)), 0) for at in (0, 10))
    keys = {"domain": DOMAIN, "events": [{"at": [0, 10], "set": {"g": "g + 0.875"}}]}
    data = table(t=T[1::3], y=exact[1::3] + 0.01 * noise(13))
    given = deck(["g' = -a*g", "y' = a*g - b*y"], {"a": 40, "b": 0.1}, data, ["g(0) = 0", "y(0) = 0"], **keys)
    assert estimates(solved(given)) == approx({"a": 1.2, "b": 0.15}, rel=0.1)


def test_steps_that_shrink_in_a_curved_valley_are_not_convergence():
    """The optimum is known from the logarithms, and has A near 1E+180."""
    x = np.linspace(1000, 1400, 14)
    y = np.exp(415 - 50 * np.log(x) - 70_000 / x) * (1 + 0.01 * noise(14))
    given = deck(
        ["y = A*x^n*exp(-E/x)"], {"A": 1e4, "n": 0, "E": 1e4}, table(x=x, y=y), distribution="lognormal"
    )
    least = np.linalg.lstsq(np.c_[1 + 0 * x, np.log(x), 1e3 / x], np.log(y))[1][0]
    section = run(given).result.sections[0]
    assert section.status == "failed" or section.values["ssr"] == approx(least, rel=1e-3)


def test_of_two_minima_that_fit_alike_the_one_with_the_sign_of_the_start_is_kept():
    data = table(t=T, y=np.exp(-0.25 * T) + 0.03 * noise(40))
    given = deck(["y' = -k*k*y - 3e-4*k"], {"k": 1}, data, ["y(0) = 1"], domain=DOMAIN)
    problem = run(given).specs[0].problem
    kept, lost = (search.rough_descent(problem, np.array([k]), "") for k in (0.6, -0.6))
    assert lost.is_better_than(kept)
    for order in (kept, lost), (lost, kept):
        descents = search._Descents(problem, 0)
        descents.costs.append(np.inf)
        for attempt in order:
            descents.consider(attempt)
        assert descents.best is kept


def test_a_start_that_blows_up_is_left_by_starts_near_it_before_dear_curves(monkeypatch):
    """The bounds are so wide that most of what lies within them blows up too, or ends before the data."""
    monkeypatch.setattr(search, "through_the_data", lambda *_: pytest.fail("curves were drawn"))
    equations = ["p' = a*p^2 - b*p*x", "x' = c*p - d*x", "y' = d*x - e*y", "z' = e*y"]
    keys = {"conditions": ["p(0) = 1", "x(0) = 0", "y(0) = 0", "z(0) = 0"], "domain": DOMAIN}
    truth = {"a": 0.5, "b": 1.0, "c": 0.7, "d": 0.4, "e": 0.2}
    given = {"program": "ivp", "equations": equations, "constants": truth, "output": {"t": T.tolist()}}
    exact = solved(given | keys).tables["solution"]
    data = table(t=T[::4], **{name: exact[name][::4] + 0.005 * noise(10, i) for i, name in enumerate("pxz")})
    starts = {name: {"start": v, "min": 1e-8, "max": 1e8, "scale": "log"} for name, v in truth.items()}
    starts["a"]["start"] = 1.2
    section = solved(deck(equations, starts, data, sigma=0.005, **keys))
    assert estimates(section) == approx(truth, rel=0.05)
    assert 1 < section.values["starts"] <= 6


def test_curves_come_first_for_a_larger_oscillator_that_is_well_measured_under_other_names():
    equations = ["x'' = -a*x + c*(y - x)", "y'' = -a*y + c*(x - y)", "left = x", "right = y"]
    slow, fast = np.cos(T), np.cos(np.sqrt(2) * T)
    data = table(t=T, left=slow + fast + 0.02 * noise(40), right=slow - fast + 0.02 * noise(40, 1))
    conditions = ["x(0) = 2", "x'(0) = 0", "y(0) = 0", "y'(0) = 0"]
    section = solved(deck(equations, {"a": 20, "c": 30}, data, conditions, domain=DOMAIN))
    assert estimates(section) == approx({"a": 1, "c": 0.5}, rel=0.01)
    assert section.values["starts"] == 1
