"""Events, discrete states and infinite domains in `pde`, against exact solutions."""

import numpy as np
import pytest
from numpy import cos, exp, log, pi, sin, sqrt
from scipy.special import erf, erfc
from support import failed, run, solved

from qlest.errors import DeckError

COLD_ENDS, SEALED = "u(0, t) = 0; u(1, t) = 0", "u_x(0, t) = 0; u_x(1, t) = 0"


def deck(equations, conditions, x=(0, 1), t=(0, 1), **keys):
    lists = {"equations": equations.split("; "), "conditions": conditions.split("; ")}
    return {"program": "pde", "domain": {"x": list(x), "t": list(t)}, **lists, **keys}


def test_doses_add_to_the_profile_and_to_the_balance_and_a_sample_is_taken_after_them():
    events = [{"at": [0, 0.1, 0.2], "set": {"u": "u + 1 + cos(pi*x)"}}]
    output = {"x": [0, 0.4], "t": [0, 0.05, 0.1, 0.2]}
    section = solved(deck("u_t = u_xx", f"u(x, 0) = 0; {SEALED}", t=(0, 0.2), events=events, output=output))
    x, t, u = (section.tables["solution"][name] for name in "xtu")
    exact = sum((t >= at) * (1 + cos(pi * x) * exp(-pi * pi * abs(t - at))) for at in (0, 0.1, 0.2))
    assert u == pytest.approx(exact, abs=2e-4)
    assert section.tables["events"]["t"] == pytest.approx([0, 0.1, 0.2])
    assert section.tables["balance"]["produced"] == pytest.approx(3, abs=1e-6)


@pytest.mark.parametrize("order", ["xt", "tx"])
def test_a_thermostat_sets_a_constant(order):
    # The mean rises at the rate 2 while the heater is on, and falls at 1 while it is off.
    events = [{"when": "m > 0.5", "set": {"on": 0}}, {"when": "mean(u) < 0.3", "set": {"on": 1}}]
    places = ("(x, 0)", "(0, t)", "(1, t)") if order == "xt" else ("(0, x)", "(t, 0)", "(t, 1)")
    conditions = "u{} = 0; u_x{} = 1; u_x{} = if(on == 1, 3, 0)".format(*places)
    problem = deck("u_t = div(u_x); m = mean(u)", conditions, constants={"on": 1}, events=events)
    section = solved(problem | {"domain": {v: [0, 0.7 if v == "t" else 1] for v in order}})
    fired = section.tables["events"]
    assert fired["t"] == pytest.approx([0.25, 0.45, 0.55], abs=1e-5)
    assert (list(fired["event"]), list(fired["on"])) == ([1, 2, 1], [0, 1, 0])
    assert section.tables["history"]["m"][-1] == pytest.approx(0.35, abs=1e-5)


def test_a_diffusivity_that_an_event_changes():
    keys = {"constants": {"D": 1}, "events": [{"when": "u(0.5, t) = 0.5", "set": {"D": "D/10"}}]}
    table = solved(deck("u_t = div(D*u_x)", f"u(x, 0) = sin(pi*x); {COLD_ENDS}", **keys)).tables["solution"]
    decay = np.minimum(pi * pi * table["t"], 0.9 * log(2) + 0.1 * pi * pi * table["t"])
    assert table["u"] == pytest.approx(sin(pi * table["x"]) * exp(-decay), abs=1e-4)


def test_a_trigger_on_the_flux_through_a_driven_edge_fires_once_at_each_crossing():
    # u = exp(-x)*cos(2*t - x), whose slope at x = 0 is sin(2*t) - cos(2*t).
    conditions = "u(x, 0) = exp(-x)*cos(x); u(0, t) = cos(2*t); u(1, t) = exp(-1)*cos(2*t - 1)"
    events = [{"when": "u_x(0, t) = 0", "set": {"n": "n + 1"}}, {"when": "n > 2.5 and t > 4", "stop": True}]
    section = solved(deck("u_t = u_xx", conditions, t=(0, 5), constants={"n": 0}, events=events))
    assert section.tables["events"]["t"] == pytest.approx([*(pi / 8 + pi / 2 * np.arange(3)), 4], abs=5e-4)
    assert list(section.tables["events"]["n"]) == [1, 2, 3, 3]


def test_a_thermostat_without_a_dead_band_is_no_result():
    events = [{"when": "u(0, t) > 0.3", "set": {"on": 0}}, {"when": "u(0, t) < 0.3", "set": {"on": 1}}]
    conditions = "u(x, 0) = 0; u_x(0, t) = -on; u(1, t) = 0"
    assert "ever faster" in failed(deck("u_t = u_xx", conditions, constants={"on": 1}, events=events)).message


@pytest.mark.parametrize("level", [0.3, 0.5, 1.1])
def test_a_trigger_that_comes_to_rest_on_its_level_fires_once(level):
    events = [{"when": f"mean(u) > {level}", "set": {"q": 0}}]
    conditions, keys = "u(x, 0) = 0; u_x(0, t) = -q; u_x(1, t) = 0", {"output": {"x": [0], "t": [1]}}
    section = solved(deck("u_t = u_xx", conditions, constants={"q": 2}, events=events, **keys))
    assert section.tables["events"]["t"] == pytest.approx([level / 2])


def test_a_stop_ends_the_table_with_the_profile_at_that_time():
    events, output = [{"when": "u(0.5, t) < 0.2", "stop": True}], {"x": [0.25, 0.5], "t": [0.1, 0.5]}
    problem = deck("u_t = u_xx", f"u(x, 0) = sin(pi*x); {COLD_ENDS}", events=events, output=output)
    table = solved(problem).tables["solution"]
    assert table["t"] == pytest.approx(np.repeat([0.1, log(5) / pi**2], 2), abs=2e-5)
    assert table["u"] == pytest.approx(sin(pi * table["x"]) * exp(-pi * pi * table["t"]), abs=1e-4)
    assert run(problem).panels()[0].series[-1].label.startswith("t = 0.163")
    never = solved(problem | {"events": [{"when": "u(0.5, t) > 2", "stop": True}]}).tables
    assert (list(never["solution"]["t"]), len(never["events"]["t"])) == ([0.1, 0.1, 0.5, 0.5], 0)


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"when": "u > 1", "stop": True}, "differs from one x to another"),
        ({"when": "u_t(0.5, t) > 1", "stop": True}, "cannot use `u_t`"),
        ({"when": "2 > 1", "stop": True}, "nothing in the comparison changes"),
        ({"at": 0.5, "set": {"D": "x"}}, "cannot vary with x"),
        ({"at": 0.5, "set": {"w": 1}}, "`w` is neither"),
        ({"at": ["mean(u)"], "set": {"u": 1}}, "takes fixed times"),
    ],
)
def test_mistakes_in_an_event(event, words):
    with pytest.raises(DeckError, match=words):
        run(deck("u_t = D*u_xx", f"u(x, 0) = 1; {COLD_ENDS}", constants={"D": 1}, events=[event]))


UNBOUNDED = {
    "printed far nearer than the heat gets": (
        deck("u_t = u_xx", "u(x, 0) = 0; u(0, t) = 1; u(inf, t) = 0", (0, "inf")),
        [0.01, 0.05],
        lambda x: erfc(x / 2),
    ),
    "the other way": (
        deck("u_t = u_xx", "u(x, 0) = 0; u(2, t) = 1; u_x(-inf, t) = 0", ("-inf", 2)),
        [0, 1],
        lambda x: erfc((2 - x) / 2),
    ),
    "the whole line": (
        deck("u_t = u_xx", "u(x, 0) = sign(x); u(-inf, t) = -1; u(inf, t) = 1", ("-inf", "inf")),
        [-1, 0.3],
        lambda x: erf(x / 2),
    ),
    "a pulse from far beyond what is printed": (
        deck(
            "u_t - 40*u_x = 10*u_xx",
            "u(x, 0) = exp(-(x - 40)^2/4); u(-inf, t) = 0; u(inf, t) = 0",
            ("-inf", "inf"),
            tolerance=1e-3,
        ),
        [0, 0.1],
        lambda x: exp(-x * x / 44) / sqrt(11),
    ),
    "around a sphere": (
        deck("u_t = div(u_x)", "u(x, 0) = 0; u(1, t) = 1; u(inf, t) = 0", (1, "inf"), geometry="sphere"),
        [1.5, 3],
        lambda x: erfc((x - 1) / 2) / x,
    ),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_an_infinite_domain_is_cut_where_that_does_not_matter(name):
    problem, x, exact = UNBOUNDED[name]
    section = solved(problem | {"output": {"x": x, "t": [1]}})
    assert section.tables["solution"]["u"] == pytest.approx(
        exact(np.array(x)), abs=problem.get("tolerance", 1e-4)
    )
    assert not section.warnings


def test_what_depends_on_the_cut_is_no_result():
    conditions, output = "u(x, 0) = 1; u(0, t) = 1; u_x(inf, t) = 0", {"x": [1], "t": [1]}
    problem = deck("u_t = u_xx; total = integral(u)", conditions, (0, "inf"), output=output)
    assert "cut farther out" in failed(problem).message


@pytest.mark.parametrize(
    ("conditions", "keys", "words"),
    [
        ("u(0, t) = 1", {"x": (0, "inf"), "output": {"x": [1]}}, r"no condition at x = inf.*u\(inf, t\)"),
        ("u(0, t) = 1; u(inf, t) = 0", {"x": (0, "inf")}, "no even points"),
        (COLD_ENDS, {"t": (0, "inf")}, "cannot be endless"),
    ],
)
def test_mistakes_in_an_infinite_domain(conditions, keys, words):
    with pytest.raises(DeckError, match=f"(?s){words}"):
        run(deck("u_t = u_xx", f"u(x, 0) = 0; {conditions}", **keys))
