import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DECKS, failed, measured_order, run, solved

from qlest.errors import DeckError

ORDERS = {"euler": 1, "implicit-euler": 1, "rk4": 4, "gill": 4, "merson": 4}


def ivp(equations, conditions, span=(0, 1), **keys):
    return {
        "program": "ivp",
        "domain": {"t": list(span)},
        "equations": equations,
        "conditions": conditions,
    } | keys


# Nonlinear, coupled and dependent on time, so that every order condition counts: u = exp(sin t), v = cos t.
COUPLED = ivp(["u' = u*v", "v' = -log(u) + v^2 - cos(t)^2"], ["u(0) = 1", "v(0) = 1"])
DECAY = ivp("y' = -k*y", "y(0) = 1", constants={"k": 1})


def coupled_error(**keys):
    table = solved(COUPLED | keys).tables["solution"]
    return max(
        np.abs(table["u"] - np.exp(np.sin(table["t"]))).max(), np.abs(table["v"] - np.cos(table["t"])).max()
    )


@pytest.mark.parametrize(("method", "order"), ORDERS.items())
def test_measured_order(method, order):
    steps = np.array([40, 80, 160])
    errors = [coupled_error(method=method, steps=int(n)) for n in steps]
    assert measured_order(1 / steps, errors) == pytest.approx(order, abs=0.1)


def test_points_between_the_steps_keep_the_order():
    steps = np.array([7, 14, 28, 56])
    errors = [coupled_error(method="rk4", steps=int(n), output={"t": {"count": 200}}) for n in steps]
    assert measured_order(1 / steps, errors) == pytest.approx(4, abs=0.2)
    assert "interpolated" in run(COUPLED | {"method": "rk4", "steps": 7}).text()
    assert "interpolated" not in run(COUPLED | {"method": "rk4", "steps": 10}).text()


def test_gill_and_the_classical_method_differ_only_on_a_nonlinear_problem():
    def end(deck, method):
        return list(solved(deck | {"method": method, "steps": 2}).tables["solution"].values())[1][-1]

    assert end(DECAY, "gill") == pytest.approx(end(DECAY, "rk4"), rel=1e-14)
    assert abs(end(COUPLED, "gill") - end(COUPLED, "rk4")) > 1e-6


@given(st.floats(-1.5, 1.9), st.integers(2, 12))
def test_euler_multiplies_by_its_growth_factor(k, steps):
    for method, factor in ("euler", 1 - k / steps), ("implicit-euler", 1 / (1 + k / steps)):
        deck = DECAY | {"constants": {"k": k}, "method": method, "steps": steps}
        assert solved(deck).tables["solution"]["y"][-1] == pytest.approx(factor**steps, rel=1e-9)


def test_the_reported_error_and_order_are_the_true_ones():
    section = solved(DECAY | {"method": "euler", "steps": [10, 30]})
    table = section.tables["solution"]
    assert section.values["estimated_error"] == pytest.approx(
        np.abs(table["y"] - np.exp(-table["t"])).max(), rel=1e-5
    )
    assert section.tables["refinement"]["order"][1] == pytest.approx(1, abs=0.05)


def test_d_209_extrapolates_to_about_the_2e_6_that_kjaer_states():
    table = solved(DECKS / "kjaer-1965/d-209.yaml").tables["extrapolated"]
    exact = np.array([[2.25, -1.25], [1.5, -0.5]]) @ np.exp([-1.5, -0.5])
    assert np.abs([table["y1"][0], table["y2"][0]] - exact) == pytest.approx(2e-6, abs=1e-6)


@pytest.mark.parametrize(("method", "tolerance"), [("euler", 1e-3), ("rk4", 1e-10), ("merson", 1e-8)])
def test_without_steps_the_tolerance_is_met(method, tolerance):
    assert tolerance / 1000 < coupled_error(method=method, tolerance=tolerance) < 5 * tolerance


def test_a_tolerance_out_of_reach_is_refused_early():
    section = failed(DECAY | {"method": "euler", "tolerance": 1e-9})
    assert "needs more than" in section.message
    assert section.tables["refinement"]["steps"][-1] < 100


def test_implicit_euler_takes_long_steps_on_stiff_kinetics_and_conserves_mass():
    rates = ["a' = -0.04*a + 1e4*b*c", "b' = 0.04*a - 1e4*b*c - 3e7*b^2", "c' = 3e7*b^2"]
    deck = ivp(rates, ["a(0) = 1", "b(0) = 0", "c(0) = 0"], (0, 40), steps=40)
    table = solved(deck | {"method": "implicit-euler"}).tables["solution"]
    assert table["a"][-1] == pytest.approx(0.7158, abs=0.005)  # Robertson's problem
    assert table["a"] + table["b"] + table["c"] == pytest.approx(1, abs=1e-12)
    assert "overflow" in failed(deck | {"method": "rk4"}).message


@pytest.mark.parametrize("method", ["rk4", "merson"])
def test_backwards_in_small_units_and_from_a_centre(method):
    back = ivp("y' = 1e9*y", "y(1e-9) = 1e-20", (1e-9, 0), method=method)
    assert solved(back).tables["solution"]["y"][-1] == pytest.approx(1e-20 / np.e, rel=1e-6, abs=0)
    centre = ivp("y'' + 2*y'/t = -y", ["y(0) = 1", "y'(0) = 0"], (0, 5), method=method)
    assert solved(centre).tables["solution"]["y"][-1] == pytest.approx(np.sin(5) / 5, abs=2e-6)


@pytest.mark.parametrize(
    ("deck", "words"),
    [
        (ivp("y' = y^2", "y(0) = 1", (0, 2), method="euler", steps=10), "grows without bound"),
        (DECAY | {"constants": {"k": 50}, "method": "euler", "steps": 10}, "unstable"),
        (ivp("y' = -sqrt(y)", "y(0) = 1", (0, 1.9), method="euler", steps=4), "no finite value at t = 1.425"),
        (ivp("u' = if(1 < t and t < 1.05, 20, 0) - u", "u(0) = 1", (0, 2), method="merson"), "deceived"),
        (
            DECAY | {"method": "merson", "merson": {"outside": "y < 0.5"}},
            "shrinks to nothing after t = 0.693",
        ),
    ],
)
def test_a_wrong_answer_is_no_result(deck, words):
    section = failed(deck)
    assert words in section.message
    assert "solution" not in section.tables


def test_a_rough_answer_is_warned_of():
    assert "no good digit" in solved(DECAY | {"method": "euler", "steps": 1}).warnings[0]
    assert (
        "above the tolerance"
        in solved(DECAY | {"method": "euler", "steps": 10, "tolerance": 1e-4}).warnings[0]
    )


def test_the_trace_has_every_evaluation_and_every_step():
    section = solved(DECAY | {"method": "merson", "trace": True, "output": {"t": [1]}})
    stages = section.tables["stages"]
    assert len(stages["t"]) == section.values["evaluations"]
    assert (stages["attempt result"] == "accepted").sum() == 5 * section.values["steps"]
    assert stages["dy/dt"] == pytest.approx(-stages["y"])
    steps = solved(DECAY | {"method": "euler", "steps": 4, "trace": True}).tables["steps"]
    assert steps["y"] == pytest.approx(0.75 ** np.arange(5))


def test_only_the_controlling_variable_sets_the_step():
    deck = ivp(["a' = 1", "b' = cos(9*t)"], ["a(0) = 0", "b(0) = 0"], method="merson")
    by = {name: solved(deck | {"merson": {"control": name}}).values["steps"] for name in "ab"}
    assert by["a"] < 15 < 25 < by["b"]


def test_restart_tries_each_interval_whole():
    deck = COUPLED | {"method": "merson", "trace": True, "tolerance": 1e-8, "output": {"t": [0.5, 1]}}
    for restart in True, False:
        t = solved(deck | {"merson": {"restart": restart}}).tables["stages"]["t"].reshape(-1, 5)
        assert (t[t[:, 0] == 0.5][0, 4] == 1) == restart


def test_the_course_notes_implicit_steps_solve_their_equation():
    x = solved(DECKS / "course-notes/implicit-euler.yaml").tables["solution"]["x"]
    assert np.diff(x) == pytest.approx(0.5 * np.exp(-(x[1:] ** 2)), abs=1e-12)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"steps": 10}, "`steps` does not apply to the method `auto`"),
        ({"method": "rk4", "merson": {"restart": True}}, "`merson` does not apply"),
        ({"method": "merson", "steps": 5, "merson": {"restart": True}}, "equal `steps`"),
        ({"method": "rk4", "steps": 0.1}, "not their length"),
        ({"method": "rk4", "steps": [20, 10]}, "do not rise"),
        ({"method": "rk4", "steps": 100_000, "trace": True}, "limit for a trace"),
        ({"method": "merson", "events": [{"at": 0.5, "set": {"y": 1}}]}, "cannot handle events"),
        ({"method": "merson", "merson": {"control": "z"}}, "not an unknown"),
        ({"method": "merson", "merson": {"tolerances": {"z": 1}}}, "not an unknown"),
        ({"method": "merson", "merson": {"guard": False, "outside": "y < 0"}}, "without a guard"),
    ],
)
def test_mistakes_are_refused_before_solving(keys, words):
    with pytest.raises(DeckError, match=words):
        run(DECAY | keys)


@pytest.mark.parametrize("method", ORDERS)
def test_events_keep_the_order(method):
    """A dose between nodes, then a stop at the level of 0.5."""
    events = [{"at": 0.33, "set": {"y": "y + 1"}}, {"when": "y < 0.5", "stop": True}]
    exact, steps = 0.33 + np.log(2 * (1 + np.exp(-0.33))), [20, 40, 80, 160]
    deck = ivp("y' = -y", "y(0) = 1", (0, 2), events=events, method=method)
    ends = [solved(deck | {"steps": n}).tables["solution"]["t"][-1] for n in steps]
    errors = np.abs(np.array(ends) - exact)
    assert -measured_order(steps, errors) == pytest.approx(ORDERS[method], abs=0.25)


def test_a_bounce_fires_once_and_a_row_at_a_dose_comes_after_it():
    ball = ivp("y'' = -2", ["y(0) = 1", "y'(0) = 0"], (0, 2.6), method="rk4", steps=7)
    fired = solved(ball | {"events": [{"when": "y = 0", "set": {"y'": "-y'/2"}}]}).tables["events"]
    assert fired["t"] == pytest.approx([1, 2, 2.5])
    doses = [{"at": [0, 0.3, 1], "set": {"y": "y + 1"}}]
    found = solved(ivp("y' = 0", "y(0) = 0", events=doses, method="euler", steps=10)).tables["solution"]
    assert list(found["y"]) == [1] * 3 + [2] * 7 + [3]


def test_only_an_event_that_fires_cuts_a_step():
    swing = ivp("y'' = -y", ["y(0) = 1", "y'(0) = 0"], (0, 4), method="rk4", steps=8)
    watched = solved(swing | {"events": [{"when": "y > 0", "stop": True}]})
    assert watched.tables["solution"]["y"] == pytest.approx(solved(swing).tables["solution"]["y"], abs=1e-14)


def test_bounces_that_pile_up_are_a_failure():
    ball = ivp("y'' = -2", ["y(0) = 1", "y'(0) = 0"], (0, 4), method="rk4", steps=50)
    assert "ever faster" in failed(ball | {"events": [{"when": "y = 0", "set": {"y'": "-y'/2"}}]}).message


def test_chaos_gives_the_methods_answer_with_an_unknown_error():
    equations = ["x' = 10*(y - x)", "y' = x*(28 - z) - y", "z' = x*y - 8/3*z"]
    lorenz = ivp(equations, ["x(0) = 1", "y(0) = 1", "z(0) = 1"], (0, 50), method="rk4")
    assert "may have no good digit" in solved(lorenz | {"steps": 2000}).warnings[0]
    assert "give `steps`" in failed(lorenz).message
