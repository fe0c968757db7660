"""`ivp` by its default method, against exact solutions and published values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import j1
from support import cli, failed, run, solved

from qlest.errors import DeckError


def deck(equations, conditions, span=(0, 1), at=None, **keys):
    model = {"equations": equations.split("; "), "conditions": conditions.split("; ")}
    output = {"output": {"t": list(at)}} if at else {}
    return {"program": "ivp", "domain": {"t": list(span)}, **model, **output, **keys}


def table(*args, **keys):
    return solved(deck(*args, **keys)).tables["solution"]


@pytest.mark.parametrize(
    ("equations", "conditions", "span", "exact"),
    [
        ("y' = -2*t*y^2", "y(0) = 1", (0, 3), lambda t: 1 / (1 + t**2)),
        ("y''' = -y'", "y(0) = 0; y'(0) = 1; y''(0) = 0", (0, 20), np.sin),
        ("y' = -y", "y(2) = 1", (2, -3), lambda t: np.exp(2 - t)),
        ("y' = -1e8*(y - sin(t)) + cos(t)", "y(0) = 0", (0, 10), np.sin),
        ("y'' + 2/t*y' + y^5 = 0", "y(0) = 1; y'(0) = 0", (0, 5), lambda t: (1 + t**2 / 3) ** -0.5),
        ("y' = 1/sqrt(t)", "y(0) = 0", (0, 1), lambda t: 2 * np.sqrt(t)),
        ("y' = -sqrt(max(y, 0))", "y(0) = 1", (0, 3), lambda t: np.maximum(1 - t / 2, 0) ** 2),
        ("y'' = 0", "y(0) + y'(0) = 3; y(0) = 2*y'(0)", (0, 1), lambda t: 2 + t),
        ("y' = y", "y(0)^3 = 8", (0, 1), lambda t: 2 * np.exp(t)),
        ("y' = if(y < 1, 1, 3)", "y(0) = 0", (0, 2), lambda t: np.maximum(t, 3 * t - 2)),
        ("y' = -(y - 1)", "y(1e9) = 0", (1e9, 1e9 + 5), lambda t: 1 - np.exp(1e9 - t)),
    ],
)
def test_exact_solutions(equations, conditions, span, exact):
    found = table(equations, conditions, span)
    assert found["y"] == pytest.approx(exact(found["t"]), rel=1e-6, abs=1e-7)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.integers(-15, 15), st.integers(-12, 12))
def test_linear_systems_in_any_units(seed, size, pace):
    rng = np.random.default_rng(seed)
    matrix, start = rng.normal(size=(3, 3)) - np.diag(10 ** rng.uniform(0, 4, 3)), rng.normal(size=3)
    units = 10.0 ** np.array([size, 0, -size])
    scaled = matrix * units[:, None] / units * 10.0**pace
    equations = "; ".join(f"{y}' = {a}*u + {b}*v + {c}*w" for y, (a, b, c) in zip("uvw", scaled, strict=True))
    conditions = "; ".join(f"{y}(0) = {value}" for y, value in zip("uvw", start * units, strict=True))
    found = table(equations, conditions, (0, 10.0**-pace))
    assert [found[y][-1] for y in "uvw"] / units == pytest.approx(expm(matrix) @ start, abs=1e-6)


def test_a_long_decay_keeps_its_digits():
    assert table("y' = -y", "y(0) = 1", (0, 60))["y"][-1] == pytest.approx(np.exp(-60), rel=1e-6, abs=0)


def test_the_oregonator_reaches_its_published_end():
    """Hairer and Wanner (1996)."""
    equations = "a' = 77.27*(b + a*(1 - 8.375e-6*a - b)); b' = (c - (1 + a)*b)/77.27; c' = 0.161*(a - c)"
    found = table(equations, "a(0) = 1; b(0) = 2; c(0) = 3", (0, 360))
    assert [found[y][-1] for y in "abc"] == pytest.approx([1.00081487, 1228.17852, 132.055494], rel=1e-6)


def test_trace_species_neither_hide_the_stiffness_nor_blow_the_model_up():
    """Problem E5 of the same book. b - c - d is conserved."""
    equations = (
        "a' = -p - q; b' = p - r; c' = p - q + 1.13e3*d - r; d' = q - 1.13e3*d; "
        "p = 7.89e-10*a; q = 1.1e7*a*c; r = 1.13e9*b*c"
    )
    found = table(equations, "a(0) = 1.76e-3; b(0) = 0; c(0) = 0; d(0) = 0", (0, 1e13), at=[1e3, 1e7, 1e13])
    assert found["b"] == pytest.approx(found["c"] + found["d"], abs=1e-19)
    assert abs(found["a"][-1]) < 1e-20


def test_an_eccentric_orbit_closes():
    equations = "x'' = -x/r^3; y'' = -y/r^3; r = sqrt(x^2 + y^2)"
    found = table(equations, "x(0) = 0.01; y(0) = 0; x'(0) = 0; y'(0) = sqrt(199)", (0, 6 * np.pi))
    assert (found["x"][-1], found["y"][-1]) == pytest.approx((0.01, 0), abs=1e-7)


def test_the_error_follows_the_tolerance():
    for tolerance in 1e-3, 1e-10:
        section = solved(deck("y'' = -y", "y(0) = 1; y'(0) = 0", (0, 30), tolerance=tolerance))
        found = section.tables["solution"]
        assert np.abs(found["y"] - np.cos(found["t"])).max() < tolerance
        assert section.values["estimated_error"] < tolerance


def test_a_short_pulse_is_not_stepped_over():
    found = table("u' = -u + if(1 < t and t < 1.05, 20, 0)", "u(0) = 1", (0, 2))
    assert found["u"][-1] == pytest.approx(0.512567, abs=1e-6)


def test_nor_is_a_smooth_pulse_or_one_in_a_table():
    found = table("y' = exp(-((t - 512)/0.01)^2)", "y(0) = 0", (0, 1000))
    assert found["y"][-1] == pytest.approx(0.01 * np.sqrt(np.pi))
    spike = {"columns": ["t", "P"], "rows": [[0, 0], [512, 0], [512.01, 100], [512.02, 0], [1000, 0]]}
    assert table("y' = P(t)", "y(0) = 0", (0, 1000), inputs={"P": spike})["y"][-1] == pytest.approx(1)


def test_every_crossing_is_found():
    section = solved(deck("y' = 3*t^2 + 12*t - 4", "y(-8) = -120", (-8, 4), events=[{"when": "y = 0"}]))
    assert section.tables["events"]["t"] == pytest.approx([-6, -2, 2], abs=1e-6)


def test_times_that_repeat_or_differ_by_rounding_are_equal():
    times = [1 + 2e-16, 0.1 + 0.2, 0.3, 0.3, 0.3 - 6e-17, 0.2]
    found = table("A' = 0", "A(0) = 0", at=times, events=[{"at": [0.3], "set": {"A": "A + 100"}}])
    assert found["A"].tolist() == [100, 100, 100, 100, 100, 0]


def test_doses_add_up():
    found = table(
        "A' = -A", "A(0) = 0", (0, 3), at=[0, 2.5], events=[{"at": {"step": 1}, "set": {"A": "A + 1"}}]
    )
    assert found["A"] == pytest.approx([1, np.exp([-0.5, -1.5, -2.5]).sum()])


BALL = "y'' = -2", "y(0) = 1; y'(0) = 0"
BOUNCE = [{"when": "y < 0", "set": {"y'": "-y'/2"}}]


def test_a_ball_bounces_or_stops():
    assert solved(deck(*BALL, (0, 2.6), events=BOUNCE)).tables["events"]["t"] == pytest.approx([1, 2, 2.5])
    found = table(*BALL, (0, 9), events=[{"when": "y = 0", "stop": True}])
    assert found["t"] == pytest.approx([0, 0.9, 1])


def test_dry_friction_sticks():
    section = solved(deck("y'' = -y - 0.3*sign(y')", "y(0) = 1; y'(0) = 0", (0, 10)))
    assert section.tables["solution"]["y"][-1] == pytest.approx(-0.2, abs=1e-6)
    assert "slides" in section.warnings[0]


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (deck("y' = y^2", "y(0) = 1", (0, 2)), "`y` grows without bound near t = 1, in `y' = y^2`"),
        (deck("y' = sqrt(-y)", "y(0) = 1"), "`y' = sqrt(-y)` has no finite value at t = 0"),
        (deck("y' = sqrt(0.5 - t)", "y(0) = 1"), "has no finite value at t = 0.5"),
        (deck("y' = 1/t", "y(0) = 1"), "has no finite value at t = 0"),
        (deck("y' = -1/y", "y(0) = 1"), "cannot be continued past t = 0.5"),
        (deck("y' = 10*(y - sin(t)) + cos(t)", "y(0) = 0", (0, 4)), "too sensitive to be confirmed"),
        (deck("y'' = -1e6*y", "y(0) = 1; y'(0) = 0", (0, 1e6)), "more steps than the limit"),
        (deck("y' = 1", "y(0)^2 = -1"), "initial conditions could not be solved"),
        (
            deck(
                *BALL,
                (0, 4),
                constants={"n": 0},
                events=[{"when": "y < 0", "set": {"y'": "-y'/2", "n": "n + 1"}}],
            ),
            "fires ever faster as t = 3",
        ),
        (deck(*BALL, events=[{"at": [0.5], "set": {"y": "log(-y)"}}]), "sets a value that is not finite"),
    ],
)
def test_failures_say_why_and_print_no_solution(given, said):
    section = failed(given)
    assert said in section.message
    assert not section.tables


def test_a_failure_is_exit_3_with_the_equations_line():
    text = "program: ivp\ndomain: {t: [0, 2]}\nequations:\n  - y' = y^2\nconditions:\n  - y(0) = 1\n"
    result = cli("solve", "-", stdin=text)
    assert result.exit_code == 3
    assert ":4:" in result.stderr


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (deck("y'' = -y", "y(0) = 1"), "such as y'(0) = 0"),
        (deck("y' = -y", "y(0) = 1; y'(0) = 1"), "needs 1 condition, for y, but has 2"),
        (deck("y' = -y", "y = 1"), "has no value without a point"),
        (deck("y' = -y", "z(0) = 1"), "`z` is not an unknown"),
        (deck("y' = -y", "y(1) = 1"), "use `program: bvp`"),
        (deck("y' = -y", "y(2) = 1"), "outside the domain"),
        (deck("y' = -y", "y(0) = 1/0"), "not finite"),
        (deck("y' = -y", "1 = 1"), "holds no unknown"),
        (deck("y'' = -y", "y(0) = 1; y(0) = 1"), "repeated"),
        (deck("y'' = -y", "y(0) = 1; y(0) = 2"), "no condition gives the start of `y'`"),
        (deck("y = t", "y(0) = 1"), "no equation has a derivative"),
        (deck(*BALL, at=[2]), "outside the domain"),
        (deck(*BALL, events=[{"stop": True}]), "either `at` or `when`"),
        (deck(*BALL, events=[{"at": ["y"]}]), "use `when`"),
        (deck(*BALL, events=[{"when": "1 < 0 or 1 > 2"}]), "nothing in the comparison changes"),
        (deck(*BALL, events=[{"at": [0], "set": {"g": 2}}]), "only an unknown or a constant"),
        (
            deck("y' = P(t)", "y(0) = 0", inputs={"P": {"columns": ["t", "P"], "rows": [[0, 0], [0.5, 1]]}}),
            "covers 0 to 0.5",
        ),
    ],
)
def test_deck_mistakes(given, said):
    with pytest.raises(DeckError) as caught:
        run(given)
    assert said in str(caught.value)


def test_an_event_may_land_on_a_switch():
    section = solved(deck("y' = if(y < 1, 1, 1)", "y(0) = 0", (0, 3), events=[{"when": "y = 1"}]))
    assert section.tables["events"]["t"] == pytest.approx([1])
    assert section.tables["solution"]["y"][-1] == pytest.approx(3)


@pytest.mark.parametrize("end", [1, 1e12, 1e20])
def test_an_event_is_found_however_long_the_domain(end):
    found = table("y' = -y", "y(0) = 1", (0, end), events=[{"when": "y = 0.5", "stop": True}])
    assert found["t"][-1] == pytest.approx(np.log(2), rel=1e-7)


@pytest.mark.parametrize(
    ("equation", "level"), [("y' = y", "exp(1)"), ("y' = -y", "exp(-1)"), ("y' = 0.1", 1.1)]
)
def test_rows_that_fall_on_computed_events_are_taken_after_them(equation, level):
    reset = [{"when": f"y = {level}", "set": {"y": 1}}]
    section = solved(deck(equation, "y(0) = 1", (0, 4), range(5), events=reset))
    assert section.tables["solution"]["y"] == pytest.approx(np.ones(5))
    assert section.tables["events"]["t"] == pytest.approx([1, 2, 3, 4])


def test_a_stop_may_lie_where_the_equation_ends():
    """The polytrope of index 1.5 (Chandrasekhar 1939)."""
    stop = [{"when": "y = 0", "stop": True}]
    found = table("y'' + 2/t*y' + y^1.5 = 0", "y(0) = 1; y'(0) = 0", (0, 10), events=stop)
    assert found["t"][-1] == pytest.approx(3.65375, abs=1e-5)


def test_a_computed_time_is_printed_once_and_to_six_digits():
    stop = [{"when": "h = 0", "stop": True}]
    for start, printed in (1, "2"), (2, "2.82843"):
        text = cli(
            "solve",
            "-",
            stdin=str(deck("h' = -sqrt(h)", f"h(0) = {start}", (0, 4), (0, 2), events=stop)).replace(
                "True", "true"
            ),
        ).stdout
        assert [line.split()[0] for line in text.splitlines() if "E+00" in line].count(printed) == 2


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("exp(-((x - 333)/0.01)^2)", 0.01 * np.pi**0.5),
        ("max(0, 0.1 - abs(x - 333))", 0.01),
        ("1/cosh(9*(x - 333))^2", 2 / 9),
    ],
)
def test_a_pulse_in_an_unknown_is_not_stepped_over(pulse, area):
    assert table(f"x' = 1; y' = {pulse}", "x(0) = 0; y(0) = 0", (0, 1000))["y"][-1] == pytest.approx(area)


def test_a_slow_particle_is_turned_back_by_a_distant_barrier():
    assert table("x'' = 2*x*exp(-x^2)", "x(0) = -500; x'(0) = 1", (0, 1000))["x'"][-1] == pytest.approx(-1)


def test_switches_that_pile_up_are_given_up_soon():
    message = failed(deck("x'' = -2*sign(x) - sign(x')", "x(0) = 1; x'(0) = 0", (0, 20))).message
    assert "switches ever faster" in message


def test_a_start_at_a_regular_singular_point():
    found = table("t^2*y'' + t*y' + (t^2 - 1)*y = 0", "y(0) = 0; y'(0) = 0.5", (0, 10))
    assert found["y"] == pytest.approx(j1(found["t"]), abs=1e-6)


def test_growth_over_hundreds_of_decades():
    assert table("y' = y", "y(0) = 1", (0, 600))["y"][-1] == pytest.approx(np.exp(600), rel=1e-6)


def test_a_pulse_in_time_that_is_zero_at_its_centre():
    found = table("x'' = 2*(t - 333)*exp(-(t - 333)^2)", "x(0) = 0; x'(0) = 1", (0, 1e4), [1e4])
    assert found["x"] == pytest.approx([1e4 - np.pi**0.5], abs=1e-2)


@pytest.mark.parametrize("events", [[], [{"when": "s = v"}]])
def test_a_rectifier_whose_curves_part_slowly(events):
    """`max` gives the same law without a switch."""
    model = "1e-4*v' = {}/0.1 - v/1000; s = 10*sin(100*pi*t)"
    section = solved(deck(model.format("if(s > v, s - v, 0)"), "v(0) = 0", (0, 0.1), events=events))
    smooth = solve_ivp(
        lambda t, v: 1e5 * np.maximum(10 * np.sin(100 * np.pi * t) - v, 0) - 10 * v,
        (0, 0.1),
        [0.0],
        "LSODA",
        np.linspace(0, 0.1, 11),
        max_step=1e-4,
        rtol=1e-10,
        atol=1e-12,
    )
    assert section.tables["solution"]["v"] == pytest.approx(smooth.y[0], abs=1e-5)
    assert not events or len(section.tables["events"]["t"]) == 9


@pytest.mark.parametrize(("floor", "share"), [(0, 0.001), (1000, 0.1), (1e7, 0.8)])
@pytest.mark.parametrize("sense", "<=")
def test_a_ball_that_comes_to_rest_never_falls_through_its_floor(floor, share, sense):
    bounce = [{"when": f"y {sense} {floor}", "set": {"y'": f"-{share}*y'"}}]
    found = solved(deck("y'' = -2", f"y(0) = {floor + 1}; y'(0) = 0", (0, 20), events=bounce)).tables
    assert found["events"]["t"][-1] == pytest.approx((1 + share) / (1 - share), rel=1e-3)
    assert (found["solution"]["y"][-1], found["solution"]["y'"][-1]) == pytest.approx((floor, 0), abs=1e-7)


def test_a_peak_in_a_table_of_an_unknown_is_not_stepped_over():
    inputs = {"P": {"columns": ["x", "P"], "rows": [[0, 0], [333, 0], [333.1, 1], [333.2, 0], [2000, 0]]}}
    found = table("x' = 1; y' = P(x)", "x(0) = 0; y(0) = 0", (0, 1000), inputs=inputs)
    assert found["y"][-1] == pytest.approx(0.1)


def test_a_stop_that_is_only_approached_is_named():
    assert (
        "only approach"
        in failed(deck("y' = -y", "y(0) = 1", (0, 200), events=[{"when": "y = 0", "stop": True}])).message
    )


def test_a_trigger_that_jumps_fires_each_time():
    model = deck("y' = q; q = if(sin(t) < 0, 2, 1)", "y(0) = 0", (0, 7), events=[{"when": "q = 1.5"}])
    assert solved(model).tables["events"]["t"] == pytest.approx([np.pi, 2 * np.pi])


def test_the_report_hides_rounding_but_not_a_value_at_its_switch():
    model = deck("y' = 0; q = if(y <= 1, 5, 3); s = sin(pi*t)", "y(0) = 1", at=[1])
    assert "1.00000E+00   5.00000E+00   0.00000E+00" in cli("solve", "-", stdin=str(model)).stdout


@pytest.mark.parametrize("force", [1, 3])
def test_a_block_that_friction_always_holds_stays_at_rest(force):
    assert np.abs(table(f"v' = {force}*cos(3*t) - 3*sign(v)", "v(0) = 0", (0, 6))["v"]).max() < 1e-20


@pytest.mark.parametrize(
    ("when", "times"),
    [
        ("y > 0.5 and t > 4", [2 * np.pi + np.pi / 6]),
        ("y < -0.5 or t >= 6", [7 * np.pi / 6, 6]),
        ("not y <= 0.5", [np.pi / 6, 2 * np.pi + np.pi / 6]),
        ("n == 1 and y < 0", [np.pi]),
        ("n > 0", [2]),
        ("n > 1", []),
        ("n >= 1 and t > 1", [2]),
    ],
)
def test_a_joined_condition_fires_when_it_turns_true(when, times):
    events = [{"at": 2, "set": {"n": 1}}, {"when": when}]
    section = solved(deck("y' = cos(t); n' = 0", "y(0) = 0; n(0) = 0", (0, 8), events=events))
    fired = section.tables["events"]
    assert [t for t, n in zip(fired["t"], fired["event"], strict=True) if n == 2] == pytest.approx(
        times, 1e-5
    )


def test_resets_that_die_away_let_the_solution_pass():
    """Each reset takes y back to 1 and x halfway there, so they pile up at t = 1, where x = y = 1."""
    events = [{"when": "y > x", "set": {"y": 1}}]
    found = table("y' = 1; x' = -1", "y(0) = 1; x(0) = 2", (0, 3), events=events, output={"t": [3]})
    assert (found["y"][-1], found["x"][-1]) == pytest.approx((3, -1), 1e-5)


def test_states_at_an_unstable_zero_stay_there_beside_stiff_ones():
    equations = [
        "z' = 100*x*a/(1 + x) - 20*z",
        "x' = 100*z*b/(1 + z) - x",
        "b' = a - b - 1e6*z*b",
        "a' = 1e5*(b - a) + sin(t) - 1e7*x*a",
    ]
    conditions = ["a(0) = 3", "b(0) = 2", "x(0) = 0", "z(0) = 0"]
    deck = {"program": "ivp", "domain": {"t": [0, 10]}, "equations": equations, "conditions": conditions}
    assert not solved(deck).tables["solution"]["x"].any()


@pytest.mark.parametrize("program", ["ivp", "fit"])
def test_a_state_at_zero_is_not_held_to_the_size_of_a_trace(program):
    deck = {
        "program": program,
        "domain": {"t": [0, 10]},
        "equations": ["g' = -1e-3", "q' = y - 1e7*q", "y' = 1e5*(g - 95) - y", "c' = -c"],
        "conditions": ["g(0) = 95", "q(0) = 0", "y(0) = 0", "c(0) = 1e-25"],
    }
    if program == "fit":  # the event leaves it no way but to march
        deck |= {"data": {"columns": ["t", "y"], "rows": [[10, -900]]}, "events": [{"at": 9}]}
    assert solved(deck).tables["solution"]["y"][-1] == pytest.approx(-100 * (9 + np.exp(-10)), rel=1e-6)
