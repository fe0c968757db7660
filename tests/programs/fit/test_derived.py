"""Derived quantities, against closed forms and their derivatives."""

import numpy as np
import pytest
from fit_support import deck, errors, estimates, noise, table, warned
from support import solved

from qlest import DeckError

T = np.linspace(0.5, 12, 16)
CHAIN = ["A' = -a*A", "B' = a*A - b*B", "ratio = a/b"]
START = ["A(0) = 1", "B(0) = 0"]


def product(t, a, b):
    return a / (a - b) * (np.exp(-b * t) - np.exp(-a * t))


def chain(derived, **keys):
    data = table(t=T, B=product(T, 0.9, 0.2) + 0.01 * noise(16))
    return deck(CHAIN, {"a": 1, "b": 0.1}, data, START, domain={"t": [0, 12]}, derived=derived, **keys)


def column(section, name="estimate"):
    found = section.tables["derived"]
    return dict(zip(found["name"].tolist(), found[name].tolist(), strict=True))


def by_the_delta_method(section, function):
    p, spread = (np.array(list(each(section).values())) for each in (estimates, errors))
    gradient = np.array([function(*(p + h)) - function(*(p - h)) for h in np.diag(1e-6 * p)]) / (2e-6 * p)
    correlations = np.array([section.tables["correlations"][name] for name in estimates(section)])
    return function(*p), np.sqrt((gradient * spread) @ correlations @ (gradient * spread))


def peak_time(a, b):
    return np.log(a / b) / (a - b)


EXACT = {
    "half": ("log(2)/b", lambda a, b: np.log(2) / b),
    "twice": ("2*ratio", lambda a, b: 2 * a / b),
    "later": ("B(10)", lambda a, b: product(10, a, b)),
    "moving": ("B(half)", lambda a, b: product(np.log(2) / b, a, b)),
    "tenth": ({"when": "A = 0.1"}, lambda a, b: np.log(10) / a),
    "tmax": ({"when": "B' < 0"}, peak_time),
    "top": ({"max": "B"}, lambda a, b: product(peak_time(a, b), a, b)),
    "low": ({"min": "B", "from": 3}, lambda a, b: product(12, a, b)),
    "area": ({"integral": "A", "to": 2}, lambda a, b: (1 - np.exp(-2 * a)) / a),
}


@pytest.fixture(scope="module")
def everything():
    return solved(chain({name: written for name, (written, _) in EXACT.items()}))


@pytest.mark.parametrize("name", EXACT)
def test_value_and_error_are_those_of_the_closed_form(everything, name):
    value, error = by_the_delta_method(everything, EXACT[name][1])
    assert column(everything)[name] == pytest.approx(value, rel=1e-5)
    assert column(everything, "std_error")[name] == pytest.approx(error, rel=2e-3)


def test_a_peak_and_an_area_at_a_jump_that_moves_with_a_parameter():
    x = np.linspace(0.2, 6, 20)
    data = table(x=x, z=np.where(x < 2, x, 2 * np.exp(2 - x)) + 0.01 * noise(20))
    equations = ["z = if(x < c, s*x, s*c*exp(c - x))", "y = if(x < c, s*x, 0)"]
    derived = {"top": {"max": "z"}, "area": {"integral": "y"}}
    section = solved(deck(equations, {"c": 2.1, "s": 1}, data, domain={"x": [0, 6]}, derived=derived))
    for name, exact in {"top": lambda c, s: s * c, "area": lambda c, s: s * c**2 / 2}.items():
        found = column(section)[name], column(section, "std_error")[name]
        assert found == pytest.approx(by_the_delta_method(section, exact), rel=1e-3)


def test_what_the_data_determine_is_reported_even_if_its_parameters_are_not():
    data = table(t=T, y=np.exp(-0.3 * T) + 0.01 * noise(16))
    derived = {"half": "log(2)/(a + b)", "share": "a/(a + b)"}
    section = solved(deck(["y = exp(-(a + b)*t)"], {"a": 0.1, "b": 0.1}, data, derived=derived))
    plain = solved(deck(["y = exp(-log(2)*t/half)"], {"half": 1}, data))
    assert column(section, "std_error")["half"] == pytest.approx(errors(plain)["half"])
    assert np.isnan(column(section, "std_error")["share"])
    assert warned(section, "do not determine share")


def test_a_function_of_a_parameter_with_no_effect_is_undetermined():
    data = table(x=[0, 1, 2, 3, 4], y=[2, -0.01, 0.01, -0.02, 0])
    section = solved(deck(["y = a*exp(-k*x)"], {"a": 1, "k": 1}, data, derived={"area": "a/k"}))
    assert np.isnan(column(section, "std_error")["area"])


def test_profile_and_bootstrap_are_those_of_the_model_written_in_that_quantity():
    data = table(t=T, y=2 * np.exp(-0.3 * T) + 0.2 * noise(16))
    keys = {"profile": True, "bootstrap": 40}
    derived = {"half": {"when": "y = c/2", "from": 0, "to": 50}}
    section = solved(deck(["y = c*exp(-k*t)"], {"c": 1, "k": 1}, data, derived=derived, **keys))
    direct = solved(deck(["y = c*exp(-log(2)*t/half)"], {"c": 1, "half": 1}, data, **keys))
    for end in ("profile_lower", "profile_upper", "bootstrap_lower", "bootstrap_upper"):
        assert column(section, end)["half"] == pytest.approx(estimates(direct, end)["half"], rel=1e-3)


def test_a_crossing_that_never_comes_has_no_value_and_says_why():
    section = solved(chain({"never": {"when": "B = 2"}, "after": "2*never"}))
    assert np.isnan(list(column(section).values())).all()
    assert warned(section, "no value of never", "t = 0 to 12")


def test_a_pde_is_probed_at_a_place():
    t = np.linspace(0.1, 1, 6)
    data = table(x=0.5 + 0 * t, t=t, u=np.exp(-0.2 * np.pi**2 * t) + 0.002 * noise(6))
    conditions = ["u(x, 0) = sin(pi*x)", "u(0, t) = 0", "u(1, t) = 0"]
    keys = {"domain": {"x": [0, 1], "t": [0, 1]}, "tolerance": 1e-3}
    derived = {"half": {"when": "u(0.5, t) = 0.5"}}
    section = solved(deck(["u_t = D*u_xx"], {"D": 0.2}, data, conditions, derived=derived, **keys))
    exact = by_the_delta_method(section, lambda D: np.log(2) / (D * np.pi**2))
    assert (column(section)["half"], column(section, "std_error")["half"]) == pytest.approx(exact, rel=5e-3)


def test_an_ivp_derives_up_to_the_event_that_stops_it():
    section = solved(
        {
            "program": "ivp",
            "domain": {"t": [0, 100]},
            "equations": ["y'' = -10"],
            "conditions": ["y(0) = 0", "y'(0) = 20"],
            "events": [{"when": "y < -25", "stop": True}],
            "derived": {
                "top": {"max": "y"},
                "down": {"when": "y < 15"},
                "area": {"integral": "y"},
                "v": "y'(1)",
            },
        }
    )
    assert column(section) == pytest.approx({"top": 20, "down": 3, "area": 250 - 625 / 3, "v": 10}, rel=1e-6)
    assert np.isnan(section.tables["derived"]["std_error"]).all()


@pytest.mark.parametrize(
    ("derived", "words"),
    [
        ({"x": "B"}, "changes with `t`"),
        ({"x": "B(13)"}, "outside the domain"),
        ({"x": "B(log(0))"}, "outside the domain"),
        ({"x": "B(1, 2)"}, "takes 1 argument"),
        ({"x": "mean(B)"}, "Name it under `equations`"),
        ({"x": "max(B)/2"}, "a name of its own"),
        ({"x": "B'(inf)"}, "zero in a steady state"),
        ({"x": {"integral": "B", "to": "inf"}}, "must be finite"),
        ({"x": "log(2)/k"}, "`k` is not declared"),
        ({"x": "y", "y": "x"}, "circular"),
        ({"a": "b"}, "already a name"),
        ({"x": {"max": "a"}}, "needs a curve"),
        ({"x": {"max": "B", "min": "B"}}, "just one of"),
        ({"x": {"when": "A < 1 and B > 0"}}, "one comparison"),
    ],
)
def test_a_mistake_is_refused_before_the_fit(derived, words):
    with pytest.raises(DeckError, match=words):
        solved(chain(derived))


def test_the_steady_state_and_the_whole_area_can_be_asked_for():
    given = chain(
        {"whole": "area(inf)", "most": {"when": "area = 0.5*area(inf)"}, "left": "area(inf) - area(2)"}
    )
    given |= {"equations": [*CHAIN, "area' = A"], "conditions": [*START, "area(0) = 0"]}
    section = solved(given)
    exact = {"whole": lambda a, b: 1 / a, "most": lambda a, b: np.log(2) / a}
    for name, function in (exact | {"left": lambda a, b: np.exp(-2 * a) / a}).items():
        found = column(section)[name], column(section, "std_error")[name]
        assert found == pytest.approx(by_the_delta_method(section, function), rel=1e-3)


def test_a_rate_is_right_early_in_a_long_domain():
    given = {"program": "ivp", "domain": {"t": [0, 1e8]}, "equations": CHAIN, "conditions": START}
    section = solved(given | {"constants": {"a": 9, "b": 2}, "derived": {"tmax": {"when": "B' < 0"}}})
    assert column(section)["tmax"] == pytest.approx(peak_time(9, 2), rel=1e-5)


@pytest.mark.parametrize("loss", ["y", "if(y < 9, y, 0)"], ids=["by formula", "by differences"])
def test_a_rate_is_not_taken_across_a_dose_or_a_switch(loss):
    given = {"program": "ivp", "domain": {"t": [0, 9]}, "conditions": ["y(0) = 0"]}
    given |= {"equations": [f"y' = if(t < 3, 1, 0) - {loss}"], "events": [{"at": [6, 9], "set": {"y": 2}}]}
    derived = {"tmax": {"when": "y' < 0"}, "dosed": "y'(6)", "first": "y'(0)", "end": "y(inf)"}
    derived |= {"steepest": {"max": "y'"}}
    section = solved(given | {"derived": derived})
    assert column(section) == pytest.approx(
        {"tmax": 3, "dosed": -2, "first": 1, "end": 0, "steepest": 1}, abs=5e-6
    )
